"""The transpose of a time step for many right-hand sides at once, which are the rows of tables.

They share each stage's matrices and factors, and its Python. A row costs only products and a back-substitution.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import cast

import firedrake as fd
import numpy as np

from pde_tr.equations.in_time.equation import Integrals, Matrices
from pde_tr.equations.in_time.formulation import Initial
from pde_tr.equations.in_time.lumping import Lumped
from pde_tr.equations.in_time.stage_controls import ControlSums
from pde_tr.equations.in_time.stages import Stage, TimeStep, scaled
from pde_tr.equations.in_time.sweeps import Slots, Stepper, Summand, spread
from pde_tr.fem.forms import Variable, differentiate
from pde_tr.fem.matrices import FormMatrix
from pde_tr.fem.nodal import add
from pde_tr.optimize.vectors import Array, total
from pde_tr.problem.expressions import has_numbers, is_number_space

Tables = list[Array | None]
"""`None` stands for zero."""
FEW_ROWS = 4  # assembling a matrix costs about as much as so many vectors


class ManyAdjoints:
    def __init__(self, stepper: Stepper) -> None:
        self.stepper, self.forms = stepper, stepper.forms
        self.matrices: dict[tuple[Integrals, Variable], FormMatrix] = {}

    def begin(self) -> None:
        for each in self.forms.variables:
            each.change.write(np.zeros(each.change.size))

    def retreat(
        self,
        step: TimeStep,
        slots: Slots | None,
        weights: Sequence[Array | None],
        observed: Sequence[tuple[Stage, Callable[[], Tables]]],
        sums: ControlSums,
        accuracy: float,
    ) -> Tables:
        """As `Stepper.retreat`, for the sources by each variable that are `observed` at some stages.

        A linear equation needs no `slots`.
        """
        stepper, solving = self.stepper, [stage for stage in step.stages if stage.shift]
        by_slot: Tables = [None] * (1 + max(stage.slot for stage in solving))
        for combination, weight in zip(step.outputs, weights, strict=False):
            spread(by_slot, combination, weight)
        own = {stage.slot: read for stage, read in observed if stage.shift}
        between = [(stage, read) for stage, read in observed if not stage.shift]
        for stage, read in [*between, *((stage, own.get(stage.slot)) for stage in reversed(solving))]:
            if read is None and by_slot[stage.slot] is None:
                continue
            if slots is None:
                stepper.enter(stage)
            else:
                stepper.load(stage, slots)
            sources: Tables = read() if read else [None] * len(self.forms.variables)
            if stage.shift:
                self._through_stage(stage, by_slot[stage.slot], sources, sums, accuracy)
            stepper.hand_back(stage, sources, by_slot, sums)
        return by_slot[: min(stage.slot for stage in solving)]

    def _through_stage(
        self, stage: Stage, weight: Array | None, sources: Tables, sums: ControlSums, accuracy: float
    ) -> None:
        stepper, boundary = self.stepper, self.stepper.boundary
        if (source := add(weight, _by_own_slot(stage, sources))) is None:
            return
        stepper.solver.select(stage)
        multipliers = stepper.solver.many_transposed(-source, accuracy)
        has_reaction = bool(boundary.controlled) and stage.held is not None
        is_read = [bool(each) or has_reaction for each in stage.known[: len(self.forms.unknowns)]]
        gradients = [
            self._gradients(variable, multipliers) if index >= len(is_read) or is_read[index] else None
            for index, variable in enumerate(self.forms.variables)
        ]
        sources[:] = map(add, sources, gradients)
        if has_reaction and stage.held is not None:
            reactions = scaled(stage.held, cast(Array, add(source, _by_own_slot(stage, gradients))))
            with stepper.at_boundary(stage):
                parts = [
                    self._transposed(each, reactions, partial(boundary.adjoint, each), boundary.tangent)
                    for each in self.forms.controls
                ]
            sums.add(stage.ahead or stage, parts)

    def _gradients(self, variable: Variable, multipliers: Array) -> Array | None:
        return add(*(self._of_part(part, variable, multipliers) for part in self.stepper.parts))

    def _of_part(self, part: Summand, variable: Variable, multipliers: Array) -> Array | None:
        if isinstance(part, Lumped):
            if variable is part.rate:
                return part.gradient(variable, multipliers)
            is_read = part.rows.weighted.gradient_form(variable) is not None
            return self._of_part(part.rows, variable, multipliers * part.rate.value.read()) if is_read else None
        if isinstance(part, Matrices) and variable in part.operators:
            return part.gradient(variable, multipliers)
        if isinstance(part, Integrals):
            space = variable.value.space
            if part.weighted.gradient_form(variable) is None:
                return None
            if len(multipliers) > FEW_ROWS and space == self.forms.state.value.space and not has_numbers(space):
                return self._matrix(part, variable).assemble().multiply(multipliers, transpose=True)
        elif variable not in self.forms.controls:
            return None
        return self._transposed(variable, multipliers, partial(part.gradient, variable), part.change)

    def _matrix(self, part: Integrals, variable: Variable) -> FormMatrix:
        if (part, variable) not in self.matrices:
            form = differentiate(part.form, [(variable.value.function, fd.TrialFunction(variable.value.space))])
            self.matrices[part, variable] = FormMatrix(form, self.stepper.context.patterns)
        return self.matrices[part, variable]

    def _transposed(
        self,
        variable: Variable,
        table: Array,
        adjoint: Callable[[Array], Array | None],
        tangent: Callable[[], Array | None],
    ) -> Array | None:
        """Row by row; or for fewer numbers than rows, by the `tangent` along each number."""
        change, space = variable.change, variable.value.space
        if not is_number_space(space) or space.value_size >= len(table):
            first = adjoint(table[0].copy())
            return None if first is None else np.array([first, *(adjoint(row.copy()) for row in table[1:])])
        found = np.zeros((len(table), space.value_size))
        for index, unit in enumerate(np.eye(space.value_size)):
            change.write(unit[: change.size])
            if (column := tangent()) is not None:
                found[:, index] = table @ column
        change.write(np.zeros(change.size))
        return np.asarray(total(change.comm, found)[:, : change.size])

    def finish(self, first: Stage, initials: Sequence[Initial], weights: Tables, sums: ControlSums) -> Array:
        """Adds what the controls contribute through the initial values. Returns the derivative of each row."""
        self.stepper.enter(first)
        for initial, table in zip(initials, weights, strict=False):
            if initial.controlled and table is not None:
                parts = [
                    self._transposed(each, table, partial(initial.adjoint, each), initial.tangent)
                    for each in self.forms.controls
                ]
                sums.add(first, parts)
        return sums.table()


def _by_own_slot(stage: Stage, tables: Tables) -> Array | None:
    pairs = zip(stage.shares, tables, strict=False)
    return add(*(scaled(share, part) for share, part in pairs if share is not None and part is not None))

"""The transpose of a time step for many right-hand sides at once, which are the rows of tables.

They share each stage's matrices and factors, and its Python. A row costs only products and a back-substitution.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial

import firedrake as fd
import numpy as np

from pde_tr.equations.adjoint import Summand, Sweep, sample_with
from pde_tr.equations.in_time.formulation import Initial
from pde_tr.equations.in_time.lumping import Lumped
from pde_tr.equations.in_time.matrices import Matrices
from pde_tr.equations.in_time.stepper import Stepper
from pde_tr.equations.integrals import Integrals
from pde_tr.equations.stage_controls import ControlSum, ControlSums
from pde_tr.equations.stages import Slots, Stage, TimeStep, Weights
from pde_tr.fem.forms import Variable, differentiate
from pde_tr.fem.matrices import FormMatrix
from pde_tr.fem.nodal import add
from pde_tr.operators.operator import Partials
from pde_tr.optimize.vectors import Array, total
from pde_tr.problem.expressions import has_numbers, is_number_space

FEW_ROWS = 4  # [tuned] assembling a matrix costs about as much as so many vectors


class ManyAdjoints(Sweep):
    def __init__(self, stepper: Stepper) -> None:
        super().__init__(stepper.forms, stepper.boundary, stepper.parts)
        self.stepper = stepper
        self.matrices: dict[tuple[Integrals, Variable], FormMatrix] = {}

    def begin(self) -> None:
        for each in self.forms.variables:
            each.change.write(np.zeros(each.change.size))

    def step_back(
        self,
        step: TimeStep,
        slots: Slots,
        weights: Weights,
        observed: Sequence[tuple[Stage, Partials]],
        sums: ControlSums,
        accuracy: float,
    ) -> Weights:
        """For the sources that are `observed` at some stages. A linear equation needs no `slots`."""

        def solve(stage: Stage, sources: Array) -> Array:
            self.stepper.solver.select(stage)
            return self.stepper.solver.many_transposed(-sources, accuracy)

        def place(stage: Stage) -> int:
            """An observed stage may be a copy."""
            return stage.slot if stage.shift else id(stage)

        solving = [each for each in step.stages if each.shift]
        terms = {place(at): [sample_with(of)] for at, of in observed}
        step = TimeStep([*solving, *(stage for stage, _ in observed if not stage.shift)], step.outputs)
        weights, _ = self.retreat(step, slots, weights, sums, solve, lambda stage: terms.get(place(stage), ()))
        return weights[: min(stage.slot for stage in solving)]

    def load(self, stage: Stage, slots: Slots, changes: Slots | None = None) -> None:
        if slots:
            self.stepper.load(stage, slots)
        else:
            self.stepper.enter(stage)

    def at_boundary(self, stage: Stage, changes: bool = False) -> AbstractContextManager[None]:
        return self.stepper.at_boundary(stage, changes)

    def hand_back(self, stage: Stage, sources: Weights, sums: Weights, total: ControlSum) -> None:
        self.stepper.hand_back(stage, sources, sums, total)

    def through_boundary(self, reaction: Array) -> Weights:
        adjoint, tangent = self.boundary.adjoint, self.boundary.tangent
        return [self._transposed(each, reaction, partial(adjoint, each), tangent) for each in self.forms.controls]

    def gradients(self, variables: Sequence[Variable], multiplier: Array) -> Weights:
        return [add(*(self._of_part(part, each, multiplier) for part in self.parts)) for each in variables]

    def _of_part(self, part: Summand, variable: Variable, multipliers: Array) -> Array | None:
        if isinstance(part, Lumped):
            if variable is part.rate:
                return part.sums() * multipliers
            is_read = part.rows.is_chained_to(variable) or part.rows.weighted.gradient_form(variable) is not None
            return self._of_part(part.rows, variable, multipliers * part.rate.value.read()) if is_read else None
        if isinstance(part, Matrices) and variable in part.operators:
            return part.gradients([variable], multipliers)[0]
        if isinstance(part, Integrals) and not part.is_chained_to(variable):
            space = variable.value.space
            if part.weighted.gradient_form(variable) is None:
                return None
            if len(multipliers) > FEW_ROWS and space == self.forms.state.value.space and not has_numbers(space):
                return self._matrix(part, variable).assemble().multiply(multipliers, transpose=True)
        elif not isinstance(part, Integrals) and variable not in self.forms.controls:
            return None
        return self._transposed(variable, multipliers, lambda row: part.gradients([variable], row)[0], part.change)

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

    def finish(self, first: Stage, initials: Sequence[Initial], weights: Weights, sums: ControlSums) -> Array:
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

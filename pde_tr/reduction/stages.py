"""A problem as a list of stages, whose variables are linear combinations of blocks of unknowns and of control nodes.

A steady problem is one stage.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from scipy import sparse

from pde_tr.fem.forms import Variable
from pde_tr.fem.internals.kernels import vector_assembler
from pde_tr.models.in_time.objective import Sample
from pde_tr.models.in_time.solution import AdjointStep
from pde_tr.models.in_time.stages import Stage, Step
from pde_tr.problem.expressions import depends_on
from pde_tr.trust_region.vectors import Array, Primal


class NotReducible(Exception):
    """The message says why."""


class Stages:
    def __init__(self, model: Any) -> None:
        self.model, self.forms, self.is_steady = model, model.formulation, model.steps is None
        if self.is_steady:
            samples = [Sample(index, term, 1.0) for index, term in enumerate([*model.terms, *model.penalties])]
            self.grid = [Step([Stage(0.0, 0, 0.0, (), (), (1.0, 0.0), 1, terms=samples)], [])]
            self.equation, self.boundary, self.clocks = model.equation.form, model.boundary, []
            self.multiplier, self.weighted = model.multiplier, model.weighted_residual
        else:
            self.grid, self.equation, self.clocks = model.grid, model.stepper.form, self.forms.clocks
            self.boundary, self.multiplier, self.weighted = (
                model.stepper.boundary,
                model.stepper.multiplier,
                model.stepper.weighted,
            )
        self.stages = [stage for step in self.grid for stage in step.stages]
        self.firsts = np.cumsum([0] + [len(step.stages) for step in self.grid])
        self.solving = np.flatnonzero([stage.shift is not None for stage in self.stages])
        self._number_blocks()
        self.from_controls = self._control_maps()

    def _number_blocks(self) -> None:
        """Block 0 is the initial value. A stage that solves adds one, and so does any other value that a step hands on."""
        variables = (
            {"state": self.forms.state} if self.is_steady else {"state": self.forms.state, "rate": self.forms.rate}
        )
        variables |= {name: getattr(self.forms, name) for name in ("point", "base") if hasattr(self.forms, name)}
        entries: dict[str, list[tuple[float, int, int]]] = {name: [] for name in (*variables, "ties")}
        carried, own, count, row = [0], list[Any](), 1, 0
        self.slot_blocks = []
        for step in self.grid:
            self.slot_blocks.append(blocks := list(carried))
            for stage in step.stages:
                parts = {
                    "state": stage.state,
                    "rate": stage.rate,
                    "point": stage.point,
                    "base": ((0, 1.0),) * bool(stage.point),
                }
                if stage.shift:
                    blocks.append(count)
                    own, count = [*own, count], count + 1
                    for name, shift in zip(("state", "rate"), stage.shift, strict=True):
                        parts[name] += ((stage.slot, shift),)
                for name in variables:
                    entries[name] += [(value, row, blocks[slot]) for slot, value in parts[name]]
                row += 1
            carried = []
            for output in step.outputs:
                if len(output) == 1 and output[0][1] == 1:
                    carried.append(blocks[output[0][0]])
                else:
                    entries["ties"] += [(1.0, count, count), *((-value, count, blocks[slot]) for slot, value in output)]
                    carried, count = [*carried, count], count + 1
        self.own, self.blocks = np.array(own), count
        self.ties = _matrix([(1.0, 0, 0), *entries["ties"]], (count, count))
        self.from_blocks = {variable: _matrix(entries[name], (row, count)) for name, variable in variables.items()}

    def _control_maps(self) -> dict[Variable, tuple[int, Any]]:
        """For each variable that a control feeds: which control, and the matrix from its nodes in time to the stages."""

        def between(weights: Any, times: Any) -> Any:
            pairs = [(row, stage.step, weights(stage)) for row, stage in enumerate(self.stages)]
            entries = [(pair[side], row, step + side) for row, step, pair in pairs for side in (0, 1)]
            return _matrix(entries, (len(self.stages), len(times)))

        maps = {}
        for index, (variable, block) in enumerate(zip(self.forms.controls, self.model.controls.blocks, strict=True)):
            if block.times is None:
                maps[variable] = index, sparse.csr_matrix(np.ones((len(self.stages), 1)))
                continue
            maps[variable] = index, between(lambda stage: (1 - stage.share, stage.share), block.times)
            if hasattr(self.forms, "varying"):
                first, drift = self.forms.varying[index]
                maps[first] = index, between(lambda stage: (1.0, 0.0), block.times)
                maps[drift] = index, between(lambda stage: (-stage.drift, stage.drift), block.times)
        return maps

    @property
    def jacobian(self) -> Any:
        """That of the stage last solved."""
        return self.model.equation.jacobian if self.is_steady else self.model.stepper.solver.jacobian

    @cached_property
    def residual(self) -> Callable[[], Array]:
        return vector_assembler(self.equation)

    @cached_property
    def _operator(self) -> Callable[[], Array]:
        form = self.jacobian.form
        return vector_assembler(ufl.replace(form, {form.arguments()[1]: self.forms.state.change.function}))

    def operator(self, values: Array) -> Array:
        """The loaded stage's Jacobian, boundary rows and columns included."""
        self.forms.state.change.write(values)
        return self._operator()

    def is_linear_in(self, control: Variable) -> bool:
        derivative = self.weighted.gradient_form(control)
        return not any(
            depends_on(derivative, each) for each in [*(v.value.function for v in self.forms.variables), *self.clocks]
        )

    def steps(self, solution: Any) -> Iterator[AdjointStep]:
        self.model.load(solution)
        if self.is_steady:
            yield AdjointStep(0, [0 * solution.state, solution.state], {1: (solution.adjoint, None)}, None)
        else:
            yield from solution.adjoint_steps()

    def load(self, point: Primal, stage: Stage, slots: list[Array]) -> None:
        if self.is_steady:
            self.model.show(point, slots[1])
        else:
            self.model.set_point(point)
            self.model.stepper.load(stage, slots)

    def ready_to_solve(self, solution: Any, step: AdjointStep, is_exact: bool = False) -> int:
        """Load the step's last equation, with its Jacobian or one nearby. Returns that stage's row."""
        row = max(row for row in range(*self.firsts[step.number : step.number + 2]) if self.stages[row].shift)
        if self.is_steady:
            self.model.load(solution)
        else:
            self.load(solution.point, self.stages[row], step.slots)
            solver = self.model.stepper.solver
            solver.select(self.stages[row])
            if is_exact or self.stages[row].kind not in solver.assembled_for:
                solver.refresh()
        return row


def _matrix(entries: list[tuple[float, int, int]], shape: tuple[int, int]) -> Any:
    values, rows, columns = zip(*entries, strict=True) if entries else ((), (), ())
    matrix = sparse.csr_matrix((values, (rows, columns)), shape=shape)
    matrix.eliminate_zeros()
    return matrix

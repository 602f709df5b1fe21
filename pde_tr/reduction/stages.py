"""A problem as a list of stages, whose variables are linear combinations of blocks of unknowns and of control nodes.

A steady problem is one stage.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
import ufl
from scipy import sparse

from pde_tr.backend.interface import vector_assembler
from pde_tr.equations.in_time.differences import EarlierValues
from pde_tr.equations.in_time.formulation import Initial
from pde_tr.equations.in_time.stage_solver import StageSolver
from pde_tr.equations.integrals import Integrals
from pde_tr.equations.stages import Stage
from pde_tr.fem.forms import Variable, along, differentiate
from pde_tr.fem.nodal import add
from pde_tr.levels.levels import FormExperiment
from pde_tr.objective.in_time.transient import AdjointStep, TransientExperiment, TransientSolution
from pde_tr.objective.steady import SteadyExperiment, SteadySolution
from pde_tr.operators.loads import Loads
from pde_tr.optimize.vectors import Array, Primal
from pde_tr.problem.expressions import depends_on
from pde_tr.problem.time_grid import is_explicit, is_wave
from pde_tr.problem.types import Sparse
from pde_tr.solvers.jacobian import Jacobian


class NotReducible(Exception):
    """The message says why."""


class Stages(ABC):
    is_steady = False
    initial: Initial | None = None
    initial_blocks = 1

    def __init__(self, model: FormExperiment, equation: ufl.Form, integrals: Integrals, loads: Loads) -> None:
        self.model, self.forms, self.grid, self.equation = model, model.formulation, model.grid, equation
        self.boundary, self.loads, self.clocks = model.sweep.boundary, loads, model.formulation.clocks
        self.multiplier, self.weighted = integrals.multiplier, integrals.weighted
        self.stages = [stage for step in self.grid for stage in step.stages]
        self.firsts = np.cumsum([0] + [len(step.stages) for step in self.grid])
        self.solving = np.flatnonzero([stage.shift is not None for stage in self.stages])
        differences = getattr(self.forms, "differences", None)
        self.rates: list[Variable] = self.forms.unknowns[1:]
        """The state's derivatives in time."""
        self.earlier: list[EarlierValues] = differences.earlier if differences else []
        self._number_blocks()
        self.from_controls = self._control_maps()

    @property
    @abstractmethod
    def jacobian(self) -> Jacobian:
        """That of the stage last solved."""

    @property
    @abstractmethod
    def solver(self) -> Jacobian | StageSolver:
        """Of the tangents and adjoints in a Hessian action."""

    @property
    def matrix_key(self) -> Hashable:
        """Equal for the stages of one solution that have the same Jacobian."""
        return None

    def exact_jacobian(self) -> Jacobian:
        """That of the stage that the `solver` is at."""
        return self.jacobian

    @abstractmethod
    def steps(self, solution: Any) -> Iterator[AdjointStep]: ...

    @abstractmethod
    def load(self, point: Primal, stage: Stage, slots: list[Array]) -> None: ...

    @abstractmethod
    def ready_to_solve(self, solution: Any, step: AdjointStep, is_exact: bool = False) -> int:
        """Load the step's last equation, with its Jacobian or one nearby. Returns that stage's row."""

    def last_solving(self, step: AdjointStep) -> int:
        rows = range(*self.firsts[step.number : step.number + 2])
        return max(row for row in rows if self.stages[row].shift and not self.stages[row].is_auxiliary)

    def _number_blocks(self) -> None:
        """First come the initial values. A stage that solves adds one, and so does any other value that a step hands on."""
        names = ("state", "rate", "point", "base")
        variables: dict[str, Variable] = {
            name: getattr(self.forms, name) for name in names if hasattr(self.forms, name)
        }
        variables |= dict(zip(["acceleration"], self.rates[1:], strict=False))
        variables |= {f"earlier {index}": each.state for index, each in enumerate(self.earlier)}
        entries: dict[str, list[tuple[Any, int, int]]] = {name: [] for name in (*variables, "ties")}
        carried, own, count, row = list(range(self.initial_blocks)), list[int](), self.initial_blocks, 0
        self.slot_blocks = []
        for step in self.grid:
            self.slot_blocks.append(blocks := list(carried))
            for stage in step.stages:
                parts = {
                    "state": stage.state,
                    "rate": stage.rate,
                    "acceleration": stage.acceleration,
                    "point": stage.point,
                    "base": ((0, 1.0),) * bool(stage.point),
                }
                parts |= {f"earlier {index}": ((each.slot, 1.0),) for index, each in enumerate(stage.earlier)}
                if stage.shift:
                    blocks.append(count)
                    own, count = [*own, count], count + 1
                    for name, shift in zip(("state", "rate", "acceleration"), stage.shift, strict=False):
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
        self.ties = _matrix(
            [*((1.0, each, each) for each in range(self.initial_blocks)), *entries["ties"]], (count, count)
        )
        self.from_blocks = {variable: _matrix(entries[name], (row, count)) for name, variable in variables.items()}

    def _control_maps(self) -> dict[Variable, tuple[int, Sparse]]:
        """For each variable that a control feeds: which control, and the matrix from its nodes in time to the stages."""

        def between(weights: Callable[[Stage], tuple[float, float]], times: Array) -> Sparse:
            pairs = [(row, stage.step, weights(stage)) for row, stage in enumerate(self.stages)]
            entries = [(pair[side], row, step + side) for row, step, pair in pairs for side in (0, 1)]
            return _matrix(entries, (len(self.stages), len(times)))

        maps = {}
        for index, (variable, block) in enumerate(zip(self.forms.controls, self.model.controls.blocks, strict=True)):
            if block.times is None:
                maps[variable] = index, sparse.csr_matrix(np.ones((len(self.stages), 1)))
                continue
            maps[variable] = index, between(lambda stage: (1 - stage.share, stage.share), block.times)
            if slope := getattr(self.forms, "slopes", {}).get(index):
                maps[slope] = index, between(partial(_slope_shares, np.diff(block.times)), block.times)
            for place, each in enumerate(self.earlier):
                if index in each.controls:
                    maps[each.controls[index]] = index, between(partial(_earlier_shares, place), block.times)
            if hasattr(self.forms, "varying"):
                first, drift = self.forms.varying[index]
                maps[first] = index, between(lambda stage: (1.0, 0.0), block.times)
                maps[drift] = index, between(lambda stage: (-stage.drift, stage.drift), block.times)
        return maps

    @cached_property
    def _residual(self) -> Callable[[], Array]:
        return vector_assembler(self.equation)

    def residual(self) -> Array:
        return cast(Array, add(self._residual(), self.loads.residual()))

    @cached_property
    def _change(self) -> Callable[[], Array]:
        return vector_assembler(differentiate(self.equation, along(self.forms.variables)))

    def change(self, variable: Variable, direction: Array) -> Array:
        """Of the loaded stage's residual, if this variable alone changes."""
        for each in self.forms.variables:
            each.change.write(direction if each is variable else np.zeros(each.change.size))
        return cast(Array, add(self._change(), self.loads.change()))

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


class SteadyStage(Stages):
    model: SteadyExperiment
    is_steady = True

    def __init__(self, model: SteadyExperiment) -> None:
        if model.formulation.chained:
            raise NotReducible("an interpolant of the state is no form")
        super().__init__(model, model.equation.form, model.integrals, model.loads)

    @property
    def jacobian(self) -> Jacobian:
        return self.model.equation.jacobian

    solver = jacobian

    def steps(self, solution: SteadySolution) -> Iterator[AdjointStep]:
        self.model.load(solution)
        yield AdjointStep(0, [0 * solution.state, solution.state], {1: (solution.adjoint, None)}, [])

    def load(self, point: Primal, stage: Stage, slots: list[Array]) -> None:
        self.model.show(point, slots[1])

    def ready_to_solve(self, solution: SteadySolution, step: AdjointStep, is_exact: bool = False) -> int:
        self.model.load(solution)
        return 0


class StagesInTime(Stages):
    model: TransientExperiment

    def __init__(self, model: TransientExperiment) -> None:
        stepper, self.initial, self.initial_blocks = model.stepper, model.initial, len(model.initials)
        if is_wave(model.problem) and is_explicit(model.problem.time.scheme):
            raise NotReducible("the explicit scheme lumps the mass, which is no form")
        if model.formulation.interpolants:
            raise NotReducible("an interpolant that varies in time is no form")
        if model.grid[0].stages[0].masks is not None or any(each.controlled for each in model.initials[1:]):
            raise NotReducible("a control sets the wave's initial rate, or some of its fields have no Dt(..., 2)")
        super().__init__(model, stepper.form, stepper.integrals, stepper.loads)

    @property
    def jacobian(self) -> Jacobian:
        return self.solver.jacobian

    @property
    def solver(self) -> StageSolver:
        return self.model.stepper.solver

    @property
    def matrix_key(self) -> Hashable:
        stage = self.solver.stage
        return (stage.kind, stage.shift) if self.solver.is_constant else (stage.step, stage.slot)

    def exact_jacobian(self) -> Jacobian:
        self.solver.refresh()
        return self.jacobian

    def steps(self, solution: TransientSolution) -> Iterator[AdjointStep]:
        self.model.load(solution)
        yield from solution.adjoint_steps()

    def load(self, point: Primal, stage: Stage, slots: list[Array]) -> None:
        self.model.set_point(point)
        self.model.stepper.load(stage, slots)

    def ready_to_solve(self, solution: TransientSolution, step: AdjointStep, is_exact: bool = False) -> int:
        row = self.last_solving(step)
        self.load(solution.point, self.stages[row], step.slots)
        solver = self.model.stepper.solver
        solver.select(self.stages[row])
        if is_exact or self.stages[row].kind not in solver.assembled_for:
            solver.refresh()
        return row


def stages_of(model: FormExperiment) -> Stages:
    return StagesInTime(cast(TransientExperiment, model)) if model.steps else SteadyStage(cast(SteadyExperiment, model))


def _slope_shares(lengths: Array, stage: Stage) -> tuple[float, float]:
    return -1 / lengths[stage.step], 1 / lengths[stage.step]


def _earlier_shares(place: int, stage: Stage) -> tuple[float, float]:
    return 1 - stage.earlier[place].share, stage.earlier[place].share


def _matrix(entries: list[tuple[float, int, int]], shape: tuple[int, int]) -> Sparse:
    values, rows, columns = zip(*entries, strict=True) if entries else ((), (), ())
    matrix = sparse.csr_matrix((values, (rows, columns)), shape=shape)
    matrix.eliminate_zeros()
    return matrix

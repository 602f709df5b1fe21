"""A finished time integration: its exact discrete adjoint and its Hessian actions, from kept or recomputed states."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from checkpoint_schedules import Copy, Forward, Move, MultistageCheckpointSchedule, Reverse

from pde_tr.errors import SolveError
from pde_tr.fem.nodal import or_zeros
from pde_tr.fem.trajectory import RowsOnDisk, from_rows
from pde_tr.models.in_time.feed import ControlSum
from pde_tr.models.in_time.stages import Step, combine
from pde_tr.models.in_time.sweeps import Multipliers, Slots
from pde_tr.models.model import Guess
from pde_tr.trust_region.vectors import Array, Dual, Primal, count

if TYPE_CHECKING:
    from pde_tr.models.in_time.transient import TransientModel


def handed_on(step: Step, slots: Slots) -> Slots:
    return [combine(output, slots) for output in step.outputs]


class AdjointStep(NamedTuple):
    number: int
    slots: Slots
    multipliers: Multipliers
    weights: Any
    """The derivatives, by the slots that the step is handed, of the objective from here on. Known on a first sweep."""


@dataclass(eq=False)
class TransientSolution:
    model: "TransientModel"
    point: Primal
    terms: list[float]
    records: list[Slots] | None
    """Every step's slots, unless they have to be recomputed."""
    accrued: Array
    """The objective's value up to each node."""
    penalty: float
    constrained: list[Array]
    """The values that each constraint bounds."""
    _swept: tuple[Dual, dict[int, Multipliers], Any] | None = None

    @property
    def objective(self) -> float:
        return float(sum(self.terms))

    @property
    def value(self) -> float:
        return self.objective + self.penalty

    @property
    def guess(self) -> Guess:
        return Guess(self.records)

    def forwards(self) -> Iterator[tuple[Step, Slots]]:
        self.model.load(self)
        return zip(self.model.grid, self.records or self.model.integrate(self.point), strict=True)

    def user_state(self) -> Any:
        model, layout = self.model, self.model.state.value
        rows: Any = [] if self.records else RowsOnDisk(layout.size)
        for index, (step, slots) in enumerate(self.forwards()):
            if index == 0:
                first = slots[0].copy()
                for field in model.algebraic:  # it has no value at the start, so the first stage's is shown
                    first[layout.parts[field]] = slots[1][layout.parts[field]]
                rows.append(first)
            rows.append(combine(step.outputs[0], slots))
        return from_rows(model.times, layout.space, model.state.original.name(), rows)

    def backwards(
        self, tangent: Callable[[Step, Slots, Slots], Slots] | None = None
    ) -> Iterator[tuple[int, Slots, Any]]:
        """Each step's slots and their changes, from the last step to the first."""
        model, stepper = self.model, self.model.stepper
        model.load(self)
        carried: Any = model.start() if self.records is None else None
        changes: Any = None
        stepper.later.clear()
        if tangent:
            stepper.enter(model.grid[0].stages[0])
            stepper.direction.write(model.grid[0].stages[0])
            changes = [model.initial.tangent()]

        def advance(index: int) -> tuple[int, Slots, Any]:
            nonlocal carried, changes
            step = model.grid[index]
            slots = self.records[index] if self.records else stepper.advance(step, carried)
            moved = tangent(step, slots, changes) if tangent else None
            carried, changes = None if self.records else handed_on(step, slots), moved and handed_on(step, moved)
            return index, slots, moved

        if self.records or model.steps == 1:
            yield from reversed([advance(index) for index in range(model.steps)])
            return
        saved: dict[int, tuple[Any, Any]] = {}
        for action in MultistageCheckpointSchedule(model.steps, model.budget.checkpoints, 0):
            if isinstance(action, Forward):
                if action.write_ics:
                    saved[action.n0] = carried, changes
                for index in range(action.n0, action.n1):
                    latest = advance(index)
            elif isinstance(action, Reverse):
                yield latest
                if latest[0] == 0:
                    return
            elif isinstance(action, Copy | Move):
                carried, changes = saved[action.n] if isinstance(action, Copy) else saved.pop(action.n)
                stepper.forget_trend()

    def finish(self, total: ControlSum, weights: Any, first_order: Any = None) -> Dual:
        """Add what the controls contribute through the initial value."""
        model, stage = self.model, self.model.grid[0].stages[0]
        if model.initial.controlled:
            model.stepper.enter(stage)
            size, controls = model.state.value.size, model.formulation.controls
            total.add(stage, [model.initial.pull_back(control, or_zeros(weights[0], size)) for control in controls])
            if first_order is not None:
                model.stepper.direction.write(stage)
                total.add(
                    stage, [model.initial.curvature(control, or_zeros(first_order[0], size)) for control in controls]
                )
        dual = total.dual()
        if count(model.comm, ~np.isfinite(dual.array)):
            raise SolveError("a derivative is not finite")
        return dual

    def adjoint_steps(self) -> Iterator[AdjointStep]:
        """From the last step to the first. Once that is passed, the derivative is known."""
        model, stepper = self.model, self.model.stepper
        if self._swept is not None and self.records:
            for index in reversed(range(model.steps)):
                yield AdjointStep(index, self.records[index], self._swept[1][index], None)
            return
        model.context.count("adjoint_solves", model.level)
        total, kept = ControlSum(model.controls), {}
        weights: Any = []
        for index, slots, _ in self.backwards():
            accuracy = max(model.context.accuracy, model.context.sweep_accuracy)
            keep = stepper.solver.has_cheap_factors and model.has_hessians
            weights, multipliers = stepper.retreat(model.grid[index], slots, weights, total, accuracy, keep)
            if self.records:
                kept[index] = multipliers
            yield AdjointStep(index, slots, multipliers, weights)
        self._swept = self.finish(total, weights), kept, weights[:1]

    @property
    def _adjoint(self) -> tuple[Dual, dict[int, Multipliers], Any]:
        if self._swept is None:
            deque(self.adjoint_steps(), maxlen=0)
        assert self._swept is not None
        return self._swept

    @property
    def derivative(self) -> Dual:
        return self._adjoint[0]

    def hessian(self, direction: Primal) -> Dual:
        model, stepper, accuracy = self.model, self.model.stepper, self.model.context.hessian_accuracy
        model.context.count("hessian_actions", model.level)
        _, kept, at_start = self._adjoint
        stepper.set_direction(direction)
        total, unused = ControlSum(model.controls), ControlSum(model.controls)
        first: Any = []
        second: Any = []
        for index, slots, changes in self.backwards(partial(stepper.tangent, tolerance=accuracy)):
            step, multipliers = model.grid[index], kept.get(index)
            if multipliers is None:
                first, multipliers = stepper.retreat(step, slots, first, unused, accuracy, keep=False)
            second, _ = stepper.retreat(step, slots, second, total, accuracy, True, (changes, multipliers))
        return self.finish(total, second, at_start)

    def regularisation(self, direction: Primal) -> Dual:
        model, stepper = self.model, self.model.stepper
        total, controls = ControlSum(model.controls), model.formulation.controls
        stepper.set_direction(direction)
        for variable in (model.formulation.state, model.formulation.rate):
            variable.change.write(stepper.zero)
        for step, slots in self.forwards():
            for stage in filter(lambda stage: stage.terms, step.stages):
                stepper.load(stage, slots)
                stepper.direction.write(stage)
                own = replace(stage, terms=[sample for sample in stage.terms if sample.index < model.term_count])
                total.add(stage, [stepper.sampled(own, "hessian", control) for control in controls])
        return total.dual()

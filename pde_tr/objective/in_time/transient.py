"""A finished time integration: its exact discrete adjoint and its Hessian actions, from kept or recomputed states."""

from collections import deque
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, cast

import numpy as np
from checkpoint_schedules import Copy, Forward, Move, MultistageCheckpointSchedule, Reverse

from pde_tr.equations.adjoint import Multipliers, Solve
from pde_tr.equations.in_time.controls import TimeBlock
from pde_tr.equations.stage_controls import ControlSum
from pde_tr.equations.stages import Slots, Stage, TimeStep, Weights, combine, handed_on
from pde_tr.errors import SolveError
from pde_tr.fem.nodal import or_zeros
from pde_tr.fem.trajectory import RowsOnDisk, from_rows
from pde_tr.objective.experiment import Adjoints, ExperimentSolution
from pde_tr.objective.in_time.integration import Integration
from pde_tr.objective.in_time.rows import DataRows
from pde_tr.objective.model import Guess
from pde_tr.optimize.space import Metric
from pde_tr.optimize.vectors import Array, Dual, Primal, count
from pde_tr.solvers.balance import share_unmet
from pde_tr.terms.constraints import Constrained, Penalty, loaded
from pde_tr.terms.term import Term


class AdjointStep(NamedTuple):
    number: int
    slots: Slots
    multipliers: Multipliers
    weights: Weights
    """Of the objective from here on. Known on a first sweep."""


class TransientExperiment(Integration):
    @cached_property
    def data_rows(self) -> DataRows:
        return DataRows(self)

    def evaluate(
        self, point: Primal, guess: Guess | None = None, penalties: Sequence[Penalty] = (), looseness: float = 0.0
    ) -> "TransientSolution":
        """Always in full: errors add up over the steps."""
        penalties = loaded(self.limits, penalties)
        self.context.count("state_solves", self.level)
        values, records, accrued = np.zeros(self.term_count + 1), [], [0.0]
        for slots in self.integrate(point, values, guess.records if guess else None):
            accrued.append(values.sum())
            if self.budget.checkpoints is None:
                records.append(slots)
        if not np.isfinite(values).all():
            raise SolveError("the objective is not finite")
        constraints = [limit.met(penalty) for limit, penalty in zip(self.limits, penalties, strict=True)]
        terms = values[:-1].tolist()
        nearby = guess.multipliers if guess else None
        return TransientSolution(
            self, point, terms, records or None, np.array(accrued), float(values.sum()), constraints, nearby
        )


@dataclass(eq=False)
class TransientSolution(ExperimentSolution):
    model: "TransientExperiment"
    point: Primal
    terms: list[float]
    records: list[Slots] | None
    """Every step's slots, unless they have to be recomputed."""
    accrued: Array
    """The objective's value up to each node."""
    value: float
    constraints: Sequence[Constrained] = ()
    _nearby: Mapping[int, Multipliers] | None = None
    """The adjoint of another solution, until this one has its own."""
    _swept: tuple[Dual, dict[int, Multipliers], Weights] | None = None

    @property
    def guess(self) -> Guess:
        return Guess(records=self.records, multipliers=self._swept[1] if self._swept else self._nearby)

    def under(self, penalties: Sequence[Penalty]) -> "TransientSolution":
        """Penalties leave the states as they are."""
        pairs = zip(self.constraints, loaded(self.model.limits, penalties), strict=True)
        constraints = [replace(met, penalty=penalty) for met, penalty in pairs]
        value, accrued = sum(self.terms) + sum(each.penalised.sum() for each in constraints), self.accrued.copy()
        if not np.isfinite(value):
            raise SolveError("the objective is not finite")
        for new, old in zip(constraints, self.constraints, strict=True):
            accrued[1:] += np.cumsum(new.penalised - old.penalised)[new.limit.nodes][1:]
        return TransientSolution(
            self.model, self.point, self.terms, self.records, accrued, float(value), constraints, self.guess.multipliers
        )

    def forwards(self) -> Iterator[tuple[TimeStep, Slots]]:
        self.model.load(self)
        return zip(self.model.grid, self.records or self.model.integrate(self.point), strict=True)

    def states(self) -> Iterator[Array]:
        """At each node."""
        for index, (step, slots) in enumerate(self.forwards()):
            if index == 0:
                first, parts = slots[0].copy(), self.model.state.value.parts
                for field in self.model.algebraic:  # it has no value at the start, so the first stage's is shown
                    first[parts[field]] = slots[len(self.model.initials)][parts[field]]
                yield first
            yield combine(step.outputs[0], slots)

    def user_state(self) -> object:
        model, layout = self.model, self.model.state.value
        rows: list[Array] | RowsOnDisk = [] if self.records else RowsOnDisk(layout.size)
        for state in self.states():
            rows.append(state)
        return from_rows(model.times, layout.space, model.state.original.name(), rows)

    def _first_changes(self) -> Slots:
        model = self.model
        model.stepper.enter(first := model.grid[0].stages[0])
        model.stepper.direction.write(first)
        return [each.tangent() for each in model.initials]

    def tangents(self, direction: Primal, accuracy: float) -> Iterator[tuple[TimeStep, Slots, Slots]]:
        """`forwards`, with the slots' changes along the direction."""
        stepper, steps = self.model.stepper, self.forwards()
        stepper.set_direction(direction)
        carried = self._first_changes()
        for step, slots in steps:
            yield step, slots, (changes := stepper.tangent(step, slots, carried, accuracy))
            carried = handed_on(step, changes)

    def backwards(
        self, direction: Primal | None = None, accuracy: float = 0.0
    ) -> Iterator[tuple[int, Slots, Slots | None]]:
        model, stepper = self.model, self.model.stepper
        model.load(self)
        if direction is not None:
            stepper.set_direction(direction)
        carried: Slots = model.start() if self.records is None else []
        changes = [] if direction is None else self._first_changes()
        stepper.later.clear()

        def advance(index: int) -> tuple[int, Slots, Slots | None]:
            nonlocal carried, changes
            step = model.grid[index]
            slots = self.records[index] if self.records else stepper.advance(step, carried)
            moved = None if direction is None else stepper.tangent(step, slots, changes, accuracy)
            carried, changes = [] if self.records else handed_on(step, slots), handed_on(step, moved) if moved else []
            return index, slots, moved

        if self.records or model.steps == 1:
            yield from reversed([advance(index) for index in range(model.steps)])
            return
        saved: dict[int, tuple[Slots, Slots]] = {}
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

    def finish(self, total: ControlSum, weights: Weights, first_order: Weights | None = None) -> Dual:
        """Add what the controls contribute through the initial values, and what the stages have deferred."""
        model, stage = self.model, self.model.grid[0].stages[0]
        size, controls = model.state.value.size, model.formulation.controls
        model.stepper.enter(stage)
        model.stepper.add_deferred(stage, total)
        for slot, initial in enumerate(model.initials):
            if initial.controlled:
                total.add(stage, [initial.adjoint(each, or_zeros(weights[slot], size)) for each in controls])
            if initial.controlled and first_order is not None:
                model.stepper.direction.write(stage)
                total.add(stage, [initial.second_adjoint(each, or_zeros(first_order[slot], size)) for each in controls])
        dual = total.dual()
        if count(model.comm, ~np.isfinite(dual.array)):
            raise SolveError("a derivative is not finite")
        return dual

    def adjoint_steps(self, guesses: Iterator[Mapping[int, Array]] | None = None) -> Iterator[AdjointStep]:
        """From the last step to the first. Once that is passed, the derivative is known. `guesses` are by slot."""
        model, stepper = self.model, self.model.stepper
        if self._swept is not None and self.records:
            for index in reversed(range(model.steps)):
                yield AdjointStep(index, self.records[index], self._swept[1][index], [])
            return
        model.context.count("adjoint_solves", model.level)
        total, kept = ControlSum(model.controls), {}
        weights: Weights = []
        accuracy = max(model.context.accuracy, model.context.sweep_accuracy)
        keep = stepper.solver.has_cheap_factors and model.has_hessians
        nearby, self._nearby = None if keep or stepper.solver.is_constant else self._nearby, None
        for index, slots, _ in self.backwards():
            known = next(guesses) if guesses else None
            if nearby and not known:
                known = {slot: multiplier for slot, (multiplier, _) in nearby[index].items()}
            solve = stepper.adjoint_solver(accuracy, keep, known)
            weights, multipliers = stepper.retreat(model.grid[index], slots, weights, total, solve)
            if self.records:
                kept[index] = multipliers
            yield AdjointStep(index, slots, multipliers, weights)
        self._swept = self.finish(total, weights), kept, weights[: len(model.initials)]

    @property
    def _adjoint(self) -> tuple[Dual, dict[int, Multipliers], Weights]:
        if self._swept is None:
            deque(self.adjoint_steps(), maxlen=0)
        assert self._swept is not None
        return self._swept

    @cached_property
    def derivative(self) -> Dual:
        return self._adjoint[0]

    def adjoints(self) -> Adjoints:
        found = Adjoints(*self._adjoint[1:])
        self.model.has_hessians = True
        return found

    def solver(self, accuracy: float | None = None) -> Solve:
        context, stepper = self.model.context, self.model.stepper
        if accuracy is not None:
            return stepper.adjoint_solver(accuracy, keep=True)
        context.count("adjoint_solves", self.model.level)
        return stepper.adjoint_solver(max(context.accuracy, context.sweep_accuracy), keep=True)

    def _recomputing(self, accuracy: float) -> Solve:
        return self.model.stepper.adjoint_solver(accuracy, keep=False)

    @cached_property
    def _end(self) -> tuple[Stage, Slots]:
        """The stage that holds the last node, and its step's slots."""
        ((step, slots),) = deque(self.forwards(), maxlen=1)
        return next(stage for stage in reversed(step.stages) if stage.node is not None), slots

    def _load_end(self) -> Stage:
        stage, slots = self._end
        self.model.load(self)
        self.model.stepper.load(stage, slots)
        return stage

    def imbalance(self) -> float:
        stepper = self.model.stepper
        if not self.model.formulation.options.get("nullspace"):
            return 0.0
        stages = (
            (stage, slots) for step, slots in self.forwards() for stage in step.stages if stage.shift and stage.kind
        )
        balances = [balance for each in stages if (balance := stepper.balance(*each))]
        return share_unmet(balances) if balances else 0.0

    def _load(self) -> None:
        self.model.load(self)

    def _regularisation(self, direction: Primal) -> Dual:
        return self.curvature_of(self.model.terms_of_controls, direction)

    def curvature_of(self, terms: Collection[Term], direction: Primal) -> Dual:
        """At a fixed state."""
        model, stepper = self.model, self.model.stepper
        total, inputs = ControlSum(model.controls), model.formulation.inputs
        if not terms:
            return total.dual()
        stepper.set_direction(direction)
        for variable in model.formulation.unknowns:
            variable.change.write(stepper.zero)
        for step, slots in self.forwards():
            for stage in step.stages:
                if own := [sample for sample in stage.terms if sample.term in terms]:
                    stepper.load(stage, slots)
                    stepper.direction.write(stage)
                    total.add(stage, stepper.sampled(own, "hessian", inputs))
        return total.dual()

    def _regularisation_of(self, control: int, values: Array) -> Array:
        direction, at = 0.0 * self.point, self.space.blocks[control]
        direction.array[at] = values
        return self._regularisation(direction).array[at]

    def stiff_metrics(self) -> dict[int, Metric]:
        model, is_new = self.model, self.model.stiff is None
        found = super().stiff_metrics()
        for index, slope in model.formulation.slopes.items() if is_new else ():
            block, action = cast(TimeBlock, model.controls.blocks[index]), partial(self._regularisation_of, index)
            is_read = any(term.gradient_form(slope) is not None for term in model.terms)
            if is_read and (metric := block.with_slopes(found.get(index), action)):
                found[index] = metric
        return found

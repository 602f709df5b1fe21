"""Nested iteration: each level starts from the optimum of the one below, with its state, adjoint and multipliers."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import ClassVar

from pde_tr.errors import SolveError, first_line
from pde_tr.estimate.extrapolation import Optimum, extrapolated_error, extrapolated_numbers
from pde_tr.fem.hierarchy import cell_count
from pde_tr.fits.least_squares import LeastSquares
from pde_tr.levels.level_pair import LevelPair, are_levels_of_one_problem
from pde_tr.levels.levels import Levels
from pde_tr.objective.designs import may_be_design
from pde_tr.objective.model import Model, Solution, should_assemble
from pde_tr.optimize.plan import Reviser
from pde_tr.optimize.radius import MARGIN
from pde_tr.optimize.state import Criterion, State
from pde_tr.optimize.vectors import Primal, count
from pde_tr.safeguards import MOST_ITERATIONS, PATIENCE, ROUGH_SOLVE
from pde_tr.strategies.inexact_solves import InexactSolves
from pde_tr.strategies.resolution import KEPT_PROMISE, SLOPE_ERROR, has_waves, slope_error

BELOW_ERROR = 0.1  # [tuned] of a level's error in the slope: a smaller criticality only fits that error
SHARE = 0.6  # [tuned] of the limit on iterations, below the finest level, which must have some left


@dataclass
class LevelProgress:
    key: ClassVar[str] = "ladder"  # as saves have it
    ahead: list[int]
    optima: list[Optimum] = field(default_factory=list)
    entered_at: int = 0
    on_entry: float = 0.0
    """The criticality with which this level was entered from another."""
    start_slope: float = 0.0
    """The criticality of the start on this level, until a second level has confirmed it."""
    start_values: dict[int, float] = field(default_factory=dict)
    slope_errors: dict[int, float] = field(default_factory=dict)
    """By level, for a wave: the objective at the start, and how far its slope there is from the finest level's."""
    first_objective: float | None = None
    """At the start, on the last level that has been evaluated there."""


class NestedIteration(Reviser[Solution]):
    memory: LevelProgress

    def __init__(
        self,
        levels: Levels,
        visited: list[int],
        opened: Callable[[Model], State[Solution]],
        max_iterations: int,
        inexact: InexactSolves | None = None,
    ) -> None:
        """`opened` gives the first state on any level."""
        self.levels, self.opened, self.max_iterations, self.inexact = levels, opened, max_iterations, inexact
        self.memory = LevelProgress(visited)

    def begin(self, least: tuple[int, int] = (0, 0)) -> State[Solution]:
        """On the first level that can be solved and has at least these unknowns and steps."""
        _ = self.levels.finest.controls.start  # mistakes in the finest level's bounds come before any solve
        skipped, lowest = None, self._survey() if len(self.memory.ahead) > 1 and has_waves(self.levels) else None
        while True:
            if (model := self._next()) and self.memory.ahead and (model.dofs, model.steps or 0) < least:
                skipped = model
            elif model and (state := self._opened_on(model, lowest)):
                with suppress(SolveError):
                    state = replace(state, below=LevelPair(skipped, model).linearise(state.here) if skipped else None)
                return state

    def restart(self, ahead: list[int], iteration: int) -> None:
        """On levels that have replaced the old ones."""
        self.memory = LevelProgress(ahead, entered_at=iteration, first_objective=self.memory.first_objective)

    def _survey(self) -> State[Solution]:
        """Keeps the levels whose slope at the start is the finest level's. Returns the state on the coarsest of them."""
        memory, lowest = self.memory, self.opened(self.levels.finest)
        slope, memory.start_values = lowest.here.derivative, {memory.ahead[-1]: lowest.here.value}
        for level in reversed(memory.ahead[:-1]):
            if (model := self._coarse(level)) is None:
                continue
            try:
                state = self.opened(model)
                error, slope = slope_error(state.here, lowest.here, slope)
                doubt = None if error <= SLOPE_ERROR else f"its slope at the start is off by {error:.0%}"
            except SolveError:
                doubt = "it cannot be solved at the start, or is unstable"
            if doubt:
                model.context.note(
                    f"{_named(model)} does not resolve the wave, so it and all below are left out: {doubt}."
                )
                break
            lowest, memory.start_values[level] = state, state.here.value
            memory.slope_errors[level] = error * state.criticality
        memory.ahead = sorted(memory.start_values)
        return lowest

    def _has_misled(self, below: Solution, here: Solution) -> bool:
        """A level that resolved the wave at the start may have ceased to, as when the medium has become slower."""
        before = [self.memory.start_values.get(self.levels.index_of(each.model) or 0) for each in (below, here)]
        if before[0] is None or before[1] is None or here.constraints:  # their penalties have changed since
            return False
        if before[1] - here.value >= KEPT_PROMISE * (before[0] - below.value):
            return False
        here.model.context.note(
            f"{_named(below.model)} has misled: the next does not confirm its gain, and begins again from the start."
        )
        return True

    def _is_restated(self, model: Model) -> bool:
        return model.mesh in self.levels.meshes[: self.levels.restated]

    def _is_surprised(self, below: Solution, here: Solution) -> bool:
        """Two levels that differ by as much as the optimisation has gained are not models of one problem.

        One of the user's own is believed until all the gain is lost, as when it has fitted the data too closely.
        """
        first, rise = self.memory.first_objective, here.objective - below.objective
        # Under penalties a start that breaks the limits may be as good as the optimum, so the gain is no measure.
        if first is None or below.model.mesh is here.model.mesh or (below.is_penalised and may_be_design(here.model)):
            return False
        if self._is_restated(below.model):
            return abs(rise) > KEPT_PROMISE * abs(first - below.objective)
        return not here.constraints and rise > abs(first - below.objective)

    def _next(self) -> Model | None:
        level = self.memory.ahead.pop(0)
        return self._coarse(level) if self.memory.ahead else self.levels.finest

    def _coarse(self, level: int) -> Model | None:
        """A level may be too coarse to state the problem on: a label may be empty there, or a point outside."""
        finest = self.levels.finest
        if not finest.has_levels:
            return None
        try:
            model = self.levels[level]
            _ = model.controls.space, model.controls.start
        except Exception as error:  # the problem function is the user's, and may have been meant for one mesh
            finest.context.note(f"A coarse level is left out: {first_line(error)}")
            return None
        return model if are_levels_of_one_problem(model, finest) else None

    def _opened_on(self, model: Model, known: State[Solution] | None = None) -> State[Solution] | None:
        try:
            state = known if known and known.here.model is model else self.opened(model)
        except Exception as error:  # nobody has tried the problem on a mesh of ours
            if not self.memory.ahead or not (isinstance(error, SolveError) or self._is_restated(model)):
                raise
            if not isinstance(error, SolveError):
                model.context.note(f"{_named(model)} is left out: {' '.join(str(error).split())[:200] or repr(error)}")
            return None
        # A run that begins again under other factors has little left to gain, by which no level can be judged.
        self.memory.first_objective = None if state.revision else state.here.objective
        self.memory.entered_at = max(self.memory.entered_at, state.iteration)
        self.memory.on_entry, self.memory.start_slope = (
            0.0,
            state.criticality if state.origin is state.here.point and not self.memory.start_values else 0.0,
        )
        return replace(state, is_coarse=bool(self.memory.ahead))

    def assess(self, state: State[Solution]) -> State[Solution]:
        return replace(state, is_coarse=bool(self.memory.ahead), leeway=self._leeway(state))

    def _leeway(self, state: State[Solution]) -> float:
        """A level is left once its criticality is small beside its error."""
        model = state.here.model
        if not self.memory.ahead or not all(each.is_exact for each in model.limits) or not state.tolerance:
            return 1.0
        error = self.memory.slope_errors.get(self.levels.index_of(model) or 0)
        if not error and not model.steps and should_assemble(model.controls, None) and not state.idle:
            return MARGIN  # an optimum that is extrapolated from these numbers may need no step at all
        return max(BELOW_ERROR * (error or self._error(state)) / state.tolerance, 1.0)

    def _error(self, state: State[Solution]) -> float:
        """The criticality on entry was the error of the level below. It shrinks as the unknowns grow in number."""
        model = state.here.model
        # In a fit that is the error of a few stiff directions, and hides the rest. So does a control with large units.
        is_fit = not (model.controls.are_numbers and model.steps) and LeastSquares.of(state.here)
        if is_fit or state.criterion.weights or state.below is None:
            return 0.0
        return self.memory.on_entry * state.below.model.dofs / model.dofs

    def revise(self, state: State[Solution]) -> State[Solution] | None:
        is_spent = (
            state.is_spent or state.idle >= PATIENCE or state.iteration - self.memory.entered_at >= MOST_ITERATIONS
        )
        is_over = state.is_done or is_spent or state.iteration >= SHARE * self.max_iterations
        return self._up(state, self.inexact) if self.memory.ahead and is_over else None

    def conclude(self, state: State[Solution]) -> State[Solution]:
        self.memory.ahead = self.memory.ahead[-1:]
        return self._up(state, None) if self.memory.ahead else state

    def _up(self, state: State[Solution], inexact: InexactSolves | None) -> State[Solution]:
        memory, below = self.memory, state.here
        if state.is_done and below.model.mesh is not None:
            memory.optima = [*memory.optima, Optimum.of(below)] if self.levels.is_regular(below.model) else []
        memory.entered_at, has_moved = (
            state.iteration,
            count(below.space.comm, below.point.array != state.origin.array) > 0,
        )
        if (
            state.is_spent and not state.is_feasible
        ):  # multipliers that have grown without limit say nothing about a finer level
            memory.ahead, has_moved = memory.ahead[-1:], False
        while True:
            if (fine := self._next()) is None:
                continue
            carried = None
            with suppress(SolveError):
                carried = self._carried(state, LevelPair(below.model, fine), inexact) if has_moved else None
            if carried and self._has_misled(below, carried.here):
                carried = None
            if carried and not self._is_surprised(below, carried.here):
                return carried
            if fresh := self._opened_on(fine):
                if carried:
                    memory.optima = []
                    fine.context.note(
                        f"{_named(below.model)} is dropped: the next has another objective at its optimum."
                    )
                    fresh = replace(fresh, here=min(fresh.here, carried.here, key=lambda each: each.value))
                return replace(fresh, iteration=state.iteration, revision=state.revision + 1)

    def _carried(
        self, state: State[Solution], pair: LevelPair[Model], inexact: InexactSolves | None
    ) -> State[Solution]:
        origin, criterion = pair.prolong_point(state.origin), state.criterion
        growth = pair.growth_of_dual_norm()
        # The finer level's own start has details that the coarse one has lost.
        is_own = not count(pair.comm, state.origin.array != pair.coarse.controls.start.array)
        start = pair.fine.controls.start if is_own else origin
        criterion = self._confirmed(criterion.rebased(growth * criterion.reference), pair, start, growth)
        forecast = self.memory.on_entry * pair.coarse.dofs / pair.fine.dofs
        looseness = inexact.on(pair.fine, state, forecast) if inexact else 0.0
        here = pair.carried_up(state.here, self._extrapolated(pair, state.here), looseness)
        self.memory.on_entry = here.criticality
        return replace(replace(state, criterion=criterion).moved_up(here, origin), is_coarse=bool(self.memory.ahead))

    def _confirmed(self, criterion: Criterion, pair: LevelPair[Model], origin: Primal, growth: float) -> Criterion:
        """A coarse level may have the start's slope all wrong, as near a resonance of its own."""
        if pair.fine.mesh is pair.coarse.mesh and len(self.levels.meshes) > 1:  # it takes another mesh to show that
            return criterion
        if pair.fine.steps and not self.memory.ahead:  # a finite time bounds a resonance, and this solve would be dear
            return criterion
        before, self.memory.start_slope = growth * self.memory.start_slope, 0.0
        try:
            slope = pair.fine.evaluate(origin, None, (), ROUGH_SOLVE).criticality if before else 0.0
        except SolveError:
            return replace(criterion, is_doubted=True)
        if not slope or abs(slope - before) <= SLOPE_ERROR * max(slope, before):
            return criterion
        self.memory.start_slope = slope
        return replace(criterion.rebased(slope), is_doubted=True)

    def _extrapolated(self, pair: LevelPair[Model], below: Solution) -> Primal | None:
        optima, mesh = self.memory.optima, pair.fine.mesh
        if mesh is None or not optima or optima[-1].cells != cell_count(pair.coarse.mesh):
            return None
        numbers = extrapolated_numbers(optima, cell_count(mesh))
        return (
            None
            if numbers is None
            else pair.fine.controls.space.clip(below.point.like(numbers[: below.point.array.size]))
        )

    def error_estimate(self, state: State[Solution]) -> float | None:
        is_known = state.is_done and state.here.model.mesh is not None and state.here.model is self.levels.finest
        return extrapolated_error([*self.memory.optima, Optimum.of(state.here)]) if is_known else None


def _named(model: Model) -> str:
    return f"The level with {model.dofs} unknowns" + f" and {model.steps} steps" * bool(model.steps)

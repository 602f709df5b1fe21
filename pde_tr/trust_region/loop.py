"""The one trust-region loop: review, propose, evaluate, judge, polish. Methods fill in the stages."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from math import inf
from typing import Any, Protocol

from pde_tr.errors import SolveError
from pde_tr.trust_region.model import Evaluation, Step
from pde_tr.trust_region.status import Status

PATIENCE = 25


@dataclass(frozen=True)
class State:
    here: Evaluation
    criticality: float
    tolerance: float
    radius: float
    value_scale: float
    """The objective's size at the start. Round-off in values is reckoned from it."""
    iteration: int = 0
    idle: int = 0
    """Iterations since the value or the criticality last fell noticeably."""
    best_criticality: float = inf
    failure: str | None = None
    """Why the last trial point could not be evaluated."""
    report: dict[str, Any] = field(default_factory=dict)
    """What the last iteration adds to its row of the history."""
    value_error: float = 0.0
    """The relative error of the solves at this point, if they were loose."""

    @property
    def value_noise(self) -> float:
        return noise_in(self.here.value, self.value_scale) + 10 * self.value_error * abs(self.here.value)

    @property
    def is_at_rest(self) -> bool:
        """Whether steps no longer change anything. A few that were too long, and rejected, do not show that."""
        change = self.report.get("reduction")
        return self.idle >= (3 if change is not None and abs(change) <= self.value_noise else PATIENCE)


@dataclass(frozen=True)
class Trial:
    step: Step
    length: float
    there: Evaluation | None
    """`None` if the objective could not be evaluated."""
    actual: float
    failure: str | None = None

    @property
    def ratio(self) -> float:
        return self.actual / self.step.predicted


@dataclass(frozen=True)
class Verdict:
    accept: bool
    radius: float
    retry: bool = False
    """Propose again with the new radius, within the same iteration."""


class Method(Protocol):
    def assess(self, state: State) -> State:
        """Estimate the errors at a new state, before it is recorded. That may renew the tolerance."""

    def review(self, state: State) -> State:
        """Improve the model or change the level."""

    def is_solved(self, state: State) -> bool:
        """Whether a run that has met a limit may count as converged all the same."""

    def ending(self, state: State) -> Status | None:
        """Why the method is done, if it is."""

    def propose(self, state: State) -> Step: ...

    def reconsider(self, state: State, step: Step) -> State | None:
        """A new state, if the step shows that it is not worth trying."""

    def evaluate(self, state: State, step: Step) -> Evaluation:
        """Raises `SolveError`, on all ranks, if it cannot."""

    def length(self, step: Step) -> float: ...

    def judge(self, state: State, trial: Trial) -> Verdict: ...

    def polish(self, state: State, trial: Trial) -> Evaluation:
        """Where to go on from, after an accepted trial."""

    def criticality(self, here: Evaluation) -> float: ...

    def conclude(self, state: State) -> State:
        """The state on the full model, wherever the run has stopped."""


def trust_region(
    state: State,
    method: Method,
    max_iterations: int,
    record: Callable[[State], bool],
    is_recorded: bool = False,
    at_last: Callable[[State, Status], None] | None = None,
) -> tuple[State, Status]:
    """Iterate until the method is done or must stop.

    `record` sees every new state, and returns whether to go on. `at_last` sees the state from which a run could go on.
    """
    status, recorded, go_on = None, state if is_recorded else None, True
    while status is None:
        if recorded is None or recorded.here is not state.here or recorded.iteration != state.iteration:
            state = recorded = method.assess(state)
            go_on = record(state)
        state = method.review(method.assess(state)) if go_on else state
        if state.here is recorded.here and not (status := _ending(state, method, go_on, max_iterations)):
            state = _iterate(state, method)
    if at_last:
        at_last(state, status)
    final = method.conclude(state)
    if final.here is not state.here:
        record(final)
    if status in (Status.stalled, Status.max_iterations) and method.is_solved(final):
        status = Status.converged
    return final, status


def _ending(state: State, method: Method, go_on: bool, max_iterations: int) -> Status | None:
    # A run that is stopped has had no review, which might have found a way on.
    if (status := method.ending(state)) and (go_on or status.is_success):
        return status
    if not go_on:
        return Status.interrupted
    if state.idle >= PATIENCE:
        return Status.stalled
    return Status.max_iterations if state.iteration >= max_iterations else None


def _iterate(state: State, method: Method) -> State:
    inner_iterations = 0
    while True:
        step = method.propose(state)
        inner_iterations += step.iterations
        if reconsidered := method.reconsider(state, step):
            return reconsidered
        if not step.predicted > 0:
            return replace(state, idle=PATIENCE)
        trial = _try(state, method, step)
        verdict = method.judge(state, trial)
        state = replace(state, radius=verdict.radius)
        if not verdict.retry:
            break
    here, criticality, idle = state.here, state.criticality, state.idle + 1
    best = min(state.best_criticality, criticality)
    if verdict.accept:
        here = method.polish(state, trial)
        criticality = method.criticality(here)
        if state.here.value - here.value > state.value_noise or criticality < 0.9 * best:
            best, idle = criticality, 0
    report = {
        "step": trial.length,
        "reduction": trial.actual if trial.there else None,
        "ratio": trial.ratio if trial.there else None,
        "accepted": verdict.accept,
        "cg_iterations": inner_iterations,
    }
    changes: dict[str, Any] = {"criticality": criticality, "best_criticality": best, "idle": idle, "report": report}
    return replace(state, here=here, iteration=state.iteration + 1, failure=trial.failure, **changes)


def noise_in(value: float, value_scale: float) -> float:
    return 1e-8 * abs(value) + 1e-13 * value_scale


def reduction(old: Evaluation, new: Evaluation, noise: float, predicted: float = 0.0) -> float:
    """How much lower the objective is at the new point."""
    if max(abs(old.value - new.value), predicted) > noise:
        return old.value - new.value
    # The values differ by little more than their round-off. The trapezoidal rule has no such cancellation.
    return -(old.derivative + new.derivative)(new.point - old.point) / 2


def _try(state: State, method: Method, step: Step) -> Trial:
    try:
        there = method.evaluate(state, step)
        # When short steps keep failing, values may be less exact than we take them for, as if the state has a large offset.
        noise = state.value_noise * (1 if state.idle < 2 else 1000)
        actual = reduction(state.here, there, noise, step.predicted)
        if actual > 0:
            _ = there.derivative  # a point whose adjoint fails is no place to go on from
    except SolveError as error:
        return Trial(step, method.length(step), None, -inf, str(error))
    return Trial(step, method.length(step), there, actual)

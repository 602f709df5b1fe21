"""The one trust-region loop: assess, record, revise or step. A `Plan` fills in all four."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from math import inf
from typing import Generic

from pde_tr.errors import SolveError
from pde_tr.optimize.model import E, Evaluation, Step
from pde_tr.optimize.plan import Attempt, Plan, Try
from pde_tr.optimize.state import MOST_IDLE, Outcome, State, Trial, Verdict
from pde_tr.optimize.status import Ending, Status
from pde_tr.optimize.stopwatch import Stopwatch
from pde_tr.optimize.vectors import Primal

PROGRESS = 0.9  # [tuned] of the best criticality so far: at this rate 200 iterations gain nine digits
CORRECTIONS = 3  # [tuned] of one step: each gains two digits
# [tuned] when steps keep failing, values may be this much noisier than assumed, as with a large offset
DOUBTFUL_VALUES = 1000


@dataclass
class Loop(Generic[E]):
    plan: Plan[E]
    max_iterations: int
    record: Callable[[State[E]], bool] = lambda state: True
    """Sees every new state, and returns whether to go on."""
    stopwatch: Stopwatch = field(default_factory=Stopwatch)

    def run(self, state: State[E]) -> tuple[State[E], Ending]:
        return self.finish(*self.iterate(state))

    def iterate(self, state: State[E], is_recorded: bool = False) -> tuple[State[E], Ending | None]:
        """The state from which the run could go on, and why it has stopped: `None` if the goal is met."""
        while True:
            state = self._assessed(state)
            if not is_recorded and not self.record(state):
                return state, Ending(Status.interrupted)
            with self.stopwatch("new levels and penalties"):
                revised = next(filter(None, (each.revise(state) for each in self.plan.revisers)), None)
            if isinstance(revised, Ending):
                return state, revised
            if revised:
                state, is_recorded = revised, revised.here is state.here
            elif self.plan.goal.is_met(state):
                return state, None
            elif state.is_spent or state.idle >= MOST_IDLE:
                return state, Ending(Status.stalled)
            elif state.iteration >= self.max_iterations:
                return state, Ending(Status.max_iterations)
            else:
                before, state = state, self._stepped(state)
                is_recorded = state.iteration == before.iteration

    def finish(self, state: State[E], stop: Ending | None) -> tuple[State[E], Ending]:
        """The state on the full model, and the verdict on it."""
        final = state
        with self.stopwatch("new levels and penalties"):
            for reviser in reversed(self.plan.revisers):
                final = reviser.conclude(final)
            final = _in_full(final) if final.here.looseness else final
        if final.here is not state.here:
            self.record(final := self._assessed(final))
        is_met = self.plan.goal.is_met(final)
        if stop and not is_met and stop.status is not Status.stalled:
            return final, stop
        objection = next(filter(None, (each.objection(final) for each in self.plan.revisers)), None)
        if is_met and not objection:
            return final, Ending(Status.converged)
        return final, stop or objection or Ending(Status.stalled)

    def _assessed(self, state: State[E]) -> State[E]:
        with self.stopwatch("error estimates"):
            while True:
                before = state = _in_full(state) if self.plan.accuracy.is_too_loose(state) else state
                for reviser in self.plan.revisers:
                    state = reviser.assess(state)
                if (state := self.plan.goal.assess(state)) == before:
                    return state

    def _stepped(self, state: State[E]) -> State[E]:
        attempt: Attempt[E] = self._first_willing
        for guard in self.plan.guards:
            attempt = partial(guard.attempt, attempt)
        with self.stopwatch("steps"):
            verdict = attempt(state, self._try)
            if verdict is None or not verdict.trial.step.predicted > 0:
                return replace(state, is_spent=True) if verdict is None else replace(state, idle=MOST_IDLE)
            return self.plan.goal.reconsider(state, verdict.trial) or _after(state, verdict)

    def _first_willing(self, state: State[E], try_step: Try[E]) -> Verdict[E] | None:
        for source in self.plan.sources:
            if verdict := source.attempt(state, try_step):
                return replace(verdict, columns={"model": source.name, **verdict.columns})
        return None

    def _try(self, state: State[E], step: Step) -> Trial[E]:
        here, length = state.here, state.space.norm(step.vector)
        if not step.predicted > 0:
            return Trial(step, length, None, -inf)
        try:
            with self.stopwatch("trial states"):
                there = here.nearby(
                    here.space.advance(here.point, step.vector), self.plan.accuracy.looseness(state, step)
                )
                if step.correction:
                    there = _corrected(there, step.correction, state.value_noise)
                    length = state.space.norm(there.point - here.point)
                noise = state.noise_at_most(1 if state.idle < 2 else DOUBTFUL_VALUES, length)
                actual = reduction(here, there, noise, step.predicted)
                if actual > 0:
                    _ = there.derivative  # a point whose adjoint fails is no place to go on from
        except SolveError as error:
            return Trial(step, length, None, -inf, str(error))
        return Trial(step, length, there, actual)


def _corrected(there: E, correction: Callable[[Evaluation], Primal | None], noise: float) -> E:
    with suppress(SolveError):
        for _ in range(CORRECTIONS):
            if (move := correction(there)) is None:
                break
            again = there.nearby(there.space.advance(there.point, move), there.looseness)
            if again.value > there.value + noise:
                break
            there = again
    return there


def _in_full(state: State[E]) -> State[E]:
    return replace(state, here=state.here.nearby(state.here.point), idle=min(state.idle, 2))


def _after(state: State[E], verdict: Verdict[E]) -> State[E]:
    trial, here = verdict.trial, verdict.onward or state.here
    best, idle = min(state.best_criticality, state.criticality), state.idle + 1
    if verdict.onward and (state.here.value - here.value > state.value_noise or here.criticality < PROGRESS * best):
        best, idle = here.criticality, 0
    actual, ratio = (trial.actual, trial.ratio) if trial.there else (None, None)
    accepted, iterations = verdict.onward is not None, trial.step.iterations
    return replace(
        state,
        here=here,
        radius=verdict.radius,
        iteration=state.iteration + 1,
        idle=idle,
        best_criticality=best,
        last=Outcome(
            trial.length, actual, ratio, accepted, iterations, state.criticality, trial.failure, verdict.columns
        ),
        is_spent=verdict.is_spent,
    )


def reduction(old: Evaluation, new: Evaluation, noise: float, predicted: float = 0.0) -> float:
    """How much lower the objective is at the new point."""
    if max(abs(old.value - new.value), predicted) > noise:
        return old.value - new.value
    # The values differ by little more than their round-off. The trapezoidal rule has no such cancellation.
    smooth = (old.derivative + new.derivative)(new.point - old.point) / 2
    return -smooth - old.space.nonsmooth_change(old.point, new.point)

"""Steps on an objective with a penalty, whose model cannot know which constraints a step will run into."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from pde_tr.errors import SolveError
from pde_tr.objective.model import Solution
from pde_tr.optimize.loop import reduction
from pde_tr.optimize.model import Step
from pde_tr.optimize.plan import Attempt, Guard, Try
from pde_tr.optimize.radius import ACCEPTABLE, POOR
from pde_tr.optimize.state import State, Trial, Verdict
from pde_tr.safeguards import ARMIJO, BACKTRACKS, MOST_CORRECTIONS


class Corrections(Guard[Solution]):
    def attempt(
        self, sources: Attempt[Solution], state: State[Solution], try_step: Try[Solution]
    ) -> Verdict[Solution] | None:
        has_hit = was_shortened = False

        def corrected(state: State[Solution], step: Step) -> Trial[Solution]:
            nonlocal has_hit, was_shortened
            trial = try_step(state, step)
            if step.heeds_constraints or not _has_hit(state, trial):
                return trial
            trial = _followed_up(partial(_attempt, sources, try_step), state, trial)
            has_hit = True
            for _ in range(BACKTRACKS):
                if (
                    trial.there is None
                    or trial.ratio >= ARMIJO
                    or not (shorter := _shortened(state, trial)).predicted > 0
                ):
                    break
                trial, was_shortened = try_step(state, shorter), True
            return trial

        verdict = sources(state, corrected)
        if verdict is None or not has_hit:
            return verdict
        trial = verdict.trial
        if trial.ratio < ARMIJO:
            return verdict
        # The model could not know what the step would run into, so any real decrease will do.
        radius = 4 * trial.length if was_shortened else max(verdict.radius, trial.length)
        radius = verdict.radius if trial.ratio < ACCEPTABLE and not was_shortened else radius
        return replace(verdict, onward=trial.there, radius=radius)


def _attempt(sources: Attempt[Solution], try_step: Try[Solution], state: State[Solution]) -> Solution | None:
    verdict = sources(state, try_step)
    return verdict.trial.there if verdict else None


def _has_hit(state: State[Solution], trial: Trial[Solution]) -> bool:
    there, here = trial.there, state.here
    return there is not None and there.is_penalised and there.value - there.objective > here.value - here.objective


def _followed_up(
    step_from: Callable[[State[Solution]], Solution | None], state: State[Solution], trial: Trial[Solution]
) -> Trial[Solution]:
    """By Newton steps from its end, which feel the constraints as no coarser level does, until it has gained its share."""
    there, first = trial.there, trial.there
    for _ in range(MOST_CORRECTIONS):
        if there is None or trial.ratio >= POOR or trial.there is there is not first:
            break
        try:
            there = step_from(replace(state, here=there, radius=trial.length, last=None, below=None))
            if there and trial.there and there.value < min(trial.there.value, state.here.value):
                trial = replace(trial, there=there, actual=reduction(state.here, there, state.value_noise))
        except SolveError:
            break
    return trial


def _shortened(state: State[Solution], trial: Trial[Solution]) -> Step:
    """To the minimum of the parabola through both values and the first slope."""
    step, here = trial.step, state.here
    slope = here.derivative(step.vector) + here.space.nonsmooth_change(here.point, here.point + step.vector)
    share = min(max(slope / (2 * (slope + trial.actual)), 0.1), 0.7)
    return Step(share * step.vector, step.slope, -share * slope + share**2 * (slope + step.predicted), step.iterations)

"""Steps on an objective with a penalty, whose model cannot know which constraints a step will run into."""

from dataclasses import replace
from typing import Any

from pde_tr.errors import SolveError
from pde_tr.methods.newton import NewtonMethod
from pde_tr.methods.projected import ProjectedMethod
from pde_tr.trust_region.loop import State, Trial, Verdict, reduction
from pde_tr.trust_region.model import Evaluation, Step

CORRECTIONS, BACKTRACKS, ENOUGH_RATIO, LEAST_RATIO = 5, 8, 0.25, 1e-4


class PenalisedSteps:
    """Wraps a method, and changes how its steps are tried and judged."""

    def __init__(self, method: NewtonMethod) -> None:
        self.method = method
        self.shortened: Step | None = None
        self.backtracks, self.has_hit = 0, False

    def __getattr__(self, name: str) -> Any:
        return getattr(self.method, name)

    def propose(self, state: State) -> Step:
        return self.shortened or self.method.propose(state)

    def evaluate(self, state: State, step: Step) -> Evaluation:
        """A step that runs into constraints is followed by Newton steps from there, which feel them, before it is judged."""
        best = there = first = self.method.evaluate(state, step)
        radius, self.has_hit = self.method.length(step), _has_hit(state.here, there)
        if (
            not self.has_hit
            or self.shortened
            or isinstance(self.method, ProjectedMethod)
            or self.method.is_reduced_step()
        ):
            return best
        for _ in range(CORRECTIONS):
            if (
                reduction(state.here, best, state.value_noise) >= ENOUGH_RATIO * step.predicted
                or best is there is not first
            ):
                break
            self.method.distrust_model()
            aside = replace(state, here=there, criticality=self.method.criticality(there), radius=radius, report={})
            try:
                there = self.method.evaluate(aside, self.propose(aside))
            except SolveError:
                break
            best = there if there.value < min(best.value, state.here.value) else best
        return best

    def judge(self, state: State, trial: Trial) -> Verdict:
        """The model could not know what a step would run into, so any real decrease will do. Otherwise it is shortened."""
        is_poor = self.has_hit and trial.there is not None and not isinstance(self.method, ProjectedMethod)
        if is_poor and trial.ratio < LEAST_RATIO and self.backtracks < BACKTRACKS:
            self.shortened, self.backtracks = _shortened(state, trial), self.backtracks + 1
            if self.shortened.predicted > 0:
                return Verdict(False, state.radius, retry=True)
        verdict, was_shortened = self.method.judge(state, trial), self.backtracks > 0
        self.shortened, self.backtracks = None, 0
        if is_poor and trial.ratio >= LEAST_RATIO:
            return Verdict(True, 4 * trial.length if was_shortened else max(verdict.radius, trial.length))
        return verdict


def _shortened(state: State, trial: Trial) -> Step:
    """To the minimum of the parabola through both values and the first slope."""
    step, slope = trial.step, state.here.derivative(trial.step.vector)
    share = min(max(slope / (2 * (slope + trial.actual)), 0.1), 0.7)
    return Step(share * step.vector, step.slope, -share * slope + share**2 * (slope + step.predicted))


def _has_hit(here: Any, there: Any) -> bool:
    return bool(there.value - there.objective > here.value - here.objective)

"""Far from the optimum, states and adjoints are solved only as accurately as the next step needs.

A point that may be the last is solved in full, and so is every point after two steps have failed.
"""

from dataclasses import replace
from math import inf
from typing import Any

from pde_tr.levels.level_pair import LevelPair
from pde_tr.levels.levels import Levels
from pde_tr.methods.nested import NestedMethod
from pde_tr.problem.options import Auto, Stopping
from pde_tr.results.result import Result
from pde_tr.trust_region.loop import State, Trial, Verdict
from pde_tr.trust_region.model import Evaluation, Step

WORTH_LOOSENING = 20_000  # unknowns: smaller systems are factored, or cheap anyway
PLANNED, ALLOWED, LOOSEST = 1e-4, 1e-2, 1e-6  # a solve's error: the first two for each relative criticality
NEAR, FAR = 3.0, 10.0  # in tolerances: a criticality that may be the last, and a forecast that hardly will be
BEST_CONTRACTION, USUAL_CONTRACTION = 1e-3, 0.03


class InexactMethod(NestedMethod):
    def __init__(self, levels: Levels, options: Any, stopping: Stopping, earlier: Result | None) -> None:
        super().__init__(levels, options, stopping, earlier)
        self.full_accuracy = self.trial_accuracy = self.context.accuracy
        # Errors add up over time steps, a penalty magnifies them, and an assembled Hessian's step may well be the last.
        self.may_loosen = isinstance(options, Auto) and not (self.model.steps or self.model.limits or self.assemble)
        self.loose: tuple[Any, float] = None, 0.0
        """The last point that was not solved in full, and its relative error."""

    def _loosen(self, model: Any, forecast: float, most: float = LOOSEST) -> None:
        """For a point whose criticality will be about this."""
        if self.may_loosen and model.dofs >= WORTH_LOOSENING and forecast > FAR * self.asked_tolerance:
            self.context.accuracy = max(min(PLANNED * forecast / self.reference, most, LOOSEST), self.full_accuracy)

    def _tighten(self) -> None:
        self.trial_accuracy, self.context.accuracy = self.context.accuracy, self.full_accuracy

    def _fit_to_go_on_from(self, here: Any, tolerance: float) -> Any:
        if self.trial_accuracy > self.full_accuracy:
            criticality = self.criticality(here)
            if criticality <= NEAR * tolerance or self.trial_accuracy > ALLOWED * criticality / self.reference:
                return self.solve_on(here.model, here.point, here.guess)
            self.loose = here, self.trial_accuracy
        return here

    def in_full(self, state: State) -> State:
        if state.here is not self.loose[0]:
            return state
        here, self.may_loosen = self.solve_on(self.model, state.here.point, state.here.guess), False
        return replace(state, here=here, criticality=self.criticality(here), value_error=0.0, report={})

    def assess(self, state: State) -> State:
        error = self.loose[1] if state.here is self.loose[0] else 0.0
        return super().assess(state if error == state.value_error else replace(state, value_error=error))

    def entered(self, pair: LevelPair, state: State, forecast: float) -> State:
        self._loosen(pair.fine, forecast)
        try:
            here = self.carried_up(pair, state.here)
        finally:
            self._tighten()
        moved = self.moved_up(pair, state, here)
        there = self._fit_to_go_on_from(here, moved.tolerance)
        return moved if there is here else replace(moved, here=there, criticality=self.criticality(there))

    def reconsider(self, state: State, step: Step) -> State | None:
        if state.here is self.loose[0]:  # its error would be taken for round-off
            return None if step.predicted > 0 else self.in_full(state)
        return super().reconsider(state, step)

    def evaluate(self, state: State, step: Step) -> Evaluation:
        if BEST_CONTRACTION * state.criticality > FAR * state.tolerance:
            most = 1e-3 * step.predicted / (abs(state.here.value) or inf)
            self._loosen(self.model, USUAL_CONTRACTION * state.criticality, most)
        return super().evaluate(state, step)

    def judge(self, state: State, trial: Trial) -> Verdict:
        self._tighten()
        return super().judge(state, trial)

    def polish(self, state: State, trial: Trial) -> Evaluation:
        return self._fit_to_go_on_from(super().polish(state, trial), state.tolerance)

"""The one loop on any objective, for the cheap inner problems of other methods."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf, sqrt
from typing import Any

from pde_tr.trust_region.bounded import solve_subproblem
from pde_tr.trust_region.loop import State, Trial, Verdict, trust_region
from pde_tr.trust_region.model import Evaluation, Preconditioner, Quadratic, Step
from pde_tr.trust_region.radius import classical_verdict
from pde_tr.trust_region.space import Space
from pde_tr.trust_region.status import Status
from pde_tr.trust_region.vectors import Primal

PATIENCE = 4


@dataclass
class Descent:
    """Minimises within `reach` of the start, until the criticality has fallen by `forcing` or `is_enough` says so."""

    space: Space
    solve: Callable[[Primal, Any], Evaluation]
    precondition: Preconditioner
    forcing: float
    reach: float = inf
    is_enough: Callable[[State], bool] = lambda state: False
    cg_iterations: int = 0

    def run(self, start: Evaluation, max_iterations: int, value_scale: float = 0.0) -> State:
        self.start, self.first = start.point, self.criticality(start)
        state = State(start, self.first, self.forcing * self.first, self.reach, value_scale or abs(start.value))
        return trust_region(state, self, max_iterations, lambda state: True)[0]

    def room(self, state: State) -> float:
        return self.reach - self.space.norm(state.here.point - self.start) if self.reach < inf else inf

    def is_at_reach(self, state: State) -> bool:
        return self.room(state) < 0.1 * self.reach

    def ending(self, state: State) -> Status | None:
        if self.is_solved(state) or self.is_at_reach(state) or (state.report.get("accepted") and self.is_enough(state)):
            return Status.converged
        return Status.stalled if state.idle >= PATIENCE and state.here.point is not self.start else None

    def propose(self, state: State) -> Step:
        here, mismatch = state.here, min(abs(1 - (state.report.get("ratio") or 1)), 0.1)
        forcing = max(
            min(0.03, sqrt(state.criticality / self.first)), 0.3 * state.tolerance / state.criticality, mismatch
        )
        model = Quadratic(self.space, here.derivative, here.hessian, self.precondition)
        step = solve_subproblem(model, here.point, min(state.radius, self.room(state)), forcing)
        self.cg_iterations += step.iterations
        return step

    def evaluate(self, state: State, step: Step) -> Evaluation:
        return self.solve(self.space.box.advance(state.here.point, step.vector), state.here.guess)

    def judge(self, state: State, trial: Trial) -> Verdict:
        return classical_verdict(trial, state.radius)

    def polish(self, state: State, trial: Trial) -> Evaluation:
        assert trial.there is not None
        return trial.there

    def criticality(self, here: Evaluation) -> float:
        return self.space.criticality(here.point, here.derivative)

    def length(self, step: Step) -> float:
        return self.space.norm(step.vector)

    def is_solved(self, state: State) -> bool:
        return state.criticality <= state.tolerance

    def reconsider(self, state: State, step: Step) -> State | None:
        return None

    def assess(self, state: State) -> State:
        return state

    review = conclude = assess

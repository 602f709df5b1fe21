"""The coarse level's Hessian, corrected by secants, on a level that has none of its own: a tape with checkpoints.

There an action would cost as much as a gradient, and a gradient gives both a step and a secant.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

from pde_tr.curvature.coarse_hessian import CoarseHessian
from pde_tr.curvature.exact import quadratic
from pde_tr.objective.model import Model, Solution
from pde_tr.optimize.choice import Offer
from pde_tr.optimize.curvature import Subproblem
from pde_tr.optimize.lbfgs import LBFGS
from pde_tr.optimize.radius import LOOSEST_FORCING
from pde_tr.optimize.state import AT_REST, State, Verdict


class CoarseSecants(CoarseHessian):
    def __init__(self, assemble: bool) -> None:
        super().__init__(assemble)
        self.bfgs = LBFGS()
        self.learnt_on: Model | None = None

    def is_trusted(self, state: State[Solution]) -> bool:
        """Secants carry it along."""
        return super().is_trusted(state) if state.here.model.has_hessian else state.below is not None

    def offers(self, state: State[Solution], iterations: int) -> Iterable[Offer]:
        return super().offers(state, iterations) if state.here.model.has_hessian or state.idle < AT_REST else ()

    def subproblem(self, state: State[Solution]) -> Subproblem | None:
        here = state.here
        if state.below is None or here.model.has_hessian:
            return super().subproblem(state)
        if self.learnt_on is not here.model:
            self.learnt_on, self.bfgs = here.model, LBFGS()
        if not self.bfgs.secants:
            return super().subproblem(state)
        if not (two_level := self._two_level(state, LOOSEST_FORCING)).is_definite:
            return None
        model = quadratic(state, self.bfgs.hessian(two_level))
        if two_level.splits and not here.space.is_held(here.point, here.derivative):
            inverse = partial(two_level.inverse, weights=state.criterion.weights)
            model = replace(model, precondition=lambda residual, free: self.bfgs.solve(residual, inverse).only(free))
        return Subproblem(model, LOOSEST_FORCING, {"hessian_level": state.below.model.level})

    def learn(self, state: State[Solution], verdict: Verdict[Solution]) -> Verdict[Solution]:
        here, there = state.here, verdict.trial.there
        if here.model.has_hessian:
            return super().learn(state, verdict)
        if there and verdict.trial.actual > 0:  # then its derivative is known
            self.bfgs = self.bfgs.updated([(there.point - here.point, there.derivative - here.derivative)])
        return verdict

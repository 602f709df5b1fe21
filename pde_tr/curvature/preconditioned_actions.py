"""Steps for a tape's weakly regularised sum of squares, where the sweeps of its Hessian actions are nearly all the cost.

A coarse Hessian is no model there: it magnifies the error of each eigenvector by the root of the eigenvalue. So the level's
own actions are the model. The preconditioner is the misfit in low rank, from the level below, and every action corrects it.
"""

from dataclasses import replace
from functools import partial
from math import inf

from pde_tr.curvature.corrected_misfit import CorrectedMisfit
from pde_tr.curvature.exact import Exact
from pde_tr.curvature.gauss_newton_actions import GaussNewtonActions
from pde_tr.curvature.low_rank_misfit import LowRankMisfit
from pde_tr.errors import NoHessian, SolveError
from pde_tr.levels.data_space import STIFF
from pde_tr.objective.model import Model, Solution
from pde_tr.optimize.bounded import LONG_ROUND
from pde_tr.optimize.cheap_model import step_by_cheap_model
from pde_tr.optimize.coupled import Coupled
from pde_tr.optimize.curvature import Curvature, Subproblem
from pde_tr.optimize.model import Step
from pde_tr.optimize.plan import Try
from pde_tr.optimize.state import State, Verdict


class PreconditionedActions(Curvature[Solution]):
    name = GaussNewtonActions.name

    def __init__(self, plain: GaussNewtonActions) -> None:
        """`plain` has the model, and says when Newton's takes over."""
        self.plain, self.has_failed, self.radius = plain, False, inf
        self.level: Model | None = None
        self.cheap: CorrectedMisfit | None = None

    def attempt(self, state: State[Solution], try_step: Try[Solution]) -> Verdict[Solution] | None:
        """A weakly determined control is held back by the radius, so a new level keeps that of the one below."""
        self.radius = state.radius if state.last or not state.below else min(self.radius, state.radius)
        return super().attempt(replace(state, radius=self.radius), try_step)

    def subproblem(self, state: State[Solution]) -> Subproblem | None:
        here, space = state.here, state.here.space
        if not (here.model.is_sum_of_squares and here.model.has_hessian) or here.is_constrained:
            return None
        if isinstance(space.feasible.l1, Coupled) or (cheap := self._cheap_model(state)) is None:
            return None
        name = self.name if (asked := self.plain.subproblem(state)) else Exact.name
        if (asked := asked or self.plain.exact.subproblem(state)) is None:
            return None
        cheap.damp(state.space, here.slope, space.free(here.point, here.derivative), state.radius)
        minimiser = partial(step_by_cheap_model, asked.model, cheap, here) if space.feasible.is_box else None
        model = replace(asked.model, precondition=cheap.inverse, minimiser=minimiser)
        return Subproblem(model, asked.forcing, {"model": name, "preconditioner": "low-rank"})

    def _cheap_model(self, state: State[Solution]) -> CorrectedMisfit | None:
        here = state.here
        if self.level is not here.model:
            self.level, self.cheap, self.has_failed = here.model, None, False
            if state.below and state.below.model.is_sum_of_squares:
                coarse = LowRankMisfit.of(state.below)
                self.cheap = CorrectedMisfit(coarse.lifted(here)) if coarse.exceeds(STIFF) else None
            if (
                self.cheap and not state.last
            ):  # second derivatives would be weighted by a misfit that is not yet balanced
                self.plain.memory.slow = 0
        elif not (state.below or self.has_failed) and state.last and state.last.cg_iterations > self._price:
            self.cheap = CorrectedMisfit(LowRankMisfit.of(here))
        return self.cheap

    @property
    def _price(self) -> int:
        """Of the level's own low-rank misfit: an action for each row."""
        return max(len(self.cheap.misfit.rows) if self.cheap else 0, LONG_ROUND)

    def learn(self, state: State[Solution], verdict: Verdict[Solution]) -> Verdict[Solution]:
        return self.plain.learn(state, verdict) if verdict.columns["model"] == self.name else verdict

    def completed(self, state: State[Solution], step: Step) -> Step | None:
        return step if step.predicted > 0 else None

    def fail(self, state: State[Solution], error: SolveError) -> None:
        if isinstance(error, NoHessian):
            self.plain.exact.fail(state, error)
        else:
            self.cheap, self.has_failed = None, True

"""Gauss-Newton steps by conjugate gradients, for a tape whose objective is any sum of squares.

They need no second derivative of an equation, which is dear to compile and to assemble, and their model is convex.

Under a weak regulariser a coarse Hessian is no model: it magnifies the error of each eigenvector by the root of the
eigenvalue. Then the misfit in low rank preconditions these steps or Newton's, and every action corrects it.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from math import inf, sqrt

from pde_tr.curvature.corrected_misfit import CorrectedMisfit
from pde_tr.curvature.exact import Exact, action_accuracy, quadratic
from pde_tr.curvature.gauss_newton import has_settled
from pde_tr.curvature.low_rank_misfit import LowRankMisfit
from pde_tr.levels.data_space import STIFF
from pde_tr.objective.model import Model, Solution
from pde_tr.optimize.bounded import LONG_ROUND
from pde_tr.optimize.cheap_model import step_by_cheap_model
from pde_tr.optimize.choice import Offer
from pde_tr.optimize.coupled import Coupled
from pde_tr.optimize.curvature import Curvature, Subproblem
from pde_tr.optimize.model import Hessian, Step
from pde_tr.optimize.plan import Try
from pde_tr.optimize.radius import forcing
from pde_tr.optimize.state import State, Verdict

LOW_RANK, NEWTON = "gauss-newton by low rank", "newton by low rank"


class GaussNewtonActions(Curvature[Solution]):
    name = "gauss-newton"

    def __init__(self, exact: Exact) -> None:
        self.exact, self.offer, self.radius = exact, self.name, inf
        self.level: Model | None = None
        self.cheap: CorrectedMisfit | None = None
        self.may_be_stiff = True
        """Until the level below has shown that the regulariser is strong."""

    def hessian(self, here: Solution) -> Hessian:
        """For the stopping test's scales, which are not worth compiling the second derivatives for."""
        if _applies(here):
            return partial(here.gauss_newton, accuracy=action_accuracy(here, 1.0))
        return self.exact.hessian(here)

    def offers(self, state: State[Solution], iterations: int) -> Iterable[Offer]:
        here, below = state.here, state.below
        # A weakly determined control is held back by the radius, so a new level keeps that of the one below.
        self.radius = state.radius if state.last or not below else min(self.radius, state.radius)
        if self.level is not here.model:
            self.level, self.cheap, self.may_be_stiff = here.model, None, not below or below.model.is_sum_of_squares
        if not _applies(here):
            return
        yield Offer(self.name, iterations)
        if self.may_be_stiff and here.model.has_hessian and not isinstance(here.space.feasible.l1, Coupled):
            # Lanczos' iteration takes an action for each large eigenvalue, of which CG has seen only some.
            set_up, rivals = (0.0, inf) if self.cheap or below else (2 * max(iterations, LONG_ROUND), 0.0)
            yield Offer(LOW_RANK, sqrt(iterations), set_up=set_up, rivals=rivals)
            if self.cheap and has_settled(state):
                yield Offer(NEWTON, 2 * iterations, rivals=rivals)

    def set_up(self, state: State[Solution], offer: Offer) -> None:
        self.offer, here = offer.name, state.here
        if offer.name == self.name:
            return
        if state.below is None:  # anew, once a step's actions have cost as much
            rows = max(len(self.cheap.misfit.rows), LONG_ROUND) if self.cheap else 0
            if self.cheap is None or (state.last and state.last.cg_iterations > rows):
                self.cheap = CorrectedMisfit(LowRankMisfit.of(here))
        elif self.cheap is None:
            coarse = LowRankMisfit.of(state.below)
            self.may_be_stiff = coarse.exceeds(STIFF)
            self.cheap = CorrectedMisfit(coarse.lifted(here)) if self.may_be_stiff else None

    def attempt(self, state: State[Solution], try_step: Try[Solution]) -> Verdict[Solution] | None:
        return super().attempt(state if self.offer == self.name else replace(state, radius=self.radius), try_step)

    def subproblem(self, state: State[Solution]) -> Subproblem | None:
        here, space, cheap, share = state.here, state.here.space, self.cheap, forcing(state)
        hessian = here.hessian if self.offer == NEWTON else here.gauss_newton
        model = quadratic(state, partial(hessian, accuracy=action_accuracy(here, share)))
        if self.offer == self.name:
            return Subproblem(model, share)
        if cheap is None:
            return None
        cheap.damp(state.space, here.slope, space.free(here.point, here.derivative), state.radius)
        minimiser = partial(step_by_cheap_model, model, cheap, here) if space.feasible.is_box else None
        columns = {"model": Exact.name if self.offer == NEWTON else self.name, "preconditioner": "low-rank"}
        return Subproblem(replace(model, precondition=cheap.inverse, minimiser=minimiser), share, columns)

    def completed(self, state: State[Solution], step: Step) -> Step | None:
        return step if step.predicted > 0 or self.offer == self.name else None


def _applies(here: Solution) -> bool:
    """A penalty's curvature is no part of this model."""
    return here.model.is_sum_of_squares and not here.is_constrained

"""Gauss-Newton steps by conjugate gradients, for a tape whose objective is any sum of squares.

They need no second derivative of an equation, which is dear to compile and to assemble, and their model is convex. Newton's
method takes over when the misfit has stopped falling and they have stopped gaining digits (Fletcher and Xu's hybrid).
"""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

from pde_tr.curvature.coarse_hessian import FAST
from pde_tr.curvature.exact import Exact, action_accuracy, quadratic
from pde_tr.curvature.gauss_newton import SLOW_STEPS
from pde_tr.errors import SolveError
from pde_tr.objective.model import Model, Solution
from pde_tr.optimize.curvature import Curvature, Subproblem
from pde_tr.optimize.model import Hessian
from pde_tr.optimize.radius import GOOD, forcing
from pde_tr.optimize.state import State, Verdict

FALLING = 0.2  # of the objective, in one step: Fletcher and Xu's value


@dataclass
class Hybrid:
    key: ClassVar[str] = "gauss_newton_actions"
    slow: int = 0
    """The slow steps in a row."""


class GaussNewtonActions(Curvature[Solution]):
    name = "gauss-newton"
    memory: Hybrid

    def __init__(self, exact: Exact) -> None:
        self.exact, self.memory = exact, Hybrid()
        self.has_failed_on: Model | None = None

    def hessian(self, here: Solution) -> Hessian:
        """For the stopping test's scales, which are not worth compiling the second derivatives for."""
        if here.model.is_sum_of_squares and not here.is_constrained:
            return partial(here.gauss_newton, accuracy=action_accuracy(here, 1.0))
        return self.exact.hessian(here)

    def subproblem(self, state: State[Solution]) -> Subproblem | None:
        here, model = state.here, state.here.model
        has_successor = model.has_hessian and self.exact.has_failed_on is not model
        if (self.memory.slow >= SLOW_STEPS and has_successor) or self.has_failed_on is model:
            return None
        if here.is_constrained or not model.is_sum_of_squares:  # a penalty's curvature is no part of this model
            return None
        share = forcing(state)
        return Subproblem(quadratic(state, partial(here.gauss_newton, accuracy=action_accuracy(here, share))), share)

    def learn(self, state: State[Solution], verdict: Verdict[Solution]) -> Verdict[Solution]:
        trial, there = verdict.trial, verdict.onward
        is_falling = trial.actual >= FALLING * abs(state.here.value)
        is_held_back = trial.step.on_boundary and trial.ratio > GOOD
        is_fast = there is not None and (is_falling or is_held_back or there.criticality <= FAST * state.criticality)
        # Far from the optimum any model's step may be rejected, which says nothing of the second derivatives.
        self.memory.slow = 0 if is_fast else self.memory.slow + (there is not None or state.idle > 0)
        return verdict

    def fail(self, state: State[Solution], error: SolveError) -> None:
        self.has_failed_on = state.here.model

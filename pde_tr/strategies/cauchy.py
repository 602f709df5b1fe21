"""Condition (14) of Ulbrich and Ziems: no step may promise less than a share of the projected gradient's decrease."""

from contextlib import suppress

from pde_tr.curvature.exact import quadratic
from pde_tr.errors import SolveError
from pde_tr.objective.model import Solution
from pde_tr.optimize.bounded import cauchy_step
from pde_tr.optimize.model import Step
from pde_tr.optimize.plan import Attempt, Guard, Try
from pde_tr.optimize.probes import own_hessian
from pde_tr.optimize.state import State, Trial, Verdict
from pde_tr.safeguards import ARMIJO


class CauchyDecrease(Guard[Solution]):
    def attempt(
        self, sources: Attempt[Solution], state: State[Solution], try_step: Try[Solution]
    ) -> Verdict[Solution] | None:
        def at_least_cauchy(state: State[Solution], step: Step) -> Trial[Solution]:
            slope = state.space.dual_norm(state.here.slope) if state.criterion.weights else state.criticality
            if not step.predicted >= ARMIJO * slope * state.space.norm(step.vector):  # κ1
                with suppress(SolveError):
                    cauchy = cauchy_step(quadratic(state, own_hessian(state.here)), state.here.point, state.radius)
                    step = max(step, cauchy, key=lambda each: each.predicted)
            return try_step(state, step)

        return sources(state, at_least_cauchy)

"""Newton steps with the level's own Hessian, by Steihaug's conjugate gradients."""

from collections.abc import Iterable
from functools import cache
from math import inf

from pde_tr.errors import SolveError
from pde_tr.objective.model import Model, Solution
from pde_tr.optimize.choice import Offer
from pde_tr.optimize.curvature import Curvature, Subproblem
from pde_tr.optimize.model import Hessian, Quadratic
from pde_tr.optimize.radius import forcing
from pde_tr.optimize.state import State
from pde_tr.safeguards import ACCURATE_SOLVE, ROUGH_SOLVE
from pde_tr.terms.regulariser import preconditioning_space

ASSEMBLED_FORCING = 1e-10  # [tuned] actions of an assembled Hessian cost nothing
ACTION_SHARE = 0.01  # [tuned] of a step's own accuracy, for the solves within its Hessian actions


def action_accuracy(here: Solution, step_forcing: float) -> float:
    """A penalty magnifies the errors of those solves."""
    return ACCURATE_SOLVE if here.is_penalised else min(max(ACTION_SHARE * step_forcing, ACCURATE_SOLVE), ROUGH_SOLVE)


def quadratic(state: State[Solution], hessian: Hessian, rtol: float = ROUGH_SOLVE) -> Quadratic:
    """Preconditioned by the regulariser, whose solves have the accuracy `rtol`."""
    conditioner = cache(lambda: preconditioning_space(state.space, state.here.stiff_metrics()))
    return Quadratic(
        state.space, state.here.derivative, hessian, lambda residual, free: conditioner().riesz(residual, free, rtol)
    )


class Exact(Curvature[Solution]):
    name = "newton"

    def __init__(self, assemble: bool) -> None:
        self.assemble = assemble
        self.has_failed_on: Model | None = None

    def hessian(self, here: Solution, step_forcing: float = 1.0) -> Hessian:
        return here.curvature(action_accuracy(here, step_forcing), self.assemble)

    def offers(self, state: State[Solution], iterations: int) -> Iterable[Offer]:
        """On a tape, assembling the second derivatives doubles the cost of an action. Without any, it comes last."""
        model = state.here.model
        yield Offer(self.name, iterations * (1 if model.experiments else 2) if model.has_hessian else inf)

    def subproblem(self, state: State[Solution]) -> Subproblem | None:
        if self.has_failed_on is state.here.model:
            return None
        share = ASSEMBLED_FORCING if self.assemble else forcing(state)
        return Subproblem(quadratic(state, self.hessian(state.here, share)), share)

    def fail(self, state: State[Solution], error: SolveError) -> None:
        state.here.model.context.note(f"A limited-memory model stands in for the Hessian: {error}.")
        self.has_failed_on = state.here.model

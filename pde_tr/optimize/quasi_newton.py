"""Steps from a limited-memory BFGS model, for objectives whose Hessian actions are missing, dear or misleading."""

from collections.abc import Iterable

from pde_tr.optimize.curvature import Curvature, Subproblem
from pde_tr.optimize.lbfgs import LBFGS, Secant
from pde_tr.optimize.model import E, Quadratic
from pde_tr.optimize.space import Space
from pde_tr.optimize.state import State, Verdict
from pde_tr.optimize.vectors import Dual, Primal
from pde_tr.safeguards import CHEAP_FORCING

FLATTER = 4.0  # [tuned] a step without curvature lets the next be this much longer, as a radius would grow in two steps


class LimitedMemory(Curvature[E]):
    """A multiple of the space's Gram matrix, updated by the latest secants. It is always willing, so it comes last."""

    name = "limited-memory"

    def __init__(self) -> None:
        self.bfgs, self.scale = LBFGS(), 1.0
        self.learnt_in: tuple[Space, tuple[float, ...]] | None = None

    def subproblem(self, state: State[E]) -> Subproblem | None:
        here, space = state.here, state.space
        # Other multipliers or penalties leave most of the curvature as it was. Another level or reference does not.
        if self.learnt_in is None or self.learnt_in[0] is not here.space or self.learnt_in[1] != self.units(state):
            self.learnt_in = here.space, self.units(state)
            self.restart(state)
        scale = self.scale
        hessian = self.bfgs.hessian(lambda direction: scale * space.gram(direction))
        return Subproblem(Quadratic(space, here.derivative, hessian, space.riesz), CHEAP_FORCING)

    def learn(self, state: State[E], verdict: Verdict[E]) -> Verdict[E]:
        if (there := verdict.trial.there) and verdict.trial.actual > 0:  # then its derivative is known
            self.update(state.space, [self.secant(state.here, there)])
        return verdict

    def units(self, state: State[E]) -> tuple[float, ...]:
        return *state.criterion.weights, state.criterion.reference

    def restart(self, state: State[E]) -> None:
        """With no curvature seen yet, aim at a tenth of the objective's value, which is free of all units."""
        value, slope = state.here.value, state.space.dual_norm(state.here.slope)
        self.bfgs, self.scale = LBFGS(), 5 * slope**2 / abs(value) if value and slope else slope or 1.0

    def secant(self, old: E, new: E) -> Secant:
        return new.point - old.point, new.derivative - old.derivative

    def update(self, space: Space, secants: Iterable[Secant]) -> None:
        before, self.bfgs = self.bfgs, self.bfgs.updated(each for each in secants if _is_curved(space, *each))
        self.scale = self.scale / FLATTER if self.bfgs is before else self.curvature_of(space, self.bfgs.secants[-1])

    def curvature_of(self, space: Space, latest: Secant) -> float:
        """What no secant has seen is taken to be as stiff as the last step."""
        step, change = latest
        return change(step) / space.norm(step) ** 2


def _is_curved(space: Space, step: Primal, change: Dual) -> bool:
    """By more than the round-off of two derivatives."""
    return change(step) > 1e-10 * space.norm(step) * space.dual_norm(change)

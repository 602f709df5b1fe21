"""A limited-memory BFGS model, for objectives whose Hessian actions are missing or cannot be trusted."""

from pde_tr.trust_region.bounded import solve_subproblem
from pde_tr.trust_region.model import E, Evaluation, Quadratic
from pde_tr.trust_region.plan import Source, Try
from pde_tr.trust_region.radius import classical_verdict
from pde_tr.trust_region.space import Space
from pde_tr.trust_region.state import State, Verdict
from pde_tr.trust_region.vectors import Dual, Primal

MEMORY = 20  # the upper end of what Nocedal and Wright find useful: a pair is cheap beside a solve
FORCING = 1e-3  # the model's actions are cheap, but it is seldom more accurate than this


class BFGS:
    """A multiple of the space's Gram matrix, updated by the latest steps and their changes of derivative."""

    def __init__(self, space: Space, start: Evaluation) -> None:
        self.space = space
        self.pairs: list[tuple[Primal, Dual]] = []
        self.updates: list[tuple[Dual, float]] = []
        # With no curvature seen yet, aim at a tenth of the objective's value, which is free of all units.
        slope = space.criticality(start.point, start.derivative)
        self.scale = 5 * slope**2 / abs(start.value) if start.value and slope else slope or 1.0

    def learn(self, old: Evaluation, new: Evaluation) -> None:
        step, change = new.point - old.point, new.derivative - old.derivative
        curvature = change(step)
        if curvature <= 1e-10 * self.space.norm(step) * self.space.dual_norm(change):
            self.scale /= 4  # the objective is flatter than the model
        else:
            self.pairs = [*self.pairs[1 - MEMORY :], (step, change)]
            self.scale = curvature / self.space.norm(step) ** 2
        self.updates = []
        for step, change in self.pairs:
            action = self(step)
            self.updates += [(action, -1 / action(step)), (change, 1 / change(step))]

    def __call__(self, direction: Primal) -> Dual:
        action = self.scale * self.space.gram(direction)
        for update, weight in self.updates:
            action = action + weight * update(direction) * update
        return action


class LimitedMemory(Source[E]):
    """Always willing, so it comes last."""

    def __init__(self) -> None:
        self.learnt: tuple[object, BFGS] | None = None
        self.level: Space | None = None

    def attempt(self, state: State[E], try_step: Try[E]) -> Verdict[E]:
        here, space = state.here, state.space
        # Other multipliers or penalties leave most of the curvature as it was. Another level does not.
        objective = state.yardstick.weights, state.yardstick.reference
        if self.learnt is None or self.learnt[0] != objective or self.level is not here.space:
            self.learnt, self.level = (objective, BFGS(space, here)), here.space
        model = Quadratic(space, here.derivative, self.learnt[1], space.riesz)
        verdict = classical_verdict(
            try_step(state, solve_subproblem(model, here.point, state.radius, FORCING)), state.radius
        )
        if verdict.trial.there and verdict.trial.actual > 0:  # then its derivative is known
            self.learnt[1].learn(here, verdict.trial.there)
        return verdict

"""A limited-memory BFGS model, for objectives whose Hessian actions are missing or cannot be trusted."""

from pde_tr.trust_region.model import Evaluation
from pde_tr.trust_region.space import Space
from pde_tr.trust_region.vectors import Dual, Primal

MEMORY = 20


class LimitedMemory:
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

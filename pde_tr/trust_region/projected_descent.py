"""Limited-memory BFGS on a quadratic model within bounds.

It changes the active set at every step, for one Hessian action, and so suits models that are nearly singular: there an
unbounded solve goes far outside the bounds, and says little about where they bind.
"""

from dataclasses import dataclass, replace
from math import inf, sqrt

import numpy as np

from pde_tr.trust_region.box import Box
from pde_tr.trust_region.model import Quadratic, Step
from pde_tr.trust_region.steihaug import distance_to_boundary
from pde_tr.trust_region.vectors import Dual, Mask, Primal

MEMORY, BACKTRACKS = 20, 30  # as for the outer BFGS; nine orders of magnitude
Pairs = list[tuple[Primal, Dual]]


@dataclass(frozen=True)
class ProjectedDescent:
    model: Quadratic
    room: Box
    radius: float

    def criticality(self, step: Step) -> float:
        free = ~self.room.binding(step.vector, step.slope)
        slope = step.slope.only(free)
        return sqrt(abs(slope(self.model.space.riesz(slope))))

    def run(self, step: Step, target: float, max_iterations: int) -> Step:
        """From a feasible step, until the model's criticality is the target or the ball ends."""
        pairs: Pairs = []
        step = replace(step, on_boundary=False)
        for iteration in range(max_iterations):
            if step.on_boundary or self.criticality(step) <= target:
                return replace(step, iterations=iteration)
            found = self._quasi_newton_search(step, pairs) or self.gradient_search(step)
            if found is step:
                return replace(step, iterations=iteration)
            pairs, step = [*pairs[1 - MEMORY :], (found.vector - step.vector, found.slope - step.slope)], found
        return replace(step, iterations=max_iterations)

    def _direction(self, residual: Dual, free: Mask, pairs: Pairs) -> Primal | None:
        """The two-loop recursion, on the free entries."""
        used = []
        for move, change in ((move.only(free), change.only(free)) for move, change in reversed(pairs)):
            if (curvature := change(move)) > 0:
                share = residual(move) / curvature
                residual = residual - share * change
                used.append((move, change, curvature, share))
        if not used:
            return None
        _, change, curvature, _ = used[0]
        direction = curvature / change(self.model.precondition(change, free)) * self.model.precondition(residual, free)
        for move, change, curvature, share in reversed(used):
            direction = direction + (share - change(direction) / curvature) * move
        return direction

    def _quasi_newton_search(self, step: Step, pairs: Pairs) -> Step | None:
        free = ~self.room.binding(step.vector, step.slope)
        if (direction := self._direction(-step.slope.only(free), free, pairs)) is None:
            return None
        targets = (self.room.clip(step.vector + 0.5**halvings * direction) for halvings in range(BACKTRACKS // 3))
        if (target := next((each for each in targets if step.slope(each - step.vector) < 0), None)) is None:
            return None
        move = target - step.vector
        change = self.model.hessian(move)
        curvature, limit = change(move), distance_to_boundary(self.model, step.vector, move, self.radius)
        share = min(-step.slope(move) / curvature if curvature > 0 else 1.0, 1.0, limit)
        vector = target if share == 1 else self.room.clip(step.vector + share * move)
        return self.model.step(vector, step.slope + share * change, on_boundary=share == limit)

    def gradient_search(self, step: Step) -> Step:
        """A projected gradient step, which guarantees convergence. Clipping is the projection in a diagonal metric."""
        space = self.model.space
        slope = step.slope.only(~self.room.binding(step.vector, step.slope))
        direction = Primal(-slope.array / space.diagonal, space.comm)
        if (descent := -slope(direction)) == 0:
            return step
        curvature, size = abs(self.model.hessian(direction)(direction)), space.norm(direction)
        distance = min(descent / curvature if curvature else inf, self.radius / size)
        distance = distance if np.isfinite(distance) else 1 / size
        for halvings in range(BACKTRACKS):
            target = self.room.clip(step.vector + 0.5**halvings * distance * direction)
            if (length := space.norm(target)) <= self.radius * (1 + 1e-10):
                trial = self.model.move(step, target)
                if trial.predicted - step.predicted >= -0.01 * step.slope(target - step.vector):
                    return replace(trial, on_boundary=length >= 0.99 * self.radius)
        return step

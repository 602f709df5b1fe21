"""The trust-region subproblem with pointwise bounds.

Semismooth Newton rounds change the whole active set at once, so their number does not grow with the mesh. They need
not decrease the model, so when they stop doing so, projected searches take over from the best point.
"""

from dataclasses import replace
from math import inf

import numpy as np

from pde_tr.trust_region.box import Box
from pde_tr.trust_region.model import Quadratic, Step
from pde_tr.trust_region.steihaug import Goal, steihaug
from pde_tr.trust_region.vectors import Primal, count

NEWTON_ROUNDS, SEARCH_ROUNDS, PATIENCE, BACKTRACKS = 60, 12, 4, 30
SUFFICIENT = 0.01


def solve_subproblem(model: Quadratic, point: Primal, radius: float, forcing: float) -> Step:
    """A step inside the ball and the bounds, which cuts the model's criticality by `forcing` if the ball allows."""
    if not model.space.bounded:
        return steihaug(model, radius, Goal(forcing))
    subproblem = _Bounded(model, model.space.box.seen_from(point), radius, Goal(forcing))
    step, finished = subproblem.newton_rounds()
    if not finished:
        step = subproblem.search_rounds(step)
    return replace(step, iterations=subproblem.iterations)


class _Bounded:
    def __init__(self, model: Quadratic, room: Box, radius: float, goal: Goal) -> None:
        self.model, self.room, self.radius, self.goal = model, room, radius, goal
        self.comm = model.space.comm
        self.iterations = 0

    def newton_rounds(self) -> tuple[Step, bool]:
        best = step = self.model.standstill()
        fixed = self.room.binding(step.vector, step.slope)
        idle = 0
        for _ in range(NEWTON_ROUNDS):
            free = steihaug(self.model, self.radius, self.goal, step, ~fixed)
            self.iterations += free.iterations
            clipped = self.room.clip(free.vector)
            crossed = clipped.array != free.vector.array
            feasible = count(self.comm, crossed) == 0
            step = free if feasible else self.model.move(free, clipped)
            held = fixed & self.room.binding(free.vector, free.slope)
            if step.predicted >= best.predicted:
                best, idle = replace(step, on_boundary=free.on_boundary), 0
                if free.on_boundary and step.predicted >= free.predicted / 2:
                    return best, True
                if feasible and (count(self.comm, fixed & ~held) == 0 or free.iterations == 0):
                    return best, True
            elif (idle := idle + 1) == PATIENCE:
                break
            fixed = held | crossed
        return best, False

    def search_rounds(self, step: Step) -> Step:
        """Moré and Toraldo's scheme: a projected gradient search, then a projected search along a CG step."""
        for _ in range(SEARCH_ROUNDS):
            before = step.predicted
            step = self._gradient_search(step)
            free = steihaug(self.model, self.radius, self.goal, step, ~self.room.binding(step.vector, step.slope))
            self.iterations += free.iterations
            if free.iterations == 0:
                break
            step = replace(self._search(step, free.vector - step.vector), on_boundary=free.on_boundary)
            if free.on_boundary or step.predicted - before <= SUFFICIENT * before:
                break
        return step

    def _gradient_search(self, step: Step) -> Step:
        # Clipping is the projection only in a diagonal metric.
        slope = step.slope.only(~self.room.binding(step.vector, step.slope))
        direction = Primal(-slope.array / self.model.space.diagonal, self.comm)
        if (descent := -slope(direction)) == 0:
            return step
        curvature = abs(self.model.hessian(direction)(direction))
        size = self.model.space.norm(direction)
        distance = min(descent / curvature if curvature else inf, self.radius / size)
        return self._search(step, (distance if np.isfinite(distance) else 1 / size) * direction)

    def _search(self, step: Step, direction: Primal) -> Step:
        for halvings in range(BACKTRACKS):
            target = self.room.clip(step.vector + 0.5**halvings * direction)
            descent = -step.slope(target - step.vector)
            if descent > 0 and self.model.space.norm(target) <= self.radius * (1 + 1e-10):
                trial = self.model.move(step, target)
                if trial.predicted - step.predicted >= SUFFICIENT * descent:
                    return trial
        return step

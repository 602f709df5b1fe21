"""The trust-region subproblem with pointwise bounds.

Semismooth Newton rounds change the whole active set at once, so their number does not grow with the mesh. With a weak
regulariser they may cycle. Then they are run on the model plus a proximal term, whose weight falls while they succeed.
"""

from dataclasses import replace
from functools import partial
from math import inf, sqrt

import numpy as np

from pde_tr.trust_region.box import Box
from pde_tr.trust_region.model import Quadratic, Step
from pde_tr.trust_region.steihaug import Goal, steihaug
from pde_tr.trust_region.vectors import Dual, Primal, count

NEWTON_ROUNDS, PATIENCE, PROXIMAL_STEPS, BACKTRACKS = 60, 3, 30, 30
LOOSE = 0.03  # the accuracy of a round whose active set may still change


def solve_subproblem(model: Quadratic, point: Primal, radius: float, forcing: float) -> Step:
    """A step inside the ball and the bounds, which cuts the model's criticality by `forcing` if the ball allows."""
    if not model.space.bounded:
        return steihaug(model, radius, Goal(forcing))
    subproblem = _Bounded(model, model.space.box.seen_from(point), radius)
    step, finished = subproblem.newton_rounds(model, model.standstill(), Goal(forcing))
    if not finished:
        step = subproblem.proximal_steps(step, forcing)
    return replace(step, iterations=subproblem.iterations)


def cauchy_step(model: Quadratic, point: Primal, radius: float) -> Step:
    """Along the projected gradient, which gains a fixed share of the best first-order decrease."""
    return _Bounded(model, model.space.box.seen_from(point), radius).gradient_search(model.standstill())


class _Bounded:
    def __init__(self, model: Quadratic, room: Box, radius: float) -> None:
        self.model, self.space, self.room, self.radius = model, model.space, room, radius
        self.iterations = 0

    def newton_rounds(self, model: Quadratic, step: Step, goal: Goal) -> tuple[Step, bool]:
        """The best feasible step, and whether it is the answer."""
        best, comm = step, self.space.comm
        fixed = self.room.binding(step.vector, step.slope)
        idle, was_feasible, last = 0, False, step.predicted
        for _ in range(NEWTON_ROUNDS):
            free = steihaug(model, self.radius, goal.at_most(0.0 if was_feasible else LOOSE), step, ~fixed)
            self.iterations += free.iterations
            clipped = self.room.clip(free.vector)
            crossed = clipped.array != free.vector.array
            feasible = count(comm, crossed) == 0
            step = free if feasible else model.move(free, clipped)
            held = fixed & self.room.binding(free.vector, free.slope)
            if step.predicted >= best.predicted:
                best = replace(step, on_boundary=free.on_boundary)
                if free.on_boundary and step.predicted >= free.predicted / 2:
                    return best, True
                is_settled = count(comm, fixed & ~held) == 0 and goal.was_met
                if feasible and (is_settled or (was_feasible and free.iterations == 0)):
                    return best, True
            elif step.predicted < last and (idle := idle + 1) == PATIENCE:
                break
            fixed, was_feasible, last = held | crossed, feasible, step.predicted
        return best, False

    def proximal_steps(self, step: Step, forcing: float) -> Step:
        target = forcing * self._criticality(self.model.standstill())
        cauchy = self.gradient_search(step)
        weight = self._criticality(step) / (10 * self.space.norm(cauchy.vector - step.vector) or inf)
        step = cauchy
        for _ in range(PROXIMAL_STEPS):
            if not weight or step.on_boundary or self._criticality(step) <= target:
                break
            pull = weight * self.space.gram(step.vector)
            damped = replace(self.model, derivative=self.model.derivative - pull, hessian=partial(self._damped, weight))
            found, finished = self.newton_rounds(damped, damped.step(step.vector, step.slope), Goal(0.1))
            slope = found.slope - weight * self.space.gram(found.vector) + pull
            step = self.model.step(found.vector, slope, on_boundary=found.on_boundary and finished)
            weight *= 1 / 5 if finished else 3
        return step

    def _damped(self, weight: float, direction: Primal) -> Dual:
        return self.model.hessian(direction) + weight * self.space.gram(direction)

    def _criticality(self, step: Step) -> float:
        slope = step.slope.only(~self.room.binding(step.vector, step.slope))
        return sqrt(abs(slope(self.space.riesz(slope))))

    def gradient_search(self, step: Step) -> Step:
        """A projected gradient step, which guarantees convergence. Clipping is the projection in a diagonal metric."""
        slope = step.slope.only(~self.room.binding(step.vector, step.slope))
        direction = Primal(-slope.array / self.space.diagonal, self.space.comm)
        if (descent := -slope(direction)) == 0:
            return step
        curvature, size = abs(self.model.hessian(direction)(direction)), self.space.norm(direction)
        distance = min(descent / curvature if curvature else inf, self.radius / size)
        distance = distance if np.isfinite(distance) else 1 / size
        for halvings in range(BACKTRACKS):
            target = self.room.clip(step.vector + 0.5**halvings * distance * direction)
            if self.space.norm(target) <= self.radius * (1 + 1e-10):
                trial = self.model.move(step, target)
                if trial.predicted - step.predicted >= -0.01 * step.slope(target - step.vector):
                    return trial
        return step

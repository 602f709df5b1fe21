"""Steihaug's truncated conjugate gradients, in the control's own inner product."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf, sqrt

from pde_tr.optimize.directions import Directions
from pde_tr.optimize.model import Quadratic, Step
from pde_tr.optimize.vectors import Mask, Primal

MAX_ITERATIONS = 200  # [tuned] by then a new model is worth more than going on


@dataclass
class Residual:
    """The residual at which to stop: `forcing` times the first residual, over all the solves that share this goal."""

    forcing: float
    residual: float | None = None
    was_met: bool = False
    _loose: float = 0.0
    _enough: float | None = None

    def at_most(self, reduction: float) -> "Residual":
        """Let the next solve stop early, once it has cut its own first residual by this factor."""
        self._loose, self._enough = reduction, None
        return self

    def is_met(self, residual: float) -> bool:
        if self.residual is None:
            self.residual = self.forcing * residual
        if self._enough is None:
            self._enough = self._loose * residual
        self.was_met = residual <= self.residual
        return self.was_met or residual <= self._enough


def steihaug(
    model: Quadratic,
    radius: float,
    goal: Residual,
    start: Step | None = None,
    free: Mask | None = None,
    max_iterations: int = MAX_ITERATIONS,
    earlier: Directions | None = None,
    stop: Callable[[int, Primal], bool] | None = None,
) -> Step:
    """Decrease the model from `start`, along the free entries, inside the ball. The radius may be infinite.

    With `earlier`, the start must be the best step in their span. They gain this solve's directions.
    """
    start = start or model.standstill()
    vector, slope = start.vector, start.slope
    earlier = earlier or Directions(model.space.comm, vector.array.size)
    for iteration in range(max_iterations):
        residual = -slope.only(free)
        direction = model.precondition(residual, free)
        if goal.is_met(sqrt(abs(residual(direction)))) or (stop and stop(iteration, vector)):
            return model.step(vector, slope, iteration)
        direction = earlier.conjugated(direction)
        descent = residual(direction)
        if descent <= 0:
            return model.step(vector, slope, iteration)
        action = model.hessian(direction)
        curvature = action(direction)
        distance = descent / curvature if curvature > 0 else inf
        limit = distance_to_boundary(model, vector, direction, radius)
        if limit == inf and distance == inf:
            # Nothing limits the step but the model's own scale: go on only if there is no step yet.
            if iteration == 0:
                distance = descent / -curvature if curvature < 0 else 1 / model.space.norm(direction)
                vector, slope = vector + distance * direction, slope + distance * action
            return model.step(vector, slope, iteration + 1, on_boundary=True)
        vector, slope = vector + min(distance, limit) * direction, slope + min(distance, limit) * action
        if limit <= distance:
            return model.step(vector, slope, iteration + 1, on_boundary=True)
        earlier.add(direction, action, curvature)
    return model.step(vector, slope, max_iterations)


def distance_to_boundary(model: Quadratic, vector: Primal, direction: Primal, radius: float) -> float:
    if radius == inf:
        return inf
    weighted = model.space.gram(direction)
    square, cross = weighted(direction), weighted(vector)
    slack = max(radius**2 - model.space.norm(vector) ** 2, 0.0)
    root = sqrt(cross**2 + square * slack)
    return slack / (root + cross) if cross > 0 else (root - cross) / square

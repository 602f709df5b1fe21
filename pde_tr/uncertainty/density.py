"""The true posterior on one level: minus its logarithm is the objective, wherever the bounds and constraints hold."""

from dataclasses import dataclass
from math import inf

import numpy as np

from pde_tr.errors import SolveError
from pde_tr.objective.model import Solution
from pde_tr.optimize.vectors import Array, count
from pde_tr.safeguards import ACCURATE_SOLVE
from pde_tr.uncertainty.limited_values import bounds_of, constraints_of


@dataclass(frozen=True)
class Visit:
    point: Array
    value: float = inf
    solution: Solution | None = None
    below: "Visit | None" = None
    """What it stems from on a coarser level."""


class Density:
    def __init__(self, centre: Solution, heeds_constraints: bool) -> None:
        self.centre, self.comm, self.box = centre, centre.point.comm, bounds_of(centre.model)
        self.constraints = constraints_of(centre.model) if heeds_constraints else []

    def is_inside(self, point: Array) -> bool:
        return not count(self.comm, ~((self.box.lower <= point) & (point <= self.box.upper)))

    @np.errstate(over="ignore", invalid="ignore")
    def __call__(self, point: Array, near: Visit | None = None) -> Visit:
        """A control for which there is no state has no probability."""
        if not self.is_inside(point):
            return Visit(point)
        try:
            solution = ((near and near.solution) or self.centre).nearby(self.centre.point.like(point), ACCURATE_SOLVE)
        except SolveError:
            return Visit(point)
        return Visit(point, solution.value, solution)

    def is_allowed(self, visit: Visit) -> bool:
        if visit.solution is None:
            return False
        return not any(visit.solution.constraints[place].violations.any() for place in self.constraints)

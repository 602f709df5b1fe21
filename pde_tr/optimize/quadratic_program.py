"""A quadratic program with a few unknowns y and many constraints, by semismooth Newton steps on an augmented Lagrangian.

It is: minimise slope·y + |y|²/2 such that lower <= y·columns <= upper, where the slope already has the term of some
`first` multipliers. Each rank holds some of the constraints. The penalty starts low, so that the multipliers change no
more roughly than the goal asks.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from pde_tr.errors import SolveError
from pde_tr.optimize.augmented_lagrangian import AugmentedLagrangian
from pde_tr.optimize.vectors import Array, Communicator, count, largest, total
from pde_tr.precision import NUMERICAL_ZERO
from pde_tr.safeguards import MOST_ITERATIONS, WOLFE

GROWTH = 4.0  # [tuned] of the penalty, after a round that has not cut the defect by as much
# [tuned] the defects' mean moves the objective, and the penalty finds it far more easily than their largest
PRICED = 10.0


@dataclass
class QuadraticProgram:
    comm: Communicator
    most: int
    """Unknowns."""
    lower: Array
    upper: Array
    masses: Array
    weights: Array
    """Of the penalty."""
    first: Array
    """Densities, as all multipliers are."""
    goal: Array
    """The defect that each constraint may keep."""

    def __post_init__(self) -> None:
        self.columns, self.matrix = np.empty((self.most, self.masses.size)), np.eye(self.most)
        self.values, self.stiffness = np.zeros(self.masses.size), np.zeros(self.masses.size)
        self.shares, self.slope, self.shifts = np.zeros(0), np.zeros(0), self.first
        self.defect = self.earlier_defect = np.inf
        """In goals."""
        self.stiffening = 1.0

    def add(self, column: Array, slope: float) -> None:
        size = self.shares.size
        self.columns[size] = column
        row = total(self.comm, self.columns[: size + 1] @ (self.stiffness * column))
        self.matrix[size, : size + 1] = self.matrix[: size + 1, size] = row
        self.matrix[size, size] += 1.0
        self.shares, self.slope = np.append(self.shares, 0.0), np.append(self.slope, slope)

    def multipliers(self, change: Array | float = 0.0) -> Array:
        return AugmentedLagrangian(self.values + change, self.lower, self.upper, self.shifts, self.weights).estimates

    def forces(self, change: Array | float = 0.0) -> Array:
        """How the multipliers have changed, as point masses."""
        return self.masses * (self.multipliers(change) - self.first)

    def solve(self) -> None:
        """Under the present penalty."""
        size = self.shares.size
        columns, matrix = self.columns[:size], self.matrix[:size, :size]
        for step in range(MOST_ITERATIONS if size else 0):
            stiffness = self.masses * self.weights * (self.multipliers() != 0)
            changed = stiffness != self.stiffness
            if count(self.comm, changed):
                part = columns[:, changed]
                matrix += total(self.comm, (part * (stiffness - self.stiffness)[changed]) @ part.T)
            elif step:
                break
            self.stiffness = stiffness
            self._search(-np.linalg.solve(matrix, self.slope + self.shares + total(self.comm, columns @ self.forces())))
        found = self.multipliers()
        defects, masses = (found - self.shifts) / self.weights / self.goal, self.masses * found * self.goal
        priced, whole = total(self.comm, np.array([masses @ defects, np.abs(masses).sum()]))
        self.defect = max(largest(self.comm, defects), PRICED * abs(priced) / (whole or 1.0))

    def _search(self, direction: Array) -> None:
        change = direction @ self.columns[: direction.size]

        def rise(distance: float) -> float:
            smooth = (self.slope + self.shares + distance * direction) @ direction
            return float(smooth + total(self.comm, change @ self.forces(distance * change)))

        distance = brentq(rise, 0.0, 1.0, rtol=0.05) if rise(1.0) > -WOLFE * rise(0.0) > 0 else 1.0
        self.shares, self.values = self.shares + distance * direction, self.values + distance * change

    def tighten(self) -> None:
        """The augmented Lagrangian's next round. Raises `SolveError` if the constraints cannot be met."""
        self.shifts = self.multipliers()
        if not self.defect <= self.earlier_defect / GROWTH:
            self.weights, self.stiffening = GROWTH * self.weights, GROWTH * self.stiffening
        if self.stiffening * NUMERICAL_ZERO > 1:
            raise SolveError("the linearised constraints cannot be met")
        self.earlier_defect = self.defect

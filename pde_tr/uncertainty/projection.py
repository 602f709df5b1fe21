"""Moves a draw from the tangent planes of a few nonlinear constraints onto their surfaces, with its importance weight.

An equality is met by no draw, and an inequality that the data press against by few, so rejection would not do.
"""

import numpy as np
from scipy.linalg import qr

from pde_tr.errors import SolveError
from pde_tr.optimize.vectors import Array, Indices, Mask
from pde_tr.safeguards import DIFFERENCE_STEP
from pde_tr.uncertainty.working_set import WorkingSet

MOST_CONSTRAINTS = 10  # [tuned] each costs a solve for each draw
DISTINCT = 0.3  # [tuned] the sine of the angle between two inequalities: closer ones would need long moves
ITERATIONS = 20  # [tuned] Broyden's method takes about five where there is a solution


class ConstraintProjection:
    """Along fixed directions, until each of the constraints has the value that its linearisation had."""

    def __init__(
        self, working: WorkingSet, is_equal: Mask, is_curved: Mask, pressure: Array, tolerances: Array
    ) -> None:
        self.working = working
        flat = np.intersect1d(np.flatnonzero(is_equal & ~is_curved), working.pivots)
        taken, places = qr(working.factor[flat].T, mode="economic")[0].T, list[int]()
        order = np.argsort(-np.where(is_equal, np.inf, pressure))
        for place in order[(is_curved & (is_equal | (pressure > 0)))[order]]:
            row = working.factor[place] - taken @ working.factor[place] @ taken
            least = (DIFFERENCE_STEP if is_equal[place] else DISTINCT) * np.linalg.norm(working.factor[place])
            if np.linalg.norm(row) > least and len(places) < MOST_CONSTRAINTS:
                taken, places = np.vstack([taken, row / np.linalg.norm(row)]), [*places, int(place)]
        self.places: Indices = np.array(places, dtype=int)
        self.axes, self.tolerances = taken[flat.size :], tolerances[self.places]
        self.directions, self.jacobian = self.axes @ working.basis, working.factor[self.places] @ self.axes.T
        self.centre = working.predicted(working.centre)

    def __call__(self, point: Array, predicted: Array) -> tuple[Array, float]:
        """The limited values at the end, and the weight's logarithm. Raises `SolveError` if there is no way."""
        limited, indices = self.working.limited, self.working.indices[self.places]
        if not indices.size:
            return limited.at(point), 0.0

        def miss_at(move: Array) -> tuple[Array, Array]:
            values = limited.at(point + move @ self.directions)
            return values, limited.read(values, indices) - predicted[self.places]

        move, jacobian = np.zeros(indices.size), self.jacobian
        values, miss = miss_at(move)
        for _ in range(ITERATIONS):
            if (np.abs(miss) <= self.tolerances).all():
                steps = DIFFERENCE_STEP * np.eye(indices.size)
                slopes = np.array([miss_at(move + each)[1] - miss for each in steps]).T / DIFFERENCE_STEP
                if (growth := np.linalg.det(np.linalg.solve(self.jacobian, slopes))) <= 0:
                    break
                start = self.axes @ self.working.whitened(predicted - self.centre)
                return values, float(-move @ (start + move / 2) - np.log(growth))
            if not np.linalg.slogdet(jacobian)[0]:
                break
            move = move + (step := -np.linalg.solve(jacobian, miss))
            values, miss = miss_at(move)
            jacobian = jacobian + np.outer(miss, step) / (step @ step)
        raise SolveError("the constraints cannot be met from here")

"""A cheap model of a Gauss-Newton Hessian R + N: the regulariser itself, and Nyström's approximation of the misfit's part.

It needs only actions, so it serves misfits of whole fields too, and those may be a coarser level's.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pde_tr.errors import SolveError
from pde_tr.fits.least_squares import LeastSquares
from pde_tr.levels.data_kernel import NEGLIGIBLE
from pde_tr.levels.level_pair import LevelPair
from pde_tr.objective.model import Solution
from pde_tr.optimize.directions import Directions
from pde_tr.optimize.vectors import Array, Dual, Primal, gram_action, total
from pde_tr.safeguards import ACCURATE_SOLVE
from pde_tr.terms.regulariser import multiples_of


@dataclass(frozen=True)
class LowRankMisfit:
    fit: LeastSquares
    rows: Array
    """N is about the sum of their outer products,"""
    shifts: Sequence[float]
    """and of these multiples of the controls' mass matrices, for a misfit that sees more directions than there are rows."""

    @classmethod
    def of(cls, here: Solution) -> "LowRankMisfit":
        """By Lanczos' iteration, until what is left is negligible beside the regulariser.

        Each action gives a row. SLEPc must converge each eigenvector, which takes about twice as many.
        """
        fit, comm, size = _fit(here), here.space.comm, here.point.array.size
        space, regularisation = fit.regulariser, here.regulariser.action
        searched, rows, small = Directions(comm, size), np.zeros((0, size)), 0

        def rest(direction: Primal) -> Dual:
            known = gram_action(rows, direction)
            return here.gauss_newton(direction, ACCURATE_SOLVE) - regularisation(direction) - known

        generator = np.random.default_rng([1, comm.rank])  # `multiples_of` must not draw the same noise
        action = space.gram(here.point.like(generator.normal(size=size)))
        # One small remainder may be chance, and the first is that of noise.
        while small < 2 and len(rows) < min(len(searched.curvatures), total(comm, size)):
            direction = searched.conjugated(searched.conjugated(space.riesz(action, rtol=ACCURATE_SOLVE)))
            searched.add(direction, weighted := space.gram(direction), weighted(direction))
            action, own = rest(direction), regularisation(direction)(direction)
            seen = total(comm, rows @ direction.array)
            curvature = action(direction)
            if not curvature > ACCURATE_SOLVE * (own + seen @ seen):  # else it is the solves' error
                break
            small = small + 1 if curvature < NEGLIGIBLE * own and len(rows) else 0
            rows = np.vstack([rows, (action := curvature**-0.5 * action).array])
        return cls(fit, rows, [max(each, 0.0) for each in multiples_of(here.model.controls.l2, rest)])

    def lifted(self, here: Solution) -> "LowRankMisfit":
        """For a solution on a finer level."""
        pair = LevelPair(self.fit.model, here.model)
        rows = [pair.lift(Dual(each, pair.comm), ACCURATE_SOLVE).array for each in self.rows]
        return LowRankMisfit(_fit(here), np.reshape(rows, (len(rows), here.point.array.size)), self.shifts)

    def exceeds(self, multiple: float) -> bool:
        """Whether N is so many times the regulariser along the gradient of any row."""
        comm, regularisation = self.fit.model.comm, self.fit.here.regulariser.action
        directions = (self.fit.regulariser.riesz(Dual(each, comm)) for each in self.rows)
        return any(
            np.sum(total(comm, self.rows @ each.array) ** 2) > multiple * regularisation(each)(each)
            for each in directions
        )

    def of_rows(self, direction: Primal) -> Dual:
        return gram_action(self.rows, direction)

    def __call__(self, direction: Primal) -> Dual:
        shifted = self.fit.model.controls.l2.weighted(self.shifts).gram(direction)
        return self.fit.here.regulariser.action(direction) + self.of_rows(direction) + shifted


def _fit(here: Solution) -> LeastSquares:
    if (fit := LeastSquares.of(here, needs_data=False)) is None:
        raise SolveError("the objective is no sum of squares")
    return fit

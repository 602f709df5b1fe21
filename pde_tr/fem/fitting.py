"""Data on their way to a coarser mesh: the coarse values whose prolongation matches them best."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc

from pde_tr.fem.matrices import Matrix, squared
from pde_tr.optimize.vectors import Array, Mask, count, total
from pde_tr.problem.types import Comm
from pde_tr.safeguards import EXACT_SOLVE, MOST_ITERATIONS


def ranges(comm: Comm, values: Array, components: int) -> tuple[Array, Array]:
    """The least and the largest value of each component."""
    table = values.reshape(-1, components)
    ends = comm.allgather([table.min(axis=0, initial=np.inf), -table.max(axis=0, initial=-np.inf)])
    least, most = np.min(ends, axis=0)
    return least, -most


class Fit:
    """To the values at some `rows` of a prolongation, or at all. The fields of a time loop share one."""

    def __init__(self, prolongation: Matrix, rows: Mask | None = None) -> None:
        self.prolongation, self.rows, self.comm = prolongation, rows, prolongation.comm
        self.squares = squared(prolongation)
        self.weights = self.squares.multiply(self._chosen(np.ones(prolongation.left.getLocalSize())), transpose=True)

    def _chosen(self, values: Array) -> Array:
        return values if self.rows is None else np.where(self.rows, values, 0.0)

    def averaged(self, values: Array, otherwise: Callable[[], Array]) -> Array:
        """With weights that are not negative, so that bounds keep their order, and gaps in data stay gaps.

        `otherwise` has the values for coarse unknowns that no fine node sees, as in a sliver of a thin layer.
        """
        sums, weights = self.squares.multiply(self._chosen(values), transpose=True), self.weights
        if self.rows is None and count(self.comm, weights == 0):
            unseen = otherwise()
        else:
            unseen = np.full(sums.size, total(self.comm, sums.sum()) / (total(self.comm, weights.sum()) or 1.0))
        return np.divide(sums, weights, out=unseen, where=weights > 0)

    @cached_property
    def _solver(self) -> PETSc.KSP:
        """Of the normal equations. They have the coarse mesh's size, so the iteration costs less than a pass over the data."""
        chosen = matrix = self.prolongation.petsc
        if self.rows is not None:
            self.prolongation.left.array[:] = self.rows
            (chosen := matrix.copy()).diagonalScale(self.prolongation.left)
        solver = PETSc.KSP().create(matrix.comm)
        solver.setOperators(matrix.transposeMatMult(chosen))
        solver.setType("cg")
        solver.pc.setType("none")
        solver.setInitialGuessNonzero(True)
        solver.setTolerances(EXACT_SOLVE, 0.0, np.inf, MOST_ITERATIONS)
        return solver

    def fitted(self, values: Array, average: Array, limits: tuple[Array, Array] | None) -> Array:
        """In least squares, by conjugate gradients from the average. Polynomials that both spaces hold are kept."""
        if count(self.comm, ~np.isfinite(values)):
            return average
        load, solution = self._solver.getOperators()[0].createVecs()
        load.array[:], solution.array[:] = self.prolongation.multiply(self._chosen(values), transpose=True), average
        self._solver.solve(load, solution)
        found = np.array(solution.array_r)
        return found if limits is None else np.clip(found.reshape(-1, len(limits[0])), *limits).reshape(-1)

"""Data on their way to a coarser mesh: the coarse values whose prolongation matches them best."""

from collections.abc import Callable

import numpy as np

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


def averaged(prolongation: Matrix, values: Array, rows: Mask | None, otherwise: Callable[[], Array]) -> Array:
    """With weights that are not negative, so that bounds keep their order, and gaps in data stay gaps.

    `otherwise` has the values for coarse unknowns that no fine node sees, as in a sliver of a thin layer.
    """
    squares = squared(prolongation)
    chosen = np.ones(values.size, dtype=bool) if rows is None else rows
    sums, weights = (squares.multiply(np.where(chosen, each, 0.0), transpose=True) for each in (values, 1.0))
    if rows is None and count(prolongation.comm, weights == 0):
        unseen = otherwise()
    else:
        mean = total(prolongation.comm, sums.sum()) / (total(prolongation.comm, weights.sum()) or 1.0)
        unseen = np.full(sums.size, mean)
    return np.divide(sums, weights, out=unseen, where=weights > 0)


def fitted(
    prolongation: Matrix, values: Array, average: Array, rows: Mask | None, limits: tuple[Array, Array] | None
) -> Array:
    """In least squares, by conjugate gradients from the average. Polynomials that both spaces hold are kept."""
    comm, found = prolongation.comm, average
    if count(comm, ~np.isfinite(values)):
        return found
    weights = 1.0 if rows is None else rows

    def normal(misfit: Array) -> Array:
        return prolongation.multiply(weights * misfit, transpose=True)

    residual = normal(values - prolongation.multiply(found))
    direction, size, scale = residual, total(comm, residual @ residual), total(comm, (normal(values) ** 2).sum())
    for _ in range(MOST_ITERATIONS):  # the normal equations are about as well conditioned as a mass matrix
        if size <= EXACT_SOLVE**2 * scale:
            break
        action = normal(prolongation.multiply(direction))
        step = size / total(comm, direction @ action)
        found, residual, before = found + step * direction, residual - step * action, size
        size = total(comm, residual @ residual)
        direction = residual + size / before * direction
    return found if limits is None else np.clip(found.reshape(-1, len(limits[0])), *limits).reshape(-1)

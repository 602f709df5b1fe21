"""The limited values that the chains heed, linearised, and the Cholesky factor of the covariance with them as pivots.

A control is the Gaussian's centre, plus `basis.T @ z`, plus a part that is independent of these values. They are their
centre plus `factor @ z`, with a standard normal z.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, solve_triangular

from pde_tr.errors import ProblemError
from pde_tr.optimize.subspace import MOST_ENTRIES
from pde_tr.optimize.vectors import BLOCK, Array, Indices, total
from pde_tr.safeguards import CANCELLING_SOLVE
from pde_tr.uncertainty.chains import MOST_VALUES
from pde_tr.uncertainty.laplace import Gaussian
from pde_tr.uncertainty.limited_values import LimitedValues


class WorkingSet:
    def __init__(self, gaussian: Gaussian, limited: LimitedValues) -> None:
        self.gaussian, self.limited, self.comm = gaussian, limited, limited.comm
        slope = limited.here.derivative.array
        step = gaussian.covariance(slope[None])[0]
        self.centre = limited.here.point.array - step
        """Where the minimum would be without bounds and constraints."""
        self.distance = float(np.sqrt(max(total(self.comm, slope @ step), 1.0)))
        """To there, in deviations."""
        self.indices: Indices = np.zeros(0, dtype=int)
        self.pivots: Indices = np.zeros(0, dtype=int)
        """The places of the values that do not follow from the others."""
        self.rows = sparse.csr_array((0, limited.size))
        self.basis, self.factor = np.zeros((0, limited.size)), np.zeros((0, 0))
        self.remaining = gaussian.variance.copy()
        """The controls' variance, given these values."""
        self.is_member = np.zeros(limited.lower.size, dtype=bool)
        self.nearest, self._correlations = np.zeros(limited.size, dtype=int), np.zeros(limited.size)
        """For each unknown, the place of the one among these with which it is most correlated."""

    def read(self, values: Array) -> Array:
        return self.limited.read(values, self.indices)

    def predicted(self, points: Array) -> Array:
        """The linearised values at each of these controls."""
        changes = self.rows @ (points - self.limited.here.point.array).T
        return np.asarray(self.read(self.limited.values) + total(self.comm, changes).T)

    def whitened(self, changes: Array) -> Array:
        """The z for each row of changes of the values."""
        return np.asarray(solve_triangular(self.factor[self.pivots], changes[..., self.pivots].T, lower=True).T)

    def add(self, indices: Indices, spread: Array, least: Array | None = None) -> int:
        """`spread` is about each value's deviation. Returns how many are taken.

        With `least`, a value is taken only if it has that much variance, given those before it.
        """
        size = self.indices.size
        if least is None:
            self.check_size(size + indices.size)
        for start in range(0, indices.size, BLOCK):
            self._add(indices[start : start + BLOCK], spread, least)
        self.check_size(self.indices.size)
        return self.indices.size - size

    def check_size(self, size: int) -> None:
        if size > MOST_VALUES or size * total(self.comm, self.limited.size) > 2 * MOST_ENTRIES * self.comm.size:
            raise ProblemError(
                f"{size} values or more may reach their bounds, which is too many for a posterior. Give a larger rtol, or "
                "put the control on a coarser mesh of its own. To keep a field positive, make its logarithm the control."
            )

    def _add(self, indices: Indices, spread: Array, least: Array | None) -> None:
        limited, comm = self.limited, self.comm
        is_control = limited.read(limited.is_control.astype(float), indices) > 0
        rows = np.zeros((indices.size, limited.size))
        is_own, own = limited.owned(indices)
        rows[is_own & is_control, own[own < limited.size]] = 1.0
        for place, size in zip(np.flatnonzero(~is_control), limited.read(spread, indices[~is_control]), strict=True):
            rows[place] = limited.derivative(indices[place], self.distance / (size or 1.0))
        columns, derivatives = self.gaussian.covariance(rows), sparse.csr_array(rows)
        known, covariance = total(comm, derivatives @ self.basis.T), total(comm, derivatives @ columns.T)
        variances = np.maximum(np.diag(covariance), np.finfo(float).tiny)
        floors = np.maximum(CANCELLING_SOLVE * variances, 0.0 if least is None else limited.read(least, indices))
        scales = np.sqrt(floors)
        left = (covariance - known @ known.T) / scales / scales[:, None]
        triangle, order, rank, _ = lapack.dpstrf(left, tol=1.0, lower=True)
        rank = rank if left.diagonal().max() > 1 else 0  # LAPACK takes its first pivot whatever the tolerance
        order = (order - 1)[: indices.size if least is None else rank]
        new, pivots = np.tril(triangle)[: order.size, :rank] * scales[order, None], order[:rank]
        basis = solve_triangular(new[:rank], columns[pivots] - known[pivots] @ self.basis, lower=True)
        for member, index in enumerate(order, start=self.indices.size):
            correlations = is_control[index] * np.abs(columns[index]) / np.sqrt(variances[index])
            self.nearest[correlations > self._correlations] = member
            self._correlations = np.maximum(correlations, self._correlations)
        self.pivots = np.concatenate([self.pivots, self.indices.size + np.arange(rank)])
        self.factor = np.block([[self.factor, np.zeros((self.indices.size, rank))], [known[order], new]])
        self.indices, self.basis = np.concatenate([self.indices, indices[order]]), np.vstack([self.basis, basis])
        self.rows = sparse.vstack([self.rows, derivatives[order]], format="csr")
        self.remaining = np.maximum(self.remaining - (basis**2).sum(axis=0), 0.0)
        self.is_member[limited.owned(indices[order])[1]] = True

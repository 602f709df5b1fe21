"""Proper orthogonal decomposition in any inner product. It takes snapshots a few at a time, and gathers nothing."""

from collections.abc import Callable

import numpy as np

from pde_tr.optimize.vectors import BLOCK, Array, total
from pde_tr.precision import BACKWARD_ERROR
from pde_tr.problem.types import Comm


class POD:
    def __init__(self, comm: Comm, gram: Callable[[Array], Array], size: int, most: int) -> None:
        """`gram` multiplies each row of a table by the Gram matrix. At most `most` modes are kept."""
        self.comm, self.gram, self.most = comm, gram, most
        self._modes, self._duals, self._values = np.zeros((0, size)), np.zeros((0, size)), np.zeros(0)
        self._waiting: list[Array] = []

    def add(self, snapshot: Array) -> None:
        self._waiting.append(snapshot)
        if len(self._waiting) >= BLOCK:
            self._update()

    def absorb(self, other: "POD", floor: float = 0.0) -> None:
        """Another's snapshots, scaled to a norm of 1, without what lies below `floor` in their own units."""
        self._update()
        kept = other.values > floor
        self._merge(other._modes[kept], other._duals[kept], other.values[kept] / (other.norm or 1.0))

    def fade(self, factor: float) -> None:
        self._update()
        self._values = factor * self._values

    @property
    def values(self) -> Array:
        """The singular values."""
        self._update()
        return self._values

    @property
    def norm(self) -> float:
        return float(np.linalg.norm(self.values))

    def modes(self, tolerance: float = 0.0) -> Array:
        """The fewest orthonormal rows that leave no more than this share of the snapshots' norm."""
        tails = np.sqrt(np.cumsum(self.values[::-1] ** 2))[::-1]
        return self._modes[: np.count_nonzero(tails > tolerance * self.norm)]

    def _update(self) -> None:
        if self._waiting:
            table, self._waiting = np.array(self._waiting), []
            self._merge(table, self.gram(table), np.ones(len(table)))

    def _merge(self, rows: Array, duals: Array, weights: Array) -> None:
        rows, duals = np.concatenate([self._modes, rows]), np.concatenate([self._duals, duals])
        weights = np.concatenate([self._values, weights])
        correlations = total(self.comm, rows @ duals.T)
        squares, vectors = np.linalg.eigh(weights[:, None] * correlations * weights)
        kept = np.flatnonzero(squares > BACKWARD_ERROR * squares.max(initial=0.0))[::-1][: self.most]
        values = np.sqrt(squares[kept])
        modes = (weights[:, None] * vectors[:, kept] / values).T @ rows
        duals = self.gram(modes) if len(modes) else modes
        # The weak modes come out orthogonal to only a few digits, and those of round-off not at all.
        products = total(self.comm, modes @ duals.T)
        defects = np.abs(np.tril(products - np.eye(len(modes)))).sum(axis=1)
        sound = int(np.argmax(np.append(defects, 1.0) > 0.2))
        mending = np.linalg.inv(np.linalg.cholesky(products[:sound, :sound]))
        self._modes, self._duals, self._values = mending @ modes[:sound], mending @ duals[:sound], values[:sound]

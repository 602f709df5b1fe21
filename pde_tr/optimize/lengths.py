"""A weighted sum of the Euclidean lengths of short vectors, each of which is affine in the unknowns."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from pde_tr.optimize.vectors import Array, Indices


class SparseOperator(Protocol):
    """A distributed sparse matrix K, with a column for each unknown."""

    def multiply(self, values: Array, transpose: bool = False) -> Array: ...

    def magnitudes(self) -> "SparseOperator":
        """The matrix of its entries' absolute values."""

    def inverse(self, blocks: sparse.csr_matrix, diagonal: Array) -> Callable[[Array], Array]:
        """Of Kᵀ blocks K + diagonal. `blocks` has this rank's rows and columns, always in the same pattern."""


@dataclass(frozen=True)
class Lengths:
    """The vectors are runs of consecutive entries of `rows @ point + offset`. None is shared between ranks."""

    rows: SparseOperator
    offset: Array
    widths: Indices
    weights: Array

    @cached_property
    def owners(self) -> Indices:
        """Each row's vector."""
        return np.repeat(np.arange(self.widths.size), self.widths)

    @cached_property
    def pairs(self) -> tuple[Indices, Indices, Indices]:
        """The pattern of a matrix with a block for each vector: its rows, its columns, and where each row begins."""
        counts = self.widths[self.owners]
        starts, first = np.append(0, np.cumsum(counts)), (np.cumsum(self.widths) - self.widths)[self.owners]
        rows = np.repeat(np.arange(counts.size), counts)
        return rows, first[rows] + np.arange(rows.size) - starts[rows], starts

    def at(self, point: Array) -> Array:
        return self.rows.multiply(point) + self.offset

    def dot(self, one: Array, other: Array) -> Array:
        return np.bincount(self.owners, one * other, self.widths.size).astype(float, copy=False)

    def of(self, vectors: Array) -> Array:
        return np.sqrt(self.dot(vectors, vectors))

    def shortened(self, vectors: Array, limits: Array) -> Array:
        """Each projected onto the ball of its limit."""
        return vectors * ratio(limits, np.maximum(self.of(vectors), limits))[self.owners]

    def reach(self, sizes: Array) -> Array:
        """The most that changes of these sizes in the unknowns can change each vector."""
        return self.of(self.rows.magnitudes().multiply(sizes))


def ratio(top: Array, bottom: Array) -> Array:
    """Zero where the bottom is."""
    return np.divide(top, bottom, out=np.zeros_like(bottom), where=bottom != 0)

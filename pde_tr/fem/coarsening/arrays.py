"""A mesh, or one rank's part of it, as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import factorial, sqrt
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pde_tr.optimize.vectors import Array, Indices, Mask

CUT = -1  # the region of a facet at which a part ends, though the domain does not


@dataclass(frozen=True)
class MeshArrays:
    """Simplices, or cubes whose vertices count in binary."""

    dimension: int
    points: Array
    names: Indices
    """The vertex that each point is. A periodic mesh has several points for one vertex."""
    is_shared: Mask
    """With another part, or another point."""
    cells: Indices
    cell_regions: Indices
    facets: Indices
    """Those on the boundary, between two regions, with a label, or at a cut."""
    facet_regions: Indices

    @property
    def is_simplicial(self) -> bool:
        return bool(self.cells.shape[1] == self.dimension + 1)

    def compacted(self) -> "MeshArrays":
        """Without the points that no cell has."""
        is_used = np.zeros(len(self.points), dtype=bool)
        is_used[self.cells] = True
        return self._renumbered(np.flatnonzero(is_used), is_used.cumsum() - 1)

    def _renumbered(self, kept: Indices, numbers: Indices) -> "MeshArrays":
        points = {key: getattr(self, key)[kept] for key in ("points", "names", "is_shared")}
        return replace(self, cells=numbers[self.cells], facets=numbers[self.facets], **points)

    def volumes(self) -> Array:
        """Of simplices that fill their space, with the sign of their orientation."""
        spans = self.points[self.cells[:, 1:]] - self.points[self.cells[:, :1]]
        return np.asarray(np.linalg.det(spans) / factorial(self.dimension))

    def widths(self) -> Array:
        """For each simplex, the edge of the regular one with its volume."""
        size, first = self.dimension, self.points[self.cells[:, 0]]
        edges = [self.points[self.cells[:, index]] - first for index in range(1, size + 1)]
        if size == 2 == first.shape[1]:
            volumes = np.abs(edges[0][:, 0] * edges[1][:, 1] - edges[0][:, 1] * edges[1][:, 0])
        elif size == 2:
            volumes = np.linalg.norm(np.cross(edges[0], edges[1]), axis=1)
        else:
            volumes = np.abs(np.einsum("ni,ni->n", np.cross(edges[0], edges[1]), edges[2]))
        return np.asarray((volumes / sqrt((size + 1) / 2**size)) ** (1 / size))

    def at_points(self, by_cell: Array) -> Array:
        """The geometric mean over the cells round each point."""
        sums = np.bincount(self.cells.ravel(), np.repeat(np.log(by_cell), self.cells.shape[1]))
        return np.asarray(np.exp(sums / np.bincount(self.cells.ravel())))


def whole(
    dimension: int, points: Array, cells: Indices, regions: Indices, facets: Indices, labels: Indices
) -> MeshArrays:
    """Of a mesh that is not periodic."""
    count = len(points)
    return MeshArrays(dimension, points, np.arange(count), np.zeros(count, dtype=bool), cells, regions, facets, labels)


def unique_rows(rows: NDArray[Any]) -> tuple[Indices, Indices]:
    """The place of each distinct row, in sorted order, and each row's number among those. NumPy's own is much slower."""
    order = np.lexsort(rows.T[::-1])
    is_new = np.concatenate([np.ones(min(len(rows), 1), dtype=bool), (np.diff(rows[order], axis=0) != 0).any(axis=1)])
    numbers = np.empty(len(rows), dtype=np.int64)
    numbers[order] = is_new.cumsum() - 1
    return order[is_new], numbers


def joined(parts: Sequence[MeshArrays]) -> tuple[MeshArrays, Indices]:
    """One mesh, and the place of each of its points among those of all the parts. Only a periodic seam stays cut."""
    starts = np.cumsum([0, *(len(each.points) for each in parts)])

    def stacked(key: str) -> NDArray[Any]:
        is_numbered = key in ("cells", "facets")
        return np.concatenate(
            [
                getattr(each, key) + start if is_numbered else getattr(each, key)
                for each, start in zip(parts, starts, strict=False)
            ]
        )

    keys = ("points", "names", "is_shared", "cells", "cell_regions", "facets", "facet_regions")
    mesh = MeshArrays(parts[0].dimension, *map(stacked, keys))
    own = np.where(mesh.is_shared, mesh.names, -1 - np.arange(len(mesh.names)))
    kept, numbers = unique_rows(np.column_stack([own, rounded(mesh.points) * mesh.is_shared[:, None]]))
    mesh = mesh._renumbered(kept, numbers)
    _, names, copies = np.unique(own[kept], return_inverse=True, return_counts=True)
    first, facets = unique_rows(np.sort(mesh.facets, axis=1))
    first = first[(mesh.facet_regions[first] != CUT) | (np.bincount(facets) == 1)]
    changes = {"facets": mesh.facets[first], "facet_regions": mesh.facet_regions[first]}
    return replace(mesh, names=names, is_shared=copies[names] > 1, **changes), kept


def rounded(points: Array) -> Array:
    """To a power of two that is far above the round-off of the coordinates, and far below any cell's width."""
    unit = 2.0 ** (np.frexp(np.abs(points).max(initial=0.0))[1] - 36)
    return np.asarray(np.round(points / unit) * unit)

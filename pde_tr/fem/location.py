"""Finds the cell of a mesh that holds each of many points, or else the nearest."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.spatial import KDTree

from pde_tr.fem.corners import mean_of, simplex_axes, vertex_weights
from pde_tr.optimize.vectors import Array, Indices
from pde_tr.precision import CELL_ROUND_OFF, EPSILON, NUMERICAL_ZERO
from pde_tr.safeguards import NEWTON_STEPS

CANDIDATES = 1, 4, 32  # [tuned] cells with the nearest centres: most points lie in the first, and nearly all in these
DAMPING = 8 * EPSILON  # keeps the Jacobian regular at a flat corner


@dataclass
class Location:
    cells: Indices
    reference: Array
    """A point outside its cell has coordinates outside the reference cell."""


def _unit_corners(dimension: int, count: int) -> Array:
    axes = simplex_axes(dimension, count)
    factors = [np.eye(each + 1)[:, 1:] for each in (axes, *[1] * (dimension - axes))]
    return np.array([np.concatenate(each) for each in product(*factors)])


class Locator:
    def __init__(self, corners: Array, dimension: int, regions: Indices | None = None) -> None:
        """Cells are searched among those with a point's own number in `regions`, if there are any."""
        self.corners, self.dimension = corners, dimension
        self.is_simplex = corners.shape[1] == dimension + 1
        self.axes = simplex_axes(dimension, corners.shape[1])
        self.centres, self.centre = mean_of(corners), _unit_corners(dimension, corners.shape[1]).mean(axis=0)
        self.inverses = self._inverses(corners, self.centre)
        images = vertex_weights(np.vstack([np.zeros(dimension), np.eye(dimension)]), corners.shape[1]) @ corners
        spanned = images[:, :1] + _unit_corners(dimension, corners.shape[1]) @ (images[:, 1:] - images[:, :1])
        self.is_bent = np.abs((spanned - corners) @ self.inverses.transpose(0, 2, 1)).max(axis=(1, 2)) > NUMERICAL_ZERO
        """Whether a cell's map is not affine."""
        self.spacing = 2 * float(np.ptp(corners.reshape(-1, corners.shape[2]), axis=0).sum())
        self.tree = KDTree(self._with_regions(self.centres, regions), balanced_tree=False, compact_nodes=False)

    def _with_regions(self, points: Array, regions: Indices | None) -> Array:
        return points if regions is None else np.column_stack([points, self.spacing * regions])

    def _inverses(self, corners: Array, reference: Array) -> Array:
        """Of the cells' Jacobians. Along each axis the map is linear, so a difference is exact."""
        here, count = reference[..., None, :], corners.shape[1]
        jacobians = (vertex_weights(here + np.eye(self.dimension), count) - vertex_weights(here, count)) @ corners
        grams = jacobians @ jacobians.transpose(0, 2, 1)
        return np.asarray(np.linalg.solve(grams + DAMPING * grams * np.eye(self.dimension), jacobians))

    def reference(self, cells: Indices, points: Array) -> Array:
        # `take` is several times faster than indexing, for rows.
        shifts = points - self.centres.take(cells, axis=0)
        found = self.centre + np.einsum("nij,nj->ni", self.inverses.take(cells, axis=0), shifts)
        left = np.flatnonzero(self.is_bent[cells])
        for _ in range(NEWTON_STEPS if left.size else 0):
            misses = points[left] - self.physical(cells[left], found[left])
            is_off = np.abs(np.einsum("nij,nj->ni", self.inverses[cells[left]], misses)).sum(axis=1) > NUMERICAL_ZERO
            if not is_off.any():
                break
            left, misses = left[is_off], misses[is_off]
            inverses = self._inverses(self.corners[cells[left]], found[left].clip(0.0, 1.0))
            found[left] = np.clip(found[left] + np.einsum("nij,nj->ni", inverses, misses), -1.0, 2.0)
        return np.asarray(found)

    def physical(self, cells: Indices, reference: Array) -> Array:
        return np.asarray(
            np.einsum("nk,nkj->nj", vertex_weights(reference, self.corners.shape[1]), self.corners.take(cells, axis=0))
        )

    def clamped(self, reference: Array, margin: float = 0.0) -> Array:
        """Into the reference cell, widened by a margin."""
        if self.axes == 1 < self.dimension:
            return np.clip(reference, -margin, 1 + margin)
        weights = np.maximum(vertex_weights(reference[:, : self.axes], self.axes + 1), -margin)
        base = np.asarray(weights[:, 1:] / weights.sum(axis=1, keepdims=True))
        return base if self.is_simplex else np.hstack([base, np.clip(reference[:, self.axes :], -margin, 1 + margin)])

    def distances(self, cells: Indices, points: Array) -> Array:
        reference, distances = self.reference(cells, points), np.zeros(len(cells))
        far_sides = [sum(reference.T[: self.axes]), *reference.T[self.axes :]]
        outside = np.flatnonzero(
            np.logical_or.reduce([*(reference.T < -CELL_ROUND_OFF), *(each > 1 + CELL_ROUND_OFF for each in far_sides)])
        )
        if self.dimension < points.shape[1]:  # a far side of a surface may well hold a point's projection
            outside = np.arange(len(cells))
        nearest = self.physical(cells[outside], self.clamped(reference[outside]))
        distances[outside] = np.linalg.norm(nearest - points[outside], axis=1)
        return distances

    def _by_boxes(self, points: Array) -> Indices:
        """A guess that spares most searches, if the points far outnumber the cells: one for each box of a cell's size."""
        least = np.array([each.min() for each in self.corners.reshape(-1, self.dimension).T])
        spans = np.array([each.max() for each in self.corners.reshape(-1, self.dimension).T]) - least
        counts = np.maximum(spans * (len(self.corners) / spans.prod()) ** (1 / self.dimension), 1).round().astype(int)
        places = [
            ((along - low) * scale).astype(int)
            for along, low, scale in zip(points.T, least, counts / spans, strict=True)
        ]
        centres = least + (np.indices(counts).reshape(self.dimension, -1).T + 0.5) * spans / counts
        return np.asarray(self.tree.query(centres)[1][np.ravel_multi_index(places, counts, mode="clip")])

    def cells_of(self, points: Array, regions: Indices | None = None) -> Indices:
        cells: Indices = np.zeros(len(points), dtype=np.int64)
        left: Indices = np.arange(len(points))
        keys = self._with_regions(points, regions)
        if (
            regions is None
            and self.dimension == points.shape[1]
            and len(points) > 2**self.dimension * len(self.corners)
        ):
            cells = self._by_boxes(points)
            left = np.flatnonzero(self.distances(cells, points) > 0)
        for count in CANDIDATES[: 2 if self.dimension < points.shape[1] else None]:
            apart, candidates = self.tree.query(keys[left], np.arange(1, min(count, len(self.corners)) + 1))
            candidates = np.where(apart < apart[:, :1] + self.spacing / 4, candidates, candidates[:, :1])
            distances = self.distances(candidates.ravel(), np.repeat(points[left], candidates.shape[1], axis=0))
            distances = distances.reshape(candidates.shape)
            cells[left] = candidates[np.arange(len(left)), distances.argmin(axis=1)]
            left = left[distances.min(axis=1) > 0]
        return cells

"""A `Function` as a smooth function of space, to be read at points that move.

Its own derivative jumps from cell to cell, which would give an objective a kink for each node. So each point reads it
through a quadratic B-spline on a small grid of its own. That keeps linear fields, and makes no new extremes.
"""

from itertools import product

import firedrake as fd
import numpy as np

from pde_tr.backend.changes import version
from pde_tr.backend.interface import owned_cells
from pde_tr.fem.corners import corners_of
from pde_tr.fem.fitting import ranges
from pde_tr.fem.location import Locator
from pde_tr.fem.motion import at_rest
from pde_tr.fem.reference_element import basis_at
from pde_tr.optimize.vectors import Array
from pde_tr.problem.expressions import mesh_of

MARGIN = 2.0  # of a cell, by which a field is extrapolated: the grid of a point on the boundary reaches no further


class PointValues:
    """At any points, of any rank. Beyond its mesh a field is soon constant, and it never changes its sign."""

    def __init__(self, function: fd.Function) -> None:
        self.function, self.space, mesh = function, function.function_space(), mesh_of(function)
        with at_rest(mesh):
            corners = corners_of(mesh)[: owned_cells(mesh)]
        self.comm, size = mesh.comm, mesh.geometric_dimension
        self.locator = Locator(corners, size) if len(corners) else None
        points = corners.reshape(-1, size)
        self.boxes = self.comm.allgather((points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)))

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """A row for each point, and how many cells it lies outside."""
        table = self.function.dat.data_ro_with_halos.reshape(-1, self.space.block_size)
        gaps = np.array(
            [np.linalg.norm(np.maximum(low - points, points - high).clip(min=0), axis=1) for low, high in self.boxes]
        )
        found = np.full((len(points), 2 + table.shape[1]), np.inf)
        is_asked = gaps == gaps.min(axis=0)
        for _ in range(2):  # a box that is further away may still hold a nearer cell
            asked = self.comm.alltoall([points[each] for each in is_asked])
            for chosen, rows in zip(
                is_asked, self.comm.alltoall([self._own(each, table) for each in asked]), strict=True
            ):
                found[chosen] = np.where(rows[:, :1] < found[chosen, :1], rows, found[chosen])
            is_asked = ~is_asked & (gaps < found[:, 0])
        least, most = ranges(self.comm, table, table.shape[1])
        limits = np.where(least >= 0, least / 2, -np.inf), np.where(most <= 0, most / 2, np.inf)
        return np.clip(found[:, 2:], *limits), found[:, 1]

    def _own(self, points: Array, table: Array) -> Array:
        """By point: its distance from this rank's cells, the same in cells, and the values."""
        if self.locator is None or not len(points):
            return np.full((len(points), 2 + table.shape[1]), np.inf)
        cells = self.locator.cells_of(points)
        reference = self.locator.reference(cells, points)
        basis = basis_at(self.space, self.locator.clamped(reference, MARGIN))
        values = np.einsum("nk,nkc->nc", basis, table[self.space.cell_node_list[cells]])
        beyond = np.abs(reference - self.locator.clamped(reference)).max(axis=1)
        return np.column_stack([self.locator.distances(cells, points), beyond, values])


class SmoothSamples:
    def __init__(self, function: fd.Function, origins: Array, spacings: Array) -> None:
        """For each point: one node of its grid, and the spacing."""
        self.read, self.origins, self.spacings = PointValues(function), origins, spacings[:, None]
        self.offsets = np.array(list(product((-1, 0, 1), repeat=origins.shape[1])))
        self.centres, self.version = np.full(origins.shape, np.nan), version(function)
        self.samples = np.zeros((len(origins), len(self.offsets), function.function_space().block_size))

    def at(self, points: Array) -> tuple[Array, Array, Array]:
        """By point and component: the value, the gradient and the Hessian. Collective."""
        places = (points - self.origins) / self.spacings
        self._sample(centres := np.round(places))
        t, size = (places - centres)[:, :, None], points.shape[1]
        widths, ones = self.spacings[:, :, None], np.ones_like(t)
        splines = [
            np.concatenate([(t - 0.5) ** 2 / 2, 0.75 - t**2, (t + 0.5) ** 2 / 2], axis=2),
            np.concatenate([t - 0.5, -2 * t, t + 0.5], axis=2) / widths,
            np.concatenate([ones, -2 * ones, ones], axis=2) / widths**2,
        ]

        def derivative(*axes: int) -> Array:
            weights = np.prod(
                [splines[axes.count(axis)][:, axis, self.offsets[:, axis] + 1] for axis in range(size)], axis=0
            )
            return np.asarray(np.einsum("nk,nkc->nc", weights, self.samples))

        hessians = [np.stack([derivative(one, other) for other in range(size)], axis=2) for one in range(size)]
        return derivative(), np.stack([derivative(axis) for axis in range(size)], axis=2), np.stack(hessians, axis=2)

    def _sample(self, centres: Array) -> None:
        before, self.version = self.version, version(self.read.function)
        is_new = (centres != self.centres).any(axis=1) | any(self.read.comm.allgather(before != self.version))
        grids = self.origins[is_new, None] + self.spacings[is_new, None] * (centres[is_new, None] + self.offsets)
        self.samples[is_new] = self.read(grids.reshape(-1, centres.shape[1]))[0].reshape(-1, *self.samples.shape[1:])
        self.centres = centres

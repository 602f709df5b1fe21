"""A `Function` as a smooth function of space, to be read at points that move.

Its own derivative jumps from cell to cell, which would give an objective a kink for each node. So each point reads it
through a quadratic B-spline on a small grid of its own. That keeps linear fields, and makes no new extremes.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, reduce
from itertools import product

import firedrake as fd
import numpy as np

from pde_tr.backend.changes import version
from pde_tr.backend.interface import Field, global_nodes, owned_nodes
from pde_tr.fem.corners import corners_of
from pde_tr.fem.cross_mesh import own_cell_nodes
from pde_tr.fem.fitting import ranges
from pde_tr.fem.location import Locator
from pde_tr.fem.matrices import Matrix, from_rows
from pde_tr.fem.motion import at_rest
from pde_tr.fem.reference_element import basis_at
from pde_tr.optimize.vectors import Array, Indices, Mask, count
from pde_tr.problem.expressions import mesh_of

MARGIN = 2.0  # of a cell, by which a field is extrapolated: the grid of a point on the boundary reaches no further


class PointValues:
    """At any points, of any rank. Beyond its mesh a field is soon constant, and it never changes its sign."""

    def __init__(self, function: fd.Function) -> None:
        self.function, self.space, mesh = function, function.function_space(), mesh_of(function)
        with at_rest(mesh):
            corners = corners_of(mesh, own_cell_nodes(mesh.coordinates.function_space()))
        self.nodes, self.comm, size = own_cell_nodes(self.space), mesh.comm, mesh.geometric_dimension
        self.locator = Locator(corners, size) if len(corners) else None
        points = corners.reshape(-1, size)
        self.boxes = self.comm.allgather((points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)))

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """A row for each point, and how many cells it lies outside."""
        table = self.function.dat.data_ro_with_halos.reshape(-1, self.space.block_size)
        found = self._nearest(points, table.shape[1], lambda nodes, basis: np.einsum("nk,nkc->nc", basis, table[nodes]))
        least, most = ranges(self.comm, table, table.shape[1])
        limits = np.where(least >= 0, least / 2, -np.inf), np.where(most <= 0, most / 2, np.inf)
        return np.clip(found[:, 2:], *limits), found[:, 1]

    def stencils(self, points: Array) -> Array:
        """A row for each point: the global numbers of its cell's nodes, and then their basis functions there."""
        numbers, width = global_nodes(self.space), 2 * self.space.cell_node_list.shape[1]
        return self._nearest(points, width, lambda nodes, basis: np.column_stack([numbers[nodes], basis]))[:, 2:]

    def _nearest(self, points: Array, width: int, read: Callable[[Indices, Array], Array]) -> Array:
        """The rows of `_own`, from the rank that has the nearest cell."""
        found = np.full((len(points), 2 + width), np.inf)

        def ask(by_rank: list[Indices]) -> None:
            asked = self.comm.alltoall([points[each] for each in by_rank])
            answers = self.comm.alltoall([self._own(each, width, read) for each in asked])
            for chosen, rows in zip(by_rank, answers, strict=True):
                found[chosen] = np.where(rows[:, :1] < found[chosen, :1], rows, found[chosen])

        least = reduce(np.minimum, self._gaps(points))
        ask([np.flatnonzero(each == least) for each in self._gaps(points)])
        # A box that is further away may still hold a nearer cell.
        ask([np.flatnonzero((least < each) & (each < found[:, 0])) for each in self._gaps(points)])
        return found

    def _gaps(self, points: Array) -> Iterator[Array]:
        """To one rank's box at a time, since all together would be as many as all ranks' points."""
        for low, high in self.boxes:
            yield np.linalg.norm(np.maximum(low - points, points - high).clip(min=0), axis=1)

    def _own(self, points: Array, width: int, read: Callable[[Indices, Array], Array]) -> Array:
        """By point: its distance from this rank's cells, the same in cells, and what is read from nodes and basis."""
        if self.locator is None or not len(points):
            return np.full((len(points), 2 + width), np.inf)
        cells = self.locator.cells_of(points)
        reference = self.locator.reference(cells, points)
        basis = basis_at(self.space, self.locator.clamped(reference, MARGIN))
        values = read(self.nodes[cells], basis)
        beyond = np.abs(reference - self.locator.clamped(reference)).max(axis=1)
        return np.column_stack([self.locator.distances(cells, points), beyond, values])


class SmoothSamples:
    def __init__(self, function: fd.Function, origins: Array, spacings: Array) -> None:
        """For each point: one node of its grid, and the spacing."""
        self.read, self.origins, self.spacings = PointValues(function), origins, spacings[:, None]
        self.offsets = np.array(list(product((-1, 0, 1), repeat=origins.shape[1])))
        self.centres, self.version = np.full(origins.shape, np.nan), version(function)
        self.samples = np.zeros((len(origins), len(self.offsets), function.function_space().block_size))

    def move_to(self, points: Array) -> None:
        """Sets the `samples`, and the `splines`: their weights, with the gradients and the Hessians of those. Collective."""
        places = (points - self.origins) / self.spacings
        self._sample(centres := np.round(places))
        t, axes = (places - centres)[:, :, None], range(points.shape[1])
        widths, ones = self.spacings[:, :, None], np.ones_like(t)
        splines = [
            np.concatenate([(t - 0.5) ** 2 / 2, 0.75 - t**2, (t + 0.5) ** 2 / 2], axis=2),
            np.concatenate([t - 0.5, -2 * t, t + 0.5], axis=2) / widths,
            np.concatenate([ones, -2 * ones, ones], axis=2) / widths**2,
        ]

        def derivative(*along: int) -> Array:
            return np.asarray(np.prod([splines[along.count(i)][:, i, self.offsets[:, i] + 1] for i in axes], axis=0))

        hessians = [np.stack([derivative(one, other) for other in axes], axis=2) for one in axes]
        self.splines = derivative(), np.stack([derivative(axis) for axis in axes], axis=2), np.stack(hessians, axis=2)

    def derivatives(self, samples: Array, order: int) -> Array:
        """By point and component: the value, the gradient or the Hessian."""
        return np.asarray(np.einsum("nk...,nkc->nc...", self.splines[order], samples))

    def _sample(self, centres: Array) -> None:
        before, self.version = self.version, version(self.read.function)
        is_new = (centres != self.centres).any(axis=1) | any(self.read.comm.allgather(before != self.version))
        self.samples[is_new] = self.read(self._grids(centres, is_new))[0].reshape(-1, *self.samples.shape[1:])
        self.centres = centres

    def _grids(self, centres: Array, chosen: Mask) -> Array:
        grids = self.origins[chosen, None] + self.spacings[chosen, None] * (centres[chosen, None] + self.offsets)
        return np.asarray(grids.reshape(-1, centres.shape[1]))


class LinearSamples(SmoothSamples):
    """For a field that changes. Its samples are a matrix times its values, so beyond its mesh it may change its sign."""

    @cached_property
    def stencils(self) -> Array:
        return np.zeros((*self.samples.shape[:2], 2 * self.read.space.cell_node_list.shape[1]))

    def _sample(self, centres: Array) -> None:
        if count(self.read.comm, is_new := (centres != self.centres).any(axis=1)):
            self.stencils[is_new] = self.read.stencils(self._grids(centres, is_new)).reshape(
                -1, *self.stencils.shape[1:]
            )
            nodes, basis = np.split(self.stencils.reshape(-1, self.stencils.shape[2]), 2, axis=1)
            order, starts = nodes.argsort(axis=1), nodes.shape[1] * np.arange(len(nodes) + 1)
            columns, entries = (np.take_along_axis(each, order, axis=1).ravel() for each in (nodes, basis))
            self.matrix = Matrix(
                from_rows(starts, columns.astype(int), entries, owned_nodes(self.read.space), self.read.comm)
            )
        self.centres, self.samples = centres, self.of(Field(self.read.function).read())

    def of(self, values: Array) -> Array:
        """The samples of a field with these values."""
        return self.matrix.multiply(values.reshape(-1, self.samples.shape[2]).T).T.reshape(self.samples.shape)

    def transposed(self, samples: Array) -> Array:
        return self.matrix.multiply(samples.reshape(-1, samples.shape[2]).T, transpose=True).T.ravel()

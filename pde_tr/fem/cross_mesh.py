"""Interpolation between meshes of about one domain. Firedrake's own is ten times slower, and knows no nearest point."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pde_tr.backend.interface import global_nodes, local_nodes, owned_cells, owned_nodes
from pde_tr.backend.internals.objects import base_of
from pde_tr.fem.corners import corners_of, mean_of, vertex_weights
from pde_tr.fem.hierarchy import layers_of
from pde_tr.fem.location import Location, Locator
from pde_tr.fem.reference_element import basis_at, nodes_of
from pde_tr.fem.regions import cell_regions
from pde_tr.optimize.vectors import Array, Indices
from pde_tr.precision import CELL_ROUND_OFF
from pde_tr.problem.types import FunctionSpace, Mesh, Sparse

INWARD = 1e-6  # of the way to a cell's centre: a node on a slit or an interface is looked for on its own side


def cell_nodes(space: FunctionSpace) -> Indices:
    """By cell of the base mesh, layer and node."""
    nodes, layers = space.cell_node_list[:, None, :], np.arange(layers_of(space.mesh()))[:, None]
    if not space.extruded:
        return nodes
    wrapped = space.offset_quotient if space.mesh().extruded_periodic else None
    steps = layers if wrapped is None else (layers + wrapped) % len(layers) - wrapped % len(layers)
    return np.asarray(nodes + steps * space.offset)


def own_cell_nodes(space: FunctionSpace) -> Indices:
    """A row for each of this rank's cells. On an extruded mesh they count layer by layer within each column."""
    return cell_nodes(space)[: owned_cells(space.mesh())].reshape(-1, space.cell_node_list.shape[1])


class MeshPair:
    """Each rank holds those cells of the source that lie near its own cells of the target."""

    def __init__(self, source: Mesh, target: Mesh) -> None:
        self.source, self.target, self.comm = source, target, target.comm
        self.corners, self.regions = corners_of(base_of(target)), cell_regions(base_of(target))
        self.located: dict[object, Location] = {}
        own = corners_of(base_of(source))[: owned_cells(source)]
        self.sent = self._near_each_rank(own)
        regions = cell_regions(base_of(source))
        self.has_regions = len(regions.labels) > 2 and regions.labels == self.regions.labels
        self.near_corners, self.near_regions = self._received(own), self._received(regions.numbers)

    def _near_each_rank(self, corners: Array) -> list[Indices]:
        if self.comm.size == 1:
            return [np.arange(len(corners))]
        points = self.corners.reshape(-1, self.corners.shape[2])
        boxes = self.comm.allgather((points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)))
        low, high = corners.min(axis=1), corners.max(axis=1)
        reach = (high - low).max(axis=1, keepdims=True)
        gaps = (np.maximum(first - high, low - last).max(axis=1, keepdims=True) - reach for first, last in boxes)
        # A rank with no cells is infinitely far from all, and needs none.
        return [np.flatnonzero((each <= max(each.min(initial=np.inf), 0)) & np.isfinite(each)) for each in gaps]

    def _received(self, by_cell: NDArray[Any]) -> NDArray[Any]:
        return np.concatenate(self.comm.alltoall([by_cell[each] for each in self.sent]))

    @cached_property
    def locator(self) -> Locator:
        dimension = base_of(self.source).topological_dimension
        return Locator(self.near_corners, dimension, self.near_regions if self.has_regions else None)

    def _location(self, space: FunctionSpace) -> Location:
        """Of this rank's nodes. On an extruded mesh, the cells count layer by layer within each column."""
        nodes, dimension = cell_nodes(space), base_of(self.target).topological_dimension
        places = np.empty(local_nodes(space), dtype=np.int64)
        places[nodes.reshape(-1)] = np.arange(nodes.size)
        owners, layers, local = np.unravel_index(places[: owned_nodes(space)], nodes.shape)
        within = nodes_of(space)
        corners = self.corners.take(owners, axis=0)
        weights = vertex_weights(within[:, :dimension], corners.shape[1]).take(local, axis=0)
        points = np.einsum("nk,nkj->nj", weights, corners)
        regions = self.regions.numbers[owners] if self.has_regions else None
        cells = self.locator.cells_of(points + INWARD * (mean_of(corners) - points), regions)
        reference = self.locator.reference(cells, points)
        if not space.extruded:
            return Location(cells, reference)
        count, height = layers_of(self.source), within[local, dimension]
        heights = (layers + height) * (scale := count / layers_of(self.target))
        found = np.floor(heights + INWARD * scale * (0.5 - height)).astype(int).clip(0, count - 1)
        return Location(cells * count + found, np.column_stack([reference, heights - found]))

    def rows(self, source: FunctionSpace, target: FunctionSpace, margin: float = 0.0) -> Sparse:
        """For one component, with global columns. The source is extrapolated by this share of a cell at most."""
        columns = self._received(global_nodes(source)[cell_nodes(source)])
        shape = owned_nodes(target), source.dim() // source.block_size
        if not shape[0]:
            return sparse.csr_matrix(shape)
        if (key := (target.sub(0) if target.value_shape else target).ufl_element()) not in self.located:
            self.located[key] = self._location(target)
        found, dimension = self.located[key], self.locator.dimension
        reference = np.column_stack(
            [self.locator.clamped(found.reference[:, :dimension], margin), found.reference[:, dimension:]]
        )
        table = basis_at(source, reference)
        return basis_rows(table, columns.reshape(-1, table.shape[1]).take(found.cells, axis=0), shape)


def basis_rows(table: Array, columns: Indices, shape: tuple[int, int]) -> Sparse:
    """An interpolation for one component, from the values of a cell's basis at each node."""
    is_entry = np.abs(table) > CELL_ROUND_OFF
    starts = np.concatenate([[0], np.count_nonzero(is_entry, axis=1).cumsum()])
    return sparse.csr_matrix((table[is_entry], columns[is_entry], starts), shape)


def nearest_points(mesh: fd.MeshGeometry, points: Array) -> Array:
    """Those outside the mesh are moved onto it."""
    corners, found = corners_of(mesh)[: owned_cells(mesh)], np.full_like(points, np.inf)
    if len(corners):
        locator = Locator(corners, mesh.topological_dimension)
        cells = locator.cells_of(points)
        found = locator.physical(cells, locator.clamped(locator.reference(cells, points)))
    distances = np.linalg.norm(found - points, axis=1)
    is_best = distances == mesh.comm.allreduce(distances, op=np.minimum)
    return np.asarray(mesh.comm.allreduce(np.where(is_best[:, None], found, -np.inf), op=np.maximum))

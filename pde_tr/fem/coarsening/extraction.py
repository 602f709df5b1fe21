"""From a Firedrake mesh to the arrays of this rank's cells."""

import numpy as np
from finat.element_factory import as_fiat_cell

from pde_tr.backend.interface import owned_cells
from pde_tr.fem.coarsening.arrays import CUT, MeshArrays, joined, rounded, unique_rows
from pde_tr.fem.corners import corners_of
from pde_tr.fem.regions import FACETS, cell_regions, regions_of
from pde_tr.optimize.vectors import Array, Indices, Mask
from pde_tr.problem.types import Mesh


def own_part(mesh: Mesh) -> MeshArrays:
    plex, corners, owned = mesh.topology_dm, corners_of(mesh), owned_cells(mesh)
    first, end = plex.getDepthStratum(0)
    cells = mesh.cell_closure[:, : corners.shape[1]] - first
    points = np.zeros((end - first, corners.shape[2]))
    points[cells] = corners
    names = plex.getVertexNumbering().indices.astype(np.int64)
    names, is_shared = np.where(names < 0, -1 - names, names), _shared_with_ranks(mesh)[first:end]
    if (
        "Discontinuous" in str(mesh.coordinates.ufl_element().family())
        or mesh.coordinates.ufl_element().family() == "DQ"
    ):
        points, vertices, cells = _unfolded(cells, corners)
        names, is_shared = names[vertices], (is_shared | (np.bincount(vertices, minlength=len(names)) > 1))[vertices]
    regions = cell_regions(mesh).numbers
    facets, labels = _features(mesh, cells, regions, is_shared)
    return MeshArrays(
        mesh.topological_dimension, points, names, is_shared, cells[:owned], regions[:owned], facets, labels
    ).compacted()


def gathered(mesh: Mesh) -> MeshArrays | None:
    """The whole mesh, on rank 0. Its cells are those of each rank in turn, and keep the order of their vertices."""
    parts = mesh.comm.gather(own_part(mesh))
    return parts and joined(parts)[0]


def _shared_with_ranks(mesh: Mesh) -> Mask:
    plex = mesh.topology_dm
    is_shared = np.zeros(plex.getChart()[1], dtype=bool)
    if mesh.comm.size > 1:
        is_shared |= plex.getPointSF().computeDegree() > 0
        is_shared[plex.getPointSF().getGraph()[1]] = True
    return is_shared


def _unfolded(cells: Indices, corners: Array) -> tuple[Array, Indices, Indices]:
    """Of a periodic mesh: its points, the vertex of each, and the cells in terms of the points."""
    points = corners.reshape(-1, corners.shape[2])
    first, numbers = unique_rows(np.column_stack([cells.ravel(), rounded(points)]))
    return points[first], cells.ravel()[first], numbers.reshape(cells.shape)


def _features(mesh: Mesh, cells: Indices, regions: Indices, is_shared: Mask) -> tuple[Indices, Indices]:
    """The facets that a coarser mesh must follow, and their regions."""
    plex, owned, labels = mesh.topology_dm, owned_cells(mesh), regions_of(mesh, FACETS).numbers
    first, _ = plex.getHeightStratum(1)
    sides = as_fiat_cell(mesh.ufl_cell()).get_topology()[mesh.topological_dimension - 1]
    vertices = np.array([sides[index] for index in sorted(sides)])
    facets, is_feature = mesh.cell_closure[:, -1 - len(vertices) : -1] - first, labels > 0
    if plex.getStratumSize("exterior_facets", 1):
        exterior = plex.getStratumIS("exterior_facets", 1).indices - first
        is_feature[exterior[(exterior >= 0) & (exterior < len(labels))]] = True
    if regions.any():
        one_side = np.zeros(len(labels), dtype=np.int64)
        one_side[facets] = regions[:, None]
        is_feature[facets[one_side[facets] != regions[:, None]]] = True
    is_listed = is_feature[facets[:owned]]
    if is_shared.any():
        is_listed |= is_shared[cells[:owned]][:, vertices].all(axis=2)
    cell, side = np.nonzero(is_listed)
    found, facet = cells[cell[:, None], vertices[side]], facets[cell, side]
    kept, numbers = unique_rows(np.sort(found, axis=1))
    kept = kept[is_feature[facet[kept]] | (np.bincount(numbers) == 1)]
    return found[kept], np.where(is_feature[facet[kept]], labels[facet[kept]], CUT)

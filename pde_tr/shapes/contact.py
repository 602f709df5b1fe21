"""Whether parts of the boundary have passed through each other. Every rank holds the cells at the boundary."""

import numpy as np
from finat.element_factory import as_fiat_cell

from pde_tr.backend.interface import owned_cells
from pde_tr.fem.corners import corners_of, mean_of, vertex_weights
from pde_tr.fem.cross_mesh import cell_nodes
from pde_tr.fem.hierarchy import layers_of
from pde_tr.fem.location import Locator
from pde_tr.fem.reference_element import basis_at
from pde_tr.optimize.vectors import Array, Indices, Mask, count, largest
from pde_tr.precision import HALF_DIGITS
from pde_tr.problem.displacement import displacement_space, is_periodic
from pde_tr.problem.types import Mesh

# [tuned] Of a cell: a point lies this far outside a facet, and this far from its vertex. A notch of half a degree counts as shut.
OUTSIDE, ALONG = 1e-3, 0.1
Facets = tuple[Indices, Indices]
"""The cell of each, and its vertices among that cell's."""


def overlaps(mesh: Mesh) -> int:
    """How many points just outside the boundary lie in the mesh, as it is now."""
    if (size := mesh.topological_dimension) == 1:
        return 0
    corners, parts = _in_layers(mesh) if mesh.extruded else (corners_of(mesh), [_outer_facets(mesh)])
    points = np.concatenate([_outside(corners, *each) for each in parts])
    if is_periodic(mesh):
        points = (points + _periods(mesh)[:, None]).reshape(-1, size)
    cells = corners[np.unique(np.concatenate([each for each, _ in parts]))]
    if cells.shape[1] == 6:  # a prism is a hexahedron with an edge in the middle of one side
        cells = np.concatenate([cells, (cells[:, 2:4] + cells[:, 4:]) / 2], axis=1)
    if not len(cells := np.concatenate(mesh.comm.allgather(cells))):
        return 0
    return count(mesh.comm, _is_inside(Locator(cells, size), points) if len(points) else points[:, 0] > 0)


def _is_inside(layer: Locator, points: Array) -> Mask:
    """In a bent cell the search for a point may fail, and end anywhere."""
    cells = layer.cells_of(points)
    misses = layer.physical(cells, layer.reference(cells, points)) - points
    is_found = np.abs(np.einsum("nij,nj->ni", layer.inverses[cells], misses)).max(axis=1) < OUTSIDE / 10
    return np.asarray(is_found & (layer.distances(cells, points) == 0))


def _outer_facets(mesh: Mesh) -> Facets:
    """Of an extruded mesh, those of its base."""
    cell = mesh.ufl_cell().sub_cells[0] if mesh.extruded else mesh.ufl_cell()
    sides = as_fiat_cell(cell).get_topology()[cell.topological_dimension - 1]
    vertices = np.array([sides[index] for index in sorted(sides)])
    cells, places = np.nonzero(
        np.isin(mesh.cell_closure[: owned_cells(mesh), -1 - len(vertices) : -1], mesh.exterior_facets.facets)
    )
    return cells, vertices[places]


def _in_layers(mesh: Mesh) -> tuple[Array, list[Facets]]:
    """The corners, column by column, with the sides and the ends. A cell's lower and upper vertices take turns."""
    space, layers = mesh.coordinates.function_space(), layers_of(mesh)
    table = basis_at(space, np.array(as_fiat_cell(mesh.ufl_cell()).get_vertices()))
    corners = table @ mesh.coordinates.dat.data_ro_with_halos[cell_nodes(space).reshape(-1, table.shape[1])]
    (columns, vertices), lowest = _outer_facets(mesh), layers * np.arange(owned_cells(mesh))
    cells = (layers * columns[:, None] + np.arange(layers)).ravel()
    sides = cells, np.hstack([2 * vertices, 2 * vertices + 1]).repeat(layers, axis=0)
    ends = [(lowest + top * (layers - 1), np.arange(top, len(table), 2)[None]) for top in (0, 1)]
    return corners, [sides, *ends]


def _outside(corners: Array, cells: Indices, vertices: Indices) -> Array:
    facets = corners[cells[:, None], vertices]
    centres = mean_of(facets)[:, None]
    if facets.shape[1] == 4:  # the way to a twisted quadrilateral's centre leaves it
        points = vertex_weights(ALONG / 2 + (1 - ALONG) * np.indices((2, 2)).reshape(2, -1).T, 4) @ facets
    else:
        points = facets + ALONG * (centres - facets)
    points += OUTSIDE * (centres - mean_of(corners[cells])[:, None])
    return np.asarray(points.reshape(-1, corners.shape[2]))


def _periods(mesh: Mesh) -> Array:
    """The differences between the places of one vertex, zero among them."""
    nodes, space = displacement_space(mesh).cell_node_list, mesh.coordinates.function_space()
    places = mesh.coordinates.dat.data_ro_with_halos[space.cell_node_list]
    one = np.empty((nodes.max(initial=-1) + 1, places.shape[2]))
    one[nodes] = places
    unit, jumps = HALF_DIGITS * largest(mesh.comm, places), (places - one[nodes]).reshape(-1, places.shape[2])
    found = np.concatenate(mesh.comm.allgather(np.unique(np.round(jumps / unit), axis=0)))
    return np.asarray(unit * np.unique(np.concatenate([found, -found]), axis=0))

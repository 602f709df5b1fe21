"""Whether parts of the boundary have passed through each other. Every rank holds the cells at the boundary."""

import numpy as np
from finat.element_factory import as_fiat_cell

from pde_tr.backend.interface import owned_cells
from pde_tr.fem.corners import corners_of, mean_of
from pde_tr.fem.location import Locator
from pde_tr.optimize.vectors import count
from pde_tr.problem.types import Mesh

# [tuned] Of a cell: a point lies this far outside a facet, and this far from its vertex. A notch of half a degree counts as shut.
OUTSIDE, ALONG = 1e-3, 0.1


def overlaps(mesh: Mesh) -> int:
    """How many points just outside the boundary lie in the mesh, as it is now."""
    if (size := mesh.topological_dimension) == 1:
        return 0
    sides = as_fiat_cell(mesh.ufl_cell()).get_topology()[size - 1]
    vertices = np.array([sides[index] for index in sorted(sides)])
    cells, places = np.nonzero(
        np.isin(mesh.cell_closure[: owned_cells(mesh), -1 - len(vertices) : -1], mesh.exterior_facets.facets)
    )
    corners = corners_of(mesh)
    facets = corners[cells[:, None], vertices[places]]
    centres = mean_of(facets)[:, None]
    points = facets + ALONG * (centres - facets) + OUTSIDE * (centres - mean_of(corners[cells])[:, None])
    layer = Locator(np.concatenate(mesh.comm.allgather(corners[np.unique(cells)])), size)
    points = points.reshape(-1, size)
    return count(mesh.comm, layer.distances(layer.cells_of(points), points) == 0 if len(points) else points[:, 0] > 0)

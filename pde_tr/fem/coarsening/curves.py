"""Coarsens a curve in the plane or in space, such as the circle that an annulus is extruded from."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, depth_first_order

from pde_tr.fem.coarsening.arrays import MeshArrays, unique_rows

FEWEST_IN_RING = 3  # cells of a closed curve or a periodic axis: two would have the same vertices
CORNER = np.cos(np.pi / 4)  # Mmg's limit for a smooth bend


def coarser_curve(mesh: MeshArrays, ratio: float) -> MeshArrays:
    count, (tails, heads) = len(mesh.points), mesh.cells.T
    tangents = mesh.points[heads] - mesh.points[tails]
    tangents /= np.linalg.norm(tangents, axis=1, keepdims=True)
    bends = np.zeros_like(mesh.points)
    np.add.at(bends, mesh.cells.T.ravel(), np.concatenate([tangents, -tangents]))
    is_kept = (np.bincount(mesh.cells.ravel()) != 2) | ((bends**2).sum(axis=1) > 2 - 2 * CORNER)
    is_kept[mesh.facets] = True
    graph = sparse.csr_matrix((np.ones(len(tails)), (tails, heads)), (count, count))
    for start in np.unique(connected_components(graph, directed=False)[1], return_index=True)[1]:
        order = depth_first_order(graph, start, directed=False, return_predecessors=False)
        is_kept[order[:: max(min(round(ratio), len(order) // FEWEST_IN_RING), 1)]] = True
    # Cells that meet at a vertex which goes become one, whose ends are the two vertices that stay.
    goes = ~is_kept[mesh.cells]
    meetings = sparse.csr_matrix((np.ones(goes.sum()), (np.nonzero(goes)[0], mesh.cells[goes])), (len(tails), count))
    groups = connected_components(meetings @ meetings.T, directed=False)[1]
    ends = np.column_stack([groups[np.nonzero(~goes)[0]], mesh.cells[~goes]])
    cells = ends[unique_rows(ends)[0], 1].reshape(-1, 2)
    return replace(
        mesh, cells=cells, cell_regions=mesh.cell_regions[np.unique(groups, return_index=True)[1]]
    ).compacted()

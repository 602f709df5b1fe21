"""A first cut of a flat mesh, which spares Mmg nearly all its work: a few inner points, and every feature, triangulated anew.

The result does not depend on the number of ranks.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import Delaunay, KDTree

from pde_tr.fem.coarsening.arrays import CUT, MeshArrays, rounded, unique_rows, whole
from pde_tr.fem.corners import mean_of
from pde_tr.optimize.vectors import Array, Indices, total
from pde_tr.problem.types import Comm

SHIFT = np.sqrt([2.0, 3.0]) % 1  # of the bins, so that no cell of a regular mesh lies between two
OPENING = 1e-3  # [tuned] of its edges' length: a slit's two sides must be apart to be triangulated


def thinned(part: MeshArrays, ratio: float, comm: Comm) -> tuple[MeshArrays, Array] | None:
    """On rank 0, with the width that is wanted at each point. `None` there too if the triangulation misses a feature."""
    samples, sides = comm.gather(_samples(part, ratio, comm)), comm.gather(_sides(part))
    if samples is None:
        return None
    samples, sides = _best_in_bins(np.concatenate(samples))[:, -3:], np.concatenate(sides)
    corners, edges, (regions, labels) = *_outline(sides), sides[:, -2:].T.astype(int)
    lengths = np.linalg.norm(np.subtract(*corners[edges.T]), axis=1)
    gaps, nearest = KDTree(mean_of(corners[edges])).query(samples[:, :2])
    inner = samples[gaps > np.maximum(lengths[nearest], samples[:, 2] / 2), :2]
    low, high = corners.min(axis=0), corners.max(axis=0)
    frame = low + (high - low) * np.array([[-1, -1], [2, -1], [2, 2], [-1, 2]])  # a straight hull would leave slivers
    points = np.concatenate([corners, inner, frame])
    if (found := _inside(Delaunay(points - low), edges, regions)) is None:
        return None
    once = unique_rows(np.sort(edges, axis=1))[0]
    mesh = whole(2, points, *found, edges[once], labels[once]).compacted()
    return mesh, samples[KDTree(samples[:, :2]).query(mesh.points)[1], 2]


def _samples(part: MeshArrays, ratio: float, comm: Comm) -> Array:
    """Centres of cells, one in each bin of the wanted width. Bins come in sizes that double, and lie as bricks do."""
    centres, logarithms = mean_of(part.points[part.cells]), np.log2(ratio * part.widths())
    usual = round(total(comm, logarithms.sum()) / total(comm, len(logarithms)), 3)
    sizes = np.round(logarithms - usual)
    scaled = centres / np.exp2(usual + sizes)[:, None] / [1, np.sqrt(0.75)] + SHIFT
    scaled[:, 0] += np.floor(scaled[:, 1]) / 2
    bins = np.floor(scaled)
    misses = ((scaled - bins - 0.5) ** 2).sum(axis=1)
    near = misses < (2 / ratio) ** 2  # a bin has some so near its centre, and sorting all would be slow
    rows = np.column_stack([sizes[near], bins[near], misses[near], centres[near], np.exp2(logarithms[near].round(6))])
    return _best_in_bins(rows)


def _best_in_bins(samples: Array) -> Array:
    samples = samples[np.argsort(samples[:, 3], kind="stable")]
    samples = samples[unique_rows(samples[:, :3])[0]]
    return np.column_stack([samples[:, :4], rounded(samples[:, 4:6]), samples[:, 6]])


def _sides(part: MeshArrays) -> Array:
    """For each feature and cell at it: the names and points of its ends, with the cell on the left, and both regions."""
    facets, labels = (each[part.facet_regions != CUT] for each in (part.facets, part.facet_regions))
    count = len(part.points)
    known = sparse.csr_matrix((labels + 1, tuple(np.sort(facets, axis=1).T)), (count, count))
    is_end = np.bincount(facets.ravel(), minlength=count) > 0
    near = np.flatnonzero(sum(is_end[each].astype(np.int8) for each in part.cells.T) >= 2)
    cells, corners = part.cells[near], part.points[part.cells[near]]
    cells = np.where(np.linalg.det(corners[:, 1:] - corners[:, :1])[:, None] > 0, cells, cells[:, ::-1])
    edges = cells[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)
    found = np.ravel(known[tuple(np.sort(edges, axis=1).T)]) - 1 if len(edges) else labels[:0]
    regions = np.repeat(part.cell_regions[near], 3)
    sides = np.column_stack([part.names[edges], part.points[edges].reshape(-1, 4), regions, found])
    return np.asarray(sides[found >= 0], dtype=float)


def _outline(sides: Array) -> tuple[Array, Indices]:
    """The features' points, sorted by their coordinates, and each side's ends among them."""
    _, first, ends = np.unique(sides[:, :2].ravel(), return_index=True, return_inverse=True)
    points, along = sides[:, 2:6].reshape(-1, 2)[first], sides[:, 4:6] - sides[:, 2:4]
    inward = np.zeros_like(points)
    np.add.at(inward, ends, np.repeat(along[:, ::-1] * [-1, 1], 2, axis=0))
    _, places = unique_rows(rounded(points))
    points = points + OPENING * inward * (np.bincount(places)[places] > 1)[:, None]
    kept, places = unique_rows(points)
    return points[kept], places[ends].reshape(-1, 2)


def _inside(triangulation: Delaunay, edges: Indices, regions: Indices) -> tuple[Indices, Indices] | None:
    """The triangles that the features enclose, and their regions."""
    cells, count = triangulation.simplices, len(triangulation.points)
    tails, heads, owners = cells[:, [1, 2, 0]].ravel(), cells[:, [2, 0, 1]].ravel(), np.repeat(range(len(cells)), 3)
    on_left = np.ravel(sparse.csr_matrix((owners + 1, (tails, heads)), (count, count))[tuple(edges.T)]) - 1
    if (on_left < 0).any():
        return None
    walls = sparse.csr_matrix((np.ones(len(edges)), tuple(edges.T)), (count, count))
    neighbours = triangulation.neighbors.ravel()
    is_open = (neighbours >= 0) & (np.ravel((walls + walls.T)[tails, heads]) == 0)
    graph = sparse.csr_matrix((np.ones(is_open.sum()), (owners[is_open], neighbours[is_open])), (len(cells),) * 2)
    number, pieces = connected_components(graph, directed=False)
    found = np.full(number, -1)
    found[pieces[on_left]] = regions
    return cells[found[pieces] >= 0], found[pieces][found[pieces] >= 0]

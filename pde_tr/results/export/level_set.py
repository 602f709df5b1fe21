"""The solid where a field is positive: cut from the mesh, meshed anew, and smoothed.

The void stays in the mesh until the end. While no cell of either turns over, the surface cannot pass through itself.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pde_tr.fem.coarsening.arrays import MeshArrays, unique_rows, whole
from pde_tr.fem.coarsening.remeshing import remeshed
from pde_tr.fem.coarsening.smoothing import smoothed
from pde_tr.fem.coarsening.splitting import into_simplices
from pde_tr.fem.coarsening.surface import are_among, creases, surface_of
from pde_tr.optimize.vectors import Array, Indices, Mask

# [tuned] of an edge, between a cut and its ends: no piece is flat, and the surface touches itself nowhere
NEAREST = 0.01


def solid_of(mesh: MeshArrays, values: Array) -> tuple[MeshArrays, bool]:
    """And whether its cells are well shaped. If Mmg fails, they are the pieces of the cut."""
    count = 1 if mesh.is_simplicial else 2 if mesh.dimension == 2 else 6
    mesh = mesh if mesh.is_simplicial else into_simplices(mesh)
    values = _without_specks(mesh, values, count)
    if (is_inside := values > 0).all() or not is_inside.any():
        return _only(mesh, np.full(len(mesh.cells), is_inside.all())), True
    pieces, widths = _cut(mesh, values)
    # Only the old facets have corners, and the steps of the cut are worth no smaller cells.
    sharp = creases(pieces.points, pieces.facets, pieces.facet_regions)
    options = {"angle": 0, "hmin": float(widths.min() / 2**0.5)}
    if found := remeshed(pieces, widths, creases=sharp, options=options):
        pieces, is_solid = found[0], found[0].cell_regions % 2 == 1
        # In 3D Mmg lists the cut among the facets, under a cell's region.
        is_old = ~(_have(pieces.cells[is_solid], pieces.facets) & _have(pieces.cells[~is_solid], pieces.facets))
        pieces = replace(pieces, facets=pieces.facets[is_old], facet_regions=pieces.facet_regions[is_old])
        pieces = smoothed(pieces, surface_of(pieces, is_solid))
    solid = _only(pieces, pieces.cell_regions % 2 == 1)
    return replace(solid, cell_regions=solid.cell_regions // 2), found is not None


def _edges(simplices: Indices) -> Indices:
    return simplices[:, list(combinations(range(simplices.shape[1]), 2))]


def _without_specks(mesh: MeshArrays, values: Array, count: int) -> Array:
    """An island round a single vertex, and smaller than a cell of `count` simplices, would only make a solve singular."""
    edges, is_inside = _edges(mesh.cells).reshape(-1, 2), values > 0
    edges = edges[is_inside[edges].all(axis=1)]
    graph = sparse.csr_matrix((np.ones(len(edges)), tuple(edges.T)), (len(values),) * 2)
    pieces = connected_components(graph, directed=False)[1]
    own = values[mesh.cells]
    tops = own.argmax(axis=1)
    top = own.max(axis=1, keepdims=True).clip(min=np.finfo(float).tiny)
    shares = (top / (top - own.clip(max=0.0))).prod(axis=1)  # of each simplex, if only its top is inside
    sizes = np.bincount(mesh.cells[np.arange(len(own)), tops], shares, len(values))
    is_speck = is_inside & (np.bincount(pieces)[pieces] == 1) & (sizes < count)
    return np.where(is_speck, -values, values)


def _cut(mesh: MeshArrays, values: Array) -> tuple[MeshArrays, Array]:
    """With the old widths at all points. A cell's region is twice the old one, plus 1 inside."""
    edges, size, is_inside = np.sort(_edges(mesh.cells).reshape(-1, 2), axis=1), len(values), values > 0
    edges = edges[is_inside[edges[:, 0]] != is_inside[edges[:, 1]]]
    tails, heads = edges[unique_rows(edges)[0]].T
    shares = np.clip(values[tails] / (values[tails] - values[heads]), NEAREST, 1 - NEAREST)[:, None]
    table = np.column_stack([mesh.points, mesh.at_points(mesh.widths())])
    table = np.concatenate([table, (1 - shares) * table[tails] + shares * table[heads]])
    signs = np.concatenate([np.where(is_inside, 1, -1), np.zeros(len(tails), dtype=int)])

    def split(simplices: Indices, regions: Indices) -> tuple[Indices, Indices]:
        """All halve their edges in one order, so neighbours agree on the sides that they share."""
        while True:
            ends = np.sort(_edges(simplices), axis=2)
            is_crossed = signs[ends].prod(axis=2) < 0
            if not (rows := is_crossed.any(axis=1)).any():
                return simplices, regions
            keys = np.where(is_crossed, ends[..., 0] * size + ends[..., 1], size**2)[rows].min(axis=1)
            edge = np.searchsorted(tails * size + heads, keys)[:, None]
            halves = [np.where(simplices[rows] == end[edge], size + edge, simplices[rows]) for end in (tails, heads)]
            simplices = np.concatenate([simplices[~rows], *halves])
            regions = np.concatenate([regions[~rows], regions[rows], regions[rows]])

    cells, regions = split(mesh.cells, mesh.cell_regions)
    regions = 2 * regions + (signs[cells].max(axis=1) > 0)
    return whole(mesh.dimension, table[:, :-1], cells, regions, *split(mesh.facets, mesh.facet_regions)), table[:, -1]


def _have(cells: Indices, facets: Indices) -> Mask:
    """Whether each facet is a side of one of the cells."""
    size = facets.shape[1]
    sides = cells[:, list(combinations(range(size + 1), size))].reshape(-1, size)
    return are_among(facets, sides)


def _only(mesh: MeshArrays, chosen: Mask) -> MeshArrays:
    kept = _have(mesh.cells[chosen], mesh.facets)
    cells, facets = (mesh.cells[chosen], mesh.cell_regions[chosen]), (mesh.facets[kept], mesh.facet_regions[kept])
    return whole(mesh.dimension, mesh.points, *cells, *facets).compacted()

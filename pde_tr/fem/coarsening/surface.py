"""The surface of some simplices: its orientation, and where it is not smooth."""

from itertools import combinations

import numpy as np

from pde_tr.fem.coarsening.arrays import MeshArrays, unique_rows
from pde_tr.fem.coarsening.curves import CORNER
from pde_tr.optimize.vectors import Array, Indices, Mask


def area_vectors(points: Array, facets: Indices) -> Array:
    """To the right of an edge, or by the right-hand rule for a triangle."""
    spans = points[facets[:, 1:]] - points[facets[:, :1]]
    return np.asarray(spans[:, 0, ::-1] * [1, -1] if facets.shape[1] == 2 else np.cross(spans[:, 0], spans[:, 1]) / 2)


def surface_of(mesh: MeshArrays, chosen: Mask | None = None) -> Indices:
    """The sides that only one of the chosen cells has, with their area vectors outwards."""
    cells, size = mesh.cells if chosen is None else mesh.cells[chosen], mesh.dimension
    sides = cells[:, list(combinations(range(size + 1), size))].reshape(-1, size)
    first, numbers = unique_rows(np.sort(sides, axis=1))
    outer = first[np.bincount(numbers) == 1]
    facets, opposite = sides[outer], cells[:, ::-1].ravel()[outer]
    is_inward = (area_vectors(mesh.points, facets) * (mesh.points[opposite] - mesh.points[facets[:, 0]])).sum(
        axis=1
    ) > 0
    return np.where(is_inward[:, None], facets[:, ::-1], facets)


def are_among(facets: Indices, others: Indices) -> Mask:
    _, numbers = unique_rows(np.sort(np.concatenate([facets, others]), axis=1))
    return np.isin(numbers[: len(facets)], numbers[len(facets) :])


def creases(points: Array, facets: Indices, regions: Indices, cosine: float = CORNER) -> tuple[Indices, Indices]:
    """The edges at which facets bend by more than the angle with this cosine; and the corners of those, and of the
    borders between the regions."""
    if facets.shape[1] == 2:
        return facets[:0], _corners(points, facets, cosine)
    edges = np.sort(facets[:, [[1, 2], [0, 2], [0, 1]]].reshape(-1, 2), axis=1)
    along, across = _unit(points[edges[:, 1]] - points[edges[:, 0]]), points[facets.ravel()] - points[edges[:, 0]]
    first, numbers = unique_rows(edges)
    is_sharp = _is_bent(numbers, _unit(across - along * (along * across).sum(axis=1, keepdims=True)), cosine)
    is_border = np.bincount(numbers, np.repeat(regions, 3) != np.repeat(regions, 3)[first][numbers]) > 0
    return edges[first[is_sharp]], _corners(points, edges[first[is_sharp | is_border]], cosine)


def _corners(points: Array, edges: Indices, cosine: float) -> Indices:
    ends, numbers = np.unique(edges.ravel(), return_inverse=True)
    return np.asarray(ends[_is_bent(numbers, _unit(points[edges[:, ::-1].ravel()] - points[edges.ravel()]), cosine)])


def _is_bent(places: Indices, directions: Array, cosine: float) -> Mask:
    """Unless just two directions leave a place, and they are about opposite."""
    sums = np.zeros((places.max(initial=-1) + 1, directions.shape[1]))
    np.add.at(sums, places, directions)
    return np.asarray((np.bincount(places) != 2) | ((sums**2).sum(axis=1) > 2 - 2 * cosine))


def _unit(vectors: Array) -> Array:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))

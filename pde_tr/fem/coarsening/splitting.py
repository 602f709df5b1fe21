"""Cubes into simplices, which Mmg can coarsen, and simplices into cubes, on which the user's elements live."""

from dataclasses import replace
from itertools import product

import numpy as np

from pde_tr.fem.coarsening.arrays import MeshArrays, unique_rows
from pde_tr.optimize.vectors import Indices


def into_simplices(mesh: MeshArrays) -> MeshArrays:
    def cones(cubes: Indices) -> Indices:
        """From the vertex with the least name to the sides that lack it. Neighbours then agree on each diagonal."""
        if cubes.shape[1] == 2:
            return cubes[:, None, :]
        apex, rows = mesh.names[cubes].argmin(axis=1), np.arange(len(cubes))[:, None]
        vertices, sides = np.arange(cubes.shape[1]), []
        for bit in 2 ** np.arange(int(np.log2(cubes.shape[1]))):
            sides.append(cones(cubes[rows, vertices[vertices & bit == 0] + (bit & ~apex)[:, None]]))
        bases = np.concatenate(sides, axis=1)
        return np.concatenate(
            [np.broadcast_to(cubes[rows, apex[:, None]][:, None], (*bases.shape[:2], 1)), bases], axis=2
        )

    return _with_pieces(mesh, cones(mesh.cells), cones(mesh.facets))


def into_cubes(mesh: MeshArrays) -> MeshArrays:
    """One at each vertex of a simplex, up to the centres of the edges, faces and cell that have that vertex."""
    size = mesh.dimension + 1

    def spans(simplices: Indices) -> Indices:
        """For each vertex of each cube, the points whose centre it is, padded with -1."""
        count = simplices.shape[1]
        bits = np.array(list(product([False, True], repeat=count - 1)))
        chosen = np.array([np.insert(bits, own, True, axis=1) for own in range(count)])
        members = np.where(chosen, simplices[:, None, None, :], -1).reshape(-1, count)
        return np.sort(np.pad(members, [(0, 0), (0, size - count)], constant_values=-1), axis=1)

    members = np.concatenate([of_cells := spans(mesh.cells), spans(mesh.facets)])
    first, numbers = unique_rows(members)
    members, is_member = members[first], members[first] >= 0
    points = (mesh.points[members] * is_member[..., None]).sum(axis=1) / is_member.sum(axis=1, keepdims=True)
    _, names = unique_rows(np.sort(np.where(is_member, mesh.names[members], -1), axis=1))
    cells = numbers[: len(of_cells)].reshape(-1, size, 2 ** (size - 1))
    facets = numbers[len(of_cells) :].reshape(-1, size - 1, 2 ** (size - 2))
    return _with_pieces(
        replace(mesh, points=points, names=names, is_shared=np.bincount(names)[names] > 1), cells, facets
    )


def _with_pieces(mesh: MeshArrays, cells: Indices, facets: Indices) -> MeshArrays:
    """Both list the pieces of each entity along their second axis."""
    return replace(
        mesh,
        cells=cells.reshape(-1, cells.shape[2]),
        cell_regions=np.repeat(mesh.cell_regions, cells.shape[1]),
        facets=facets.reshape(-1, facets.shape[2]),
        facet_regions=np.repeat(mesh.facet_regions, facets.shape[1]),
    )

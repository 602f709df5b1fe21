"""Levels the steps of a surface within a mesh, by surface diffusion.

Volume flows to neighbouring points that are less curved. So the area falls, the volume stays, and thin members do not shrink.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np

from pde_tr.fem.coarsening.arrays import MeshArrays, unique_rows
from pde_tr.fem.coarsening.surface import area_vectors
from pde_tr.optimize.vectors import Array, Indices, Mask

STEP = 0.25  # the longest that overshoots no wave
STEPS = 80  # [tuned] enough to level a wave of six edges
CRUSHED = 1 / 3  # [tuned] of a cell's volume: a step of half a cell can be levelled, and the cell stays fit to solve on


def smoothed(mesh: MeshArrays, facets: Indices) -> MeshArrays:
    """The `facets` are oriented alike. The mesh's own, which must be others, stay where they are."""
    size = len(mesh.points)
    walls, is_held = _walls(mesh)
    is_on_wall, is_on_surface = walls.any(axis=1), np.bincount(facets.ravel(), minlength=size) > 0
    if not len(facets := facets[~is_on_wall[facets].all(axis=1)]):
        return mesh
    edges, uses = _edges(facets)
    rim = edges[(uses == 1) & is_on_wall[edges].all(axis=1)]
    is_sliding = (np.bincount(rim.ravel(), minlength=size) == 2) & ~is_held
    is_inner = is_on_surface & ~is_on_wall
    parts = [(facets, edges[is_inner[edges].all(axis=1)]), (rim, rim[is_sliding[rim].all(axis=1)])]
    near = replace(mesh, cells=mesh.cells[(is_inner | is_sliding)[mesh.cells].any(axis=1)])
    points, volumes = mesh.points, near.volumes()
    for _ in range(STEPS):
        normals = np.zeros_like(points)
        np.add.at(normals, facets, area_vectors(points, facets)[:, None])
        normals -= walls * (walls * normals).sum(axis=1, keepdims=True)
        normals /= np.where(normals.any(axis=1), (normals**2).sum(axis=1), 1.0)[:, None]
        inflows = [_inflow(points, normals, *part) for part in parts if len(part[1])]
        trial = points + normals * sum(inflows, np.zeros(size))[:, None]
        cells = np.arange(len(near.cells))
        while len(
            crushed := cells[
                ~(replace(near, points=trial, cells=near.cells[cells]).volumes() / volumes[cells] > CRUSHED)
            ]
        ):
            is_undone = np.bincount(near.cells[crushed].ravel(), minlength=size) > 0
            trial[is_undone], cells = points[is_undone], np.flatnonzero(is_undone[near.cells].any(axis=1))
        points = trial
    return replace(mesh, points=points)


def _edges(facets: Indices) -> tuple[Indices, Indices]:
    """And how many facets have each."""
    edges = np.sort(facets[:, list(combinations(range(facets.shape[1]), 2))].reshape(-1, 2), axis=1)
    first, numbers = unique_rows(edges)
    return edges[first], np.bincount(numbers)


def _inflow(points: Array, normals: Array, facets: Indices, edges: Indices) -> Array:
    """Of volume along these edges, to lower the measure of these facets. Each normal is the motion that adds one volume."""
    spans, size = points[facets[:, 1:]] - points[facets[:, :1]], len(points)
    grams = spans @ spans.transpose(0, 2, 1)
    slopes, measures = np.linalg.solve(grams, spans), np.sqrt(np.linalg.det(grams))[:, None]
    slopes = np.concatenate([-slopes.sum(axis=1, keepdims=True), slopes], axis=1)
    curvatures = np.bincount(facets.ravel(), (measures * (slopes * normals[facets]).sum(axis=2)).ravel(), size)
    stiffnesses = np.bincount(facets.ravel(), (measures * (slopes**2).sum(axis=2)).ravel(), size)
    stiffnesses *= (normals**2).sum(axis=1) * np.bincount(edges.ravel(), minlength=size)
    flows = STEP * (curvatures[edges] @ [1, -1]) / stiffnesses[edges].max(axis=1)
    return np.asarray(np.bincount(edges[:, 1], flows, size) - np.bincount(edges[:, 0], flows, size))


def _walls(mesh: MeshArrays) -> tuple[Array, Mask]:
    """At each point, the normal of the mesh's facets; and whether they bend there, or change their region."""
    normals = area_vectors(mesh.points, mesh.facets)
    normals = np.repeat(normals / np.linalg.norm(normals, axis=1, keepdims=True), mesh.dimension, axis=0)
    points, regions = mesh.facets.ravel(), np.repeat(mesh.facet_regions, mesh.dimension)
    walls, labels = np.zeros_like(mesh.points), np.zeros(len(mesh.points), dtype=int)
    walls[points], labels[points] = normals, regions
    differs = ~np.isclose(np.abs((walls[points] * normals).sum(axis=1)), 1, rtol=1e-12) | (labels[points] != regions)
    return walls, np.bincount(points, differs, len(walls)) > 0

"""A new mesh of a shape whose cells have given out, with the same labels, materials and number of cells."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from hashlib import sha256
from math import factorial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from pde_tr.backend.interface import owned_cells
from pde_tr.fem.coarsening.arrays import MeshArrays, joined, unique_rows
from pde_tr.fem.coarsening.building import mesh_from
from pde_tr.fem.coarsening.extraction import gathered
from pde_tr.fem.coarsening.remeshing import remeshed
from pde_tr.fem.coarsening.smoothing import smoothed
from pde_tr.fem.coarsening.splitting import into_cubes, into_simplices
from pde_tr.fem.coarsening.surface import are_among, area_vectors, creases, surface_of
from pde_tr.fem.motion import moved
from pde_tr.fem.planes import FLAT
from pde_tr.fem.regions import FACETS, regions_of
from pde_tr.optimize.vectors import Array, Indices, Mask
from pde_tr.problem.types import Mesh

GRADING = 1.5  # [tuned] between neighbouring edges, round a surface that has shrunk or is fixed
QUALITIES = 0.01, 0.1  # [tuned] the worst new cell must have the first, and needs no more than the second
# [tuned] times as many as are wanted: a shape that needs more has details that the user's mesh could not hold
MOST_CELLS = 4
FEW_CELLS = 1000  # [tuned] with fewer, the curved surfaces alone decide how many Mmg makes
NAME = re.compile(r"remeshed_(\d+)_[0-9a-f]{16}(?!.*_moved)")


def renewal_of(mesh: Mesh) -> tuple[str, int] | None:
    """The new mesh from which this one stems, and the cells of the user's mesh for which that stands.

    The name says so, since it outlives a save. The moved mesh of a result counts as the user's own again.
    """
    found = NAME.match(mesh.comm.bcast(mesh.name))
    return (found[0], int(found[1])) if found else None


@dataclass(frozen=True)
class Renewal:
    cells: int
    """How many are wanted."""
    fixed: Collection[int | str]
    sliding: Collection[int]
    kinds: Sequence[Collection[int]]
    """The labels of facets that the problem names, in groups that it treats alike."""
    keeps_nodes: bool = True
    """Of the fixed boundaries. Otherwise only their shape is kept."""

    def of(self, mesh: Mesh, displacement: Array, materials: Indices) -> Mesh | None:
        """`None` if no good one is found. `materials` has a number for each cell."""
        comm, labels, rest = mesh.comm, regions_of(mesh, FACETS).labels, gathered(mesh)
        with moved(mesh, displacement):
            now = gathered(mesh)
        kinds, found = comm.gather(materials[: owned_cells(mesh)]), None
        if rest is not None and now is not None:
            count, points = np.concatenate(kinds).max() + 1, np.empty_like(rest.points)
            points[rest.cells] = now.points[now.cells]
            found = self._arrays(
                replace(rest, cell_regions=count * rest.cell_regions + np.concatenate(kinds)), points, labels
            )
        if (digest := comm.bcast(found and sha256(found.points.tobytes()).hexdigest()[:16])) is None:
            return None
        arrays = found and replace(found, cell_regions=found.cell_regions // count)
        return mesh_from(
            arrays, mesh, f"remeshed_{self.cells}_{digest}", None if found is None else found.cell_regions % count
        )

    def _arrays(self, rest: MeshArrays, points: Array, labels: list[tuple[int, ...]]) -> MeshArrays | None:
        size, is_simplicial = rest.dimension, rest.is_simplicial
        rest = _with_interfaces(rest if is_simplicial else into_simplices(rest))
        now, is_outer = replace(rest, points=points), are_among(rest.facets, surface_of(rest))
        is_fixed, *others = (
            np.array([not set(each).isdisjoint(chosen) for each in labels])[rest.facet_regions]
            for chosen in (self.fixed, self.sliding, *self.kinds)
        )
        is_fixed |= is_outer & ("on_boundary" in self.fixed)
        is_held = is_fixed | others[0]
        # A border between labels that the problem treats alike would only keep a part that has shrunk to nothing.
        groups = np.where(
            is_held,
            rest.facet_regions,
            len(labels) + unique_rows(np.column_stack([*others, ~is_outer * (1 + rest.facet_regions)]))[1],
        )
        coarsening = 1.0 if is_simplicial else factorial(size + 1) ** (1 / size)
        scale = _scale(rest, now, self.cells if is_simplicial else self.cells / (size + 1))
        shrinkage = coarsening * _shrinkage(rest, points, rest.facets[~is_held])
        widths = rest.at_points(rest.widths()) * np.minimum(scale, 2 * shrinkage)
        found = remeshed(
            replace(now, facet_regions=groups),
            widths,
            required=is_fixed & (is_simplicial and self.keeps_nodes),
            creases=creases(points, rest.facets[is_held], rest.facet_regions[is_held], 1 - FLAT),
            # Corners that move are rounded: they may be left from the start, and an optimum that needs one makes it again.
            options={"angle": 0, "hmin": float(widths.min()), "hgrad": GRADING, "nosizreq": 0, "hgradreq": GRADING},
        )
        if found is None or _worst_quality(new := joined([found[0]])[0]) < np.clip(_worst_quality(now) / 2, *QUALITIES):
            return None
        new = _rounded(new, np.isin(new.facet_regions, groups[is_held]))
        new = _relabelled(new, now, groups, len(labels))
        new = new if is_simplicial else into_cubes(new)
        return new if len(new.cells) <= MOST_CELLS * max(self.cells, FEW_CELLS) else None


def _rounded(mesh: MeshArrays, is_held: Mask) -> MeshArrays:
    """A corner that retreats would lag behind, and close to a crack. Each patch between two regions is smoothed alone."""
    keys, oriented = np.column_stack([mesh.facet_regions, np.full((len(mesh.facets), 2), -1)]), mesh.facets.copy()
    for region in np.unique(mesh.cell_regions):
        sides = surface_of(mesh, mesh.cell_regions == region)
        numbers = unique_rows(np.sort(np.concatenate([mesh.facets, sides]), axis=1))[1]
        places = np.argsort(numbers[: len(keys)])[numbers[len(keys) :]]
        oriented[places], keys[places, 2], keys[places, 1] = sides, keys[places, 1], region
    patches = unique_rows(keys)[1]
    for patch in np.unique(patches[~is_held & (keys[:, 1] >= 0)]):
        walls = replace(mesh, facets=mesh.facets[patches != patch], facet_regions=patches[patches != patch])
        mesh = replace(mesh, points=smoothed(walls, oriented[patches == patch]).points)
    return mesh


def _relabelled(new: MeshArrays, old: MeshArrays, groups: Indices, first: int) -> MeshArrays:
    """A facet of a group from the `first` on takes the region of the nearest old one. No region is lost."""
    regions = new.facet_regions.copy()
    for group in np.unique(groups[groups >= first]):
        ours, theirs = np.flatnonzero(new.facet_regions == group), old.facet_regions[groups == group]
        here, there = new.points[new.facets[ours]].mean(axis=1), old.points[old.facets[groups == group]].mean(axis=1)
        regions[ours] = theirs[KDTree(there).query(here)[1]]
        for lost in np.setdiff1d(theirs, regions[ours]):
            distances = np.linalg.norm(here - there[theirs == lost].mean(axis=0), axis=1)
            regions[ours[np.where(np.bincount(regions[ours])[regions[ours]] > 1, distances, np.inf).argmin()]] = lost
    return replace(new, facet_regions=regions)


def _with_interfaces(mesh: MeshArrays) -> MeshArrays:
    """Mmg would give those that are not listed a cell's region for their label."""
    sides = np.concatenate([surface_of(mesh, mesh.cell_regions == each) for each in np.unique(mesh.cell_regions)])
    sides = sides[unique_rows(np.sort(sides, axis=1))[0]]
    sides = sides[~are_among(sides, mesh.facets)]
    return replace(
        mesh, facets=np.concatenate([mesh.facets, sides]), facet_regions=np.pad(mesh.facet_regions, (0, len(sides)))
    )


def _scale(rest: MeshArrays, now: MeshArrays, cells: float) -> float:
    """The factor on the old widths that fills the new shape with so many cells."""
    return float((np.abs(now.volumes() / rest.volumes()).sum() / cells) ** (1 / rest.dimension))


def _shrinkage(rest: MeshArrays, points: Array, facets: Indices) -> Array:
    """At each point, the factor on the widths that leaves its piece of these facets as many as it has. Twice that
    still resolves a hole that has shrunk."""
    found, size = np.full(len(points), np.inf), len(points)
    graph = sparse.csr_matrix(
        (np.ones(facets.size), (facets.ravel(), np.repeat(facets[:, 0], facets.shape[1]))), (size, size)
    )
    pieces = connected_components(graph, directed=False)[1][facets[:, 0]]
    before, after = (np.linalg.norm(area_vectors(each, facets), axis=1) for each in (rest.points, points))
    shares = np.bincount(pieces, after / before)[pieces] / np.bincount(pieces)[pieces]
    found[facets] = shares[:, None] ** (1 / (rest.dimension - 1))
    return found


def _worst_quality(mesh: MeshArrays) -> float:
    """The mean ratio."""
    corners = mesh.points[mesh.cells]
    spreads = ((corners - corners.mean(axis=1, keepdims=True)) ** 2).sum(axis=(1, 2))
    return float((mesh.dimension / 2 * mesh.widths() ** 2 / spreads).min())

"""The labels of a mesh's cells and facets. An entity may have several, so each set of labels gets one number."""

from dataclasses import dataclass

import numpy as np

from pde_tr.optimize.vectors import Indices
from pde_tr.problem.types import Mesh

CELLS, FACETS = "Cell Sets", "Face Sets"
MATERIALS = "Materials"
"""Labels of cells too, which only a new mesh of a shape has."""


@dataclass(frozen=True)
class Regions:
    numbers: Indices
    """For each cell, or each facet, of the mesh's DMPlex."""
    labels: list[tuple[int, ...]]
    """By number, the same on all ranks. The first is the empty set."""


def regions_of(mesh: Mesh, name: str) -> Regions:
    plex = mesh.topology_dm
    first, end = plex.getHeightStratum(1 if name == FACETS else 0)
    numbers, sets = np.zeros(end - first, dtype=np.int64), [tuple[int, ...]()]
    for label in sorted(plex.getLabelIdIS(name).indices.tolist()) if plex.hasLabel(name) else ():
        points = plex.getStratumIS(name, label).indices - first if plex.getStratumSize(name, label) else numbers[:0]
        points = points[(points >= 0) & (points < end - first)]
        before = np.flatnonzero(np.bincount(numbers[points]))
        numbers[points] = len(sets) + np.searchsorted(before, numbers[points])
        sets += [(*sets[each], label) for each in before]
    used = {sets[each] for each in np.flatnonzero(np.bincount(numbers))}
    labels = sorted({()}.union(*mesh.comm.allgather(used)))
    return Regions(np.array([labels.index(each) if each in used else 0 for each in sets])[numbers], labels)


def cell_regions(mesh: Mesh, name: str = CELLS) -> Regions:
    """In Firedrake's order of the cells, halo included."""
    found = regions_of(mesh, name)
    return Regions(found.numbers[mesh.cell_closure[:, -1]], found.labels)


def has_label(mesh: Mesh, facets: Indices, label: int) -> bool:
    """Whether any of these facets has it, on any rank."""
    plex = mesh.topology_dm
    marked = plex.getStratumIS(FACETS, label).indices if plex.getStratumSize(FACETS, label) else []
    return any(mesh.comm.allgather(np.isin(marked, facets).any()))

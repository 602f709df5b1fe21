"""Simplices of given widths, by Mmg. Boundaries, interfaces, labels and corners are kept, and so are shared points."""

import pickle
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from pde_tr.fem.coarsening.arrays import CUT, MeshArrays, unique_rows
from pde_tr.optimize.vectors import Array, Indices, Mask

PROCESS = Path(__file__).with_name("mmg_process.py")
DEVIATION = 1 / 16  # [tuned] of the usual width, from a curved boundary: a circle of that radius keeps nine edges
# [tuned] between the lengths of neighbouring edges: the user's mesh has its own, which this must not undo
GRADING = 2.0
SECONDS, SECONDS_PER_CELL = 60.0, 1e-3  # after which Mmg hangs: it needs under a twentieth of that
FILLED = 0.55  # [tuned] the share of a regular tetrahedron's volume that Mmg's have, for the edges that it is asked for
FIRST = 1 - CUT  # Mmg's reference for region 0. Its own 0 is that of the entities that it has found itself


def remeshed(
    mesh: MeshArrays,
    widths: Array,
    required: Mask | bool = False,
    creases: Sequence[Indices] = (),
    options: Mapping[str, float] | None = None,
) -> tuple[MeshArrays, Array] | None:
    """With the widths at the new points. `None` if Mmg fails.

    The `required` facets stay as they are. `creases` are the edges and the points that are sharp, whatever Mmg finds.
    """
    is_required = mesh.is_shared[mesh.facets].all(axis=1) | required
    given = {
        "points": (mesh.points, np.where(mesh.is_shared, 1 + np.arange(len(mesh.points)), 0)),
        "cells": (mesh.cells.astype(np.int32), mesh.cell_regions + FIRST),
        "facets": (mesh.facets.astype(np.int32), mesh.facet_regions + FIRST),
        "required_facets": np.flatnonzero(is_required).astype(np.int32),
        "required_points": np.union1d(np.flatnonzero(mesh.is_shared), _label_ends(mesh)).astype(np.int32),
        "widths": widths / FILLED ** (1 / 3) if mesh.dimension == 3 else widths,
        "options": {"hausd": DEVIATION * float(np.median(widths)), "hgrad": GRADING}
        | ({"nosizreq": 1, "hgradreq": -1.0, "opnbdy": 1} if mesh.dimension == mesh.points.shape[1] else {})
        | dict(options or {}),
        "creases": [np.array(each, dtype=np.int32) for each in creases or ((), ())],
    }
    try:
        answer = subprocess.run(
            [sys.executable, "-P", PROCESS],
            input=pickle.dumps(given),
            capture_output=True,
            check=True,
            timeout=SECONDS + SECONDS_PER_CELL * len(mesh.cells),
        )
    except subprocess.SubprocessError:
        return None
    (points, origins), (cells, regions), (facets, labels) = pickle.loads(answer.stdout)
    _, nearest = KDTree(mesh.points, balanced_tree=False).query(points)
    # New points inherit references too. A shared one has been scaled there and back, and no more.
    origins = np.where((origins > 0) & (origins <= len(mesh.points)), origins - 1, nearest)
    is_shared = mesh.is_shared[origins] & (
        np.linalg.norm(points - mesh.points[origins], axis=1) < 1e-6 * widths[origins]
    )
    points[is_shared] = mesh.points[origins[is_shared]]
    names = np.where(is_shared, mesh.names[origins], -1)
    is_ours = labels > 0
    coarse = MeshArrays(
        mesh.dimension,
        points,
        names,
        is_shared,
        cells.astype(np.int64),
        regions - FIRST,
        facets[is_ours].astype(np.int64),
        labels[is_ours] - FIRST,
    )
    return coarse, widths[nearest]


def _label_ends(mesh: MeshArrays) -> Indices:
    """Where a curve of one label ends. On surfaces Mmg finds those itself."""
    if mesh.dimension == 3:
        return np.zeros(0, dtype=np.int64)
    ends = np.column_stack([mesh.facets.ravel(), np.repeat(mesh.facet_regions, 2)])
    first, numbers = unique_rows(ends)
    return np.asarray(ends[first[np.bincount(numbers) != 2], 0])

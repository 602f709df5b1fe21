"""How `auto` on `semilinear` scales with the unknowns and with the ranks, and what a first run costs."""

import cProfile
import gc
import json
import subprocess
import sys
from collections.abc import Sequence
from functools import partial
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

import pde_tr as tr
from pde_tr.backend.interface import owned_nodes
from pde_tr.fem.hierarchy import numbered_level
from pde_tr.levels.levels import Levels
from pde_tr.problem.types import Mesh

from .timing import REPEATS, example, in_own_process, median_times, peak_so_far, seconds_in, timed

WAITS = ("VecScatterBegin", "VecScatterEnd", "SFBcastEnd", "SFReduceEnd", "BuildTwoSided")
MESHES = ("hierarchy", "one mesh", "checkpoint")
OVERSUBSCRIBED = {"OMPI_MCA_mpi_yield_when_idle": "1", "PRTE_MCA_hwloc_default_binding_policy": "none"}


def measure(
    sizes: Sequence[Sequence[int]] = ((5, 6), (2, 8), (2, 9)),
    parallel: Sequence[Sequence[int]] = ((2, 8), (2, 9)),
    many: Sequence[int] = (2, 8),
    share: int = 100_000,
) -> dict[str, Any]:
    """A size is the first mesh's cells along a side, and the levels. Those in `parallel` also run on two ranks.

    On each of the `many` numbers of ranks, each rank has this `share` of unknowns.
    """
    runs = [(size, ranks) for size in sizes for ranks in (1, 2) if ranks == 1 or list(size) in map(list, parallel)]
    rows = [[ranks, *in_own_process(__name__, *size, ranks=ranks)] for size, ranks in runs]
    commands = {
        word: partial(timed, partial(subprocess.run, ["pde-tr", word], capture_output=True, check=True))
        for word in ("--help", "examples")
    }
    with TemporaryDirectory() as folder:
        caches = {
            "PYOP2_CACHE_DIR": f"{folder}/kernels",
            "FIREDRAKE_TSFC_KERNEL_CACHE_DIR": f"{folder}/forms",
            "XDG_CACHE_HOME": folder,
        }
        cold = in_own_process(__name__, 2, 6, ranks=1, **caches)[-1]
    columns = ["ranks", "unknowns", "seconds", "peak MB of rank 0", "share on coarse levels", "share in communication"]
    return {
        "title": "semilinear with more unknowns, and on more ranks",
        "sections": [
            {
                "text": f"Median of three, each size in a process of its own. With no kernel compiled yet, a run on level 6 "
                f"takes {cold:.1f} s. Communication is PETSc's scatters and our own reductions, with the waits in them.",
                "columns": [*columns, "first run, s"],
                "rows": rows,
            },
            {
                "text": f"With {share:,} unknowns for each rank. Memory is the largest rank's peak. Work is a rank's own "
                "unknowns on each level times that level's linear solves. Both it and the unknowns are the largest "
                "rank's over the mean.",
                "columns": ["meshes", "ranks", "unknowns", "MB with the mesh", "MB after the run", "work", "by level"],
                "rows": [_on_many_ranks(kind, ranks, share) for kind in MESHES for ranks in many],
            },
            {
                "text": "Commands that need no Firedrake.",
                "columns": ["pde-tr", "seconds"],
                "rows": list(median_times(commands).items()),
            },
        ],
    }


def _figures(cells: int, level: int) -> list[float]:
    _, problem = example("semilinear")
    hierarchy = fd.MeshHierarchy(fd.UnitSquareMesh(cells, cells, quadrilateral=True), level)
    run = partial(tr.minimize, problem, hierarchy, rtol=1e-6, verbose=False)
    first, peak, seconds = run().seconds, peak_so_far(), []
    for _ in range(REPEATS):
        gc.collect()
        seconds.append(run().seconds)
    profile = cProfile.Profile(builtins=False)
    PETSc.Log.begin()
    result = profile.runcall(run)
    waits = seconds_in(profile, "total") + sum(PETSc.Log.Event(name).getPerfInfo()["time"] for name in WAITS)
    coarse = max(row["seconds"] for row in result.history if row["level"] < level)
    return [result.dofs, median(seconds), round(peak), coarse / result.seconds, waits / result.seconds, first]


def _unstructured(cells: int) -> Mesh:
    """Firedrake makes it on rank 0, as it reads a Gmsh file there."""
    mesh = fd.UnitSquareMesh(cells, cells)
    points = mesh.coordinates.dat.data
    points += (points > 0) * (points < 1) * np.sin(1e4 * points.prod(axis=1, keepdims=True) + [0, 1]) / (8 * cells)
    return mesh


def _on_many_ranks(kind: str, ranks: int, share: int) -> list[Any]:
    cells = round((share * ranks) ** 0.5)
    with TemporaryDirectory() as folder:
        if kind == "checkpoint":
            in_own_process(__name__, "save", cells, folder)
        return [kind, ranks, *in_own_process(__name__, kind, cells, folder, ranks=ranks, **OVERSUBSCRIBED)]


def _mesh(kind: str, cells: int, folder: str) -> Any:
    if kind == "hierarchy":
        return fd.MeshHierarchy(fd.UnitSquareMesh(*[round(cells / 16)] * 2, quadrilateral=True), 4)
    if kind == "checkpoint":  # each rank reads its own part
        with fd.CheckpointFile(f"{folder}/mesh.h5", "r") as file:
            return file.load_mesh()
    return _unstructured(cells)


def _shares(mesh: Any) -> list[Any]:
    comm, (_, problem), owned = fd.COMM_WORLD, example("semilinear"), {}
    before, close = peak_so_far(), Levels.close

    def count_and_close(levels: Levels) -> None:
        for each in filter(None, levels.meshes):
            owned[numbered_level(each)] = np.array(comm.allgather(owned_nodes(each.coordinates.function_space())))
        close(levels)

    with patch.object(Levels, "close", count_and_close):
        result = tr.minimize(problem, mesh, rtol=1e-6, verbose=False)
    assert result.converged, result.message
    work = sum(result.counts.get(f"linear_solves_level_{level}", 0) * each for level, each in owned.items())
    peaks = [round(max(comm.allgather(each))) for each in (before, peak_so_far())]
    by_level = "; ".join(f"{each.sum():,}: {each.max() / each.mean():.2f}" for each in owned.values())
    return [result.dofs, *peaks, np.max(work) / np.mean(work), by_level]


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["save", cells, folder]:
            with fd.CheckpointFile(f"{folder}/mesh.h5", "w") as file:
                file.save_mesh(_unstructured(int(cells)))
            print("null")
        case [kind, cells, folder]:
            PETSc.Sys.Print(json.dumps(_shares(_mesh(kind, int(cells), folder))))
        case size:
            PETSc.Sys.Print(json.dumps(_figures(*map(int, size))))

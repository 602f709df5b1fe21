"""How `auto` on `semilinear` scales with the unknowns and with a second rank, and what a first run costs."""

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

import firedrake as fd
from firedrake.petsc import PETSc

import pde_tr as tr

from .timing import REPEATS, example, in_own_process, median_times, peak_so_far, seconds_in, timed

WAITS = ("VecScatterBegin", "VecScatterEnd", "SFBcastEnd", "SFReduceEnd", "BuildTwoSided")


def measure(
    sizes: Sequence[Sequence[int]] = ((5, 6), (2, 8), (2, 9)), parallel: Sequence[Sequence[int]] = ((2, 8), (2, 9))
) -> dict[str, Any]:
    """A size is the first mesh's cells along a side, and the levels. Those in `parallel` also run on two ranks."""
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
        "title": "semilinear with more unknowns, and on two ranks",
        "sections": [
            {
                "text": f"Median of three, each size in a process of its own. With no kernel compiled yet, a run on level 6 "
                f"takes {cold:.1f} s. Communication is PETSc's scatters and our own reductions, with the waits in them.",
                "columns": [*columns, "first run, s"],
                "rows": rows,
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


if __name__ == "__main__":
    PETSc.Sys.Print(json.dumps(_figures(*map(int, sys.argv[1:]))))

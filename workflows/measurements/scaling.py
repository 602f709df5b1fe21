"""How `auto` on `semilinear` scales with the unknowns and with a second rank, and what a first run costs."""

import cProfile
import json
import sys
from collections.abc import Sequence
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any

import firedrake as fd
from firedrake.petsc import PETSc

import pde_tr as tr

from .timing import REPEATS, example, in_own_process, peak_so_far, seconds_in

WAITS = ("VecScatterBegin", "VecScatterEnd", "SFBcastEnd", "SFReduceEnd", "BuildTwoSided")


def measure(levels: Sequence[int] = (7, 8, 9), parallel_level: int = 8) -> dict[str, Any]:
    runs = [(level, 1) for level in levels] + [(parallel_level, 2)]
    rows = [[ranks, *in_own_process(__name__, level, ranks=ranks)] for level, ranks in runs]
    with TemporaryDirectory() as folder:
        caches = {
            "PYOP2_CACHE_DIR": f"{folder}/kernels",
            "FIREDRAKE_TSFC_KERNEL_CACHE_DIR": f"{folder}/forms",
            "XDG_CACHE_HOME": folder,
        }
        cold = in_own_process(__name__, 6, ranks=1, **caches)[-1]
    columns = ["ranks", "unknowns", "seconds", "peak MB of rank 0", "share on coarse levels", "share in communication"]
    return {
        "title": "semilinear with more unknowns, and on two ranks",
        "sections": [
            {
                "text": f"Median of three, each size in a process of its own. With no kernel compiled yet, a run on level 6 "
                f"takes {cold:.1f} s. Communication is PETSc's scatters and our own reductions, with the waits in them.",
                "columns": [*columns, "first run, s"],
                "rows": rows,
            }
        ],
    }


def _figures(level: int) -> list[float]:
    mesh, problem = example("semilinear")
    hierarchy = fd.MeshHierarchy(mesh(), level)
    first, *seconds = (tr.minimize(problem, hierarchy, verbose=False).seconds for _ in range(REPEATS + 1))
    peak, profile = peak_so_far(), cProfile.Profile(builtins=False)
    PETSc.Log.begin()
    result = profile.runcall(tr.minimize, problem, hierarchy, verbose=False)
    waits = seconds_in(profile, "total") + sum(PETSc.Log.Event(name).getPerfInfo()["time"] for name in WAITS)
    coarse = max(row["seconds"] for row in result.history if row["level"] < level)
    return [result.dofs, median(seconds), round(peak), coarse / result.seconds, waits / result.seconds, first]


if __name__ == "__main__":
    PETSc.Sys.Print(json.dumps(_figures(int(sys.argv[1]))))

"""How `auto` on steady Navier-Stokes flow in a cube scales, with no solver options given."""

import json
import sys
from collections.abc import Sequence
from functools import partial
from typing import Any

import firedrake as fd

import pde_tr as tr

from .timing import example, in_own_process, peak_so_far, timed


def measure(levels: Sequence[int]) -> dict[str, Any]:
    in_own_process(__name__, levels[0])  # compiles the kernels
    section = {
        "text": "One run of each size, in a process of its own, to a relative criticality of 1e-6.",
        "columns": ["unknowns", "simulation, s", "auto, s", "simulations", "peak MB"],
        "rows": [in_own_process(__name__, level) for level in levels],
    }
    return {"title": "Navier-Stokes flow in three dimensions", "sections": [section]}


def _figures(level: int) -> list[float]:
    mesh, problem = example("cavity")
    tr.minimize(problem, mesh(), verbose=False)  # loads the kernels
    hierarchy = fd.MeshHierarchy(mesh(), level)
    result, peak = tr.minimize(problem, hierarchy, rtol=1e-6, verbose=False), peak_so_far()
    assert result.converged
    simulation = timed(partial(tr.simulate, problem, hierarchy, result.control))
    return [result.dofs, simulation, result.seconds, result.seconds / simulation, round(peak)]


if __name__ == "__main__":
    print(json.dumps(_figures(int(sys.argv[1]))))

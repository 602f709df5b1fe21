"""`auto` on `semilinear`, against one simulation and against the peers on the stock tape."""

import json
import sys
from collections.abc import Sequence
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np

import pde_tr as tr

from .peers import NAMES
from .steady_peers import peer_seconds, stock_functional
from .timing import example, in_own_process, median_times, peak_so_far, timed

RTOL = 1e-6
KRYLOV = {"ksp_type": "cg", "snes_rtol": 1e-9, "snes_ksp_ew": None}
SIMULATIONS: dict[str, dict[str, Any]] = {
    "hypre": {**KRYLOV, "pc_type": "hypre"},
    "hypre, set up once": {**KRYLOV, "pc_type": "hypre", "snes_lag_preconditioner": -2},
    "multigrid": {
        **KRYLOV,
        "pc_type": "mg",
        "mg_levels": {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor"},
    },
    "CHOLMOD": {"snes_rtol": 1e-9, "pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod"},
}
mesh, problem = example("semilinear")


def plain_simulation(hierarchy: Any, control: Any, parameters: dict[str, Any]) -> None:
    stated = problem(hierarchy[-1])
    stated.control.assign(control)
    fd.solve(stated.residual == 0, stated.state, stated.bcs, solver_parameters=parameters)
    fd.assemble(stated.objective)


def on_own_tape(hierarchy: Any) -> None:
    assert tr.minimize(stock_functional(problem(hierarchy[-1])), rtol=RTOL, verbose=False).converged


def optimise(hierarchy: Any) -> Any:
    result = tr.minimize(problem, hierarchy, rtol=RTOL, verbose=False)
    assert result.converged
    return result


def contestants(hierarchy: Any) -> dict[str, Any]:
    control = optimise(hierarchy).control
    limit = 30 * timed(partial(tr.simulate, problem, hierarchy, control)) + 5
    return {
        "auto": partial(timed, partial(optimise, hierarchy)),
        "simulate": partial(timed, partial(tr.simulate, problem, hierarchy, control)),
        **{
            name: partial(timed, partial(plain_simulation, hierarchy, control, each))
            for name, each in SIMULATIONS.items()
        },
        "minimize(Jhat)": partial(timed, partial(on_own_tape, hierarchy)),
        **{name: partial(peer_seconds, name, partial(problem, hierarchy[-1]), RTOL, limit) for name in NAMES},
    }


def measure(levels: Sequence[int]) -> dict[str, Any]:
    median_times(contestants(fd.MeshHierarchy(mesh(), 6)), repeats=1)  # compiles the kernels
    summary, details, memory = [], [], []
    for level in levels:
        hierarchy = fd.MeshHierarchy(mesh(), level)
        times = median_times(contestants(hierarchy))
        simulation = min(times[name] for name in ["simulate", *SIMULATIONS])
        peer = min(NAMES, key=times.__getitem__)
        unknowns = (2 ** (level + 1) + 1) ** 2
        summary.append(
            [level, unknowns, simulation, times["auto"], times["auto"] / simulation, peer, times[peer] / times["auto"]]
        )
        details += [
            [
                level,
                name,
                *(each if np.isfinite(each) else "did not finish" for each in (seconds, seconds / simulation)),
            ]
            for name, seconds in times.items()
        ]
        (_, simulated), (base, optimised) = (in_own_process(__name__, what, level) for what in ("simulate", "auto"))
        memory.append([level, round(base), round(simulated), round(optimised), optimised / simulated])
    return {
        "title": "The cost of semilinear, to a relative criticality of 1e-6",
        "sections": [
            {
                "text": "One simulation is the fastest forward solve at the optimal control, from a cold start. Median of three.",
                "columns": [
                    "level",
                    "unknowns",
                    "simulation, s",
                    "auto, s",
                    "auto, simulations",
                    "fastest peer",
                    "times faster",
                ],
                "rows": summary,
            },
            {
                "text": "All contestants. A peer is stopped after 30 simulations and 5 seconds.",
                "columns": ["level", "what", "seconds", "simulations"],
                "rows": details,
            },
            {
                "text": "Peak memory of a whole process, in MB.",
                "columns": ["level", "imports and meshes", "simulate", "auto", "ratio"],
                "rows": memory,
            },
        ],
    }


if __name__ == "__main__":
    meshes = fd.MeshHierarchy(mesh(), int(sys.argv[2]))
    before = peak_so_far()
    _ = optimise(meshes) if sys.argv[1] == "auto" else tr.simulate(problem, meshes, 100.0)
    print(json.dumps([before, peak_so_far()]))

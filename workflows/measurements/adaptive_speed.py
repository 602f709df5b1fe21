"""`adaptive` on `corner`, against `auto` on uniform meshes."""

import cProfile
from functools import partial
from typing import Any

import firedrake as fd

import pde_tr as tr
from pde_tr.examples import corner

from .timing import median_times, seconds_in, timed


def limit() -> float:
    """The objective at the known optimum, by quadrature."""
    shape, load = corner.singular(fd.MeshHierarchy(corner.mesh(), 5)[-1])
    return float(fd.assemble((0.01 * load**2 + 0.1 * shape**2) / 2 * fd.dx(degree=14)))


def measure(error: float, most_levels: int = 8) -> dict[str, Any]:
    exact, uniform = limit(), []
    for levels in range(most_levels + 1):
        hierarchy = fd.MeshHierarchy(corner.mesh(), levels)
        auto = partial(tr.minimize, corner.problem, hierarchy, verbose=False)
        uniform.append(auto())
        if abs(uniform[-1].objective - exact) <= error:
            break

    def adapt() -> Any:
        return tr.minimize(corner.problem, corner.mesh(), method=tr.Adaptive(error=error), verbose=False)

    adapted, profile = adapt(), cProfile.Profile(builtins=False)
    times = median_times({"adaptive": partial(timed, adapt), "auto": partial(timed, auto)})
    whole = profile.runcall(adapt).seconds
    stages = {
        "estimating and marking": ("Refine._estimate", "rounds_of_refinement"),
        "refining meshes": ("refined",),
    }
    shares = {name: seconds_in(profile, *functions) / whole for name, functions in stages.items()}
    rows = {row["dofs"]: row for row in adapted.history if row["error_estimate"]}
    errors = [abs(row["objective"] - exact) for row in rows.values()]
    series = {
        "adaptive": (list(rows), errors),
        "its estimate": (list(rows), [row["error_estimate"] for row in rows.values()]),
        "uniform": ([each.dofs for each in uniform], [abs(each.objective - exact) for each in uniform]),
    }
    return {
        "title": f"corner, to an error of {error:g} in the objective",
        "sections": [
            {
                "text": "Median of three. auto's hierarchy is built beforehand, but adaptive's time includes its meshes.",
                "columns": ["method", "unknowns", "error", "estimate", "seconds"],
                "rows": [
                    [name, each.dofs, abs(each.objective - exact), each.error_estimate, times[name]]
                    for name, each in (("adaptive", adapted), ("auto", uniform[-1]))
                ],
                "plots": [{"x": "unknowns", "y": "error in the objective", "log": "xy", "series": series}],
            },
            {
                "text": "Where adaptive's time goes, in per cent.",
                "columns": [*shares, "building and solving the levels"],
                "rows": [[round(100 * each) for each in (*shares.values(), 1 - sum(shares.values()))]],
            },
        ],
    }

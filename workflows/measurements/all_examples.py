"""`auto` on any examples, bundled or not: against one simulation, the named methods, and in the steady case the peers."""

import json
import sys
from functools import partial
from math import inf, isfinite
from typing import Any

import firedrake as fd

import pde_tr as tr

from .peers import NAMES
from .steady_peers import peer_seconds, stock_functional
from .timing import example, in_own_process, median_times, peak_so_far, timed

PATIENCE = 11  # in multiples of auto's time, after which a peer is stopped


def measure(cases: dict[str, dict[str, Any]], repeats: int = 3) -> dict[str, Any]:
    """Each case has its `levels`, and may have `rtol`, `set`, `methods` to compare with, `peers` and `memory`."""
    rows, against, solves = (list[list[Any]]() for _ in range(3))
    for name, case in cases.items():
        problem, hierarchy, rtol = _stated(name, case)
        run = partial(tr.minimize, problem, rtol=rtol, verbose=False)
        methods = ["auto", *case.get("methods", ())]
        for method in methods[1:]:  # compiles the kernels
            run(hierarchy[max(case["levels"] - 3, 1)], method=method, max_iterations=2)
        result = run(hierarchy)
        assert result.converged
        field = {method: partial(timed, partial(run, hierarchy, method=method)) for method in methods}
        field["simulate"] = partial(timed, partial(tr.simulate, problem, hierarchy, result.control))
        times = median_times(field, repeats)
        best = min(methods[1:], key=times.__getitem__, default=None)
        cost = [times["simulate"], times["auto"], times["auto"] / times["simulate"]]
        peak = round(in_own_process(__name__, name, json.dumps(case))) if case.get("memory") else None
        rows.append(
            [
                name,
                result.dofs,
                result.history[-1]["steps"],
                rtol,
                *cost,
                peak,
                best,
                best and times["auto"] / times[best],
            ]
        )
        for level in dict.fromkeys(row["level"] for row in result.history):
            kinds = ("state_solves", "adjoint_solves", "hessian_actions")
            solves.append([name, level, *(result.counts.get(f"{kind}_level_{level}", 0) for kind in kinds)])
        if case.get("peers"):
            found = [
                _fastest_peer(problem, hierarchy, rtol, times["auto"], each)
                for each in (stock_functional, tr.reduced_functional)
            ]
            against.append([name, *found[0], *found[1]])
    columns = ["example", "unknowns", "steps", "tolerance", "simulation, s", "auto, s", "simulations", "peak MB"]
    sections: list[dict[str, Any]] = [
        {
            "text": f"One simulation is tr.simulate at the optimal control, from a cold start. Median of {repeats}.",
            "columns": [*columns, "best named method", "auto over that"],
            "rows": rows,
            "plots": [{"x": "simulations", "y": "", "bars": {row[0]: row[6] for row in rows}}],
        },
        {
            "text": f"The fastest peer, run once, in multiples of auto's time. Each is stopped at {PATIENCE}.",
            "columns": ["example", "on the stock tape", "times auto", "on reduced_functional", "times auto"],
            "rows": against,
        },
        {
            "text": "auto's solves.",
            "columns": ["example", "level", "states", "adjoints", "Hessian actions"],
            "rows": solves,
        },
    ]
    return {"title": "The cost of the bundled examples", "sections": [each for each in sections if each["rows"]]}


def _stated(name: str, case: dict[str, Any]) -> tuple[Any, Any, float]:
    mesh, problem = example(name, **case.get("set", {}))
    return problem, fd.MeshHierarchy(mesh(), case["levels"]), case.get("rtol", 1e-6)


def _fastest_peer(problem: Any, hierarchy: Any, rtol: float, ours: float, record: Any) -> tuple[str, Any]:
    times: dict[str, float] = {}
    for name in NAMES:
        peer_seconds(name, partial(problem, hierarchy[1]), 0.1, 60, record)  # compiles the kernels
        limit = min(PATIENCE * ours, *times.values(), inf)
        times[name] = peer_seconds(name, partial(problem, hierarchy[-1]), rtol, limit, record)
        print(f"{name}: {times[name]:.3f} s", flush=True)
    name = min(times, key=times.__getitem__)
    return (name, times[name] / ours) if isfinite(times[name]) else ("none finished", None)


if __name__ == "__main__":
    function, meshes, tolerance = _stated(sys.argv[1], json.loads(sys.argv[2]))
    tr.minimize(function, meshes, rtol=tolerance, verbose=False)
    print(json.dumps(peak_so_far()))

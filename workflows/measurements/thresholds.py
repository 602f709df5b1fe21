"""Takes each heuristic away in turn, by a value at which it never applies, and counts what that costs.

Work is counted and not timed, so the study may share its machine. It does not show what a looser solve saves.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial
from importlib import import_module
from math import inf
from typing import Any
from unittest.mock import patch

import firedrake as fd

import pde_tr as tr
from pde_tr.levels.levels import cost_of

from .generated import tried
from .generated_cases import case_of
from .timing import example

# By name: the example, its refinements, its keywords, and those of minimize.
RUNS: dict[str, list[tuple[str, int, dict[str, Any], dict[str, Any]]]] = {
    "steady": [(name, 6, {}, {}) for name in ("semilinear", "neumann", "bilinear", "conductivity", "cellwise")]
    + [("ginzburg_landau", 6, {}, {}), ("bilinear", 5, {}, {"method": "newton"})],
    "fits": [("point_data", 5, {}, {}), ("aquifer", 2, {}, {})],
    "in time": [
        ("heat_flux", 3, {"steps": 64, "bounded": True}, {}),
        ("radiation", 1, {"steps": 32}, {}),
        ("radiation_cubic", 1, {"steps": 32}, {"method": "rom"}),
        ("burgers", 3, {}, {}),
    ],
    "constrained": [("thermistor", 0, {"steps": 16}, {})],
    "adaptive": [
        ("corner", 0, {}, {"method": tr.Adaptive(error=3e-5)}),
        ("heat_flux", 0, {"steps": 8}, {"method": tr.Adaptive(error=3e-4)}),
    ],
}
SEEDS = {
    "constrained": [20, 33, 39, 43, 48, 80, 103, 129, 215, 272, 356, 412, 463, 207, 410],
    "scaled": [2, 3, 27, 28, 29, 62, 187, 205, 275, 408, 419, 438, 38, 47, 116],
}
# The runs that it bears on, its module and name, and the value that takes it away.
HEURISTICS = [
    ("steady", "strategies.nested_iteration", "BELOW_ERROR", 0.0),
    ("in time", "strategies.nested_iteration", "BELOW_ERROR", 0.0),
    ("steady", "strategies.schedule", "LEVEL_RATIO", 1.0),
    ("steady", "strategies.schedule", "SMALLEST_LEVEL", 0.0),
    ("fits", "curvature.gauss_newton", "GAIN", 1.5),
    ("fits", "curvature.gauss_newton", "ACCEPTABLE", inf),
    ("steady", "optimize.radius", "PERFECT", 0.0),
    ("steady", "optimize.radius", "LOOSEST_FORCING", 0.5),
    ("steady", "optimize.radius", "MARGIN", 1.0),
    ("steady", "optimize.bounded", "LOOSEST_FORCING", 0.0),
    ("steady", "optimize.bounded", "LONG_ROUND", 200),
    ("steady", "levels.two_level", "RECYCLED_DIRECTIONS", 60),
    ("steady", "strategies.nested_iteration", "MARGIN", 1.0),
    ("in time", "strategies.schedule", "TIME_LEVEL_RATIO", 1.0),
    ("in time", "curvature.reduced", "FEWEST_STEPS", inf),
    ("in time", "curvature.reduced", "TIGHTENING", 1.0),
    ("in time", "reduction.bases", "FADING", 1.0),
    ("constrained", "strategies.constraints.multipliers", "COARSE_TOLERANCE", 0.0),
    ("constrained", "strategies.constraints.multipliers", "ROUND", 0.0),
    ("constrained", "strategies.constraints.multipliers", "PATIENCE", inf),
    ("constrained", "strategies.constraints.multipliers", "RECALIBRATION", inf),
    ("constrained", "strategies.constraints.calibration", "STIFFNESS", 1.0),
    ("constrained", "strategies.constraints.corrections", "MOST_CORRECTIONS", 0),
    ("constrained", "strategies.constraints.corrections", "BACKTRACKS", 0),
    ("scaled", "optimize.goal", "TOO_STEEP", inf),
    ("scaled", "optimize.loop", "DOUBTFUL_VALUES", 1),
    ("scaled", "optimize.state", "NOISIEST", inf),
    ("scaled", "optimize.radius", "PERFECT", 0.0),
    ("scaled", "optimize.balance", "LONGEST_STEP", inf),
    ("scaled", "optimize.balance", "SAME_UNITS", 1.0),
    ("adaptive", "strategies.adaptivity.refine", "ERROR_SHARE", 0.0),
    ("adaptive", "strategies.adaptivity.refine", "NEXT_ERROR", 1.0),
    ("adaptive", "strategies.adaptivity.refine", "CHEAPER", 1),
    ("adaptive", "strategies.adaptivity.grids", "MOST_ROUNDS", 1),
]
ACTIONS = ("state_solves", "adjoint_solves", "hessian_actions")
Outcome = tuple[bool, float]


@cache
def _meshes(name: str, refinements: int) -> fd.HierarchyBase:
    return fd.MeshHierarchy(example(name)[0](), refinements)


def _of_example(name: str, refinements: int, keywords: dict[str, Any], options: dict[str, Any]) -> Outcome:
    result = tr.minimize(example(name, **keywords)[1], _meshes(name, refinements), verbose=False, **options)
    costs = {row["level"]: cost_of(row["dofs"], row.get("steps")) for row in result.history}
    counted = (
        cost * result.counts.get(f"{each}_level_{level}", 0) for level, cost in costs.items() for each in ACTIONS
    )
    return result.converged, sum(counted)


def _of_seed(seed: int) -> Outcome:
    finding = tried(case_of(seed))
    return finding.verdict == "right", finding.iterations + 1


def _runs(kind: str) -> Iterator[Callable[[], Outcome]]:
    yield from (partial(_of_example, *each) for each in RUNS.get(kind, []))
    yield from (partial(_of_seed, seed) for seed in SEEDS.get(kind, []))


def measure(kinds: tuple[str, ...] = (*RUNS, "scaled")) -> dict[str, Any]:
    usual, rows = {kind: [run() for run in _runs(kind)] for kind in kinds}, []
    for kind, module, name, value in (each for each in HEURISTICS if each[0] in kinds):
        with patch.object(import_module(f"pde_tr.{module}"), name, value):
            outcomes = [run() for run in _runs(kind)]
        ratios = [work / before for (_, work), (_, before) in zip(outcomes, usual[kind], strict=True)]
        failures = sum(not is_right for is_right, _ in outcomes)
        rows.append([f"{module}.{name}", kind, failures, min(ratios), sum(ratios) / len(ratios), max(ratios)])
        print(*rows[-1], flush=True)
    section = {
        "text": "Work without each heuristic, over that with it: solves times their size, or iterations for a generated problem.",
        "columns": ["heuristic", "runs", "failures", "least", "mean", "most"],
        "rows": rows,
    }
    return {"title": "What each heuristic earns", "sections": [section]}

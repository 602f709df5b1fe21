"""The slides' iteration histories on `radiation_cubic`, with and without a reduced model, and their costs."""

from dataclasses import replace
from functools import partial
from statistics import median
from typing import Any

import firedrake as fd
import numpy as np
from irksome import Dt

import pde_tr as tr
from pde_tr.fem.context import Context
from pde_tr.levels.levels import forms_of, objective_of
from pde_tr.reduction.bases import Snapshots
from pde_tr.reduction.stages import stages_of as reduction_stages

from .adapted import errors_of, estimate_claim, grid_of, simulation_seconds, stages_of
from .claims import claim, within
from .limits import limit_of
from .timing import example

PAPER = "Reduced models and state constraints: Ulbrich's slides"
# Iteration, refinement, the errors of state and adjoint (time, space), criticality, grid, basis and samples.
TABLE = [
    (0, "", 1.8e-4, 4.6e-3, 8.5e-3, 5.7e-3, 2.6e-1, "289 × 36", 14, 16),
    (1, "time", 2.9e-4, None, 1.0e-4, None, 4.9e-2, "289 × 67", 14, 17),
    (5, "space and time", 2.1e-4, 1.7e-3, 1.1e-6, 2.3e-5, 1.1e-3, "1089 × 157", 24, 30),
    (14, "space and time", 1.3e-5, 7.7e-4, 6.2e-6, 8.6e-6, 4.3e-5, "4225 × 217", None, None),
    (14, "space and time", 3.1e-6, 1.9e-4, 4.4e-6, 2.0e-6, 4.8e-5, "16641 × 438", 24, 33),
    (19, "basis", 1.3e-6, 2.2e-4, 8.4e-8, 3.1e-5, 1.3e-4, "16641 × 438", 49, 33),
    (23, "basis", 8.3e-7, 1.7e-4, 8.4e-8, 3.1e-5, 2.0e-5, "16641 × 438", 74, 33),
    (24, "basis", 8.9e-7, 1.9e-4, 1.0e-6, 2.0e-6, 7.9e-6, "16641 × 438", 122, 33),
]
COLUMNS = ["iteration", "refined in", "state, time", "state, space", "adjoint, time", "adjoint, space", "criticality"]
COLUMNS += ["grid", "basis", "samples"]
LAST_MESH = 16641
DEAR = "the state, adjoint and estimate on the last grids take about three simulations, and small meshes the rest"


def slides_problem(mesh: Any, has_sink: bool = True) -> Any:
    """Their criticality at the start shows that they start at the upper bound."""
    stated = example("radiation_cubic", steps=36)[1](mesh)
    (v,), y = stated.residual.arguments(), stated.state
    linear = (fd.inner(fd.grad(y), fd.grad(v)) + Dt(y) * v) * fd.dx
    residual = stated.residual if has_sink else linear + (y**4 - stated.control.function) * v * fd.ds
    return replace(stated, residual=residual, control=replace(stated.control, start=0.4))


def measure(
    tolerance: float = 1e-5,
    space_tolerance: float = 2e-4,
    time_tolerance: float = 1e-5,
    repeats: int = 3,
    limit_steps: int = 256,
) -> dict[str, Any]:
    mesh = example("radiation_cubic")[0]

    def solve(problem: Any, rom: dict[str, Any] | None, loosening: float = 1.0) -> Any:
        floors: dict[str, Any] = {
            "space_tolerance": loosening * space_tolerance,
            "time_tolerance": loosening * time_tolerance,
        }
        grids = tr.Adaptive(relative=False, uniform=True, hessian="exact" if rom is None else "cheapest", **floors)
        method = grids if rom is None else tr.ROM(adaptive=grids, **rom)
        return tr.minimize(problem, mesh(), method=method, rtol=0, gtol=loosening * tolerance)

    def costed(problem: Any, rom: dict[str, Any], repeats: int = 1) -> tuple[Any, float, float]:
        solve(problem, rom, loosening=max(1e-3 / space_tolerance, 1.0))  # compiles the kernels
        pairs = [(run := solve(problem, rom), simulation_seconds(problem, run, 1)) for _ in range(repeats)]
        return *pairs[-1], median(run.seconds / seconds for run, seconds in pairs)

    result, simulation, cost = costed(slides_problem, {}, repeats)
    is_full = result.dofs >= LAST_MESH
    own, _, own_cost = costed(slides_problem, {"sampling": "deim", "residuals": "offline"})
    greedy = solve(
        slides_problem, {"sampling": "deim", "residuals": "offline", "enrichment": "greedy"}, 20.0 if is_full else 1.0
    )
    plain, limit = solve(slides_problem, None), limit_of(slides_problem, mesh(), limit_steps)
    boundary, _, boundary_cost = costed(partial(slides_problem, has_sink=False), {}) if is_full else (None, 0.0, 0.0)
    first, last, deim = result.history[0], result.history[-1], [row for row in own.history if row["basis"]]
    claims = [
        claim(
            "The criticality at the start",
            "0.26",
            f"{first['criticality']:.2f}",
            within(1.1, first["criticality"], 0.26),
        ),
        claim(
            "Grids and bases are refined together",
            "to 16641 × 438",
            f"to {grid_of(last)}, {result.status}",
            result.converged and within(1.5, last["steps"], 438) if is_full else None,
            "we take more time steps for a like error in time",
        ),
        claim(
            "Few modes and DEIM points serve",
            "14 to 122, and 16 to 33",
            f"at most {max(row['basis'] for row in deim)} and {max(row['samples'] for row in deim)}",
            own.converged and not own.counts["hessian_actions"] and max(row["basis"] for row in deim) <= 122,
            "the full model took over",
        ),
        claim(
            "Without a reduced model the grids are alike",
            "16641 × 441",
            grid_of(plain.history[-1]),
            plain.dofs == result.dofs and within(1.5, plain.history[-1]["steps"], last["steps"]),
        ),
        estimate_claim(result, limit),
        claim(
            "The cost in simulations",
            "3.85",
            f"{cost:.2f}; with DEIM {own_cost:.2f}",
            cost <= 3.85 if is_full else None,
            DEAR,
        ),
        claim(
            "The same without the sink y³",
            "3.7",
            f"{boundary_cost:.2f}, on {grid_of(boundary.history[-1])}" if boundary else "",
            boundary_cost <= 3.7 if is_full else None,
            "it needs a step on the last grids, so the state and adjoint there are solved twice"
            if boundary and boundary.history[-1]["accepted"]
            else DEAR,
        ),
    ]
    values = _singular_values(slides_problem(mesh()))
    spectrum = {
        "x": "mode",
        "y": "singular value",
        "log": "y",
        "series": {"": (list(range(1, len(values) + 1)), values)},
    }
    runs = {
        f"With our cubature; the cost is the median of {repeats}.": result,
        "With the slides' DEIM and offline residuals.": own,
        "The same with greedy enrichment" + ", to looser tolerances" * is_full + ".": greedy,
        "Without a reduced model.": plain,
        "Without the sink.": boundary,
    }
    return {
        "title": "Reduced models with adaptive grids, beside Ulbrich's slides",
        "paper": PAPER,
        "claims": claims,
        "sections": [
            {
                "text": f"The slides give no tolerances. Ours are {tolerance:g} for the criticality, {space_tolerance:g} in "
                f"space and {time_tolerance:g} in time. An iteration is a whole descent on the reduced model, with one full "
                f"solve. The limit, {limit[0]:.9f}, is extrapolated from fixed grids.",
                "plots": [spectrum, stages_of(result, simulation)],
            },
            *(
                {"text": f"{text} {run.message}", "columns": COLUMNS, "rows": _rows(run)}
                for text, run in runs.items()
                if run
            ),
            {"text": "The slides', at their refinements.", "columns": COLUMNS, "rows": TABLE},
        ],
    }


def _rows(result: Any) -> list[list[Any]]:
    return [
        [
            row["iteration"],
            row["refined"],
            *errors_of(row),
            row["criticality"],
            grid_of(row),
            row.get("basis"),
            row.get("samples"),
        ]
        for row in result.history
    ]


def _singular_values(problem: Any) -> list[float]:
    """Of the state and the adjoint at the start, each scaled to a norm of 1."""
    (model,) = forms_of(objective_of(problem, Context()))
    snapshots = Snapshots(reduction_stages(model), 60)
    snapshots.learn(model.evaluate(model.controls.start))
    return list(np.asarray(snapshots.fields[0].values, dtype=float))

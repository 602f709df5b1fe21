"""The slides' iteration history on `radiation_cubic`, with grids and bases refined together, and where the time goes."""

import cProfile
from functools import partial
from typing import Any

import numpy as np

import pde_tr as tr
from pde_tr.fem.context import Context
from pde_tr.levels.levels import model_of
from pde_tr.reduction.bases import Snapshots
from pde_tr.reduction.stages import stages_of

from .timing import example, median_times, seconds_in, timed

LIMIT = 0.024217743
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
COLUMNS = [
    "iteration",
    "refined in",
    "state, time",
    "state, space",
    "adjoint, time",
    "adjoint, space",
    "criticality",
    "grid",
    "basis",
    "samples",
]
STAGES = {
    "error estimates": ("Estimator.__call__",),
    "building reduced models": ("Reducer.about",),
    "reduced iterations": ("Descent.run",),
}


def measure(tolerance: float = 1e-5, space_tolerance: float = 3e-4, time_tolerance: float = 1e-4) -> dict[str, Any]:
    mesh, problem = example("radiation_cubic", steps=36)
    adaptive = tr.Adaptive(relative=False, uniform=True, space_tolerance=space_tolerance, time_tolerance=time_tolerance)
    profile = cProfile.Profile(builtins=False)
    result = profile.runcall(tr.minimize, problem, mesh(), method=tr.ROM(adaptive=adaptive), rtol=0, gtol=tolerance)
    last = example("radiation_cubic", steps=result.state.times)[1]
    simulation = median_times({"simulate": partial(timed, partial(tr.simulate, last, result.mesh, result.control))}, 1)[
        "simulate"
    ]
    errors = [f"{field}_{kind}_error" for field in ("state", "adjoint") for kind in ("time", "space")]
    rows = [
        [
            row["iteration"],
            row["refined"],
            *map(row.get, errors),
            row["criticality"],
            f"{row['dofs']} × {row['steps']}",
            row["basis"],
            row["samples"],
        ]
        for row in result.history
    ]
    shares = {name: seconds_in(profile, *functions) / simulation for name, functions in STAGES.items()}
    shares["full solves and the rest"] = result.seconds / simulation - sum(shares.values())
    sizes = {
        key: ([row["iteration"] for row in result.history], [row[key] for row in result.history])
        for key in ("basis", "samples")
    }
    values = _singular_values(problem(mesh()))
    return {
        "title": "Reduced models with adaptive grids, beside Ulbrich's slides",
        "sections": [
            {
                "text": f"Ours, from a start of 0. {result.message} It is {abs(result.objective - LIMIT):.1e} from the limit. "
                "An iteration here is a whole descent on the reduced model, with one full solve.",
                "columns": COLUMNS,
                "rows": rows,
            },
            {
                "text": "The slides', at their refinements. They start at 0.4, and report 3.85 simulations.",
                "columns": COLUMNS,
                "rows": TABLE,
            },
            {
                "text": f"The run cost {result.seconds / simulation:.1f} simulations on its last grids.",
                "plots": [
                    {
                        "x": "mode",
                        "y": "singular value",
                        "log": "y",
                        "series": {"": (list(range(1, len(values) + 1)), values)},
                    },
                    {"x": "iteration", "y": "size", "series": sizes},
                    {"x": "simulations", "y": "where the time went", "bars": shares},
                ],
            },
        ],
    }


def _singular_values(problem: Any) -> list[float]:
    """Of the state and the adjoint at the start, each scaled to a norm of 1."""
    model = model_of(problem, Context())
    snapshots = Snapshots(stages_of(model), 60)
    snapshots.learn(model.evaluate(model.controls.start))
    return list(np.asarray(snapshots.fields[0].values, dtype=float))

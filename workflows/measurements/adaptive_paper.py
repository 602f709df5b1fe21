"""Table 1 of Ulbrich and Ziems: the adaptive method on `radiation`, with the paper's scheme and constants."""

from dataclasses import replace
from typing import Any

import pde_tr as tr

from .timing import example

LIMIT = 0.001122114
# Iteration, refinement, criticality, the errors of control, state (time, space) and adjoint (time, space), and the grid.
TABLE = [
    (0, "", 2.7e-1, 0.0, 1.8e-4, 4.6e-3, 5.3e-3, 7.7e-2, "289 × 32"),
    (2, "time", 1.4e-2, 1.9e-4, 5.2e-4, 7.6e-3, 3.6e-4, 7.5e-3, "289 × 57"),
    (7, "", 1.5e-3, 2.0e-4, 4.4e-4, 1.0e-2, 6.7e-5, 1.3e-3, "289 × 57"),
    (8, "space and time", 4.8e-3, 1.6e-5, 2.0e-4, 2.9e-3, 7.2e-5, 1.1e-3, "1089 × 113"),
    (12, "", 4.5e-4, 3.3e-5, 4.5e-5, 2.8e-3, 5.7e-5, 7.4e-4, "1089 × 113"),
    (13, "space and time", 8.0e-5, 1.0e-5, 1.3e-5, 7.2e-4, 1.8e-5, 3.1e-4, "4225 × 228"),
    (17, "time", 2.3e-5, 5.0e-6, 3.0e-6, 3.9e-4, 9.0e-6, 1.8e-4, "4225 × 306"),
]
COLUMNS = [
    "iteration",
    "refined in",
    "criticality",
    "control",
    "state, time",
    "state, space",
    "adjoint, time",
    "adjoint, space",
    "grid",
]
ERRORS = ["control_space", "state_time", "state_space", "adjoint_time", "adjoint_space"]


def with_ros3p(mesh: Any) -> Any:
    stated = example("radiation")[1](mesh)
    return replace(stated, time=replace(stated.time, scheme="ros3p"))


def history_table(result: Any) -> list[list[Any]]:
    return [
        [
            row["iteration"],
            row["refined"],
            row["criticality"],
            *(row.get(f"{name}_error") for name in ERRORS),
            f"{row['dofs']} × {row['steps']}",
        ]
        for row in result.history
    ]


def measure(tolerance: float = 5e-5, space_tolerance: float = 8e-4) -> dict[str, Any]:
    method = tr.Adaptive(relative=False, uniform=True, adjoint="continuous", space_tolerance=space_tolerance)
    result = tr.minimize(with_ros3p, example("radiation")[0](), method=method, rtol=0, gtol=tolerance)
    last = [row for row in result.history if row["accepted"] is not None and row["dofs"] == result.dofs]
    return {
        "title": "The adaptive trust region, beside Ulbrich and Ziems",
        "sections": [
            {
                "text": f"Our Table 1, to a criticality of {tolerance:g} with εx = {space_tolerance:g} (the paper: 5e-05 and "
                f"0.0008). {result.message} The objective is {result.objective:.9f}, which is "
                f"{abs(result.objective - LIMIT):.1e} from the limit. {len(last)} of the iterations ran on the last mesh. "
                "Errors are estimated only where they could ask for a refinement.",
                "columns": COLUMNS,
                "rows": history_table(result),
            },
            {"text": "The paper's Table 1, at its refinements.", "columns": COLUMNS, "rows": TABLE},
        ],
    }

"""Tables 6.1 to 6.10 of Kirchner, Meidner and Vexler: the time that `hierarchical` saves over `newton`."""

import cProfile
from collections.abc import Sequence
from functools import partial
from typing import Any

from firedrake import MeshHierarchy

import pde_tr as tr

from .timing import example, median_times, seconds_in

# Example, alpha and Hessian: the paper's table, its first level, and the per cent saved from that level on.
SAVED: dict[tuple[str, float | None, Any], tuple[str, int, list[int]]] = {
    ("neumann", None, "matrix-free"): ("6.1", 4, [46, 47, 54, 53, 48, 57, 60]),
    ("neumann", None, "assembled"): ("6.2", 4, [37, 36, 36, 35, 21, 49, 37]),
    ("convection", 1, "matrix-free"): ("6.4", 6, [59, 66, 60, 58]),
    ("convection", 0.1, "matrix-free"): ("6.4", 6, [56, 53, 54, 52]),
    ("convection", 0.01, "matrix-free"): ("6.4", 6, [50, 53, 50, 51]),
    ("convection", 0.001, "matrix-free"): ("6.4", 6, [43, 45, 45, 42]),
    ("convection", 1, "assembled"): ("6.5", 6, [57, 58, 57, 52]),
    ("convection", 0.1, "assembled"): ("6.5", 6, [51, 45, 46, 43]),
    ("convection", 0.01, "assembled"): ("6.5", 6, [40, 40, 38, 40]),
    ("convection", 0.001, "assembled"): ("6.5", 6, [20, 14, 16, 17]),
    ("semilinear", 1, "matrix-free"): ("6.7", 4, [51, 52, 53, 52, 51, 51]),
    ("semilinear", 0.1, "matrix-free"): ("6.7", 4, [22, 23, 22, 23, 25, 23]),
    ("bilinear", 1, "matrix-free"): ("6.9", 4, [55, 50, 52, 50, 55, 50]),
    ("bilinear", 0.1, "matrix-free"): ("6.9", 4, [51, 51, 49, 48, 54, 55]),
    ("bilinear", 0.01, "matrix-free"): ("6.9", 4, [33, 35, 35, 31, 40, 39]),
    ("bilinear", 0.001, "matrix-free"): ("6.9", 4, [16, 19, 19, 16, 26, 20]),
}
# Tables 6.3, 6.6, 6.8 and 6.10: steps of the hierarchical and of the Newton method, then their CG steps.
STEPS = {
    ("neumann", None): (7, 5, 11, 9),
    ("convection", 1): (1, 2, 1, 2),
    ("convection", 0.1): (2, 2, 2, 2),
    ("convection", 0.01): (2, 2, 2, 2),
    ("convection", 0.001): (5, 3, 5, 3),
    ("semilinear", 1): (2, 2, 4, 4),
    ("semilinear", 0.1): (4, 2, 11, 4),
    ("bilinear", 1): (2, 2, 4, 4),
    ("bilinear", 0.1): (2, 2, 4, 4),
    ("bilinear", 0.01): (3, 2, 7, 4),
    ("bilinear", 0.001): (6, 3, 18, 7),
}


def measure(levels: Sequence[int]) -> dict[str, Any]:
    savings, steps = [], []
    for level in levels:
        hierarchy = MeshHierarchy(example("semilinear")[0](), level)  # all four examples share their mesh
        for (name, alpha, hessian), (table, first, saved) in SAVED.items():
            if not first <= level < first + len(saved):
                continue
            problem = example(name, **({} if alpha is None else {"alpha": alpha}))[1]
            methods: dict[str, Any] = {
                "newton": tr.Newton(hessian=hessian),
                "hierarchical": tr.Hierarchical(hessian=hessian),
                "from level 3": tr.Hierarchical(hessian=hessian, level=3),
                "auto": "auto",
            }
            solve = {
                key: partial(tr.minimize, problem, hierarchy, method=m, verbose=False) for key, m in methods.items()
            }
            results = {key: each() for key, each in solve.items()}  # this also compiles the kernels
            assert all(result.converged for result in results.values())
            times = median_times({key: partial(_seconds, each) for key, each in solve.items()})
            ours = [round(100 * (1 - times[key] / times["newton"])) for key in list(methods)[1:]]
            share = round(100 * _share_of_subproblems(solve["newton"]))
            savings.append([name, alpha, hessian, level, table, saved[level - first], *ours, share, times["newton"]])
            if level == levels[-1] and hessian == "matrix-free":
                steps.append([name, alpha, *_steps(STEPS[name, alpha], results["hierarchical"], results["newton"])])
    return {
        "title": "The hierarchical trust region, beside Kirchner, Meidner and Vexler",
        "sections": [
            {
                "text": "Per cent of newton's time that is saved, to a relative criticality of 1e-6 (the paper gives no "
                "tolerance). Median of three. The paper's Hessian starts on level 0, as hierarchical's does by default. "
                "No cheaper Hessian can save more than the share of newton's time that goes into its subproblems.",
                "columns": [
                    "example",
                    "alpha",
                    "Hessian",
                    "level",
                    "paper's table",
                    "paper",
                    "hierarchical",
                    "from level 3",
                    "auto",
                    "newton's subproblems",
                    "newton, seconds",
                ],
                "rows": savings,
            },
            {
                "text": f"Steps on level {levels[-1]}, ours and in brackets the paper's (Tables 6.3, 6.6, 6.8 and 6.10).",
                "columns": ["example", "alpha", "hierarchical", "newton", "hierarchical, CG", "newton, CG"],
                "rows": steps,
            },
        ],
    }


def _share_of_subproblems(solve: Any) -> float:
    profile = cProfile.Profile(builtins=False)
    seconds = profile.runcall(solve).seconds
    return float(seconds_in(profile, "solve_subproblem", "balancing_weights") / seconds)


def _seconds(solve: Any) -> float:
    return float(solve().seconds)


def _steps(paper: Sequence[int], *results: Any) -> list[str]:
    ours = [result.iterations for result in results]
    ours += [sum(row["cg_iterations"] or 0 for row in result.history) for result in results]
    return [f"{own} ({theirs})" for own, theirs in zip(ours, paper, strict=True)]

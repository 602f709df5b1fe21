"""Tables 6.1 to 6.10 of Kirchner, Meidner and Vexler: the time that `hierarchical` saves over `newton`."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from statistics import median
from typing import Any

from firedrake import MeshHierarchy

import pde_tr as tr

from .claims import claim, span
from .timing import REPEATS, example, median_times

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


# The paper does not give its TOL. The steps that it counts tell it, since a Hessian from level 0 converges linearly.
TOLERANCE, CANDIDATES = 1e-6, (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
METHODS = ("from level 0", "hierarchical", "newton")
LARGE = 7  # below this level a run takes a fraction of a second, most of it in setting up forms
SHORT_RUNS = 15  # repeats of those, to tell 5% from noise


@dataclass
class Row:
    key: tuple[str, float | None, Any]
    level: int
    results: dict[str, Any]
    seconds: dict[str, float]

    def saved(self, method: str) -> float:
        return 100 * (1 - self.seconds[method] / self.seconds["newton"])

    @property
    def solves_saved(self) -> float:
        """Per cent of newton's linear solves, each of which counts by its unknowns."""
        ours, newton = (
            sum(self.results[name].counts.get(f"linear_solves_level_{each}", 0) * (2 ** (each + 1) + 1) ** 2
                for each in range(self.level + 1))
            for name in ("hierarchical", "newton")
        )  # fmt: skip
        return float(100 * (1 - ours / newton))

    @property
    def theirs(self) -> int:
        _, first, saved = SAVED[self.key]
        return saved[self.level - first]

    @property
    def subproblems(self) -> float:
        """Per cent of newton's time."""
        return float(100 * self.results["newton"]._record["time_spent"]["steps"] / self.results["newton"].seconds)


def _solver(key: tuple[str, float | None, Any], hierarchy: Any) -> Any:
    problem = example(key[0], **({} if key[1] is None else {"alpha": key[1]}))[1]
    return partial(tr.minimize, problem, hierarchy, rtol=0, gtol=TOLERANCE, verbose=False)


def _row(key: tuple[str, float | None, Any], hierarchy: Any) -> Row:
    solve, results = _solver(key, hierarchy), {}
    methods = {"newton": tr.Newton(hessian=key[2]), "hierarchical": tr.Hierarchical(hessian=key[2])}

    def seconds(name: str) -> float:
        results[name] = solve(method=methods.get(name) or tr.Hierarchical(hessian=key[2], by_cost=False))
        assert results[name].converged
        return float(results[name].seconds)

    once = {"from level 0": seconds("from level 0")}
    level = len(hierarchy) - 1
    times = median_times({name: partial(seconds, name) for name in methods}, REPEATS if level >= LARGE else SHORT_RUNS)
    return Row(key, level, results, once | times)


def _fitted_tolerance(hierarchy: Any) -> list[list[Any]]:
    """For each candidate: by how many steps in all the paper's own rule misses the paper's counts."""
    misses = dict.fromkeys(CANDIDATES, 0)
    for (name, alpha), counts in STEPS.items():
        method = tr.Hierarchical(hessian="matrix-free", by_cost=False)
        history = _solver((name, alpha, None), hierarchy)(method=method, gtol=CANDIDATES[-1]).history
        for each in CANDIDATES:
            misses[each] += abs(
                next((row for row in history if row["criticality"] <= each), history[-1])["iteration"] - counts[0]
            )
    return [list(each) for each in misses.items()]


def measure(levels: Sequence[int], examples: Sequence[str] = ()) -> dict[str, Any]:
    hierarchies = {
        level: MeshHierarchy(example("semilinear")[0](), level) for level in {4, *levels}
    }  # one mesh for all
    fit = _fitted_tolerance(hierarchies[4])
    chosen = {key: first for key, (_, first, _) in SAVED.items() if key[0] in examples or not examples}
    for key in chosen:  # compiles the kernels
        _solver(key, hierarchies[4])(method=tr.Hierarchical(hessian=key[2]))
    rows = [_row(key, hierarchies[level]) for level in levels for key, first in chosen.items() if level >= first]
    finest = [row for row in rows if row.level == levels[-1] and row.key[2] == "matrix-free"]
    series = {
        label: (levels, [median(figure(row) for row in rows if row.level == level) for level in levels])
        for label, figure in {
            "the paper": lambda row: row.theirs,
            "hierarchical": lambda row: row.saved("hierarchical"),
            "from level 0": lambda row: row.saved("from level 0"),
            "newton's subproblems": lambda row: row.subproblems,
        }.items()
    }
    return {
        "title": "The hierarchical trust region, beside Kirchner, Meidner and Vexler",
        "paper": "Hierarchical: Kirchner, Meidner and Vexler",
        "claims": _claims(rows, finest),
        "sections": [
            {
                "text": "The figures of Examples 1 and 2 are lost, so their sides and points are our own, and Example 4 has the "
                "bound -10. The paper gives no tolerance. With its own rule, from level 0, we miss its counts of steps by this "
                f"many in all. All runs below are to {TOLERANCE:g}.",
                "columns": ["absolute tolerance", "steps missed"],
                "rows": fit,
            },
            {
                "text": "Per cent of newton's time that is saved; median of three or more, and one run from level 0 "
                "(by_cost=False). "
                "Newton keeps one multigrid for all its solves at a point, so its subproblems take only the share shown, and no "
                "cheaper Hessian can save more. One more step, with its fine state and adjoint, uses that up. "
                "The last column is what is saved if every linear solve costs by its unknowns.",
                "plots": [{"x": "level", "y": "per cent saved, median of the rows", "series": series}] * (len(levels) > 1),
                "columns": ["example", "α", "Hessian", "level", "table", "paper", "hierarchical", "from level 0",
                            "subproblems", "newton, s", "by solves"],
                "rows": [
                    [*row.key, row.level, SAVED[row.key][0], row.theirs, round(row.saved("hierarchical")),
                     round(row.saved("from level 0")), round(row.subproblems), row.seconds["newton"],
                     round(row.solves_saved)]
                    for row in rows
                ],
            },
            {
                "text": f"Steps and CG steps on level {levels[-1]} (Tables 6.3, 6.6, 6.8 and 6.10).",
                "columns": ["example", "α", "paper, hierarchical", "from level 0", "hierarchical", "paper, Newton", "newton"],
                "rows": [
                    [*row.key[:2], f"{paper[0]}, {paper[2]}", _steps(row, "from level 0"), _steps(row, "hierarchical"),
                     f"{paper[1]}, {paper[3]}", _steps(row, "newton")]
                    for row in finest
                    for paper in [STEPS[row.key[:2]]]
                ],
            },
            {
                "text": "Equations solved, by level: states and adjoints, and two for each Hessian action.",
                "columns": ["example", "α", *METHODS],
                "rows": [[*row.key[:2], *(_solves(row.results[name]) for name in METHODS)] for row in finest],
            },
        ],
    }  # fmt: skip


def _steps(row: Row, method: str) -> str:
    result = row.results[method]
    return f"{result.iterations}, {sum(each['cg_iterations'] or 0 for each in result.history)}"


def _solves_on(result: Any, level: int) -> int:
    kinds = {"state_solves": 1, "adjoint_solves": 1, "hessian_actions": 2}
    return sum(each * result.counts.get(f"{kind}_level_{level}", 0) for kind, each in kinds.items())


def _solves(result: Any) -> str:
    levels = range(result.history[-1]["level"] + 1)
    return "; ".join(f"{count} on {level}" for level in levels if (count := _solves_on(result, level)))


def _claims(rows: list[Row], finest: list[Row]) -> list[dict[str, Any]]:
    large = [row for row in rows if row.level >= LARGE]
    saved = [row.saved("hierarchical") for row in large or rows]
    counted = [row.solves_saved for row in large or rows]
    near = [abs(row.results["from level 0"].iterations - STEPS[row.key[:2]][0]) <= 1 for row in finest]
    fine = [sum(_solves_on(row.results[name], row.level) for row in finest) for name in ("hierarchical", "newton")]
    halves = [row.saved("hierarchical") >= row.subproblems / 2 for row in large or rows]

    def never_slower(these: list[Row], where: str, reason: str) -> dict[str, Any]:
        slower = [row for row in these if row.saved("hierarchical") < -5]
        ours = f"over 5% slower in {len(slower)} of {len(these)} rows" if these else ""
        return claim(
            f"It is never slower than Newton, {where}", "in no row", ours, not slower if these else None, reason
        )

    return [
        claim(
            "From level 0 it needs few steps",
            "1 to 7",
            f"within one of those in {sum(near)} of {len(near)} examples",
            2 * sum(near) > len(near),
        ),
        claim(
            "It solves fewer equations on the finest level",
            "none for Hessians",
            f"{fine[0]} against newton's {fine[1]}",
            fine[0] < fine[1],
        ),
        never_slower(large, f"from level {LARGE} on", "in those rows newton spends next to nothing on subproblems"),
        never_slower(
            [row for row in rows if row.level < LARGE],
            "on lower levels",
            "a second level's statement, matrices and transfers cost more than newton's subproblems there",
        ),
        claim(
            "It saves most of the subproblems' time",
            "implied",
            f"half or more in {sum(halves)} of {len(halves)} rows",
            2 * sum(halves) > len(halves) if large else None,
        ),
        claim(
            "Per cent saved, if linear solves cost by their unknowns",
            span([row.theirs for row in large or rows], ".0f"),
            f"{span(counted, '.0f')}; of our time, {span(saved, '.0f')}",
            median(counted) >= 0.75 * median(row.theirs for row in large) if large else None,
            f"our newton spends only {span([row.subproblems for row in large or rows], '.0f')}% on subproblems",
        ),
    ]

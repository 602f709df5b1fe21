"""How the run of a generated problem is judged."""

import traceback
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import pde_tr as tr

PATIENCE = 120.0  # seconds, after which a run counts as hanging
FAULTS = ("wrong", "crashed", "hung")


@dataclass(frozen=True)
class Finding:
    verdict: str
    """ "right", one of the `FAULTS`, "refused", or a status other than converged."""
    detail: str = ""
    iterations: int = 0


def watch(row: dict[str, Any]) -> None:
    if row["seconds"] > PATIENCE:
        raise StopIteration


def judged(optimise: Callable[[], tr.Result], fault_of: Callable[[tr.Result], str]) -> Finding:
    """`fault_of` says what is wrong with a result that has converged."""
    try:
        result = optimise()
        if not result.converged:
            verdict = "hung" if result.status == "interrupted" else str(result.status)
            return Finding(verdict, result.message, result.iterations)
        fault = fault_of(result)
    except (tr.ProblemError, tr.SolveError) as error:
        return Finding("refused", str(error))
    except Exception:
        return Finding("crashed", traceback.format_exc())
    return Finding("wrong" if fault else "right", fault, result.iterations)


def tally(title: str, trials: Iterable[tuple[int, str, Finding]]) -> dict[str, Any]:
    """The report on some seeds, each with its case and its finding."""
    verdicts, rows = Counter[str](), []
    for seed, case, finding in trials:
        verdicts[finding.verdict] += 1
        print(seed, finding.verdict, finding.iterations, case, finding.detail, flush=True)
        if finding.verdict != "right":
            rows.append([seed, finding.verdict, case, finding.detail.strip().splitlines()[-1]])
    sections = [
        {
            "text": "Right: converged at the oracle's optimum, or refused what has none. Wrong: converged elsewhere.",
            "columns": ["verdict", "cases"],
            "rows": sorted(verdicts.items()),
        },
        {"text": "The cases that were not right.", "columns": ["seed", "verdict", "case", "detail"], "rows": rows},
    ]
    return {"title": title, "sections": sections[: 1 + bool(rows)]}

"""The history of a run: its rows, the live table, and the user's callback."""

from collections.abc import Callable, Mapping
from math import isclose, isfinite
from time import perf_counter

from pde_tr.objective.model import Solution
from pde_tr.optimize.state import State
from pde_tr.problem.types import Comm
from pde_tr.results.types import Row

# Key, heading and format of each column of the live table.
COLUMNS = (
    ("iteration", "iter", "4d"),
    ("level", "level", "5d"),
    ("hessian_level", "Hessian", "7d"),
    ("dofs", "unknowns", "9d"),
    ("steps", "steps", "5d"),
    ("objective", "objective", "17.10e"),
    ("criticality", "criticality", "11.2e"),
    ("violation", "violation", "9.2e"),
    ("error_estimate", "error", "9.2e"),
    ("step", "step", "9.2e"),
    ("radius", "radius", "9.2e"),
    ("ratio", "ratio", "9.3g"),
    ("cg_iterations", "CG", "4d"),
    ("basis", "basis", "5d"),
    ("samples", "samples", "7d"),
    ("seconds", "seconds", "8.2f"),
)


class History:
    def __init__(self, comm: Comm, callback: Callable[[Row], object] | None, verbose: bool, began: float) -> None:
        self.comm, self.callback, self.began = comm, callback, began
        self.prints = verbose and comm.rank == 0
        self.rows: list[Row] = []
        self.columns: list[tuple[str, str, str]] = []
        self.inherited = 0

    def go_on_from(self, rows: list[Row]) -> None:
        self.rows, self.inherited, self.began = rows, len(rows), self.began - rows[-1]["seconds"]

    def announce(self, text: str) -> None:
        if self.prints:
            print(text, flush=True)

    def record(self, state: State[Solution], extra: Mapping[str, object]) -> bool:
        """Add a row, and say whether to go on."""
        last, model = state.last, state.here.full.model
        row: Row = {
            "iteration": state.iteration,
            "objective": state.here.full.objective,
            "criticality": float(state.criticality) if isfinite(state.criticality) else None,
            "radius": float(state.radius) if isfinite(state.radius) else None,
            "step": last and last.length,
            **{key: last and getattr(last, key) for key in ("reduction", "ratio", "accepted", "cg_iterations")},
            "level": model.level,
            **{key: last and last.columns.get(key) for key in ("model", "preconditioner")},
            "hessian_level": last and last.columns.get("hessian_level", model.level),
            "dofs": model.dofs,
            "steps": model.steps,
            **extra,
            "seconds": self.comm.bcast(perf_counter() - self.began),
        }
        if len(self.rows) == self.inherited > 0 and state.last is None and _is_repeated(self.rows[-1], row):
            return True
        if not self.columns:
            self.columns = [column for column in COLUMNS if column[0] in row and (column[0] != "steps" or row["steps"])]
            self.announce(" ".join(heading.rjust(_width(spec)) for _, heading, spec in self.columns))
        self.rows.append(row)
        self.announce(_line(row, self.columns, last.failure if last else None))
        return self.callback is None or self._ask(row)

    def _ask(self, row: Row) -> bool:
        assert self.callback is not None
        stop = False
        try:
            self.callback(dict(row))
        except StopIteration:
            stop = True
        except Exception as error:
            self.comm.allgather((stop, repr(error)))
            raise
        outcomes = self.comm.allgather((stop, None))  # a callback may stop or fail on one rank alone
        if elsewhere := next(filter(None, (text for _, text in outcomes)), None):
            raise RuntimeError(f"the callback failed on another rank: {elsewhere}")
        return not any(stopped for stopped, _ in outcomes)


def _is_repeated(last: Row, row: Row) -> bool:
    """A resumed run that has nothing left to do concludes as it did before."""
    is_same = all(last.get(key) == row.get(key) for key in ("iteration", "dofs", "steps", "penalty"))
    return is_same and all(isclose(last[key] or 0, row[key] or 0, rel_tol=1e-6) for key in ("objective", "criticality"))


def _width(spec: str) -> int:
    return int(spec[:-1].split(".")[0])


def _line(row: Row, columns: list[tuple[str, str, str]], failure: str | None) -> str:
    cells = [" " * _width(spec) if row.get(key) is None else format(row[key], spec) for key, _, spec in columns]
    if row["accepted"] is False:
        cells.append(f"rejected: {failure.splitlines()[0]}" if failure else "rejected")
    if row.get("refined"):
        cells.append(f"refined in {row['refined']}")
    return " ".join(cells)

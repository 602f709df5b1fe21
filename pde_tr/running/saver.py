"""When a run with `output` saves: as often as it can afford, when it is told to stop, and at its end."""

import fcntl
import signal
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from math import sqrt
from pathlib import Path
from typing import Any, cast

import numpy as np

from pde_tr.errors import ProblemError
from pde_tr.levels.levels import Levels
from pde_tr.methods.setting import Setting
from pde_tr.objective.model import Model, Solution
from pde_tr.optimize.plan import Plan
from pde_tr.optimize.state import State
from pde_tr.optimize.stopwatch import Stopwatch
from pde_tr.optimize.vectors import Primal
from pde_tr.results import folder as files
from pde_tr.results.disk import make_folder
from pde_tr.results.history import History
from pde_tr.results.saves import Save, discard_saves, read_record, read_save, saves_in, set_aside, write_save
from pde_tr.results.types import Json, Row
from pde_tr.running.resume import resumed, save_of
from pde_tr.safeguards import DEFAULT_RTOL

FREE_SECONDS, SHARE = 2.0, 0.1  # saving may take this long, and this share of the run besides
WAIT_FOR_LOCK = 15.0  # seconds: the ranks of a job that was killed may linger
SAME_START = sqrt(DEFAULT_RTOL)  # it may be another run's result, whose control is known to the root of its tolerance
STOP_SIGNALS = (signal.SIGTERM, signal.SIGUSR1)
Resumed = tuple[Plan[Solution], int, State[Solution]]


@dataclass(frozen=True)
class FolderContents:
    save: Save | None
    """The last whole one."""
    damaged: dict[Path, str]
    """What is wrong with each later one."""
    is_own_start: bool

    @property
    def resumable(self) -> Save | None:
        """A run that starts from its own folder is a new one, unless the same run was cut short there."""
        return None if self.save and self.is_own_start and self.save.record["has_ended"] else self.save

    @property
    def added_levels(self) -> int | None:
        """How many the run had made, if it resumes. Its save counts the levels from the coarsest of those."""
        return int(self.resumable.record.get("added_levels", 0)) if self.resumable else None


class Saver:
    def __init__(self, folder: Path, identity: Json, history: History, stopwatch: Stopwatch, levels: Levels) -> None:
        self.folder, self.identity, self.history, self.stopwatch = folder, identity, history, stopwatch
        self.levels, self.context = levels, levels.context
        self.comm, self.is_asked_to_stop, self.seconds = history.comm, False, 0.0
        self.began = time.perf_counter()
        self.start: Callable[[Model], Primal] | None = None
        """The control that `start=` gives on a level."""
        self.has_lost_start = False
        """Whether it resumes without the start that it began from."""

    @contextmanager
    def guarding(self) -> Iterator[None]:
        """Hold the folder against a second run, and turn the signals that end a job into a request to stop."""
        with ExitStack() as stack:
            files.on_rank_zero(self.comm, lambda: self._lock(stack))
            for number in STOP_SIGNALS if threading.current_thread() is threading.main_thread() else ():
                before = signal.getsignal(number)
                signal.signal(number, self._handler(before))
                stack.callback(signal.signal, number, before or signal.SIG_DFL)
            yield

    def _handler(self, before: Any) -> Any:
        def handle(number: int, frame: object) -> None:
            self.is_asked_to_stop = True
            if callable(before):
                before(number, frame)

        return handle

    def _lock(self, stack: ExitStack) -> None:
        make_folder(self.folder / files.RESUME)
        lock = stack.enter_context((self.folder / files.RESUME / ".lock").open("a"))
        while time.perf_counter() < self.began + WAIT_FOR_LOCK:
            try:
                return fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                time.sleep(0.1)
            except OSError:  # a file system without locks
                return None
        raise ProblemError(f"another run is writing to {self.folder}. {files.IN_USE}")

    def read(self, is_own_start: bool) -> FolderContents:
        damaged: dict[Path, str] = {}
        for path in reversed(files.on_rank_zero(self.comm, partial(saves_in, self.folder))):
            try:
                record = files.on_rank_zero(self.comm, partial(read_record, path))
                save = self.levels.members.agreed(partial(read_save, path, record, self.levels.finest.controls.comm))
                return FolderContents(save, damaged, is_own_start)
            except files.Damaged as error:
                damaged[path] = str(error)
        return FolderContents(None, damaged, is_own_start)

    def resume(self, contents: FolderContents, setting: Setting, plan: Plan[Solution]) -> Resumed | None:
        found, damaged, is_own_start = None, contents.damaged, contents.is_own_start
        if setting.start.earlier is not None and not is_own_start:
            self.start = cast(Callable[[Model], Primal], lru_cache(maxsize=1)(setting.start.point))
        with suppress(*[files.AnotherRun] * is_own_start):
            if not contents.save:
                files.on_rank_zero(self.comm, self._check_result)
            elif save := contents.resumable:
                files.check_same_run(self.folder, save.record["identity"], self.identity)
                found = self._go_on(setting, plan, save, is_last=not damaged)
        # Only now is the folder known to be this run's.
        for path, finding in damaged.items():
            files.on_rank_zero(self.comm, partial(set_aside, path))
            onward = "goes on from an earlier one" if found else "starts afresh"
            self.context.note(f"{finding} It is set aside, and the run {onward}.")
        if found is None:
            files.on_rank_zero(self.comm, partial(discard_saves, self.folder))
        else:
            self.history.announce(f"Resuming after iteration {found[2].iteration}, from {self.folder}.")
        return found

    def _check_result(self) -> None:
        if files.path_of(self.folder, files.SUMMARY).exists():
            with suppress(files.Damaged):  # `check_writable` has found it to be a run's
                summary = files.read_summary(self.folder)
                known = {key: self.identity[key] for key in ("settings", "dofs")}
                if any(row["dofs"] == known["dofs"] for row in files.read_history(self.folder, summary)):
                    summary["dofs"] = known["dofs"]  # an adaptive run has left the given mesh
                files.check_same_run(self.folder, {key: summary[key] for key in known}, known)

    def _go_on(self, setting: Setting, plan: Plan[Solution], save: Save, is_last: bool) -> Resumed:
        record, counts = save.record, self.context.counts.copy()
        self.levels.set_factors(record.get("factors", {}))
        found = resumed(setting, plan, save, self.folder)
        self._check_start(record, found[2])
        self.has_lost_start = self.start is None and record.get("start", True) is not None
        self.context.counts.subtract(self.context.counts - counts)
        self.context.counts.update(Counter(record["counts"]))
        self.context.notes[:] = dict.fromkeys([*record["notes"], *self.context.notes])
        rows = record["history"]
        self.history.go_on_from(files.on_rank_zero(self.comm, partial(self._concluded, rows)) if is_last else rows)
        self.stopwatch.spent.update(record["time_spent"])
        return found

    def _from_start(self, state: State[Solution]) -> list[float] | None:
        """The size of the start, and its distance from here."""
        if self.start is None:
            return None
        here = state.here.full
        start = self.start(here.model)
        return [here.space.norm(start), here.space.norm(here.point - start)]

    def _check_start(self, record: Json, state: State[Solution]) -> None:
        """Another start may lead to another minimum. One at the saved control changes nothing."""
        if (new := self._from_start(state)) is None or "start" not in record:
            return
        slack = SAME_START * max(new)
        if new[1] > slack and not (record["start"] and np.allclose(record["start"], new, rtol=0, atol=slack)):
            raise files.AnotherRun(
                f"{self.folder} {files.ANOTHER_RUN}: it had another start. Choose another folder, or leave out the "
                "start to go on with that run."
            )

    def _concluded(self, saved: list[Row]) -> list[Row]:
        """A run that was stopped on a coarse level has since added a row for the finest, in the same iteration."""
        with suppress(ProblemError):
            rows = files.read_history(self.folder, files.read_summary(self.folder))
            if rows[:-1] == files.filled(saved) and rows[-1]["iteration"] == saved[-1]["iteration"]:
                return rows
        return saved

    def after_row(self, plan: Plan[Solution], phase: int, state: State[Solution]) -> bool:
        """Whether to go on. All ranks get the same answer."""
        is_affordable = self.seconds <= FREE_SECONDS + SHARE * (time.perf_counter() - self.began)
        stops, affordable = zip(*self.comm.allgather((self.is_asked_to_stop, is_affordable)), strict=True)
        is_last = any(stops) or plan.goal.is_met(state)  # it is saved as that in a moment
        if affordable[0] and not is_last:
            self.save(plan, phase, state, has_ended=False)
        return not any(stops)

    def save(self, plan: Plan[Solution], phase: int, state: State[Solution], has_ended: bool) -> None:
        began, save = time.perf_counter(), save_of(self.levels, plan, phase, state)
        save.record |= {
            "identity": self.identity,
            **({} if self.has_lost_start else {"start": self._from_start(state)}),
            "added_levels": self.levels.restated,
            "factors": self.levels.factors,
            "has_ended": has_ended,
            "history": self.history.rows,
            "time_spent": self.stopwatch.spent,
            "counts": self.context.counts,
            "notes": self.context.notes,
        }
        files.on_rank_zero(
            self.levels.members.comm, lambda: write_save(self.folder, save, self.levels.finest.controls.comm)
        )
        self.seconds += (spent := time.perf_counter() - began)
        self.history.began += spent

"""The files of a result folder that need no Firedrake, and how they are replaced without a moment of danger.

A save is written into `.writing`, renamed to `.ready` when it is whole and on the disk, and then moved into place file by
file. Readers prefer what is in `.ready`, so a kill or a power failure at any moment leaves the old result or the new one.
"""

import csv
import json
import re
import shutil
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from hashlib import file_digest, sha256
from math import isclose
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp
from typing import TYPE_CHECKING, TypeVar
from zipfile import BadZipFile

from pydantic import BaseModel

from pde_tr.errors import ProblemError, first_line, raising_together
from pde_tr.results.disk import flush, make_folder, publish
from pde_tr.results.layout import PosteriorSummary, Summary, check_layout
from pde_tr.results.types import Json, Row
from pde_tr.safeguards import SOLVE_NOISE

if TYPE_CHECKING:
    from mpi4py.MPI import Comm

FORMAT = 2  # only a list of states needs it, so that other results stay open to earlier releases
SUMMARY, HISTORY, FIELDS, PARAVIEW, SKETCH = "result.json", "history.csv", "fields.h5", "paraview", "sketch.npz"
RESUME, POSTERIOR, POSTERIOR_FORMAT = "resume", "posterior", 1
MESHES = Path(RESUME, "meshes")  # of one run
SHARED_MESHES = "PDE_TR_MESHES"  # the variable that names a folder for many
POSTERIOR_SUMMARY = "posterior.json"
READINGS = "readings"  # a table in the sketch
DRAWN = r"(control|state|multiplier|mean|deviation|prior_deviation|sample)(_\d+)*(\.pvd|\.p?vtu)?"
# What a study leaves in a folder instead of a result: a measurement's tables, or the log of a run that failed.
FINDING, FAILURE = "finding.json", "failure.log"
LIMITS = ("max_iterations", "max_dofs", "max_steps")
# A job that says one of these is tried again.
FULL_DISK, IN_USE = "The disk may be full.", "Wait for it to end, or choose another folder."
# A job that says one of these starts afresh.
ANOTHER_RUN, ANOTHER_PROBLEM = "holds another run", "holds the run of another problem"
T = TypeVar("T")


def on_rank_zero(comm: "Comm", action: Callable[[], T]) -> T:
    """One rank touches the files. All learn the outcome, so that none waits for a rank that has failed."""
    found: T = comm.bcast(raising_together(comm, lambda: None if comm.rank else action(), OSError, ProblemError))
    return found


def path_of(folder: Path, name: str) -> Path:
    return folder / ".ready" / name if (folder / ".ready" / name).exists() else folder / name


class Damaged(ProblemError):
    """A file of a result or of a save is not as it was written."""


class AnotherRun(ProblemError):
    """A folder holds the run of other settings, or of another problem."""


@contextmanager
def reading(path: Path, cure: str = "") -> Iterator[None]:
    """Whatever goes wrong names the file."""
    try:
        yield
    except ProblemError:
        raise
    except (
        OSError,
        EOFError,
        ValueError,
        KeyError,
        TypeError,
        RuntimeError,
        csv.Error,
        BadZipFile,
        zlib.error,
    ) as error:
        cause = first_line(error)[:200]
        raise Damaged(
            f"{path} is {f'damaged ({cause})' if path.exists() else 'missing'}. " + (cure or _cure(path.parent))
        ) from None


def _cure(folder: Path) -> str:
    again = "repeat the call, which writes it anew" if has_saves(folder) else "run again into a new folder"
    return f"Restore it from a copy, or {again}."


def has_saves(folder: Path) -> bool:
    """Whole or damaged."""
    return any((folder / RESUME).glob("[0-9]*/resume.json")) or any((folder / RESUME).glob("damaged-*/[0-9]*"))


def read_json(path: Path, layout: type[BaseModel], newest: int | None = None) -> Json:
    """`newest` is the last format that this release knows, if the file has one."""
    content = json.loads(path.read_text(encoding="utf-8-sig"))
    if newest is not None:
        if not isinstance(content, dict) or not isinstance(version := content.get("format"), int):
            raise Damaged(f"{path} was not written by pde_tr. Name another folder.")
        if version > newest:
            raise ProblemError(f"{path} has format {version}, but this pde_tr reads up to {newest}. Upgrade pde_tr.")
    check_layout(layout, content)
    return dict(content)


def read_summary(folder: Path) -> Json:
    if not (path := path_of(folder, SUMMARY)).is_file():
        raise ProblemError(_why_no_result(folder))
    with reading(path):
        return read_json(path, Summary, FORMAT)


def _why_no_result(folder: Path) -> str:
    if (folder / HISTORY).exists() and (folder / SKETCH).exists():
        return f"{folder / SUMMARY} is missing. {_cure(folder)}"
    if (folder / RESUME / ".lock").exists() or has_saves(folder):
        onward = "goes on from its last save" if has_saves(folder) else "has no save yet, and starts afresh"
        return (
            f"the run in {folder} is unfinished: it is still going, or it was killed. To resume it, repeat the same "
            f"call with the same output= or --out, or start its study again. It {onward}."
        )
    if (folder / FAILURE).is_file():
        return f"the run in {folder} has failed, and left no result. {folder / FAILURE} says why."
    return f"{folder} holds no {SUMMARY}. Name a folder written by Result.save, output= or --out."


def read_posterior(folder: Path) -> Json | None:
    if not (path := path_of(folder / POSTERIOR, POSTERIOR_SUMMARY)).is_file():
        return None
    with reading(path, "Delete its folder, and compute the posterior again."):
        return read_json(path, PosteriorSummary, POSTERIOR_FORMAT)


def read_history(folder: Path, summary: Json) -> list[Row]:
    with reading(path := path_of(folder, HISTORY)):
        rows = _rows_in(path)
        if HISTORY in summary.get("checksums", ()):
            is_whole = _checksum_of_rows(rows) == summary["checksums"][HISTORY]
        else:  # of the first release
            is_last = bool(rows) and (rows[-1]["iteration"], rows[-1]["dofs"]) == (
                summary["iterations"],
                summary["dofs"],
            )
            is_whole = is_last and path.read_bytes().endswith(b"\n")
        if not is_whole:
            raise ValueError("it is cut short, or has been changed")
        return rows


def _rows_in(path: Path) -> list[Row]:
    with path.open(newline="", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    if any(None in row or None in row.values() for row in rows):
        raise ValueError("a row has too few cells, or too many")
    return [{key: json.loads(cell) if cell else None for key, cell in row.items()} for row in rows]


def _checksum_of_rows(rows: list[Row]) -> str:
    """Not of the bytes, since a transfer or a version control may change the ends of lines."""
    return sha256(json.dumps(rows).encode()).hexdigest()


def _checksum_of_file(path: Path) -> str:
    with path.open("rb") as file:
        return file_digest(file, "sha256").hexdigest()


def check_fields(folder: Path, summary: Json) -> None:
    """HDF5 reads changed numbers without a word, and may crash on other damage."""
    with reading(path := path_of(folder, FIELDS)):
        if FIELDS in summary.get("checksums", ()) and _checksum_of_file(path) != summary["checksums"][FIELDS]:
            raise ValueError("it is cut short, or has been changed")


def write_tables(folder: Path, summary: Json, history: Sequence[Row]) -> None:
    """After the fields."""
    with (folder / HISTORY).open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(key for row in history for key in row)))
        writer.writeheader()
        writer.writerows(
            {key: "" if cell is None else json.dumps(cell) for key, cell in row.items()} for row in history
        )
    checksums = {HISTORY: _checksum_of_rows(_rows_in(folder / HISTORY))}
    if (folder / FIELDS).exists():
        checksums[FIELDS] = _checksum_of_file(folder / FIELDS)
    whole = {"format": FORMAT if "state_0" in summary["stored"]["fields"] else 1, **summary, "checksums": checksums}
    (folder / SUMMARY).write_text(json.dumps(whole, indent=2, default=repr) + "\n", encoding="utf-8")


def check_writable(folder: str | PathLike[str], comm: "Comm") -> None:
    """Make the folder, and refuse one whose files of our names are not ours."""
    if len(names := dict.fromkeys(comm.allgather(str(folder)))) > 1:  # HDF5 would wait for ever
        first, second, *_ = names
        raise ProblemError(f"the ranks name different folders, such as {first} and {second}. Give all the same one.")

    def check() -> None:
        try:
            path = Path(folder)
            make_folder(path)
            with TemporaryDirectory(dir=path):
                pass
        except (OSError, TypeError, ValueError) as error:
            raise ProblemError(f"results cannot be written to {folder!s} ({error}). Choose another folder.") from None
        taken = [name for name in (HISTORY, FIELDS, PARAVIEW, SKETCH) if (path / name).exists()]
        is_a_runs = has_saves(path) or (path / RESUME / ".lock").exists()
        is_ours = is_a_runs and len(taken) > 1  # every result has two of these, and the run can write it anew
        if path_of(path, SUMMARY).exists():
            try:
                read_summary(path)
            except Damaged:
                if not is_ours:
                    raise
        elif taken and not is_ours:
            raise ProblemError(
                f"{path / taken[0]} belongs to no result, and would be overwritten. Choose another folder."
            )
        if any((path / RESUME).glob("*")) and not is_a_runs:
            raise ProblemError(f"{path / RESUME} holds no saves, and would be overwritten. Choose another folder.")

    on_rank_zero(comm, check)


def differences(old: Json, new: Json) -> list[str]:
    """Between two runs' `settings` and whatever else is known of them. Limits on the work may differ."""

    def flat(identity: Json) -> Json:
        settings = identity["settings"]
        merged = {**identity, **settings, **settings.get("set", {}), **settings["options"]}
        if isinstance(merged.get("adaptive"), dict):
            merged["adaptive"] = {key: value for key, value in merged["adaptive"].items() if key not in LIMITS}
        ignored = (
            "settings",
            "set",
            "options",
            "script",
            "start",
            *(key for key in LIMITS if key not in settings.get("set", {})),
        )
        return dict(json.loads(json.dumps({key: merged[key] for key in merged if key not in ignored}, default=repr)))

    old, new = flat(old), flat(new)
    return [
        "the script has changed"
        if key == "script_digest"
        else f"{key} was {old.get(key, 'unset')} and is {new.get(key, 'unset')}"
        for key in {**old, **new}
        if old.get(key) != new.get(key)
    ]


def check_same_run(folder: Path, old: Json, new: Json) -> None:
    if changed := differences(old, new):
        raise AnotherRun(f"{folder} {ANOTHER_RUN}: {'; '.join(changed)}. Choose another folder, or delete it.")


def filled(history: Sequence[Row]) -> list[Row]:
    """Every row with every column."""
    empty = dict.fromkeys(key for row in history for key in row)
    return [empty | row for row in history]


def begin_save(folder: Path) -> Path:
    _move_into_place(folder)
    shutil.rmtree(folder / ".writing", ignore_errors=True)
    (folder / ".writing").mkdir()
    return folder / ".writing"


def retire_posterior(folder: Path, objective: float, made: float) -> None:
    """One that belongs to the result which is about to be replaced by another, made at that time, is set aside."""
    posterior = path_of(folder / POSTERIOR, POSTERIOR_SUMMARY)
    if posterior.is_file() and posterior.stat().st_mtime < made:
        with suppress(ProblemError):  # no result is there
            if not isclose(read_summary(folder)["objective"], objective, rel_tol=SOLVE_NOISE):
                (folder / POSTERIOR).replace(mkdtemp(prefix=f"earlier-{POSTERIOR}-", dir=folder))


def finish_save(folder: Path) -> None:
    publish(folder / ".writing", folder / ".ready")
    _move_into_place(folder)


def _move_into_place(folder: Path) -> None:
    if (folder / ".ready").is_dir():
        for path in sorted((folder / ".ready").iterdir(), key=lambda path: path.name == SUMMARY):
            if path.is_dir():
                for each in (folder / path.name).glob("*"):  # such as a state that the user has saved from ParaView
                    if not re.fullmatch(DRAWN, each.name):
                        each.replace(path / each.name)
                shutil.rmtree(folder / path.name, ignore_errors=True)
            path.replace(folder / path.name)
        flush(folder)
        (folder / ".ready").rmdir()

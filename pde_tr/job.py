"""One run of a study: `python -m pde_tr.job NAME DIGEST COMMAND...`, where the command writes to `resume/NAME`.

Snakemake deletes the outputs of a job that fails. So a run works outside them, where a retry finds its saves, and its
folder moves to `results/NAME` when it has ended. A run that fails for a reason of its own leaves its log there
instead, so that the other runs finish and the report can say why.
"""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from collections import deque
from pathlib import Path

from pde_tr.errors import ProblemError
from pde_tr.inputs import RECORD, File, change_since, inputs_from
from pde_tr.launcher import launched
from pde_tr.optimize.status import Status
from pde_tr.reads import accesses, prepare
from pde_tr.results.disk import flush, make_folder, write_whole
from pde_tr.results.folder import (
    ANOTHER_PROBLEM,
    ANOTHER_RUN,
    FAILURE,
    FIELDS,
    FULL_DISK,
    HISTORY,
    IN_USE,
    SHARED_MESHES,
    SUMMARY,
    read_summary,
)
from pde_tr.slurm import seconds_until_warning, status_of_ranks

PRE_EMPTIONS = (signal.SIGKILL, signal.SIGTERM, signal.SIGUSR1, signal.SIGINT, signal.SIGHUP, signal.SIGXCPU)
KEY, LOG_LINES, CAUSE_LINES = "job.key", 200, 8
READS, STAMPS, MESHES = ".reads", Path(".snakemake", "pde_tr"), Path(".snakemake", "pde_tr_meshes")
OUT_OF_MEMORY = (
    "The run was killed although its job was not stopped, which means that it ran out of memory. Raise mem_mb, or give it "
    "more ranks. It then goes on from its last save.\n"
)


def run_job(name: str, digest: str, command: list[str]) -> int:
    work, out, key = Path("resume", name), Path("results", name), key_of(digest, command)
    _prepare(work, key)
    before = _written(work)
    status, log, signals = _run(command, work)
    if status == 2 and not signals and any(f"{work} {words}" in log for words in (ANOTHER_RUN, ANOTHER_PROBLEM)):
        print("The study's inputs have changed since, so the run starts afresh.", flush=True)
        _clear(work, key)
        status, log, signals = _run(command, work)
    ending = read_summary(work)["status"] if status in (0, 1) and _written(work) not in (before, None) else None
    # After SIGTERM the job counts as failed, and Snakemake would delete even a whole result.
    if ending not in (None, Status.interrupted) and signal.SIGTERM not in signals:
        _record_inputs(work, key)
        make_folder(out.parent)
        shutil.move(work, out)
        (out / KEY).unlink()
        flush(out.parent)
        return 0
    is_stopped = signals or any(status in (-number, 128 + number) for number in PRE_EMPTIONS)
    # Slurm signals all of a job's processes when it ends the job. The kernel kills the largest alone, and would again.
    if "SLURM_JOB_ID" in os.environ and not signals and status in (-signal.SIGKILL, 128 + signal.SIGKILL):
        log += OUT_OF_MEMORY
    elif ending or is_stopped or FULL_DISK in log or IN_USE in log:
        (work / FAILURE).write_text(f"{log}The run was stopped. It resumes when the study runs again.\n", "utf-8")
        return 1
    out.mkdir(parents=True, exist_ok=True)
    (out / FAILURE).write_text(log, "utf-8")
    return 0


def key_of(digest: str, command: list[str]) -> list[str]:
    """The number of ranks may differ."""
    return [digest, *command[command.index("pde-tr") :]]


def date_stamp(name: str, key: list[str]) -> str | None:
    """Date the run's stamp, which is an input of its rule: to now if it has to be repeated, and else to long ago.

    Snakemake knows only the inputs that are declared beforehand. Returns why the run is repeated.
    """
    out, stamp = Path("results", name), STAMPS / name
    reason = None
    if out.exists():  # the cure of a failure may lie anywhere, as in more memory or a package that was missing
        reason = "it has failed" if (out / FAILURE).exists() else change_since(out, key)
    stamp.parent.mkdir(parents=True, exist_ok=True)
    stamp.write_text(f"{time.time_ns()}\n")  # Snakemake takes a file of the same content for unchanged
    if reason is None:
        os.utime(stamp, (0, 0))
    elif (written := out / ".snakemake_timestamp").exists() and written.stat().st_mtime >= stamp.stat().st_mtime:
        os.utime(written, (1, 1))  # it was copied from a machine whose clock is ahead
    return reason


def cause_of_failure(name: str) -> str | None:
    """For the terminal, if the run has failed, was stopped or did not converge."""
    out = Path("results", name)
    if log := next((path for path in (out / FAILURE, Path("resume", name, FAILURE)) if path.is_file()), None):
        text = re.sub(r"(?ms)^-{70,}$.*?^-{70,}$", "", log.read_text("utf-8")).strip()  # mpiexec's boxes come last
        lines = (text or log.read_text("utf-8")).splitlines()[-CAUSE_LINES:]
        return "\n    ".join([f"{name} has no result. {log} ends:", *lines])
    if not out.exists():
        return None
    try:
        summary = read_summary(out)
    except ProblemError as error:
        return f"{name}: {error}"
    return None if Status(summary["status"]).is_success else f"{name}: {summary['message']}"


def _written(work: Path) -> int | None:
    return (work / SUMMARY).stat().st_mtime_ns if (work / SUMMARY).exists() else None


def _prepare(work: Path, key: list[str]) -> None:
    """Saves of other settings are of no use. Whether the script or its data have changed, the run itself finds out."""
    marker = work / KEY
    if not marker.exists() and any(work.glob("[!.]*")):
        raise ProblemError(f"{work} is not this study's, and would be overwritten. Move it, or rename the case.")
    try:
        is_same = json.loads(marker.read_bytes())[1] == key[1:]
    except (OSError, ValueError, LookupError, TypeError):  # a damaged marker is no reason to give up the saves
        is_same = marker.exists()
    if not is_same:
        _clear(work, key)
    (work / FAILURE).unlink(missing_ok=True)


def _clear(work: Path, key: list[str]) -> None:
    shutil.rmtree(work, ignore_errors=True)
    make_folder(work)
    write_whole(work / KEY, json.dumps([key[0], key[1:]]))


def _record_inputs(work: Path, key: list[str]) -> None:
    inputs = inputs_from(accesses(work / READS), key, [work, MESHES])
    inputs.written = {name: File.of(str(work / name)) for name in (SUMMARY, HISTORY, FIELDS) if (work / name).exists()}
    write_whole(work / RECORD, json.dumps(inputs.model_dump(), indent=1))
    shutil.rmtree(work / READS)


def _run(command: list[str], work: Path) -> tuple[int, str, set[int]]:
    """Its exit status, the end of its output, and the signals that told it to stop."""
    ranks, own = int(command[2]) if command[0] == "mpiexec" else 1, command[command.index("pde-tr") :]
    command, environment = launched(ranks, own, {**os.environ, **prepare(work / READS)})
    environment |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", SHARED_MESHES: str(MESHES)}
    signals, warning = set[int](), seconds_until_warning()
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, env=environment, text=True, errors="replace"
    ) as process:

        def stop(number: int, frame: object) -> None:
            # mpiexec passes this signal on, and waits. On SIGTERM it would kill the ranks within a second.
            signals.add(number)
            process.send_signal(signal.SIGUSR1)

        for number in (signal.SIGTERM, signal.SIGUSR1, signal.SIGALRM):
            signal.signal(number, stop)
        if warning is not None and warning >= 1:
            signal.alarm(int(warning))
        lines: deque[str] = deque(maxlen=LOG_LINES)
        for line in process.stdout or ():
            lines.append(line)
            print(line, end="", flush=True)
    log = "".join(lines)
    return status_of_ranks(process.returncode, log), log, signals


if __name__ == "__main__":
    sys.exit(run_job(sys.argv[1], sys.argv[2], sys.argv[3:]))

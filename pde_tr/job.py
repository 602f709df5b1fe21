"""One run of a study: `python -m pde_tr.job NAME DIGEST COMMAND...`, where the command writes to `resume/NAME`.

Snakemake deletes the outputs of a job that fails. So a run works outside them, where a retry finds its saves, and its
folder moves to `results/NAME` when it has ended. A run that fails for a reason of its own leaves its log there
instead, so that the other runs finish and the report can say why.
"""

import json
import os
import shutil
import signal
import subprocess
import sys
from collections import deque
from pathlib import Path

from pde_tr.errors import ProblemError
from pde_tr.results.folder import FAILURE, FULL_DISK, SUMMARY, read_summary

PRE_EMPTIONS = (signal.SIGKILL, signal.SIGTERM, signal.SIGUSR1, signal.SIGINT, signal.SIGHUP, signal.SIGXCPU)
KEY, LOG_LINES = "job.key", 200


def keep_allocation() -> None:
    """Inside a job, the Slurm plugin starts Snakemake once more, without the variables that tell mpiexec its nodes."""
    if "SLURM_NODELIST" in os.environ:
        os.environ["PDE_TR_ALLOCATION"] = json.dumps({k: v for k, v in os.environ.items() if k.startswith("SLURM_")})
    elif "SLURM_JOB_ID" in os.environ:
        os.environ.update(json.loads(os.environ.get("PDE_TR_ALLOCATION", "{}")))


def run_job(name: str, digest: str, command: list[str]) -> int:
    work, out = Path("resume", name), Path("results", name)
    _prepare(work, digest, command)
    before = _written(work)
    status, log = _run(command)
    ending = read_summary(work)["status"] if status in (0, 1) and _written(work) != before else None
    if ending not in (None, "interrupted"):
        out.parent.mkdir(exist_ok=True)
        shutil.move(work, out)
        (out / KEY).unlink()
        return 0
    if ending or any(status in (-number, 128 + number) for number in PRE_EMPTIONS) or FULL_DISK in log:
        (work / FAILURE).write_text(f"{log}The run was stopped. It resumes when the study runs again.\n", "utf-8")
        return 1
    out.mkdir(parents=True, exist_ok=True)
    (out / FAILURE).write_text(log, "utf-8")
    return 0


def _written(work: Path) -> int | None:
    return (work / SUMMARY).stat().st_mtime_ns if (work / SUMMARY).exists() else None


def _prepare(work: Path, digest: str, command: list[str]) -> None:
    """Saves of another script or other settings are of no use. The number of ranks may differ."""
    key = json.dumps([digest, command[command.index("pde-tr") :]])
    marker = work / KEY
    if not marker.exists() and any(work.glob("*")):
        raise ProblemError(f"{work} is not this study's, and would be overwritten. Move it, or rename the case.")
    if not marker.exists() or marker.read_text("utf-8") != key:
        shutil.rmtree(work, ignore_errors=True)
        work.mkdir(parents=True)
        marker.write_text(key, "utf-8")
    (work / FAILURE).unlink(missing_ok=True)


def _run(command: list[str]) -> tuple[int, str]:
    # Two jobs on one machine would otherwise be bound to the same cores.
    unbound = {"PRTE_MCA_hwloc_default_binding_policy": "none", "OMPI_MCA_hwloc_base_binding_policy": "none"}
    environment = {**({} if "SLURM_JOB_ID" in os.environ else unbound), **os.environ, "OMP_NUM_THREADS": "1"}
    environment["OPENBLAS_NUM_THREADS"] = "1"
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, env=environment, text=True, errors="replace"
    ) as process:
        # mpiexec passes this signal on, and waits. On SIGTERM it would kill the ranks within a second.
        for number in (signal.SIGTERM, signal.SIGUSR1):
            signal.signal(number, lambda *_: process.send_signal(signal.SIGUSR1))
        lines: deque[str] = deque(maxlen=LOG_LINES)
        for line in process.stdout or ():
            lines.append(line)
            print(line, end="", flush=True)
    return process.returncode, "".join(lines)


if __name__ == "__main__":
    sys.exit(run_job(sys.argv[1], sys.argv[2], sys.argv[3:]))

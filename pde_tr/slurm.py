"""What a study needs of Slurm beyond Snakemake's plugin. Snakemake imports this, so it must not import Firedrake."""

import json
import os
import re
import signal
import subprocess
from contextlib import suppress
from time import time
from typing import Any

# A run is told to stop when this share of its job's time is left: within these seconds, for an iteration and a save.
WARNING_SHARE, SHORTEST_WARNING, LONGEST_WARNING = 0.1, 20.0, 600.0


def keep_allocation() -> None:
    """Inside a job, the Slurm plugin starts Snakemake once more, without the variables that tell mpiexec its nodes."""
    if "SLURM_NODELIST" in os.environ:
        os.environ["PDE_TR_ALLOCATION"] = json.dumps({k: v for k, v in os.environ.items() if k.startswith("SLURM_")})
    elif "SLURM_JOB_ID" in os.environ:
        os.environ.update(json.loads(os.environ.get("PDE_TR_ALLOCATION", "{}")))


def count_pre_emption_as_an_end() -> None:
    """The plugin waits for Slurm to queue such a job again, which many sites never do. So Snakemake's retries do it."""
    import snakemake_executor_plugin_slurm as plugin

    query = plugin.query_job_status

    async def with_ends(*arguments: Any) -> tuple[dict[str, str] | None, float | None]:
        states, seconds = await query(*arguments)
        for job, state in (states or {}).items():
            if state.startswith(
                ("PREEMPTED", "CANCELLED")
            ):  # sacct adds by whom, which the plugin does not know either
                states[job] = "CANCELLED"
        return states, seconds

    plugin.query_job_status = with_ends


def status_of_ranks(status: int, log: str) -> int:
    """When one rank fails, Slurm kills the others, and srun may return their status. Its messages tell which it was."""
    if re.search(r"(?m)^srun: error: .* Out Of Memory$", log):
        return -signal.SIGKILL
    failed = re.search(r"(?m)^srun: error: .* Exited with exit code (\d+)$", log)
    return int(failed[1]) if failed else status


def seconds_until_warning() -> float | None:
    """`sbatch --signal` would hit the Snakemake that is above the run, and end the job. So the job asks for its end."""
    with suppress(KeyError, OSError, ValueError, subprocess.SubprocessError):  # not in a job, or it has no limit
        words = ["squeue", "--noheader", f"--jobs={os.environ['SLURM_JOB_ID']}", "--format=%S %e"]
        answer = subprocess.check_output(words, env=os.environ | {"SLURM_TIME_FORMAT": "%s"}, text=True, timeout=30)
        start, end = map(int, answer.split())
        return end - min(max(WARNING_SHARE * (end - start), SHORTEST_WARNING), LONGEST_WARNING) - time()
    return None

"""Starts a command on several ranks: `python -m pde_tr.launcher RANKS COMMAND...`. It imports neither Firedrake nor MPI."""

import os
import shlex
import sys
from collections.abc import Mapping

from pde_tr.errors import ProblemError

LAUNCHER, RANKS = "PDE_TR_LAUNCHER", "PDE_TR_RANKS"
BINDING, MAPPING = "PRTE_MCA_hwloc_default_binding_policy", "PRTE_MCA_rmaps_default_mapping_policy"
# Two runs on one machine would be bound to the same cores, and a core's second thread would not count as a place.
LOCAL_MPI = {
    BINDING: "none",
    MAPPING: ":oversubscribe",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
}


def launched(ranks: int, command: list[str], environment: Mapping[str, str]) -> tuple[list[str], dict[str, str]]:
    """The whole command and its environment, in which the user's own settings win."""
    environment = {**environment, RANKS: str(ranks)}
    if "SLURM_JOB_ID" in environment:
        if environment.get(MAPPING) == LOCAL_MPI[MAPPING]:  # from the login node's ./run; Open MPI then binds nothing
            del environment[MAPPING]
        # Slurm may give a job two tasks on the two threads of one core, to which mpiexec would not bind them.
        defaults = {BINDING: "core:overload-allowed" if _owns_its_cores(environment) else "none"}
    else:
        defaults = LOCAL_MPI
    launcher = [*shlex.split(environment.get(LAUNCHER) or "mpiexec"), "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, *command], defaults | environment


def _owns_its_cores(environment: Mapping[str, str]) -> bool:
    """Otherwise Slurm has not confined the job, and the next job on this node would bind its ranks to the same cores."""
    return len(os.sched_getaffinity(0)) <= int(environment.get("SLURM_CPUS_ON_NODE", 0))


def check_ranks(size: int) -> None:
    """A launcher that does not suit the MPI library starts copies that each believe themselves alone."""
    started = int(os.environ.get(RANKS) or os.environ.get("SLURM_STEP_NUM_TASKS") or 1)
    if size == 1 < started:
        raise ProblemError(
            f"{started} ranks were started, but MPI sees each as a run of its own, and they would overwrite each other's "
            f"output. Use mpiexec, or a PMI that suits this MPI, as in `{LAUNCHER}='srun --mpi=pmix'`."
        )


if __name__ == "__main__":
    words, variables = launched(int(sys.argv[1]), sys.argv[2:], os.environ)
    os.execvpe(words[0], words, variables)

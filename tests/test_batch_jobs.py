"""What differs in a batch job: the launcher, the caches of kernels, and a kill. Those that need Slurm are in its own file."""

import os
import sys
from pathlib import Path

import pytest
from firedrake import *
from helpers import command, poisson, solve_quietly
from test_workflow import ONCE, SCRIPT

from pde_tr.backend.interface import owned_cells
from pde_tr.errors import ProblemError
from pde_tr.kernel_cache import folder_for_processor
from pde_tr.launcher import BINDING, MAPPING, check_ranks, launched
from pde_tr.levels.meshes import meshes_for, refine

CORES = len(os.sched_getaffinity(0))


@pytest.mark.parametrize(
    ("given", "binding"),
    [
        ({"SLURM_CPUS_ON_NODE": str(CORES)}, "core:overload-allowed"),
        ({"SLURM_CPUS_ON_NODE": str(CORES - 1)}, "none"),
        ({"SLURM_CPUS_ON_NODE": str(CORES), BINDING: "numa"}, "numa"),
    ],
    ids=["confined", "sharing the node", "the user's own"],
)
def test_ranks_are_bound_only_to_cores_that_are_the_jobs_own(given, binding):
    words, environment = launched(2, ["true"], {"SLURM_JOB_ID": "1", MAPPING: ":oversubscribe", **given})
    assert words == ["mpiexec", "-n", "2", "true"]
    assert environment[BINDING] == binding
    assert MAPPING not in environment


def test_another_launcher_is_used_and_must_join_its_ranks(monkeypatch):
    words, environment = launched(3, ["a b"], {"PDE_TR_LAUNCHER": "srun --mpi=pmix"})
    assert words == ["srun", "--mpi=pmix", "-n", "3", "a b"]
    monkeypatch.setenv("PDE_TR_RANKS", environment["PDE_TR_RANKS"])
    check_ranks(3)
    with pytest.raises(ProblemError, match="3 ranks were started"):
        check_ranks(1)


@pytest.mark.long
def test_a_job_keeps_its_kernels_by_processor_and_opens_no_shared_database(tmp_path):
    code = "from pde_tr.cli.script import *; start_firedrake(); from firedrake import *; assemble(1 * dx(UnitIntervalMesh(2)))"
    caches = {"XDG_CACHE_HOME": str(tmp_path), "PYOP2_CACHE_DIR": str(tmp_path / "kernels"), "LOOPY_NO_CACHE": "0"}
    done = command(sys.executable, "-c", code, SLURM_JOB_ID="1", **caches)
    assert done.returncode == 0, done.stderr
    assert {each.parents[1] for each in tmp_path.rglob("*.so")} == {
        Path(folder_for_processor(caches["PYOP2_CACHE_DIR"]))
    }
    assert not list(tmp_path.rglob("*.sqlite"))


@pytest.mark.long
def test_a_run_that_is_killed_within_a_living_job_fails_and_keeps_its_save(tmp_path):
    (tmp_path / "mine.py").write_text(SCRIPT + ONCE.format("os.kill(os.getpid(), signal.SIGKILL)"))
    job = [
        sys.executable,
        "-m",
        "pde_tr.job",
        "mine",
        "digest",
        "pde-tr",
        "run",
        "mine.py",
        "--levels=3",
        "--out=resume/mine",
    ]
    assert command(*job, cwd=tmp_path, SLURM_JOB_ID="1").returncode == 0  # so Snakemake does not try again
    assert "Raise mem_mb" in (tmp_path / "results" / "mine" / "failure.log").read_text()
    (tmp_path / "results").rename(tmp_path / "earlier")
    assert "Resuming after iteration 1" in command(*job, cwd=tmp_path).stdout


@pytest.mark.two_ranks
def test_refinement_evens_out_the_ranks_shares():
    shares = True if COMM_WORLD.size != 2 else (None, None) if COMM_WORLD.rank else ([7, 1], list(range(8)))
    levels = meshes_for(refine(UnitSquareMesh(2, 2, distribution_parameters={"partition": shares}), 4))
    assert len(levels) == 5
    assert COMM_WORLD.allreduce(owned_cells(levels[-1]), max) <= 1.25 * 2048 / COMM_WORLD.size
    expected = solve_quietly(poisson, MeshHierarchy(UnitSquareMesh(2, 2), 4)).objective
    assert solve_quietly(poisson, levels).objective == pytest.approx(expected, rel=1e-9)

"""Studies and the batch template under a real Slurm, on one node. They wait for its time limits, so they are long."""

import os
import shutil
import time
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest
from helpers import command
from pyop2.configuration import configuration
from test_workflow import ONE_CORE, ROOT, SCRIPT, snakemake, summary

import pde_tr as tr
from pde_tr.job import FAILURE
from pde_tr.kernel_cache import folder_for_processor
from pde_tr.launcher import LAUNCHER

pytestmark = [pytest.mark.long, pytest.mark.xdist_group("slurm")]
SLURM = ROOT / "workflows" / "slurm"
UNDER_SLURM = ["--profile", SLURM / "profile", "--slurm-status-command", "squeue", "--latency-wait", 5]
UNDER_SLURM += ["--slurm-init-seconds-before-status-checks", 3, "--seconds-between-status-checks", 3]
# In a job, each fate in turn befalls the run at a row of its table. They wait for events, so a slow machine has the same.
FATES = """
import builtins, os, pathlib, signal, subprocess, time
signals = set()
for number in (signal.SIGUSR1, signal.SIGTERM):
    signal.signal(number, lambda number, _: signals.add(number))
def until(number):
    while number not in signals:
        time.sleep(0.1)
def pre_empted():
    subprocess.run(["sbatch", "--partition=urgent", "--exclusive", "--wrap=true"], check=True)
    until(signal.SIGTERM)
def warned():
    until(signal.SIGUSR1)
    pathlib.Path(f"{__file__}.was_warned").touch()
def warned_at_once():
    subprocess.run(["scancel", "--batch", "--signal=USR1", os.environ["SLURM_JOB_ID"]], check=True)
    warned()
def killed():
    os.kill(os.getpid(), signal.SIGKILL)
def crashed():
    os._exit(3)
def too_late():
    until(signal.SIGTERM)
def watching(text, **keywords):
    plain(text, **keywords)
    if signals and text.startswith("iter"):
        os._exit(1)  # as it would have, had this script not caught a signal before the run could
    if "SLURM_JOB_ID" in os.environ and text.split()[0].isdecimal() and int(text.split()[0]) > 0 and not signals:
        for fate in FATES:
            if not (marker := pathlib.Path(f"{__file__}.{fate.__name__}")).exists():
                marker.touch()
                return fate()
plain, builtins.print = print, watching
"""


@pytest.fixture
def slurm():
    path = os.environ["PATH"] + ":/usr/sbin"
    if missing := [name for name in ("sbatch", "slurmctld", "slurmd", "munged") if not shutil.which(name, path=path)]:
        pytest.skip(f"{missing[0]} is missing: install Debian's slurm-wlm and munge")
    if os.geteuid():
        pytest.skip("slurmd needs root")
    with TemporaryDirectory(ignore_cleanup_errors=True) as folder:  # a socket's path must be short
        # The daemons would hold a pipe open.
        done = command("sh", "-c", '"$0" start "$1" >"$1/start.log" 2>&1', SLURM / "one-node", folder)
        assert done.returncode == 0, Path(folder, "start.log").read_text()
        # The jobs find the kernels that other tests have compiled.
        Path(folder_for_processor(folder)).symlink_to(configuration["cache_dir"])
        yield {"SLURM_CONF": f"{folder}/slurm.conf", "PYOP2_CACHE_DIR": folder_for_processor(folder)}
        command(SLURM / "one-node", "stop", folder)


@pytest.fixture
def srun(slurm):
    if not any(Path("/usr/lib").glob("*/pmix2/lib/libpmix.so")):  # srun lists the plugin even without it
        pytest.skip("Slurm cannot load PMIx: install Debian's libpmix-dev")
    return slurm | {LAUNCHER: "srun --mpi=pmix"}


def jobs(slurm, *words):
    return command("squeue", "--noheader", *words, **slurm).stdout.splitlines()


def log_of_template(slurm, folder, fates):
    (folder / "mine.py").write_text(f"{SCRIPT}{FATES}FATES = [{fates}]\n")
    words = ["--time=10", SLURM / "job.sbatch", "mine.py", "--levels", 3, "--out", "out"]
    assert command("sbatch", *words, cwd=folder, **slurm, **ONE_CORE).returncode == 0
    deadline = time.monotonic() + 900
    while jobs(slurm) and time.monotonic() < deadline:
        time.sleep(1)
    return (folder / "slurm-1.out").read_text()


def test_a_launcher_without_a_pmi_is_refused(slurm, tmp_path):
    assert "MPI sees each as a run of its own" in log_of_template(slurm | {LAUNCHER: "srun --mpi=none"}, tmp_path, "")
    assert jobs(slurm, "--states=all", "--format=%T") == ["FAILED"]
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("launcher", ["slurm", "srun"], ids=["mpiexec", "srun"])
def test_the_template_saves_on_the_warning_and_goes_on_in_the_next_job(launcher, request, tmp_path):
    log = log_of_template(slurm := request.getfixturevalue(launcher), tmp_path, "warned_at_once")
    assert jobs(slurm, "--states=all", "--format=%T") == ["COMPLETED"], log
    assert (summary(tmp_path / "out")["status"], summary(tmp_path / "out")["ranks"]) == ("converged", 2)
    assert log.index("Interrupted after 1") < log.index("Resuming after iteration 1")


def test_a_study_that_is_pre_empted_and_runs_out_of_time_ends_at_the_same_optima(slurm, tmp_path):
    calm, rough = tmp_path / "calm", tmp_path / "rough"
    for folder in (calm, rough):
        folder.mkdir()
        (folder / "two.py").write_text(SCRIPT + FATES + "FATES = [pre_empted, warned, too_late]\n")
        (folder / "one.py").write_text("from pde_tr.examples.corner import *" + FATES + "FATES = [warned, too_late]")
        (folder / "s.yaml").write_text(
            "cases:\n"
            "  two: {script: two.py, levels: 3, method: newton, options: {radius: 1}, ranks: 2, runtime: 0:01:00, mem_mb: 3 GB}\n"
            "  one: {script: one.py, method: adaptive, options: {error: 3e-5}, runtime: 1}\n"
            "  alone: {script: semilinear, exclusive: true, start: two}\n"
        )
    assert (done := snakemake(calm)).returncode == 0, done.stderr
    assert (done := snakemake(rough, *UNDER_SLURM, timeout=1500, **slurm, **ONE_CORE)).returncode == 0, done.stderr

    listed = partial(jobs, slurm, "--states=all", "--partition=main")
    assert {"PREEMPTED", "FAILED", "TIMEOUT", "COMPLETED"} <= set(listed("--format=%T"))
    assert "2 1500M" in listed("--format=%C %m")  # for each rank
    assert (rough / "two.py.was_warned").exists()
    assert "Resuming after" in (rough / "logs" / "two.log").read_text()
    for name in ("two", "one", "alone"):
        expected, found = (tr.load(folder / "results" / name) for folder in (calm, rough))
        assert found.converged
        assert found._record["ranks"] == expected._record["ranks"]
        assert found.objective == pytest.approx(expected.objective, rel=1e-9, abs=3e-6 * (name == "one"))
        steps = [row["iteration"] for row in found.history if row["accepted"] is not None]
        assert steps == list(range(1, found.iterations + 1))


def test_a_study_under_srun_tells_a_pre_emption_from_a_kill_and_a_crash(srun, tmp_path):
    def study(*fates):
        settings = "levels: 3, method: newton, options: {radius: 1}, ranks: 2, runtime: 5"
        for fate in fates:
            (tmp_path / f"{fate}.py").write_text(f"{SCRIPT}{FATES}FATES = [{fate}]\n")
        (tmp_path / "s.yaml").write_text(
            "cases:\n" + "".join(f"  {f}: {{script: {f}.py, {settings}}}\n" for f in fates)
        )
        return snakemake(tmp_path, *UNDER_SLURM, timeout=900, **srun)

    assert (done := study("pre_empted")).returncode == 0, done.stderr
    assert "Resuming after" in (tmp_path / "logs" / "pre_empted.log").read_text()
    assert summary(tmp_path / "results" / "pre_empted")["ranks"] == 2
    study("killed", "crashed")
    assert "ran out of memory" in (tmp_path / "results" / "killed" / FAILURE).read_text()
    assert "ran out of memory" not in (tmp_path / "results" / "crashed" / FAILURE).read_text()

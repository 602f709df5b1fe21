"""Real Snakemake runs of studies, on this machine and under a real Slurm."""

import json
import os
import shutil
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest
from helpers import command

from pde_tr.scripts import bundled_scripts

ROOT = Path(__file__).parents[1]
SLURM = ROOT / "workflows" / "slurm"
SCRIPT = bundled_scripts()["semilinear"].read_text().replace("1e-3)", "1e-3, note='')")
# The first try does something to itself when it has printed its second iteration.
ONCE = """
import builtins, os, pathlib, signal, subprocess, time
def watching(text, **keywords):
    plain(text, **keywords)
    if text.split()[:1] == ["2"] and not pathlib.Path("tried").exists():
        pathlib.Path("tried").touch()
        {}
plain, builtins.print = print, watching
"""


def snakemake(folder, *words, **environment):
    words = ["--snakefile", ROOT / "Snakefile", "--cores", 2, *words, "--configfile", "s.yaml"]
    return command("snakemake", *words, cwd=folder, **environment)


def summary(folder):
    return json.loads((folder / "result.json").read_text())


def test_the_workflow_passes_lint(tmp_path):
    done = command("snakemake", "--snakefile", ROOT / "Snakefile", "--lint", cwd=tmp_path)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("entry", ["k{j}: *a{i}", "<<: *a{i}"])
def test_a_study_that_expands_enormously_is_refused(tmp_path, entry):
    rows = [", ".join(entry.format(i=i, j=j) for j in range(9)) for i in range(12)]
    (tmp_path / "s.yaml").write_text(
        "a0: &a0 {x: 1}\n" + "".join(f"a{i + 1}: &a{i + 1} {{{row}}}\n" for i, row in enumerate(rows))
    )
    done = command(
        "snakemake", "--snakefile", ROOT / "Snakefile", "-c1", "--configfile", "s.yaml", cwd=tmp_path, timeout=60
    )
    assert done.returncode != 0
    assert "Simplify" in done.stderr


def test_a_users_study_runs_reports_failures_and_reruns_what_changed(tmp_path):
    (tmp_path / "my script.py").write_text(SCRIPT + "\nimport neighbour\n")
    (tmp_path / "neighbour.py").write_text("raise RuntimeError('not yet')\n")
    (tmp_path / "s.yaml").write_text(
        "cases:\n  good: {script: semilinear, levels: 4, ranks: 2, set: {alpha: 1e-1}}\n"
        '  mine: {script: my script.py, levels: 4, start: good, set: {alpha: 0.1, note: "$(touch hacked) \'{x}"}}\n'
    )
    assert snakemake(tmp_path).returncode != 0
    assert "not yet" in (tmp_path / "results" / "report.html").read_text()
    good = tmp_path / "results" / "good"
    written = (good / "result.json").stat().st_mtime_ns
    assert (summary(good)["ranks"], summary(good)["objective"]) == (2, pytest.approx(49.17802053, rel=1e-8))
    log = (tmp_path / "logs" / "good.log").read_text()
    assert (log.count("Converged"), log.count("\x1b")) == (1, 0)

    (tmp_path / "neighbour.py").write_text("")
    done = snakemake(tmp_path)
    assert done.returncode == 0, done.stderr
    assert (good / "result.json").stat().st_mtime_ns == written
    assert "2 of 2 runs converged" in (tmp_path / "results" / "report.html").read_text()
    mine = summary(tmp_path / "results" / "mine")
    assert (mine["settings"]["set"]["note"], mine["iterations"]) == ("$(touch hacked) '{x}", 0)
    assert not (tmp_path / "hacked").exists()


def test_a_killed_job_is_reported_and_resumes(tmp_path):
    (tmp_path / "mine.py").write_text(SCRIPT + ONCE.format("os.kill(os.getpid(), signal.SIGKILL)"))
    (tmp_path / "s.yaml").write_text("cases:\n  mine: {script: mine.py, levels: 3}\n")
    assert snakemake(tmp_path).returncode != 0
    assert "It resumes when the study runs again" in (tmp_path / "results" / "report.html").read_text()
    done = snakemake(tmp_path)
    assert done.returncode == 0, done.stderr
    assert "Resuming after iteration 1" in (tmp_path / "logs" / "mine.log").read_text()


def test_many_jobs_share_a_cold_kernel_cache(tmp_path):
    (tmp_path / "s.yaml").write_text("cases:\n  cold: {script: semilinear, set: {alpha: [1, 0.5, 0.25]}}\n")
    caches = {"PYOP2_CACHE_DIR": str(tmp_path / "kernels"), "FIREDRAKE_TSFC_KERNEL_CACHE_DIR": str(tmp_path / "forms")}
    done = snakemake(tmp_path, "--cores", 3, **caches)
    assert done.returncode == 0, done.stderr
    assert any((tmp_path / "kernels").iterdir())


def test_an_error_on_one_rank_ends_the_job(tmp_path):
    (tmp_path / "mine.py").write_text(SCRIPT + ONCE.format("raise MemoryError('on one rank')"))
    done = command("mpiexec", "-n", 2, "pde-tr", "run", "mine.py", "--levels", 3, cwd=tmp_path, timeout=200)
    assert done.returncode != 0
    assert "on one rank" in done.stderr


@pytest.fixture(scope="module")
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
        yield {"SLURM_CONF": f"{folder}/slurm.conf"}
        command(SLURM / "one-node", "stop", folder)


@pytest.mark.xdist_group("slurm")
def test_the_sbatch_template_stops_on_the_warning_and_resumes(slurm, tmp_path):
    warn = "subprocess.run(['scancel', '--batch', '--signal=USR1', os.environ['SLURM_JOB_ID']]); time.sleep(3)"
    (tmp_path / "mine.py").write_text(SCRIPT + ONCE.format(warn))
    for status in ("interrupted", "converged"):
        words = ["--time=10", SLURM / "job.sbatch", "mine.py", "--levels", 3, "--out", "out"]
        assert command("sbatch", *words, cwd=tmp_path, **slurm).returncode == 0
        for _ in range(600):
            if not command("squeue", "--noheader", **slurm).stdout:
                break
            time.sleep(0.5)
        assert (summary(tmp_path / "out")["status"], summary(tmp_path / "out")["ranks"]) == (status, 2)
    assert "Resuming after iteration 2" in "".join(path.read_text() for path in tmp_path.glob("slurm-*.out"))


@pytest.mark.xdist_group("slurm")
def test_the_profile_retries_a_cancelled_job_of_two_ranks(slurm, tmp_path):
    cancel = "subprocess.run(['scancel', os.environ['SLURM_JOB_ID']]); time.sleep(3)"
    (tmp_path / "mine.py").write_text(SCRIPT + ONCE.format(cancel))
    (tmp_path / "s.yaml").write_text(
        "cases:\n  two: {script: mine.py, levels: 3, ranks: 2, runtime: 10}\n  one: {script: semilinear, exclusive: true}\n"
    )
    words = [
        "--profile",
        SLURM / "profile",
        "--slurm-status-command",
        "squeue",
        "--latency-wait",
        5,
    ]
    words += ["--slurm-init-seconds-before-status-checks", 5, "--seconds-between-status-checks", 3, "--retries", 1]
    done = snakemake(tmp_path, *words, **slurm)
    assert done.returncode == 0, done.stderr
    assert [summary(tmp_path / "results" / name)["ranks"] for name in ("one", "two")] == [1, 2]
    assert (tmp_path / "logs" / "two.log").read_text().count("Resuming after") == 1

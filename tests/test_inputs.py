"""A study repeats exactly the runs whose inputs have changed in content."""

import os
import shutil
import sqlite3
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from firedrake import *
from helpers import command
from test_damaged_saves import flip
from test_workflow import snakemake, summary

from pde_tr.inputs import RECORD, change_since
from pde_tr.job import key_of
from pde_tr.results.saves import saves_in

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads are recorded on Linux")
PLATE = Path(__file__).parents[1] / "docs" / "tutorials" / "plate.msh"
# The least value is half the square of the target.
PROBLEM = """
from firedrake import *
import glob, os, pathlib, sqlite3, subprocess, sys
import h5py, numpy as np
import pde_tr as tr
def mesh():
    return UnitIntervalMesh(4)
def problem(mesh, name="a.txt"):
    V = FunctionSpace(mesh, "CG", 1)
    u, q, v = Function(V), Function(V), TestFunction(V)
    objective = ((u - Constant(target(name))) ** 2 + q**2) * dx
    return tr.Problem(state=u, control=q, residual=(u - q) * v * dx, objective=objective)
def target(name):
    return float(np.loadtxt(name))
"""
READERS = """
import pandas
sys.path.append("../library")
import far_module
Mesh("plate.msh"), pandas.read_csv("table.csv"), np.load("array.npy", mmap_mode="r"), open("link.txt").read()
with CheckpointFile("checkpoint.h5", "r") as file:
    file.load_mesh()
with h5py.File("plain.h5") as file:
    file["x"][()]
sqlite3.connect("wells.db").execute("select * from wells").fetchall()
subprocess.run(["cat", "../outside.txt"], check=True, capture_output=True)
glob.glob("*.dat"), list(pathlib.Path("shots").rglob("*.dat")), os.listdir("surveys")
pathlib.Path("optional.txt").exists(), pathlib.Path("flag").exists()
pathlib.Path("scratch.txt").write_text("1"), pathlib.Path("scratch.txt").read_text()
"""
WORDS = ["pde-tr", "run", "--out=resume/mine", "mine.py"]


def job(folder, *options, ranks=1):
    launcher = ["mpiexec", "-n", ranks] * (ranks > 1)
    done = command(sys.executable, "-m", "pde_tr.job", "mine", "digest", *launcher, *WORDS, *options, cwd=folder)
    return done.returncode, done.stdout + done.stderr


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """The parent of a study whose one run has read in many ways."""
    root = tmp_path_factory.mktemp("inputs")
    study = root / "my study"
    for each in (study / "shots" / "deep", study / "surveys", root / "library"):
        each.mkdir(parents=True)
    for name in ("a.txt", "b.txt", "table.csv", "flag", "../outside.txt", "../library/far_module.py"):
        (study / name).write_text("2\n")
    command(sys.executable, "-m", "compileall", root / "library")  # the run then opens only the cached module
    (study / "link.txt").symlink_to("a.txt")
    (study / "mine.py").write_text(PROBLEM + READERS)
    shutil.copy(PLATE, study)
    np.save(study / "array.npy", np.ones(3))
    with CheckpointFile(str(study / "checkpoint.h5"), "w") as file:
        file.save_mesh(UnitIntervalMesh(2))
    with h5py.File(study / "plain.h5", "w") as file:
        file["x"] = 1.0
    with sqlite3.connect(study / "wells.db") as database:
        database.execute("create table wells (head)")
    status, log = job(study)
    assert (status, "Converged" in log) == (0, True), log
    return root


@pytest.fixture
def change(finished, tmp_path, monkeypatch):
    """In a copy of that study, whose files have other times."""
    shutil.copytree(finished, tmp_path / "copy", symlinks=True, copy_function=shutil.copy)
    monkeypatch.chdir(tmp_path / "copy" / "my study")
    return lambda: change_since(Path("results/mine"), key_of("digest", WORDS))


@pytest.mark.xdist_group("inputs")
class TestTheRecord:
    def test_what_the_run_has_not_read_changes_nothing(self, change):
        for name in ("b.txt", "notes.txt", "shots/notes.txt", "scratch.txt", "../library/other.py"):
            Path(name).write_text("3\n")
        assert change() is None

    @pytest.mark.parametrize(
        "name",
        [
            *("mine.py", "a.txt", "plate.msh", "table.csv", "array.npy", "checkpoint.h5", "plain.h5", "wells.db"),
            *("../outside.txt", "../library/far_module.py", "results/mine/fields.h5", "results/mine/result.json"),
        ],
    )
    def test_one_changed_bit_shows_whatever_the_files_time(self, change, name):
        before = Path(name).stat()
        flip(Path(name))
        os.utime(name, ns=(before.st_atime_ns, before.st_mtime_ns))
        assert change() in (f"{name} has changed", "link.txt has changed" * (name == "a.txt"))

    @pytest.mark.parametrize("name", ["new.dat", "shots/deep/new.dat", "surveys/new", "optional.txt"])
    def test_a_file_that_the_run_would_now_find_shows(self, change, name):
        Path(name).touch()
        assert change() is not None

    @pytest.mark.parametrize("name", ["flag", "plate.msh", f"results/mine/{RECORD}"])
    def test_a_file_that_has_gone_shows(self, change, name):
        Path(name).unlink()
        assert change() is not None

    def test_a_link_to_other_data_shows(self, change):
        Path("link.txt").unlink()
        Path("link.txt").symlink_to("plate.msh")
        assert change() == "link.txt has changed"


def write(folder, script=PROBLEM, **files):
    (folder / "mine.py").write_text(script)
    for name, value in files.items():
        (folder / f"{name}.txt").write_text(f"{value}\n")


@pytest.mark.long
def test_a_study_repeats_the_runs_whose_data_have_changed_and_no_others(tmp_path):
    def study():
        done = snakemake(tmp_path)
        assert done.returncode == 0, done.stderr
        paths = [tmp_path / "results" / name for name in ("one", "two", "next")]
        return [(summary(path)["objective"], (path / "result.json").stat().st_mtime_ns) for path in paths]

    write(tmp_path, a=2, b=4)
    (tmp_path / "s.yaml").write_text(
        "cases:\n  one: {script: mine.py, ranks: 2}\n  two: {script: mine.py, set: {name: b.txt}}\n"
        "  next: {script: mine.py, start: one}\n"
    )
    first = study()
    write(tmp_path, a=6)
    assert "one is out of date: a.txt has changed" in str(snakemake(tmp_path, "--dry-run"))
    write(tmp_path, a=2, b=4)
    assert study() == first
    write(tmp_path, a=6)
    shutil.rmtree(tmp_path / ".snakemake")
    second = study()
    assert [value for value, _ in second] == pytest.approx([18, 8, 18])
    assert second[1] == first[1]
    assert study() == second


@pytest.mark.long
def test_data_that_change_during_a_run_leave_it_out_of_date(tmp_path, monkeypatch):
    waiting = "target('a.txt')\nsubprocess.run('echo 30 > a.txt', shell=True, env={})\ntarget = lambda name: 2.0\n"
    write(tmp_path, PROBLEM + waiting, a=2)
    assert job(tmp_path)[0] == 0
    monkeypatch.chdir(tmp_path)
    assert change_since(Path("results/mine"), key_of("digest", WORDS)) == "a.txt has changed"


# Until the file `go` is there, it is told to stop at its second iteration.
STOPPING = """
import builtins, signal
def watching(text, **keywords):
    plain(text, **keywords)
    if text.split()[:1] == ["2"] and not pathlib.Path("go").exists():
        os.kill(os.getpid(), signal.SIGUSR1)
plain, builtins.print = print, watching
"""


@pytest.mark.long
@pytest.mark.parametrize(
    ("mishap", "ranks", "words", "least"),
    [
        ("the last save", 2, "Resuming after iteration 1", 2),
        ("everything", 1, "starts afresh", 2),
        ("other data", 1, "inputs have changed", 18),
    ],
)
def test_a_stopped_job_ends_right(tmp_path, mishap, ranks, words, least):
    write(tmp_path, PROBLEM + STOPPING, a=2)
    options, work = ("--method=newton", "--option=radius=0.01"), tmp_path / "resume" / "mine"
    assert job(tmp_path, *options)[0] == 1
    (tmp_path / "go").touch()
    if mishap == "other data":
        write(tmp_path, PROBLEM + STOPPING, a=6)
    elif mishap == "everything":
        for path in [each for each in work.rglob("*") if each.is_file()]:
            path.write_bytes(bytes(path.stat().st_size))
    else:
        flip(saves_in(work)[-1] / "fields.h5")
    status, log = job(tmp_path, *options, ranks=ranks)
    assert (status, words in log) == (0, True), log
    assert summary(tmp_path / "results" / "mine")["objective"] == pytest.approx(least)

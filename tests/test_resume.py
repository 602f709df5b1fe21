"""Runs that are stopped, killed and resumed."""

import json
import os
import random
import signal
import subprocess
import sys
import time
from functools import partial

import pytest
from firedrake import *
from helpers import command, example, poisson, solve_quietly, squares, triangles
from pyadjoint import AdjFloat, Control, ReducedFunctional
from test_constraints import rod, string, tent
from time_problems import heat

import pde_tr as tr
from pde_tr.examples import corner
from pde_tr.fem.hierarchy import meshes_up_to
from pde_tr.running import saver
from workflows.measurements.timing import outside_mpi


@pytest.fixture
def folder(tmp_path):
    return COMM_WORLD.bcast(tmp_path) / "run"


def stop_at(iteration):
    def callback(row):
        if row["iteration"] >= iteration:
            raise StopIteration

    return callback


def assert_one_history(history, iterations):
    assert [row["iteration"] for row in history if row["accepted"] is not None] == list(range(1, iterations + 1))
    assert [row["seconds"] for row in history] == sorted(row["seconds"] for row in history)


bounded = partial(poisson, lower=-3, upper=3)
RUNS = {
    "newton": (bounded, lambda: triangles(3), "newton"),
    "hierarchical": (bounded, lambda: triangles(3), "hierarchical"),
    "projected": (bounded, lambda: triangles(3), "projected"),
    "auto": (partial(poisson, norm="l2"), lambda: triangles(5), "auto"),
    "rom": (example("radiation_cubic", steps=8), lambda: UnitSquareMesh(4, 4), "rom"),
    "adaptive": (corner.problem, corner.mesh, tr.Adaptive(error=3e-5)),
    "adaptive in time": (heat, lambda: rod(1)[-1], tr.Adaptive(error=1e-7)),
    "constrained": (partial(string, constrain=tent), lambda: rod(4), "auto"),
    "space-mapping": (example("semilinear", alpha=0.1), lambda: squares(4), "space-mapping"),
    "hand-over": (example("semilinear", alpha=0.1), lambda: squares(4), tr.SpaceMapping(hand_over=True)),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.two_ranks] * (name in ("adaptive", "rom"))) for name in RUNS]
)
def test_every_method_resumes_with_what_it_knew(name, folder):
    problem, mesh, method = RUNS[name]
    whole = solve_quietly(problem, mesh(), method=method)
    before = []
    for iteration in sorted({1, max(whole.iterations - 1, 1)}):
        part = solve_quietly(problem, mesh(), method=method, output=folder, callback=stop_at(iteration))
        assert part.status == "interrupted" or part.iterations == whole.iterations
        assert [row["seconds"] for row in part.history[: len(before)]] == [row["seconds"] for row in before]
        before = part.history
    rows = []
    result = solve_quietly(problem, mesh(), method=method, output=folder, callback=rows.append)
    assert result.status == whole.status
    assert len(result.history) == len(before) + len(rows)
    assert_one_history(result.history, result.iterations)
    assert result.iterations <= whole.iterations + 2
    if isinstance(method, tr.Adaptive):
        assert result.objective == pytest.approx(whole.objective, abs=method.error)
        assert result.history[-1]["level"] >= before[-1]["level"]
    else:
        assert result.objective == pytest.approx(whole.objective, rel=1e-6)
        assert result.tolerance == pytest.approx(whole.tolerance, rel=0.2)
    again = solve_quietly(problem, mesh(), method=method, output=folder)
    assert (again.status, again.history, again.dofs) == (result.status, result.history, result.dofs)


@pytest.mark.two_ranks
def test_an_adapted_mesh_comes_back_with_its_coarser_levels(folder, monkeypatch):
    """On all ranks, from a save of one."""
    problem, mesh, method = RUNS["adaptive"]

    def stop(row):
        if row["level"] >= 2:
            raise StopIteration

    if COMM_WORLD.rank == 0:
        with monkeypatch.context() as patch:
            patch.setattr(corner, "COMM_WORLD", COMM_SELF)
            patch.setattr(corner, "Mesh", partial(Mesh, comm=COMM_SELF))
            solve_quietly(problem, mesh(), method=method, output=folder, callback=stop)
    COMM_WORLD.barrier()
    rows, first = [], mesh()
    result, whole = (
        solve_quietly(problem, first, method=method, output=folder, callback=rows.append),
        solve_quietly(problem, mesh(), method=method),
    )
    assert rows[0]["hessian_level"] < rows[0]["level"] == 2
    assert meshes_up_to(result.mesh)[0] is first
    assert (result.dofs, result.objective) == (
        pytest.approx(whole.dofs, rel=0.05),
        pytest.approx(whole.objective, abs=3e-6),
    )


def test_the_radius_and_the_basis_are_kept(folder):
    problem, mesh, _ = RUNS["rom"]
    run = partial(solve_quietly, problem, mesh(), method=tr.ROM(radius=1e-3))
    whole = run(max_iterations=3)
    run(max_iterations=2, output=folder)
    result = run(max_iterations=3, output=folder)
    assert result.history[-1]["radius"] == pytest.approx(whole.history[-1]["radius"], rel=1e-3)
    assert result.history[-1]["basis"] >= whole.history[-1]["basis"] - 2
    assert any("basis_0_0" in path.read_text() for path in folder.glob("resume/*/resume.json"))


def test_a_run_that_met_its_refinement_limit_goes_on_under_a_higher_one(folder):
    def run(limit):
        return solve_quietly(
            corner.problem, corner.mesh(), method=tr.Adaptive(error=3e-5, max_dofs=limit), output=folder
        )

    limited, again, result = run(200), run(200), run(5000)
    assert (limited.status, again.status, result.status) == ("refinement_limit", "refinement_limit", "converged")
    assert again.history == limited.history
    assert [row["seconds"] for row in result.history[: len(limited.history)]] == [
        row["seconds"] for row in limited.history
    ]


def test_a_tape_of_numbers_resumes(tape, folder):
    a = AdjFloat(3.0)
    functional = ReducedFunctional((a - 2) ** 4 + a**2, Control(a))
    solve_quietly(functional, output=folder, max_iterations=1)
    result = solve_quietly(functional, output=folder)
    assert result.converged
    assert_one_history(result.history, result.iterations)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"alpha": 2e-4}, "the objective was"),
        ({"upper": 2}, "the upper bound was 3"),
        ({"target": 1.0}, "another problem"),
    ],
)
def test_a_changed_problem_is_refused_and_nothing_is_overwritten(change, words, folder):
    solve_quietly(bounded, triangles(2), output=folder, max_iterations=2)
    files = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    with pytest.raises(tr.ProblemError, match=words):
        solve_quietly(partial(bounded, **change), triangles(2), output=folder)
    assert {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()} == files
    assert solve_quietly(partial(bounded, **change), triangles(2), output=folder, start=folder).converged


def test_two_runs_do_not_share_a_folder(folder, monkeypatch):
    monkeypatch.setattr(saver, "WAIT_FOR_LOCK", 0.3)
    with pytest.raises(tr.ProblemError, match="another run is writing"):
        solve_quietly(
            poisson, triangles(1), output=folder, callback=lambda _: solve_quietly(poisson, triangles(1), output=folder)
        )


@pytest.mark.two_ranks
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1])
def test_a_signal_to_one_rank_saves_and_stops_all(number, folder):
    def warn(row):
        if row["iteration"] == 1 and COMM_WORLD.rank == COMM_WORLD.size - 1:
            os.kill(os.getpid(), number)

    before = signal.getsignal(number)
    result = solve_quietly(bounded, triangles(3), output=folder, callback=warn)
    assert (result.status, result.iterations, tr.load(folder).status) == ("interrupted", 1, "interrupted")
    assert signal.getsignal(number) in (before, signal.SIG_DFL)


SCRIPT = """
import resource, signal, sys, time
from helpers import *
from pde_tr.results import saves
def slowly(row):
    print("row", row["iteration"], flush=True)
    time.sleep(float(sys.argv[2]))
    if len(sys.argv) > 3 and row["iteration"] == 2:
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        if sys.argv[3] == "before the write":
            return fill_the_disk()
        plain = saves.save_fields
        saves.save_fields = lambda *arguments: fill_the_disk() or plain(*arguments)
def fill_the_disk():
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
method = tr.Newton(radius=1e-3)
solve_quietly(partial(poisson, lower=-3, upper=3), triangles(3), method=method, output=sys.argv[1], callback=slowly)
"""
TESTS = {"PYTHONPATH": os.pathsep.join([os.path.dirname(__file__), os.environ.get("PYTHONPATH", "")])}  # noqa: PTH120


def test_kills_and_another_number_of_ranks_end_at_the_same_optimum(folder):
    whole, moments = solve_quietly(bounded, triangles(3), method=tr.Newton(radius=1e-3)), random.Random(0)
    for attempt in range(4):
        words = [sys.executable, "-c", SCRIPT, folder, "0.02"]
        with subprocess.Popen(words, stdout=subprocess.PIPE, env=outside_mpi() | TESTS) as process:
            for _ in range(2 if attempt == 1 else 1):  # a second row shows that a save is whole, on any machine
                process.stdout.readline()
            time.sleep(moments.uniform(0, 0.25))  # most of this time is spent saving
            process.kill()
    done = command("mpiexec", "-n", 2, sys.executable, "-c", SCRIPT, folder, 0, **TESTS)
    assert done.returncode == 0, done.stderr
    assert "row 0" not in done.stdout
    result = tr.load(folder)
    assert (result.status, result.objective) == ("converged", pytest.approx(whole.objective, rel=1e-9))
    assert_one_history(result.history, result.iterations)
    assert json.loads((folder / "result.json").read_text())["ranks"] == 2


@pytest.mark.parametrize(("ranks", "when"), [(2, "before the write"), (1, "during the write")])
def test_a_failed_write_is_a_clear_error_and_the_last_save_survives(ranks, when, folder):
    done = command(
        *["mpiexec", "-n", 2] * (ranks > 1), sys.executable, "-c", SCRIPT, folder, 0, when, timeout=300, **TESTS
    )
    assert done.returncode != 0
    assert "The disk may be full" in done.stderr
    assert "PETSC ERROR" not in done.stderr
    assert "HDF5" not in done.stderr
    rows = []
    assert solve_quietly(
        bounded, triangles(3), method=tr.Newton(radius=1e-3), output=folder, callback=rows.append
    ).converged
    assert rows[0]["iteration"] == 2

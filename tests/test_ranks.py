"""Two ranks against one. One MPI job serves all the marked tests, because each start of Firedrake takes seconds."""

import sys
from pathlib import Path

import pytest
from helpers import command, example, solve_quietly, squares

import pde_tr as tr


@pytest.mark.long
@pytest.mark.parametrize("marks", ["two_ranks and not long", "two_ranks and long"], ids=["short", "slow"])
def test_marked_tests_pass_on_two_ranks(marks):
    options = ["-x", "-q", "-n", 0, "--no-skips", "-p", "no:cacheprovider", "-m", marks, Path(__file__).parent]
    done = command("mpiexec", "-n", 2, sys.executable, "-m", "pytest", *options, timeout=3000)
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-2000:]
    assert done.stdout.count(" passed") == 2


@pytest.mark.parametrize("name", ["neumann", "bilinear"])
def test_two_ranks_take_the_same_steps_and_save_for_one(name, tmp_path):
    done = command("mpiexec", "-n", 2, "pde-tr", "run", name, "--levels", 4, "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Converged") == 1
    two, one = tr.load(tmp_path), solve_quietly(example(name), squares(4))
    assert two._record["ranks"] == 2
    assert [row["objective"] for row in two.history] == pytest.approx(
        [row["objective"] for row in one.history], rel=1e-6
    )
    assert tr.simulate(example(name), squares(4), two.control).objective == pytest.approx(one.objective, rel=1e-10)


def test_a_mesh_on_its_own_communicator_needs_no_other_rank():
    script = """
from firedrake import *
import pde_tr as tr
from pde_tr.examples.convection import problem
if COMM_WORLD.rank == 1:
    meshes = MeshHierarchy(UnitSquareMesh(2, 2, quadrilateral=True, comm=COMM_SELF), 4)
    print(tr.minimize(problem, meshes, verbose=False).objective)
"""
    done = command("mpiexec", "-n", 2, sys.executable, "-c", script, timeout=200)
    assert float(done.stdout) == pytest.approx(0.007990568723, rel=1e-8)

"""Builds of the stack that would give wrong numbers: an unsound compiler, and complex scalars."""

import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from firedrake import *
from helpers import command, poisson, triangles
from pyop2.configuration import configuration

import pde_tr as tr
from pde_tr.backend.internals import compiler
from pde_tr.cli.doctor import KERNELS
from pde_tr.cli.script import start_firedrake

ROOT = Path(__file__).parents[1]
# The installed compiler then counts as faulty, whatever its release.
SUSPECTED = """
import firedrake, sys
from pyop2 import compilation
from packaging.version import Version
compilation.sniff_compiler_version = lambda *_: Version("15.3.0")
"""
linux = pytest.mark.skipif(sys.platform != "linux", reason="the fault is of GCC on Linux")


def test_kernels_are_right_at_firedrakes_own_level_of_optimisation():
    """The other tests compile with -O1. This is on the compiler alone, so it fails on a stack with GCC 15.3."""
    done = command(sys.executable, "-c", KERNELS.format(""), PYOP2_CFLAGS="")
    assert done.returncode == 0, done.stderr


@linux
@pytest.mark.long
def test_importing_pde_tr_is_early_enough_for_the_scripts_own_kernels():
    check = "\nassert pde_tr.Problem and '-fno-tree-loop-vectorize' in parameters['pyop2_options']['cflags']"
    done = command(sys.executable, "-c", SUSPECTED + KERNELS.format("import pde_tr") + check, PYOP2_CFLAGS="")
    assert done.returncode == 0, done.stderr


@linux
def test_kernels_that_a_faulty_compiler_made_first_are_refused(monkeypatch):
    minimize, problem = tr.minimize, poisson(triangles(1)[0])
    assemble(problem.objective)
    monkeypatch.setattr(compiler, "faulty_compiler", lambda: "GCC 15.3.0")
    monkeypatch.setitem(configuration, "cflags", "")
    for use in (lambda: tr.Problem, lambda: minimize(problem)):
        with pytest.raises(tr.ProblemError, match=r"GCC 15\.3\.0 compiles.*export PYOP2_CFLAGS"):
            use()
    monkeypatch.setitem(configuration, "cflags", compiler.FLAG)
    assert tr.minimize is minimize


@pytest.mark.parametrize("scalar", [np.complex128, np.float32])
def test_a_build_with_other_numbers_is_refused_before_any_work(scalar, monkeypatch):
    minimize, simulate, mesh = tr.minimize, tr.simulate, triangles(1)
    monkeypatch.setattr(PETSc, "ScalarType", scalar)
    monkeypatch.setattr(sys, "argv", ["pde-tr"])
    uses = (
        lambda: tr.Problem,
        lambda: minimize(pytest.fail, mesh),
        lambda: simulate(pytest.fail, mesh),
        start_firedrake,
    )
    for use in uses:
        with pytest.raises(tr.ProblemError, match=f"{scalar.__name__}.*needs real ones"):
            use()


def test_the_package_pins_what_the_environment_does():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    pins = [each for each in extras["firedrake"] if "==" in each]
    assert len(pins) == 2
    assert set(pins) <= set((ROOT / "workflows" / "environment" / "build").read_text().split())

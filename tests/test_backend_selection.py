"""Which back end runs, how the user learns of it, and that the reference finds the fast one's optima."""

import json
import os
import sys
from functools import cache
from pathlib import Path

import pytest
from helpers import command, poisson, solve_quietly, triangles
from pyop2 import op2

import pde_tr as tr
from pde_tr.backend import selection
from pde_tr.cli.doctor import SOLVE

TESTS = Path(__file__).parent
EACH_KIND = (
    f"import runpy, sys; sys.path.insert(0, {str(TESTS)!r}); {{}}runpy.run_module('each_kind', run_name='__main__')"
)
UNIMPORTABLE = "sys.modules['pde_tr.backend.fast'] = None; "
choose = selection.chosen.__wrapped__  # without the cache, since this process has chosen


@pytest.fixture
def importable(monkeypatch):
    """Also when the suite runs on the reference back end."""
    monkeypatch.delenv(selection.VARIABLE, raising=False)
    if sys.modules.get("pde_tr.backend.fast", True) is None:
        monkeypatch.delitem(sys.modules, "pde_tr.backend.fast")


def test_the_variable_selects_one_or_is_refused(importable, monkeypatch):
    assert choose() == selection.Selection("fast")
    for name in ("fast", "reference"):
        monkeypatch.setenv(selection.VARIABLE, name)
        assert choose() == selection.Selection(name)
    monkeypatch.setenv(selection.VARIABLE, "slow")
    with pytest.raises(tr.ProblemError, match=r'PDE_TR_BACKEND is "slow"\. Make it "fast" or "reference"'):
        choose()


def test_the_reference_stands_in_on_a_release_that_lacks_a_private_name(importable, monkeypatch):
    monkeypatch.setattr(selection, "installed", lambda package: "2031.4.0")
    assert choose().name == "fast"
    monkeypatch.delattr(op2.Map, "_kernel_args_")
    assert choose().name == "reference"
    assert "_kernel_args_" in choose().note
    monkeypatch.setenv(selection.VARIABLE, "fast")
    with pytest.raises(tr.ProblemError, match=r"_kernel_args_.*Unset it"):
        choose()


def test_without_the_solve_blocks_a_tape_is_refused_and_forms_are_optimised():
    script = f"""
from firedrake.adjoint import AdjFloat, Control, ReducedFunctional
from firedrake.adjoint_utils import blocks
for name in ("GenericSolveBlock", "SolveVarFormBlock", "NonlinearVariationalSolveBlock", "ProjectBlock"):
    delattr(blocks, name)
{SOLVE}
print("optimised")
number = AdjFloat(1.0)
tr.minimize(ReducedFunctional(number, Control(number)))
"""
    done = command(sys.executable, "-c", script)
    assert "optimised" in done.stdout, done.stderr
    assert "ProblemError: this Firedrake tapes its solves in a way that pde_tr cannot check" in done.stderr


def test_a_result_names_its_back_end(tmp_path):
    solve_quietly(poisson, triangles(1)[-1:]).save(tmp_path)
    versions = json.loads((tmp_path / "result.json").read_text())["versions"]
    assert versions["backend"] == (os.environ.get(selection.VARIABLE) or "fast")


@cache
def each_kind(preamble, ranks=1):
    launcher = ["mpiexec", "-n", ranks] if ranks > 1 else []
    done = command(*launcher, sys.executable, "-c", EACH_KIND.format(preamble), PDE_TR_BACKEND="")
    assert done.returncode == 0, done.stderr[-4000:]
    return json.loads(done.stdout.splitlines()[-1])


@pytest.mark.long
@pytest.mark.parametrize("ranks", [1, 2])
def test_without_the_fast_back_end_each_kind_of_problem_has_the_same_optimum(ranks):
    fast, reference = each_kind(""), each_kind(UNIMPORTABLE, ranks)
    assert (fast["backend"], reference["backend"]) == ("fast", "reference")
    for kind, expected in fast["results"].items():
        found = reference["results"][kind]
        assert found["converged"] and expected["converged"], kind
        assert found["objective"] == pytest.approx(expected["objective"], rel=1e-7), kind
        assert "The reference runs in its place" in found["notes"][0], kind
        assert found["notes"][1:] == expected["notes"] or ranks > 1, kind

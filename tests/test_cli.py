"""The command line. Most tests call it in this process, where Firedrake is already imported."""

import json
import sys

import pytest
from helpers import command
from typer.testing import CliRunner

from pde_tr.backend.selection import chosen
from pde_tr.cli import app
from pde_tr.scripts import bundled_scripts

SCRIPT = bundled_scripts()["semilinear"].read_text()


@pytest.fixture
def cli(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["pde-tr"])
    monkeypatch.setattr(sys, "path", list(sys.path))

    def call(*words, script=SCRIPT):
        (tmp_path / "mine.py").write_text(script)
        return CliRunner().invoke(app, list(words), catch_exceptions=False)

    return call


def test_run_fills_keywords_and_options(cli, tmp_path):
    flags = ["--levels", "4", "--set", "alpha=1e-1", "--method", "hierarchical", "--option", "level=2"]
    done = cli("run", "mine.py", *flags, "--option", "rtol=1e-8", "--out", "out")
    summary = json.loads((tmp_path / "out" / "result.json").read_text())
    assert done.exit_code == 0
    assert (summary["format"], summary["status"], summary["ranks"]) == (1, "converged", 1)
    assert summary["objective"] == pytest.approx(49.17802053, rel=1e-8)
    assert summary["tolerance"] < 1e-8
    assert "hessian_actions_level_2" in summary["counts"]
    assert "after 0 iterations" in cli("run", "mine.py", *flags, "--start", "out").output


def test_another_ending_has_status_1(cli):
    assert cli("run", "semilinear", "--option", "max_iterations=1").exit_code == 1


@pytest.mark.parametrize(
    ("words", "script", "expected"),
    [
        (["semilinar"], SCRIPT, "Did you mean 'semilinear'"),
        (["mine.py", "--method", "Newton"], SCRIPT, "Did you mean 'newton'"),
        (["mine.py", "--option", "rtoll=1"], SCRIPT, "Did you mean 'rtol'"),
        (["mine.py", "--option", "rtol=tight"], SCRIPT, "valid number"),
        (["mine.py", "--set", "alpah=1"], SCRIPT, "Did you mean 'alpha'"),
        (["mine.py", "--set", "alpha=0,1"], SCRIPT, "alpha is a number"),
        (["mine.py", "--set", "alpha"], SCRIPT, "NAME=VALUE"),
        (["mine.py", "--levels", "-1"], SCRIPT, "--levels"),
        (["mine.py", "--levels", "25"], SCRIPT, "Ask for fewer"),
        (["mine.py", "--out", "mine.py"], SCRIPT, "Choose another folder"),
        (["mine.py"], SCRIPT.replace("def mesh", "def grid"), "Add `def mesh():`"),
        (["mine.py"], SCRIPT.replace("def problem", "def task"), "Add `def problem(mesh):`"),
        (["mine.py"], SCRIPT.replace("return tr", "retur tr"), "mine.py, line 15"),
        (["mine.py"], SCRIPT.replace("grad(u), grad(v)", "grad(u), v"), "mine.py, line 18"),
        (["mine.py"], SCRIPT.replace("/ 2 * dx", "/ 2 * dx + grad(u)[0] * dS"), "must be restricted"),
        (["mine.py"], SCRIPT.replace("objective=", "objective=lambda u, q: typo or "), "line 20: NameError"),
        (["mine.py"], SCRIPT.replace("/ 2 * dx", "/ 2"), "Multiply it by dx"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_bad_input_gets_a_short_message_and_status_2(cli, words, script, expected):
    done = cli("run", *words, script=script)
    assert done.exit_code == 2
    assert expected in done.output
    assert len(done.output.splitlines()) <= 6


@pytest.mark.parametrize("name", bundled_scripts())
def test_every_example_is_listed_and_passes_check(cli, name):
    assert name in cli("examples").output
    done = cli("check", name, "--levels", "1")
    assert done.exit_code == 0, done.output
    assert done.output.count(": right.") == 2


def test_check_finds_a_value_that_left_the_tape(cli):
    term = "[q**2 * dx, lambda u, q: assemble(u * dx) * (1 + float(assemble(1e3 * u * dx)))] or "
    script = SCRIPT.replace("objective=", "objective=" + term).replace("control=q", "control=tr.Control(q, start=1)")
    done = cli("check", "mine.py", script=script)
    assert done.exit_code == 1
    assert "Gradient: WRONG" in done.output


def test_report_keeps_users_text_as_text(cli, tmp_path):
    name = "<script>alert(1)<b>"
    cli("run", "mine.py", "--out", name)
    assert cli("report", name, "--out", "page.html").exit_code == 0
    page = (tmp_path / "page.html").read_text()
    assert "&lt;script&gt;alert(1)" in page
    assert name not in page
    assert cli("report", "nowhere").exit_code == 2


def test_doctor_finds_this_environment_sound():
    done = command("pde-tr", "doctor")
    assert done.returncode == 0, done.stdout
    assert "starts two ranks" in done.stdout
    assert f"The {chosen().name} back end is in use" in done.stdout


def test_importing_and_listing_start_neither_firedrake_nor_mpi():
    imports = "import sys, pde_tr, pde_tr.cli, pde_tr.study, pde_tr.results.report; pde_tr.Newton()"
    done = command(sys.executable, "-c", f"{imports}; print({{'firedrake', 'mpi4py', 'petsc4py'}} & set(sys.modules))")
    assert done.stdout.strip() == "set()", done.stderr


def test_levels_are_held_against_a_batch_jobs_memory(cli, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "100")
    assert "Ask for fewer" in cli("run", "semilinear", "--levels", "8").output

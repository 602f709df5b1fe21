"""The public surface, the stored formats, the manual's site and the wheel: what a release promises."""

import dataclasses
import inspect
import json
import os
import shutil
import sys
import tarfile
from functools import partial
from pathlib import Path

import pyadjoint
import pytest
import typer
from firedrake import *
from helpers import command, solve_quietly
from typer.main import get_command

import pde_tr as tr
from pde_tr import versions
from pde_tr.cli import app
from pde_tr.fem.hierarchy import meshes_up_to
from pde_tr.results.folder import read_posterior, read_summary
from pde_tr.results.report import write_report
from pde_tr.study import Case

ROOT, FIXTURES = Path(__file__).parents[1], Path(__file__).parent / "fixtures"


def surface():
    """Names may be added to tests/fixtures/surface.json, and never changed or removed."""
    found = {}
    for name in tr.__all__:
        value = getattr(tr, name)
        if hasattr(value, "model_fields"):
            found[name] = [f"{key}={field.default!r}" for key, field in value.model_fields.items()]
        elif name == "Result":
            found[name] = [field.name for field in dataclasses.fields(value) if field.name[0] != "_"]
        elif not name.endswith("Error"):
            parameters = [each.replace(annotation=each.empty) for each in inspect.signature(value).parameters.values()]
            found[name] = str(inspect.Signature(parameters))
    for name, each in get_command(app).commands.items():
        found[f"pde-tr {name}"] = [flag for parameter in each.params for flag in parameter.opts]
    return found | {"names": sorted(tr.__all__), "a study's case": list(Case.model_fields)}


def test_the_public_surface_is_the_pinned_one():
    assert surface() == json.loads((FIXTURES / "surface.json").read_text())


def stored_problem(mesh):
    """The problem of the stored fixtures. It must not change."""
    V = FunctionSpace(mesh, "CG", 1)
    u, q, v = Function(V, name="u"), Function(V, name="q"), TestFunction(V)
    return tr.Problem(
        state=u,
        control=tr.Control(q, upper=8),
        residual=(inner(grad(u), grad(v)) + (u**3 - q) * v) * dx,
        bcs=DirichletBC(V, 0, "on_boundary"),
        objective=((u - 1) ** 2 + 1e-3 * q**2) / 2 * dx,
        constraints=tr.Constraint(u, upper=0.6),
    )


def stored_run(**keywords):
    return solve_quietly(
        stored_problem, UnitIntervalMesh(8), method=tr.ROM(adaptive=tr.Adaptive(error=1e-4)), **keywords
    )


def test_a_result_of_format_1_opens_whole():
    result, summary = tr.load(FIXTURES / "format_1"), json.loads((FIXTURES / "format_1" / "result.json").read_text())
    assert (result.status, result.iterations) == ("max_iterations", summary["iterations"])
    assert result.objective == result.history[-1]["objective"] == summary["objective"]
    assert assemble(((result.state - 1) ** 2 + 1e-3 * result.control**2) / 2 * dx) == pytest.approx(result.objective)
    assert assemble(result.multipliers[0] * dx) > 0


def test_a_save_of_format_1_resumes(tmp_path):
    shutil.copytree(FIXTURES / "format_1", tmp_path / "run")
    before, result = tr.load(tmp_path / "run"), stored_run(output=tmp_path / "run")
    assert result.converged
    assert [row["seconds"] for row in result.history[: len(before.history)]] == [
        row["seconds"] for row in before.history
    ]
    assert result.objective == pytest.approx(stored_run().objective, abs=1e-4)


def stored_experiments(mesh):
    """The problem of format_2.tar.xz. It must not change."""
    V = FunctionSpace(mesh, "CG", 1)
    q, v = Function(V, name="q"), TestFunction(V)

    def experiment(load, data, *more):
        u = Function(V, name="u")
        return tr.Problem(
            state=u,
            control=q,
            residual=(inner(grad(u), grad(v)) - Constant(load) * q * v) * dx,
            bcs=DirichletBC(V, 0, "on_boundary"),
            objective=[tr.Observation(u, data, points=[[0.25], [0.5]], weight=1e4), *more],
        )

    return [experiment(1, [0.1, 0.15], tr.Prior(q, sigma=1.0)), experiment(2, [0.2, 0.25])]


def unpacked(name, folder):
    with tarfile.open(FIXTURES / f"{name}.tar.xz") as stored:
        stored.extractall(folder, filter="data")
    return folder / name


def test_a_result_of_format_2_opens_whole_with_its_posterior(tmp_path):
    result = tr.load(folder := unpacked("format_2", tmp_path))
    assert (read_summary(folder)["format"], read_posterior(folder)["format"], result.converged) == (2, 1, True)
    first, second = (each.dat.data_ro for each in result.state)
    assert second == pytest.approx(2 * first)
    assert first.max() > 0.1
    with CheckpointFile(str(folder / "posterior" / "fields.h5"), "r") as file:
        mesh = file.load_mesh(read_posterior(folder)["stored"]["mesh"])
        mean, deviation, prior = (file.load_function(mesh, key) for key in ("mean", "deviation", "prior_deviation"))
        assert mean.dat.data_ro == pytest.approx(result.control.dat.data_ro)
        assert 0 < deviation.dat.data_ro.mean() < prior.dat.data_ro.mean() == pytest.approx(1, rel=0.05)
    write_report([folder], tmp_path / "report.html")
    assert 'alt="posterior deviation"' in (tmp_path / "report.html").read_text()


def test_today_writes_all_that_format_2_holds(tmp_path):
    old, new, mesh = unpacked("format_2", tmp_path), tmp_path / "new", UnitIntervalMesh(8)
    result = solve_quietly(stored_experiments, mesh, output=new)
    tr.posterior(stored_experiments, mesh, result.control).save(new)
    assert result.objective == pytest.approx(read_summary(old)["objective"], rel=1e-8)
    for read in (read_summary, read_posterior):
        assert read(new)["format"] == read(old)["format"]
        assert read(new).keys() >= read(old).keys()
        assert read(new)["stored"]["fields"].keys() == read(old)["stored"]["fields"].keys()


def test_stored_marks_lead_to_the_stored_mesh(tmp_path):
    first = UnitIntervalMesh(8)
    method, folder = tr.ROM(adaptive=tr.Adaptive(error=1e-4)), unpacked("marks_2", tmp_path)
    result = solve_quietly(stored_problem, first, method=method, output=folder)
    assert result.converged
    assert meshes_up_to(result.mesh)[0] is first


def test_the_manual_builds_without_a_warning(tmp_path):
    done = command(sys.executable, "-m", "sphinx", "-W", "-q", ROOT / "docs", tmp_path)
    assert done.returncode == 0, done.stderr
    assert "Resuming" in (tmp_path / "running.html").read_text()


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_package_runs_a_study_outside_the_checkout(source, tmp_path):
    copy, site = tmp_path / "copy", tmp_path / "site"
    for name in ("pde_tr", "workflows"):
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    pip = partial(
        command, sys.executable, "-m", "pip", "install", "--no-deps", "--no-build-isolation", "--target", site
    )
    if source == "git":
        for words in (
            ["init"],
            ["add", "."],
            ["-c", "user.name=test", "-c", "user.email=test@invalid", "commit", "-mx"],
        ):
            command("git", *words, cwd=copy)
        done = pip(f"git+{copy.as_uri()}")
    else:
        command(sys.executable, "-m", "build", "--wheel", "--no-isolation", cwd=copy)
        done = pip(*copy.glob("dist/*.whl"))
    assert done.returncode == 0, done.stderr
    shutil.rmtree(copy)
    sources = [path.relative_to(ROOT) for path in (ROOT / "pde_tr").rglob("*.*") if path.suffix != ".pyc"]
    assert [path for path in sources if not (site / path).exists()] == []

    others = [each for each in os.environ.get("PYTHONPATH", "").split(os.pathsep) if each and Path(each) != ROOT]
    paths = {
        "PYTHONPATH": os.pathsep.join([str(site), *others]),
        "PATH": f"{site / 'bin'}{os.pathsep}{os.environ['PATH']}",
    }
    run = partial(command, cwd=tmp_path, **paths)
    workflow = Path(run("pde-tr", "workflow").stdout.strip())
    assert workflow == site / "pde_tr" / "workflows"
    assert (workflow / "slurm" / "profile" / "config.yaml").is_file()
    assert run("pde-tr", "run", "semilinear", "--out", "example").returncode == 0
    assert run("pde-tr", "report", "example").returncode == 0
    assert "1 of 1 runs converged" in (tmp_path / "report.html").read_text()
    (tmp_path / "s.yaml").write_text("cases:\n  one: {script: semilinear, levels: 2}\n")
    done = run("snakemake", "--snakefile", workflow / "Snakefile", "--cores", 1, "--configfile", "s.yaml")
    assert done.returncode == 0, done.stderr
    assert "1 of 1 runs converged" in (tmp_path / "results" / "report.html").read_text()


def test_without_firedrake_doctor_says_how_to_get_it(tmp_path):
    site = tmp_path / "site"
    site.mkdir()
    for path in Path(typer.__file__).parents[1].iterdir():
        if not path.name.lower().startswith(("firedrake", "petsc", "pyop2", "mpi4py", "ufl", "pyadjoint", "irksome")):
            (site / path.name).symlink_to(path)
    done = command(sys.executable, "-S", "-m", "pde_tr", "doctor", PYTHONPATH=f"{ROOT}{os.pathsep}{site}")
    assert done.returncode == 1
    assert "Firedrake is not installed. In a checkout" in done.stdout, done.stderr


@pytest.fixture
def another_firedrake(monkeypatch):
    monkeypatch.setattr(versions, "installed", lambda package: "2031.4.0")
    versions.check_firedrake.cache_clear()
    yield
    versions.check_firedrake.cache_clear()


def test_another_release_with_the_same_insides_gets_a_warning(another_firedrake):
    with pytest.warns(UserWarning, match=r"works with Firedrake 2026\.10, and this is 2031\.4\.0"):
        assert callable(tr.minimize)


def test_another_release_without_a_name_that_both_back_ends_need_is_refused_at_once(another_firedrake, monkeypatch):
    monkeypatch.setattr(pyadjoint.Block, "__init__", lambda self: None)
    with pytest.raises(ImportError, match=r"_dependencies.*Install Firedrake 2026\.10"):
        _ = tr.Problem

"""The result folder."""

import json
from pathlib import Path

import pytest
from firedrake import *
from helpers import poisson, solve_quietly, triangles
from pyadjoint import AdjFloat, Control, ReducedFunctional
from steady_problems import mean_value_multiplier, stokes

import pde_tr as tr
from pde_tr.results import folder as files
from pde_tr.results.result import SCALARS


@pytest.fixture
def folder(tmp_path):
    return COMM_WORLD.bcast(tmp_path) / "result"


def fingerprint(field):
    fields = field if isinstance(field, list) else [field]
    parts = [part for each in fields for part in each.subfunctions]
    weights = [1 + SpatialCoordinate(part.function_space().mesh())[0] for part in parts]
    return [assemble(weight * inner(part, part) * dx) for weight, part in zip(weights, parts, strict=True)]


@pytest.mark.two_ranks
@pytest.mark.parametrize("kind", [poisson, stokes, mean_value_multiplier])
def test_a_saved_result_loads_whole_and_restarts(kind, folder):
    result = solve_quietly(kind, triangles(2), output=folder)
    loaded = tr.load(folder)
    assert {key: getattr(loaded, key) for key in SCALARS} == {key: getattr(result, key) for key in SCALARS}
    assert loaded.history == result.history
    assert loaded.converged
    assert loaded.state.name() == result.state.name()
    for key in ("control", "state"):
        assert fingerprint(getattr(loaded, key)) == pytest.approx(fingerprint(getattr(result, key)))
    assert (folder / "paraview" / "state.pvd").is_file()
    assert solve_quietly(kind, triangles(2), start=folder).iterations == 0
    loaded.save(folder.with_name("copy"))
    assert tr.load(folder.with_name("copy")).objective == result.objective


def test_another_runs_result_is_not_replaced(folder):
    first = solve_quietly(poisson, triangles(1), output=folder, max_iterations=0)
    with pytest.raises(tr.ProblemError, match=r"rtol was 1e-06 and is 0\.001"):
        solve_quietly(poisson, triangles(1), output=folder, rtol=1e-3)
    assert tr.load(folder).objective == first.objective
    assert solve_quietly(poisson, triangles(1), output=folder).converged


def test_numbers_alone_need_no_mesh(tape, folder):
    a = AdjFloat(0.0)
    solve_quietly(ReducedFunctional((a - 2) ** 2, Control(a)), output=folder)
    assert tr.load(folder).control == pytest.approx(2)


@pytest.mark.parametrize("renames", [0, 1, 2, 3])
def test_a_save_that_dies_leaves_a_whole_result(folder, monkeypatch, renames):
    old = solve_quietly(poisson, triangles(2), max_iterations=0, output=folder)
    new = solve_quietly(poisson, triangles(2))
    done = []

    def dying(original):
        def rename(self, target):
            if len(done) == renames:
                raise KeyboardInterrupt
            done.append(target)
            return original(self, target)

        return rename

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "rename", dying(Path.rename))
        patch.setattr(Path, "replace", dying(Path.replace))
        new.save(folder)
    loaded, expected = tr.load(folder), new if renames else old
    assert (loaded.objective, loaded.history) == (expected.objective, expected.history)
    assert fingerprint(loaded.control) == pytest.approx(fingerprint(expected.control))
    old.save(folder)
    assert tr.load(folder).objective == old.objective


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        (files.SUMMARY, "{", "damaged"),
        (files.SUMMARY, json.dumps({"format": 99, "status": "converged"}), "Upgrade"),
        (files.FIELDS, "not HDF5", "damaged"),
        (files.HISTORY, "iteration\n1 2", "damaged"),
    ],
)
def test_a_damaged_folder_is_a_clear_error(folder, name, content, words):
    solve_quietly(poisson, triangles(1), output=folder)
    (folder / name).write_text(content)
    with pytest.raises(tr.ProblemError, match=words):
        tr.load(folder)


@pytest.mark.parametrize("name", [files.SUMMARY, files.HISTORY])
def test_other_peoples_files_are_not_overwritten(folder, name):
    folder.mkdir()
    (folder / name).write_text("{}")
    rows = []
    with pytest.raises(tr.ProblemError, match="another folder"):
        solve_quietly(poisson, triangles(1), output=folder, callback=rows.append)
    assert not rows
    assert (folder / name).read_text() == "{}"

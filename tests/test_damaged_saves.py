"""A run outlives damage to its folder, and puts what it saves onto the disk."""

import json
import os
import shutil
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import pytest
from firedrake import *
from helpers import poisson, solve_quietly, triangles
from test_resume import assert_one_history, bounded, folder, stop_at  # noqa: F401

import pde_tr as tr
from pde_tr.results.saves import saves_in


def flip(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


DAMAGE = {
    "cut": lambda path: path.write_bytes(path.read_bytes()[:-20]),
    "empty": lambda path: path.write_bytes(b""),
    "zeroed": lambda path: path.write_bytes(bytes(path.stat().st_size)),
    "flipped": flip,
    "missing": Path.unlink,
}


def run(output, problem=bounded, **keywords):
    return solve_quietly(problem, triangles(2), method="newton", output=output, **keywords)


def on_one_rank(action):
    COMM_WORLD.barrier()
    return COMM_WORLD.bcast(action() if COMM_WORLD.rank == 0 else None)


def files_in(path):
    return on_one_rank(lambda: {each: each.read_bytes() for each in path.rglob("*") if each.is_file()})


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """The folders of a run that was stopped, and of one that has ended."""
    root = COMM_WORLD.bcast(tmp_path_factory.mktemp("runs"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("pde_tr.running.saver.FREE_SECONDS", float("inf"))  # every row is saved, on any machine
        assert run(root / "stopped", callback=stop_at(2)).status == "interrupted"
        return root, run(root / "ended")


@pytest.fixture
def damaged(runs, folder):  # noqa: F811
    def make(kind, saves, name="fields.h5", damage="cut"):
        def spoil():
            shutil.copytree(runs[0] / kind, folder)
            for path in saves_in(folder)[::-1][:saves]:
                DAMAGE[damage](path / name)

        on_one_rank(spoil)
        return folder

    return make


def assert_as_undisturbed(result, whole):
    assert (result.status, result.objective) == ("converged", pytest.approx(whole.objective, rel=1e-9))
    assert [row["iteration"] for row in result.history] == list(range(result.iterations + 1))
    assert_one_history(result.history, result.iterations)


@pytest.mark.two_ranks
@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize(("kind", "name"), [("stopped", "fields.h5"), ("ended", "resume.json")])
def test_the_run_goes_on_from_the_save_before_a_damaged_one(runs, damaged, kind, name, damage):
    output, rows = damaged(kind, 1, name, damage), []
    stopped_at = tr.load(output).iterations
    assert_as_undisturbed(run(output, callback=rows.append), runs[1])
    assert rows[0]["iteration"] == stopped_at
    notes = json.loads((output / "result.json").read_text())["notes"]
    assert sum("is damaged" in note and "goes on from an earlier one" in note for note in notes) == 1


def test_a_save_that_has_gone_doubles_no_row(runs, damaged):
    output = damaged("stopped", 0)
    shutil.rmtree(saves_in(output)[-1])
    assert_as_undisturbed(run(output), runs[1])


def test_the_next_save_does_not_evict_the_only_whole_one(runs, damaged):
    output, rows = damaged("stopped", 1), []
    run(output, callback=stop_at(2))
    flip(saves_in(output)[-1] / "fields.h5")
    assert_as_undisturbed(run(output, callback=rows.append), runs[1])
    assert rows[0]["iteration"] == 2
    assert len(list(output.glob("resume/damaged-*"))) == 2


@pytest.mark.two_ranks
@pytest.mark.parametrize(("name", "damage"), [("fields.h5", "flipped"), ("resume.json", "missing")])
def test_without_a_whole_save_the_run_starts_afresh_and_keeps_the_damaged(runs, damaged, name, damage):
    output, rows = damaged("ended", 2, name, damage), []
    on_one_rank(lambda: (output / "result.json").write_text("null"))
    before = set(files_in(output / "resume").values())
    assert_as_undisturbed(run(output, callback=rows.append), runs[1])
    assert rows[0]["iteration"] == 0
    assert before <= set(files_in(output / "resume").values())
    assert "starts afresh" in (output / "result.json").read_text()


@pytest.mark.parametrize("name", ["result.json", "history.csv", "fields.h5"])
def test_a_lost_file_of_the_result_is_written_anew(runs, damaged, name):
    output = damaged("ended", 1)
    (output / name).unlink()
    run(output)
    assert_as_undisturbed(tr.load(output), runs[1])


@pytest.mark.two_ranks
def test_damage_does_not_let_another_problem_or_a_newer_format_through(damaged):
    output = damaged("stopped", 1)
    before = files_in(output)
    with pytest.raises(tr.ProblemError, match="another problem"):
        run(output, partial(bounded, alpha=2e-4))
    assert files_in(output) == before
    on_one_rank(lambda: (saves_in(output)[0] / "resume.json").write_text('{"format": 99}'))
    before = files_in(output)
    with pytest.raises(tr.ProblemError, match="Upgrade"):
        run(output)
    assert files_in(output) == before


def test_changed_data_may_start_from_a_run_that_was_cut_short_in_the_same_folder(damaged):
    output, changed = damaged("stopped", 0), partial(bounded, alpha=2e-4)
    assert run(output, changed, start=output).objective == pytest.approx(run(None, changed).objective, rel=1e-8)


@pytest.mark.two_ranks
def test_an_adapted_mesh_does_not_stand_in_for_a_mesh_that_has_changed(folder):  # noqa: F811
    def adapt(length):
        method = tr.Adaptive(error=1e-9, max_dofs=60)
        return solve_quietly(poisson, RectangleMesh(3, 3, length, 1), method=method, output=folder)

    assert adapt(1.0).history[-1]["level"] > 0
    with pytest.raises(tr.ProblemError, match="the mesh has changed"):
        adapt(1.1)


def test_all_is_flushed_before_it_is_renamed_and_its_folder_after(tmp_path, monkeypatch):
    flushed, unflushed, renamed, fsync, replace = set(), set(), [], os.fsync, os.replace

    def flushing(descriptor):
        flushed.add(inode := os.fstat(descriptor).st_ino)
        unflushed.discard(inode)
        fsync(descriptor)

    def renaming(source, target):
        if Path(source).name == ".writing":
            assert {each.stat().st_ino for each in (Path(source), *Path(source).rglob("*"))} <= flushed
            flushed.clear()
        renamed.append(Path(target).name)
        unflushed.add(Path(target).parent.stat().st_ino)
        replace(source, target)

    monkeypatch.setattr(os, "fsync", flushing)
    monkeypatch.setattr(os, "replace", renaming)
    run(tmp_path / "run", max_iterations=1)
    assert {"1", ".ready", "result.json"} <= set(renamed)
    assert not unflushed


def test_an_adaptive_run_without_a_whole_save_starts_afresh(folder):  # noqa: F811
    adapt = partial(solve_quietly, poisson, method=tr.Adaptive(error=1e-9, max_dofs=60), output=folder)
    first = adapt(UnitSquareMesh(3, 3))
    for path in saves_in(folder):
        flip(path / "fields.h5")
    assert adapt(UnitSquareMesh(3, 3)).objective == pytest.approx(first.objective, rel=1e-9)


def test_a_users_file_among_those_for_paraview_is_kept(damaged):
    output = damaged("ended", 1)
    (output / "paraview" / "view.pvsm").write_text("mine")
    run(output)
    assert (output / "paraview" / "view.pvsm").read_text() == "mine"
    assert (output / "paraview" / "control.pvd").exists()


@pytest.mark.two_ranks
def test_ranks_must_name_one_folder(folder):  # noqa: F811
    with pytest.raises(tr.ProblemError, match="different folders") if COMM_WORLD.size > 1 else nullcontext():
        assert run(folder / str(COMM_WORLD.rank)).converged

"""Tapes under checkpoint schedules, with the same tape without one as the oracle."""

from functools import cache

import checkpoint_schedules as schedules
import pyadjoint
import pytest
from firedrake import *
from firedrake.adjoint import checkpointable_mesh, enable_disk_checkpointing
from helpers import solve_quietly, values
from pyadjoint import Control, ReducedFunctional

import pde_tr as tr

STEPS = 6
SCHEDULES = {
    "revolve": lambda: schedules.Revolve(STEPS, 2),
    "memory": schedules.SingleMemoryStorageSchedule,
    "mixed": lambda: schedules.MixedCheckpointSchedule(STEPS, 2, storage=schedules.StorageType.RAM),
    "multistage": lambda: schedules.MultistageCheckpointSchedule(STEPS, 2, 0),
    "disk": schedules.SingleDiskStorageSchedule,
    "mixed on disk": lambda: schedules.MixedCheckpointSchedule(STEPS, 2, storage=schedules.StorageType.DISK),
    "h-revolve": lambda: schedules.HRevolve(STEPS, 1, 2),
    "multistage on disk": lambda: schedules.MultistageCheckpointSchedule(STEPS, 1, 2),
    "two-level": lambda: schedules.TwoLevelCheckpointSchedule(3, 1, binomial_storage=schedules.StorageType.RAM),
}


def heat(cells, schedule=None, folder=None, off_tape=False):
    with pyadjoint.stop_annotating(), pyadjoint.set_working_tape() as tape:
        pyadjoint.continue_annotation()
        mesh = UnitSquareMesh(cells, cells)
        if schedule and schedule.uses_storage_type(schedules.StorageType.DISK):
            enable_disk_checkpointing(dirname=folder)
            mesh = checkpointable_mesh(mesh)
        if schedule:
            tape.enable_checkpointing(schedule)
        V, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
        u, old, q, wall, v = Function(V), Function(V), Function(V, name="q"), Function(V), TestFunction(V)
        control, value, time = Control(q), 0.0, FunctionSpace(mesh, "R", 0)
        # Nonlinear in the step before, for which the stock tape has a wrong gradient under most schedules.
        residual = (5 * (u - old) * v + 0.1 * inner(grad(u), grad(v)) + (u * old**2 - q) * v) * dx
        for step in tape.timestepper(iter(range(STEPS))):
            wall.interpolate(Function(time).assign(0.05 * step) * y)
            solve(residual == 0, u, DirichletBC(V, wall, 1), solver_parameters={"snes_rtol": 1e-12})
            old.assign(u)
            if off_tape and step == 2:
                old.dat.data[:] += 1
            value += assemble(((u - x) ** 2 + 0.01 * q**2) * dx)
        return ReducedFunctional(value, control)


@cache
def plain(cells):
    return solve_quietly(heat(cells))


@pytest.mark.long
@pytest.mark.parametrize(
    "name", [pytest.param(each, marks=[pytest.mark.two_ranks] * (each == "revolve")) for each in SCHEDULES]
)
def test_a_scheduled_tape_keeps_its_cached_blocks_and_gets_levels(name, shared_folder):
    result = solve_quietly(heat(46, SCHEDULES[name](), shared_folder))
    assert result.converged
    assert result.objective == pytest.approx(plain(46).objective, rel=1e-8)
    assert result.history[0]["objective"] == pytest.approx(plain(46).history[0]["objective"], rel=1e-6)
    assert result.counts["matrices_level_0"] > 0
    assert "hessian_actions_level_0" not in result.counts
    assert result.counts["adjoint_solves_level_0"] <= 10


@pytest.mark.long
def test_a_scheduled_tape_resumes(shared_folder):
    def stop(row):
        if row["level"] == 0:
            raise StopIteration

    assert not solve_quietly(heat(46, SCHEDULES["revolve"]()), callback=stop, output=shared_folder).converged
    result = solve_quietly(heat(46, SCHEDULES["revolve"]()), output=shared_folder)
    assert result.converged
    assert result.objective == pytest.approx(plain(46).objective, rel=1e-8)


@pytest.mark.long
def test_a_scheduled_tape_has_the_same_posterior():
    functionals = heat(6), heat(6, SCHEDULES["revolve"]())
    found = [
        tr.posterior(each, terms=tr.Prior(each.controls[0].control, sigma=3.0, length=0.5)) for each in functionals
    ]
    assert values(found[1].deviation) == pytest.approx(values(found[0].deviation), rel=1e-4)
    assert found[0].eigenvalues[0] > 1


@pytest.mark.long
@pytest.mark.parametrize("schedule", [None, "revolve"])
def test_a_tape_that_gets_levels_is_held_to_its_recording(schedule):
    with pytest.raises(tr.ProblemError, match="not taped"):
        solve_quietly(heat(46, schedule and SCHEDULES[schedule](), off_tape=True))

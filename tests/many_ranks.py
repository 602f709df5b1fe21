"""One small problem of each kind in one MPI job, whose figures it prints as JSON. test_many_ranks.py runs it.

The meshes are shared out as badly as can be: some ranks own no cell, one no boundary, and most no sensor.

    many_ranks.py FOLDER LEGS [KIND]...

LEGS has "whole" for runs from the start to the end; and "start", "continue" or "finish" for a part of the runs in FOLDER.
"""

import dataclasses
import json
import os
import sys
import traceback
from functools import cache, partial
from pathlib import Path

import checkpoint_schedules
import numpy as np
import pyadjoint
import shape_problems
import steady_problems
from firedrake import *
from firedrake import adjoint  # noqa: F401
from helpers import poisson, solve_quietly
from irksome import Dt
from scipy.spatial import Delaunay

import pde_tr as tr
from pde_tr.examples import corner

ARGUMENTS = sys.argv[1:]
SENSORS = np.array([(0.81, 0.13), (0.86, 0.42), (0.78, 0.66), (0.92, 0.83), (0.7, 0.3), (0.72, 0.9)])
READINGS = SENSORS[:, 0] * (1 + SENSORS[:, 1]) + 0.05 * np.cos(7 * np.arange(len(SENSORS)))
WHOLE = {}
"""The iterations of each kind's whole run."""
SIDES = {1: lambda x, y: x == 0, 2: lambda x, y: x == 1, 3: lambda x, y: y == 0, 4: lambda x, y: y == 1}


def unevenly(centres, ranks):
    """Rank 0 gets no cell, nor does the last of many. Rank 1 gets two in the middle, and the others strips."""
    strips = ranks - 2 - (ranks > 4)
    found = 2 + np.argsort(np.argsort(centres[:, 0], kind="stable")) * strips // len(centres)
    found[np.argsort(np.linalg.norm(centres - centres.mean(axis=0), axis=1))[:2]] = 1
    return np.minimum(found, ranks - 1)


def plate(across, comm=COMM_WORLD):
    """The unit square, unstructured."""
    points = np.reshape(np.meshgrid(*[np.linspace(0, 1, across + 1)] * 2), (2, -1)).T.copy()
    is_inside = ((points > 0) & (points < 1)).all(axis=1, keepdims=True)
    points += is_inside * np.random.default_rng(0).uniform(-0.2, 0.2, points.shape) / across
    return shape_problems.labelled(points, Delaunay(points).simplices, SIDES, comm, unevenly)


small, large = cache(partial(plate, 6)), cache(partial(plate, 48))


@cache
def nested():
    return MeshHierarchy(plate(4), 2)


def heat(mesh, rate=None):
    V, t = FunctionSpace(mesh, "CG", 1), Constant(0)
    u, q, v, x = Function(V), Function(V), TestFunction(V), SpatialCoordinate(mesh)
    return tr.Problem(
        state=u,
        control=tr.Control(q, in_time=True, upper=None if rate else 4),
        residual=(Dt(u) * v + 0.1 * inner(grad(u), grad(v)) + (u**3 - q) * v) * dx,
        bcs=DirichletBC(V, 0, 1),
        time=tr.Time(t, end=1, steps=4, initial=0, scheme="implicit-euler"),
        objective=((u - 2 * t * x[0]) ** 2 + 1e-2 * q**2) * dx,
        constraints=tr.Constraint(Dt(q), lower=-rate, upper=rate) if rate else (),
    )


def waves(mesh, scheme):
    V, t = FunctionSpace(mesh, "CG", 1), Constant(0)
    u, m, v = Function(V), Function(V).assign(1), TestFunction(V)
    traces = 0.05 * np.outer([1, 2], READINGS)
    return tr.Problem(
        state=u,
        control=tr.Control(m, lower=0.7, upper=1.5),
        residual=[
            (m * Dt(u, 2) * v + inner(grad(u), grad(v))) * dx + Dt(u) * v * ds,
            tr.AtPoints(-t * v, [(0.6, 0.4)]),
        ],
        time=tr.Time(t, end=0.8, steps=16, initial=0, scheme=scheme),
        objective=[
            tr.Observation(u, traces, points=SENSORS, times=[0.4, 0.8], weight=3),
            (m - 1) ** 2 * dx,
        ],
    )


def aquifer(mesh, weight=20.0, lower=None, m=None, load=3.0):
    V = FunctionSpace(mesh, "CG", 1)
    u, v, is_first = Function(V), TestFunction(V), m is None
    m = Function(V, name="m") if is_first else m
    return tr.Problem(
        state=u,
        control=tr.Control(m, lower=lower),
        residual=(exp(m) * inner(grad(u), grad(v)) - Constant(load) * v) * dx,
        bcs=DirichletBC(V, 0, 1),
        objective=[
            tr.Observation(u, READINGS, points=SENSORS, weight=weight),
            *[tr.Prior(m, sigma=0.3, length=0.6)] * is_first,
        ],
        outputs={"head": tr.AtPoints(u, [(0.9, 0.5)]), "total": m * dx} if is_first else None,
    )


def darcy(mesh):
    W = FunctionSpace(mesh, "RT", 1) * FunctionSpace(mesh, "DG", 0)
    w, q, x = Function(W), Function(FunctionSpace(mesh, "DG", 0)), SpatialCoordinate(mesh)
    (flux, head), (t, v) = split(w), TestFunctions(W)
    return tr.Problem(
        state=w,
        control=q,
        residual=(inner(flux, t) - div(t) * head + (div(flux) - q) * v) * dx,
        objective=((head - x[0] * x[1]) ** 2 + 1e-3 * q**2) * dx,
    )


def adapted(run, problem, **options):
    result = run(problem, method=tr.Adaptive(**options))
    cells = result.mesh.comm.allgather(result.mesh.cell_set.size)
    assert not result.converged or max(cells) <= 1.25 * np.mean(cells) + 200, cells
    return figures(result, dofs=result.dofs)


def regularised(term):
    def objective(u, q):
        x = SpatialCoordinate(u.function_space().mesh())
        return [((u - sin(2 * pi * x[0]) * x[1]) ** 2 + 1e-3 * q**2) * dx(degree=4), term(q)]

    return poisson(small(), objective=objective)


def limited():
    problem = poisson(small(), alpha=1e-3)
    u = problem.state
    return dataclasses.replace(problem, constraints=[tr.Constraint(u, upper=0.1), tr.Constraint(u * dx, lower=0.005)])


def membrane(mesh, is_stress_limited):
    """A filtered density: the stiffest of a given volume, or the lightest under a limit on its stress."""
    V = FunctionSpace(mesh, "CG", 1)
    state, density = Function(V * V), Function(FunctionSpace(mesh, "DG", 0), name="density")
    (filtered, u), (w, v), x = split(state), TestFunctions(V * V), SpatialCoordinate(mesh)
    smoothing = 0.01 * inner(grad(filtered), grad(w)) + (filtered - density) * w
    stress = tr.Constraint(u.dx(0), upper=0.8, tolerance=0.01)
    return tr.Problem(
        state=state,
        control=tr.Control(density, lower=0.05, upper=1, start=0.7),
        residual=(smoothing + filtered * inner(grad(u), grad(v)) - x[1] * v) * dx,
        bcs=DirichletBC((V * V).sub(1), 0, 1),
        objective=density * dx if is_stress_limited else x[1] * u * dx,
        constraints=stress if is_stress_limited else tr.Constraint(density * dx, upper=0.4),
    )


def taped(mesh, steps=1, schedule=None):
    with pyadjoint.stop_annotating(), pyadjoint.set_working_tape() as tape:
        pyadjoint.continue_annotation()
        if schedule:
            tape.enable_checkpointing(schedule)
        V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
        u, old, q, v = Function(V), Function(V), Function(V, name="q"), TestFunction(V)
        control, value = pyadjoint.Control(q), 0.0
        residual = ((u - old) * v + 0.1 * inner(grad(u), grad(v)) + (u**3 - q) * v) * dx
        for _ in tape.timestepper(iter(range(steps))):
            solve(residual == 0, u, DirichletBC(V, 0, 1), solver_parameters={"snes_rtol": 1e-12})
            old.assign(u)
            value += assemble(((u - x[0]) ** 2 + 0.01 * q**2) * dx)
        return pyadjoint.ReducedFunctional(value, control), q


def figures(result, **more):
    return {"status": result.status, "objective": result.objective, "iterations": result.iterations} | more


def plain(problem, **options):
    return lambda run: figures(run(problem(), **options))


def with_posterior(run, problem, **options):
    result = run(problem)
    found = figures(result, **result.fitted, head=result.outputs["head"])
    if result.converged:
        posterior = tr.posterior(problem, control=result, verbose=False, **options)
        found |= {"deviation": posterior.outputs["total"].deviation, "spread": norm(posterior.deviation)}
        assert all(np.isfinite(norm(each)) for each in posterior.sample(2))
    return found


def with_export(run, problem, **options):
    result, folder = run(problem, **options), Path(ARGUMENTS[0])
    for suffix in ("svg", "msh"):
        result.export(folder / f"part.{suffix}")
    return figures(result, area=assemble(1 * dx(Mesh(str(folder / "part.msh"), comm=COMM_SELF))))


def tape_with_terms(run):
    functional, q = taped(small())
    terms = [tr.Prior(q, sigma=2.0, length=0.6)]
    result = run(functional, terms=terms)
    return figures(result, spread=norm(tr.posterior(functional, control=result, terms=terms, verbose=False).deviation))


def tape_with_constraints(run):
    functional, q = taped(small())
    return figures(run(functional, bounds=(0, 1.2), constraints=[tr.Constraint(q * dx, upper=0.5)]))


def experiments(run):
    """Three members of one rank, or two of four."""
    ensemble = Ensemble(COMM_WORLD, 4 if COMM_WORLD.size % 4 == 0 else 1)
    first = aquifer(mesh := plate(6, ensemble.comm))
    others = [aquifer(mesh, m=first.control.function, load=load) for load in (2.5, 3.5)]
    return figures(run([first, *others], ensemble=ensemble))


KINDS = {
    "one mesh": plain(lambda: poisson(large(), upper=20)),
    "two cells": plain(lambda: poisson, mesh=MeshHierarchy(UnitSquareMesh(1, 1), 3), method="hierarchical"),
    "boundary control": plain(lambda: steady_problems.dirichlet_control(small()), rtol=1e-5),
    "flow": plain(lambda: steady_problems.stokes(small())),
    "numbers": plain(lambda: steady_problems.mean_value_multiplier(small())),
    "extruded": plain(lambda: steady_problems.mean_value_multiplier(ExtrudedMesh(small(), 2))),
    "projected": plain(lambda: poisson(small(), upper=5), method="projected"),
    "in time": plain(lambda: heat(nested()[1])),
    "rate limit": plain(lambda: heat(plate(3), rate=2)),
    "explicit waves": plain(lambda: waves(small(), "explicit")),
    "implicit waves": plain(lambda: waves(small(), "newmark")),
    "fitted": lambda run: with_posterior(run, aquifer(small(), tr.Fitted("weight", 10.0))),
    "inversion": lambda run: with_posterior(run, aquifer(large())),
    "bounded posterior": lambda run: with_posterior(run, aquifer(small(), lower=-0.1)),
    "samples": lambda run: with_posterior(run, aquifer(small()), samples=50),
    "sparsity": plain(lambda: regularised(lambda q: tr.L1(q, weight=2e-3))),
    "total variation": plain(lambda: regularised(lambda q: tr.L1(grad(q), weight=2e-4))),
    "state constraints": plain(limited),
    "volume limit": lambda run: with_export(run, membrane(nested()[1], False)),
    "stress limit": lambda run: with_export(run, membrane(small(), True), rtol=0.05),
    "remeshing": lambda run: with_export(
        run, shape_problems.travelling(shape_problems.holed(8, 2, partition=unevenly))
    ),
    "adaptive": plain(lambda: partial(corner.problem, degree=1), mesh=corner.mesh(), method=tr.Adaptive(error=3e-3)),
    "adaptive fluxes": lambda run: adapted(run, darcy(plate(8)), error=3e-4),
    "uniform refinement": lambda run: adapted(run, poisson(plate(8), alpha=1e-2), error=1e-4, uniform=True),
    "adaptive in time": plain(lambda: heat(plate(4)), method=tr.Adaptive(error=8e-3)),
    "rom": plain(lambda: poisson(nested()[2]), method="rom"),
    "rom in time": plain(lambda: heat(small()), method=tr.ROM(sampling="deim")),
    "space mapping": plain(lambda: partial(poisson, alpha=1e-2), mesh=nested(), method="space-mapping"),
    "tape": plain(lambda: taped(large())[0]),
    "tape with terms": tape_with_terms,
    "tape with constraints": tape_with_constraints,
    "tape with a schedule": plain(lambda: taped(small(), 3, checkpoint_schedules.Revolve(3, 1))[0]),
    "ensemble": experiments,
}


def leg_of(kind, leg):
    """With the iterations of this leg's rows. The start stops late, so that new levels and meshes are saved too."""
    rows, output = [], None if leg == "whole" else Path(ARGUMENTS[0]) / kind

    def callback(row):
        rows.append(row["iteration"])
        if leg == "continue" or (leg == "start" and row["iteration"] >= max(WHOLE[kind] - 3, 1)):
            raise StopIteration

    found = KINDS[kind](partial(solve_quietly, output=output, callback=callback))
    WHOLE.setdefault(kind, found["iterations"])
    return found | {"rows": rows}


if __name__ == "__main__":
    try:
        found = {leg: {kind: leg_of(kind, leg) for kind in ARGUMENTS[2:] or KINDS} for leg in ARGUMENTS[1].split(",")}
    except BaseException:  # the other ranks would wait for ever
        os.write(2, f"On rank {COMM_WORLD.rank}:\n{traceback.format_exc()}".encode())
        COMM_WORLD.Abort(1)
    PETSc.Sys.Print(json.dumps(found))

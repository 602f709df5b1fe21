"""Turning a vortex round by a bounded force in half of a cavity (the unsteady flow control of Ulbrich's slides).

The slides give the equations but no data. These are this project's own: the Reynolds number is about 50.
"""

from firedrake import *
from irksome import Dt

import pde_tr as tr

ACTUATED = 1


def mesh() -> MeshGeometry:
    cavity = UnitSquareMesh(6, 6)
    lower_half = Function(FunctionSpace(cavity, "DG", 0)).interpolate(
        conditional(SpatialCoordinate(cavity)[1] < 0.5, 1, 0)
    )
    return RelabeledMesh(cavity, [lower_half], [ACTUATED])


def problem(mesh: MeshGeometry, viscosity: float = 0.02, alpha: float = 0.01, steps: int = 16) -> tr.Problem:
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    state, t = Function(W, name="velocity_and_pressure"), Constant(0)
    force = Function(VectorFunctionSpace(mesh, "CG", 1), name="force")
    (y, p), (v, s) = split(state), TestFunctions(W)
    a, b = SpatialCoordinate(mesh)
    stream = 80 * (a * (1 - a) * b * (1 - b)) ** 2
    vortex = as_vector([stream.dx(1), -stream.dx(0)])
    momentum = inner(Dt(y) + grad(y) * y, v) + viscosity * inner(grad(y), grad(v)) - p * div(v)
    misfit = y - cos(pi * t) * vortex
    return tr.Problem(
        state=state,
        control=tr.Control(force, lower=-2.5, upper=2.5, measure=dx(ACTUATED), in_time=True),
        residual=(momentum - div(y) * s) * dx - inner(force, v) * dx(ACTUATED),
        bcs=DirichletBC(W.sub(0), 0, "on_boundary"),
        time=tr.Time(t, end=1.0, steps=steps, initial=[vortex, None]),
        objective=inner(misfit, misfit) / 2 * dx(degree=6) + alpha / 2 * inner(force, force) * dx(ACTUATED),
        solver_options={
            "nullspace": MixedVectorSpaceBasis(W, [W.sub(0), VectorSpaceBasis(constant=True, comm=mesh.comm)])
        },
    )

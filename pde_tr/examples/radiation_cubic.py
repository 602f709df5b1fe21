"""Boundary control of a plate with radiation and a cubic sink (the test problem of the slides on reduced models)."""

from firedrake import *
from irksome import Dt

import pde_tr as tr


def mesh() -> MeshGeometry:
    return UnitSquareMesh(8, 8)


def problem(mesh: MeshGeometry, steps: int = 32) -> tr.Problem:
    V = FunctionSpace(mesh, "CG", 2)
    y, u, v, t = Function(V, name="y"), Function(V, name="u"), TestFunction(V), Constant(0)
    return tr.Problem(
        state=y,
        control=tr.Control(u, lower=0, upper=0.4, measure=ds, in_time=True),
        residual=(Dt(y) * v + inner(grad(y), grad(v)) + y**3 * v) * dx + (y**4 - u) * v * ds,
        time=tr.Time(t, end=1.0, steps=steps, initial=1.0),
        objective=(y - (1 - 0.8 * t)) ** 2 / 2 * dx + 0.01 / 2 * u**2 * ds,
        final_objective=(y - 0.2) ** 2 / 2 * dx,
    )

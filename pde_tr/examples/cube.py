"""Bounded distributed control of a semilinear equation in the unit cube: the steady problem of the benchmark in 3D.

The data are this project's own.
"""

from firedrake import *

import pde_tr as tr


def mesh() -> MeshGeometry:
    return UnitCubeMesh(2, 2, 2)


def problem(mesh: MeshGeometry, alpha: float = 1e-3) -> tr.Problem:
    V = FunctionSpace(mesh, "CG", 1)
    u, q, v = Function(V, name="u"), Function(V, name="q"), TestFunction(V)
    x, y, z = SpatialCoordinate(mesh)
    return tr.Problem(
        state=u,
        control=tr.Control(q, lower=0),
        residual=(inner(grad(u), grad(v)) + (u**3 - q) * v) * dx(degree=2),
        bcs=DirichletBC(V, 0, "on_boundary"),
        objective=((u - 10 * (x + y * z - 0.3)) ** 2 + alpha * q**2) / 2 * dx(degree=2),
    )

"""Distributed control of a simplified Ginzburg-Landau model, -νΔy + y³ + y + f = u (Hintermüller and Vicente, section 8).

Their Example 1 has f = 0. In Example 2, `oscillating`, f has waves that a coarse mesh cannot see.
"""

from firedrake import *
from ufl.core.expr import Expr

import pde_tr as tr

NU = DELTA = 1e-3


def mesh() -> MeshGeometry:
    return UnitSquareMesh(2, 2)


def wave(mesh: MeshGeometry, periods: int) -> Expr:
    x, y = SpatialCoordinate(mesh)
    return sin(2 * periods * pi * x) * sin(2 * periods * pi * y) * exp(2 * x) / 6


def problem(mesh: MeshGeometry, oscillating: bool = False) -> tr.Problem:
    V = FunctionSpace(mesh, "CG", 1)
    y, u, v = Function(V, name="y"), Function(V, name="u"), TestFunction(V)
    source = u - wave(mesh, 10) if oscillating else u
    return tr.Problem(
        state=y,
        control=u,
        residual=(NU * inner(grad(y), grad(v)) + (y**3 + y - source) * v) * dx(degree=4),
        bcs=DirichletBC(V, 0, "on_boundary"),
        objective=((y - wave(mesh, 1)) ** 2 + DELTA * u**2) / 2 * dx(degree=4),
    )

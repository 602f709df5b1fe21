"""Distributed control of -Δu + u³ = q, to bring u near 10 (Kirchner, Meidner and Vexler, Example 3)."""

from firedrake import *

import pde_tr as tr


def mesh() -> MeshGeometry:
    return UnitSquareMesh(2, 2, quadrilateral=True)


def problem(mesh: MeshGeometry, alpha: float = 1e-3) -> tr.Problem:
    V = FunctionSpace(mesh, "CG", 1)
    u, q, v = Function(V, name="u"), Function(V, name="q"), TestFunction(V)
    return tr.Problem(
        state=u,
        control=q,
        residual=(inner(grad(u), grad(v)) + (u**3 - q) * v) * dx,
        bcs=DirichletBC(V, 0, "on_boundary"),
        objective=((u - 10) ** 2 + alpha * q**2) / 2 * dx,
    )

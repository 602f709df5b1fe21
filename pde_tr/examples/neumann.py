"""Two boundary fluxes as the controls of -Δu + u² = 1 (Kirchner, Meidner and Vexler, Example 1).

The fluxes act on x = 0 and on y = 1. That choice of sides is this project's.
"""

from firedrake import *

import pde_tr as tr

LEFT, RIGHT, BOTTOM, TOP = 1, 2, 3, 4


def mesh() -> MeshGeometry:
    return UnitSquareMesh(2, 2, quadrilateral=True)


def problem(mesh: MeshGeometry) -> tr.Problem:
    V, R = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
    u, v = Function(V, name="u"), TestFunction(V)
    q0, q1 = Function(R, name="q0"), Function(R, name="q1")
    return tr.Problem(
        state=u,
        control=[q0, q1],
        residual=(inner(grad(u), grad(v)) + (u**2 - 1) * v) * dx - q0 * v * ds(LEFT) - q1 * v * ds(TOP),
        bcs=DirichletBC(V, 0, (RIGHT, BOTTOM)),
        objective=(u - 10) ** 2 * dx,
    )

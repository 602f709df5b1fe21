"""A wind, identified from five point values of -Δu + q·∇u = 2 (Kirchner, Meidner and Vexler, Example 2).

The measurements are the paper's. The points are this project's choice.
"""

from firedrake import *

import pde_tr as tr

POINTS = [(0.25, 0.5), (0.5, 0.25), (0.75, 0.5), (0.5, 0.75), (0.5, 0.5)]
MEASUREMENTS = [0.08, 0.09, 0.09, 0.05, 0.05]


def mesh() -> MeshGeometry:
    return UnitSquareMesh(2, 2, quadrilateral=True)


def problem(mesh: MeshGeometry, alpha: float = 1e-3) -> tr.Problem:
    V, R = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
    u, v = Function(V, name="u"), TestFunction(V)
    q0, q1 = Function(R, name="q0"), Function(R, name="q1")
    return tr.Problem(
        state=u,
        control=[q0, q1],
        residual=(inner(grad(u), grad(v)) + (q0 * u.dx(0) + q1 * u.dx(1) - 2) * v) * dx,
        bcs=DirichletBC(V, 0, "on_boundary"),
        objective=[tr.Observation(u, MEASUREMENTS, points=POINTS), alpha / 2 * (q0**2 + q1**2) * dx],
    )

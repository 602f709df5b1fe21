"""A bounded coefficient as the control of -Δu + q u = 1 (Kirchner, Meidner and Vexler, Example 4).

The paper's bound q ≥ ε > 0 would be active everywhere, against its own remark, since the optimal q is negative. The bound
here is -10, which keeps the operator definite.
"""

from firedrake import *

import pde_tr as tr


def mesh() -> MeshGeometry:
    return UnitSquareMesh(2, 2, quadrilateral=True)


def problem(mesh: MeshGeometry, alpha: float = 1e-3) -> tr.Problem:
    V = FunctionSpace(mesh, "CG", 1)
    u, q, v = Function(V, name="u"), Function(V, name="q"), TestFunction(V)
    return tr.Problem(
        state=u,
        control=tr.Control(q, lower=-10),
        residual=(inner(grad(u), grad(v)) + (q * u - 1) * v) * dx,
        bcs=DirichletBC(V, 0, "on_boundary"),
        objective=((u - 10) ** 2 + alpha * q**2) / 2 * dx,
    )

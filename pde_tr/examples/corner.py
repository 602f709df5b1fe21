"""Distributed control of -Δu = f + q on an L-shaped domain, whose re-entrant corner makes state and adjoint singular.

The data are made from a known optimum: u = S, and q = S where the bound allows, for a function S that grows like
r^(2/3) from the corner. They are this project's own.
"""

from firedrake import *
from firedrake.mesh import plex_from_cell_list

import pde_tr as tr


def mesh() -> MeshGeometry:
    """(-1, 1)² without its lower right quarter, as 24 triangles."""
    squares = [(i, j) for i in range(-2, 2) for j in range(-2, 2) if i < 0 or j >= 0]
    triangles = [[(i, j), (i + 1, j + 1), corner] for i, j in squares for corner in ((i + 1, j), (i, j + 1))]
    vertices = sorted({vertex for triangle in triangles for vertex in triangle})
    cells = [[vertices.index(vertex) for vertex in triangle] for triangle in triangles]
    return Mesh(plex_from_cell_list(2, cells, [(i / 2, j / 2) for i, j in vertices], COMM_WORLD))


def singular(mesh: MeshGeometry) -> tuple:
    """S and -ΔS. S is a harmonic function times a polynomial, and vanishes on the whole boundary."""
    x, y = SpatialCoordinate(mesh)
    radius, angle = sqrt(x**2 + y**2), 3 * pi / 4 + atan2(-x - y, y - x)
    harmonic = radius ** (2 / 3) * sin(2 * angle / 3)
    slope = 2 / 3 * radius ** (-1 / 3) * as_vector([-sin(angle / 3), cos(angle / 3)])
    cutoff = (1 - x**2) * (1 - y**2)
    return cutoff * harmonic, -div(grad(cutoff)) * harmonic - 2 * inner(grad(cutoff), slope)


def problem(mesh: MeshGeometry, alpha: float = 0.1, bounded: bool = False, degree: int = 2) -> tr.Problem:
    V = FunctionSpace(mesh, "CG", degree)
    u, q, v = Function(V, name="u"), Function(V, name="q"), TestFunction(V)
    shape, load = singular(mesh)
    upper = 0.3 if bounded else None
    optimum = min_value(shape, upper) if bounded else shape
    return tr.Problem(
        state=u,
        control=tr.Control(q, upper=upper),
        residual=(inner(grad(u), grad(v)) - (load - optimum + q) * v) * dx(degree=2 * degree + 2),
        bcs=DirichletBC(V, 0, "on_boundary"),
        objective=((u - shape - alpha * load) ** 2 + alpha * q**2) / 2 * dx(degree=2 * degree + 2),
    )

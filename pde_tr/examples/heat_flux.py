"""A heat flux in time at one end of a rod, to reach a final temperature (Kelley and Sachs, section 4).

The flux is u(t) + slope * y(t, 1). The paper prints a slope of 1, but its tables are those of a slope of 0.
"""

from firedrake import *
from irksome import Dt

import pde_tr as tr

RIGHT = 2


def mesh(cells: int = 40) -> MeshGeometry:
    return UnitIntervalMesh(cells)


def problem(mesh: MeshGeometry, bounded: bool = False, slope: float = 0.0, steps: int = 32) -> tr.Problem:
    V = FunctionSpace(mesh, "CG", 1)
    y, v, t = Function(V, name="y"), TestFunction(V), Constant(0)
    u = Function(FunctionSpace(mesh, "R", 0), name="u")
    (x,) = SpatialCoordinate(mesh)
    lower, upper = (2.75 * t, 4 + 10 * sqrt(t)) if bounded else (None, None)
    return tr.Problem(
        state=y,
        control=tr.Control(u, lower=lower, upper=upper, in_time=True, start=3 * t),
        residual=(Dt(y) * v + inner(grad(y), grad(v))) * dx - (slope * y + u) * v * ds(RIGHT),
        time=tr.Time(t, end=1.0, steps=steps, initial=0.0),
        objective=0.01 / 2 * u**2 * ds(RIGHT),
        final_objective=(y - 6 * cos(x * (1 - x))) ** 2 / 2 * dx,
    )

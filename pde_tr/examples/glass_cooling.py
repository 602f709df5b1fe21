"""Cooling a glass block in 3D along a set curve, by the furnace's temperature (the grey model of Ulbrich's slides).

Radiation is the field φ, which has no time derivative. The slides give the equations but no data. These are this
project's own, with temperatures in thousands of kelvin. By symmetry, the mesh is an eighth of the block.
"""

from firedrake import *
from irksome import Dt

import pde_tr as tr

OUTSIDE = (2, 4, 6)
CONDUCTIVITY, ABSORPTION, CONVECTION, OPTICAL, EMISSION = 0.2, 4.0, 0.5, 1.0, 2.0  # k, κ, h, ε and 4πa
HOT, COLD = 0.9, 0.5


def mesh() -> MeshGeometry:
    return BoxMesh(4, 3, 2, 1.0, 0.75, 0.5)


def problem(mesh: MeshGeometry, steps: int = 16) -> tr.Problem:
    V = FunctionSpace(mesh, "CG", 1)
    W = V * V
    state, t = Function(W, name="temperature_and_radiation"), Constant(0)
    furnace = Function(FunctionSpace(mesh, "R", 0), name="furnace")
    (T, phi), (v, w) = split(state), TestFunctions(W)
    diffusion, incoming = 1 / (3 * ABSORPTION), EMISSION * furnace**4 - phi
    heat = Dt(T) * v + inner(CONDUCTIVITY * grad(T) + diffusion * grad(phi), grad(v))
    radiation = OPTICAL**2 * diffusion * inner(grad(phi), grad(w)) + ABSORPTION * (phi - EMISSION * T**4) * w
    exchange = (CONVECTION * (furnace - T) + incoming / 2) / OPTICAL * v + OPTICAL / 2 * incoming * w
    wanted = COLD + (HOT - COLD) * exp(-3 * t)
    return tr.Problem(
        state=state,
        control=tr.Control(furnace, lower=0.3, upper=HOT, in_time=True, start=wanted),
        residual=(heat + radiation) * dx(degree=2) - exchange * ds(OUTSIDE, degree=2),
        time=tr.Time(t, end=1.0, steps=steps, initial=[HOT, None]),
        objective=(T - wanted) ** 2 / 2 * dx + 0.003 / 2 * (furnace - wanted) ** 2 * ds(OUTSIDE),
        final_objective=0.1 / 2 * (T - wanted) ** 2 * dx,
    )

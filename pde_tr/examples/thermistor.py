"""Heating a block by an electric current, under a limit on its temperature (the thermistor of Ulbrich's slides).

The slides give the equations but no data. These are this project's own, without units. The current enters through a
narrow contact, where it crowds, so the fastest way to heat the whole block would overheat it there.
"""

from firedrake import *
from irksome import Dt

import pde_tr as tr

CONTACT, GROUND = 5, 2
LIMIT = 1.2  # the block starts at the ambient temperature, 0


def mesh() -> MeshGeometry:
    block = RectangleMesh(8, 4, 2, 1)
    x, y = SpatialCoordinate(block)
    contact = Function(FunctionSpace(block, "HDiv Trace", 0)).interpolate(conditional(And(y > 0.999, x < 0.5), 1, 0))
    return RelabeledMesh(block, [contact], [CONTACT])


def problem(
    mesh: MeshGeometry, limited: bool = True, penalty: str = "augmented-lagrangian", steps: int = 16
) -> tr.Problem:
    V = FunctionSpace(mesh, "CG", 1)
    W = V * V
    state, t = Function(W, name="temperature_and_potential"), Constant(0)
    current = Function(FunctionSpace(mesh, "R", 0), name="current")
    (T, potential), (v, w) = split(state), TestFunctions(W)
    conductivity = 1 / (1 + T**2 / 4)
    heat = Dt(T) * v + 0.3 * inner(grad(T), grad(v)) - conductivity * inner(grad(potential), grad(potential)) * v
    charge = conductivity * inner(grad(potential), grad(w))
    return tr.Problem(
        state=state,
        control=tr.Control(current, lower=0, upper=3, in_time=True, start=1.0),
        residual=(heat + charge) * dx(degree=2) + 0.1 * T * v * ds - current * w * ds(CONTACT),
        bcs=DirichletBC(W.sub(1), 0, GROUND),
        # The limit holds at the time nodes. With stages between those, a zigzag in the current would slip past it.
        time=tr.Time(t, end=1.0, steps=steps, initial=[0, None], scheme="implicit-euler"),
        objective=(T - 1) ** 2 / 2 * dx + 0.01 / 2 * current**2 * ds(CONTACT),
        final_objective=(T - 1) ** 2 / 2 * dx,
        constraints=[tr.Constraint(T, upper=LIMIT, tolerance=1e-3, penalty=penalty)] if limited else [],
    )

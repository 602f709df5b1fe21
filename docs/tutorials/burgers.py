"""The initial value of Burgers' equation, from the solution at three later times."""

from firedrake import *
from irksome import Dt

import pde_tr as tr

TIMES = [0.1, 0.2, 0.3]


def mesh():
    return UnitIntervalMesh(16)


def model(mesh, misfit, start=0.0):
    V = FunctionSpace(mesh, "CG", 2)
    u, first, v, t = Function(V, name="u"), Function(V, name="initial_value"), TestFunction(V), Constant(0)
    return tr.Problem(
        state=u,
        control=tr.Control(first, norm="H1", start=start),
        residual=((Dt(u) + u * u.dx(0)) * v + 0.02 * u.dx(0) * v.dx(0)) * dx,
        time=tr.Time(t, end=0.3, steps=60, initial=first),
        objective=[misfit(u), 1e-6 * (first.dx(0) ** 2 + first**2) * dx],
    )


def wave(mesh):
    return sin(pi * SpatialCoordinate(mesh)[0]) ** 2


fine = UnitIntervalMesh(200)
truth = tr.simulate(model(fine, lambda u: u * dx, wave(fine))).state
data = [truth.at(t) for t in TIMES]


def problem(mesh):
    return model(mesh, lambda u: tr.Observation(u, data, times=TIMES))


if __name__ == "__main__":
    result = tr.minimize(problem, MeshHierarchy(mesh(), 3))
    error = norm(result.control - wave(result.mesh))
    print(f"The initial value is recovered to {error:.1e}.")
    assert result.converged
    assert error < 0.02

"""A log-conductivity from noisy point data, on a Gmsh mesh with labelled parts."""

from pathlib import Path

import numpy as np
from firedrake import *

import pde_tr as tr

KNOWN, UNKNOWN, INLET, OUTLET = 1, 2, 3, 4  # the physical groups of plate.msh
NOISE = 3e-3


def mesh():
    return Mesh(str(Path(__file__).with_name("plate.msh")))


def model(mesh, misfit, log_conductivity=0.0):
    V = FunctionSpace(mesh, "CG", 1)
    u, m, v = Function(V, name="temperature"), Function(V, name="log_conductivity"), TestFunction(V)
    flux = inner(grad(u), grad(v))
    return tr.Problem(
        state=u,
        control=tr.Control(m, measure=dx(UNKNOWN), norm="H1", start=log_conductivity),
        residual=flux * dx(KNOWN) + exp(m) * flux * dx(UNKNOWN, degree=2) - v * ds(INLET),
        bcs=DirichletBC(V, 0, OUTLET),
        objective=[misfit(u), 5 * (inner(grad(m), grad(m)) + m**2) * dx(UNKNOWN)],
    )


# Measurements, made up on a mesh of their own.
generator = np.random.default_rng(0)
points = generator.uniform((0.05, 0.05), (1.95, 0.95), (60, 2))
fine = MeshHierarchy(mesh(), 4)[-1]
x, y = SpatialCoordinate(fine)
truth = tr.simulate(model(fine, lambda u: u * dx, exp(-8 * ((x - 1.5) ** 2 + (y - 0.5) ** 2))))
data = PointEvaluator(fine, points).evaluate(truth.state) + generator.normal(0, NOISE, len(points))


def problem(mesh):
    return model(mesh, lambda u: tr.Observation(u, data, points=points, weight=NOISE**-2))


if __name__ == "__main__":
    # The misfit at the start is enormous beside the noise, so the usual rtol would stop too early.
    result = tr.minimize(problem, MeshHierarchy(mesh(), 4), rtol=1e-9)
    print(f"The misfit is {2 * result.terms[0] / len(points):.2f} of the noise's variance.")
    assert result.converged
    assert 0.3 < 2 * result.terms[0] / len(points) < 1.5

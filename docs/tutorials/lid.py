"""Stokes flow in a cavity, whose lid's speed is the control. The pressure is known only up to a constant."""

from firedrake import *

import pde_tr as tr

LID = 4


def mesh():
    return UnitSquareMesh(4, 4)


def problem(mesh):
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    state, speed = Function(W, name="flow"), Function(FunctionSpace(mesh, "CG", 1), name="speed")
    (u, p), (v, s) = split(state), TestFunctions(W)
    x, y = SpatialCoordinate(mesh)
    stream = 16 * (x * (1 - x) * y) ** 2 * (y - 1)
    misfit = u - as_vector([stream.dx(1), -stream.dx(0)])
    constants = MixedVectorSpaceBasis(W, [W.sub(0), VectorSpaceBasis(constant=True, comm=mesh.comm)])
    return tr.Problem(
        state=state,
        control=tr.Control(speed, lower=0, upper=0.8, measure=ds(LID)),
        residual=(inner(grad(u), grad(v)) - p * div(v) - s * div(u)) * dx,
        # Where two conditions meet, the later one holds.
        bcs=[DirichletBC(W.sub(0), as_vector([speed, 0]), LID), DirichletBC(W.sub(0), 0, (1, 2, 3))],
        objective=inner(misfit, misfit) / 2 * dx(degree=6) + 1e-4 * speed**2 * ds(LID),
        solver_options={"nullspace": constants},
    )


if __name__ == "__main__":
    result = tr.minimize(problem, MeshHierarchy(mesh(), 3))
    assert result.converged

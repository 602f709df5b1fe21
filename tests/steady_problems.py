"""One small steady problem for each kind of state, control and term."""

import pyadjoint
from firedrake import *
from helpers import poisson

import pde_tr as tr


def dirichlet_control(mesh):
    V = FunctionSpace(mesh, "CG", 1)
    u, q, v = Function(V), Function(V), TestFunction(V)
    height = Function(FunctionSpace(mesh, "R", 0))
    x, y = SpatialCoordinate(mesh)
    return tr.Problem(
        state=u,
        control=[tr.Control(q, measure=ds(1)), height],
        residual=(inner(grad(u), grad(v)) + u**3 * v) * dx,
        bcs=[DirichletBC(V, q + q**3 / 10, 1), DirichletBC(V, height * y + height**2 / 4, 2)],
        objective=[(u - x * y - 1) ** 2 * dx, 0.01 * q**2 * ds(1)],
    )


def stokes(mesh):
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    w, force = Function(W), Function(VectorFunctionSpace(mesh, "CG", 1))
    lid = Function(FunctionSpace(mesh, "R", 0))
    (u, p), (v, s) = split(w), TestFunctions(W)
    x, y = SpatialCoordinate(mesh)
    return tr.Problem(
        state=w,
        control=[tr.Control(force, lower=(-3, None), upper=3), lid],
        residual=(inner(grad(u), grad(v)) + inner(grad(u) * u - force, v) - p * div(v) - div(u) * s) * dx,
        bcs=[DirichletBC(W.sub(0), 0, "on_boundary"), DirichletBC(W.sub(0).sub(0), 4 * lid * x * (1 - x), 4)],
        objective=((u[0] - y + 0.5) ** 2 + u[1] ** 2 + 0.01 * p**2 + 1e-3 * inner(force, force)) * dx,
        solver_options={
            "nullspace": MixedVectorSpaceBasis(W, [W.sub(0), VectorSpaceBasis(constant=True, comm=mesh.comm)])
        },
    )


def inflow(mesh):
    """The control may have a net flux, and at the optimum it has: the equation then has no solution."""
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    w, lid = Function(W), Function(VectorFunctionSpace(mesh, "CG", 2))
    (u, p), (v, s) = split(w), TestFunctions(W)
    x, y = SpatialCoordinate(mesh)
    return tr.Problem(
        state=w,
        control=tr.Control(lid, measure=ds(4), norm="H1"),
        residual=(inner(grad(u), grad(v)) - p * div(v) - div(u) * s) * dx,
        bcs=[DirichletBC(W.sub(0), lid, 4), DirichletBC(W.sub(0), 0, (1, 2, 3))],
        objective=((u[0] - y) ** 2 + (u[1] + x) ** 2) * dx
        + 1e-3 * (inner(lid, lid) + inner(lid.dx(0), lid.dx(0))) * ds(4),
        solver_options={
            "nullspace": MixedVectorSpaceBasis(W, [W.sub(0), VectorSpaceBasis(constant=True, comm=mesh.comm)])
        },
    )


def conductivity(mesh):
    V = FunctionSpace(mesh, "CG", 1)
    u, m, v = Function(V), Function(V), TestFunction(V)
    points = [(0.31, 0.22), (0.72, 0.41), (0.53, 0.83)]
    return tr.Problem(
        state=u,
        control=m,
        residual=(exp(m) * inner(grad(u), grad(v)) - 10 * v) * dx,
        bcs=DirichletBC(V, 0, "on_boundary"),
        objective=[
            tr.Observation(as_vector([u**2, u * m]), [(0.1, 0.1), (0.5, -0.1), (0.2, 0)], points=points, weight=3),
            1e-3 * (inner(grad(m), grad(m)) + m**2) * dx,
        ],
    )


def logarithm(mesh):
    def objective(u, q):
        def term(state, control):
            return pyadjoint.log(assemble((state - 1) ** 2 * dx)) + assemble(control**2 * dx) / (300 + assemble(u * dx))

        return [term, tr.Observation(u, 0.5)]

    return poisson(mesh, objective=objective)


def subdomain(mesh):
    V, D = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
    u, q, v = Function(V), Function(D).assign(0.25), TestFunction(V)
    return tr.Problem(
        state=u,
        control=tr.Control(q, measure=dx(3)),
        residual=(inner(grad(u), grad(v)) + (u**3 - q) * v) * dx,
        bcs=DirichletBC(V, 0, "on_boundary"),
        objective=(u - 1) ** 2 * dx + 1e-3 * q**2 * dx(3),
    )


def labelled_square(cells=4):
    mesh = UnitSquareMesh(cells, cells)
    left = Function(FunctionSpace(mesh, "DG", 0)).interpolate(conditional(SpatialCoordinate(mesh)[0] < 0.5, 1, 0))
    return RelabeledMesh(mesh, [left], [3])


def mean_value_multiplier(mesh):
    V = FunctionSpace(mesh, "CG", 1)
    W = V * FunctionSpace(mesh, "R", 0)
    w, q = Function(W), Function(V)
    (u, r), (v, s) = split(w), TestFunctions(W)
    return tr.Problem(
        state=w,
        control=q,
        residual=(inner(grad(u), grad(v)) + (u + r - q) * v + u * s) * dx,
        objective=((u - SpatialCoordinate(mesh)[0]) ** 2 + 1e-3 * q**2) * dx,
    )


KINDS = [dirichlet_control, stokes, inflow, conductivity, logarithm, subdomain, mean_value_multiplier]

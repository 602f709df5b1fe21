"""The solvers that are chosen for large equations, against a factorisation."""

import dataclasses
from functools import partial

import pytest
from firedrake import *
from helpers import experiment_of, triangles

import pde_tr as tr
from pde_tr.optimize.vectors import length
from pde_tr.solvers import multigrid, saddle
from pde_tr.solvers.triangular import groups_in_order
from workflows.measurements import others

FACTORS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_24": 1}


def driven(space, equation, bcs=lambda space: ()):
    """`equation` takes the fields, the test functions and a source."""
    mesh = space[0].mesh()
    state, source = Function(space), Function(FunctionSpace(mesh, "CG", 1))
    return tr.Problem(
        state=state,
        control=tr.Control(source, start=1 + SpatialCoordinate(mesh)[0]),
        residual=equation(*split(state), *TestFunctions(space), source)
        if len(space) > 1
        else equation(state, TestFunction(space), source),
        bcs=bcs(space),
        objective=inner(state, state) * dx,
    )


def darcy(mesh):
    def equation(y, p, v, s, source):
        return (exp(3 * SpatialCoordinate(mesh)[0]) * inner(y, v) - p * div(v) + (div(y) - source) * s) * dx(degree=2)

    return driven(FunctionSpace(mesh, "RT", 1) * FunctionSpace(mesh, "DG", 0), equation)


def penalised(mesh):
    def equation(u, v, source):
        n, penalty = FacetNormal(mesh), 10 / CellDiameter(mesh)
        inside = avg(penalty) * jump(u) * jump(v) - dot(avg(grad(u)), jump(v, n)) - dot(avg(grad(v)), jump(u, n))
        outside = penalty * u * v - dot(grad(u), n) * v - dot(grad(v), n) * u
        return (inner(grad(u), grad(v)) - source * v) * dx + inside * dS + outside * ds

    return driven(FunctionSpace(mesh, "DG", 1), equation)


def filtered(mesh):
    def equation(u, density, v, w, source):
        smoothing = 0.01 * inner(grad(density), grad(w)) + (density - source) * w
        return ((1 + density) * inner(grad(u), grad(v)) - v + smoothing) * dx

    space = FunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    return driven(space, equation, lambda space: DirichletBC(space.sub(0), 0, 1))


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("problem", "mesh", "name"),
    [
        (others.stokes, lambda: triangles(3)[-1], "a block preconditioner"),
        (others.channel, lambda: triangles(3)[-1], "a block preconditioner"),
        (darcy, lambda: triangles(4)[-1], "a block preconditioner"),
        (penalised, lambda: triangles(4)[-1], "multigrid"),
        (others.elasticity, partial(UnitSquareMesh, 24, 24), "algebraic multigrid"),
        (filtered, lambda: triangles(5)[-1], "one field after another"),
    ],
)
def test_state_and_derivative_are_those_of_a_factorisation(monkeypatch, problem, mesh, name):
    for limits in (multigrid.GEOMETRIC_FROM, multigrid.ALGEBRAIC_FROM, saddle.SADDLE_FROM):
        monkeypatch.setitem(limits, 2, 1000)
    stated, found = problem(mesh()), []
    for each in (dataclasses.replace(stated, solver_parameters=FACTORS), stated):
        model = experiment_of(each)
        here = model.evaluate(model.controls.start.like(model.controls.start.array + 1))
        found.append((here.objective, here.derivative.array))
    (objective, derivative), (ours, our_derivative) = found
    here.set_tangent(here.point, 1e-3)  # fields that are solved in turn need the whole Jacobian only for this
    assert (model.equation.jacobian.solver.backend.name, model.context.notes) == (name, [])
    assert ours == pytest.approx(objective, rel=1e-8)
    assert length(COMM_WORLD, our_derivative - derivative) < 1e-7 * length(COMM_WORLD, derivative)


def test_fields_come_after_those_that_they_read():
    assert groups_in_order(4, [(0, 0), (0, 3), (1, 2), (2, 1), (3, 1), (3, 3)]) == [[1, 2], [3], [0]]

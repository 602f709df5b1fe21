"""Gradients and Hessian actions of steady problems: Taylor orders, and the stock tape as the oracle."""

import dataclasses

import numpy as np
import pyadjoint
import pytest
from firedrake import *
from helpers import assert_taylor_orders, example, poisson, random_like, squares, triangles, values
from steady_problems import KINDS, conductivity, dirichlet_control, labelled_square, logarithm, subdomain

import pde_tr as tr
from pde_tr.tapes.stock import stock_functional

EXAMPLES = ["neumann", "convection", "semilinear", "bilinear"]


@pytest.mark.two_ranks
@pytest.mark.parametrize("kind", KINDS)
def test_taylor_orders(kind):
    size = 100.0 if kind is subdomain else 1.0  # or its third-order term would drown in round-off
    assert_taylor_orders(tr.reduced_functional(kind(labelled_square())), size)


@pytest.mark.parametrize("name", EXAMPLES)
def test_taylor_orders_of_the_examples(name):
    assert_taylor_orders(tr.reduced_functional(example(name)(squares(2)[-1])), size=5.0)


@pytest.mark.parametrize("kind", [*EXAMPLES, dirichlet_control, logarithm])
def test_derivatives_are_the_stock_tapes(kind):
    problem = example(kind)(squares(2)[-1]) if kind in EXAMPLES else kind(triangles(1)[-1])
    answers = []
    for functional in (tr.reduced_functional(problem), stock_functional(problem)):
        point, direction = random_like(functional, 0), random_like(functional, 1)
        if kind is dirichlet_control:  # the stock tape knows nothing of the measure
            for each in (point[0], direction[0]):
                each.interpolate(conditional(SpatialCoordinate(triangles(1)[-1])[0] < 1e-9, each, 0))
        with pyadjoint.set_working_tape(functional.tape):
            answers.append(
                [float(functional(point)), values(functional.derivative()), values(functional.hessian(direction))]
            )
    for ours, stock in zip(*answers, strict=True):
        assert np.allclose(ours, stock, rtol=0, atol=1e-8 * np.abs(stock).max())


def test_hessian_is_the_current_points_whatever_ran_before():
    functional, fresh = (tr.reduced_functional(conductivity(triangles(1)[-1])) for _ in range(2))
    point, direction = random_like(fresh, 0), random_like(fresh, 1)
    fresh(point)
    fresh.derivative()
    functional(random_like(fresh, 2, size=3))
    functional.derivative()
    with pytest.raises(tr.SolveError):
        functional(random_like(fresh, 2, size=1e4))
    functional(point)
    assert np.allclose(values(functional.hessian(direction)), values(fresh.hessian(direction)), rtol=1e-8)


def test_functional_sees_data_that_change_between_calls():
    V = FunctionSpace(triangles(1)[-1], "CG", 1)
    u, q, v, stiffness, edge = Function(V), Function(V).assign(1), TestFunction(V), Constant(1), Constant(0)
    problem = tr.Problem(
        state=u,
        control=q,
        residual=(stiffness * inner(grad(u), grad(v)) - q * v) * dx,
        bcs=DirichletBC(V, edge, "on_boundary"),
        objective=u * dx,
    )
    functional = tr.reduced_functional(problem)
    value, slope = functional(q), values(functional.derivative())
    stiffness.assign(2)
    edge.assign(1)
    assert functional(q) == pytest.approx(value / 2 + 1)
    assert np.allclose(values(functional.derivative()), slope / 2)


def test_users_functions_tape_and_annotation_are_left_alone(tape):
    problem = logarithm(triangles(1)[-1])
    handle = problem.control.function.block_variable
    tr.reduced_functional(problem)
    tr.simulate(problem, control=1.0)
    assert tr.minimize(problem, verbose=False).converged
    assert pyadjoint.get_working_tape() is tape
    assert pyadjoint.annotate_tape()
    assert not tape.get_blocks()
    assert problem.control.function.block_variable is handle
    assert not values([problem.state, problem.control.function]).any()


def test_simulation_converges_at_second_order():
    errors = []
    for mesh in list(triangles(4))[2:]:
        x, y = SpatialCoordinate(mesh)
        exact = sin(pi * x) * sin(pi * y)
        errors.append(errornorm(exact, tr.simulate(poisson, mesh, 2 * pi**2 * exact + exact**3).state))
    assert np.log2(errors[:-1] / np.array(errors[1:])) == pytest.approx([2, 2], abs=0.1)


@pytest.mark.two_ranks
def test_an_interpolant_of_the_state_within_another():
    stated = poisson(triangles(2)[-1])
    u, q, V = stated.state, stated.control.function, stated.state.function_space()
    inner_one = interpolate(exp(u) + q * u, FunctionSpace(V.mesh(), "DG", 0))
    objective = interpolate(sin(inner_one) * q, FunctionSpace(V.mesh(), "DG", 1)) ** 2 * dx
    assert_taylor_orders(tr.reduced_functional(dataclasses.replace(stated, objective=objective)))

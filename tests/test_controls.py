"""Kinds of control, bounds, norms, data and units."""

from functools import partial

import numpy as np
import pytest
from firedrake import *
from helpers import independent_criticality, poisson, solve_quietly, squares, triangles, values
from steady_problems import KINDS, conductivity, labelled_square, subdomain

import pde_tr as tr

METHODS = ["newton", "hierarchical", "auto"]


@pytest.mark.two_ranks
@pytest.mark.parametrize("kind", KINDS)
def test_methods_agree_on_every_kind(kind):
    hierarchy = MeshHierarchy(labelled_square(), 2 if kind.__name__ in ("stokes", "inflow") else 3)
    results = [solve_quietly(kind, hierarchy, method=method) for method in METHODS]
    assert [result.status for result in results] == ["infeasible" if kind.__name__ == "inflow" else "converged"] * 3
    assert [result.objective for result in results] == pytest.approx([results[0].objective] * 3, rel=1e-7)
    assert results[0].iterations <= 12
    assert results[2].history[0]["level"] < len(hierarchy) - 1


def test_bounded_optimum_converges_to_the_manufactured_one():
    errors = []
    for mesh in list(triangles(5))[3:]:
        V = FunctionSpace(mesh, "CG", 1)
        u, q, v = Function(V), Function(V), TestFunction(V)
        x, y = SpatialCoordinate(mesh)
        state, adjoint = sin(pi * x) * sin(pi * y), 0.01 * sin(2 * pi * x) * sin(pi * y)
        optimum = max_value(-0.5, min_value(0.7, adjoint / 0.01))
        problem = tr.Problem(
            state=u,
            control=tr.Control(q, lower=-0.5, upper=0.7),
            residual=(inner(grad(u), grad(v)) - (q + 2 * pi**2 * state - optimum) * v) * dx(degree=4),
            bcs=DirichletBC(V, 0, "on_boundary"),
            objective=((u - state - 5 * pi**2 * adjoint) ** 2 + 0.01 * q**2) / 2 * dx(degree=4),
        )
        errors.append(errornorm(optimum, solve_quietly(problem).control))
    assert np.log2(errors[0] / errors[-1]) / 2 > 1.35  # 3/2 in theory, for the kinks


@pytest.mark.parametrize(("norm", "alpha"), [("L2", 1e-4), ("L2", 1e-8), ("H1", 1e-6)])
def test_iterations_with_bounds_do_not_grow_with_the_mesh(norm, alpha):
    def objective(u, q):
        x, y = SpatialCoordinate(u.function_space().mesh())
        return ((u - sin(2 * pi * x) * y) ** 2 + alpha * (q**2 + inner(grad(q), grad(q)))) * dx

    problem = partial(
        poisson, alpha=alpha, lower=-10, upper=15, norm=norm, objective=objective if norm == "H1" else None
    )
    results = [solve_quietly(problem, triangles(level), method="newton") for level in (3, 4, 5)]
    assert all(result.converged for result in results)
    assert (values(results[-1].control).min(), values(results[-1].control).max()) == (-10, 15)
    assert results[-1].iterations <= results[0].iterations + 3


def test_h1_regularisation_under_the_l2_norm_is_preconditioned():
    actions = [
        solve_quietly(conductivity, triangles(level), method="newton").counts["hessian_actions"] for level in (3, 5)
    ]
    assert actions[1] <= 1.5 * actions[0]


@pytest.mark.parametrize("method", METHODS)
def test_criticality_with_bounds_is_the_true_one(method):
    problem = partial(poisson, lower=-10, upper=15)
    result = solve_quietly(problem, triangles(4), method=method, rtol=1e-3)
    true = independent_criticality(problem(result.mesh), result.control, -10, 15)
    assert result.criticality == pytest.approx(true, rel=1e-3, abs=1e-3 * result.tolerance)


def test_bounds_of_every_type_agree_and_the_start_is_projected():
    mesh = triangles(4)[-1]
    field = Function(FunctionSpace(mesh, "CG", 1)).assign(2)
    results = [
        solve_quietly(partial(poisson, lower=bound, start=-50), mesh)
        for bound in (2, Constant(2), field, lambda x: 2 + 0 * x[0])
    ]
    results.append(solve_quietly(poisson, mesh, bounds=(2, None)))
    assert all(values(result.control).min() == 2 for result in results)
    assert [result.objective for result in results] == pytest.approx([results[0].objective] * 5, rel=1e-9)


@pytest.mark.two_ranks
def test_crossed_bounds_are_an_error_that_says_where():
    with pytest.raises(tr.ProblemError, match=r'"q": lower=1 .* upper=0.9 at x = \(1, '):
        solve_quietly(partial(poisson, lower=lambda x: x[0], upper=0.9), triangles(1))


def test_nodes_outside_the_measure_keep_their_values():
    mesh = labelled_square()
    control = solve_quietly(subdomain(mesh)).control
    centres = Function(control.function_space()).interpolate(SpatialCoordinate(mesh)[0])
    assert np.array_equal(values(control) == 0.25, values(centres) > 0.5)


@pytest.mark.parametrize("norm", ["H1", "l2", lambda a, b: 7 * a * b * dx])
@pytest.mark.parametrize("method", ["newton", "auto"])
def test_the_norm_changes_the_criticality_and_not_the_optimum(norm, method):
    reference = solve_quietly(partial(poisson, alpha=1e-2), triangles(4), rtol=1e-9)
    result = solve_quietly(partial(poisson, alpha=1e-2, norm=norm), triangles(4), method=method, rtol=1e-8)
    at_start = solve_quietly(partial(poisson, alpha=1e-2, norm=norm), triangles(4), method="newton", max_iterations=0)
    assert result.converged
    assert result.objective == pytest.approx(reference.objective, rel=1e-9)
    assert result.tolerance == pytest.approx(1e-8 * at_start.criticality, rel=0.3)


@pytest.mark.two_ranks
@pytest.mark.parametrize("method", METHODS)
def test_a_field_near_one_and_a_number_near_1e5(method):
    def problem(mesh):
        V = FunctionSpace(mesh, "CG", 1)
        u, q, v = Function(V).assign(1), Function(V), TestFunction(V)
        pressure = Function(FunctionSpace(mesh, "R", 0)).assign(0.5e5)
        return tr.Problem(
            state=u,
            control=[tr.Control(q, lower=0, upper=2), tr.Control(pressure, lower=1e4, upper=1e6)],
            residual=(inner(grad(u), grad(v)) + (u**3 - q - 7e-5 * pressure) * v) * dx,
            objective=((u - 2) ** 2 + (q - 1) ** 2) * dx,
        )

    result = solve_quietly(problem, triangles(4), method=method)
    assert result.converged
    assert float(result.control[1]) == pytest.approx(1e5, rel=1e-5)
    assert np.allclose(values(result.control[0]), 1, atol=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_scaling_the_objective_changes_nothing(method):
    results = [
        solve_quietly(partial(poisson, scale=s, upper=15), triangles(4), method=method) for s in (1, 1e-12, 1e12)
    ]
    for result in results[1:]:
        assert result.converged
        assert abs(result.iterations - results[0].iterations) <= 1
        assert errornorm(results[0].control, result.control) <= 1e-5 * norm(result.control)


@pytest.mark.parametrize("length", [1e-6, 1e3])
def test_the_unit_of_length_changes_nothing(length):
    def optimise(length):
        def problem(mesh):
            V = FunctionSpace(mesh, "CG", 1)
            u, q, v = Function(V), Function(V), TestFunction(V)
            return tr.Problem(
                state=u,
                control=q,
                residual=(Constant(length**2) * inner(grad(u), grad(v)) + (u**3 - q) * v) * dx,
                bcs=DirichletBC(V, 0, "on_boundary"),
                objective=((u - 10) ** 2 + 1e-3 * q**2) * dx,
            )

        return solve_quietly(problem, MeshHierarchy(SquareMesh(2, 2, length), 4))

    unit, scaled = optimise(1.0), optimise(length)
    assert scaled.iterations == unit.iterations
    assert np.allclose(values(scaled.control), values(unit.control), atol=1e-3)


@pytest.mark.two_ranks
@pytest.mark.parametrize("method", METHODS)
def test_data_on_another_mesh_serve_every_level(method):
    other = UnitSquareMesh(5, 7)
    data = Function(FunctionSpace(other, "CG", 1)).interpolate(SpatialCoordinate(other)[0])
    points = [(0.3, 0.3), (0.9, 0.6)]

    def observed(data_of, readings):
        def objective(u, q):
            terms = [tr.Observation(u, data_of(u)), tr.Observation(u, readings, points=points, weight=0.01)]
            return [*terms, 1e-3 * q**2 * dx]

        return solve_quietly(partial(poisson, objective=objective), triangles(4), method=method)

    expected = observed(lambda u: SpatialCoordinate(u.function_space().mesh())[0], [0.3, 0.9])
    assert observed(lambda u: data, data).terms == pytest.approx(expected.terms, rel=1e-6)


@pytest.mark.two_ranks
def test_a_point_outside_is_named():
    def objective(u, q):
        return tr.Observation(u, [0, 0, 0], points=[(0, 1), (1.01, 0.5), (0.5, 0.5)])

    with pytest.raises(tr.ProblemError, match=r"points\[1\] = \(1.01, 0.5\) is outside"):
        solve_quietly(partial(poisson, objective=objective), squares(2))

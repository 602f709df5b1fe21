"""What `auto` does for state constraints and for fits to a few data, against `newton`, which does neither."""

import dataclasses
from functools import partial

import numpy as np
import pytest
from firedrake import *
from helpers import poisson, solve_quietly, triangles

import pde_tr as tr
from workflows.measurements import others


def limited(constrain, **keywords):
    def problem(mesh):
        stated = poisson(mesh, **keywords)
        return dataclasses.replace(stated, constraints=constrain(stated.state, stated.control.function))

    return problem


def on_finest(result, kind):
    return result.counts.get(f"{kind}_level_{result.history[-1]['level']}", 0)


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    "problem",
    [
        limited(lambda u, q: [tr.Constraint(u * dx, lower=0.02, upper=0.02), tr.Constraint(u, lower=-9)]),
        limited(lambda u, q: tr.Constraint(u, upper=0.2), lower=-20),
        limited(lambda u, q: tr.Constraint(u, lower=-0.1, upper=0.2)),
    ],
)
def test_the_finest_level_needs_no_penalty(problem):
    ours, newton = (solve_quietly(problem, triangles(4), method=method) for method in ("auto", "newton"))
    assert ours.converged
    assert ours.history[-1]["penalty"] == 0
    assert on_finest(ours, "linear_solves") < 0.7 * on_finest(newton, "linear_solves")
    assert ours.violation < 1e-4
    assert ours.objective == pytest.approx(newton.objective, rel=1e-4)
    assert errornorm(newton.control, ours.control) < 0.03 * norm(newton.control)


@pytest.mark.parametrize(
    "problem",
    [
        limited(lambda u, q: tr.Constraint(q + u, upper=5)),  # no coarse level sees its multiplier's rough part
        limited(
            lambda u, q: tr.Constraint(q**2 * dx, lower=2000)
        ),  # flat at the start, and the Lagrangian is not convex
    ],
)
def test_constraints_whose_multipliers_a_coarse_level_cannot_forecast(problem):
    ours, newton = (solve_quietly(problem, triangles(4), method=method) for method in ("auto", "newton"))
    assert ours.converged
    assert ours.objective == pytest.approx(newton.objective, rel=1e-4)


def test_constraints_that_only_a_fine_level_cannot_meet():
    def constrain(u, q):
        x, y = SpatialCoordinate(u.function_space().mesh())
        spike = conditional((x - 17 / 32) ** 2 + (y - 17 / 32) ** 2 < 1e-4, 5.0, -9.0)
        return [tr.Constraint(u, upper=0.2), tr.Constraint(u, lower=spike)]

    assert solve_quietly(limited(constrain), triangles(4)).status == "infeasible"


def two_sensors(mesh):
    """A source, from scalar and from vector data, under an L2 regulariser."""
    stated, points = poisson(mesh), np.random.default_rng(0).uniform(0.1, 0.9, (30, 2))
    u, q, x = stated.state, stated.control.function, points[:, 0]
    sensors = [
        tr.Observation(u, np.sin(9 * x[:20]), points=points[:20], weight=4.0),
        tr.Observation(as_vector([u, 2 * u]), np.outer(np.sin(9 * x[20:]), [1, 2.1]), points=points[20:]),
    ]
    return dataclasses.replace(stated, objective=[*sensors, Constant(1e-7) * q**2 * dx])


@pytest.mark.two_ranks
@pytest.mark.parametrize("problem", [two_sensors, partial(others.point_data, count=40)])
def test_a_weakly_regularised_fit_is_found_in_the_space_of_its_data(problem):
    ours, newton = (solve_quietly(problem, triangles(5), method=method, rtol=1e-8) for method in ("auto", "newton"))
    assert ours.converged
    assert ours.objective == pytest.approx(newton.objective, rel=1e-5)
    assert errornorm(newton.control, ours.control) < 0.01 * norm(newton.control)
    assert on_finest(ours, "hessian_actions") == 0 < on_finest(newton, "hessian_actions")


def capped_sum(mesh, kind):
    """`poisson` under a limit on its state, as an objective with more parts."""
    stated = limited(lambda u, q: tr.Constraint(u, upper=0.2))(mesh)
    u, q, V = stated.state, stated.control.function, stated.state.function_space()
    if kind == "prior":
        return dataclasses.replace(stated, objective=[stated.objective, tr.Prior(q, sigma=300, length=0.5)])
    if kind == "interpolate":
        return dataclasses.replace(stated, residual=replace(stated.residual, {q: interpolate(q + q**2 / 400, V)}))
    other = Function(V)
    parts = {key: replace(getattr(stated, key), {u: other, q: 2 * q}) for key in ("residual", "objective")}
    return [stated, dataclasses.replace(stated, state=other, constraints=tr.Constraint(other, upper=0.3), **parts)]


@pytest.mark.two_ranks
@pytest.mark.parametrize("kind", ["list", "prior", "interpolate"])
def test_no_other_feature_brings_the_penalty_back(kind):
    problem = partial(capped_sum, kind=kind)
    ours, newton = (solve_quietly(problem, triangles(4), method=method) for method in ("auto", "newton"))
    assert ours.converged
    assert ours.history[-1]["penalty"] == 0
    assert ours.objective == pytest.approx(newton.objective, rel=1e-4)
    assert on_finest(ours, "linear_solves") < on_finest(newton, "linear_solves")

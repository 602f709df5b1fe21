"""Constraints whose solutions and multipliers are known."""

import dataclasses
from functools import cache, partial
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from firedrake import *
from helpers import example, poisson, solve_quietly, triangles, values
from time_problems import heat

import pde_tr as tr
from pde_tr.examples import thermistor
from pde_tr.fem.context import Context
from pde_tr.levels.levels import objective_of
from pde_tr.terms.constraints import Penalty

METHODS = ["newton", "projected", "hierarchical", "auto", "rom"]


@cache
def rod(levels):
    return MeshHierarchy(UnitIntervalMesh(4), levels)


def string(mesh, constrain, degree=1):
    """The least load q on a string, -u'' = q. Without constraints it is 0."""
    V = FunctionSpace(mesh, "CG", degree)
    u, q, v = Function(V, name="u"), Function(V, name="q"), TestFunction(V)
    return tr.Problem(
        state=u,
        control=q,
        residual=(inner(grad(u), grad(v)) - q * v) * dx,
        bcs=DirichletBC(V, 0, "on_boundary"),
        objective=q**2 / 2 * dx,
        constraints=constrain(u, q, SpatialCoordinate(mesh)[0]),
    )


def tent(u, q, x, **keywords):
    """It touches at one point, where the multiplier is a point mass of -48, and the objective is 24."""
    return tr.Constraint(u, lower=1 - 4 * abs(x - 0.5), **{"tolerance": 1e-7, **keywords})


@pytest.mark.two_ranks
@pytest.mark.parametrize("method", METHODS)
def test_a_multiplier_that_is_a_point_mass(method):
    result = solve_quietly(partial(string, constrain=tent), rod(4), method=method)
    assert result.converged
    assert result.violation <= 1e-7
    assert result.objective == result.history[-1]["objective"] == pytest.approx(24, rel=1e-6)
    (multiplier,), (x,) = result.multipliers, SpatialCoordinate(result.mesh)
    assert assemble(multiplier * dx) == pytest.approx(-48, rel=1e-4)
    assert abs(assemble(multiplier * (x - 0.5) ** 2 * dx)) < 48 / 64**2


def test_the_slides_penalty_needs_a_far_larger_weight():
    results = [
        solve_quietly(partial(string, constrain=partial(tent, penalty=penalty, tolerance=1e-4)), rod(3))
        for penalty in ("augmented-lagrangian", "moreau-yosida")
    ]
    assert all(result.converged and result.violation <= 1e-4 for result in results)
    assert [assemble(result.multipliers[0] * dx) for result in results] == pytest.approx([-48, -48], rel=1e-3)
    assert results[1].history[-1]["penalty"] > 1e4 * results[0].history[-1]["penalty"]


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("constrain", "objective", "multipliers"),
    [
        (lambda u, q, x: tr.Constraint(u * dx, lower=1, upper=1), 60, [-120]),
        (lambda u, q, x: [tr.Constraint(u * dx, lower=1), tr.Constraint(u**2 * dx, upper=9)], 60, [-120, 0]),
        (
            lambda u, q, x: tr.Constraint(dot(grad(u), FacetNormal(u.function_space().mesh())), upper=-1, measure=ds),
            2,
            [4],
        ),
        (lambda u, q, x: tr.Constraint(q + 0 * u, lower=x, tolerance=1e-6), 1 / 6, [-1 / 2]),
    ],
    ids=["equality", "several", "flux", "control"],
)
def test_kinds_of_constraint(constrain, objective, multipliers):
    result = solve_quietly(partial(string, constrain=constrain, degree=2), rod(3))
    measure = ds if objective == 2 else dx
    found = [each if isinstance(each, float) else assemble(each * measure) for each in result.multipliers]
    assert result.converged
    assert [result.objective, *found] == pytest.approx([objective, *multipliers], rel=1e-2 if measure is ds else 2e-3)


def capped(mesh, upper=0.5, **control):
    problem = poisson(mesh, alpha=1e-3, target=1.0, **control)
    return dataclasses.replace(problem, constraints=tr.Constraint(problem.state, upper=upper))


def test_iterations_stay_level_and_the_multiplier_prices_the_bound():
    results = [
        solve_quietly(partial(capped, upper=upper), triangles(level), method="newton")
        for level, upper in ((3, 0.5), (5, 0.5), (3, 0.505))
    ]
    assert all(result.converged and values(result.state).max() <= 0.5051 for result in results)
    assert results[1].iterations <= 2 * results[0].iterations
    price = (results[0].objective - results[2].objective) / 0.005
    assert assemble(results[0].multipliers[0] * dx) == pytest.approx(price, rel=0.03)


@pytest.mark.parametrize("method", METHODS)
def test_a_constraint_that_is_never_active_changes_nothing(method):
    free = solve_quietly(partial(poisson, alpha=1e-3, target=1.0), triangles(4), method=method)
    loose = solve_quietly(partial(capped, upper=50), triangles(4), method=method)
    assert (loose.objective, loose.violation) == (pytest.approx(free.objective), 0)
    assert loose.iterations <= free.iterations
    assert loose.counts["state_solves"] <= free.counts["state_solves"]
    assert not values(loose.multipliers).any()


@pytest.mark.two_ranks
@pytest.mark.parametrize("method", ["newton", "auto", "rom", "projected"])
def test_what_cannot_be_met_ends_infeasible_and_says_where(method):
    result = solve_quietly(
        partial(string, constrain=tent), rod(6 if method == "auto" else 3), method=method, bounds=(-4, 4)
    )
    assert (result.status, result.converged) == ("infeasible", False)
    assert result.violation == pytest.approx(0.5, rel=1e-3)
    assert "violated by 0.5 at x = (0.5)" in result.message
    assert result.iterations < 40


def test_too_few_iterations_are_not_called_converged():
    assert solve_quietly(partial(string, constrain=tent), rod(3), max_iterations=1).status == "max_iterations"


def test_adaptive_refinement_sees_the_multiplier():
    def wedge(u, q, x):
        return tr.Constraint(u, lower=1 - 12 * (x - 0.5) ** 2 - 2 * abs(x - 0.5), tolerance=1e-9)

    def problem(mesh):
        stated = string(mesh, wedge)
        return dataclasses.replace(
            stated, residual=stated.residual + stated.state * stated.residual.arguments()[0] * dx
        )

    # The Green's function of -u'' + u at 1/2 has this squared norm.
    limit = 1 / 2 / (2 * (np.sinh(1) - 1) / 4 / (2 * np.cosh(0.5)) ** 2)
    result = solve_quietly(problem, UnitIntervalMesh(4), method=tr.Adaptive(error=1e-3))
    assert result.converged
    assert 0.5 < result.error_estimate / abs(result.objective - limit) < 2


def warmed(mesh, integral, **keywords):
    problem = heat(mesh, **keywords)
    u = problem.state
    return dataclasses.replace(problem, constraints=tr.Constraint(u * dx if integral else u, upper=0.5, tolerance=1e-7))


@pytest.mark.two_ranks
@pytest.mark.parametrize("integral", [False, True])
@pytest.mark.parametrize("method", ["newton", "rom"])
def test_a_limit_in_time_binds_at_the_end(method, integral):
    result = solve_quietly(partial(warmed, integral=integral), rod(2), method=method)
    assert result.converged
    assert values(result.control) == pytest.approx(0.5, abs=1e-4)
    (multiplier,) = result.multipliers
    masses = [assemble(each * dx) for each in multiplier]
    assert masses[:-1] == [0] * 8
    assert masses[-1] / 16 == pytest.approx(1 / 3 - 1e-3, rel=0.02)


def test_the_penalised_objective_has_exact_derivatives():
    def constrain(u, q, x):
        return [
            tr.Constraint(grad(u)[0] ** 2 + q * u, lower=2, upper=2),
            tr.Constraint(u**3 * q * dx, upper=-1),
            tr.Constraint(as_vector([u, q]), lower=(3, None), penalty="moreau-yosida"),
        ]

    model = objective_of(string(rod(1)[-1], constrain), Context())
    penalties = [Penalty(2.0 + np.arange(each.components), each.unpenalised.multipliers + 0.3) for each in model.limits]
    point, direction = (model.controls.start.like(np.random.default_rng(seed).uniform(1, 2, 9)) for seed in (0, 1))
    here, ahead, behind = (model.evaluate(point + step * direction, None, penalties) for step in (0, 1e-5, -1e-5))
    assert (ahead.value - behind.value) / 2e-5 == pytest.approx(here.derivative(direction), rel=1e-7)
    assert (ahead.derivative - behind.derivative).array / 2e-5 == pytest.approx(here.hessian(direction).array, rel=1e-5)


@pytest.mark.two_ranks
@pytest.mark.parametrize("in_time", [False, True])
def test_a_constraint_has_its_own_derivative(in_time):
    mesh, random = rod(1)[-1], np.random.default_rng(0)
    limits = partial(string, constrain=lambda u, q, x: [tr.Constraint(u**3 * q * dx, upper=-1)])
    model = objective_of(warmed(mesh, integral=False) if in_time else limits(mesh), Context())
    start, (limit,) = model.controls.start, model.limits
    point, direction = (start.like(random.uniform(1, 2, start.array.size)) for _ in range(2))
    here, ahead, behind = (model.evaluate(point + step * direction) for step in (0, 1e-4, -1e-4))
    multipliers = random.uniform(1, 2, here.constraints[0].values.shape)
    change = limit.integrals(multipliers * (ahead.constraints[0].values - behind.constraints[0].values)).sum() / 2e-4
    assert here.constraint_derivative(0, multipliers)(direction) == pytest.approx(change, rel=1e-6)


def test_multipliers_are_saved_and_restart_the_run(tmp_path):
    first = solve_quietly(capped, triangles(3), output=tmp_path / "run")
    loaded = tr.load(tmp_path / "run")
    assert assemble(loaded.multipliers[0] * dx) == pytest.approx(assemble(first.multipliers[0] * dx))
    again = solve_quietly(capped, triangles(3), start=loaded)
    assert again.converged
    assert again.iterations <= first.iterations / 3


@pytest.mark.parametrize(
    ("constrain", "words"),
    [
        (lambda u, q, x: tr.Constraint(u), "no bound"),
        (lambda u, q, x: tr.Constraint(u < 1, upper=1), "comparison"),
        (lambda u, q, x: tr.Constraint(x, upper=1), "neither the state"),
        (lambda u, q, x: tr.Constraint(u, upper=q), "bound depends"),
        (lambda u, q, x: tr.Constraint(u, lower=x, upper=0.5), "not at or below"),
        (lambda u, q, x: tr.Constraint(u * dx, upper=1, measure=ds), "own measure"),
        (lambda u, q, x: tr.Constraint(u, upper=1, measure=ds(7)), "has the label 7"),
        (lambda u, q, x: tr.Constraint(u, upper=1, tolerance=0), "no positive number"),
        (lambda u, q, x: [u], "Give tr.Constraint"),
    ],
)
def test_mistakes(constrain, words):
    with pytest.raises(tr.ProblemError, match=words):
        solve_quietly(partial(string, constrain=constrain), rod(0))


def test_the_thermistor_keeps_the_limit_that_its_free_optimum_breaks():
    block = thermistor.mesh()
    free, kept, other = (
        solve_quietly(example("thermistor", limited=limited, steps=8), block, method=method)
        for limited, method in ((False, "rom"), (True, "auto"), (True, "newton"))
    )
    hottest = [max(each.subfunctions[0].dat.data_ro.max() for each in result.state) for result in (free, kept)]
    assert (kept.status, other.status) == ("converged", "converged")
    assert hottest[0] > 1.25 * thermistor.LIMIT
    assert hottest[1] == pytest.approx(thermistor.LIMIT, rel=1e-3)
    assert kept.objective == pytest.approx(other.objective, rel=1e-3)


@pytest.mark.parametrize("name", ["navier_stokes", "glass_cooling"])
def test_two_methods_agree_on_each_application(name):
    mesh = import_module(f"pde_tr.examples.{name}").mesh()
    newton, reduced = (solve_quietly(example(name, steps=4), mesh, method=method) for method in ("newton", "rom"))
    assert (newton.status, reduced.status, reduced.counts["hessian_actions"]) == ("converged", "converged", 0)
    assert reduced.objective == pytest.approx(newton.objective, rel=1e-8)


def test_a_field_that_falls_to_round_off_is_solved():
    block = thermistor.mesh()
    number = FunctionSpace(block, "R", 0)
    currents = tr.Trajectory([0, 0.25, 0.375, 1], [Function(number).assign(each) for each in (2, 2, 0, 0)])
    state = tr.simulate(example("thermistor", limited=False, steps=64), block, currents).state
    assert abs(state[-1].subfunctions[1].dat.data_ro).max() < 1e-12


@pytest.mark.parametrize("is_integral", [True, False])
def test_a_constraint_that_holds_the_control_at_a_start_of_zero_is_met(is_integral):
    V = FunctionSpace(UnitIntervalMesh(4), "CG", 1)
    u, q, v = Function(V), Function(FunctionSpace(V.mesh(), "R", 0)), TestFunction(V)
    limit = tr.Constraint(u * dx if is_integral else u, lower=0)
    problem = tr.Problem(state=u, control=q, residual=(u - q) * v * dx, objective=(u + 1) ** 2 * dx, constraints=limit)
    result = solve_quietly(problem)
    assert result.converged
    assert float(result.control) == pytest.approx(0, abs=1e-6)


def test_a_limit_on_the_gradient_of_one_field_of_a_mixed_state():
    V = FunctionSpace(mesh := UnitIntervalMesh(8), "CG", 1)

    def optimum(space):
        state, q, test = Function(space), Function(V), TestFunction(space)
        u, v = split(state)[-1], split(test)[-1]
        problem = tr.Problem(
            state=state,
            control=q,
            residual=(inner(grad(state), grad(test)) + inner(state, test) - q * v) * dx,
            objective=((u - SpatialCoordinate(mesh)[0]) ** 2 + 1e-3 * q**2) * dx,
            constraints=tr.Constraint(u.dx(0), upper=0.5),
        )
        return solve_quietly(problem)

    mixed = optimum(V * V)
    assert mixed.converged
    assert mixed.objective == pytest.approx(optimum(V).objective, rel=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("limit", [445.0, 455.0])
def test_a_coarse_level_does_not_hold_up_a_weakly_regularised_limit(limit):
    """Its penalty is far stiffer than the fine level's, and it forecasts the multipliers badly."""
    mesh = Mesh(str(Path(__file__).parent / "fixtures/plate_with_insert.msh"))
    V, steel, insert = FunctionSpace(mesh, "CG", 1), dx(11), dx(12)
    T, q, v = Function(V).assign(300), Function(V), TestFunction(V)
    conduction = inner(grad(T), grad(v))
    cooling = 500 * (T - 290) * v * ds(5) + 0.8 * 5.67e-8 * (T**4 - 293.0**4) * v * ds((3, 4))
    problem = tr.Problem(
        state=T,
        control=tr.Control(q, lower=0, upper=6e5, measure=steel),
        residual=(15 * (1 + 1e-3 * (T - 300)) * conduction - q * v) * steel + 200 * conduction * insert + cooling,
        bcs=DirichletBC(V, 300, 1),
        objective=(T - 450) ** 2 * insert + 1e-11 * q**2 * steel,
        constraints=tr.Constraint(T, upper=limit),
    )
    auto, newton = (solve_quietly(problem, method=each) for each in ("auto", "newton"))
    assert auto.converged and auto.objective == pytest.approx(newton.objective, rel=3e-3)
    assert sum(row["model"] == "coarse" and (row["ratio"] or 0) > 1.75 for row in auto.history) <= 1
    assert auto.history[-1]["penalty"] <= 20 * newton.history[-1]["penalty"]

"""What makes large problems cheap must not change their answers."""

import dataclasses
from functools import partial

import numpy as np
import pytest
from firedrake import *
from helpers import example, experiment_of, independent_criticality, poisson, solve_quietly, squares, triangles
from hypothesis import given
from hypothesis import strategies as st
from time_problems import heat

import pde_tr as tr
from pde_tr.equations.in_time.forecast import Forecast
from pde_tr.estimate.extrapolation import Optimum, extrapolated_numbers
from pde_tr.examples import navier_stokes, radiation_cubic
from pde_tr.fem.context import Context
from pde_tr.levels.level_pair import LevelPair
from pde_tr.levels.levels import objective_of
from pde_tr.levels.two_level import CoarseSolver, TwoLevel
from pde_tr.optimize.vectors import Primal
from pde_tr.terms.constraints import Penalty
from workflows.measurements import others


def noise(model):
    size = model.controls.start.array.size
    return Primal(np.random.default_rng(model.comm.rank).normal(size=size), model.comm)


@pytest.mark.two_ranks
@pytest.mark.parametrize("norm", ["L2", "H1"])
def test_loose_gram_solves_give_norms_to_five_digits(norm):
    model = objective_of(poisson(triangles(6)[-1], norm=norm), Context())
    space, smooth = model.controls.space, model.controls.start.like(np.ones(model.controls.start.array.size))
    for direction in (noise(model), smooth):
        assert space.dual_norm(space.gram(direction)) == pytest.approx(space.norm(direction), rel=1e-5)


@pytest.mark.two_ranks
def test_the_split_step_solves_the_two_level_model_and_a_second_one_recycles_the_first():
    context = Context()
    pair = LevelPair(*(objective_of(poisson(triangles(4)[level]), context) for level in (2, 4)))
    space = pair.fine.controls.space
    here = pair.fine.evaluate(noise(pair.fine))
    below = pair.linearise(here)
    model = TwoLevel(pair, here, CoarseSolver(below), below.hessian, [1e-4])
    first, second = (model.free_step((), np.inf, 1e-7) for _ in range(2))
    assert space.dual_norm(here.derivative + model(first.vector)) < 1e-6 * space.dual_norm(here.derivative)
    assert first.predicted == pytest.approx(-here.derivative(first.vector) / 2, rel=1e-5)
    assert first.iterations > 5
    assert second.iterations <= 1
    assert space.norm(second.vector - first.vector) < 1e-4 * space.norm(first.vector)


@given(first=st.floats(0.1, 10), second=st.floats(0, 10), dimension=st.integers(1, 3))
def test_numbers_are_extrapolated_only_where_they_converge_regularly(first, second, dimension):
    def optimum(width):
        numbers = [3 + first * width**2 + second * width**4, width**6, np.cos(1 / width)]
        return Optimum(0.0, round(width**-dimension), None, dimension, numbers)

    *optima, finest = (optimum(width) for width in (1 / 4, 1 / 8, 1 / 32, 1 / 128))
    found = extrapolated_numbers(optima, finest.cells)
    assert found[0] == pytest.approx(finest.numbers[0], abs=1e-12)
    assert list(found[1:]) == optima[-1].numbers[1:]


@pytest.mark.two_ranks
def test_extrapolated_numbers_are_optimal_without_a_step():
    result = solve_quietly(example("neumann"), squares(8))
    assert result.converged
    assert (result.counts["state_solves_level_8"], result.counts["adjoint_solves_level_8"]) == (1, 1)
    again = solve_quietly(example("neumann"), squares(8), method="newton", start=result, rtol=1e-9)
    assert [float(each) for each in result.control] == pytest.approx([float(each) for each in again.control], rel=1e-5)


@pytest.mark.two_ranks
def test_an_adjoint_by_nearby_factors_is_the_exact_one():
    kept, fresh = (objective_of(others.channel(UnitSquareMesh(34, 34, reorder=False)), Context()) for _ in range(2))
    start = kept.evaluate(kept.controls.start)
    _, point = start.derivative, 0.01 * noise(kept)
    before = kept.context.counts["matrices"]
    found, expected = kept.evaluate(point, start.guess).derivative, fresh.evaluate(point).derivative
    assert kept.context.counts["matrices"] == before
    space = kept.controls.space
    assert space.dual_norm(found - expected) < 1e-7 * space.dual_norm(expected - start.derivative)


@pytest.mark.two_ranks
def test_multigrid_on_a_large_first_mesh_factors_nothing():
    meshes = MeshHierarchy(UnitSquareMesh(100, 100), 1)
    model = experiment_of(poisson(meshes[-1]))
    model.evaluate(noise(model))
    (_, cycle), *_ = model.equation.jacobian.solver.backend.sides.values()
    assert cycle.pc.getMGCoarseSolve().pc.getType() in ("hypre", "gamg")
    result = solve_quietly(poisson, meshes)
    assert result._record["notes"] == []
    assert independent_criticality(poisson(result.mesh), result.control) <= result.tolerance


def test_auto_keeps_a_reduced_model_only_where_it_predicts_well():
    """A flow's basis has grown dearer than Newton's steps by the second."""

    def reduced_steps(problem, mesh):
        result = solve_quietly(problem, mesh, rtol=1e-4)
        assert result.converged
        return [bool(row.get("basis")) for row in result.history if row["accepted"] is not None]

    assert all(reduced_steps(example("radiation_cubic", steps=16), UnitSquareMesh(8, 8)))
    first, _, *rest = reduced_steps(partial(navier_stokes.problem, steps=16), navier_stokes.mesh())
    assert first
    assert not any(rest)


@pytest.mark.two_ranks
@pytest.mark.parametrize("offset", [0.0, 1e4])
def test_early_points_are_solved_loosely_and_the_last_in_full(offset, shared_folder):
    def problem(mesh):
        stated = poisson(mesh, objective=lambda u, q: ((u - Constant(offset) - 1) ** 2 + 1e-3 * q**2) * dx)
        u, q, v = stated.state.assign(offset), stated.control.function, stated.residual.arguments()[0]
        residual = (inner(grad(u), grad(v)) + ((u - Constant(offset)) ** 3 - q) * v) * dx
        return dataclasses.replace(
            stated, residual=residual, bcs=DirichletBC(u.function_space(), offset, "on_boundary")
        )

    stated = problem(MeshHierarchy(UnitSquareMesh(5, 5), 5)[-1])
    early, exact = (solve_quietly(stated, method=each, max_iterations=1) for each in ("auto", "newton"))
    assert early.history[1]["objective"] != exact.history[1]["objective"]
    assert early.objective == pytest.approx(
        tr.simulate(stated, control=early.control).objective, rel=1e-7 if offset else 1e-10
    )
    solve_quietly(stated, max_iterations=1, output=shared_folder)
    result = solve_quietly(stated, output=shared_folder)
    assert result.converged
    assert solve_quietly(stated, method="newton", start=result, max_iterations=0).criticality <= result.tolerance


@pytest.mark.two_ranks
@pytest.mark.parametrize("penalty", ["augmented-lagrangian", "moreau-yosida"])
def test_new_penalties_in_time_take_no_state_solve(penalty):
    stated = heat(UnitIntervalMesh(8))
    model = experiment_of(
        dataclasses.replace(stated, constraints=tr.Constraint(stated.state, upper=0, penalty=penalty))
    )
    point, (limit,) = noise(model), model.limits
    first, second = ([Penalty(np.full(1, each), np.full_like(limit.upper, each / 10))] for each in (1.0, 30.0))
    before = model.evaluate(point, None, first)
    _, found = before.derivative, before.under(second)
    assert model.context.counts["state_solves"] == 1
    expected = model.evaluate(point, None, second)
    assert found.value != before.value
    assert found.value == pytest.approx(expected.value, rel=1e-10)
    assert found.accrued == pytest.approx(expected.accrued, rel=1e-10)
    assert model.controls.space.dual_norm(found.derivative - expected.derivative) < 1e-9 * expected.criticality


def forecast_after(samples):
    forecast = Forecast(COMM_WORLD)
    for sample in samples:
        forecast.record(np.full(3, float(sample)))
    return forecast.next(np.zeros(3))


@given(st.lists(st.integers(-9, 9), min_size=1, max_size=4))
def test_a_forecast_continues_a_cubic(coefficients):
    *samples, following = np.polyval(coefficients, np.arange(7))
    assert forecast_after(samples) == pytest.approx(following)


def test_a_forecast_does_not_magnify_a_jump():
    assert forecast_after([1, 1, 1, 1, 1, 5]) == pytest.approx(5)
    assert forecast_after([1, 1, 1, 1, 5, 5]) == pytest.approx(5)


def test_forecast_stages_keep_value_and_derivative_within_their_accuracy():
    found = []
    for accuracy in (1e-9, 1e-14):
        model = objective_of(radiation_cubic.problem(UnitSquareMesh(4, 4), steps=200), Context(accuracy=accuracy))
        first = model.evaluate(model.controls.start)
        here = model.evaluate(first.point.like(first.point.array + 0.01), first.guess)
        found.append([first.value, here.value, here.derivative])
    assert found[0][:2] == pytest.approx(found[1][:2], rel=1e-7)
    assert model.controls.space.dual_norm(found[0][2] - found[1][2]) < 1e-6 * model.controls.space.dual_norm(
        found[1][2]
    )

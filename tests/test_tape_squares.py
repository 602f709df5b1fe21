"""Gauss-Newton on a tape, with differences of the script's own residuals as the oracle; and what a Hessian action costs."""

from functools import cache

import numpy as np
import pyadjoint
import pytest
from firedrake import *
from helpers import solve_quietly, values
from pyadjoint import Control, ReducedFunctional

from pde_tr.fem.context import Context
from pde_tr.fits.least_squares import LeastSquares
from pde_tr.tapes import templates
from pde_tr.tapes.model import TapedModel
from pde_tr.tapes.stand_ins import StandIn

STEPS = 6
GAUGES = [(0.2, 0.3), (0.8, 0.7), (0.5, 0.1)]


@cache
def space(cells=6):
    return FunctionSpace(UnitSquareMesh(cells, cells), "CG", 1)


def marched(start):
    """A loop whose Jacobian changes with the step."""
    V = start.function_space()
    u, old, v = Function(V), Function(V).assign(start), TestFunction(V)
    residual = ((u - old) / 0.05 * v + 0.1 * inner(grad(u), grad(v)) + u**3 * v) * dx
    solver = NonlinearVariationalSolver(
        NonlinearVariationalProblem(residual, u), solver_parameters={"snes_rtol": 1e-12}
    )
    for _ in range(STEPS):
        solver.solve()
        old.assign(u)
        yield u


def fit(start):
    x, y = SpatialCoordinate(start.function_space().mesh())
    *_, u = marched(start)
    return assemble(((u - x * y) ** 2 + 1e-4 * start**2) * dx)


def gauged(start, found=None):
    """Three ways to write a square. `found` gets the residuals."""
    points = FunctionSpace(VertexOnlyMesh(start.function_space().mesh(), GAUGES), "DG", 0)
    value, found = 0.0, [] if found is None else found
    for u in marched(start):
        read = Function(points).interpolate(u)
        pair = as_vector([exp(read) - 2, read])
        value += 0.5 * assemble(Constant(4.0) * sqrt(inner(pair, pair)) ** 2 * dx) + assemble(read * read / 2 * dx)
        own = np.concatenate(COMM_WORLD.allgather(values(read)))
        found += [*(2 * (np.exp(own) - 2)), *(2 * own), *own]
    mean = assemble(u * dx) - 1
    found.append(6**0.5 * float(mean))
    return value + 3 * mean**2


def recorded(script, cells=6):
    start = Function(space(cells)).assign(0.4)
    control = Control(start)
    return ReducedFunctional(script(start), control)


def model_of(functional):
    pyadjoint.pause_annotation()
    return TapedModel(functional, [(None, None)], Context())


def random_direction(model):
    return model.controls.start.like(np.random.default_rng(COMM_WORLD.rank).random(model.controls.start.array.size))


def test_hessian_actions_make_no_matrices(tape):
    result = solve_quietly(recorded(fit), method="newton")
    counts = result.counts
    assert result.converged
    assert counts["hessian_actions"] > 3 * counts["state_solves"]
    assert counts["matrices"] <= STEPS * (5 * (counts["state_solves"] + 1) + counts["adjoint_solves"])


def test_a_sum_of_squares_gets_gauss_newton_steps(tape):
    functional = recorded(fit)
    result = solve_quietly(functional)
    assert result.converged
    assert result.history[1]["model"] == "gauss-newton"
    assert result.objective == pytest.approx(solve_quietly(functional, method="newton").objective, rel=1e-6)


@pytest.mark.two_ranks
def test_the_gauss_newton_hessian_is_that_of_the_residuals(tape):
    model = model_of(recorded(gauged))
    here, direction, residuals = model.evaluate(model.controls.start), random_direction(model), [[], []]
    for own, sign in zip(residuals, (1, -1), strict=True):
        gauged(model.controls.to_user(here.point + sign * 1e-4 * direction)[0], own)
    change = np.subtract(*residuals) / 2e-4
    exact = here.hessian(direction)
    assert here.gauss_newton(direction)(direction) == pytest.approx(change @ change, rel=1e-6)
    assert here.hessian(direction).array == pytest.approx(exact.array)  # the adjoints are still there
    squares = LeastSquares.of(here)
    assert squares.residual @ squares.residual / 2 == pytest.approx(here.value)
    assert squares.backward(squares.residual, 1e-10).array == pytest.approx(here.derivative.array)
    action = squares.backward(squares.forward(direction, 1e-10), 1e-10)
    assert action.array == pytest.approx(here.gauss_newton(direction).array)


@pytest.mark.parametrize("square", [lambda u: dot(u, 2 * u), lambda u: inner(sym(grad(u)), sym(grad(u)))])
def test_the_squares_of_tensors_are_found(tape, square):
    def script(start):
        *_, u = marched(start)
        return assemble(square(as_vector([u, u**2 - 1])) * dx)

    assert model_of(recorded(script)).is_sum_of_squares


@pytest.mark.two_ranks
def test_older_factors_give_the_same_derivatives(tape, monkeypatch):
    functional, found = recorded(fit), []
    for limit in (10**6, 0):
        monkeypatch.setattr(templates, "CHEAP_FACTORS", limit)
        model = model_of(functional)
        assert all(isinstance(block, StandIn) for block in model.swapped.blocks[1:])
        here = model.evaluate(direction := random_direction(model))
        found.append((here.derivative.array, model.context.counts["matrices"], here.hessian(direction).array))
        model.close()
    assert found[1][1] < found[0][1] / 2
    assert np.concatenate(found[1][::2]) == pytest.approx(np.concatenate(found[0][::2]), rel=1e-7)


@pytest.mark.long
def test_a_term_of_the_control_alone_preconditions(tape):
    def smoothed(start):
        copy = Function(start.function_space()).project(start)
        return fit(start) + 1e-3 * assemble(inner(grad(copy), grad(copy)) * dx)

    results = [solve_quietly(recorded(smoothed, cells)) for cells in (8, 32)]
    assert all(each.converged for each in results)
    assert results[1].counts["hessian_actions"] <= 1.5 * results[0].counts["hessian_actions"]


@pytest.mark.two_ranks
def test_an_interpolation_within_an_integral_is_a_residual(tape):
    points = FunctionSpace(VertexOnlyMesh(space(6).mesh(), GAUGES), "DG", 0)

    data = Function(points).assign(1.0)

    def script(read):
        return lambda start: sum(assemble((read(u + u**2) - data) ** 2 * dx(points.mesh())) for u in marched(start))

    found = []
    for read in (lambda u: interpolate(u, points), lambda u: assemble(interpolate(u, points))):
        with pyadjoint.set_working_tape():
            pyadjoint.continue_annotation()
            model = model_of(functional := recorded(script(read)))
        model.check_recording()
        here = model.evaluate(direction := random_direction(model))
        assert LeastSquares.of(here).size == STEPS * len(GAUGES)
        found.append([here.value, here.derivative(direction), here.gauss_newton(direction)(direction)])
        model.close()
        assert functional(*model.controls.to_user(direction)) == pytest.approx(here.value)
    assert found[0] == pytest.approx(found[1])

"""Weakly regularised fits on bare tapes, as libraries record them. Newton's method on the one mesh is the oracle."""

import numpy as np
import pytest
from firedrake import *
from helpers import solve_quietly
from pyadjoint import Control, ReducedFunctional, stop_annotating

from pde_tr.curvature.low_rank_misfit import LowRankMisfit
from pde_tr.fem.context import Context
from pde_tr.tapes import templates
from pde_tr.tapes.model import TapedModel

STEPS = 4
GAUGES = [(x, y) for x in (0.15, 0.5, 0.8) for y in (0.2, 0.7)]


def control_on(cells, start):
    q = Function(V := FunctionSpace(UnitSquareMesh(cells, cells), "CG", 1)).assign(start)
    return q, Control(q), V, *SpatialCoordinate(V.mesh())


def carried(start, drag, diffusion):
    """Each step is linear, with a matrix that depends on the step before."""
    V = start.function_space()
    u, old, v = Function(V), Function(V).assign(start), TestFunction(V)
    residual = (10 * (u - old) * v + diffusion * inner(grad(u), grad(v)) + drag * (1 + old**2) * u * v) * dx
    solver = NonlinearVariationalSolver(NonlinearVariationalProblem(residual, u))
    for _ in range(STEPS):
        solver.solve()
        old.assign(u)
        yield u


def initial_state(cells):
    """The misfit sees nearly every direction, and some far more than the others."""
    q, control, _, x, y = control_on(cells, 0.5)
    *_, u = carried(q, Constant(1.0), 1e-3)
    aim = 0.4 + 0.45 * sin(5 * x) * sin(4 * y)
    misfit = assemble((u - aim) ** 2 * dx) + 10 * assemble((u - aim) ** 2 * ds(4))
    return ReducedFunctional(misfit + 1e-5 * assemble(inner(grad(q), grad(q)) * dx), control)


def drag_from_gauges(cells):
    """The regulariser goes through a solve, so no matrix of it is at hand."""
    q, control, V, *_ = control_on(cells, 1.0)
    points = FunctionSpace(VertexOnlyMesh(V.mesh(), GAUGES), "DG", 0)
    data, value = Function(points).interpolate(0.3 * SpatialCoordinate(points.mesh())[0]), 0.0
    for step, u in enumerate(carried(Function(V).assign(1.0), q, 0.05)):
        value += assemble((Function(points).interpolate(u) - exp(-(0.15 + data / 2) * (step + 1))) ** 2 * dx)
    slope = Function(VectorFunctionSpace(V.mesh(), "CG", 1)).project(grad(q))
    return ReducedFunctional(value + 1e-4 * assemble(inner(slope, slope) * dx) + 1e-5 * assemble(q**2 * dx), control)


def model_of(functional):
    return TapedModel(functional, [(None, None)], Context())


@pytest.mark.two_ranks
def test_the_low_rank_misfit_leaves_out_less_than_the_regulariser(tape):
    functional = drag_from_gauges(6)
    with stop_annotating():
        here = (model := model_of(functional)).evaluate(model.controls.start)
        cheap = LowRankMisfit.of(here)
        assert 0 < len(cheap.rows) <= STEPS * len(GAUGES)
        for seed in range(3):
            noise = np.random.default_rng([seed, 7, COMM_WORLD.rank]).normal(size=here.point.array.size)
            for direction in (here.point.like(noise), here.point.like(1 + 0.01 * noise)):
                assert cheap(direction)(direction) == pytest.approx(here.gauss_newton(direction)(direction), rel=0.3)


@pytest.mark.two_ranks
@pytest.mark.long
def test_a_linear_step_is_factored_once_at_each_point(tape):
    functional = initial_state(6)
    with stop_annotating():
        here = (model := model_of(functional)).evaluate(model.controls.start)
        direction, counts = 0.1 * here.point, model.context.counts
        here.gauss_newton(direction)
        before, there = counts["matrices"], here.nearby(here.point + direction)
        found = there.derivative(direction), there.hessian(direction)(direction)
        assert counts["matrices"] - before == STEPS
        again = here.hessian(direction)(direction)  # its factors have been overwritten
        model.close()
        (change,) = model.controls.to_user(direction)
        for point, expected in ((there.point, found), (here.point, (here.derivative(direction), again))):
            functional(*model.controls.to_user(point))
            stock = functional.derivative(), functional.hessian(change)
            assert expected == pytest.approx([assemble(action(each, change)) for each in stock], rel=1e-6)


def test_steps_that_differ_too_much_stop_sharing_factors(tape, monkeypatch):
    monkeypatch.setattr(templates, "CHEAP_FACTORS", 0)
    q, control, V, x, _ = control_on(6, 1.0)
    u, old, v, rate = Function(V), Function(V).assign(1.0), TestFunction(V), Function(V)
    for step in range(STEPS):
        rate.assign(100.0 ** (step % 2) * q)
        solve(((u - old) * v + inner(grad(u), grad(v)) + rate * x * u * v) * dx == 0, u)
        old.assign(u)
    functional = ReducedFunctional(assemble(u**2 * dx), control)
    with stop_annotating():
        here = (model := model_of(functional)).evaluate(1.1 * model.controls.start)
        _, before = here.derivative, model.context.counts.copy()
        _ = here.nearby(1.1 * here.point).derivative
    assert model.context.counts["matrices"] - before["matrices"] == STEPS
    assert model.context.counts["linear_solves"] - before["linear_solves"] <= 3 * STEPS


@pytest.mark.long
@pytest.mark.two_ranks
@pytest.mark.parametrize(("script", "bounds"), [(initial_state, (0.0, 1.0)), (drag_from_gauges, (0.0, 2.2))])
def test_a_weak_regulariser_costs_few_actions_on_the_users_mesh(script, bounds, tape):
    functional = script(48)
    found = solve_quietly(functional, bounds=bounds, rtol=1e-5)
    plain = solve_quietly(functional, bounds=bounds, rtol=1e-5, method="newton")
    assert found.converged
    assert found.objective == pytest.approx(plain.objective, rel=1e-4)
    assert found.history[-1]["preconditioner"] == "low-rank"
    assert max(COMM_WORLD.allgather(found.control.dat.data_ro.max())) == bounds[1]
    assert found.counts["hessian_actions_level_0"] < plain.counts["hessian_actions"] / 4


@pytest.mark.long
def test_dear_factors_are_kept_only_once_the_actions_have_cost_as_much(tape, monkeypatch):
    monkeypatch.setattr(templates, "CHEAP_FACTORS", 0)
    monkeypatch.setattr(templates, "DEAR_FACTORS", 0)
    monkeypatch.setattr(templates.EquationTemplate, "steps_differ", False)
    functional = initial_state(6)
    with stop_annotating():
        here = (model := model_of(functional)).evaluate(model.controls.start)
        direction, kept = 0.1 * here.point, model.solves[-1].template.factors.kept
        first = here.gauss_newton(direction)(direction)
        assert not kept
        later = [here.gauss_newton(direction)(direction) for _ in range(templates.SOLVES_FOR_FACTORS // 2)]
        assert len(kept) == STEPS
        assert later == pytest.approx([first] * len(later), rel=1e-6)

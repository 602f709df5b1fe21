"""Cached blocks on a user's tape, with the stock blocks as the oracle."""

import numpy as np
import pyadjoint
import pytest
from firedrake import *
from helpers import solve_quietly, triangles, values
from pyadjoint import Control, ReducedFunctional

import pde_tr as tr
from pde_tr.fem.context import Context
from pde_tr.tapes.assignments import Combination
from pde_tr.tapes.model import TapedModel
from pde_tr.tapes.solve import Solve
from pde_tr.tapes.stand_ins import Assembly


def filtered(V, q, **solver):
    """Two solves with a constant Jacobian, a projection, and a product of assembled values."""
    trial, v, smooth, u = TrialFunction(V), TestFunction(V), Function(V), Function(V)
    solve((0.01 * inner(grad(trial), grad(v)) + trial * v) * dx == q * v * dx, smooth, **solver)
    bc = DirichletBC(V, SpatialCoordinate(V.mesh())[1], 1)
    stiffness = (1 + smooth**2) * inner(grad(trial), grad(v)) * dx
    LinearVariationalSolver(LinearVariationalProblem(stiffness, v * dx, u, bc, constant_jacobian=True)).solve()
    return assemble(project(u * q, V) ** 2 * dx) * (1 + assemble(smooth * dx) ** 2)


def stepped(V, q, is_time_taped=True):
    u, old, v = Function(V).assign(q), Function(V), TestFunction(V)
    t = Function(FunctionSpace(V.mesh(), "R", 0)) if is_time_taped else Constant(0)
    value = 0
    for step in range(3):
        old.assign(0.5 * u + 0.25 * q + 0.1)
        t.assign(step / 3)
        residual = (Constant(4 + step) * (u - old) * v + inner(grad(u), grad(v)) + (u**3 - t) * v) * dx
        solve(residual == 0, u, solver_parameters={"snes_rtol": 1e-12})
        value += assemble((u - t) ** 2 * dx)
    return value


def mixed(V, q):
    W = V * V
    w, (v, s) = Function(W), TestFunctions(W)
    u, p = split(w)
    residual = (inner(grad(u), grad(v)) + (p * u - q) * v + inner(grad(p), grad(s)) + (p - u) * s) * dx
    solve(residual == 0, w, DirichletBC(W.sub(0), 0.5, 2), solver_parameters={"snes_rtol": 1e-12})
    return assemble(w.subfunctions[1] ** 4 * dx) + assemble(u**2 * ds)


def recorded(record, **keywords):
    V = FunctionSpace(triangles(1)[-1], "CG", 1)
    q = Function(V).assign(0.5)
    control = Control(q)
    return ReducedFunctional(record(V, q, **keywords), control)


def model_of(functional, swaps=True):
    model = TapedModel(functional, [(None, None)], Context())
    model.swaps = swaps
    return model


def swapped(model):
    return [sum(isinstance(block, kind) for block in model.swapped.blocks) for kind in (Solve, Assembly, Combination)]


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("record", "counts", "templates"), [(filtered, [3, 2, 0], 5), (stepped, [3, 3, 4], 2), (mixed, [1, 2, 0], 3)]
)
def test_values_and_derivatives_are_the_stock_tapes(tape, record, counts, templates):
    functional, found = recorded(record), []
    pyadjoint.pause_annotation()
    originals, models = list(tape.get_blocks()), [model_of(functional), model_of(functional, swaps=False)]
    assert (swapped(models[0]), len(models[0].swapped.templates)) == (counts, templates)
    for model in models:
        start, generator = model.controls.start, np.random.default_rng(COMM_WORLD.rank)
        point, direction = (start.like(generator.uniform(0, 1, start.array.size)) for _ in range(2))
        here = model.evaluate(point)
        model.evaluate(2.0 * point).hessian(point)  # must leave nothing behind
        found.append(np.concatenate([[here.value], here.derivative.array, here.hessian(direction).array]))
        model.close()
    assert found[0] == pytest.approx(found[1], rel=1e-6, abs=1e-9)
    assert list(tape.get_blocks()) == originals


def test_a_solve_that_is_inexact_on_purpose_keeps_its_own_block(tape):
    functional = recorded(filtered, solver_parameters={"ksp_type": "preonly", "pc_type": "jacobi"})
    assert swapped(model_of(functional)) == [2, 2, 0]


def test_the_users_functional_gives_the_results_values_afterwards(tape):
    functional = recorded(filtered)
    slope = values(functional.derivative())
    result = solve_quietly(functional, bounds=(0.2, 1))
    assert result.converged
    assert values(functional.derivative()) == pytest.approx(slope)
    assert functional(result.control) == pytest.approx(result.objective, rel=1e-8)


def test_a_callback_may_keep_the_derivatives(tape):
    functional, kept = recorded(stepped), []

    def keep(_, derivatives, __):
        kept.append((derivatives[0], values(derivatives[0]).copy()))
        return derivatives

    functional.derivative_cb_post = keep
    solve_quietly(functional, max_iterations=2)
    assert len(kept) > 1
    assert all(np.array_equal(values(derivative), then) for derivative, then in kept)


@pytest.mark.two_ranks
def test_a_long_list_in_two_units_needs_few_hessian_actions_to_start(tape):
    V = FunctionSpace(triangles(1)[-1], "CG", 1)
    units = [1e6 if index % 2 else 1.0 for index in range(30)]
    fields = [Function(V) for _ in units]
    controls, misfit = [Control(each) for each in fields], 0
    for index, (field, unit) in enumerate(zip(fields, units, strict=True)):
        misfit += assemble((field / Constant(unit) - Constant(1 + index / 30)) ** 2 * dx)
    functional = ReducedFunctional(misfit, controls)
    assert solve_quietly(functional, max_iterations=0).counts["hessian_actions"] == 2
    result = solve_quietly(functional)
    assert result.converged
    for index, (field, unit) in enumerate(zip(result.control, units, strict=True)):
        assert values(field) / unit == pytest.approx(1 + index / 30, rel=1e-5)


def test_a_tape_that_does_not_replay_as_recorded_is_refused(tape):
    with pytest.raises(tr.ProblemError, match=r"does not give in a replay what it gave in the script|Constant"):
        solve_quietly(recorded(stepped, is_time_taped=False), max_iterations=0)

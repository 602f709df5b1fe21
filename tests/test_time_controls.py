"""No scheme leaves a control in time a mode that the optimiser can use for free."""

import dataclasses
import json
from functools import cache

import numpy as np
import pytest
from firedrake import *
from helpers import assert_taylor_orders, solve_quietly
from irksome import WSODIRK, Alexander, Dt, GaussLegendre, PareschiRusso, QinZhang
from stored_runs import stop_at
from time_problems import fitted_order

import pde_tr as tr
from pde_tr.fem.context import Context
from pde_tr.levels.levels import objective_of
from pde_tr.problem.time_grid import SCHEMES
from pde_tr.results import saves
from pde_tr.terms.constraints import Penalty

TABLEAUX = {name: name for name in SCHEMES} | {
    "midpoint": GaussLegendre(1),
    "pareschi": PareschiRusso(1 - 1 / np.sqrt(2)),
    "qin-zhang": QinZhang(),
    "alexander": Alexander(),
    "wso": WSODIRK(4, 3, 2),
}


def mostly_long(names, *quick):
    return [name if name in quick else pytest.param(name, marks=pytest.mark.long) for name in names]


@cache
def rod(levels=0):
    return MeshHierarchy(UnitIntervalMesh(4), levels)


def graded(steps):
    shares = np.linspace(0, 1, steps + 1)
    return shares * (shares + 1) / 2


def tank(mesh, scheme, steps, cost=1.0, tracking=1.0, final=0.0, order=1, more=None, upper=None, **control):
    """It is well stirred, so y' = q or y'' = q. The level y is to be 1."""
    V = FunctionSpace(mesh, "CG", 1)
    y, q, v = Function(V), Function(FunctionSpace(mesh, "R", 0)), TestFunction(V)
    terms = [(Constant(tracking) * (y - 1) ** 2 + Constant(cost) * q**2) * dx, *(more(y, q) if more else [])]
    return tr.Problem(
        state=y,
        control=tr.Control(q, in_time=True, **control),
        residual=((Dt(y, order) - q) * v + Constant(1e-3) * inner(grad(y), grad(v))) * dx,
        time=tr.Time(Constant(0), end=1, steps=steps, initial=0.0, scheme=scheme),
        objective=terms,
        final_objective=Constant(final) * (y - 1) ** 2 * dx,
        constraints=[] if upper is None else tr.Constraint(y * dx, upper=upper),
    )


def course(result):
    assert result.converged
    return np.array([float(each) for each in result.control])


def order_of(problem, exact, counts=(8, 16, 32)):
    """Of the optimal control in L2, on unequal steps."""
    errors = []
    for times in map(graded, counts):
        found = course(solve_quietly(problem(times), method="newton", rtol=1e-9))
        errors.append(np.sqrt(np.trapezoid((found - exact(times)) ** 2, times)))
    assert errors[-1] < 0.05 * np.abs(exact(times)).max()
    return fitted_order(errors)


def least_order(name):
    return 0.9 if name == "implicit-euler" else 1.4  # an error of first order at the two ends alone gives 3/2


@pytest.mark.parametrize("name", mostly_long(TABLEAUX, "midpoint", "sdirk2"))
def test_the_optimal_control_converges(name):
    def exact(t):  # y'' = y - 1 with y'(1) = 2 (1 - y(1))
        return (np.sinh(1 - t) + 2 * np.cosh(1 - t)) / (np.cosh(1) + 2 * np.sinh(1))

    assert order_of(lambda times: tank(rod()[0], TABLEAUX[name], times, final=2), exact) > least_order(name)


@pytest.mark.long
@pytest.mark.parametrize("name", TABLEAUX)
def test_it_converges_with_bounds_and_l1_and_an_observation(name):
    def problem(times):
        """The adjoint is 2 (y(1) - 2) for ever. The weight of L1 grows, so the control falls from its bound to 0."""
        stated = tank(rod()[0], TABLEAUX[name], times, tracking=0, lower=-1)
        y, q, t = stated.state, stated.control.function, stated.time.t
        terms = [*stated.objective, tr.L1(q, weight=4 * t), tr.Observation(y, [2.0], times=[1.0], weight=2)]
        return dataclasses.replace(stated, objective=terms, control=tr.Control(q, in_time=True, upper=1))

    # With p = 2 - y(1), q = clip(p - 2 t, 0, 1). Its integral is p / 2 - 1 / 4, so p = 3 / 2.
    assert order_of(problem, lambda t: np.clip(1.5 - 2 * t, 0, 1), (16, 32, 64)) > 0.85


@pytest.mark.long
@pytest.mark.parametrize("scheme", ["newmark", "explicit"])
def test_the_optimal_force_on_a_wave_converges(scheme):
    # The force is p (1 - t), and moves the end by p / 3. So p = 3 (1 - p / 3).
    errors = []
    for steps in (8, 16, 32):
        result = solve_quietly(tank(rod()[0], scheme, steps, tracking=0, final=3, order=2), method="newton", rtol=1e-9)
        errors.append(np.sqrt(np.mean((course(result) - 1.5 * (1 - result.control.times)) ** 2)))
    assert errors[-1] < 0.01
    assert fitted_order(errors) > 1.4


@pytest.mark.parametrize("name", mostly_long([*TABLEAUX, "newmark"], "crank-nicolson"))
def test_a_cheap_control_comes_to_rest_after_its_kick(name):
    problem = tank(rod()[0], TABLEAUX.get(name, name), 24, cost=1e-12, order=1 + (name == "newmark"))
    found = course(solve_quietly(problem, method="newton", rtol=1e-9))
    assert np.abs(found[16:]).max() < 0.01 * np.abs(found).max()


@pytest.mark.two_ranks
@pytest.mark.parametrize("name", mostly_long([*TABLEAUX, "newmark"], "sdirk2"))
def test_a_control_cannot_slip_past_a_constraint_between_the_nodes(name):
    order = 1 + (name == "newmark")
    result = solve_quietly(tank(rod()[0], TABLEAUX.get(name, name), 16, cost=1e-6**order, order=order, upper=0.6))
    found = course(result)
    assert np.abs(found[8:-1]).max() < 0.01 * np.abs(found).max()
    (multiplier,) = result.multipliers
    assert np.array_equal(multiplier.times, result.state.times)
    # Raising the bound gains 2 (1 - 0.6) for as long as the level is at it.
    assert np.trapezoid([float(each) for each in multiplier], multiplier.times) == pytest.approx(0.8, rel=0.1)


def test_an_equality_on_the_state_can_still_be_met():
    problem = tank(rod()[0], "sdirk2", 8, tracking=0)
    path = problem.time.t**2
    result = solve_quietly(
        dataclasses.replace(problem, constraints=tr.Constraint(problem.state, lower=path, upper=path))
    )
    assert course(result) == pytest.approx(2 * result.control.times, abs=0.03)


@pytest.mark.parametrize("name", mostly_long([*TABLEAUX, "newmark"], "crank-nicolson"))
def test_derivatives_through_the_inner_stage(name):
    problem = tank(
        rod()[0], TABLEAUX.get(name, name), graded(3), order=1 + (name == "newmark"), more=lambda y, q: [y**4 * dx]
    )
    y, q, v = problem.state, problem.control.function, problem.residual.arguments()[0]
    problem = dataclasses.replace(problem, residual=problem.residual + q * y**2 * v * dx)
    assert_taylor_orders(tr.reduced_functional(problem))
    model = objective_of(dataclasses.replace(problem, constraints=tr.Constraint(y * q, upper=-1)), Context())
    penalties = [Penalty(np.ones(1), each.unpenalised.multipliers + 0.3) for each in model.limits]
    point, direction = (model.controls.start.like(np.random.default_rng(seed).uniform(1, 2, 4)) for seed in (0, 1))
    here, ahead, behind = (model.evaluate(point + step * direction, None, penalties) for step in (0, 1e-4, -1e-4))
    assert here.derivative(direction) == pytest.approx((ahead.value - behind.value) / 2e-4, rel=1e-6)
    assert here.hessian(direction).array == pytest.approx((ahead.derivative - behind.derivative).array / 2e-4, rel=1e-5)


def steered_wall(mesh, scheme, steps=16):
    V = FunctionSpace(mesh, "CG", 1)
    u, wall, v = Function(V), Function(FunctionSpace(mesh, "R", 0)), TestFunction(V)
    return tr.Problem(
        state=u,
        control=tr.Control(wall, in_time=True),
        residual=(Dt(u) * v + inner(grad(u), grad(v))) * dx,
        bcs=DirichletBC(V, wall, 2),
        time=tr.Time(Constant(0), end=0.5, steps=steps, initial=0.0, scheme=scheme),
        objective=0.05 * wall**2 * dx,
        final_objective=(u - 1) ** 2 * dx,
    )


@pytest.mark.two_ranks
@pytest.mark.parametrize("name", mostly_long(sorted(set(TABLEAUX) - {"ros3p"}), "midpoint"))
def test_a_dirichlet_control_is_smooth(name):
    smooth = course(solve_quietly(steered_wall(rod()[0], "implicit-euler", 128)))[::4]
    assert course(solve_quietly(steered_wall(rod()[0], TABLEAUX[name], 32)))[2:24] == pytest.approx(
        smooth[2:24], rel=0.08
    )


@pytest.mark.long
@pytest.mark.two_ranks
@pytest.mark.parametrize("upper", [None, 0.6])
@pytest.mark.parametrize("name", ["sdirk2", "midpoint", "ros3p"])
@pytest.mark.parametrize(
    "method", ["auto", "hierarchical", "rom", tr.Adaptive(error=1e-3), tr.Adaptive(error=1e-3, adjoint="continuous")]
)
def test_every_method_finds_the_smooth_optimum(method, name, upper):
    def problem(mesh):
        return tank(mesh, TABLEAUX[name], 16, cost=0.04, upper=upper)

    # Free, 1 - y decays at the rate 5. With the bound, it is 0.4 cosh(5 (s - t)) until s, where cosh(5 s) = 2.5.
    s = np.arccosh(2.5) / 5
    exact = 0.2 * np.tanh(5) if upper is None else 0.16 * (np.sinh(10 * s) / 10 + 1 - s)
    result = solve_quietly(problem, rod(1) if isinstance(method, str) else UnitIntervalMesh(4), method=method)
    assert result.objective == pytest.approx(exact, abs=2e-3)
    assert np.diff(course(result)).max() < 0.1


@pytest.mark.long
def test_a_save_under_the_first_rules_resumes(tmp_path):
    def problem(mesh, scheme="crank-nicolson"):
        return tank(mesh, scheme, 8, cost=0.04, upper=0.6)

    def rewrite(without=None, **changes):
        path = max(tmp_path.glob("resume/[0-9]*"), key=lambda each: int(each.name))
        whole = json.loads((path / saves.RECORD).read_text())
        whole["content"]["loop"] |= changes
        whole["content"]["loop"].pop(without, None)
        whole["checksum"] = saves._checksum(path, whole["content"])
        (path / saves.RECORD).write_text(json.dumps(whole))

    solve_quietly(problem, rod(), output=tmp_path, callback=stop_at(3))
    rewrite(values=[0.3, 0.3, 0.0])
    with pytest.raises(tr.ProblemError, match="another problem"):
        solve_quietly(problem, rod(), output=tmp_path)
    rewrite(without="rules")
    resumed = solve_quietly(problem, rod(), output=tmp_path)
    assert resumed.converged
    assert resumed.objective == pytest.approx(solve_quietly(problem, rod()).objective, rel=1e-5)

"""`Dt` of a control in time: in the objective, in an `L1` term and in a constraint."""

import dataclasses

import numpy as np
import pytest
from firedrake import *
from helpers import assert_taylor_orders, solve_quietly, values
from irksome import Dt
from stored_runs import stop_at
from test_time_controls import TABLEAUX, course, graded, mostly_long, rod, tank

import pde_tr as tr

EVERY = [*TABLEAUX, "newmark", "explicit"]


def stated(name, steps, more=None, mesh=None, limit=None, **keywords):
    scheme, order = TABLEAUX.get(name, name), 1 + (name in ("newmark", "explicit"))
    problem = tank(mesh or rod()[0], scheme, steps, order=order, more=more, **keywords)
    limits = limit(problem.state, problem.control.function, problem.time.t) if limit else ()
    return dataclasses.replace(problem, constraints=limits)


def smoothness(y, q):
    return [Constant(0.01) * Dt(q) ** 2 * dx]


def slopes_of(result):
    return np.diff(course(result)) / np.diff(result.control.times)


def test_a_steady_inflow_costs_nothing_for_its_changes():
    result = solve_quietly(stated("sdirk2", 16, smoothness, cost=0.1, tracking=0, final=1))
    assert result.objective == pytest.approx(1 / 11)
    assert course(result) == pytest.approx(10 / 11)


@pytest.mark.parametrize("tracks", [False, pytest.param(True, marks=pytest.mark.long)])
@pytest.mark.parametrize("name", mostly_long(EVERY, "sdirk2", "newmark"))
def test_every_scheme_integrates_the_slopes_exactly(name, tracks):
    times, heights = np.linspace(0, 1, 5) if name == "explicit" else graded(4), [0.3, 1.0, -0.5, 0.1, 2.0]
    problem = stated(name, times, lambda y, q: [*smoothness(y, q), tr.L1(Dt(q), weight=3.0)])
    y, q = problem.state, problem.control.function
    problem = dataclasses.replace(problem, objective=[*problem.objective[not tracks :], *[y**2 * Dt(q) * dx] * tracks])
    history = tr.Trajectory(times, [Function(q.function_space()).assign(each) for each in heights])
    terms = solve_quietly(problem, start=history, max_iterations=0, method="newton").terms[tracks:]
    changes = np.diff(heights)
    assert terms[:2] == pytest.approx([0.01 * changes**2 @ (1 / np.diff(times)), 3 * np.abs(changes).sum()])


@pytest.mark.two_ranks
@pytest.mark.parametrize("name", mostly_long(EVERY, "sdirk2"))
def test_slopes_have_exact_derivatives(name):
    problem = stated(name, 3, lambda y, q: [(1 + y**2) * Dt(q**2) ** 2 * dx])
    assert_taylor_orders(tr.reduced_functional(problem))


@pytest.mark.long
@pytest.mark.parametrize("name", ["sdirk2", "crank-nicolson"])
def test_a_slope_may_stand_in_the_equation_as_well(name):
    problem = stated(name, graded(3), lambda y, q: [Dt(q * y) ** 2 * dx])
    q, v = problem.control.function, problem.residual.arguments()[0]
    problem = dataclasses.replace(problem, residual=problem.residual + Dt(q) * v * dx)
    assert_taylor_orders(tr.reduced_functional(problem))


def ramp(name, steps=10, mesh=None):
    """As fast as it can from rest."""
    problem = stated(name, steps, mesh=mesh, cost=1e-6, tracking=0, final=1, limit=rate_limit)
    control = tr.Control(problem.control.function, lower=0, upper=10 * problem.time.t, in_time=True)
    return dataclasses.replace(problem, control=control)


def rate_limit(y, q, t):
    return tr.Constraint(Dt(q), lower=-1, upper=1)


@pytest.mark.two_ranks
@pytest.mark.parametrize("name", mostly_long(EVERY, "sdirk2", "implicit-euler"))
def test_a_limit_on_the_rate_holds_to_round_off(name):
    result = solve_quietly(ramp(name))
    assert course(result)[:-1] == pytest.approx(result.control.times[:-1], abs=1e-12)  # the last may come too late
    level = {"implicit-euler": 0.55, "newmark": 1 / 6, "explicit": 1 / 6}.get(name, 0.5)
    assert result.objective == pytest.approx((1 - level) ** 2, rel=1e-2 if level < 0.5 else 1e-5)
    if level == 0.5:  # a steeper ramp gains 2 (1 - 1 / 2) (1 - t)
        (multiplier,) = result.multipliers
        assert [float(each) for each in multiplier][1:-1] == pytest.approx(1 - multiplier.times[1:-1], abs=1e-4)


def test_a_rate_that_is_prescribed_is_met_to_second_order():
    problem = stated("sdirk2", graded(6), limit=lambda y, q, t: tr.Constraint(Dt(q), lower=2 * t, upper=2 * t))
    found = course(result := solve_quietly(problem))
    assert found - found[0] == pytest.approx(result.control.times**2, abs=1e-12)


@pytest.mark.long
@pytest.mark.two_ranks
@pytest.mark.parametrize("name", ["sdirk2", "crank-nicolson"])
def test_a_limit_on_the_rate_may_contain_the_state(name):
    result = solve_quietly(stated(name, 16, cost=1e-3, limit=lambda y, q, t: tr.Constraint(Dt(q) + y, lower=-2)))
    levels = np.array([assemble(each * dx) for each in result.state])
    assert (slopes_of(result) + (levels[1:] + levels[:-1]) / 2).min() == pytest.approx(-2, abs=1e-2)


@pytest.mark.two_ranks
@pytest.mark.parametrize("name", mostly_long(["sdirk2", "implicit-euler", "midpoint", "ros3p"], "sdirk2"))
def test_total_variation_in_time_leaves_plateaus(name):
    problem = stated(name, 32, tracking=0, cost=0)
    q, t = problem.control.function, problem.time.t
    terms = [(q - conditional(t < 0.5 + 1e-9, 0, 1)) ** 2 * dx, tr.L1(Dt(q), weight=0.1)]
    found = course(solve_quietly(dataclasses.replace(problem, objective=terms)))
    assert np.ptp(found[:13]) == np.ptp(found[-13:]) == 0
    assert [found[0], found[-1]] == pytest.approx([0.1, 0.9], abs=0.01)  # each half gives way by the weight


def heated(mesh, steps=8, in_space=0.0, rate=None, variation=None, **control):
    V = FunctionSpace(mesh, "CG", 1)
    u, q, v, t, (x,) = Function(V), Function(V), TestFunction(V), Constant(0), SpatialCoordinate(mesh)
    terms = [((u - x * sin(3 * t)) ** 2 + 1e-4 * (q**2 + Dt(q) ** 2)) * dx]
    return tr.Problem(
        state=u,
        control=tr.Control(q, in_time=True, **control),
        residual=(Dt(u) * v + 0.1 * inner(grad(u), grad(v)) - q * v) * dx,
        time=tr.Time(t, end=1, steps=steps, initial=0),
        objective=[
            *terms,
            *[Constant(in_space) * grad(q) ** 2 * dx] * bool(in_space),
            *[tr.L1(Dt(q), weight=1e-3)] * bool(variation),
        ],
        constraints=tr.Constraint(Dt(q), lower=-rate, upper=rate) if rate else (),
    )


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    "keywords", [{}, *(pytest.param(each, marks=pytest.mark.long) for each in ({"in_space": 1e-4}, {"upper": 1.5}))]
)
def test_the_hessian_actions_do_not_grow_with_the_steps(keywords):
    results = [solve_quietly(heated(UnitIntervalMesh(n), n, **keywords), method="newton") for n in (8, 32)]
    assert all(each.converged for each in results)
    assert results[1].counts["hessian_actions"] < 1.6 * results[0].counts["hessian_actions"]


@pytest.mark.long
@pytest.mark.two_ranks
@pytest.mark.parametrize("keywords", [{}, {"rate": 2.0}, {"rate": 2.0, "lower": -0.5}, {"variation": True, "upper": 1}])
@pytest.mark.parametrize("method", ["auto", "hierarchical", "rom"])
def test_the_methods_agree_on_a_field(method, keywords):
    def problem(mesh):
        return heated(mesh, 16, **keywords)

    result, plain = solve_quietly(problem, rod(2), method=method), solve_quietly(problem(rod(2)[-1]), method="newton")
    assert (result.converged, plain.converged) == (True, True)
    allowed = max(each.error_estimate / 10 if "default tolerance" in each.message else 0.0 for each in (result, plain))
    assert result.objective == pytest.approx(plain.objective, rel=1e-6, abs=allowed)
    if "rate" in keywords:
        steepest = np.abs(np.diff([values(each) for each in result.control], axis=0)).max() * 16
        assert max(COMM_WORLD.allgather(steepest)) == pytest.approx(2.0, rel=1e-10)


@pytest.mark.two_ranks
def test_a_limit_on_a_vector_on_the_boundary_holds_to_round_off():
    mesh = UnitSquareMesh(2, 2)
    V, (x, _) = VectorFunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    u, q, v, t = Function(V), Function(V), TestFunction(V), Constant(0)
    problem = tr.Problem(
        state=u,
        control=tr.Control(q, measure=ds(3), in_time=True, upper=10 * t),
        residual=inner(Dt(u), v) * dx,
        time=tr.Time(t, end=1, steps=4, initial=0),
        objective=inner(q - Constant([9, 9]), q - Constant([9, 9])) * ds(3),
        constraints=tr.Constraint(2 * Dt(q) - as_vector([t, x]), upper=[2, 4], measure=ds(3)),
    )
    result = solve_quietly(problem)
    error = result.control[-1] - as_vector([1.25, 2 + x / 2])
    assert result.converged
    assert assemble(inner(error, error) * ds(3)) < 1e-24
    # A higher limit adds t / 2 to the second component.
    (multiplier,), slope = result.multipliers, 9 / 2 - 2.25 / 3
    masses = [assemble(each[1] * ds(3)) for each in multiplier]
    assert np.trapezoid(masses, multiplier.times) == pytest.approx(slope, rel=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("adjoint", ["discrete", "continuous"])
def test_adaptive_grids_reach_the_optimum_under_a_limit_on_the_rate(adjoint):
    def problem(mesh, steps=8):
        return stated("sdirk2", steps, smoothness, mesh, lambda y, q, t: tr.Constraint(Dt(q), lower=-2), cost=0.04)

    result = solve_quietly(problem, UnitIntervalMesh(4), method=tr.Adaptive(error=1e-4, adjoint=adjoint))
    assert slopes_of(result).min() == pytest.approx(-2)
    assert len(result.control) < 100
    assert result.objective == pytest.approx(solve_quietly(problem(rod()[0], 128)).objective, abs=2e-4)


@pytest.mark.long
@pytest.mark.parametrize("is_exact", [True, False])
def test_a_run_with_a_limit_on_the_rate_resumes(tmp_path, is_exact):
    penalised = stated("sdirk2", 8, cost=0.04, limit=lambda y, q, t: tr.Constraint(Dt(q) + y, lower=-2))
    problem = heated(rod()[0], rate=2.0) if is_exact else penalised
    assert not solve_quietly(problem, output=tmp_path, callback=stop_at(1 if is_exact else 3)).converged
    resumed = solve_quietly(problem, output=tmp_path)
    assert resumed.converged
    assert resumed.objective == pytest.approx(solve_quietly(problem).objective, rel=1e-3)


@pytest.mark.parametrize(
    ("words", "key", "part"),
    [
        ("no second derivative", "objective", lambda y, q: Dt(q, 2) ** 2 * dx),
        ("jumps at the nodes", "objective", lambda y, q: tr.Observation(Dt(q), [1.0], times=[0.5])),
        ("not affine", "objective", lambda y, q: tr.L1(q * Dt(q))),
        ("Dt of the state", "objective", lambda y, q: tr.L1(Dt(y))),
        ("Dt of the state", "constraints", lambda y, q: tr.Constraint(Dt(y + q), upper=1)),
    ],
)
def test_mistakes_with_slopes(words, key, part):
    problem = stated("sdirk2", 4)
    with pytest.raises(tr.ProblemError, match=words):
        dataclasses.replace(problem, **{key: part(problem.state, problem.control.function)})

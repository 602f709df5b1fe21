"""Time integration and its derivatives."""

import dataclasses
from functools import cache, partial

import numpy as np
import pytest
from firedrake import *
from helpers import assert_taylor_orders, poisson, random_like, solve_quietly, values
from irksome import WSODIRK, Alexander, Dt, GaussLegendre, LobattoIIIA, PareschiRusso, RadauIIA
from time_problems import algebraic, everything, fitted_order, heat, linearly_implicit

import pde_tr as tr
from pde_tr.fem.context import Context
from pde_tr.levels.levels import objective_of

ORDERS = {
    "sdirk2": ("sdirk2", 2),
    "euler": ("implicit-euler", 1),
    "crank-nicolson": ("crank-nicolson", 2),
    "trapezoid": (LobattoIIIA(2), 2),
    "midpoint": (GaussLegendre(1), 2),
    "pareschi": (PareschiRusso(1 - 1 / np.sqrt(2)), 2),
    "alexander": (Alexander(), 3),
    "wso": (WSODIRK(4, 3, 2), 3),
}
FEW_CHECKPOINTS = 5000  # bytes


@cache
def rod(levels=0):
    return MeshHierarchy(UnitIntervalMesh(8), levels)


@pytest.mark.parametrize("name", ORDERS)
def test_state_and_objective_converge_at_the_schemes_order(name):
    scheme, order = ORDERS[name]
    V = FunctionSpace(rod()[0], "CG", 1)
    u, q, v, t = Function(V), Function(V), TestFunction(V), Constant(0)
    exact = 1 + sin(t)
    errors = []
    for steps in (32, 64, 128):
        grid = np.linspace(0, 1, steps + 1) * (np.linspace(0, 1, steps + 1) + 1) / 2
        problem = tr.Problem(
            state=u,
            control=q,
            residual=(Dt((1 + t) * u**2) + u - q - exact**2 - 2 * (1 + t) * exact * cos(t) - exact) * v * dx,
            time=tr.Time(t, end=1, steps=grid, initial=exact, scheme=scheme),
            objective=u * dx,
        )
        run = tr.simulate(problem)
        errors.append([values(run.state[-1])[0] - 1 - np.sin(1), run.objective - 2 + np.cos(1)])
    assert all(fitted_order(each) > order - 0.25 for each in np.transpose(errors))
    assert float(t) == 0


def test_ros3p_has_order_three():
    runs = [tr.simulate(linearly_implicit(rod()[0], steps)) for steps in (32, 64, 128, 256)]
    for results in ([run.objective for run in runs], [values(run.state[-1])[0] for run in runs]):
        assert fitted_order(np.diff(results)) == pytest.approx(3, abs=0.2)


@pytest.mark.parametrize("memory", [None, FEW_CHECKPOINTS])
def test_ros3p_has_exact_derivatives(memory):
    assert_taylor_orders(tr.reduced_functional(linearly_implicit(rod()[0], memory=memory)), size=0.5)


def test_ros3p_refuses_what_would_cost_it_its_order():
    with pytest.raises(tr.ProblemError, match="coefficient of Dt"):
        tr.simulate(everything(rod()[0], "ros3p"))


@pytest.mark.parametrize("kind", [linearly_implicit, algebraic])
def test_the_continuous_adjoint_converges_to_the_discrete_one(kind):
    errors = []
    for steps in (16, 32, 64):
        model = objective_of(kind(rod()[0], steps=steps), Context())
        here = model.evaluate(model.controls.start)
        smooth = here.point.like(np.ones_like(here.point.array))
        errors.append((here.inexact().derivative - here.derivative)(smooth))
    assert abs(errors[-1]) < 0.002 * abs(here.derivative(smooth))
    assert fitted_order(errors) > 1.7


def test_crank_nicolson_is_the_trapezoidal_rule():
    V = FunctionSpace(rod()[0], "CG", 1)
    start = Function(V).interpolate(cos(pi * SpatialCoordinate(V.mesh())[0]))
    state = tr.simulate(heat(V.mesh(), initial=start, steps=4, scheme="crank-nicolson")).state
    decay = 0.25 * 0.1 * assemble(inner(grad(start), grad(start)) * dx) / assemble(start**2 * dx)
    assert np.allclose(values(state[4]), ((1 - decay / 2) / (1 + decay / 2)) ** 4 * values(start))


def test_boundary_values_that_vary_in_time_keep_the_order():
    V = FunctionSpace(rod()[0], "CG", 1)
    u, q, v, t = Function(V), Function(V), TestFunction(V), Constant(0)
    exact = exp(-t) * (1 + SpatialCoordinate(V.mesh())[0])
    errors = []
    for steps in (16, 32, 64):
        problem = tr.Problem(
            state=u,
            control=q,
            residual=(Dt(u) * v + inner(grad(u), grad(v)) + (exact - q) * v) * dx,
            bcs=DirichletBC(V, exact, "on_boundary"),
            time=tr.Time(t, end=1, steps=steps, initial=exact),
            objective=u * dx,
        )
        errors.append(errornorm(replace(exact, {t: Constant(1)}), tr.simulate(problem).state[-1]))
    assert fitted_order(errors) > 1.8


@pytest.mark.parametrize("memory", [None, FEW_CHECKPOINTS])
@pytest.mark.parametrize("name", ORDERS)
def test_taylor_orders_for_every_scheme_and_kind_of_control(name, memory):
    assert_taylor_orders(tr.reduced_functional(everything(rod()[0], ORDERS[name][0], memory=memory)), size=0.5)


@pytest.mark.two_ranks
@pytest.mark.parametrize("scheme", ["sdirk2", "crank-nicolson"])
@pytest.mark.parametrize("kind", [everything, algebraic])
def test_derivatives_do_not_depend_on_the_memory_budget(kind, scheme):
    answers, plans = [], []
    for memory in (None, "72 kB", FEW_CHECKPOINTS):
        functional = tr.reduced_functional(kind(rod()[0], scheme, steps=9, memory=memory))
        point, direction = random_like(functional, 0, 0.5), random_like(functional, 1)
        answers.append(
            [float(functional(point)), values(functional.derivative()), values(functional.hessian(direction))]
        )
        (model,) = functional.tape.get_blocks()[0].model.experiments
        plans.append((model.budget.checkpoints is not None, len(model.stepper.solver.kept) > 2))
    assert plans == [(False, True), (False, False), (True, False)]
    for other in answers[1:]:
        assert all(np.allclose(one, two, rtol=1e-8, atol=1e-11) for one, two in zip(answers[0], other, strict=True))
    assert_taylor_orders(functional, size=0.5)


def test_a_linear_problem_is_factored_once():
    result = solve_quietly(heat(rod()[0], steps=20), method="newton")
    assert result.converged
    assert result.counts["matrices"] == 1


@pytest.mark.two_ranks
@pytest.mark.parametrize("kind", [everything, algebraic])
def test_methods_agree_and_coarsen_time_with_the_mesh(kind):
    problem = partial(kind, steps=16)
    results = [solve_quietly(kind, rod(1), method=method) for method in ("newton", "hierarchical", "projected")]
    assert [result.status for result in results] == ["converged"] * 3
    assert [each.objective for each in results] == pytest.approx([results[0].objective] * 3, rel=1e-6)
    auto = solve_quietly(problem, rod(2))
    assert auto.converged
    assert auto.objective == pytest.approx(solve_quietly(problem, rod(2), method="newton").objective, rel=1e-6)
    first, last = auto.history[0], auto.history[-1]
    assert first["steps"] < last["steps"] == len(auto.state) - 1
    assert first["level"] < last["level"]


def test_bounds_that_vary_hold_and_observation_times_are_nodes():
    result = solve_quietly(everything(rod()[0]))
    source, x = result.control[0], values(rod()[0].coordinates)
    assert source.times.tolist() == pytest.approx([0, 0.1, 0.25, 0.3, 0.4, 0.5, 0.6])
    gaps = [0.4 + t - values(each) for t, each in zip(source.times, source, strict=True)]
    assert np.min(gaps) == pytest.approx(0, abs=1e-14)
    assert all(np.all(values(each) >= -1 - x * t) for t, each in zip(source.times, source, strict=True))
    assert len(result.terms) == 3


def test_states_past_the_budget_still_come_back():
    kept, recomputed = (solve_quietly(heat(rod()[0], steps=30, memory=memory)) for memory in (None, FEW_CHECKPOINTS))
    assert "checkpoints" in recomputed._record["notes"][0]
    assert np.allclose(values(list(recomputed.state)), values(list(kept.state)))


@pytest.mark.two_ranks
@pytest.mark.parametrize("form", ["trajectory", "trajectory at times", "functions", "expressions", "points"])
def test_every_kind_of_data_recovers_the_source(form):
    def truth(mesh):
        return 1 + SpatialCoordinate(mesh)[0]

    finest, times, points = rod(2)[-1], [0.5, 0.25], np.linspace(0, 1, 33)
    data = tr.simulate(heat(finest), control=truth(finest)).state
    given = {
        "trajectory": {"data": data},
        "trajectory at times": {"data": data, "times": times},
        "functions": {"data": [data.at(t) for t in times], "times": times},
        "expressions": {"data": [1 * data.at(t) + 0.0 * truth(finest) + Constant(0) for t in times], "times": times},
        "points": {"data": data, "times": times, "points": points},
    }[form]
    problem = partial(heat, objective=lambda u, q: tr.Observation(u, **given))
    assert tr.simulate(problem, finest, truth(finest)).objective < 1e-25
    result = solve_quietly(problem, rod(2), rtol=1e-9)
    assert errornorm(truth(finest), result.control) < 1e-3


def test_users_solver_parameters_serve_every_stage():
    loose = heat(rod()[0], parameters={"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-2})
    assert solve_quietly(loose).objective == pytest.approx(solve_quietly(heat(rod()[0])).objective, rel=1e-8)


@pytest.mark.two_ranks
def test_trajectories_are_saved_loaded_and_started_from(tmp_path):
    folder = COMM_WORLD.bcast(tmp_path)
    result = solve_quietly(everything, rod(1), output=folder)
    loaded = tr.load(folder)
    for ours, theirs in zip([result.state, *result.control[:2]], [loaded.state, *loaded.control[:2]], strict=True):
        assert np.array_equal(ours.times, theirs.times)
        assert [assemble(each * dx) for each in theirs] == pytest.approx([assemble(each * dx) for each in ours])
    assert (folder / "paraview" / "state.pvd").read_text().count("timestep=") == len(result.state)
    assert solve_quietly(everything, rod(1), start=folder).iterations == 0
    finer = solve_quietly(partial(everything, steps=12), rod(2), start=folder, method="newton")
    assert finer.converged
    assert finer.history[0]["objective"] < 1.2 * finer.objective


def test_a_trajectory_interpolates_linearly():
    V = FunctionSpace(rod()[0], "CG", 1)
    trajectory = tr.Trajectory([0, 1, 3], [Function(V).assign(value) for value in (0, 2, 1)])
    assert [values(trajectory.at(t))[0] for t in (0, 0.25, 2, 3)] == [0, 0.5, 1.5, 1]
    with pytest.raises(tr.ProblemError, match="outside"):
        trajectory.at(3.1)


@pytest.mark.parametrize(
    ("words", "arguments"),
    [
        (r"steps\[2\] = 0.4 is not after 0.5", {"steps": [0, 0.5, 0.4, 1]}),
        ("not their length", {"steps": 0.1}),
        ("but end=1", {"steps": [0, 0.5]}),
        ("not after the start", {"end": 0}),
        (r"times\[1\] = 1.5 is outside", {"objective": lambda u, q: tr.Observation(u, [0, 0], times=[0.5, 1.5])}),
        ("first axis", {"objective": lambda u, q: tr.Observation(u, [[0, 0]], times=[0.5, 1], points=[0.1, 0.2])}),
        ("Did you mean 'crank-nicolson'", {"scheme": "crank-nicholson"}),
        ("not diagonally implicit", {"scheme": RadauIIA(2)}),
        ("is no size", {"memory": "plenty"}),
        ("Allow at least", {"memory": 10}),
        ("initial is None", {"initial": None}),
        ("shape", {"initial": as_vector([1, 2])}),
    ],
)
def test_mistakes_in_time(words, arguments):
    with pytest.raises(tr.ProblemError, match=words):
        solve_quietly(heat(rod()[0], **arguments))


def test_mistakes_between_time_and_the_rest():
    with pytest.raises(tr.ProblemError, match="in_time=True, but the problem has no time"):
        poisson(UnitSquareMesh(1, 1), in_time=True)
    problem = algebraic(rod()[0])
    for words, changes in (("has a Dt", {"initial": [None, 0]}), ("algebraic", {"scheme": GaussLegendre(1)})):
        with pytest.raises(tr.ProblemError, match=words):
            tr.simulate(dataclasses.replace(problem, time=dataclasses.replace(problem.time, **changes)))
    problem = heat(rod()[0])
    with pytest.raises(tr.ProblemError, match="Add in_time=True"):
        solve_quietly(problem, bounds=(problem.time.t, None))

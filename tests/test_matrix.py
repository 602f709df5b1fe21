"""Every method with every feature and every pair of features, against a dense oracle. Or else it is refused, and says why."""

import dataclasses
from functools import cache, partial
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from firedrake import *
from helpers import solve_quietly
from irksome import Dt
from matrix_problem import LENGTH, SENSORS, SIGMA, SOURCE, TIMES, UPPER, WEIGHT, Dense, stated, target
from refusals import REFUSALS

import pde_tr as tr
from pde_tr.fem.context import Context
from pde_tr.levels.levels import objective_of
from pde_tr.strategies.start import point_from

METHODS = ["auto", "newton", "hierarchical", "projected", "adaptive", "rom", "space-mapping"]
FEATURES = {
    "list": "a list of experiments",
    "prior": "a `Prior`",
    "interpolate": "`interpolate`",
    "point data": "data at points",
    "point source": "`AtPoints`",
    "time": "time",
    "wave": "`Dt(u, 2)`",
    "L1": "`L1`",
    "bounds": "bounds",
    "linear constraint": "a linear constraint",
    "state constraint": "a state constraint",
    "shape": "a `Shape`",
}
NAMES = {text: name for name, text in FEATURES.items()}
# The rows of the manual's table that name nothing but these: the method or any, the features, and words of the error.
REFUSED = [
    (who.strip("`"), {NAMES[each] for each in what.split(" with ")}, words)
    for who, what, words, _ in REFUSALS
    if set(what.split(" with ")) <= set(NAMES)
]
MODELS = {
    "newton": "newton",
    "projected": "newton",
    "hierarchical": "coarse",
    "rom": "reduced",
    "space-mapping": "surrogate",
}
QUICK = {("rom", "list", "L1"), ("adaptive", "list", "L1"), ("space-mapping", "list", "L1")}
TWO_RANKS = {(method, "list", "prior") for method in ("rom", "adaptive", "space-mapping")}
ERRORS = {"time": 5e-4, "wave": 1e-4, None: 3e-6}  # asked of `adaptive`: a few refinements each


def cases():
    sets = [each for size in range(3) for each in combinations(FEATURES, size) if each != ("time", "wave")]
    sets += [
        ("prior", "interpolate", "shape"),
        ("time", "L1", "shape"),
        ("point data", "point source", "time", "shape"),
    ]
    for case in ((method, *features) for features in sets for method in METHODS):
        marks = [pytest.mark.long] * (case not in QUICK) + [pytest.mark.two_ranks] * (case in TWO_RANKS)
        yield pytest.param(case[0], frozenset(case[1:]), id="+".join(case).replace(" ", "_"), marks=marks)


@cache
def meshes(cells=8, levels=2):
    return MeshHierarchy(UnitIntervalMesh(cells), levels)


@cache
def optimum(features, cells=8, steps=16):
    result = solve_quietly(partial(stated, features, steps=steps), meshes(cells), method="newton")
    assert result.converged
    return result.objective


def true_optimum(features):
    """Extrapolated from two grids, with the order of the elements or of the scheme."""
    if "time" in features:
        return 2 * optimum(features, 8, 64) - optimum(features, 8, 32)
    if "wave" in features:
        return (4 * optimum(features, 16, 64) - optimum(features, 8, 32)) / 3
    return (4 * optimum(features, 128) - optimum(features, 64)) / 3


def models_in(history):
    """Those that gave a step which was accepted."""
    return {row["model"] for row in history if row["accepted"]}


def has_its_model(method, features, history):
    """No unrelated feature may take it away. On these few unknowns `auto` needs no cheaper model of a steady problem."""
    if method != "auto":
        return MODELS.get(method) in {None, *models_in(history)}
    fast = {"reduced", "gauss-newton"} if "point data" in features else {"reduced"}
    return "time" not in features or "shape" in features or bool(fast & models_in(history))


@pytest.mark.parametrize(("method", "features"), list(cases()))
def test_each_method_with_each_pair_of_features(method, features):
    moving = features - {"prior"} if "interpolate" in features else features
    words = [words for name, needs, words in REFUSED if name in ("any", method) and moving >= needs]
    error, rows = next(each for key, each in ERRORS.items() if key in {None, *features}), []
    options, mesh = (tr.Adaptive(error=error), meshes(8, 0)) if method == "adaptive" else (method, meshes())
    run = partial(solve_quietly, partial(stated, features), mesh, method=options, callback=rows.append)
    if words:
        with pytest.raises(tr.ProblemError, match=words[0]):
            run()
        assert not rows
        return
    result = run()
    dense = Dense.at(features, result)
    is_penalised = "state constraint" in features or features >= {"shape", "linear constraint"}
    slack = 1e-3 if is_penalised else 1e-10
    assert result.status == ("surrogate_converged" if method == "space-mapping" else "converged")
    assert result.objective == pytest.approx(dense.value(), rel=1e-7)
    assert dense.excesses(dense.point[None]).max(initial=0.0) <= slack
    assert has_its_model(method, features, result.history)
    if method == "adaptive":
        assert any(row["refined"] for row in result.history)
        assert abs(result.objective - true_optimum(features)) <= error
    elif method == "space-mapping":
        assert result.objective - optimum(features) <= 1e-2 * (result.history[0]["objective"] - optimum(features))
    else:
        assert dense.criticality(slack) < 1e-4
    if "shape" in features and not is_penalised:  # the interval's length is best too
        stretched = [dense.stretched(factor).value() for factor in (0.995, 1.005)]
        assert min(stretched) > result.objective


@pytest.mark.long
@pytest.mark.parametrize("feature", ["bounds", "linear constraint", "state constraint", "L1"])
@pytest.mark.parametrize("kind", [[], ["time"]], ids=["steady", "time"])
def test_the_limits_and_kinks_of_the_matrix_are_met_by_its_optimum(feature, kind):
    """Otherwise their cases would show nothing."""
    features = frozenset([feature, *kind])
    dense = Dense.at(features, solve_quietly(partial(stated, features), meshes(), method="newton"))
    is_held = dense.point == 0 if feature == "L1" else dense.excesses(dense.point[None]) > -1e-3
    assert is_held.any()
    assert dataclasses.replace(dense, features=frozenset(kind)).criticality(0.0) > 1e-3


def assert_each_estimate_holds(problem, error, limit):
    result = solve_quietly(problem, meshes(8, 0), method=tr.Adaptive(error=error, max_dofs=2000))
    assert result.converged
    assert abs(result.objective - limit) <= result.error_estimate <= error
    for row in result.history:
        assert abs(row["objective"] - limit) <= 1.5 * (row["error_estimate"] or np.inf)


@pytest.mark.long
@pytest.mark.two_ranks
def test_adaptive_sees_the_state_pass_its_bound_between_nodes_and_what_its_penalty_leaves():
    problem = partial(stated, frozenset(["point data", "state constraint"]))
    exact = problem(meshes(640, 3)[-1])  # the sensors are nodes of this mesh
    exact = dataclasses.replace(exact, constraints=dataclasses.replace(exact.constraints[0], tolerance=1e-9))
    assert_each_estimate_holds(problem, 1e-7, solve_quietly(exact, method="newton", rtol=1e-8).objective)


@pytest.mark.long
def test_adaptive_takes_a_constraint_on_the_control_as_it_takes_a_bound():
    def problem(mesh):
        plain = stated(frozenset(), mesh)
        return dataclasses.replace(plain, constraints=tr.Constraint(plain.control[0].function, upper=UPPER))

    assert_each_estimate_holds(problem, 3e-6, true_optimum(frozenset(["bounds"])))


@pytest.mark.long
def test_adaptive_takes_experiments_with_other_times():
    def problem(mesh, steps=4):
        first, second = stated(frozenset(["list", "wave"]), mesh, steps)
        return [first, dataclasses.replace(second, time=dataclasses.replace(second.time, steps=6))]

    result = solve_quietly(problem, meshes(8, 0), method=tr.Adaptive(error=ERRORS["wave"]))
    assert result.converged
    assert abs(result.objective - true_optimum(frozenset(["list", "wave"]))) <= ERRORS["wave"]


@pytest.mark.long
@pytest.mark.two_ranks
@pytest.mark.parametrize(("order", "start", "error"), [(2, 0.4, 1e-4), (2, 1.5, 1e-4), (1, 0.4, None)])
def test_adaptive_takes_experiments_that_start_and_end_at_other_times(order, start, error):
    def problem(mesh, steps=4 if error else 48):
        V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)[0]
        q, v = Function(V), TestFunction(V)

        def experiment(first, last, height):
            u, rate = Function(V), {"initial_rate": 0.0} if order == 2 else {}
            return tr.Problem(
                state=u,
                control=q,
                residual=(u.dx(0) * v.dx(0) / 3 + (Dt(u, order) + u - q) * v) * dx,
                objective=((u - Constant(height) * cos(pi * x)) ** 2 + 1e-2 * q**2) / 20 * dx,
                time=tr.Time(Constant(first), end=last, steps=steps, initial=0.0, **rate),
            )

        return [experiment(0.0, 1.0, 1.0), experiment(start, start + 0.8, 0.6)]

    result = solve_quietly(problem, meshes(8, 0), method=tr.Adaptive(error=error, max_steps=500, max_dofs=500))
    coarse, fine = (solve_quietly(partial(problem, steps=4 * n), meshes(n), method="newton").objective for n in (8, 16))
    assert result.converged
    assert any(row["refined"] for row in result.history)
    assert [each.times[[0, -1]].tolist() for each in result.state] == [[0, 1], [start, pytest.approx(start + 0.8)]]
    assert abs(result.objective - (4 * fine - coarse) / 3) <= result.error_estimate <= (error or 1e-4)
    assert max(map(len, result.state)) < (30 if error else 150)  # a wave's steps are refined where its error is


def with_rates(features, mesh, steps):
    """In the objective, and in a wave's initial value."""
    problem = stated(features, mesh, steps)
    u, q, is_wave = problem.state, problem.control[0].function, "wave" in features
    time = dataclasses.replace(problem.time, **{"initial_rate": q} if is_wave else {"scheme": "sdirk2"})
    final = Dt(u) ** 2 / 10 * dx if is_wave else None
    return dataclasses.replace(
        problem, objective=[*problem.objective, Dt(u) ** 2 / 10 * dx], final_objective=final, time=time
    )


@pytest.mark.long
@pytest.mark.parametrize("kind", ["time", "wave"])
@pytest.mark.parametrize("features", [["point source"], ["point data", "shape"]], ids="+".join)
def test_the_continuous_adjoint_converges_to_the_discrete_one_and_finds_the_optimum(kind, features):
    features, errors = frozenset([kind, *features]), []
    for steps in (32, 64, 128):
        model = objective_of(with_rates(features, meshes(8, 0)[0], steps), Context())
        bump = sin(pi * SpatialCoordinate(model.mesh)[0] / 2)
        smooth = point_from(model, [bump, as_vector([bump / 10]) if "shape" in features else 1.0], "start")
        here = model.evaluate(smooth)
        errors.append(abs((here.inexact().derivative - here.derivative)(smooth) / here.derivative(smooth)))
    assert 0 < errors[2] < min(errors[0] / 8, 1e-3)  # the rate's layer at the start costs half an order

    def problem(mesh):
        found = stated(features, mesh, 8)
        return (
            found
            if kind == "wave"
            else dataclasses.replace(found, time=dataclasses.replace(found.time, scheme="sdirk2"))
        )

    methods = [
        tr.Adaptive(error=2e-3, max_steps=100, max_dofs=100, adjoint=each) for each in ("continuous", "discrete")
    ]
    runs = [solve_quietly(problem, meshes(8, 0), method=each) for each in methods]
    assert all(each.converged for each in runs)
    assert runs[0].history[1]["objective"] != runs[1].history[1]["objective"]
    assert runs[0].objective == pytest.approx(runs[1].objective, abs=2e-3)


@pytest.mark.long
@pytest.mark.two_ranks
def test_space_mapping_takes_a_coarse_model_with_longer_steps():
    features = frozenset(["list", "wave"])
    method = tr.SpaceMapping(coarse=partial(stated, features, steps=6))
    result = solve_quietly(partial(stated, features), meshes(), method=method)
    assert result.status == "surrogate_converged"
    assert result.objective - optimum(features) <= 1e-2 * (result.history[0]["objective"] - optimum(features))


def with_outputs(problem):
    return {"outputs": {"total": problem.state * dx, "middle": tr.AtPoints(problem.state, [SOURCE])}}


def with_an_outlier(problem, loss):
    data = target(np.array(SENSORS), 1.0) + np.array([0, 3, 0])
    given = {"data": [data] * len(TIMES), "times": TIMES} if problem.time else {"data": data}
    misfit = tr.Observation(problem.state, points=SENSORS, weight=WEIGHT, loss=loss, **given)
    return {"objective": [misfit, *problem.objective[1:]]}


def with_a_prior(problem, sigma=SIGMA, **keywords):
    prior = tr.Prior(problem.control[0].function, sigma=sigma, length=LENGTH, **keywords)
    misfit = dataclasses.replace(problem.objective[0], weight=100.0)
    return {"objective": [misfit, prior, *problem.objective[2:]]}


def with_slopes(problem):
    return {"objective": [*problem.objective, Constant(1e-3) * Dt(problem.control[0].function) ** 2 * dx]}


# Each has its own tests against an oracle. The features that it needs, and what it changes in the problem.
FURTHER = {
    "outputs": ([], with_outputs),
    "outputs in time": (["time"], with_outputs),
    "huber": (["point data"], partial(with_an_outlier, loss="huber")),
    "cauchy in time": (["point data", "time"], partial(with_an_outlier, loss="cauchy")),
    "Fitted": (["point data"], partial(with_a_prior, sigma=tr.Fitted("sigma", SIGMA))),
    "prior in time": (["point data", "time"], partial(with_a_prior, duration=0.5)),
    "Dt(q)": (["time"], with_slopes),
}


def further(name, mesh, steps=16):
    needs, change = FURTHER[name]
    problem = stated(frozenset(needs), mesh, steps)
    return dataclasses.replace(problem, **change(problem))


@cache
def newtons(name):
    return solve_quietly(partial(further, name), meshes(), method="newton")


@pytest.mark.long
@pytest.mark.parametrize("method", [each for each in METHODS if each != "newton"])
@pytest.mark.parametrize("name", FURTHER)
def test_each_method_agrees_with_newton_on_further_features(name, method):
    expected, problem = newtons(name), partial(further, name)
    gain = expected.history[0]["objective"] - expected.objective
    if method == "adaptive":
        error = max([2e-2 * abs(gain), *(5e-2 * each for each in expected.outputs.values())])
        result = solve_quietly(problem, meshes(8, 0), method=tr.Adaptive(error=error, max_dofs=200, max_steps=200))
        same = problem(result.mesh, getattr(result.state, "times", None))
        if result.fitted:
            same = dataclasses.replace(same, **with_a_prior(same, result.fitted["sigma"]))
        expected = solve_quietly(same, method="newton", start=result.control)
    else:
        result = solve_quietly(problem, meshes(), method=method)
    assert result.status == ("surrogate_converged" if method == "space-mapping" else "converged")
    share = 3e-2 if method == "space-mapping" else 1e-3 if name == "Fitted" or method == "adaptive" else 1e-6
    assert result.objective == pytest.approx(expected.objective, abs=share * abs(gain))
    assert result.outputs == pytest.approx(expected.outputs, rel=share**0.5)
    assert has_its_model(method, FURTHER[name][0], result.history)


def test_the_manual_lists_the_same_refusals():
    page = (Path(__file__).parents[1] / "docs/methods.md").read_text()
    table = page.split("| method | refuses | why |\n|---|---|---|\n")[1].split("\n\n")[0]
    assert [tuple(row[2:].split(" | ")[:2]) for row in table.splitlines()] == [each[:2] for each in REFUSALS]


@pytest.mark.long
@pytest.mark.parametrize(
    ("words", "call"), [pytest.param(*each[2:], id=each[2].replace(" ", "_")) for each in REFUSALS]
)
def test_each_row_of_the_manual_is_refused(words, call):
    with pytest.raises(tr.ProblemError, match=words):
        call()

"""Linear constraints hold at every iterate beside `L1` terms, under the papers' methods, and in time."""

import dataclasses
import tarfile
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from firedrake import *
from helpers import solve_quietly, triangles, values
from irksome import Dt
from scipy import optimize
from stored_runs import rod, warming
from test_l1 import cellwise, denoising, everyone, line, shrunk
from test_linear_limits import assert_exact, limited

import pde_tr as tr


@pytest.mark.two_ranks
@pytest.mark.parametrize("method", [tr.Newton(hessian="limited-memory"), "auto"])
def test_a_volume_shifts_the_data_that_sparsity_shrinks(method):
    data = cellwise(lambda x: 4 * x - 2)
    keywords = lambda q: {"constraints": tr.Constraint(q * dx, lower=0.2, upper=0.2)}  # noqa: E731
    problem = denoising(data, lambda q: [tr.L1(q, weight=0.5)], keywords=keywords, upper=1.0)
    result = solve_quietly(problem, method=method, rtol=1e-9)
    price = optimize.brentq(lambda each: np.minimum(shrunk(everyone(data) - each, 0.5), 1).mean() - 0.2, -9, 9)
    expected = np.minimum(shrunk(values(data) - price, 0.5), 1)
    assert_exact(result)
    assert result.multipliers == pytest.approx([price], rel=1e-7)
    assert values(result.control) == pytest.approx(expected, abs=1e-7)
    assert np.array_equal(values(result.control) == 0, expected == 0)


@pytest.mark.two_ranks
@pytest.mark.parametrize(("weight", "levels"), [(0.05, [0.1, 5 / 6]), (1e6, [0.65])])
def test_a_volume_shifts_the_plateaus_of_total_variation(weight, levels):
    data = cellwise(lambda x: conditional(x > 0.25, 1.0, 0.0))
    keywords = lambda q: {"constraints": [tr.Constraint(q * dx, upper=0.65), tr.Constraint(q * dx, lower=0.1)]}  # noqa: E731
    result = solve_quietly(denoising(data, lambda q: [tr.L1(jump(q), weight=weight, measure=dS)], keywords=keywords))
    assert_exact(result)
    assert np.unique(everyone(result.control)) == pytest.approx(levels, abs=1e-6)
    assert result.multipliers == pytest.approx([0.1, 0.0], abs=1e-5)


def priced(mesh, term, **keywords):
    problem = limited(mesh, **keywords)
    return dataclasses.replace(problem, objective=[*problem.objective, term(problem.control.function)])


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    "term",
    [lambda q: tr.L1(q - 1, weight=3e-3), pytest.param(lambda q: tr.L1(grad(q), weight=3e-4), marks=pytest.mark.long)],
)
def test_on_levels_and_through_a_resume_the_multiplier_replaces_the_constraint(term, shared_folder):
    def interrupt(row):
        if row["iteration"] == 1:
            raise StopIteration

    solve = partial(solve_quietly, mesh=triangles(3), bounds=(0, 4), rtol=1e-8)
    problem = partial(priced, term=term, start=3.0)
    assert not solve(problem, output=shared_folder, callback=interrupt).converged
    results = [solve(problem, output=shared_folder), solve(problem, method="hierarchical")]
    free = solve(partial(priced, term=term, upper=99.0, worth=results[0].multipliers[0]), method="newton")
    for result in results:
        assert_exact(result)
        assert assemble(result.control * dx) == pytest.approx(1, rel=1e-12)
        assert values(result.control) == pytest.approx(values(free.control), abs=1e-4)


@pytest.mark.long
@pytest.mark.two_ranks
def test_the_length_of_a_vector_beside_the_integral_of_one_component():
    x = SpatialCoordinate(line())[0]
    data = Function(VectorFunctionSpace(line(), "DG", 0, dim=2)).interpolate(as_vector([2 * x, x * x - 0.2]))
    keywords = lambda q: {"constraints": tr.Constraint(q[0] * dx, upper=0.2)}  # noqa: E731
    result = solve_quietly(denoising(data, lambda q: [tr.L1(q, weight=0.7)], element=None, keywords=keywords))
    given = data.dat.data_ro - [result.multipliers[0], 0]
    assert_exact(result)
    assert assemble(result.control[0] * dx) == pytest.approx(0.2, rel=1e-12)
    assert result.control.dat.data_ro == pytest.approx(
        given * np.maximum(1 - 0.7 / np.linalg.norm(given, axis=1, keepdims=True), 0), abs=1e-5
    )


@pytest.mark.long
@pytest.mark.two_ranks
def test_a_reduced_model_keeps_a_volume():
    result, newton = (solve_quietly(limited, triangles(3), method=each, bounds=(0, 4)) for each in ("rom", "newton"))
    assert_exact(result)
    assert any(row.get("basis") for row in result.history)
    assert [result.objective, *result.multipliers] == pytest.approx([newton.objective, *newton.multipliers], rel=1e-5)


@pytest.mark.long
@pytest.mark.two_ranks
@pytest.mark.parametrize("method", [tr.Adaptive(error=2e-4), tr.Adaptive(max_dofs=2000)])
def test_refinement_keeps_a_volume_and_estimates_the_error_under_it(method, shared_folder):
    def interrupt(row):
        if row["dofs"] > 100:
            raise StopIteration

    solve = partial(solve_quietly, limited, bounds=(0, 4))
    solve(UnitSquareMesh(4, 4), method=method, output=shared_folder, callback=interrupt)
    result = solve(UnitSquareMesh(4, 4), method=method, output=shared_folder)
    coarse, fine = (solve(triangles(each)).objective for each in (5, 6))
    assert result.status == ("converged" if method.error else "refinement_limit")
    assert max(row["violation"] for row in result.history) < 1e-11
    assert result.dofs > 100
    assert 0.3 < abs(result.objective - (4 * fine - coarse) / 3) / result.error_estimate < 1.5


def heated(mesh, limits, steps=8, term=lambda q: [], in_time=True, **control):
    V, t = FunctionSpace(mesh, "CG", 1), Constant(0)
    u, q, v, (x,) = Function(V), Function(V), TestFunction(V), SpatialCoordinate(mesh)
    return tr.Problem(
        state=u,
        control=tr.Control(q, in_time=in_time, **control),
        residual=(Dt(u) * v + 0.1 * inner(grad(u), grad(v)) - q * v) * dx,
        time=tr.Time(t, end=1, steps=steps, initial=0.0),
        objective=[((u - 2 * x * t) ** 2 + 1e-2 * q**2) * dx, *term(q)],
        constraints=limits(q, x, t),
    )


IN_TIME = {
    "budget": {"limits": lambda q, x, t, **more: tr.Constraint(q * dx, upper=0.3 + t / 2, **more), "lower": 0.0},
    "two": {
        "limits": lambda q, x, t, **more: [
            tr.Constraint(q * dx, lower=0.5, upper=0.5, **more),
            tr.Constraint((x * (1 + t) * q + t) * dx, upper=1.3, **more),
        ]
    },
    "fixed control": {
        "limits": lambda q, x, t, **more: tr.Constraint(q * dx, upper=0.5 + (t - 0.5) ** 2, **more),
        "in_time": False,
    },
    "moving weight": {
        "limits": lambda q, x, t, **more: tr.Constraint((1 - (x - t) ** 2) * q * dx, upper=0.3, **more),
        "in_time": False,
    },
    "sparse": {
        "limits": lambda q, x, t, **more: tr.Constraint(q * dx, upper=0.3 + t / 2, **more),
        "term": lambda q: [tr.L1(q, weight=0.01)],
    },
    "plateaus": {
        "limits": lambda q, x, t, **more: tr.Constraint(q * dx, upper=0.3 + t / 2, **more),
        "term": lambda q: [tr.L1(grad(q), weight=0.002)],
    },
}


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("case", "method"),
    [
        ("budget", "newton"),
        *(pytest.param(each, "auto", marks=pytest.mark.long) for each in IN_TIME),
        *(pytest.param("two", each, marks=pytest.mark.long) for each in ("projected", "rom", "hierarchical")),
    ],
)
def test_limits_in_time_give_what_a_penalty_tends_to(case, method):
    stated, mesh = IN_TIME[case] | {"steps": 16}, UnitIntervalMesh(6)
    result = solve_quietly(partial(heated, **stated), mesh, method=method)
    limits = partial(stated["limits"], penalty="moreau-yosida")
    penalised = solve_quietly(partial(heated, **stated | {"limits": limits}), mesh, method="newton")
    assert_exact(result)
    assert result.objective == pytest.approx(penalised.objective, rel=1e-4)
    for one, other in zip(result.multipliers, penalised.multipliers, strict=True):
        found, expected = (np.array([float(each[node]) for node in range(17)]) for each in (one, other))
        assert expected.any()
        assert found == pytest.approx(expected, abs=1e-2 * np.abs(expected).max())


@pytest.mark.long
def test_refinement_in_time_keeps_a_budget():
    result = solve_quietly(partial(heated, **IN_TIME["budget"]), UnitIntervalMesh(4), method=tr.Adaptive(error=1e-5))
    coarse, fine = (
        solve_quietly(partial(heated, **IN_TIME["budget"], steps=each), UnitIntervalMesh(each)).objective
        for each in (64, 128)
    )
    assert_exact(result)
    assert 0.2 < abs(result.objective - (4 * fine - coarse) / 3) / result.error_estimate < 1.5


@pytest.mark.two_ranks
def test_identical_models_map_to_the_optimum_under_a_volume():
    solve = partial(solve_quietly, limited, triangles(2), bounds=(0, 4))
    result, newton = solve(method=tr.SpaceMapping(coarse=limited)), solve(method="newton")
    assert (result.status, result.iterations) == ("surrogate_converged", 1)
    assert max(row["violation"] for row in result.history) < 1e-11
    assert [result.objective, *result.multipliers] == pytest.approx([newton.objective, *newton.multipliers], rel=1e-5)


def state_of(control):
    problem = limited(control.function_space().mesh())
    problem.control.function.assign(control)
    solve(problem.residual == 0, problem.state, problem.bcs)
    return problem.state


@pytest.mark.long
@pytest.mark.two_ranks
@pytest.mark.parametrize("bounds", [None, (0, 4)])
@pytest.mark.parametrize(
    "options", [{}, {"nested": True}, {"coarse": "linearised"}, {"fine": state_of}, {"hand_over": True}]
)
def test_space_mapping_keeps_a_volume(options, bounds):
    solve = partial(solve_quietly, partial(limited, start=3.0), triangles(4), bounds=bounds)
    result, newton = solve(method=tr.SpaceMapping(**options)), solve(method="newton")
    assert result.status == ("converged" if "hand_over" in options else "surrogate_converged")
    assert max(row["violation"] for row in result.history) < 1e-11
    assert assemble(result.control * dx) == pytest.approx(1, rel=1e-12)
    assert result.objective == pytest.approx(newton.objective, rel=1e-3)


def sparse_rod(mesh):
    problem = rod(mesh)
    q = problem.control.function
    objective = [problem.objective, tr.L1(q, weight=0.01)]
    return dataclasses.replace(problem, objective=objective, constraints=tr.Constraint(q * dx, upper=3))


def budgeted(mesh):
    problem = warming(mesh, steps=8)
    return dataclasses.replace(problem, constraints=tr.Constraint(problem.control.function * dx, upper=2))


@pytest.mark.long
@pytest.mark.parametrize("problem", [sparse_rod, budgeted])
@pytest.mark.parametrize("side", ["inside", "outside"])
def test_a_save_in_which_the_constraint_had_a_penalty_goes_on_without_one(problem, side, tmp_path):
    with tarfile.open(Path(__file__).parent / "fixtures" / "penalised_2.tar.xz") as stored:
        stored.extractall(tmp_path, filter="data")
    solve, rows = partial(solve_quietly, problem, UnitIntervalMesh(16), method="newton"), []
    result = solve(output=tmp_path / f"{problem.__name__}-{side}", callback=rows.append)
    assert result.converged
    assert len(result.history) > len(rows)
    assert result.violation < 1e-11
    assert result.objective == pytest.approx(solve().objective, rel=1e-8)


@pytest.mark.long
def test_a_budget_holds_at_the_start_beside_an_algebraic_field():
    mesh, t = UnitIntervalMesh(4), Constant(0)
    V = FunctionSpace(mesh, "CG", 1)
    state, q = Function(V * V), Function(V)
    (u, source), (v, w) = split(state), TestFunctions(state.function_space())
    problem = tr.Problem(
        state=state,
        control=tr.Control(q, in_time=True),
        residual=(Dt(u) * v + inner(grad(u), grad(v)) - source * v + (source - q) * w) * dx,
        time=tr.Time(t, end=1, steps=4, initial=[0.0, None]),
        objective=((u - 1) ** 2 + 1e-3 * q**2) * dx,
        constraints=tr.Constraint(q * dx, upper=0.5),
    )
    result = solve_quietly(problem)
    assert_exact(result)
    assert [assemble(result.control[node] * dx) for node in range(5)] == pytest.approx([0.5] * 5, rel=1e-11)

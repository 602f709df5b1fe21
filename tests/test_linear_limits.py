"""Constraints that are linear in the controls hold at every iterate."""

import dataclasses
from functools import partial

import pytest
from firedrake import *
from helpers import poisson, solve_quietly, triangles, values
from time_problems import heat

import pde_tr as tr


def limited(mesh, lower=None, upper=1.0, worth=0.0, penalty="augmented-lagrangian", **control):
    """`worth` adds a multiple of the volume to the objective."""
    problem = poisson(mesh, alpha=1e-3, target=1.0, **control)
    q = problem.control.function
    return dataclasses.replace(
        problem,
        objective=[problem.objective, Constant(worth) * q * dx],
        constraints=tr.Constraint(q * dx, lower=lower, upper=upper, penalty=penalty),
    )


def assert_exact(result):
    assert result.converged
    assert max(row["violation"] for row in result.history) < 1e-11
    assert "penalty" not in result.history[-1]


@pytest.mark.two_ranks
@pytest.mark.parametrize("norm", ["L2", "H1"])
@pytest.mark.parametrize("method", ["auto", "newton", "hierarchical", "projected"])
def test_a_volume_with_bounds_gives_what_the_penalty_gives(method, norm):
    problem = partial(limited, norm=norm, start=2.0)
    result = solve_quietly(problem, triangles(3), method=method, bounds=(0, 4))
    penalised = solve_quietly(partial(problem, penalty="moreau-yosida"), triangles(3), method="newton", bounds=(0, 4))
    assert_exact(result)
    assert (values(result.control) == 0).any()
    assert [result.objective, *result.multipliers] == pytest.approx(
        [penalised.objective, *penalised.multipliers], rel=1e-4
    )


def test_the_multiplier_is_the_price_of_the_limit_and_iterations_stay_level():
    low, high, fine = (
        solve_quietly(partial(limited, lower=limit, upper=limit), triangles(level), method="newton", bounds=(0, 4))
        for limit, level in ((0.999, 3), (1.001, 3), (1.0, 5))
    )
    assert (low.objective - high.objective) / 0.002 == pytest.approx(
        (low.multipliers[0] + high.multipliers[0]) / 2, rel=1e-4
    )
    assert fine.iterations <= low.iterations + 2
    assert_exact(fine)


def test_a_multiple_of_a_fixed_volume_in_the_objective_changes_only_the_multiplier():
    plain, offset = (solve_quietly(partial(limited, lower=1.0, worth=each), triangles(3)) for each in (0.0, 100.0))
    assert_exact(offset)
    assert offset.tolerance == pytest.approx(plain.tolerance, rel=1e-3)
    assert offset.multipliers[0] + 100 == pytest.approx(plain.multipliers[0], rel=1e-4)


def test_a_limit_that_does_not_bind_has_no_multiplier():
    free, loose = (
        solve_quietly(each, triangles(3))
        for each in (partial(poisson, alpha=1e-3, target=1.0), partial(limited, upper=99))
    )
    assert (loose.objective, loose.multipliers) == (pytest.approx(free.objective), [0.0])


def test_a_step_function_is_not_taken_for_linear():
    def problem(mesh):
        stated = limited(mesh)
        q = stated.control.function
        return dataclasses.replace(stated, constraints=tr.Constraint(max_value(q, 1) * dx, upper=99))

    assert "penalty" in solve_quietly(problem, triangles(1), max_iterations=1).history[-1]


@pytest.mark.two_ranks
def test_experiments_share_a_volume():
    def problem(mesh):
        first = limited(mesh)
        u = Function(first.state.function_space())
        other = {key: replace(getattr(first, key), {first.state: u}) for key in ["residual"]}
        return [first, dataclasses.replace(first, state=u, objective=u**2 * dx, constraints=(), **other)]

    assert_exact(result := solve_quietly(problem, triangles(3)))
    assert assemble(result.control * dx) == pytest.approx(1, rel=1e-12)


def test_a_steady_control_of_a_problem_in_time():
    def problem(mesh, penalty="augmented-lagrangian"):
        stated = heat(mesh)
        q = stated.control
        return dataclasses.replace(stated, constraints=tr.Constraint(q * dx, upper=0.1, penalty=penalty))

    mesh = UnitIntervalMesh(8)
    result, penalised = solve_quietly(problem, mesh), solve_quietly(partial(problem, penalty="moreau-yosida"), mesh)
    assert_exact(result)
    assert result.objective == pytest.approx(penalised.objective, rel=1e-4)
    assert float(result.multipliers[0][3]) == pytest.approx(float(penalised.multipliers[0][3]), rel=1e-2)


@pytest.mark.parametrize("bounds", [(0, 4), (-1e6, 1e6)])
def test_a_problem_that_is_no_design_is_left_to_newton_steps(bounds):
    auto, newton = (solve_quietly(limited, triangles(3), method=each, bounds=bounds) for each in ("auto", "newton"))
    assert auto.objective == pytest.approx(newton.objective, rel=1e-8)
    assert auto.iterations <= newton.iterations + 2

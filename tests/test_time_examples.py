"""The time-dependent examples against the limits of an independent implementation, and the method `projected`."""

import dataclasses
from functools import cache, partial

import numpy as np
import pytest
from firedrake import *
from helpers import example, poisson, solve_quietly, squares, triangles, values
from irksome import Alexander
from time_problems import fitted_order

import pde_tr as tr
from workflows.measurements.projected_paper import solve as as_in_the_paper
from workflows.measurements.time_peers import integrate

HEAT_FLUX = {
    (0, False): 0.2190384,
    (0, True): 0.2780422,
    (1, False): 0.0821282,
    (1, True): 1.1862404,
    (-1, False): 0.6594829,
    (-1, True): 0.7122869,
}


@cache
def plate(levels):
    return MeshHierarchy(UnitSquareMesh(8, 8), levels)


@pytest.mark.parametrize(("slope", "bounded"), HEAT_FLUX)
def test_heat_flux_converges_to_its_limit(slope, bounded):
    problem = partial(example("heat_flux", bounded=bounded), slope=Constant(slope))
    results = [solve_quietly(partial(problem, steps=count), UnitIntervalMesh(count)) for count in (64, 128, 256)]
    errors = [result.objective / HEAT_FLUX[slope, bounded] - 1 for result in results]
    assert abs(errors[-1]) < 2e-4
    # Where the upper bound is active, the interpolation of its square root at t = 0 allows order 3/2 at best.
    assert fitted_order(errors) > (1.1 if bounded and slope < 1 else 1.7)


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("scheme", "order"), [("implicit-euler", 1), ("sdirk2", 2), ("crank-nicolson", 2), (Alexander(), 2)]
)
def test_the_optimum_converges_at_the_schemes_order(scheme, order):
    mesh, errors = UnitIntervalMesh(320), []
    for steps in (16, 32, 64):
        problem = example("heat_flux", steps=steps)(mesh)
        problem = dataclasses.replace(problem, time=dataclasses.replace(problem.time, scheme=scheme))
        errors.append(solve_quietly(problem, method="newton").objective - HEAT_FLUX[0, False])
    assert fitted_order(errors) > order - 0.4


@pytest.mark.parametrize(
    ("name", "start", "sigma", "limit"),
    [("radiation", 0.036193379, 0.265371, 0.001122114), ("radiation_cubic", 0.025292548, 0.008976, 0.024217743)],
)
def test_radiation_converges_to_its_limit(name, start, sigma, limit):
    first = solve_quietly(example(name, steps=256), plate(0), method=tr.Projected(curvature=1), max_iterations=0)
    assert first.objective == pytest.approx(start, rel=1e-4)
    assert first.history[0]["sigma"] == pytest.approx(sigma, rel=2e-3)
    results = [solve_quietly(example(name, steps=32 * 2**k), plate(k), rtol=1e-4) for k in range(3)]
    errors = [result.objective / limit - 1 for result in results]
    assert not results[-1].counts.get("hessian_actions_level_2")  # even where a reduced step is rejected
    assert abs(errors[-1]) < 1e-3
    assert fitted_order(errors) > 1.5


@pytest.mark.two_ranks
@pytest.mark.parametrize("method", ["newton", "hierarchical", "projected", "auto"])
def test_radiation_is_the_stock_tapes_problem_with_both_bounds_active(method):
    result = solve_quietly(example("radiation", steps=8), plate(1), method=method)
    assert result.converged
    control = values(list(result.control))
    assert (COMM_WORLD.allreduce(control.min(), op=min), COMM_WORLD.allreduce(control.max(), op=max)) == (-0.2, 0.3)
    plain = {"snes_rtol": 1e-11, "pc_factor_mat_solver_type": "mumps"}
    assert integrate(example("radiation", steps=8)(result.mesh), list(result.control), plain) == pytest.approx(
        result.objective, rel=1e-8
    )


@pytest.mark.parametrize(("bounded", "most"), [(False, 8), (True, 14)])
def test_projected_has_the_papers_values_and_level_iteration_counts(bounded, most):
    results = [as_in_the_paper(cells, bounded) for cells in (40, 80, 160)]
    assert all(result.converged and result.iterations <= most for result in results)
    first, last = results[-1].history[0], results[-1].history[-1]
    assert (first["objective"], first["sigma"]) == pytest.approx((9.7738397, 4.3292851), rel=1e-3)
    assert last["objective"] == pytest.approx(HEAT_FLUX[0, bounded], rel=1e-3)
    assert last["active"] == pytest.approx(0.379 * bounded, abs=0.015)
    assert "hessian_actions_level_0" not in results[-1].counts  # it used differences


@pytest.mark.two_ranks
@pytest.mark.parametrize(("name", "expected"), [("bilinear", 49.35184266), ("neumann", 40.88485494)])
def test_projected_serves_steady_problems(name, expected):
    result = solve_quietly(example(name), squares(4), method="projected")
    assert result.converged
    assert result.objective == pytest.approx(expected, rel=1e-8)


def test_projected_does_not_mind_the_objectives_scale():
    runs = [
        solve_quietly(partial(poisson, scale=s, upper=15), triangles(4), method="projected") for s in (1, 1e-12, 1e12)
    ]
    assert all(run.converged and abs(run.iterations - runs[0].iterations) <= 1 for run in runs)
    assert np.allclose(values(runs[1].control), values(runs[2].control), atol=1e-2)


def test_the_local_method_takes_full_smoothing_steps():
    problem = partial(poisson, alpha=1e-3, lower=-3, upper=4)
    result = solve_quietly(problem, triangles(4), method=tr.Projected(globalise=False))
    assert result.converged
    assert {row["smoothing"] for row in result.history[1:]} == {1.0}
    assert result.objective == pytest.approx(solve_quietly(problem, triangles(4)).objective, rel=1e-9)


def test_a_change_below_ftol_ends_the_run_truthfully():
    result = solve_quietly(example("semilinear"), squares(3), method=tr.Projected(ftol=1e-2), rtol=1e-10)
    assert result.status == "stalled"
    assert result.history[-1]["accepted"] is False

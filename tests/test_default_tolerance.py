"""Without a tolerance, a slow run ends within the discretisation's error, and no other run ends early."""

import dataclasses
from functools import partial
from math import inf

import numpy as np
import pytest
from firedrake import *
from helpers import example, poisson, solve_quietly, triangles

import pde_tr as tr
from pde_tr.examples import aquifer, heat_sink
from pde_tr.optimize.remaining_gain import DescentRecord

SECANTS = tr.Newton(hessian="limited-memory")
STEPS = np.arange(41.0)
unregularised = partial(poisson, alpha=0.0, lower=-20, upper=20)


def descent_of(values, slopes):
    return DescentRecord(list(STEPS), list(values), list(slopes))


def is_default(result):
    return "default tolerance" in result.message


@pytest.mark.parametrize(
    "error", [(STEPS + 1) ** -0.5, (STEPS + 1) ** -2, 0.9**STEPS], ids=["root", "square", "linear"]
)
def test_the_extrapolated_gain_is_no_less_than_what_is_left(error):
    descent = descent_of(7 + error, np.sqrt(-np.gradient(error)))
    assert descent.is_slow
    assert not descent.is_gathering_pace
    assert error[-1] <= descent.extrapolated_gain < inf


@pytest.mark.parametrize("entered", [5, 15, 25, 29])
def test_a_flat_valley_after_a_fast_descent_is_not_taken_for_the_end(entered):
    descent = 0.5 ** np.minimum(STEPS, entered)
    assert descent_of(descent**2 - 0.25**entered * 1e-3 * STEPS, descent).extrapolated_gain == inf


def test_the_way_off_a_plateau_gathers_pace():
    assert descent_of(1 - 1e-9 * 1.1**STEPS, np.ones(41)).is_gathering_pace


@pytest.mark.two_ranks
def test_a_design_ends_by_itself_and_goes_on_under_a_tolerance(shared_folder):
    run = partial(
        solve_quietly, example("heat_sink", radius=0.04), MeshHierarchy(heat_sink.mesh(), 1), output=shared_folder
    )
    result = run()
    assert result.converged
    assert is_default(result)
    assert run().iterations == result.iterations
    further = run(rtol=1e-6, max_iterations=result.iterations + 10)
    assert further.iterations > result.iterations
    assert 0 < result.objective - further.objective < 0.01 * result.objective


@pytest.mark.long
def test_an_unregularised_control_ends_within_a_tenth_of_the_error(shared_folder):
    run = partial(solve_quietly, unregularised, triangles(4), method=SECANTS, max_iterations=400)
    result = run(output=shared_folder)
    assert result.converged
    assert is_default(result)
    assert result.criticality <= result.tolerance
    assert result.tolerance > 1e-6 * result.history[0]["criticality"]
    best, finer = (solve_quietly(unregularised, triangles(each), rtol=1e-8).objective for each in (4, 5))
    assert result.objective - best <= 0.1 * abs(best - finer)
    assert run(output=shared_folder).iterations == result.iterations
    further = run(output=shared_folder, rtol=1e-6)
    assert further.iterations > result.iterations
    assert not is_default(further)


def test_a_fast_run_still_gains_six_digits():
    result = solve_quietly(poisson, triangles(3), method="newton")
    assert result.converged
    assert result.criticality <= 1e-6 * result.history[0]["criticality"]


def test_a_run_crosses_a_plateau_that_is_flatter_than_the_grids_error():
    """The source saturates at the start, so that the first steps gain next to nothing."""

    def saturated(mesh):
        V = FunctionSpace(mesh, "CG", 1)
        u, q, v = Function(V), Function(V), TestFunction(V)
        x, y = SpatialCoordinate(mesh)
        return tr.Problem(
            state=u,
            control=tr.Control(q, lower=-6, upper=6, start=5),
            residual=(inner(grad(u), grad(v)) - 20 * tanh(q) * v) * dx,
            bcs=DirichletBC(V, 0, "on_boundary"),
            objective=(u + 8 * x * (1 - x) * y * (1 - y)) ** 2 * dx,
        )

    result = solve_quietly(saturated, triangles(3), method=tr.Newton(hessian="limited-memory", radius=1e-6))
    assert not result.converged or result.objective < 1e-3 * result.history[0]["objective"]


@pytest.mark.long
def test_a_dropped_level_excuses_nothing():
    mesh = UnitSquareMesh(48, 48)
    plain = unregularised(mesh)
    offset = 1e4 * (48**2 * CellVolume(mesh) - 0.5) * dx  # it vanishes on this mesh alone
    result = solve_quietly(dataclasses.replace(plain, objective=[plain.objective, offset]))
    assert any("is dropped" in each for each in result._record["notes"])
    assert result.converged
    assert not is_default(result)
    assert result.error_estimate is None


@pytest.mark.long
def test_levels_that_cannot_fit_the_data_give_no_estimate():
    """Their optimal values fall so fast that they would seem to have converged."""
    result = solve_quietly(partial(aquifer.problem, noise=5e-4), MeshHierarchy(aquifer.mesh(), 3))
    assert result.converged
    assert any("is dropped" in each for each in result._record["notes"])
    assert result.error_estimate is None

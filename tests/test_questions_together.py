"""`Fitted`, losses, outputs and samples together with tapes, controls in time, bounds and levels."""

from functools import partial

import numpy as np
import pytest
from firedrake import *
from helpers import solve_quietly, triangles, values
from inverse_problems import DenseRod, rod, source_problem
from irksome import Dt
from test_tape_terms import likelihood, problem, square

import pde_tr as tr

pytestmark = pytest.mark.long


def test_a_tape_fits_its_priors_sigma_as_the_problem_does():
    def terms(m):
        return [tr.Prior(m, sigma=tr.Fitted("sigma", 3.0), length=0.4)]

    functional, m = likelihood(square(4))
    taped, stated = solve_quietly(functional, terms=terms(m)), solve_quietly(problem(square(4), terms))
    assert taped.converged
    assert taped.fitted == pytest.approx(stated.fitted, rel=0.1)  # a tape's Hessian is not that of Gauss and Newton
    found = tr.posterior(functional, control=taped, terms=terms(m), samples=10, verbose=False)
    assert values(found.prior_deviation) == pytest.approx(taped.fitted["sigma"], rel=1e-3)
    assert "The true posterior was sampled" in found.message


def wall(readings, times, **observed):
    V, t = FunctionSpace(rod(), "CG", 1), Constant(0)
    u, v, q = Function(V), TestFunction(V), Function(FunctionSpace(rod(), "R", 0))
    return tr.Problem(
        state=u,
        control=tr.Control(q, in_time=True),
        residual=(Dt(u) * v + u.dx(0) * v.dx(0)) * dx - q * v * ds(1),
        time=tr.Time(t, end=1, steps=40, initial=0),
        objective=[
            tr.Observation(u, readings, points=[0.25], times=times, **observed),
            tr.Prior(q, sigma=tr.Fitted("sigma", 5.0), length=tr.Fitted("length", 0.2)),
        ],
        outputs={"heat": u * dx, "last": q},
    )


def test_a_history_with_bad_readings_and_unknown_noise_gives_its_outputs():
    times = np.linspace(0, 1, 41)[1:]
    empty = wall(np.zeros((40, 1)), times)
    state = tr.simulate(empty, control=2 * exp(-(((empty.time.t - 0.4) / 0.15) ** 2))).state
    readings = np.array([PointEvaluator(rod(), [[0.25]]).evaluate(state.at(each)) for each in times]).reshape(40, 1)
    readings += np.random.default_rng(0).normal(0, 0.005, readings.shape)
    readings[[12, 30]] += 0.3
    stated = wall(readings, times, weight=tr.Fitted("weight", 100.0), loss="cauchy")
    result = solve_quietly(stated)
    assert result.converged
    good = np.where(np.isin(np.arange(40), [12, 30])[:, None], np.nan, readings)
    assert result.fitted == pytest.approx(
        solve_quietly(wall(good, times, weight=tr.Fitted("weight", 100.0))).fitted, rel=0.03
    )
    found = tr.posterior(stated, control=result)
    heat, last = found.outputs.values()
    assert abs(heat.mean - assemble(state[-1] * dx)) < 3 * heat.deviation < 0.06
    assert last.deviation == pytest.approx(float(found.deviation.at(1.0)))


def test_cauchys_loss_finds_the_good_data_from_a_start_that_is_hundreds_of_deviations_off():
    dense, noise = DenseRod(), 1e-3
    for seed in range(8):
        truth, data = dense.drawn(seed, noise, outliers=0.1)
        result = solve_quietly(source_problem(data, weight=noise**-2, loss="cauchy"))
        assert result.converged
        assert np.median(np.abs(dense.forward @ truth - result._readings[2])) < noise


def test_factors_are_fitted_within_bounds():
    data = DenseRod().drawn(2)[1]
    stated = partial(source_problem, data, weight=tr.Fitted("weight", 1.0))
    free, held = solve_quietly(stated()), solve_quietly(stated(control={"lower": -8, "upper": 8}))
    assert held.converged
    assert held.fitted == pytest.approx(free.fitted, rel=0.01)


def test_coarse_levels_fit_what_the_finest_alone_would():
    def stated(mesh):
        V = FunctionSpace(mesh, "CG", 1)
        u, m, v = Function(V), Function(V), TestFunction(V)
        return tr.Problem(
            state=u,
            control=m,
            residual=(inner(grad(u), grad(v)) - m * v) * dx,
            bcs=DirichletBC(V, 0, "on_boundary"),
            objective=[
                tr.Observation(u, data, points=places, weight=tr.Fitted("weight", 1.0)),
                tr.Prior(m, sigma=tr.Fitted("sigma", 1.0), length=0.5),
            ],
        )

    generator = np.random.default_rng(0)
    places = generator.uniform(0.1, 0.9, (60, 2))
    data = np.sin(np.pi * places).prod(axis=1) * (1 + places[:, 0]) + generator.normal(0, 0.02, 60)
    meshes = triangles(6)
    quick, alone = solve_quietly(stated, meshes), solve_quietly(stated, [UnitSquareMesh(128, 128)])
    assert quick.fitted == pytest.approx(alone.fitted, rel=0.06)
    assert quick.counts["linear_solves_level_6"] < 60

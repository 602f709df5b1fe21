"""A `Prior` and a posterior for a control in time."""

import dataclasses

import numpy as np
import pytest
from firedrake import *
from helpers import solve_quietly, values
from irksome import Dt
from test_gauss_newton import model_of
from test_time_controls import graded, rod

import pde_tr as tr

TIMES = np.linspace(0, 1, 25)[1:]
NOISE = 0.002


def buried(mesh, readings, prior, steps=24, scheme="sdirk2", loss="linear", is_field=False, **control):
    """A flux into one face, or a source, and a sensor at a depth of 0.25."""
    V = FunctionSpace(mesh, "CG", 1)
    u, v, t = Function(V), TestFunction(V), Constant(0)
    q = Function(V if is_field else FunctionSpace(mesh, "R", 0))
    return tr.Problem(
        state=u,
        control=tr.Control(q, in_time=True, **control),
        residual=(Dt(u) * v + inner(grad(u), grad(v))) * dx - q * v * (dx if is_field else ds(1)),
        time=tr.Time(t, end=1, steps=steps, initial=0, scheme=scheme),
        objective=[tr.Observation(u, readings, points=[0.25], times=TIMES, weight=NOISE**-2, loss=loss), prior(q, t)],
    )


def smooth(q, t):
    return tr.Prior(q, sigma=1.0, length=0.4)


def table(history):
    """With a row for each time, on all ranks."""
    is_number = history[0].ufl_element().family() == "Real"
    return np.array(
        [[float(each)] if is_number else np.concatenate(COMM_WORLD.allgather(values(each))) for each in history]
    )


def readings_of(flux, **keywords):
    problem = buried(rod(1)[-1], np.zeros((len(TIMES), 1)), smooth, **keywords)
    state = tr.simulate(problem, control=flux(problem.time.t)).state
    sensor = PointEvaluator(rod(1)[-1], [[0.25]])
    return np.array([sensor.evaluate(state.at(each)) for each in TIMES])


def pulse(t):
    return 2 * exp(-(((t - 0.4) / 0.15) ** 2))


def covariance_of(problem):
    (prior,) = model_of(problem).priors.values()
    return prior.precision, prior.precision.solve(np.eye(prior.mean.size), 1e-12)


def matern(distances, length):
    scaled = np.sqrt(12) * np.abs(distances) / length
    return (1 + scaled) * np.exp(-scaled)


def test_a_number_in_time_has_the_matern_covariance():
    times = np.union1d(graded(96), TIMES)
    problem = buried(rod()[0], np.zeros((24, 1)), lambda q, t: tr.Prior(q, sigma=1 + t, length=0.2), times)
    precision, covariance = covariance_of(problem)
    times = model_of(problem).times
    assert np.diag(covariance) == pytest.approx((1 + times) ** 2, rel=1e-4)
    middle = len(times) // 2
    correlations = covariance[middle] / (1 + times) / (1 + times[middle])
    assert correlations == pytest.approx(matern(times - times[middle], 0.2), abs=0.01)
    assert precision.apply(covariance) == pytest.approx(np.eye(len(times)), abs=1e-6)
    root = precision.sample(np.eye(len(times)))
    assert root.T @ root == pytest.approx(covariance)


def test_a_field_in_time_has_the_product_of_two():
    mesh, prior = UnitIntervalMesh(16), lambda q, t: tr.Prior(q, sigma=2.0, length=0.6, duration=0.4)
    precision, covariance = covariance_of(problem := buried(mesh, np.zeros((24, 1)), prior, is_field=True))
    x = values(Function(problem.state).interpolate(SpatialCoordinate(mesh)[0]))
    expected = 4 * np.outer(matern(np.linspace(-0.5, 0.5, 25), 0.4), matern(x - 0.5, 0.6))
    assert covariance[12 * 17 + np.argmin(abs(x - 0.5))] == pytest.approx(expected.reshape(-1), abs=0.25)
    assert np.diag(covariance) == pytest.approx(precision.variances, rel=1e-4)
    root = precision.sample(np.eye(len(covariance)))
    assert root.T @ root == pytest.approx(covariance, abs=1e-6)


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("is_field", "scheme"),
    [
        (False, "sdirk2"),
        *(pytest.param(*each, marks=pytest.mark.long) for each in [(False, "implicit-euler"), (True, "sdirk2")]),
    ],
)
def test_the_posterior_of_a_history_is_the_dense_gaussian(is_field, scheme, shared_folder):
    def prior(q, t):
        return tr.Prior(q, mean=t, sigma=1.0, length=0.4, duration=0.3 if is_field else None)

    problem = buried(rod(1)[-1], readings_of(pulse), prior, scheme=scheme, is_field=is_field)
    model = model_of(problem)
    here, sizes = model.evaluate(start := model.controls.start), COMM_WORLD.allgather(start.array.size)
    ours = slice(sum(sizes[: COMM_WORLD.rank]), sum(sizes[: COMM_WORLD.rank + 1]))
    actions = [here.hessian(start.like(unit[ours].copy())).array for unit in np.eye(sum(sizes))]
    covariance = np.linalg.inv(np.hstack(COMM_WORLD.allgather(actions)))
    mean = -covariance @ np.concatenate(COMM_WORLD.allgather(here.derivative.array))

    result = solve_quietly(problem, rtol=1e-9)
    posterior = tr.posterior(problem, control=result.control)
    assert result.converged
    for found, expected in (result.control, mean), (posterior.deviation, np.diag(covariance) ** 0.5):
        assert model.controls.blocks[0].given(found, "", 0.0) == pytest.approx(expected[ours], rel=1e-4, abs=1e-5)
    assert table(posterior.prior_deviation) == pytest.approx(1.0, rel=1e-4)
    assert np.array_equal(posterior.sample(1)[0].times, result.control.times)
    posterior.save(shared_folder)


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("loss", "lower"),
    [("cauchy", None), *(pytest.param(*each, marks=pytest.mark.long) for each in [("huber", None), ("cauchy", 0)])],
)
def test_a_flux_is_recovered_from_bad_readings_with_its_error_bars(loss, lower):
    readings = readings_of(pulse, steps=96) + np.random.default_rng(0).normal(0, NOISE, (len(TIMES), 1))
    readings[[5, 11, 17], 0] += [0.3, -0.2, np.nan]
    problem = buried(rod(1)[-1], readings, smooth, 48, loss=loss, lower=lower)
    result = solve_quietly(problem)
    posterior = tr.posterior(problem, control=result.control, rtol=0.05)
    mean, deviation = table(posterior.mean)[:, 0], table(posterior.deviation)[:, 0]
    error = mean - 2 * np.exp(-(((result.control.times - 0.4) / 0.15) ** 2))
    assert result.converged
    assert result.history[1]["model"] == ("huber" if loss == "cauchy" else "gauss-newton")
    assert np.mean(np.abs(error) < 2 * deviation) > (0.85 if lower is None else 0.5)
    assert np.abs(error[2:-3]).max() < (0.15 if loss == "cauchy" else 0.4)  # under Huber's loss an outlier still pulls
    assert mean.min() > 0 if lower == 0 else deviation[-1] > 2 * np.median(deviation)  # the last heat is not yet felt


@pytest.mark.long
@pytest.mark.two_ranks
@pytest.mark.parametrize("is_field", [False, True])
@pytest.mark.parametrize("method", ["auto", "hierarchical", "rom"])
def test_the_methods_agree_under_a_prior_in_time(method, is_field):
    def problem(mesh):
        def prior(q, t):
            return tr.Prior(q, sigma=0.02, length=0.4, duration=0.3 if is_field else None)

        return buried(mesh, readings, prior, 48, is_field=is_field, upper=None if is_field else 0.3)

    readings = readings_of(pulse)
    result, plain = solve_quietly(problem, rod(2), method=method), solve_quietly(problem(rod(2)[-1]), method="newton")
    assert (result.converged, plain.converged) == (True, True)
    assert result.objective == pytest.approx(plain.objective, rel=1e-6)


@pytest.mark.parametrize(
    ("words", "in_time", "keywords"),
    [
        ("are the same", True, {"length": 1.0, "duration": 1.0}),
        ("no positive number", True, {"duration": 0.0}),
        ("has a duration, but", False, {"duration": 1.0}),
        ("no correlation length", False, {"length": 1.0}),
    ],
)
def test_mistakes_in_a_prior_in_time(words, in_time, keywords):
    problem = buried(rod()[0], np.zeros((24, 1)), smooth)
    q = problem.control.function
    with pytest.raises(tr.ProblemError, match=words):
        dataclasses.replace(
            problem, control=tr.Control(q, in_time=in_time), objective=tr.Prior(q, sigma=1.0, **keywords)
        )

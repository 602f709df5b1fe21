"""The test of the Gaussian, and the true posterior against quadrature and dense algebra."""

import sys
from functools import partial

import numpy as np
import pytest
from firedrake import *
from helpers import solve_quietly
from inverse_problems import DenseRod, in_order, rod, source_problem

import pde_tr as tr
from pde_tr.uncertainty import tuning

sampled = partial(tr.posterior, verbose=False)
# What is observed of two numbers a and b that are standard normal before: its value, and the noise.
SEEN = {
    "banana": (lambda a, b: b - a**2, 0.0, 0.1),
    "product": (lambda a, b: a * b, 1.0, 0.1),
    "saturating": (lambda a, b: (a + b) / (1 + (a + b) ** 2) ** 0.5, 0.8, 0.15),
    "two modes": (lambda a, b: a**2, 2.0, 0.1),
    "mild": (lambda a, b: a + 0.02 * b**2, 1.0, 0.3),
}


def two_numbers(name, lower=None, constraints=lambda q: ()):
    seen, datum, noise = SEEN[name]
    V = FunctionSpace(rod(), "CG", 1)
    u, v, q = Function(V), TestFunction(V), Function(VectorFunctionSpace(rod(), "R", 0, dim=2))
    return tr.Problem(
        state=u,
        control=tr.Control(q, lower=lower, start=[0.5, 0.5]),
        residual=(u - seen(q[0], q[1])) * v * dx,
        objective=[tr.Observation(u, [datum], points=[0.5], weight=noise**-2), tr.Prior(q, mean=[0.2, 0], sigma=1.0)],
        constraints=constraints(q),
        outputs={"a": q[0], "b": q[1], "seen": u * dx},
    )


def by_quadrature(name, is_allowed):
    seen, datum, noise = SEEN[name]
    a, b = np.reshape(np.meshgrid(*[np.arange(-6, 7, 0.01) + 0.005] * 2), (2, -1))
    weights = is_allowed(a, b) * np.exp(-((a - 0.2) ** 2 + b**2 + (seen(a, b) - datum) ** 2 / noise**2) / 2)
    values = np.array([a, b, seen(a, b)])
    mean = values @ weights / weights.sum()
    second, fourth = ((values - mean[:, None]) ** power @ weights / weights.sum() for power in (2, 4))
    return mean, second**0.5, (fourth - second**2) ** 0.5 / (2 * second**0.5)


def assert_quadrature(found, name, samples, is_allowed=lambda a, b: 1.0):
    mean, deviation, error = by_quadrature(name, is_allowed)
    ours = np.array([(each.mean, each.deviation) for each in found.outputs.values()]).T
    errors = np.abs(ours - [mean, deviation]) / [deviation, error] * samples**0.5
    assert errors.max() < 3.5, errors
    assert found.mean.dat.data_ro.ravel() == pytest.approx(ours[0, :2])
    assert found.deviation.dat.data_ro.ravel() == pytest.approx(ours[1, :2], rel=1e-2)


@pytest.mark.long
@pytest.mark.parametrize("lower", [None, [0.3, -0.5]])
@pytest.mark.parametrize("name", ["banana", "product", "saturating", "two modes"])
def test_far_from_gaussian_the_samples_give_the_moments_of_quadrature(name, lower):
    problem = two_numbers(name, lower)
    found = sampled(problem, control=solve_quietly(problem), samples=2000)
    assert found.is_gaussian == (name == "two modes" and bool(lower))
    assert_quadrature(found, name, 2000, lambda a, b: (a > lower[0]) * (b > lower[1]) if lower else 1.0)


@pytest.mark.two_ranks
@pytest.mark.long
def test_chains_resume_and_keep_their_bounds(shared_folder, capsys):
    problem = two_numbers("banana", [0.3, -0.5])
    run = partial(tr.posterior, problem, control=solve_quietly(problem), output=shared_folder, rtol=0.05)
    first, again = run(samples=50), run(samples=50)
    assert (again.outputs, again.message) == (first.outputs, first.message)
    found = run(samples=200)
    assert capsys.readouterr().out.count("Resuming the chains") == 2 * (COMM_WORLD.rank == 0)
    assert not found.is_gaussian
    assert "The Gaussian fails" in found.message
    assert_quadrature(found, "banana", 200, lambda a, b: (a > 0.3) * (b > -0.5))
    assert min(each.dat.data_ro.ravel()[0] for each in found.sample(150)) > 0.3
    run(samples=10, seed=1)
    assert ("start afresh" in capsys.readouterr().out) == (COMM_WORLD.rank == 0)


@pytest.mark.long
@pytest.mark.parametrize("lower", [None, [0.3, -0.5]])
def test_trajectories_give_the_moments_of_quadrature(lower, monkeypatch):
    monkeypatch.setattr(tuning, "FEW_UNKNOWNS", 0)
    problem = two_numbers("saturating", lower)
    found = sampled(problem, control=solve_quietly(problem), samples=500)
    assert_quadrature(found, "saturating", 500, lambda a, b: (a > lower[0]) * (b > lower[1]) if lower else 1.0)


@pytest.mark.long
def test_a_constraint_holds_in_the_true_posterior():
    problem = two_numbers("banana", constraints=lambda q: tr.Constraint((q[0] + q[1]) * dx, upper=0.5))
    found = sampled(problem, control=solve_quietly(problem), samples=500, rtol=0.05)
    assert_quadrature(found, "banana", 500, lambda a, b: a + b < 0.5001)


def test_the_gaussian_passes_where_it_is_nearly_right_and_not_about_another_control():
    problem = two_numbers("mild")
    found = tr.posterior(problem, control=solve_quietly(problem))
    assert found.is_gaussian
    assert "The Gaussian passes" in found.message
    linear = source_problem(DenseRod().drawn(0)[1], weight=2500.0)
    assert "quadratic" in tr.posterior(linear, control=solve_quietly(linear)).message
    assert not tr.posterior(linear, control=0.0).is_gaussian


@pytest.mark.two_ranks
def test_chains_that_a_coarse_level_proposes_sample_the_finest(monkeypatch):
    monkeypatch.setattr(tuning, "OVERHEAD", 0)
    monkeypatch.setattr(tuning, "CHEAPER", 0)
    dense, meshes = DenseRod(64), MeshHierarchy(UnitIntervalMesh(8), 3)
    data = dense.drawn(0)[1]
    problem = partial(source_problem, data, weight=2500.0)
    found = sampled(problem, meshes, solve_quietly(problem, meshes), samples=300)
    mean, covariance = dense.posterior(data, 2500.0)
    assert found._sampler.tuning.level < 3
    assert np.abs((in_order(found.mean) - mean) / np.diag(covariance) ** 0.5).max() < 4 / 300**0.5
    assert in_order(found.deviation) == pytest.approx(np.diag(covariance) ** 0.5, rel=4 / 600**0.5)
    assert found.covariance.diagonal() == pytest.approx(np.diag(dense.outputs @ covariance @ dense.outputs.T), rel=0.3)


def test_without_slepc_the_chains_stay_on_the_finest_level_and_say_so(monkeypatch, capsys):
    monkeypatch.setattr(tuning, "OVERHEAD", 0)
    monkeypatch.setattr(tuning, "CHEAPER", 0)
    monkeypatch.setitem(sys.modules, "slepc4py", None)
    meshes, problem = (
        MeshHierarchy(UnitIntervalMesh(8), 1),
        partial(source_problem, DenseRod().drawn(0)[1], weight=2500.0),
    )
    found = tr.posterior(problem, meshes, control=solve_quietly(problem, meshes), samples=20)
    assert found._sampler.tuning.level == 1
    assert "slepc4py is not installed" in capsys.readouterr().out


@pytest.mark.two_ranks
def test_the_members_of_an_ensemble_share_the_chains():
    ensemble, dense = Ensemble(COMM_WORLD, 1), DenseRod()
    problem = source_problem(data := dense.drawn(0)[1], UnitIntervalMesh(16, comm=ensemble.comm), weight=2500.0)
    found = sampled(problem, control=solve_quietly(problem), samples=300, ensemble=ensemble)
    mean, covariance = dense.posterior(data, 2500.0)
    assert len(found._sampler.visits) == 4 // COMM_WORLD.size
    assert len(set(COMM_WORLD.allgather(found.outputs["total"]))) == 1
    assert len(set(COMM_WORLD.allgather(found._sampler.traces.sum()))) == COMM_WORLD.size
    assert np.abs((in_order(found.mean) - mean) / np.diag(covariance) ** 0.5).max() < 4 / 300**0.5


@pytest.mark.parametrize("samples", [0, 2.5, True, "many"])
def test_samples_are_a_count(samples):
    with pytest.raises(tr.ProblemError, match="whole number of at least 1"):
        tr.posterior(None, samples=samples)

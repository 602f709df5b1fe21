"""`Fitted` against the evidence of a dense Gaussian."""

from functools import partial

import numpy as np
import pytest
from firedrake import *
from helpers import solve_quietly
from inverse_problems import PLACES, DenseRod, cooling_problem, in_order, source_problem
from scipy.optimize import minimize
from test_experiments import replace_in

import pde_tr as tr

DENSE = DenseRod()
DATA = DENSE.drawn(2)[1]


def most_likely(evidence, **guesses):
    def named(logs):
        return dict(zip(guesses, np.exp(logs), strict=True))

    return named(minimize(lambda logs: evidence(**named(logs)), np.log([*guesses.values()]), method="Nelder-Mead").x)


def fitted(**guesses):
    return {name: tr.Fitted(name, guess) for name, guess in guesses.items()}


BEST = most_likely(partial(DENSE.negative_log_evidence, DATA), weight=2500.0, sigma=10.0)


@pytest.mark.two_ranks
@pytest.mark.parametrize("guesses", [(100.0, 1.0), (1e-3, 1e-4), (1e7, 1e3)])
def test_noise_and_sigma_maximise_the_evidence_from_any_guess(guesses):
    problem = source_problem(DATA, **fitted(weight=guesses[0], sigma=guesses[1]))
    result = solve_quietly(problem)
    assert result.converged
    assert result.fitted == pytest.approx(BEST, rel=0.02)
    assert "The evidence gives weight = " in result.message
    mean, covariance = DENSE.posterior(DATA, **result.fitted)
    assert in_order(result.control) == pytest.approx(mean, abs=0.01)
    assert in_order(tr.posterior(problem, control=result).deviation) == pytest.approx(np.diag(covariance) ** 0.5, 1e-2)
    with pytest.raises(tr.ProblemError, match="Give that run's whole result"):
        tr.posterior(problem, control=result.control)


@pytest.mark.two_ranks
def test_a_length_is_fitted_beside_other_terms():
    data = DENSE.drawn(3, noise=1e-4)[1]
    problem = source_problem(data, more=[lambda u, m: 1e-12 * m**2 * dx], **fitted(weight=1e7, sigma=3.0, length=0.1))
    best = most_likely(partial(DENSE.negative_log_evidence, data), weight=1e8, sigma=10.0, length=0.4)
    assert solve_quietly(problem).fitted == pytest.approx(best, rel=0.02)


def test_terms_share_a_name_and_an_array_gives_the_factor():
    plain, shares = source_problem(DATA), np.linspace(1, 3, 20)
    parts = [
        tr.Observation(plain.state, DATA[at], points=PLACES[at], weight=weight)
        for at, weight in [
            (slice(0, 20), tr.Fitted("near", shares)),
            (slice(20, 30), tr.Fitted("near", 2.0)),
            (slice(30, 60), tr.Fitted("far", 10.0)),
        ]
    ]

    def evidence(near, far):
        return DENSE.negative_log_evidence(DATA, np.concatenate([near * shares, [2 * near] * 10, [far] * 30]))

    problems = [replace_in(plain, objective=[*parts[:2], plain.objective[1]]), replace_in(plain, objective=parts[2])]
    assert solve_quietly(problems).fitted == pytest.approx(most_likely(evidence, near=1e3, far=1e3), rel=0.01)


@pytest.mark.parametrize(("loss", "weight"), [("cauchy", 1.0), ("huber", 1e6)])
def test_under_a_loss_the_noise_is_that_of_the_good_data(loss, weight):
    truth, data = DENSE.drawn(4, outliers=0.1)
    is_good = np.abs(data - DENSE.forward @ truth) < 0.2
    evidence = partial(DenseRod(places=PLACES[is_good]).negative_log_evidence, data[is_good])
    result = solve_quietly(source_problem(data, loss=loss, **fitted(weight=weight, sigma=1.0)))
    assert result.converged
    assert result.fitted == pytest.approx(most_likely(evidence, weight=2500.0, sigma=10.0), rel=0.02)


@pytest.mark.parametrize(
    ("data", "places", "given", "unknown"),
    [
        ([1.0], [0.5], {}, "weight"),
        (1e-3 * np.sin(40 * PLACES), PLACES, {"weight": 100.0}, "sigma"),
        (DENSE.drawn(2, noise=0.0)[1], PLACES, {"sigma": 10.0}, "weight"),
    ],
    ids=["one datum", "no signal", "no noise"],
)
def test_it_says_what_the_data_cannot_determine(data, places, given, unknown):
    result = solve_quietly(source_problem(data, places=places, **(fitted(weight=100.0, sigma=1.0) | given)))
    assert f"The data cannot determine {unknown}" in result.message
    assert result.converged


@pytest.mark.two_ranks
def test_a_run_resumes_with_its_factors_and_its_result_keeps_them(shared_folder):
    run = partial(solve_quietly, source_problem(DATA, **fitted(weight=1.0, sigma=1.0)), output=shared_folder)
    first = run(max_iterations=4)
    assert "has not confirmed" in first.message
    assert first.fitted["weight"] > 1
    result = run()
    assert result.history[: len(first.history)] == first.history
    assert result.fitted == tr.load(shared_folder).fitted == pytest.approx(BEST, rel=0.02)
    again = run(output=None, start=shared_folder)
    assert (again.iterations, again.fitted) == (0, pytest.approx(result.fitted))


def test_in_time_weights_by_time_are_fitted():
    places, times, shares = np.linspace(0.1, 0.9, 6), (0.05, 0.1, 0.15), np.array([[1.0], [2.0], [4.0]])
    plain = partial(cooling_problem, places=places, times=times)
    problem, columns = plain(np.zeros((3, 6))), []
    for node in DENSE.nodes:
        hat = Function(problem.control)
        hat.dat.data_wo[:] = np.isclose(hat.function_space().mesh().coordinates.dat.data_ro, node)
        states = tr.simulate(problem, control=hat).state
        columns.append(np.ravel([np.interp(places, DENSE.nodes, in_order(states.at(time))) for time in times]))
    dense = DenseRod()
    dense.forward = np.array(columns).T
    data = dense.drawn(0)[1]

    def evidence(weight, sigma):
        return dense.negative_log_evidence(data, weight * shares.repeat(6), sigma=sigma)

    result = solve_quietly(plain(data.reshape(3, 6), **fitted(weight=shares, sigma=1.0)))
    assert result.fitted == pytest.approx(most_likely(evidence, weight=1e3, sigma=10.0), rel=0.02)


@pytest.mark.long
@pytest.mark.parametrize(
    "method",
    ["auto", "newton", "projected", "hierarchical", "rom", tr.Adaptive(error=0.1), tr.SpaceMapping(hand_over=True)],
)
def test_every_method_fits(method):
    meshes = MeshHierarchy(UnitIntervalMesh(32), 2)
    result = solve_quietly(
        lambda mesh: source_problem(DATA, mesh, **fitted(weight=100.0, sigma=1.0)), meshes, method=method
    )
    best = most_likely(partial(DenseRod(128).negative_log_evidence, DATA), weight=2500.0, sigma=10.0)
    assert result.converged
    assert result.fitted == pytest.approx(best, rel=0.03)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: source_problem(1.0, places=None, weight=tr.Fitted("w", 1.0)), "can be counted"),
        (lambda: source_problem(DATA, weight=tr.Fitted(1.0, "w")), "Write the name first"),
        (lambda: source_problem(DATA, weight=tr.Fitted("w", 0)), "Give a positive one"),
        (lambda: source_problem(DATA, weight=1 / tr.Fitted("noise", 1.0) ** 2), "no part in arithmetic"),
        (lambda: source_problem(DATA, sigma=tr.Fitted("s", -1.0)), "no positive number"),
        (lambda: source_problem(DATA, sigma=[tr.Fitted("s", 1.0)]), "only for the whole"),
        (
            lambda: replace_in(own := source_problem(DATA, **fitted(weight=1.0)), objective=own.objective[0]),
            "one Prior",
        ),
    ],
)
def test_a_wrong_fitted_is_refused(build, words):
    with pytest.raises(tr.ProblemError, match=words):
        solve_quietly(build())

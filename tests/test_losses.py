"""Robust losses against SciPy's, and their derivatives."""

import numpy as np
import pytest
from firedrake import *
from helpers import assert_taylor_orders, solve_quietly
from inverse_problems import DenseRod, cooling_problem, in_order, source_problem
from scipy.optimize import least_squares
from test_experiments import replace_in

import pde_tr as tr
from pde_tr.results.answers import fit_of, readings_in
from pde_tr.results.report import write_report

DENSE = DenseRod()
TRUTH, DATA = DENSE.drawn(1, outliers=0.1)
RHO = {"huber": lambda z: np.where(z <= 1, z, 2 * np.sqrt(z) - 1), "cauchy": np.log1p}
SLOPE = {"huber": lambda z: np.minimum(1, z**-0.5), "cauchy": lambda z: 1 / (1 + z)}


@pytest.mark.two_ranks
@pytest.mark.parametrize("loss", RHO)
def test_the_optimum_is_scipys_and_the_posterior_that_of_the_reweighted_squares(loss):
    problem = source_problem(DATA, weight=2500.0, loss=loss)
    result = solve_quietly(problem, rtol=1e-9)
    found = in_order(result.control)

    def residuals(m):
        return 50 * (DENSE.forward @ m - DATA)

    plain = least_squares(residuals, found, loss=loss, max_nfev=1)
    assert result.converged
    assert result.terms[0] == pytest.approx(plain.cost)
    assert np.linalg.solve(DENSE.prior(), found) == pytest.approx(-plain.grad, abs=1e-4)
    assert np.abs(DENSE.forward @ (found - TRUTH)).max() < 0.04
    _, covariance = DENSE.posterior(DATA, 2500 * SLOPE[loss](residuals(found) ** 2))
    assert in_order(tr.posterior(problem, control=result).deviation) == pytest.approx(np.diag(covariance) ** 0.5, 1e-2)


def test_the_report_lists_the_outliers(tmp_path):
    solve_quietly(source_problem(DATA, weight=2500.0, loss="cauchy")).save(tmp_path / "first")
    tr.load(tmp_path / "first").save(tmp_path / "run")
    listed = fit_of(readings_in(tmp_path / "run"), {})["outliers"]
    assert sorted(row[0] for row in listed) == np.flatnonzero(np.abs(DATA - DENSE.forward @ TRUTH) > 0.2).tolist()
    assert [row[1] for row in listed] == DATA[[row[0] for row in listed]].tolist()
    write_report([tmp_path / "run"], tmp_path / "report.html")
    assert 'alt="residual in units of the noise against datum"' in (tmp_path / "report.html").read_text()


def test_in_time_the_derivatives_are_those_of_the_loss():
    data = np.array([[0.5, 9.0], [np.nan, 0.4], [-2.0, 0.3]])
    assert_taylor_orders(tr.reduced_functional(cooling_problem(data, weight=4.0, loss="cauchy")))


@pytest.mark.long
@pytest.mark.parametrize("loss", RHO)
def test_a_loss_is_integrated_by_component(loss):
    plain = source_problem(DATA)
    u, m = plain.state, plain.control.function
    term = tr.Observation(as_vector([m, 2 * m]), [1.0, 2.05], weight=[9.0, 4.0], loss=loss)
    problem = replace_in(plain, objective=[term, tr.Prior(m, sigma=1.0, length=0.4), 1e-12 * u**2 * dx])
    squares = np.array([9.0 * 0.5**2, 4.0 * 0.95**2])
    prior = tr.simulate(replace_in(plain, objective=problem.objective[1]), control=1.5).objective
    assert tr.simulate(problem, control=1.5).objective - prior == pytest.approx(RHO[loss](squares).sum() / 2)
    reweighted = tr.Observation(term.expression, term.data, weight=term.weight * SLOPE[loss](squares))
    same = replace_in(problem, objective=[reweighted, *problem.objective[1:]])
    one, other = (tr.posterior(each, control=1.5).eigenvalues[:5] for each in (problem, same))
    assert one == pytest.approx(other, rel=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("method", ["newton", "projected", "hierarchical", "rom", tr.SpaceMapping(hand_over=True)])
def test_every_method_finds_the_robust_optimum(method):
    def run(method):
        meshes = MeshHierarchy(UnitIntervalMesh(16), 2)
        return solve_quietly(
            lambda mesh: source_problem(DATA, mesh, weight=2500.0, loss="huber"), meshes, method=method
        )

    result = run(method)
    assert result.converged
    assert result.objective == pytest.approx(run("auto").objective, rel=1e-6)


def test_an_unknown_loss_is_refused():
    with pytest.raises(tr.ProblemError, match=r"loss='Huber' is unknown\. Did you mean 'huber'"):
        source_problem(DATA, loss="Huber")

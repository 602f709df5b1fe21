"""The steady examples against values from an independent NumPy and SciPy implementation."""

import numpy as np
import pytest
from helpers import example, independent_criticality, solve_quietly, squares

import pde_tr as tr

OPTIMA = {
    ("neumann", None): (40.88485494, 40.85320499),
    ("convection", 1e-3): (0.007990568723, 0.007972578517),
    ("semilinear", 1): (49.91524530, 49.91513489),
    ("semilinear", 0.1): (49.17802053, 49.17698564),
    ("semilinear", 0.01): (44.57245722, 44.56756736),
    ("semilinear", 1e-3): (34.81016150, 34.79635826),
    ("bilinear", 1): (49.64964635, 49.64926360),
    ("bilinear", 0.1): (49.64710455, 49.64671710),
    ("bilinear", 0.01): (49.58464211, 49.58393744),
    ("bilinear", 1e-3): (49.35184266, 49.35082708),
}


@pytest.mark.two_ranks
@pytest.mark.parametrize("method", ["newton", "hierarchical", "auto"])
@pytest.mark.parametrize(("name", "alpha"), OPTIMA)
def test_optimum(name, alpha, method):
    problem = example(name) if alpha is None else example(name, alpha=alpha)
    for level, expected in zip((4, 5), OPTIMA[name, alpha], strict=True):
        result = solve_quietly(problem, squares(level), method=method)
        assert result.converged
        assert result.mesh is squares(level)[-1]
        assert result.objective == pytest.approx(expected, rel=1e-8)
        assert sum(result.terms) == pytest.approx(result.objective)


@pytest.mark.two_ranks
def test_auto_with_multigrid_reports_the_true_criticality():
    result = solve_quietly(example("semilinear"), squares(7))
    assert result.objective == pytest.approx(34.79204866, rel=1e-8)
    assert result.counts["state_solves_level_7"] <= 3
    assert "hessian_actions_level_7" not in result.counts
    assert not result._record["notes"]
    true = independent_criticality(example("semilinear")(result.mesh), result.control)
    assert abs(true - result.criticality) <= 0.01 * result.tolerance


@pytest.mark.two_ranks
@pytest.mark.parametrize("method", ["newton", "auto"])
def test_convection_with_multigrid_nears_the_limit(method):
    result = solve_quietly(example("convection"), squares(6), method=method)
    assert [float(each) for each in result.control] == pytest.approx([0.11942, -0.46545], abs=1e-3)
    assert not result._record["notes"]


def test_multigrid_copes_with_smooth_and_tiny_corrections():
    result = solve_quietly(example("semilinear", alpha=1), squares(7), method="hierarchical", rtol=1e-9)
    assert result.converged
    assert not result._record["notes"]


@pytest.mark.parametrize("name", ["semilinear", "bilinear"])
def test_iterations_do_not_grow_with_the_mesh(name):
    counts = [solve_quietly(example(name), squares(level), method="newton").iterations for level in (3, 4, 5, 6)]
    assert max(counts) - min(counts) <= 1


def test_hierarchical_raises_its_level_and_never_uses_the_finest():
    result = solve_quietly(example("semilinear"), squares(5), method=tr.Hierarchical(by_cost=False))
    first, second = result.history[1:3]
    assert (first["hessian_level"], second["hessian_level"]) == (0, 1)
    assert 0 < first["ratio"] <= 0.5  # a bad step, which the next level would have predicted better
    assert "hessian_actions_level_5" not in result.counts


def test_hierarchical_leaves_a_level_on_which_it_crawls():
    result = solve_quietly(example("convection", alpha=1e-6), squares(2), method="hierarchical")
    assert result.converged
    assert result.history[-1]["hessian_level"] > result.history[1]["hessian_level"]


@pytest.mark.parametrize(("name", "alpha"), [("convection", 1e-3), ("semilinear", 0.1), ("bilinear", 1e-3)])
def test_hierarchical_takes_no_more_fine_solves_than_newton(name, alpha):
    newton, ours = (
        solve_quietly(example(name, alpha=alpha), squares(6), method=method, rtol=0, gtol=1e-6)
        for method in ("newton", "hierarchical")
    )
    assert ours.counts["state_solves_level_6"] <= newton.counts["state_solves_level_6"]
    assert "hessian_actions_level_6" not in ours.counts


@pytest.mark.parametrize("method", [tr.Newton, tr.Hierarchical])
def test_assembled_and_matrix_free_hessians_take_the_same_steps(method):
    runs = [
        solve_quietly(example("neumann"), squares(3), method=method(hessian=h)) for h in ("assembled", "matrix-free")
    ]
    assert runs[0].counts["hessian_actions"] == 0 < runs[1].counts["hessian_actions"]
    objectives = [[row["objective"] for row in run.history] for run in runs]
    assert np.allclose(*objectives, rtol=1e-9)


def test_stock_tape_can_be_selected():
    result = solve_quietly(example("bilinear"), squares(4), method=tr.Newton(tape="stock"))
    assert result.objective == pytest.approx(OPTIMA["bilinear", 1e-3][0], rel=1e-8)
    assert result.state.function_space().dim() == result.dofs

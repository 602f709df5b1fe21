"""A repeated call never passes off what it has stored as the result of other data."""

from functools import partial

import pytest
from firedrake import *
from helpers import solve_quietly
from test_constraints import rod, string
from test_resume import folder  # noqa: F401

import pde_tr as tr


def numbers(objective, start=0.0):
    """The state equals the control, which is one number."""
    mesh = rod(0)[0]
    V = FunctionSpace(mesh, "CG", 1)
    u, q, v = Function(V), Function(FunctionSpace(mesh, "R", 0), val=start), TestFunction(V)
    return tr.Problem(state=u, control=q, residual=(u - q) * v * dx, objective=objective(u, q))


def wells(u, q):
    return (u**2 - 1) ** 2 * dx


@pytest.mark.two_ranks
def test_a_changed_bound_of_a_slack_constraint_is_refused(folder):  # noqa: F811
    def run(lower):
        problem = partial(string, constrain=lambda u, q, x: tr.Constraint(u, lower=Constant(lower) - 4 * abs(x - 0.5)))
        return solve_quietly(problem, rod(1), output=folder)

    assert run(-1.0).objective == run(-1.0).objective == 0
    with pytest.raises(tr.ProblemError, match=r"the bounds of .* have changed"):
        run(1.0)


def test_a_change_that_the_objective_hides_still_moves_the_optimum(folder):  # noqa: F811
    def run(target):
        problem = numbers(lambda u, q: ((u - Constant(target)) ** 2 + Constant(1e6)) * dx)
        return float(solve_quietly(problem, output=folder).control)

    assert (run(1.0), run(1.01)) == pytest.approx((1.0, 1.01), rel=1e-5)


@pytest.mark.two_ranks
def test_another_start_is_not_dropped(folder):  # noqa: F811
    def run(start, **keywords):
        problem = numbers(wells)
        start = None if start is None else Function(problem.control.function_space(), val=start)
        return float(solve_quietly(problem, start=start, output=folder, **keywords).control)

    run(2.0, max_iterations=1)
    with pytest.raises(tr.ProblemError, match="it had another start"):
        run(-2.0)
    assert [run(2.0), run(1.0), run(None)] == pytest.approx([1.0] * 3, rel=1e-4)


def test_the_posterior_of_an_earlier_result_is_set_aside(folder):  # noqa: F811
    def fit(datum):
        problem = numbers(lambda u, q: [tr.Observation(u, Constant(datum)), tr.Prior(q, sigma=1.0)])
        result = solve_quietly(problem)
        return result, tr.posterior(problem, control=result.control)

    for result, posterior in map(fit, (1.0, 2.0)):  # a posterior that is saved first stays with its result
        posterior.save(folder)
        result.save(folder)
        result.save(folder)
        assert (folder / "posterior" / "posterior.json").exists()
    fit(3.0)[0].save(folder)
    assert not (folder / "posterior").exists()
    assert len(list(folder.glob("earlier-posterior-*/posterior.json"))) == 1

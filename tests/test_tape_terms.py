"""`terms=` and the posterior of a tape, with the same `Problem` as the oracle."""

import json
from functools import cache

import numpy as np
import pyadjoint
import pytest
from firedrake import *
from helpers import solve_quietly, values
from pyadjoint import AdjFloat, ReducedFunctional
from test_cli import cli  # noqa: F401

import pde_tr as tr

WELLS = np.array([(0.2, 0.3), (0.8, 0.7), (0.5, 0.1), (0.4, 0.9), (0.6, 0.5)])
WEIGHT = 400.0
TERMS = {
    "prior": lambda m: [tr.Prior(m, mean=0.1, sigma=0.8, length=0.4)],
    "forms": lambda m: [inner(grad(m), grad(m)) * dx, 0.1 * m**2 * dx],
    "sparse": lambda m: [tr.L1(m, weight=2.0), m**2 * dx],
}


@cache
def square(cells):
    return UnitSquareMesh(cells, cells)


def aquifer(mesh):
    V = FunctionSpace(mesh, "CG", 1)
    u, m, v = Function(V), Function(V, name="m"), TestFunction(V)
    return u, m, (exp(m) * inner(grad(u), grad(v)) - 3 * v) * dx, DirichletBC(V, 0, 1)


def heads(points):
    return points[:, 0] * (1 + points[:, 1])


def likelihood(mesh):
    with pyadjoint.stop_annotating(), pyadjoint.set_working_tape():
        pyadjoint.continue_annotation()
        u, m, residual, bc = aquifer(mesh)
        control = pyadjoint.Control(m)
        solve(residual == 0, u, bc)
        data = Function(FunctionSpace(wells := VertexOnlyMesh(mesh, WELLS), "DG", 0))
        data.dat.data_wo[:] = heads(wells.coordinates.dat.data_ro.reshape(-1, 2))
        misfit = assemble((assemble(interpolate(u, data.function_space())) - data) ** 2 * dx)
        return ReducedFunctional(WEIGHT / 2 * misfit, control), m


def problem(mesh, terms):
    u, m, residual, bc = aquifer(mesh)
    misfit = tr.Observation(u, heads(WELLS), points=WELLS, weight=WEIGHT)
    return tr.Problem(state=u, control=m, residual=residual, bcs=bc, objective=[misfit, *terms(m)])


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    "kind", ["prior", *(pytest.param(each, marks=pytest.mark.long) for each in ("forms", "sparse"))]
)
def test_terms_give_the_problems_optimum(kind):
    functional, m = likelihood(square(8))
    found = solve_quietly(functional, terms=TERMS[kind](m), rtol=1e-7)
    start = found.control if kind == "sparse" else None  # it has two minima
    expected = solve_quietly(problem(square(8), TERMS[kind]), start=start)
    assert found.converged
    assert found.terms == pytest.approx(expected.terms, rel=1e-3)
    assert values(found.control) == pytest.approx(values(expected.control), abs=1e-3)


@pytest.mark.two_ranks
@pytest.mark.parametrize("cells", [8, pytest.param(80, marks=pytest.mark.long)])
def test_the_posterior_of_a_tape_is_the_problems(cells):
    (functional, m), stated = likelihood(square(cells)), problem(square(cells), TERMS["prior"])
    result = solve_quietly(functional, terms=TERMS["prior"](m))
    assert (result.history[0]["dofs"] < result.dofs) == (cells > 8)
    found = tr.posterior(functional, control=result.control, terms=TERMS["prior"](m))
    expected = tr.posterior(stated, control=result.control)
    assert values(found.deviation) == pytest.approx(values(expected.deviation), rel=0.02)
    assert found.eigenvalues[:3] == pytest.approx(expected.eigenvalues[:3], rel=0.02)


def test_plain_numbers_take_priors(tape):
    a, b = AdjFloat(0.0), AdjFloat(0.0)
    functional = ReducedFunctional(2 * (a + b - 3) ** 2, [pyadjoint.Control(a), pyadjoint.Control(b)])
    priors = [tr.Prior(a, sigma=1.0), tr.Prior(b, mean=1.0, sigma=0.5)]
    precision = np.array([[5.0, 4.0], [4.0, 8.0]])
    result = solve_quietly(functional, terms=priors)
    assert result.control == pytest.approx(np.linalg.solve(precision, [12.0, 16.0]))
    found = tr.posterior(functional, control=result.control, terms=priors)
    assert found.deviation == pytest.approx(np.diag(np.linalg.inv(precision)) ** 0.5, rel=1e-3)


@pytest.mark.long
def test_a_run_with_terms_and_a_constraint_resumes(shared_folder):
    def stop(row):
        if row["iteration"] == 3:
            raise StopIteration

    def run(sigma=0.8, **keywords):
        functional, m = likelihood(square(48))
        terms, limit = tr.Prior(m, sigma=sigma, length=0.4), tr.Constraint(m * dx, lower=0.2)
        return solve_quietly(functional, terms=terms, constraints=limit, **keywords)

    assert run(callback=stop, output=shared_folder).status == "interrupted"
    with pytest.raises(tr.ProblemError, match=r"its term 1|objective was"):
        run(sigma=0.5, output=shared_folder)
    found = run(output=shared_folder)
    assert found.converged
    assert assemble(found.control * dx) == pytest.approx(0.2)
    assert found.objective == pytest.approx(run().objective, rel=1e-7)


@pytest.mark.long
def test_a_script_returns_its_terms_with_its_tape(cli, tmp_path):  # noqa: F811
    script = """
from test_tape_terms import TERMS, likelihood, square

def mesh():
    return square(8)

def problem(mesh):
    functional, m = likelihood(mesh)
    return functional, TERMS["prior"](m)
"""
    assert cli("run", "mine.py", "--out", "out", "--posterior", script=script).exit_code == 0
    summary = json.loads((tmp_path / "out" / "result.json").read_text())
    assert summary["objective"] == pytest.approx(solve_quietly(problem(square(8), TERMS["prior"])).objective)
    assert any((tmp_path / "out" / "posterior").iterdir())


def test_mistakes_in_terms_are_named(tape):
    u, m, residual, bc = aquifer(square(8))
    control, other = pyadjoint.Control(m), Function(m.function_space())
    solve(residual == 0, u, bc)
    functional = ReducedFunctional(assemble(u**2 * dx), control)
    terms = [(u + m) * dx, other * dx, tr.Prior(other, sigma=1.0), m**2, tr.Observation(m, 0.0), tr.L1(m**2)]
    causes = "tape computes", "no control", "no control", "by dx", "no tr.Prior", "not affine"
    with pytest.raises(
        tr.ProblemError, match="(?s)" + ".*".join(rf"terms\[{i}\][^\n]*{c}" for i, c in enumerate(causes))
    ):
        solve_quietly(functional, terms=terms)
    with pytest.raises(tr.ProblemError, match=r"one Prior for it.*into terms="):
        tr.posterior(functional)
    with pytest.raises(tr.ProblemError, match="terms= is for a tape"):
        solve_quietly(problem(square(8), TERMS["forms"]), terms=m**2 * dx)

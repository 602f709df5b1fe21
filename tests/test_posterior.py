"""The prior against the Matérn covariance, and the posterior against a dense Gaussian."""

import json

import numpy as np
import pytest
from firedrake import *
from helpers import solve_quietly, triangles
from scipy.special import kv
from test_experiments import SENSORS, WELLS, aquifer, pumping, replace_in

import pde_tr as tr
from pde_tr.results.report import write_report


def whole(function):
    return np.concatenate(function.function_space().mesh().comm.allgather(function.dat.data_ro.reshape(-1)))


def units(space):
    for index in range(space.dim()):
        unit = Function(space)
        with unit.dat.vec_wo as vector:
            vector.array[:] = np.arange(*vector.getOwnershipRange()) == index
        yield unit


def prior_alone(m, **keywords):
    functional = tr.reduced_functional(replace_in(pumping(m, 0), objective=tr.Prior(m, **keywords)))
    return np.array([whole(functional.hessian(unit)) for unit in units(m.function_space())])


def test_the_prior_has_the_matern_covariance_and_its_deviation_up_to_the_boundary():
    m = Function(FunctionSpace(mesh := triangles(3)[-1], "CG", 1))
    covariance, points = np.linalg.inv(prior_alone(m, sigma=2.0, length=0.4)), mesh.coordinates.dat.data_ro
    assert np.diag(covariance) == pytest.approx(4.0, rel=1e-3)
    distances = np.linalg.norm(points - 0.5, axis=1)
    scaled = np.sqrt(8) / 0.4 * distances[distances > 0]
    assert covariance[distances.argmin(), distances > 0] / 4 == pytest.approx(scaled * kv(1, scaled), abs=0.05)


@pytest.mark.parametrize("levels", [6, None])
def test_on_large_meshes_the_deviation_is_still_sigma(levels):
    mesh = triangles(levels)[-1] if levels else UnitSquareMesh(180, 180)
    m = Function(FunctionSpace(mesh, "CG", 1))
    from pde_tr.controls.block import Block
    from pde_tr.fem.context import Context
    from pde_tr.terms.matern import Matern

    prior, points = Matern(Block(tr.Control(m), Context()), np.ones(len(m.dat.data)), 0.3), mesh.coordinates.dat.data_ro
    for place in [(0, 0), (0.5, 0), (0.5, 0.05), (0.5, 0.5)]:
        unit = 1.0 * (np.linalg.norm(points - place, axis=1) == np.linalg.norm(points - place, axis=1).min())
        assert np.sqrt(unit @ prior.solve(unit, 1e-6)) == pytest.approx(1.0, rel=0.01 if levels else 0.08)


def dense_posterior(problems, control, precision):
    """With the data's derivatives from central differences."""
    evaluator, m = PointEvaluator(control.function_space().mesh(), SENSORS), problems[0].control
    V = m.function_space()
    points = [FunctionSpace(VertexOnlyMesh(V.mesh(), [well]), "DG", 0) for well in WELLS]
    loads = [assemble(interpolate(TestFunction(V), Cofunction(each.dual()).assign(1))) for each in points]

    def seen(shift):
        m.assign(control + shift)
        operator = exp(m) * inner(grad(TrialFunction(V)), grad(TestFunction(V))) * dx(degree=2)
        matrix, u = assemble(operator, bcs=problems[0].bcs), Function(V)
        solver = LinearSolver(matrix)
        return np.concatenate([solver.solve(u, load) or evaluator.evaluate(u) for load in loads])

    rows = np.array([(seen(1e-4 * unit) - seen(-1e-4 * unit)) / 2e-4 for unit in units(control.function_space())]).T
    eigenvalues = np.sort(np.linalg.eigvals(np.linalg.solve(precision, 1e5 * rows.T @ rows)).real)[::-1]
    return np.linalg.inv(precision + 1e5 * rows.T @ rows), eigenvalues


@pytest.mark.two_ranks
def test_the_posterior_is_the_dense_gaussian(shared_folder):
    problems = aquifer(triangles(1)[-1], weight=1e5)
    m, result = problems[0].control, solve_quietly(problems, output=shared_folder)
    covariance, eigenvalues = dense_posterior(problems, result.control, prior_alone(m, sigma=1.0, length=0.5))
    # A form among the terms, however small, leaves only the Hessian's actions to go by.
    by_actions = [replace_in(problems[0], objective=[*problems[0].objective, 1e-9 * m**2 * dx]), *problems[1:]]
    for stated in (by_actions, problems):
        found = tr.posterior(stated, control=result.control)
        assert whole(found.deviation) == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-2)
        assert whole(found.prior_deviation) == pytest.approx(1.0, rel=1e-3)
        assert found.eigenvalues[:10] == pytest.approx(eigenvalues[:10], rel=1e-3)
    whitened = np.linalg.solve(
        np.linalg.cholesky(covariance), np.array([whole(each) - whole(found.mean) for each in found.sample(400)]).T
    )
    assert whitened @ whitened.T / 400 == pytest.approx(np.eye(len(covariance)), abs=0.25)
    found.save(shared_folder)
    assert len(json.loads((shared_folder / "posterior" / "posterior.json").read_text())["fit"]) == 27
    if m.function_space().comm.rank == 0:
        write_report([shared_folder], shared_folder / "report.html")
        assert "posterior deviation" in (shared_folder / "report.html").read_text()


def test_numbers_observed_over_the_domain_have_the_posterior_in_closed_form():
    V, R = (FunctionSpace(triangles(1)[-1], *each) for each in [("CG", 1), ("R", 0)])
    u, q, v = Function(V), Function(R), TestFunction(V)
    objective = [tr.Observation(u**2, 5.0, weight=3.0), tr.Prior(q, mean=1.0, sigma=0.5)]
    found = tr.posterior(tr.Problem(state=u, control=q, residual=(u - q) * v * dx, objective=objective), control=2.0)
    assert float(found.deviation) == pytest.approx((3.0 * 4.0**2 + 1 / 0.5**2) ** -0.5)


@pytest.mark.long
def test_coarse_levels_give_the_finest_deviation_to_the_tolerance():
    meshes = triangles(6)
    quick, exact = (tr.posterior(aquifer, meshes, 0.0, rtol=rtol) for rtol in (2e-2, 1e-5))
    assert quick._found.model.level < exact._found.model.level == 6
    assert whole(quick.deviation) == pytest.approx(whole(exact.deviation), rel=2e-2)
    drawn = np.array([whole(each) for each in quick.sample(60)])
    assert np.mean(drawn**2 / whole(exact.deviation) ** 2) == pytest.approx(1.0, abs=0.15)


def test_a_control_without_a_prior_has_no_posterior():
    with pytest.raises(tr.ProblemError, match="needs one Prior for it, and there are 0"):
        tr.posterior(pumping(Function(FunctionSpace(triangles(1)[-1], "CG", 1)), 0))

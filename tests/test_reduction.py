"""POD, the splitting of forms, reduced derivatives, and the method that uses them."""

from functools import cache, partial

import numpy as np
import pytest
from firedrake import *
from helpers import example, experiment_of, solve_quietly, squares, triangles
from hypothesis import given
from hypothesis import strategies as st
from irksome import Dt
from pyadjoint import Control, ReducedFunctional
from steady_problems import dirichlet_control, stokes
from time_problems import algebraic, everything, fitted_order, linearly_implicit

import pde_tr as tr
from pde_tr.examples import heat_flux, radiation
from pde_tr.fem.forms import prepare
from pde_tr.reduction.deim import Interpolation
from pde_tr.reduction.pod import POD
from pde_tr.reduction.reducer import Reducer
from pde_tr.reduction.sampling import choose
from pde_tr.reduction.splitting import split_form


@cache
def rod():
    return UnitIntervalMesh(160)


@pytest.mark.two_ranks
@given(seed=st.integers(0, 1000), rank=st.integers(1, 8))
def test_nearly_dependent_snapshots_give_no_round_off_modes(seed, rank):
    generator = np.random.default_rng(seed)
    mass, shapes = 10 ** generator.uniform(-3, 0, 60), generator.normal(size=(rank, 60))
    snapshots = generator.normal(size=(130, rank)) * np.logspace(0, -4, rank) @ shapes
    snapshots *= 1 + 1e-14 * generator.normal(size=snapshots.shape)
    ours = np.array_split(np.arange(60), COMM_WORLD.size)[COMM_WORLD.rank]
    pod = POD(COMM_WORLD, lambda rows: rows * mass[ours], len(ours), 40)
    for snapshot in snapshots:
        pod.add(snapshot[ours])
    assert pod.values == pytest.approx(np.linalg.svd(snapshots * mass**0.5)[1][:rank], rel=1e-4)
    assert np.allclose(COMM_WORLD.allreduce(pod.modes() * mass[ours] @ pod.modes().T), np.eye(rank), atol=1e-10)
    modes = np.hstack(COMM_WORLD.allgather(pod.modes(1e-2)))
    missed = snapshots - snapshots * mass @ modes.T @ modes
    assert np.sum(missed**2 * mass) <= 1e-4 * np.sum(snapshots**2 * mass)


def test_samples_integrate_polynomials_with_few_positive_weights():
    moments = np.linspace(0, 1, 500) ** np.arange(8)[:, None]
    chosen, weights = choose(moments, 1e-8, 30)
    assert len(chosen) <= 8
    assert weights.min() > 0
    assert moments[:, chosen] @ weights == pytest.approx(moments.sum(axis=1), rel=1e-6)


@pytest.mark.two_ranks
@given(seed=st.integers(0, 1000), count=st.integers(1, 8))
def test_deim_is_exact_on_its_modes_and_picks_one_row_for_each(seed, count):
    generator, ours = np.random.default_rng(seed), np.array_split(np.arange(40), COMM_WORLD.size)[COMM_WORLD.rank]
    modes, tests = np.linalg.qr(generator.normal(size=(40, count)))[0].T, generator.normal(size=(3, 40))
    stand_ins = np.hstack(COMM_WORLD.allgather(Interpolation(COMM_WORLD, modes[:, ours])(tests[:, ours])))
    assert stand_ins @ modes.T == pytest.approx(tests @ modes.T)
    assert np.count_nonzero(stand_ins.any(axis=0)) == count
    assert stand_ins[0, np.abs(modes[0]).argmax()] != 0


def test_a_form_splits_into_its_linear_terms_and_the_others():
    V = VectorFunctionSpace(triangles(1)[-1], "CG", 1)
    x, t, v = SpatialCoordinate(V.mesh()), Constant(0.7), TestFunction(V)
    u, q = Function(V).interpolate(x + x[0] * x), Function(V).interpolate(x[1] * x)
    whole = inner((2 + t * u[0]) * grad(u), grad(v)) + inner(as_vector([sin(t) + u[1] / 4, exp(u[0]) - q[0]]), v)
    linear, other = split_form(prepare(whole * dx(degree=3), {}), [u, q], [t])
    expected = [
        2 * inner(grad(u), grad(v)) + u[1] / 4 * v[0] - q[0] * v[1],
        t * u[0] * inner(grad(u), grad(v)) + exp(u[0]) * v[1],
    ]
    for found, integrand in zip((linear, other), expected, strict=True):
        assert np.allclose(assemble(found).dat.data_ro, assemble(integrand * dx(degree=3)).dat.data_ro)


def reduced_model(problem, tolerance, **options):
    model = experiment_of(problem)
    here = model.evaluate(model.controls.box.clip(model.controls.start.like(model.controls.start.array + 0.2)))
    _ = here.derivative
    reducer = Reducer(model, tr.ROM(**options))
    return reducer, reducer.about(here, tolerance)


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    "problem",
    [
        lambda: everything(rod()),
        lambda: algebraic(rod(), "crank-nicolson"),
        lambda: linearly_implicit(rod()),
        lambda: radiation.problem(radiation.mesh(), steps=6),
        lambda: stokes(triangles(1)[-1]),
    ],
    ids=["everything", "algebraic", "ros3p", "facets", "steady"],
)
@pytest.mark.parametrize("sampling", ["cubature", "deim"])
def test_reduced_derivatives_pass_taylor_tests(problem, sampling):
    _, reduced = reduced_model(problem(), 1e-2, sampling=sampling)
    start, generator = reduced.centre.point, np.random.default_rng(COMM_WORLD.rank)
    shift, direction = (start.like(generator.uniform(0.05, 0.2, start.array.size)) for _ in range(2))
    here = reduced.evaluate(start + shift)
    slope, curvature = here.derivative(direction), here.hessian(direction)(direction)
    steps = [0.5, 0.25, 0.125]
    first = [reduced.evaluate(here.point + step * direction, here).value - here.value - step * slope for step in steps]
    assert fitted_order(first) > 1.9
    assert fitted_order([each - step**2 / 2 * curvature for each, step in zip(first, steps, strict=True)]) > 2.8


@pytest.mark.parametrize("options", [{}, {"sampling": "deim"}, {"residuals": "offline"}], ids=str)
def test_the_reduced_model_and_its_estimate_follow_the_full_one(options):
    errors, estimates = [], []
    for tolerance in (0.1, 1e-5):
        reducer, reduced = reduced_model(radiation.problem(radiation.mesh(), steps=16), tolerance, **options)
        model, centre = reducer.model, reduced.centre
        point = centre.point - 0.3 * model.controls.space.riesz(centre.derivative)
        full, there = model.evaluate(point), reduced.evaluate(point)
        errors.append(abs(there.value - full.value) / abs(full.value - centre.value))
        estimates.append(reducer.error_at(there) / abs(full.value - centre.value))
        assert reduced.evaluate(centre.point).value == pytest.approx(centre.value, rel=1e-14)
    assert errors[1] < min(1e-4, errors[0] / 10)
    assert estimates[1] < estimates[0] / 10


def assert_as_newton(problem, mesh, method="rom"):
    ours, newton = (solve_quietly(problem, mesh, method=each) for each in (method, "newton"))
    assert ours.converged
    assert ours.objective == pytest.approx(newton.objective, rel=1e-7)
    assert tr.simulate(problem, mesh, ours.control).objective == pytest.approx(ours.objective, rel=1e-8)
    return ours


@pytest.mark.two_ranks
@pytest.mark.parametrize("name", ["radiation", "radiation_cubic", "heat_flux"])
def test_examples_reach_newtons_optimum_without_a_full_hessian(name):
    keywords, mesh = ({"bounded": True}, heat_flux.mesh()) if name == "heat_flux" else ({"steps": 12}, radiation.mesh())
    result = assert_as_newton(example(name, **keywords), mesh)
    assert result.counts["hessian_actions"] == 0
    last = result.history[-1]
    assert 0 < last["basis"] < 60
    assert (last["samples"] > 0) == (name != "heat_flux")
    assert last["full_solves"] == result.counts["state_solves"]


@pytest.mark.parametrize(
    ("problem", "mesh"),
    [
        (everything, rod),
        (partial(algebraic, memory="30 kB"), rod),
        (dirichlet_control, lambda: triangles(3)),
        (stokes, lambda: triangles(2)),
        (example("convection"), lambda: squares(4)),
        (example("bilinear"), lambda: squares(4)),
    ],
    ids=["everything", "checkpoints", "dirichlet", "stokes", "points", "coefficient"],
)
def test_other_kinds_of_problem(problem, mesh):
    assert any(row["basis"] for row in assert_as_newton(problem, mesh()).history)


def transport(mesh):
    V = FunctionSpace(mesh, "DG", 1)
    u, v, t, q = Function(V), TestFunction(V), Constant(0), Function(FunctionSpace(mesh, "R", 0))
    (x,), (n,) = SpatialCoordinate(mesh), FacetNormal(mesh)
    flux = (1 + u / 1000) * u
    upwind = conditional(n("+") > 0, flux("+"), flux("-"))
    return tr.Problem(
        state=u,
        control=tr.Control(q, in_time=True),
        residual=(Dt(u) * v - flux * v.dx(0)) * dx + upwind * jump(v, n) * dS + flux * v * ds(2) - q * v * ds(1),
        time=tr.Time(t, end=1, steps=30, initial=exp(-(((x - 0.1) / 0.02) ** 2))),
        objective=((u - sin(20 * (x - t))) ** 2 + 1e-2 * q**2) * dx,
    )


def test_transport_that_pod_cannot_compress_still_converges_and_says_how(capsys):
    problem = transport(rod())
    result = tr.minimize(problem, method=tr.ROM(max_size=2))
    assert "the full model takes over" in capsys.readouterr().out
    assert result.converged
    assert assert_as_newton(problem, None).objective == pytest.approx(result.objective, rel=1e-7)


def test_grids_and_bases_are_refined_together():
    method = tr.ROM(adaptive=tr.Adaptive(error=1e-4))
    result = solve_quietly(partial(heat_flux.problem, bounded=True, steps=8), heat_flux.mesh(20), method=method)
    assert result.converged
    assert abs(result.objective - 0.2780422) < 1e-4
    assert len({row["steps"] for row in result.history if row["basis"]}) > 1


def test_a_tape_is_refused(tape):
    q = Function(FunctionSpace(triangles(0)[0], "CG", 1))
    with pytest.raises(tr.ProblemError, match="tape hides"):
        solve_quietly(ReducedFunctional(assemble((q - 1) ** 2 * dx), Control(q)), method="rom")


@pytest.mark.two_ranks
def test_the_slides_own_parts_reach_the_optimum_without_a_full_hessian():
    solve = partial(solve_quietly, partial(radiation.problem, steps=16), radiation.mesh(), rtol=1e-4)
    plain, slides = solve(method="rom"), solve(method=tr.ROM(sampling="deim", enrichment="greedy", residuals="offline"))
    assert slides.converged
    assert slides.objective == pytest.approx(plain.objective, rel=1e-5)
    assert (slides.counts["hessian_actions"], slides._record["notes"]) == (0, [])
    assert slides.history[1]["full_solves"] > plain.history[1]["full_solves"]
    assert slides.history[1]["basis"] > plain.history[1]["basis"]

"""Gauss-Newton steps with every other feature: the derivatives of the data, the optimum, and which model gave the steps."""

import dataclasses

import numpy as np
import pytest
from firedrake import *
from helpers import solve_quietly, triangles, values
from irksome import Dt
from test_experiments import HEADS, pumping

import pde_tr as tr
from pde_tr.fem.context import Context
from pde_tr.fits.least_squares import MOST_DATA, LeastSquares
from pde_tr.levels.data_kernel import NEGLIGIBLE, DataKernel
from pde_tr.levels.levels import Levels

GAUGES, TIMES = [(0.15,), (0.5,), (0.9,)], np.linspace(0, 1, 17)[1:]
RECORDS = np.outer(np.sin(5 * TIMES), [0.1, -0.05, 0.08])


def sea(mesh, upper=None, scheme=None, memory=None, gauges=GAUGES, records=RECORDS):
    """The first height of a wave, from gauges. The data are linear in it."""
    V = FunctionSpace(mesh, "CG", 1)
    h, v, q, t = Function(V), TestFunction(V), Function(V), Constant(0)
    return tr.Problem(
        state=h,
        control=tr.Control(q, upper=upper),
        residual=(Dt(h, 2) * v + inner(grad(h), grad(v))) * dx + Dt(h) * v * ds,
        time=tr.Time(t, end=1.0, steps=32, initial=q, memory=memory, **({"scheme": scheme} if scheme else {})),
        objective=[
            tr.Observation(h, records, points=gauges, times=TIMES, weight=1e4),
            tr.Prior(q, sigma=1, length=0.2),
        ],
    )


def rod(mesh, scheme="sdirk2"):
    """A conductivity and a source in time, from temperatures that are observed throughout, and at the end."""
    V = FunctionSpace(mesh, "CG", 1)
    u, v, m, f, t = Function(V), TestFunction(V), Function(V), Function(V), Constant(0)
    return tr.Problem(
        state=u,
        control=[m, tr.Control(f, in_time=True, start=5)],
        residual=(Dt(u) * v + exp(m) * inner(grad(u), grad(v)) - f * v) * dx(degree=2),
        bcs=DirichletBC(V, 0, 1),
        time=tr.Time(t, end=0.5, steps=4, initial=0, scheme=scheme),
        objective=[tr.Observation(u, [0.2, 0.9, 1.0], points=GAUGES, weight=1e5), (grad(m) ** 2 + m**2 + f**2) * dx],
        final_objective=tr.Observation(exp(u), [1.3, 2.5, 3.0], points=GAUGES, weight=1e3),
    )


def model_of(problem):
    return Levels(problem, None, None, Context()).finest


def steps_of(result):
    """Those of the steps on the finest level, each with its preconditioner."""
    rows = (row for row in result.history if row["dofs"] == result.dofs and row["step"] is not None)
    return [(row["model"], row["preconditioner"]) for row in rows]


def solves_of(result):
    return result.counts[f"linear_solves_level_{result.history[-1]['level']}"]


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("stated", "keywords"),
    [
        (sea, {}),
        (sea, {"memory": 7000}),
        pytest.param(sea, {"scheme": "explicit"}, marks=pytest.mark.long),
        pytest.param(rod, {}, marks=pytest.mark.long),
        pytest.param(rod, {"scheme": "ros3p"}, marks=pytest.mark.long),
    ],
)
def test_the_residuals_in_time_have_exact_derivatives(stated, keywords):
    model, random = model_of(stated(UnitIntervalMesh(16), **keywords)), np.random.default_rng(0)
    start = model.controls.start
    point, direction = (start.like(random.uniform(0, 1, start.array.size)) for _ in range(2))
    fit, ahead, behind = (LeastSquares.of(model.evaluate(point + step * direction)) for step in (0, 1e-4, -1e-4))
    assert fit.residual @ fit.residual / 2 == pytest.approx(sum(fit.here.terms[::2]))
    change, weights = fit.forward(direction, 1e-10), np.random.default_rng(1).normal(size=fit.size)
    assert change == pytest.approx((ahead.residual - behind.residual) / 2e-4, rel=1e-4, abs=1e-6)
    assert fit.backward(weights, 1e-10)(direction) == pytest.approx(weights @ change, rel=1e-7)
    assert COMM_WORLD.allreduce(fit.rows() @ direction.array) == pytest.approx(change)


@pytest.mark.two_ranks
def test_lanczos_leaves_out_only_what_is_negligible():
    gauges = np.linspace(0.05, 0.95, 6)[:, None]
    model = model_of(sea(UnitIntervalMesh(16), gauges=gauges, records=np.zeros((16, 6))))
    fit = LeastSquares.of(model.evaluate(model.controls.start))
    whole, low = DataKernel.of_all_data(fit), DataKernel.by_lanczos(fit)
    assert low.rank < fit.size / 3
    assert np.linalg.norm(whole.matrix - [low.times(each) for each in np.eye(fit.size)], 2) < 3 * NEGLIGIBLE


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("upper", "scheme"),
    [(0.02, None), *(pytest.param(None, each, marks=pytest.mark.long) for each in (None, "explicit"))],
)
def test_a_linear_inversion_in_time_takes_a_few_steps(upper, scheme):
    problem = sea(UnitIntervalMesh(30 if scheme else 64), upper, scheme)
    result, plain = solve_quietly(problem), solve_quietly(problem, method="newton")
    assert (result.converged, plain.converged) == (True, True)
    assert result.objective == pytest.approx(plain.objective, rel=1e-7)
    assert steps_of(result)[-1] == ("gauss-newton", "gauss-newton")
    assert result.iterations <= 6
    assert upper is None or max(COMM_WORLD.allgather(values(result.control).max())) == upper


def limited(kind):
    def stated(mesh):
        m = Function(FunctionSpace(mesh, "CG", 1), name="m")
        control = tr.Control(m, upper=0.3) if kind == "bound" else m
        terms = [tr.Prior(m, sigma=1.0, length=0.5), *[tr.L1(m, weight=5.0)] * (kind == "L1")]
        first, *others = (pumping(m, i, *terms * (i == 0), weight=1e4, control=control) for i in range(len(HEADS)))
        limits = {"linear": tr.Constraint(m * dx, lower=1.0), "state": tr.Constraint(first.state * dx, upper=0.03)}
        return [dataclasses.replace(first, constraints=limits.get(kind, [])), *others]

    return stated


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    "kind", ["bound", "linear", *(pytest.param(each, marks=pytest.mark.long) for each in ("L1", "state"))]
)
def test_limits_keep_gauss_newton(kind):
    meshes = triangles(4)
    result, plain = solve_quietly(limited(kind), meshes), solve_quietly(limited(kind)(meshes[-1]), method="newton")
    assert (result.converged, plain.converged) == (True, True)
    assert result.objective == pytest.approx(plain.objective, rel=1e-4 if kind == "state" else 1e-8)
    assert result.objective > 1.01 * solve_quietly(limited(None), meshes, rtol=1e-3).objective  # so the limit binds
    assert all("gauss-newton" in each for each in steps_of(result))
    assert solves_of(result) < solves_of(plain)


@pytest.mark.long
@pytest.mark.two_ranks
def test_more_data_than_a_dense_kernel_holds():
    def stated(mesh):
        m, points = (
            Function(FunctionSpace(mesh, "CG", 1)),
            np.random.default_rng(0).uniform(0.5, 0.95, (MOST_DATA + 1, 2)),
        )
        first, heads = (
            pumping(m, 0),
            0.1 * np.prod(np.sin(np.pi * points), axis=1) * (1 + 0.2 * np.sin(9 * points[:, 0])),
        )
        observed = tr.Observation(first.state, heads, points=points, weight=1e5)
        return dataclasses.replace(first, objective=[observed, tr.Prior(m, sigma=1.0, length=0.5)])

    meshes = triangles(4)
    result, plain = (
        solve_quietly(stated, meshes, rtol=1e-6),
        solve_quietly(stated(meshes[-1]), method="newton", rtol=1e-6),
    )
    assert (result.converged, plain.converged) == (True, True)
    assert result.objective == pytest.approx(plain.objective, rel=1e-4)
    assert "gauss-newton" in steps_of(result)[-1]
    assert solves_of(result) < solves_of(plain)


@pytest.mark.long
def test_a_nonlinear_fit_with_a_control_in_time():
    result = solve_quietly(problem := rod(UnitIntervalMesh(16)))
    plain = solve_quietly(problem, method="newton", start=result, rtol=1e-9)  # it has several minima
    assert (result.converged, plain.converged) == (True, True)
    assert result.objective == pytest.approx(plain.objective, rel=1e-4)
    assert "gauss-newton" in steps_of(result)[-1]

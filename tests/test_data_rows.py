"""The rows of the data's Jacobian in time, against tangents; and the work that they save."""

import dataclasses

import numpy as np
import pytest
from firedrake import *
from helpers import solve_quietly
from irksome import Dt
from test_gauss_newton import GAUGES, model_of, sea
from test_time_controls import TABLEAUX, graded, mostly_long
from time_problems import everything

import pde_tr as tr
from pde_tr.fits.least_squares import LeastSquares, is_linear_fit
from pde_tr.levels import data_kernel
from pde_tr.levels.data_kernel import DataKernel

TIMES = np.linspace(0, 1, 7)


def linear(name, steps=12, factor=lambda u, q, t: 1, loss="linear", times=TIMES):
    """With every way in which a control can enter, a gap, and a sensor that reads a control too."""
    mesh, order = UnitIntervalMesh(6), 1 + (name in ("newmark", "explicit"))
    V, R = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
    u, v, t = Function(V), TestFunction(V), Constant(0)
    source, cells, first, wall, well = (
        Function(V),
        Function(FunctionSpace(mesh, "DG", 0)),
        Function(V),
        Function(R),
        Function(R),
    )
    data = np.ones(3) if times is None else np.ones((len(times), 3))
    data.flat[-2] = np.nan
    in_time = name != "ros3p"
    return tr.Problem(
        state=u,
        control=[
            tr.Control(source, in_time=True),
            cells,
            first,
            *(tr.Control(each, in_time=in_time) for each in (wall, well)),
        ],
        residual=[
            (Dt(u, order) * v + 0.1 * inner(grad(u), grad(v)) - (factor(u, cells, t) * source + cells) * v) * dx,
            tr.AtPoints(well * v, [0.4]),
        ],
        bcs=DirichletBC(V, 2 * wall, 1),
        time=tr.Time(t, end=1, steps=steps, initial=first, scheme=TABLEAUX.get(name, name)),
        objective=[tr.Observation(u + source + first, data, points=GAUGES, times=times, weight=[1, 2, 3], loss=loss)],
    )


def checked(problem, most=None):
    model, random = model_of(problem), np.random.default_rng(COMM_WORLD.rank)
    point, direction = (
        model.controls.start.like(random.uniform(0.1, 0.5, model.controls.start.array.size)) for _ in "ab"
    )
    fit, data = LeastSquares.of(model.evaluate(point)), model.experiments[0].data_rows
    data.most = most or data.most
    assert COMM_WORLD.allreduce(fit.rows() @ direction.array) == pytest.approx(fit.forward(direction, 1e-12), abs=1e-8)
    return model, data


@pytest.mark.two_ranks
@pytest.mark.parametrize("name", mostly_long([*TABLEAUX, "newmark", "explicit"], "sdirk2"))
def test_one_adjoint_for_each_sensor_gives_all_its_rows(name):
    for most in None, 2:
        model, data = checked(linear(name), most)
    assert is_linear_fit(model)
    assert data.first_alike == 1
    assert data.sweeps < (8 if name == "explicit" else 5)  # of 20 data


@pytest.mark.long
@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("keywords", "is_linear", "first_alike"),
    [
        ({"steps": [0, 0.05, *np.linspace(0, 1, 13)[1:]]}, True, 2),
        ({"steps": graded(5), "times": None}, True, 4),
        ({"times": None}, True, 1),
        ({"loss": "cauchy"}, False, 1),
        ({"factor": lambda u, q, t: cos(t)}, True, 12),
        ({"factor": lambda u, q, t: conditional(t < 0.5, 1, 0)}, True, 12),
        ({"factor": lambda u, q, t: conditional(q < 0.3, 1, 0)}, False, 1),
        ({"factor": lambda u, q, t: q}, False, 12),
        ({"factor": lambda u, q, t: cos(u)}, False, 12),
    ],
)
def test_the_forms_show_which_rows_are_shifts_of_each_other(keywords, is_linear, first_alike):
    model, data = checked(linear("sdirk2", **keywords), most=7)
    assert (is_linear_fit(model), data.first_alike) == (is_linear, first_alike)


@pytest.mark.long
@pytest.mark.two_ranks
@pytest.mark.parametrize("name", ["newmark", "explicit"])
def test_rows_by_the_mass_of_a_wave(name):
    problem = linear(name)
    u, cells, v = problem.state, problem.control[1], TestFunction(problem.state.function_space())
    checked(dataclasses.replace(problem, residual=[*problem.residual, (cells * Dt(u, 2) + u**3) * v * dx]))


@pytest.mark.long
@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("name", "memory"), [("sdirk2", None), ("sdirk2", 6000), ("crank-nicolson", None), ("midpoint", None)]
)
def test_rows_of_a_nonlinear_problem(name, memory):
    problem = everything(UnitIntervalMesh(6), TABLEAUX[name], memory=memory)
    u, v = problem.state, TestFunction(problem.state.function_space())
    residual = problem.residual + Dt(u**3) * v * dx
    checked(dataclasses.replace(problem, residual=residual, objective=problem.objective[1], final_objective=None))


@pytest.mark.two_ranks
def test_many_rows_are_kept_as_their_leading_combinations(monkeypatch):
    gauges = np.linspace(0.05, 0.95, 6)[:, None]
    model = model_of(sea(UnitIntervalMesh(16), gauges=gauges, records=np.zeros((16, 6))))
    rows = (fit := LeastSquares.of(model.evaluate(model.controls.start))).rows()
    whole = COMM_WORLD.allreduce(rows @ fit.gradients(rows).T)
    monkeypatch.setattr(data_kernel, "FEW_ROWS", 10)
    kernel = DataKernel.of_all_data(fit, 1e-6)
    assert kernel.rank <= 17 + 20
    assert kernel.missed < 1e-6
    assert np.array([kernel.times(each) for each in np.eye(fit.size)]) == pytest.approx(
        whole, abs=1e-6 + (1e-6 * whole.max()) ** 0.5
    )


@pytest.mark.two_ranks
def test_a_linear_inversion_takes_one_step_and_a_sweep_for_each_gauge():
    result = solve_quietly(sea(UnitIntervalMesh(64)))
    assert (result.converged, result.iterations, result.counts["state_solves"]) == (True, 1, 2)
    assert result.counts["adjoint_solves"] <= 2 + len(GAUGES) + 2  # the first step is taken for each datum
    assert result.counts["hessian_actions"] <= 1

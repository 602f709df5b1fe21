"""Data kept at the quadrature points give the same integrals as data evaluated there."""

from functools import partial

import numpy as np
import pytest
from firedrake import *
from helpers import experiment_of, squares, triangles
from irksome import Dt

import pde_tr as tr
from pde_tr.fem import tables


def steady(mesh, rate=None, variant=None):
    V, x = FunctionSpace(mesh, "CG", 1, variant=variant), SpatialCoordinate(mesh)
    u, q, v = Function(V), Function(V), TestFunction(V)
    wave, guarded = sin(3 * x[0]), conditional(x[0] > 0.5, ln(x[0] - 0.5), 0)
    residual = (exp(x[1]) * inner(grad(u), grad(v)) + (wave * u**3 - guarded - q) * v) * dx(degree=3)
    return tr.Problem(
        state=u,
        control=q,
        residual=residual + wave * u * v * ds(degree=3),
        bcs=DirichletBC(V, 0, 1),
        objective=(u - wave * cos((rate or Constant(1)) * x[1])) ** 2 * dx(degree=4) + wave**2 * q**2 * dx(degree=3),
    )


def in_time(mesh):
    V, x, t = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh), Constant(0)
    u, q, v = Function(V), Function(V), TestFunction(V)
    return tr.Problem(
        state=u,
        control=tr.Control(q, in_time=True),
        residual=((Dt(u) - exp(-x[0]) * q - sin(x[1] - t)) * v + inner(grad(u), grad(v))) * dx(degree=3),
        time=tr.Time(t, end=1.0, steps=3, initial=0.0),
        objective=tr.Observation(u, cos(x[0] * t) + x[1] ** 1.5),
    )


def derivatives(model):
    start = model.controls.start
    point = start.like(np.random.default_rng(0).uniform(size=start.array.size))
    here = model.evaluate(point)
    return np.concatenate([[here.value], here.derivative.array, here.hessian(point).array])


CASES = {
    "triangles": (lambda: steady(triangles(2)[-1]), {3: 4, 4: 1}),
    "macro element": (lambda: steady(triangles(2)[-1], variant="iso"), None),
    "in time": (lambda: in_time(squares(2)[-1]), None),
}


@pytest.mark.parametrize("case", [pytest.param("triangles", marks=pytest.mark.two_ranks), *list(CASES)[1:]])
def test_tables_change_no_value_gradient_or_hessian(case, monkeypatch):
    state, sizes = CASES[case]
    build = partial(experiment_of, accuracy=1e-13)
    expected = derivatives(build(state()))
    monkeypatch.setattr(tables, "WORTH_A_TABLE", 0)
    model = build(state())
    assert derivatives(model) == pytest.approx(expected, rel=1e-9, abs=1e-13)
    columns = model.formulation.tables.columns
    assert columns
    assert sizes in (None, {degree: len(each) for degree, each in columns.items()})


def test_the_objective_reads_its_table_and_still_follows_a_constant(monkeypatch):
    monkeypatch.setattr(tables, "WORTH_A_TABLE", 0)
    mesh, rate = triangles(2)[-1], Constant(1)
    model = experiment_of(steady(mesh, rate))
    derivatives(model)
    rate.assign(2)
    assert derivatives(model) == pytest.approx(derivatives(experiment_of(steady(mesh, Constant(2)))))
    assert "sin" in str(model.terms[0].form)
    assert "sin" not in str(model.formulation.tables(model.terms[0].gradient_form(model.state)))


def test_a_table_too_large_for_its_problem_is_not_made(monkeypatch):
    monkeypatch.setattr(tables, "WORTH_A_TABLE", 0)
    monkeypatch.setattr(tables, "LARGEST_TABLE", 10)
    assert list(experiment_of(steady(triangles(2)[-1])).formulation.tables.columns) == [4]

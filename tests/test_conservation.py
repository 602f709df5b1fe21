"""What stands inside `Dt` is conserved, by every scheme that is not refused."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest
from firedrake import *
from helpers import assert_taylor_orders, solve_quietly, values
from irksome import Dt
from test_time_controls import TABLEAUX, graded, mostly_long, rod
from time_problems import fitted_order

import pde_tr as tr

ROOT = np.sqrt(2)
TR_BDF2 = np.array([[0, 0, 0], [1 - 1 / ROOT, 1 - 1 / ROOT, 0], [ROOT / 4, ROOT / 4, 1 - 1 / ROOT]])
CONSERVING = {name: each for name, each in TABLEAUX.items() if name != "ros3p"}
CONSERVING["tr-bdf2"] = SimpleNamespace(A=TR_BDF2, b=TR_BDF2[-1], c=TR_BDF2.sum(axis=1))
CELLS = dx(degree=4)


def melting(mesh, scheme="sdirk2", steps=6, width=0.05, share=0.5, shape=tanh):
    """Insulated. At the target, the enthalpy is 6 above that at the start."""
    V = FunctionSpace(mesh, "CG", 1)
    u, power, v = Function(V), Function(FunctionSpace(mesh, "R", 0)).assign(3), TestFunction(V)
    enthalpy = u + 2 * shape((u - 1) / Constant(width))
    source = power * (1 + Constant(share) * (2 * SpatialCoordinate(mesh)[0] - 1))
    problem = tr.Problem(
        state=u,
        control=power,
        residual=(Dt(enthalpy) * v + inner(grad(u), grad(v)) - source * v) * CELLS,
        time=tr.Time(Constant(0), end=1.0, steps=steps, initial=0.0, scheme=scheme),
        objective=[],
        final_objective=(u - 2) ** 2 * dx,
    )
    return problem, enthalpy


def ramp(x):
    return max_value(-1, min_value(x, 1))


@pytest.mark.two_ranks
@pytest.mark.parametrize("name", mostly_long(CONSERVING, "sdirk2"))
def test_a_melting_rod_stores_the_heat_that_it_is_given(name):
    assert_stores_its_heat(name, 0.05, tanh)


@pytest.mark.long
@pytest.mark.parametrize("name", ["sdirk2", "implicit-euler", "crank-nicolson", "midpoint"])
@pytest.mark.parametrize("shape", [tanh, ramp])
def test_a_sharp_front_is_passed(name, shape):
    assert_stores_its_heat(name, 1e-3, shape)


def assert_stores_its_heat(name, width, shape):
    problem, enthalpy = melting(rod()[0], CONSERVING[name], graded(6), width, shape=shape)
    states = tr.simulate(problem, control=6.0).state
    stored = [assemble(replace(enthalpy, {problem.state: each}) * CELLS) for each in states]
    assert stored == pytest.approx(6 * states.times - 2, abs=1e-7)


@pytest.mark.long
@pytest.mark.two_ranks
@pytest.mark.parametrize("name", ["sdirk2", "crank-nicolson", "midpoint"])
@pytest.mark.parametrize(
    "method",
    ["auto", "newton", "hierarchical", "rom", tr.Adaptive(error=1e-5), tr.Adaptive(error=1e-5, adjoint="continuous")],
)
def test_every_method_finds_the_heat_that_melts_it(method, name):
    def problem(mesh):
        return melting(mesh, CONSERVING[name], 16, share=0)[0]

    result = solve_quietly(problem, rod(1) if isinstance(method, str) else UnitIntervalMesh(4), method=method)
    assert result.converged
    assert float(result.control) == pytest.approx(6, rel=1e-3)


def tangled(mesh, scheme, steps=(0, 0.1, 0.25, 0.3), memory=None, is_open=True):
    """Time and two controls inside `Dt`, and an algebraic field if the scheme allows one. Open, it has a wall."""
    V, R = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
    w, q, capacity, t = Function(V * V), Function(R), Function(V), Constant(0)
    (u, p), (v, s) = split(w), TestFunctions(V * V)
    stored = (1 + t + capacity + q**2) * (u + u**3) + p / 4
    lagging = 0 if scheme in ("sdirk2", "implicit-euler", "crank-nicolson", CONSERVING["pareschi"]) else Dt(p)
    residual = Dt(stored) * v + inner(grad(u), grad(v)) - v + (lagging + p - u**2) * s
    problem = tr.Problem(
        state=w,
        control=[tr.Control(q, in_time=True, start=t), tr.Control(capacity, start=SpatialCoordinate(mesh)[0])],
        residual=residual * CELLS,
        bcs=[DirichletBC(w.function_space().sub(0), q + t, 1)] * is_open,
        time=tr.Time(t, end=steps[-1], steps=steps, initial=[0.5, 0.25], scheme=scheme, memory=memory),
        objective=((u - t) ** 2 + q**2 + p**2) * CELLS,
        final_objective=u**4 * CELLS,
    )
    return problem, stored


@pytest.mark.two_ranks
@pytest.mark.parametrize("name", mostly_long(CONSERVING))
def test_time_and_controls_may_stand_inside_dt(name):
    problem, stored = tangled(rod()[0], CONSERVING[name], is_open=False)
    q, capacity = (each.function for each in problem.control)
    first, last = Function(problem.state.function_space()), tr.simulate(problem).state[-1]
    first.sub(0).assign(0.5), first.sub(1).assign(0.25)
    capacity.interpolate(SpatialCoordinate(rod()[0])[0])
    before, after = (
        assemble(replace(stored, {problem.state: state, q: Constant(t), problem.time.t: Constant(t)}) * CELLS)
        for t, state in ((0, first), (0.3, last))
    )
    assert after - before == pytest.approx(0.3, abs=1e-8)


@pytest.mark.two_ranks
@pytest.mark.parametrize("name", mostly_long(CONSERVING))
def test_taylor_orders_of_differences(name):
    problem, _ = tangled(rod()[0], CONSERVING[name], memory=5000 if name == "crank-nicolson" else None)
    assert_taylor_orders(tr.reduced_functional(problem), size=0.5)


@pytest.mark.long
@pytest.mark.parametrize("name", CONSERVING)
def test_differences_keep_the_order_in_a_mixed_space(name):
    order = {"implicit-euler": 1, "alexander": 3, "wso": 3}.get(name, 2)
    runs = [
        tr.simulate(tangled(rod()[0], CONSERVING[name], graded(steps) / 4, is_open=False)[0])
        for steps in ((16, 32, 64) if name == "wso" else (64, 128, 256))  # its error soon reaches that of the solves
    ]
    for results in ([run.objective for run in runs], [values(run.state[-1])[0] for run in runs]):
        assert fitted_order(np.diff(results)) > order - 0.3


@pytest.mark.long
@pytest.mark.parametrize("name", ["sdirk2", "crank-nicolson", "pareschi"])
def test_a_reduced_model_of_differences_finds_the_optimum(name):
    def problem(mesh):
        stated, _ = tangled(mesh, CONSERVING[name], np.linspace(0, 0.5, 9))
        q, capacity = stated.control
        controls = [dataclasses.replace(q, lower=0, upper=1), dataclasses.replace(capacity, lower=0)]
        return dataclasses.replace(stated, control=controls, objective=[stated.objective, capacity.function**2 * dx])

    full, reduced = (solve_quietly(problem, rod(2)[-1], method=method) for method in ("newton", "rom"))
    assert reduced.converged
    assert reduced.objective == pytest.approx(full.objective, rel=1e-6)
    assert not reduced._record["notes"]


def test_a_scheme_that_cannot_conserve_is_refused():
    problem, _ = melting(rod()[0], "ros3p")
    with pytest.raises(tr.ProblemError, match=r"would not conserve.*Use the default scheme"):
        tr.simulate(problem)
    wave = problem.residual + Dt(problem.state, 2) * problem.residual.arguments()[0] * dx
    with pytest.raises(tr.ProblemError, match=r"would not conserve.*first-order system"):
        tr.simulate(
            dataclasses.replace(problem, residual=wave, time=dataclasses.replace(problem.time, scheme="newmark"))
        )

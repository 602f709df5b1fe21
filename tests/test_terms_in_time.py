"""Interpolants and functions in problems in time, against the forms that mean the same."""

from functools import partial

import numpy as np
import pyadjoint
import pytest
from firedrake import *
from helpers import solve_quietly
from irksome import Dt

import pde_tr as tr
from pde_tr.fem.context import Context
from pde_tr.levels.levels import objective_of
from pde_tr.running.taylor import check_derivatives

pytestmark = pytest.mark.long


def stated(mesh, how, scheme="sdirk2", storage=lambda u: u, steps=3):
    """Each interpolant is exact in P2, so that all ways `how` to state it are one problem."""
    V, W, x = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)[0]
    u, v, q, m, t = Function(V), TestFunction(V), Function(V).assign(0.3), Function(V).assign(0.5), Constant(0.0)
    nodal = (lambda each: interpolate(each, W)) if how != "forms" else lambda each: each
    rate = (1 + nodal(q * m)) * Dt(u, 2) if scheme in (None, "explicit") else Dt(storage(u))
    measure = dx(degree=6)
    residual = (rate + nodal(m**2) * u - nodal(sin(3 * t) * x) - nodal(t * q * nodal(m + t * x))) * v
    residual += (1 + nodal(q**2)) * inner(grad(u), grad(v)) / 50
    running, final = (nodal(u * q) + u - t * x) ** 2 * measure, (nodal(u**2) - t) ** 2 * measure
    if how == "functions":
        running = lambda state, controls: assemble((state * controls[0] + state - t * x) ** 2 * measure)  # noqa: E731
        final = lambda state, controls: assemble((state**2 - t) ** 2 * measure)  # noqa: E731
    return tr.Problem(
        state=u,
        control=[tr.Control(q, in_time=True), m],
        residual=residual * measure,
        objective=[running, (q**2 + m**2) / 10 * measure],
        final_objective=final,
        time=tr.Time(t, end=1.0, steps=steps, initial=0.1, **({"scheme": scheme} if scheme else {})),
    )


def expansion(problem):
    model = objective_of(problem, Context(accuracy=1e-13))
    point, noise = model.controls.start, np.random.default_rng(0).uniform(0, 0.3, (2, model.controls.start.array.size))
    here = model.evaluate(point + point.like(noise[0]))
    return np.concatenate([[here.value], here.derivative.array, here.hessian(point.like(noise[1])).array])


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("how", "options"),
    [
        ("interpolants", {}),
        ("functions", {}),
        ("interpolants", {"scheme": "crank-nicolson", "storage": lambda u: u + u**3}),
        ("interpolants", {"scheme": None}),
        ("functions", {"scheme": None}),
        ("interpolants", {"scheme": "explicit"}),
    ],
)
def test_value_gradient_and_hessian_are_those_of_the_forms(how, options):
    mesh = UnitIntervalMesh(4)
    ours, theirs = (expansion(stated(mesh, each, **options)) for each in (how, "forms"))
    assert ours == pytest.approx(theirs, rel=1e-8, abs=1e-11)


def steered_from_its_own_mesh(mesh, own, is_interpolated=True):
    """On a mesh with the same nodes, the control's interpolant is the control."""
    V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)[0]
    u, v, q, t = Function(V), TestFunction(V), Function(FunctionSpace(own, "CG", 1)), Constant(0.0)
    source = interpolate(q, V) if is_interpolated else q
    data = tr.Observation(u, [[0.1, 0.3], [0.4, 0.2]], points=[0.3, 0.8], times=[0.5, 1.0])
    return tr.Problem(
        state=u,
        control=tr.Control(q, in_time=True),
        residual=((Dt(u) - source - interpolate(t * exp(x), V)) * v + inner(grad(u), grad(v))) * dx(mesh),
        bcs=DirichletBC(V, 0, 1),
        objective=[data, Constant(1e-2) * q**2 * dx(own)],
        time=tr.Time(t, end=1.0, steps=8, initial=0.0),
    )


@pytest.mark.parametrize("method", ["auto", "newton", "hierarchical", "rom", "projected"])
def test_a_control_in_time_may_have_a_mesh_of_its_own(method):
    meshes, own = MeshHierarchy(UnitIntervalMesh(4), 2), UnitIntervalMesh(16)
    best = solve_quietly(steered_from_its_own_mesh(meshes[-1], meshes[-1], False), [meshes[-1]], method="newton")
    result = solve_quietly(partial(steered_from_its_own_mesh, own=own), meshes, method=method, rtol=1e-6)
    assert result.converged
    assert result.objective == pytest.approx(best.objective, rel=1e-7)


def test_interpolants_are_restated_on_finer_grids_and_their_error_is_estimated():
    problem = partial(steered_from_its_own_mesh, own=UnitIntervalMesh(3))
    result = solve_quietly(problem(UnitIntervalMesh(5)), method=tr.Adaptive(error=1e-5))
    fine, graded = problem(UnitIntervalMesh(240)), (1 - np.linspace(1, 0, 49) ** 3) / 2  # towards the data's times
    time = tr.Time(fine.time.t, end=1.0, steps=np.union1d(graded, 0.5 + graded), initial=0.0)
    assert result.converged and result.dofs > 6
    assert abs(result.objective - solve_quietly(tr.Problem(**vars(fine) | {"time": time})).objective) < 1e-5


def test_functions_in_time_have_the_optimum_of_the_forms():
    meshes = MeshHierarchy(UnitIntervalMesh(2), 1)
    ours, theirs = (solve_quietly(partial(stated, how=each, steps=2), meshes) for each in ("functions", "forms"))
    assert ours.converged
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-8)


def test_a_function_in_time_that_leaves_its_tape_is_blamed():
    problem = stated(UnitIntervalMesh(4), "forms")
    leaking = {"final_objective": lambda state, controls: float(assemble(state * dx)) * assemble(state * dx)}
    with pytest.raises(tr.ProblemError, match=r"final_objective\[0\]"):
        solve_quietly(tr.Problem(**vars(problem) | leaking))


def test_a_function_beside_an_interpolant_gets_the_one_control():
    mesh = UnitIntervalMesh(4)
    V = FunctionSpace(mesh, "CG", 1)
    u, v, m = Function(V), TestFunction(V), Function(V).assign(0.5)
    problem = tr.Problem(
        state=u,
        control=m,
        residual=(inner(grad(u), grad(v)) + (u - interpolate(exp(m), V)) * v) * dx,
        objective=lambda state, control: pyadjoint.log(assemble((state**2 + control**2) * dx)),
    )
    assert check_derivatives(problem, None)

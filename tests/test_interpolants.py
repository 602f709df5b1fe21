"""`interpolate` of the state, and of what varies in time, in observations, constraints and outputs, and beside a `Shape`."""

from functools import partial

import numpy as np
import pytest
from firedrake import *
from helpers import solve_quietly
from irksome import Dt
from test_shape_data import check_derivatives, near_the_start

import pde_tr as tr

pytestmark = [pytest.mark.long, pytest.mark.two_ranks]
DX, POINTS = dx(degree=4), [0.3, 0.7]


def symbols(mesh):
    V = FunctionSpace(mesh, "CG", 1)
    return Function(V), Function(V).assign(1), TestFunction(V), SpatialCoordinate(mesh)[0]


def steady(mesh, parts):
    u, q, v, x = symbols(mesh)
    residual = (inner(grad(u), grad(v)) / 10 + (u + u**3 - q * (1 + x)) * v) * DX
    return tr.Problem(**{"state": u, "control": q, "residual": residual} | parts(u, q))


def in_cells(value, u):
    return interpolate(value, FunctionSpace(u.function_space().mesh(), "DG", 0))


def at_nodes(value, u):
    return interpolate(value, u.function_space())


def test_observations_and_outputs_read_interpolants_of_the_state():
    def parts(u, q):
        seen = at_nodes(q * exp(u), u)
        return {
            "objective": [tr.Observation(seen**2, 0.5), tr.Observation(seen, [1.0, 2.0], points=POINTS)],
            "outputs": {"integral": in_cells(seen**2, u) * dx, "value": tr.AtPoints(seen, POINTS[:1])},
        }

    problem = steady(mesh := UnitIntervalMesh(6), parts)

    def plain(at):
        u, (q,) = at.user_state(), at.model.controls.to_user(at.point)
        seen = assemble(at_nodes(q * exp(u), u))
        read = PointEvaluator(mesh, np.array(POINTS)[:, None]).evaluate(seen)
        objective = assemble((seen**2 - 0.5) ** 2 * dx) / 2 + ((read - [1, 2]) ** 2).sum() / 2
        return {"objective": objective, "integral": assemble(assemble(in_cells(seen**2, u)) * dx), "value": read[0]}

    here, direction = near_the_start(problem, 0.3)
    check_derivatives(here, direction, lambda at: plain(at)["objective"])
    ends = [plain(here.nearby(here.point + each * direction)) for each in (1e-4, -1e-4)]
    for name, value in here.outputs().items():
        assert value == pytest.approx(plain(here)[name], rel=1e-10)
        assert here.output_derivative(name)(direction) == pytest.approx((ends[0][name] - ends[1][name]) / 2e-4, 1e-5)


@pytest.mark.parametrize("method", ["newton", "auto", "rom"])
@pytest.mark.parametrize("is_pointwise", [False, True])
def test_a_constraint_on_an_interpolant_is_that_on_what_it_equals(method, is_pointwise):
    """A slope is constant in each cell."""

    def parts(u, q, read):
        square, x = read(u.dx(0) ** 2, u), SpatialCoordinate(u.function_space().mesh())[0]
        limit = tr.Constraint(square if is_pointwise else square**2 * dx, upper=0.2)
        return {"objective": ((u - 2 * x) ** 2 + q**2 / 100) * dx, "constraints": limit}

    found, plain = (
        solve_quietly(partial(steady, parts=partial(parts, read=read)), UnitIntervalMesh(6), method=way, rtol=1e-6)
        for read, way in ((in_cells, method), (lambda value, u: value, "newton"))
    )
    assert found.converged, found.message
    assert found.objective == pytest.approx(plain.objective, rel=1e-4)
    assert found.objective > 0.1  # without the constraint it is far lower


def in_time(mesh, read, parts, has_shape=False):
    (u, q, v, x), t = symbols(mesh), Constant(0.0)
    source = read(t * x, u) + (1 + t) * read(t * q, u)
    return tr.Problem(
        state=u,
        control=[tr.Control(q, in_time=True), *([tr.Shape(mesh, fixed=1)] if has_shape else [])],
        residual=((Dt(u) + u**3 - source) * v + inner(grad(u), grad(v)) / 10) * DX,
        time=tr.Time(t, end=1.0, steps=2, initial=1.0),
        **parts(u, q, x, t),
    )


@pytest.mark.parametrize("has_shape", [False, True])
def test_interpolants_in_time_have_the_derivatives_of_what_they_equal(has_shape):
    """All operands are linear in each cell."""

    def solved(read):
        def parts(u, q, x, t):
            seen = read((1 + t) * u + q + x, u)
            observed = tr.Observation(seen**2, [[1.0], [2.0]], points=POINTS[:1], times=[0.5, 1])
            return {
                "objective": [observed, tr.Observation(seen, t), read(Dt(u), u) ** 2 * DX],
                "outputs": {"end": seen**2 * DX},
            }

        return near_the_start(in_time(UnitIntervalMesh(6), read, parts, has_shape))

    (here, direction), (plain, _) = solved(at_nodes), solved(lambda value, u: value)
    assert here.value == pytest.approx(plain.value, rel=1e-10)
    assert here.outputs() == pytest.approx(plain.outputs(), rel=1e-10)
    assert here.derivative.array == pytest.approx(plain.derivative.array, abs=1e-8)
    assert here.hessian(direction).array == pytest.approx(plain.hessian(direction).array, abs=1e-6)


def test_a_fit_in_time_reads_interpolants_under_a_constraint_on_one():
    def solved(read):
        def parts(u, q, x, t):
            observed = tr.Observation(read(t * u, u), [[1.0, 1.2], [2.0, 1.0]], points=POINTS, times=[0.5, 1])
            limit = tr.Constraint(read(t * u + q, u), upper=3)
            return {"objective": [observed, q**2 / 1000 * dx], "constraints": limit}

        return solve_quietly(in_time(UnitIntervalMesh(6), read, parts), rtol=1e-6)

    found, plain = solved(at_nodes), solved(lambda value, u: value)
    assert found.converged, found.message
    assert found.objective == pytest.approx(plain.objective, rel=1e-4)


def test_a_control_in_time_on_its_own_mesh_stays_in_space():
    def solved(is_apart):
        mesh, own = UnitIntervalMesh(6), IntervalMesh(3, -1, 2)
        (u, _, v, x), t = symbols(mesh), Constant(0.0)
        q = Function(FunctionSpace(own, "CG", 1)).interpolate(SpatialCoordinate(own)[0])
        problem = tr.Problem(
            state=u,
            control=[tr.Shape(mesh), *([tr.Control(q, in_time=True)] if is_apart else [])],
            residual=((Dt(u) - (at_nodes(q, u) if is_apart else x) ** 2) * v + inner(grad(u), grad(v))) * DX(mesh),
            objective=u**2 * DX,
            time=tr.Time(t, end=1.0, steps=2, initial=1.0),
        )
        moved = [Constant((0.2,)), *([q] if is_apart else [])]
        return problem, tr.simulate(problem, control=moved).objective

    (problem, value), (_, plain) = solved(True), solved(False)
    assert value == pytest.approx(plain, rel=1e-10)
    check_derivatives(*near_the_start(problem))

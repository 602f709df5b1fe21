"""`interpolate` of the state, and of what varies in time, in all parts of a problem, and beside a `Shape`."""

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


def reaction(mesh, has_shape=False, share=0.0):
    """The state starts at zero, where the interpolants have no slope. A `share` of the control is a boundary value."""
    u, q, v, x = symbols(mesh)
    conductivity = 1 + in_cells(at_nodes(u**2, u) + u.dx(0) ** 2, u)
    return tr.Problem(
        state=u,
        control=[q, *([tr.Shape(mesh)] if has_shape else [])],
        residual=(conductivity * inner(grad(u), grad(v)) / 10 + (at_nodes(q * u**3, u) - q) * v) * DX,
        bcs=DirichletBC(u.function_space(), share * q, 1),
        objective=((u - x) ** 2 + (q - 1) ** 2 / 10) * DX,
    )


@pytest.mark.parametrize("has_shape", [False, True])
def test_a_residual_may_interpolate_the_state(has_shape):
    problem = reaction(UnitIntervalMesh(6), has_shape, share=0.3)
    here, direction = near_the_start(problem)
    check_derivatives(here, direction)
    if not has_shape:  # plain Firedrake finds no residual
        u, (q,), v = here.user_state(), here.model.controls.to_user(here.point), problem.residual.arguments()[0]
        conductivity = 1 + assemble(in_cells(assemble(at_nodes(u**2, u)) + u.dx(0) ** 2, u))
        residual = assemble((conductivity * u.dx(0) * v.dx(0) / 10 + (assemble(at_nodes(q * u**3, u)) - q) * v) * DX)
        problem.bcs.zero(residual := residual.riesz_representation("l2"))
        assert norm(residual) < 1e-11


@pytest.mark.parametrize(
    "method",
    [
        "auto",
        "hierarchical",
        "projected",
        "rom",
        tr.SpaceMapping(hand_over=True),
        tr.Adaptive(space_tolerance=0.02, max_dofs=500),
    ],
    ids=str,
)
def test_every_method_solves_for_an_interpolated_state(method):
    result = solve_quietly(reaction, MeshHierarchy(UnitIntervalMesh(4), 2), method=method, rtol=1e-6)
    assert result.converged, result.message
    assert result.objective == pytest.approx(solve_quietly(reaction, result.mesh, method="newton").objective, rel=1e-4)


def test_a_thin_plate_does_not_lock_if_its_shear_is_interpolated():
    """Kirchhoff's clamped square sags by 0.00126532 of the load over the stiffness. Plain elements would hardly move."""
    mesh = UnitSquareMesh(16, 16, quadrilateral=True)
    W = FunctionSpace(mesh, "CG", 1) * VectorFunctionSpace(mesh, "CG", 1)
    state, load, edges = Function(W), Function(FunctionSpace(mesh, "R", 0), val=1.0), FunctionSpace(mesh, "RTCE", 1)
    (w, turn), (v, tilt) = split(state), TestFunctions(W)
    # The rule of the midpoints takes the place of the test function's interpolant.
    shear = 1e6 * inner(interpolate(grad(w) - turn, edges), grad(v) - tilt) * dx(degree=1)
    problem = tr.Problem(
        state=state,
        control=load,
        residual=(inner(sym(grad(turn)), grad(tilt)) - load * v) * dx + shear,
        bcs=[DirichletBC(W.sub(0), 0, "on_boundary"), DirichletBC(W.sub(1), 0, "on_boundary")],
        objective=tr.Observation(w, [1.0], points=[(0.5, 0.5)]),
    )
    result = solve_quietly(problem, [mesh], method="newton")
    assert result.converged
    assert 1 / float(result.control) == pytest.approx(0.00126532, rel=1e-2)


@pytest.mark.parametrize("jumps", [lambda u, q: u.dx(0), lambda u, q: q.dx(0)], ids=["state", "control"])
def test_an_interpolant_with_two_values_at_a_node_is_refused(jumps):
    problem = steady(UnitIntervalMesh(6), lambda u, q: {"objective": at_nodes(jumps(u, q), u) ** 2 * dx})
    with pytest.raises(tr.ProblemError, match="no single value"):
        tr.simulate(problem)


@pytest.mark.parametrize("scheme", ["sdirk2", "crank-nicolson", "newmark"])
def test_boundary_values_initial_values_and_sources_interpolate_the_time(scheme):
    def solved(read):
        (u, q, v, x), t = symbols(UnitIntervalMesh(6)), Constant(0.0)
        given, rate = read((1 + x) * cos(2 * t), u), Dt(u, 2) if scheme == "newmark" else Dt(u + u**3)
        problem = tr.Problem(
            state=u,
            control=q,
            residual=[((rate - q) * v + inner(grad(u), grad(v))) * DX, tr.AtPoints(-given * q * v, [0.4])],
            bcs=DirichletBC(u.function_space(), given, 1),
            objective=u**2 * DX,
            time=tr.Time(t, end=1.0, steps=3, initial=given, scheme=scheme),
        )
        return near_the_start(problem)[0]

    here, plain = solved(at_nodes), solved(lambda value, u: value)
    assert here.value == pytest.approx(plain.value, rel=1e-10)
    assert here.derivative.array == pytest.approx(plain.derivative.array, abs=1e-9)

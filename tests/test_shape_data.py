"""A `Shape` beside data of every kind, bounds, `L1` weights and the explicit scheme, and on special meshes.

The spline through which data are read keeps linear fields. So for those, plain Firedrake on the moved mesh is an oracle.
"""

import dataclasses
from functools import partial

import numpy as np
import pytest
from firedrake import *
from helpers import solve_quietly, values
from irksome import Dt
from shape_problems import HOLE, discs, holed, plain_objective, points_on, radii, torsion, travelling

import pde_tr as tr
from pde_tr.fem.context import Context
from pde_tr.fem.motion import carried_along
from pde_tr.fem.sampling import PointValues
from pde_tr.levels.levels import Levels, objective_of
from pde_tr.levels.new_mesh import restated_on
from pde_tr.problem.shape_checks import shape_of
from pde_tr.shapes.contact import overlaps

pytestmark = [pytest.mark.long, pytest.mark.two_ranks]
DX = dx(degree=4)


def near_the_start(problem, size=0.02):
    model, random = objective_of(problem, Context(accuracy=1e-13)), np.random.default_rng(COMM_WORLD.rank)
    start = model.controls.start
    shift, direction = (start.like(size * random.uniform(-1, 1, start.array.size)) for _ in range(2))
    return model.evaluate(start + shift), direction


def check_slope(here, direction, oracle):
    """The value and the Taylor order, against the `oracle` of a solution."""
    value, slope = oracle(here), here.slope(direction)
    assert here.value == pytest.approx(value, rel=1e-8)
    remainders = [oracle(here.nearby(here.point + each * direction)) - value - each * slope for each in (2e-3, 1e-3)]
    assert np.log2(remainders[0] / remainders[1]) == pytest.approx(2, abs=0.05)


def check_derivatives(here, direction, oracle=lambda at: at.value):
    """And the Hessian, against slopes."""
    check_slope(here, direction, oracle)
    ends = [here.nearby(here.point + each * direction) for each in (1e-3, -1e-3)]
    kinks = [here.space.slope(each.point, 0 * here.derivative) for each in ends]  # the lengths' own, on this mesh
    change = (ends[0].slope - ends[1].slope - kinks[0] + kinks[1]).array / 2e-3
    assert here.hessian(direction, 1e-12).array == pytest.approx(change, abs=1e-5 * np.abs(change).max())


def poisson(mesh, load=1.0, objective=lambda u: u**2 * DX, **parts):
    V = FunctionSpace(mesh, "CG", 1)
    u, v = Function(V), TestFunction(V)
    residual = (inner(grad(u), grad(v)) + (u - load) * v) * DX
    return tr.Problem(
        **{"state": u, "control": tr.Shape(mesh), "residual": residual, "objective": objective(u)} | parts
    )


def heat(mesh, objective, **parts):
    steady = poisson(mesh, SpatialCoordinate(mesh)[0])
    u, t = steady.state, Constant(0.0)
    return dataclasses.replace(
        steady,
        residual=steady.residual + Dt(u) * TestFunction(u.function_space()) * DX,
        objective=objective(u, t),
        time=tr.Time(t, end=1.0, steps=2, initial=1.0, scheme="implicit-euler"),
        **parts,
    )


def plain_heat(mesh):
    """The states at the times 0, 1/2 and 1."""
    steady = poisson(mesh, SpatialCoordinate(mesh)[0])
    u, states = steady.state, [Function(steady.state.function_space()).assign(1)]
    for _ in range(2):
        solve(steady.residual + 2 * (u - states[-1]) * TestFunction(u.function_space()) * DX == 0, u)
        states.append(u.copy(deepcopy=True))
    return states


def ramp(mesh, slope=1.0):
    x = SpatialCoordinate(mesh)
    return 4 + Constant(slope) * x[0] - x[1] / 2


def field(mesh, slope=1.0, degree=1):
    return Function(FunctionSpace(mesh, "CG", degree)).interpolate(ramp(mesh, slope))


def test_data_in_mixed_and_piola_mapped_spaces_stay_in_space_and_their_materials_move():
    def problem(mesh, material):
        x = SpatialCoordinate(mesh)
        data = Function(FunctionSpace(mesh, "RT", 1) * FunctionSpace(mesh, "CG", 1) * FunctionSpace(mesh, "DG", 0))
        data.sub(0).interpolate(x + Constant((1, 2)))
        data.sub(1).interpolate(ramp(mesh))
        data.sub(2).dat.data[:] = material
        flux, head, factor = split(data)
        wind = Function(FunctionSpace(mesh, "N1curl", 1)).interpolate(perp(x))
        return poisson(mesh, factor * head + div(flux), lambda u: inner(flux + wind, grad(u)) * u * DX)

    mesh = discs(0)[0]
    material = 1.0 + np.arange(len(Function(FunctionSpace(mesh, "DG", 0)).dat.data_ro)) % 2
    check_derivatives(*near_the_start(problem(mesh, material)), lambda at: plain_objective(problem(at.mesh, material)))


@pytest.mark.parametrize("kind", ["trajectory", "functions", "expressions"])
def test_data_of_many_times_stay_in_space(kind):
    mesh = discs(0)[0]
    fields, weights = [field(mesh, each) for each in (0.0, 1.0, 2.0)], [0.25, 0.5, 0.25]
    data, keywords = {
        "trajectory": (tr.Trajectory([0, 1], fields[::2]), {}),
        "functions": (fields, {"times": [0, 0.5, 1], "weight": weights}),
        "expressions": ([fields[0], fields[1], 2 * fields[1] - fields[0]], {"times": [0, 0.5, 1], "weight": weights}),
    }[kind]

    def oracle(at):
        states = enumerate(plain_heat(at.mesh))
        return sum(weights[n] / 2 * assemble((u - ramp(at.mesh, float(n))) ** 2 * dx) for n, u in states)

    check_derivatives(*near_the_start(heat(mesh, lambda u, t: tr.Observation(u, data, **keywords))), oracle)


def test_an_initial_value_in_the_states_own_function_stays_in_space():
    def problem(mesh, is_own):
        plain = heat(mesh, lambda u, t: u**2 * DX)
        initial = plain.state if is_own else ramp(mesh)
        found = dataclasses.replace(plain, time=dataclasses.replace(plain.time, initial=initial))
        found.state.interpolate(ramp(mesh))
        return found

    (own, direction), (plain, _) = (near_the_start(problem(discs(0)[0], each)) for each in (True, False))
    assert own.value == pytest.approx(plain.value, rel=1e-10)
    assert own.derivative.array == pytest.approx(plain.derivative.array, abs=1e-8)
    assert own.hessian(direction).array == pytest.approx(plain.hessian(direction).array, abs=1e-6)


@pytest.mark.parametrize("of_a_control", [False, True])
def test_a_bound_in_a_trajectory_stays_in_space(of_a_control):
    """As the same bound does, written with the position and the time."""

    def solved(is_given):
        mesh, wide = UnitIntervalMesh(4), IntervalMesh(3, -1, 3)
        V, x, t = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)[0], Constant(0.0)
        u, q, v = Function(V), Function(V), TestFunction(V)
        ends = [Function(FunctionSpace(wide, "CG", 1)).interpolate(k * SpatialCoordinate(wide)[0] / 4) for k in (1, 2)]
        bound = tr.Trajectory([0, 1], ends) if is_given else (1 + t) * x / 4
        problem = tr.Problem(
            state=u,
            control=[tr.Control(q, in_time=True, upper=bound if of_a_control else None), tr.Shape(mesh, fixed=1)],
            residual=((Dt(u) + u - q) * v + inner(grad(u), grad(v)) / 100) * dx,
            objective=((u - 1) ** 2 + q**2 / 10 + 4 * (x - 1.4)) * dx,
            constraints=[] if of_a_control else tr.Constraint(u, upper=bound),
            time=tr.Time(t, end=1.0, steps=2, initial=0.0, scheme="implicit-euler"),
        )
        return solve_quietly(problem, method="newton", rtol=1e-6)

    given, written = solved(True), solved(False)
    assert given.converged and written.converged
    assert assemble(1 * dx(given.mesh)) == pytest.approx(assemble(1 * dx(written.mesh)), rel=1e-4)
    assert assemble(1 * dx(given.mesh)) > 1.1
    assert given.objective == pytest.approx(written.objective, rel=1e-4)


@pytest.mark.parametrize("base", [UnitIntervalMesh, partial(UnitSquareMesh, 2)], ids=["layers", "prisms"])
def test_data_on_an_extruded_mesh_stay_in_space(base):
    def problem(mesh, is_given):
        x = SpatialCoordinate(mesh)
        load = ramp(mesh) + 3 * x[len(x) - 1]
        return poisson(mesh, Function(FunctionSpace(mesh, "CG", 1)).interpolate(load) if is_given else load)

    mesh = ExtrudedMesh(base(2), 3)
    (given, _), (written, _) = (near_the_start(problem(mesh, each)) for each in (True, False))
    assert given.value == pytest.approx(written.value, rel=1e-10)
    assert given.derivative.array == pytest.approx(written.derivative.array, abs=1e-8)


@pytest.mark.parametrize("base", [UnitIntervalMesh, partial(UnitSquareMesh, 3)], ids=["layers", "prisms"])
def test_a_field_on_an_extruded_mesh_is_read_in_the_right_cells(base):
    mesh = ExtrudedMesh(base(4), 5)
    data = Function(FunctionSpace(mesh, "CG", 2)).interpolate(sin(9 * sum(SpatialCoordinate(mesh))))
    points = np.random.default_rng(0).random((30, mesh.geometric_dimension))
    assert PointValues(data)(points)[0][:, 0] == pytest.approx(PointEvaluator(mesh, points).evaluate(data), abs=1e-10)


def with_gaps(mesh, slope=1.0):
    """Known where x < 0.3."""
    data = field(mesh, slope)
    data.dat.data[mesh.coordinates.dat.data_ro[:, 0] > 0.3 + 1e-9] = np.nan
    return data


@pytest.mark.parametrize("in_time", [False, True])
def test_gaps_have_their_derivatives(in_time):
    mesh = discs(0)[0]
    history = tr.Trajectory([0, 1], [field(mesh), with_gaps(mesh, 2.0)])
    if in_time:
        problem = heat(mesh, lambda u, t: tr.Observation(u, history))
    else:
        problem = poisson(mesh, objective=lambda u: tr.Observation(u, with_gaps(mesh), loss="cauchy"))
    check_derivatives(*near_the_start(problem))


def test_a_gap_stays_in_space_up_to_a_cell():
    """The state is 1, and the unit square moves left by 0.4. Then 0.7 of its width have data, and not 0.3."""
    errors = []
    for cells in (10, 20, 40):
        mesh, wide = UnitSquareMesh(cells, cells), RectangleMesh(2 * cells, cells, 1, 1, -1, 0)
        problem = poisson(mesh, objective=lambda u, wide=wide: tr.Observation(u, with_gaps(wide)))
        exact = assemble((1 - ramp(known := RectangleMesh(1, 1, 0.3, 1, -0.4, 0))) ** 2 / 2 * dx(known))
        errors.append(abs(tr.simulate(problem, control=Constant((-0.4, 0))).objective / exact - 1))
    assert (np.multiply(errors, (10, 20, 40)) < 1 / 0.7).all()


def test_data_of_many_times_outlast_a_new_mesh():
    """Half the square of the data is the cost of `travelling`, up to a constant."""
    mesh, whole = holed(8, 2), RectangleMesh(32, 16, 2, 1, -2, -1)
    x, plain = SpatialCoordinate(whole) - Constant((1, 0)), travelling(mesh)
    data = Function(FunctionSpace(whole, "CG", 1)).interpolate(sqrt(2 * (11 - inner(x, x))))
    u, t = plain.state, Constant(0.0)
    problem = dataclasses.replace(
        plain,
        residual=(Dt(u) + u) * TestFunction(u.function_space()) * dx,
        objective=tr.Observation(u, tr.Trajectory([0, 1], [data, data])),
        time=tr.Time(t, end=1.0, steps=1, initial=0.0, scheme="implicit-euler"),
    )
    result = solve_quietly(problem)
    assert result.converged, result.message
    assert "meshed anew" in result.message
    radii = np.linalg.norm(points_on(result.mesh, HOLE) - [1, 0], axis=1)
    assert radii.mean() == pytest.approx(pi**-0.5, abs=0.02)
    assert radii == pytest.approx(
        pi**-0.5, abs=pi**0.5 / radii.size
    )  # half an edge: the new mesh differs with the ranks


def test_a_new_mesh_reads_observed_data_on_the_users_own():
    mesh = discs(0)[0]
    history, gappy = tr.Trajectory([0, 1], [field(mesh)] * 2), with_gaps(mesh)
    problem = heat(mesh, lambda u, t: [tr.Observation(u, history), tr.Observation(u, gappy)])
    problem = dataclasses.replace(problem, constraints=tr.Constraint(problem.state, upper=history))
    restated = restated_on(Levels(problem, None, None, Context()), discs(1, "small")[-1])
    assert restated.objective[0].data is history and restated.objective[1].data is gappy
    assert restated.constraints.upper is history


def test_the_explicit_scheme_follows_the_shape():
    def parts(mesh):
        V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
        u, v = Function(V), TestFunction(V)
        return u, v, 2 + x[0], (inner(grad(u), grad(v)) - x[1] * v) * dx, x[0] * x[1]

    def oracle(at):
        u, v, density, force, initial = parts(at.mesh)
        mass, damping = (values(assemble(each * v * dx)) for each in (density, 0.3))
        before, now = None, values(u.interpolate(initial)).copy()
        for _ in range(4):
            u.dat.data[:] = now
            push = -(0.05**2) * values(assemble(force))
            if before is None:
                before, now = now, now + push / mass / 2
            else:
                before, now = (
                    now,
                    (push + mass * (2 * now - before) + 0.025 * damping * before) / (mass + 0.025 * damping),
                )
        u.dat.data[:] = now
        return assemble(u**2 * dx)

    u, v, density, force, initial = parts(mesh := discs(0)[0])
    problem = tr.Problem(
        state=u,
        control=tr.Shape(mesh),
        residual=(density * Dt(u, 2) + 0.3 * Dt(u)) * v * dx + force,
        objective=[],
        final_objective=u**2 * dx,
        time=tr.Time(Constant(0.0), end=0.2, steps=4, initial=initial, scheme="explicit"),
    )
    check_derivatives(*near_the_start(problem), oracle)


L1_TERMS = {
    "quadratic": ("CG", 2, lambda q: q, dx),
    "quadratic on the boundary": ("CG", 2, lambda q: q, ds),
    "broken": ("DG", 2, lambda q: q, dx),
    "linear": ("CG", 1, lambda q: q, dx),
    "gradient": ("CG", 1, grad, dx),
}


@pytest.mark.parametrize("kind", L1_TERMS)
def test_an_l1_term_of_any_degree_has_a_weight_that_stays_in_space(kind):
    """The oracle is the same problem with no `Shape`."""
    family, degree, expression, measure = L1_TERMS[kind]

    def problem(q, *more):
        mesh = q.function_space().mesh()
        term = tr.L1(expression(q), weight=field(mesh), measure=measure)
        return poisson(mesh, q, lambda u: [u**2 * DX, term], control=[q, *more])

    def oracle(at):
        return tr.simulate(problem(carried_along(at.model.controls.to_user(at.point)[0], at.mesh))).objective

    mesh = discs(0)[0]
    q = Function(FunctionSpace(mesh, family, degree)).interpolate(sin(3 * SpatialCoordinate(mesh)[0] + 0.3))
    check_derivatives(*near_the_start(problem(q, tr.Shape(mesh))), oracle)


def test_an_l1_weight_may_vary_in_time():
    def problem(q, *more):
        mesh = q.function_space().mesh()
        x = SpatialCoordinate(mesh)

        def terms(u, t):
            return [u * q * DX, tr.L1(q, weight=2 + t * x[0]), tr.L1(grad(q), weight=2 + t * x[1])]

        return heat(mesh, terms, control=[q, *more])

    def oracle(at):
        return tr.simulate(problem(carried_along(at.model.controls.to_user(at.point)[0], at.mesh))).objective

    mesh = discs(0)[0]
    q = Function(FunctionSpace(mesh, "CG", 1)).interpolate(sin(3 * SpatialCoordinate(mesh)[0] + 0.3))
    check_derivatives(*near_the_start(problem(q, tr.Shape(mesh))), oracle)


@pytest.mark.parametrize("degree", [0, 1])
def test_a_controls_bound_stays_in_space(degree):
    """On the shape that is found, the load is the optimum of a problem with no `Shape`."""

    def problem(mesh, has_shape=True):
        q = Function(FunctionSpace(mesh, "CG" if degree else "DG", degree)).assign(0.5)
        upper = field(mesh) / 5 if degree else ramp(mesh) / 5
        return torsion(
            mesh,
            constraints=None if has_shape else lambda u, x: (),
            control=lambda *_: [tr.Control(q, lower=0.1, upper=upper), *[tr.Shape(mesh)] * has_shape],
            residual=lambda u, v, x: (inner(grad(u), grad(v)) - q * v) * dx,
            objective=lambda u, v, x: (0.07 * q**2 - u) * dx,
        )

    result = solve_quietly(problem, discs(1))
    assert result.converged, result.message
    still = solve_quietly(problem(result.mesh, has_shape=False), method="newton")
    assert result.objective == pytest.approx(still.objective, rel=1e-4)
    assert values(result.control[0]) == pytest.approx(values(still.control[0]), abs=2e-3)
    assert max(COMM_WORLD.allgather(values(result.multipliers[3]).max())) > 0.01


def test_a_constraints_bounds_stay_in_space():
    """Two oblique walls hold the bar, whether they are stated by bounds or by the expression."""

    def held(u, *limits):
        return [*torsion(u.function_space().mesh()).constraints, *limits]

    def by_bounds(u, x):
        wall = field(u.function_space().mesh(), 0.2) + x[1] / 2 - 4
        return held(u, tr.Constraint(x[1], lower=wall - 0.9, upper=wall + 0.9, measure=ds))

    def by_expression(u, x):
        return held(u, tr.Constraint(x[1] - 0.2 * x[0], lower=-0.9, upper=0.9, measure=ds))

    one, other = (solve_quietly(partial(torsion, constraints=each), discs(1)) for each in (by_bounds, by_expression))
    assert one.converged and other.converged
    assert one.objective == pytest.approx(other.objective, rel=1e-3)
    heights = np.concatenate(COMM_WORLD.allgather(one.mesh.coordinates.dat.data_ro @ [-0.2, 1]))
    assert (heights.min(), heights.max()) == pytest.approx((-0.9, 0.9), abs=3e-4)


def test_bounds_on_another_control_leave_the_coarse_levels_their_shape():
    mesh = discs(1)[-1]
    q = Function(FunctionSpace(mesh, "R", 0), val=0.5)
    levels = Levels(poisson(mesh, q, control=[q, tr.Shape(mesh)]), None, [(0, 1), None], Context())
    coarse = discs(0)[0]
    assert shape_of(levels.statement(coarse)).function_space().mesh() is coarse


def ball(mesh):
    """The best domain is where the load is negative: the unit ball."""
    x = SpatialCoordinate(mesh)
    return poisson(mesh, inner(x, x) - 1, lambda u: u * DX)


def test_curved_tetrahedra_become_a_ball():
    flat = UnitBallMesh(1)
    x = SpatialCoordinate(flat)
    mesh = Mesh(Function(VectorFunctionSpace(flat, "CG", 2)).interpolate(as_vector([1.1 * x[0], 0.9 * x[1], x[2]])))
    result = solve_quietly(ball(mesh))
    assert result.converged, result.message
    assert result.objective == pytest.approx(plain_objective(ball(result.mesh)), rel=1e-8)
    assert result.objective == pytest.approx(-8 * pi / 15, rel=1e-3)
    assert radii(result.mesh) == pytest.approx(1, abs=0.02)


def test_a_submesh_moves_and_leaves_its_parent_as_it_was():
    parent = RectangleMesh(8, 8, 1.6, 1.6, -1.6, -1.6, diagonal="crossed")
    x, before = SpatialCoordinate(parent), values(parent.coordinates)
    marks = Function(FunctionSpace(parent, "DG", 0)).interpolate(conditional(max_value(*map(abs, x)) < 0.8, 1, 0))
    result = solve_quietly(ball(Submesh(RelabeledMesh(parent, [marks], [7]), 2, 7)))
    assert result.converged, result.message
    assert result.objective == pytest.approx(-pi / 2, rel=2e-3)
    assert np.array_equal(values(parent.coordinates), before)


def moved_by(at):
    """Plain Firedrake's mesh for a solution."""
    (shift,) = at.model.controls.to_user(at.point)
    mesh = shift.function_space().mesh()
    return Mesh(Function(mesh.coordinates.function_space()).interpolate(SpatialCoordinate(mesh) + shift))


def channel(mesh):
    """Periodic along its walls, with a flux that varies along them."""
    plain, x = poisson(mesh, SpatialCoordinate(mesh)[1]), SpatialCoordinate(mesh)
    V = plain.state.function_space()
    return dataclasses.replace(
        plain,
        residual=plain.residual + sin(2 * pi * x[0]) * TestFunction(V) * ds(degree=4),
        bcs=DirichletBC(V, x[1] ** 2, 3),
    )


def in_layers(mesh):
    """The oracle has an expression in place of the data."""
    load = field(RectangleMesh(2, 2, 2, 2, -1, -1)) if mesh.name == "at_rest" else ramp(mesh)
    plain, x = poisson(mesh), SpatialCoordinate(mesh)
    u, V = plain.state, plain.state.function_space()
    return dataclasses.replace(
        plain,
        residual=plain.residual + load * TestFunction(V) * (ds_t(mesh, degree=2) + ds_v(1, domain=mesh, degree=2)),
        bcs=DirichletBC(V, x[0] * x[1], "bottom"),
        objective=u**2 * DX + x[1] * avg(u) * dS_h(degree=2),
    )


MESHES = {
    "periodic": (channel, lambda: PeriodicUnitSquareMesh(4, 3, direction="x")),
    "periodic quadrilaterals": (channel, lambda: PeriodicUnitSquareMesh(4, 3, direction="x", quadrilateral=True)),
    "extruded": (in_layers, lambda: ExtrudedMesh(UnitIntervalMesh(4), 3, name="at_rest")),
}


@pytest.mark.parametrize("kind", MESHES)
def test_periodic_and_extruded_meshes_have_their_derivatives(kind):
    problem, mesh = MESHES[kind]
    check_derivatives(*near_the_start(problem(mesh())), lambda at: plain_objective(problem(moved_by(at))))


def wave(x):
    return 1 + 0.2 * sin(2 * pi * x[0] + 1)


def below_a_wave(mesh, **keywords):
    """The best domain ends where the load is zero. Its objective is minus half the mean square of that height."""
    x = SpatialCoordinate(mesh)
    return poisson(mesh, x[len(x) - 1] - wave(x), lambda u: u * DX, control=tr.Shape(mesh, **keywords))


WAVES = {
    "periodic": (lambda: MeshHierarchy(PeriodicUnitSquareMesh(8, 4, direction="x"), 1), {"fixed": 3}, 4),
    "extruded": (lambda: ExtrudedMesh(UnitIntervalMesh(16), 4), {"fixed": "bottom", "sliding": (1, 2)}, "top"),
    "prisms": (lambda: ExtrudedMesh(UnitSquareMesh(16, 2), 2), {"sliding": (1, 2, 3, 4, "bottom")}, "top"),
}


@pytest.mark.parametrize("kind", WAVES)
def test_periodic_and_extruded_meshes_find_a_wavy_wall(kind, shared_folder):
    mesh, keywords, wall = WAVES[kind]
    result = solve_quietly(partial(below_a_wave, **keywords), mesh(), output=shared_folder)
    assert result.converged, result.message
    assert result.objective == pytest.approx(-0.51, rel=1e-4)
    x = SpatialCoordinate(result.mesh)
    assert assemble((x[len(x) - 1] - wave(x)) ** 2 * (ds_t if wall == "top" else ds(wall))) < 0.01**2
    loaded = tr.load(shared_folder)
    assert assemble(loaded.state * dx) == pytest.approx(result.objective, rel=1e-10)
    again = solve_quietly(partial(below_a_wave, **keywords), mesh(), start=loaded, max_iterations=0)
    assert again.objective == pytest.approx(result.objective, rel=1e-8)
    assert tr.simulate(below_a_wave(result.mesh)).objective == pytest.approx(result.objective, rel=1e-8)


def test_an_inclusion_becomes_round_in_a_cell_with_no_boundary():
    """It lies across the seam, and has the least perimeter for its area."""
    mesh = PeriodicUnitSquareMesh(12, 12, diagonal="crossed")
    x, inside = SpatialCoordinate(mesh), Function(FunctionSpace(mesh, "DG", 0))
    inside.interpolate(conditional(And(abs(x[0] - 0.5) > 0.25, abs(x[1] - 0.5) < 0.25), 1, 0))
    area = tr.Constraint(inside * dx, lower=0.25, upper=0.25)
    result = solve_quietly(poisson(mesh, objective=lambda u: abs(jump(inside)) * dS, constraints=area))
    assert result.converged, result.message
    assert result.objective == pytest.approx(pi**0.5, rel=5e-3)


@pytest.mark.parametrize(
    "base", [UnitIntervalMesh, partial(UnitSquareMesh, 2), partial(UnitSquareMesh, 2, quadrilateral=True)]
)
def test_the_ends_of_an_extruded_mesh_that_is_bent_into_a_ring_meet(base):
    for turns in (0.98, 1.02):
        mesh = ExtrudedMesh(base(2), 16)
        points = mesh.coordinates.dat.data
        ring = (2 + points[:, 0]) * np.exp(2j * pi * turns * points[:, -1])
        points[:, 0], points[:, -1] = ring.real, ring.imag
        assert bool(overlaps(mesh)) == (turns > 1)


def test_twisted_sides_are_no_contact():
    mesh = ExtrudedMesh(UnitSquareMesh(2, 2), 3)
    points = mesh.coordinates.dat.data
    turned = (points[:, 0] + 1j * points[:, 1]) * np.exp(1j * points[:, 2])
    points[:, 0], points[:, 1] = turned.real, turned.imag
    assert overlaps(mesh) == 0


def test_a_wall_meets_itself_across_the_seam():
    """A thin band meanders. Its loops are about 1/4 + 2 reach wide, and the period is 1."""
    for reach in (0.3, 0.45):
        mesh = PeriodicUnitSquareMesh(200, 1, direction="x")
        s, across = mesh.coordinates.dat.data_ro.T
        line = s - reach * np.sin(4 * pi * s) + 1j * np.sin(2 * pi * s)
        tangent = 1 - 4 * pi * reach * np.cos(4 * pi * s) + 2j * pi * np.cos(2 * pi * s)
        band = line + 0.03j * across * tangent / abs(tangent)
        mesh.coordinates.dat.data[:] = np.column_stack([band.real, band.imag])
        assert bool(overlaps(mesh)) == (reach > 0.375)


def test_rigid_motions_follow_the_shape_in_time():
    """A free body that is heated. Its load is out of balance, and the objective sees its rigid motions."""

    def problem(mesh, has_shape=False):
        W, x = VectorFunctionSpace(mesh, "CG", 1) * FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
        state, q = Function(W), Function(FunctionSpace(mesh, "R", 0), val=1.0)
        (u, warmth), (v, w) = split(state), TestFunctions(W)
        rigid = VectorSpaceBasis(
            [Function(W.sub(0)).interpolate(as_vector(each)) for each in ([1, 0], [0, 1], perp(x))]
        )
        rigid.orthonormalize()
        null = MixedVectorSpaceBasis(W, [rigid, W.sub(1)])
        forces = inner(sym(grad(u)), grad(v)) - warmth * div(v) - x[0] * v[1]
        return tr.Problem(
            state=state,
            control=tr.Shape(mesh) if has_shape else q,
            residual=(forces + (Dt(warmth) - q * x[0]) * w + inner(grad(warmth), grad(w))) * dx,
            objective=inner(u - perp(x), u - perp(x)) * dx,
            time=tr.Time(Constant(0.0), end=1.0, steps=2, initial=[None, 0.0]),
            solver_options={"nullspace": null, "transpose_nullspace": null},
        )

    here, direction = near_the_start(problem(discs(0)[0], has_shape=True))
    check_slope(here, direction, lambda at: tr.simulate(problem(at.mesh)).objective)

"""A `Shape` beside points, interpolants, priors and `L1` terms, in two dimensions."""

import dataclasses
import re
from functools import partial

import numpy as np
import pytest
from firedrake import *
from helpers import solve_quietly, values
from irksome import Dt
from shape_problems import HOLE, OUTER, discs, holed, points_on, radii, torsion, travelling

import pde_tr as tr
from pde_tr.fem.context import Context
from pde_tr.fem.motion import carried_along
from pde_tr.levels.levels import objective_of
from pde_tr.running.taylor import check_derivatives

INSIDE, ON_THE_WALL = [(0.41, 0.47), (0.6, 0.5)], [(0.0, 0.3)]


def at_points(mesh):
    """Gradients at points, a dipole, data in a `Function` that the residual reads too, and an interpolant of the state."""
    V, x = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)
    u, v, s = Function(V), TestFunction(V), Function(FunctionSpace(mesh, "R", 0), val=0.7)
    return tr.Problem(
        state=u,
        control=[tr.Shape(mesh, fixed=1), s],
        residual=[(inner(grad(u), grad(v)) + (u - x[1]) * v) * dx, tr.AtPoints(s * (v + v.dx(0) / 9), INSIDE[:1])],
        objective=[
            tr.Observation(u.dx(1) * x[0], x[1], points=INSIDE + ON_THE_WALL),
            interpolate(u.dx(0) * x[0], FunctionSpace(mesh, "DG", 0)) ** 2 * dx,
        ],
        outputs={"value": tr.AtPoints(u, INSIDE[1:])},
    )


def on_its_own_mesh(mesh):
    own = RectangleMesh(5, 5, 2, 2, -1, -1)
    y, V = SpatialCoordinate(own), FunctionSpace(mesh, "CG", 1)
    m = Function(VectorFunctionSpace(own, "CG", 2)).interpolate(as_vector([y[0] ** 2 - y[1], y[0] * y[1]]))
    u, v, ours = Function(V), TestFunction(V), interpolate(m, VectorFunctionSpace(mesh, "CG", 1))
    return tr.Problem(
        state=u,
        control=[m, tr.Shape(mesh, fixed=1)],
        residual=(exp(ours[0]) * inner(grad(u), grad(v)) + (u - ours[1]) * v) * dx(mesh, degree=2),
        objective=[u**2 * dx + inner(m - y, m - y) / 100 * dx(own), tr.Prior(m, mean=y, sigma=30.0, length=1.0)],
    )


@pytest.mark.long
@pytest.mark.two_ranks
@pytest.mark.parametrize("problem", [at_points, on_its_own_mesh])
def test_derivatives_have_their_taylor_orders(problem, capsys):
    assert check_derivatives(problem, mesh := UnitSquareMesh(5, 5))
    orders = [float(each) for each in re.findall(r"falls with order (\S+),", capsys.readouterr().out)]
    assert mesh.comm.rank or orders == pytest.approx([2, 3], abs=0.15)


@pytest.mark.long
@pytest.mark.two_ranks
def test_points_stay_where_they_are_in_space():
    result = solve_quietly(at_points, UnitSquareMesh(5, 5), max_iterations=2)
    assert np.abs(values(result.control[0])).max() > 0.01
    again = tr.simulate(at_points, result.mesh, [0, result.control[1]])
    assert result.objective == pytest.approx(again.objective, rel=1e-8)
    assert result.outputs["value"] == pytest.approx(PointEvaluator(result.mesh, INSIDE[1:]).evaluate(result.state)[0])


def round_a_hole(mesh, points, data):
    V = FunctionSpace(mesh, "CG", 1)
    u, v = Function(V), TestFunction(V)
    return tr.Problem(
        state=u,
        control=tr.Shape(mesh, fixed=OUTER),
        residual=inner(grad(u), grad(v)) * dx - v * ds(OUTER),
        bcs=DirichletBC(V, 0, HOLE),
        objective=[tr.Observation(u, data, points=points), Constant(1e-3) * ds(HOLE, domain=mesh)],
    )


@pytest.mark.long
@pytest.mark.two_ranks
def test_a_hole_is_found_from_sensors_on_the_wall_and_inside():
    along = np.linspace(-1.9, 1.9, 9)
    points = [*((x, y) for x in along for y in (-1, 1)), (-2, 0.1), (2, 0.1), (1.3, 0.2), (0.9, -0.4)]
    truth = holed(16, 2)
    x, y = truth.coordinates.dat.data.T
    x += 0.4 * np.interp(x, [-2, -1.5, -0.5, 2], [0, 1, 1, 0]) * np.interp(abs(y), [0.5, 1], [1, 0])
    state = tr.simulate(round_a_hole(truth, points, np.zeros(len(points)))).state
    data = PointEvaluator(state.function_space().mesh(), points).evaluate(state)
    result = solve_quietly(partial(round_a_hole, points=points, data=data), MeshHierarchy(holed(8, 2), 1))
    assert result.converged
    assert result.terms[0] < 1e-3
    assert result.terms[0] == pytest.approx(
        ((PointEvaluator(result.mesh, points).evaluate(result.state) - data) ** 2).sum() / 2
    )
    rim = points_on(result.mesh, HOLE)
    assert (rim.min(axis=0) + rim.max(axis=0)) / 2 == pytest.approx([-0.6, 0], abs=0.05)


@pytest.mark.long
def test_a_hole_that_would_have_to_swallow_a_sensor_is_not_reported_as_converged():
    def problem(mesh):
        plain = travelling(mesh)
        sensor = tr.Observation(plain.state, [0.0], points=[(0.9, 0.05)], weight=1e-6)
        return dataclasses.replace(plain, objective=[plain.objective, sensor])

    assert solve_quietly(problem, holed(8, 2)).status == "poor_mesh"


def sparse_load(mesh, expression=lambda q, x: q, degree=1, **keywords):
    V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    u, v, q = Function(V), TestFunction(V), Function(FunctionSpace(mesh, "CG" if degree else "DG", degree))
    return tr.Problem(
        state=u,
        control=[q.interpolate(sin(3 * x[0] + 0.3)), tr.Shape(mesh)],
        residual=(inner(grad(u), grad(v)) - q * v) * dx,
        bcs=DirichletBC(V, 0, "on_boundary"),
        objective=[(q**2 / 2 - u) * dx, tr.L1(expression(q, x), weight=(1 + x[0] ** 2) / 10, **keywords)],
        constraints=torsion(mesh).constraints,
    )


@pytest.mark.long
@pytest.mark.two_ranks
@pytest.mark.parametrize(("degree", "measure"), [(0, dx), (1, dx), (1, ds)])
def test_an_l1_term_has_its_value_and_its_derivatives_on_the_moved_mesh(degree, measure):
    mesh, random = discs(0)[0], np.random.default_rng(COMM_WORLD.rank)
    problem = sparse_load(mesh, lambda q, x: 2 * q - 0.1, degree, measure=measure)
    model = objective_of(tr.Problem(**vars(problem) | {"constraints": ()}), Context(accuracy=1e-13))
    start = model.controls.start
    shift, direction = (start.like(0.02 * random.uniform(-1, 1, start.array.size)) for _ in range(2))
    here = model.evaluate(start + shift)
    q = model.controls.to_user(here.point)[0]
    sizes = Function(q.function_space().reconstruct(mesh=here.mesh), val=np.abs(2 * q.dat.data_ro_with_halos - 0.1))
    weight = (1 + SpatialCoordinate(here.mesh)[0] ** 2) / 10
    assert here.terms[1] == pytest.approx(assemble(weight * sizes * measure), rel=1e-12)
    ends = [here.nearby(here.point + each * direction) for each in (1e-4, -1e-4)]
    kinks = here.space.nonsmooth_change(ends[1].point, ends[0].point)
    assert ends[0].value - ends[1].value == pytest.approx(2e-4 * here.derivative(direction) + kinks, rel=1e-6)
    change = (ends[0].slope - ends[1].slope).array / 2e-4  # no unknown is at a kink, so the slope is the derivative
    assert here.hessian(direction, 1e-12).array == pytest.approx(change, abs=1e-7 * np.abs(change).max())


@pytest.mark.long
@pytest.mark.two_ranks
def test_a_sparse_load_is_optimised_with_the_shape():
    results = [solve_quietly(sparse_load, discs(2), method=each) for each in ("auto", "newton")]
    assert all(each.converged for each in results)
    assert results[0].objective == pytest.approx(results[1].objective, rel=1e-2)
    assert 0.2 < np.mean(values(results[0].control[0]) == 0) < 0.9


COUPLING = {
    "gradient": {"expression": lambda q, x: grad(q)},
    "jumps": {"expression": lambda q, x: jump(q), "degree": 0, "measure": dS},
    "group": {"expression": lambda q, x: as_vector([q, q - 1])},
}


@pytest.mark.long
@pytest.mark.two_ranks
@pytest.mark.parametrize("kind", [*COUPLING, "in time"])
def test_a_coupling_l1_term_has_its_value_and_its_derivatives_on_the_moved_mesh(kind):
    mesh, random, t = discs(0)[0], np.random.default_rng(COMM_WORLD.rank), Constant(0.0)
    problem = dataclasses.replace(sparse_load(mesh, **COUPLING.get(kind, COUPLING["gradient"])), constraints=())
    if kind == "in time":
        (q, shape), u, (form, term) = problem.control, problem.state, problem.objective
        problem = dataclasses.replace(
            problem,
            control=[tr.Control(q, in_time=True), shape],
            residual=problem.residual + Dt(u) * TestFunction(u.function_space()) * dx,
            objective=[form, term, tr.L1(grad((1 + t) * q + Dt(q)), weight=0.1)],
            time=tr.Time(t, end=1.0, steps=2, initial=0.0),
        )
    model = objective_of(problem, Context(accuracy=1e-13))
    start = model.controls.start
    shift, direction = (start.like(0.02 * random.uniform(-1, 1, start.array.size)) for _ in range(2))
    here = model.evaluate(start + shift)
    if kind in ("gradient", "jumps"):
        q, x = carried_along(model.controls.to_user(here.point)[0], here.mesh), SpatialCoordinate(here.mesh)
        size, measure = (sqrt(inner(grad(q), grad(q))), dx) if kind == "gradient" else (abs(jump(q)), dS)
        assert here.terms[1] == pytest.approx(assemble((1 + x[0] ** 2) / 10 * size * measure), rel=1e-12)
    ends = [here.nearby(here.point + each * direction) for each in (1e-5, -1e-5)]
    assert ends[0].value - ends[1].value == pytest.approx(2e-5 * here.slope(direction), rel=1e-6)
    fixed = [here.space.slope(each.point, 0 * here.derivative) for each in ends]  # the lengths' own, on this mesh
    change = (ends[0].slope - ends[1].slope - fixed[0] + fixed[1]).array / 2e-5
    assert here.hessian(direction, 1e-12).array == pytest.approx(change, abs=1e-5 * np.abs(change).max())


@pytest.mark.long
@pytest.mark.two_ranks
@pytest.mark.parametrize("kind", COUPLING)
def test_a_load_with_a_coupling_l1_term_is_optimised_with_the_shape(kind):
    """On the shape that is found, the load is the optimum of a problem with no `Shape`."""
    problem = partial(sparse_load, **COUPLING[kind])
    result = solve_quietly(problem, discs(1), method="newton" if kind == "jumps" else "auto")
    assert result.converged
    start = problem(discs(1)[-1])
    start = solve_quietly(dataclasses.replace(start, control=start.control[0], constraints=()), method="newton")
    assert result.objective < start.objective - 1e-3 * abs(start.objective)
    still = problem(result.mesh)
    still = solve_quietly(dataclasses.replace(still, control=still.control[0], constraints=()), method="newton")
    assert result.objective == pytest.approx(still.objective, rel=1e-6)


@pytest.mark.long
@pytest.mark.parametrize(
    ("words", "keywords"),
    [
        ("its kinks would move", {"expression": lambda q, x: q - x[0]}),
        ("only as a whole", {"expression": lambda q, x: q.dx(0)}),
    ],
)
def test_an_l1_term_that_cannot_follow_the_mesh_is_refused(words, keywords):
    with pytest.raises(tr.ProblemError, match=words):
        solve_quietly(partial(sparse_load, **keywords), discs(0), callback=pytest.fail)


@pytest.mark.long
@pytest.mark.two_ranks
@pytest.mark.parametrize("error", [1e-3, None])
def test_adaptivity_finds_the_stiffest_bar_within_its_estimate(error):
    result = solve_quietly(torsion(discs(0)[0]), method=tr.Adaptive(error=error))
    assert result.converged
    assert 1 < result.error_estimate / abs(result.objective + pi / 8) < 1.5
    assert result.error_estimate < 1e-3
    assert radii(result.mesh) == pytest.approx(1, abs=2e-3)


@pytest.mark.long
@pytest.mark.two_ranks
def test_rom_finds_newtons_shape_with_fewer_full_solves():
    reduced, full = (solve_quietly(torsion, [discs(2)[-1]], method=each) for each in ("rom", "newton"))
    assert reduced.converged
    assert {row["model"] for row in reduced.history if row["accepted"]} == {"reduced"}
    assert reduced.objective == pytest.approx(full.objective, rel=1e-3)
    assert reduced.counts["linear_solves"] < full.counts["linear_solves"]
    refined = solve_quietly(torsion(discs(0)[0]), method=tr.ROM(adaptive=tr.Adaptive(error=2e-3)))
    assert refined.converged
    assert "reduced" in {row["model"] for row in refined.history}
    assert abs(refined.objective + pi / 8) <= refined.error_estimate <= 2e-3


def half_disc(mesh):
    """The arc 1 is fixed, and the rest starts as a roof. The stiffest such bar is round."""
    return torsion(
        mesh,
        constraints=lambda u, x: tr.Constraint(1 * dx(mesh), lower=pi, upper=pi),
        control=lambda *_: tr.Shape(mesh, fixed=1),
    )


@pytest.mark.long
@pytest.mark.two_ranks
def test_adaptivity_moves_new_vertices_onto_the_fixed_curve_alone():
    mesh = UnitDiskMesh(1)
    x = SpatialCoordinate(mesh)
    facets = FunctionSpace(mesh, "HDiv Trace", 0)
    outer = assemble(TestFunction(facets) * ds).dat.data_ro_with_halos > 0
    heights = Function(facets).interpolate(x[1]).dat.data_ro_with_halos
    mesh = RelabeledMesh(mesh, [Function(facets, val=1.0 * (outer & (s * heights > 0))) for s in (-1, 1)], [1, 2])

    def onto_circle(points):
        return points / np.linalg.norm(points, axis=1, keepdims=True)

    result = solve_quietly(half_disc, mesh, method=tr.Adaptive(error=2e-3, boundary=onto_circle))
    assert result.converged
    assert abs(result.objective + pi / 8) <= result.error_estimate <= 2e-3
    assert np.linalg.norm(points_on(result.mesh, 1), axis=1) == pytest.approx(1, abs=1e-12)
    with pytest.raises(tr.ProblemError, match="only for fixed parts"):
        solve_quietly(half_disc, mesh, method=tr.Adaptive(boundary={2: onto_circle}), callback=pytest.fail)


@pytest.mark.long
@pytest.mark.two_ranks
def test_adaptivity_finds_a_shapes_outputs_within_their_estimate():
    """On the unit disc, the state is (1 - r²) / 4."""
    problem = torsion(discs(0)[0], outputs=lambda u, v, x: {"square": 10 * u**2 * dx, "moment": u * x[0] ** 2 * dx})
    result = solve_quietly(problem, method=tr.Adaptive(error=1e-2))
    assert result.converged
    errors = abs(result.outputs["square"] - 10 * pi / 48), abs(result.outputs["moment"] - pi / 48)
    assert max(errors) <= result.error_estimate <= min(1e-2, 4 * max(errors))


@pytest.mark.long
def test_a_shape_meets_the_papers_conditions_in_its_own_units():
    result = solve_quietly(torsion(discs(0)[0]), method=tr.Adaptive(relative=False, space_tolerance=0.04), gtol=1e-3)
    assert result.converged
    assert any(row["refined"] for row in result.history)
    assert result.history[-1]["state_space_error"] <= 0.04
    assert abs(result.objective + pi / 8) <= result.error_estimate


def with_material(mesh):
    """The inclusion travels as a hole would. Its place at the start says nothing of where it is on a new mesh."""
    x = SpatialCoordinate(mesh)
    is_outside = conditional(max_value(abs(x[0] + 1), abs(x[1])) > 0.5, 1, 0)
    return travelling(mesh, Function(FunctionSpace(mesh, "DG", 0)).interpolate(is_outside))


@pytest.mark.long
@pytest.mark.two_ranks
def test_adaptivity_goes_on_from_a_new_mesh_and_resumes(shared_folder):
    def stop(row):
        if row["refined"]:
            raise StopIteration

    mesh, limit = holed(8, 2, is_filled=True), 1 / (2 * pi) - 64 / 3
    run = partial(solve_quietly, with_material, mesh, method=tr.Adaptive(error=5e-5), output=shared_folder)
    assert run(callback=stop).status == "interrupted"
    result = run()
    assert result.converged
    assert "meshed anew" in result.message
    assert abs(result.objective - limit) <= result.error_estimate <= 5e-5
    again = tr.simulate(with_material, mesh, tr.load(shared_folder).control)
    assert again.objective == pytest.approx(result.objective, rel=1e-10)

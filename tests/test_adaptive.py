"""The adaptive method on problems whose optimal values are known."""

import dataclasses
from functools import cache, partial

import numpy as np
import pytest
from firedrake import *
from helpers import example, poisson, solve_quietly, triangles, values
from matrix_problem import stated
from steady_problems import logarithm, stokes
from test_shape_data import below_a_wave
from time_problems import algebraic, heat

import pde_tr as tr
from pde_tr.examples import corner, heat_flux, radiation, radiation_cubic


def adapt(problem, mesh, **options):
    return solve_quietly(problem, mesh, method=tr.Adaptive(**options))


def assert_honest(result, limit, levels=2):
    """On the last levels, the estimate is within a factor of 2 of the error."""
    last = {(row["dofs"], row["steps"]): row for row in result.history if row["error_estimate"]}
    assert len(last) > levels
    for row in list(last.values())[-levels:]:
        assert 0.5 < row["error_estimate"] / abs(row["objective"] - limit) < 2
    assert result.error_estimate == result.history[-1]["error_estimate"]


def manufactured(mesh, shape, conductivity=1, family="CG", interpolated=False):
    """The optimum is u = q = `shape`, which vanishes on the boundary."""
    V = FunctionSpace(mesh, "CG", 1)
    u, q, v = Function(V), Function(FunctionSpace(mesh, family, int(family == "CG"))), TestFunction(V)
    x = SpatialCoordinate(mesh)
    exact, factor = shape(x), conductivity(x) if callable(conductivity) else conductivity
    load = -factor * div(grad(exact))
    target = Function(V).interpolate(exact + load / 10) if interpolated else exact + load / 10
    return tr.Problem(
        state=u,
        control=q,
        residual=(factor * inner(grad(u), grad(v)) - (load - exact + q) * v) * dx(degree=4),
        bcs=[DirichletBC(V, 0, each) for each in ["on_boundary", *("bottom", "top") * mesh.extruded]],
        objective=((u - target) ** 2 + q**2 / 10) / 2 * dx(degree=4),
    )


def bubble(x):
    return product(4 * each * (1 - each) for each in x)


@cache
def corner_limit(bounded):
    shape, load = corner.singular(MeshHierarchy(corner.mesh(), 4)[-1])
    return assemble((load**2 / 100 + min_value(shape, Constant(0.3 if bounded else 9)) ** 2 / 10) / 2 * dx(degree=12))


@pytest.mark.two_ranks
@pytest.mark.parametrize("bounded", [False, True])
def test_a_corner_is_resolved_at_the_optimal_rate(bounded):
    result = adapt(partial(corner.problem, bounded=bounded), corner.mesh(), error=2e-6)
    assert result.converged
    assert abs(result.objective - corner_limit(bounded)) < 2e-6
    assert_honest(result, corner_limit(bounded), levels=4)
    rows = [row for row in result.history if row["error_estimate"]][-5:]
    errors = [abs(row["objective"] - corner_limit(bounded)) for row in rows]
    assert np.polyfit(np.log([row["dofs"] for row in rows]), np.log(errors), 1)[0] < -1.7  # uniform meshes give -2/3
    assert not bounded or values(result.control).max() <= 0.3
    again = tr.simulate(partial(corner.problem, bounded=bounded), result.mesh, result.control)
    assert again.objective == pytest.approx(result.objective, rel=1e-9)


@pytest.mark.two_ranks
@pytest.mark.parametrize("family", ["CG", "DG"])
def test_a_mesh_that_is_refined_in_one_place_stays_balanced(family, shared_folder):
    def peak(x):
        return bubble(x) * 40 * exp(-300 * ((x[0] - 0.2) ** 2 + (x[1] - 0.2) ** 2))

    problem = partial(manufactured, shape=peak, family=family)
    method = tr.Adaptive(error=1e-9, max_dofs=4000)
    result = solve_quietly(problem, UnitSquareMesh(12, 12), method=method, output=shared_folder)
    sizes, levels = COMM_WORLD.allgather(result.mesh.cell_set.size), [row["level"] for row in result.history]
    assert sum(sizes) > 4000
    assert max(sizes) <= 1.25 * np.mean(sizes) + 200
    assert set(np.diff(levels)) == {0, 1}
    assert assemble(1 * ds(1, domain=result.mesh)) == pytest.approx(1.0)
    assert result.objective == pytest.approx(solve_quietly(problem, result.mesh, method="newton").objective, rel=1e-4)
    assert norm(tr.load(shared_folder).control) == pytest.approx(norm(result.control), rel=1e-12)


@pytest.mark.two_ranks
def test_the_papers_conditions_end_at_their_tolerances():
    result = adapt(corner.problem, corner.mesh(), space_tolerance=0.01)
    assert result.converged
    assert max(result.history[-1][f"{name}_space_error"] for name in ("state", "adjoint", "control")) <= 0.01
    shape, _ = corner.singular(result.mesh)
    error = sqrt(assemble(inner(grad(result.state - shape), grad(result.state - shape)) * dx(degree=6)) / 2.5)
    assert 0.5 < result.history[-1]["state_space_error"] / error < 2
    assert_honest(result, corner_limit(False))


@pytest.mark.parametrize(
    ("mesh", "keywords", "error"),
    [
        (lambda: UnitIntervalMesh(4), {}, 1e-4),
        (lambda: UnitSquareMesh(4, 4), {"family": "DG"}, 1e-3),
        (lambda: UnitSquareMesh(4, 4), {"interpolated": True}, 1e-3),
        pytest.param(lambda: UnitCubeMesh(3, 3, 3), {}, 4e-2, marks=pytest.mark.two_ranks),
    ],
    ids=["interval", "piecewise constant control", "interpolated data", "cube"],
)
def test_smooth_problems(mesh, keywords, error):
    problem, fine = partial(manufactured, shape=bubble, **keywords), MeshHierarchy(mesh(), 1)[-1]
    exact = bubble(SpatialCoordinate(fine))
    limit = assemble((div(grad(exact)) ** 2 / 200 + exact**2 / 20) * dx)
    result = adapt(problem, mesh(), error=error)
    assert result.converged
    assert abs(result.objective - limit) < error
    assert_honest(result, limit)


def test_a_coefficient_that_jumps():
    def conductivity(x):
        return conditional(x[0] < 0.5, 1, 30)

    def shape(x):
        return sin(2 * pi * x[0]) * x[1] * (1 - x[1]) / conductivity(x)

    x = SpatialCoordinate(UnitSquareMesh(16, 16))
    limit = assemble(((conductivity(x) * div(grad(shape(x)))) ** 2 / 200 + shape(x) ** 2 / 20) * dx(degree=6))
    assert_honest(
        adapt(partial(manufactured, shape=shape, conductivity=conductivity), UnitSquareMesh(4, 4), error=3e-4), limit
    )


def onto_circle(points):
    return points / np.linalg.norm(points, axis=1, keepdims=True)


@pytest.mark.two_ranks
def test_a_disk_converges_to_a_disk():
    result = adapt(
        partial(manufactured, shape=lambda x: 1 - dot(x, x)), UnitDiskMesh(1), error=1e-3, boundary=onto_circle
    )
    assert result.converged
    assert assemble(1 * dx(result.mesh)) == pytest.approx(np.pi, rel=2e-3)
    assert_honest(result, np.pi * (16 / 200 + 1 / 60))


def test_quadrilaterals_are_refined_uniformly_and_the_log_says_so(capsys):
    result = tr.minimize(
        example("semilinear"), UnitSquareMesh(2, 2, quadrilateral=True), method=tr.Adaptive(error=0.05)
    )
    assert "all cells are refined" in capsys.readouterr().out
    assert result.objective == pytest.approx(34.81016150, rel=1e-6)
    assert_honest(result, 34.7917614)


def test_a_mixed_state_with_a_nullspace():
    def problem(mesh):
        stated = stokes(mesh)
        u, force = split(stated.state)[0], stated.control[0].function
        misfit = (u[0] - SpatialCoordinate(mesh)[1] + 0.5) ** 2 + u[1] ** 2
        return dataclasses.replace(stated, objective=(misfit + 1e-3 * inner(force, force)) * dx)

    limit = adapt(problem, UnitSquareMesh(3, 3), error=1e-9, max_dofs=5000).objective
    assert_honest(adapt(problem, UnitSquareMesh(3, 3), error=1e-9, max_dofs=700), limit)


def test_the_limit_on_unknowns_returns_the_best_result_so_far(tmp_path):
    result = adapt(corner.problem, corner.mesh(), error=1e-12, max_dofs=900)
    assert (result.status, result.converged) == ("refinement_limit", False)
    assert 450 < result.dofs <= 900
    assert "max_dofs" in result.message
    assert result.criticality <= result.tolerance
    result.save(tmp_path)
    assert tr.load(tmp_path).history == [dict.fromkeys(result.history[-1]) | row for row in result.history]


@pytest.mark.parametrize("limit", [1, 3])
def test_too_few_iterations_are_not_called_converged(limit):
    result = solve_quietly(corner.problem, corner.mesh(), method=tr.Adaptive(error=1e-6), max_iterations=limit)
    assert result.status == "max_iterations"


@pytest.mark.two_ranks
@pytest.mark.parametrize("adjoint", ["continuous", "discrete"])
def test_time_and_space_are_refined_each_for_its_own_error(adjoint):
    problem = partial(heat_flux.problem, bounded=True, steps=8)
    result = adapt(problem, heat_flux.mesh(200), error=3e-5, adjoint=adjoint)
    assert (result.status, result.dofs) == ("converged", 201)
    assert abs(result.objective - 0.2780422) < 3e-5
    assert np.ptp(np.log2(np.diff(result.control.times))) > 2
    assert all(2.75 * t - 1e-12 <= float(u) for t, u in zip(result.control.times, result.control, strict=True))
    result = adapt(partial(problem, steps=256), heat_flux.mesh(2), error=4e-4, adjoint=adjoint)
    assert (result.status, len(result.state)) == ("converged", 257)
    assert_honest(result, 0.2780422, levels=1)


def test_radiation_meets_its_limit_within_its_estimate():
    result = adapt(radiation.problem, radiation.mesh(), error=1.5e-6)
    assert result.converged
    assert abs(result.objective - 0.001122114) < result.error_estimate
    assert_honest(result, 0.001122114)


def test_a_continuous_adjoint_that_gives_way_says_so():
    method = tr.Adaptive(error=1.0, adjoint="continuous", max_steps=8, max_dofs=201)
    problem = partial(heat_flux.problem, bounded=True, steps=8)
    result = solve_quietly(problem, heat_flux.mesh(200), method=method, rtol=1e-8)
    assert result.criticality <= result.tolerance
    assert any("take the discrete adjoint" in note for note in result._record["notes"])


def settled(mesh, **keywords):
    """Without the final value of the algebraic field, which a control could set for free."""
    return dataclasses.replace(algebraic(mesh, **keywords), final_objective=None)


def ramp(u, q):
    return ((u - SpatialCoordinate(u.function_space().mesh())[0] ** 2) ** 2 + 1e-3 * q**2) * dx


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (partial(heat, objective=ramp, scheme="ros3p"), {}),
        (partial(heat, objective=ramp, memory=8000), {}),
        (settled, {}),
    ],
    ids=["ros3p", "checkpoints", "algebraic"],
)
def test_the_papers_conditions_in_time(problem, options):
    result = adapt(problem, UnitIntervalMesh(4), time_tolerance=3e-3, **options)
    assert result.converged
    assert max(result.history[-1][f"{name}_time_error"] for name in ("state", "adjoint")) <= 3e-3
    fine = solve_quietly(partial(problem, steps=512, memory=None), MeshHierarchy(UnitIntervalMesh(16), 4))
    assert abs(result.objective - fine.objective) < 2 * result.error_estimate


@pytest.mark.long
def test_the_last_mesh_is_spared_a_step_and_an_estimate_in_time():
    method = tr.Adaptive(relative=False, uniform=True, space_tolerance=4e-4, time_tolerance=1e-4)
    result = solve_quietly(radiation_cubic.problem, radiation_cubic.mesh(), method=method, rtol=0, gtol=2e-5)
    assert result.converged
    last = result.history[-1]
    assert [row["dofs"] for row in result.history].count(result.dofs) == 1
    assert last["state_time_error"] == result.history[-2]["state_time_error"]
    anew = tr.Adaptive(relative=False, space_tolerance=1.0, time_tolerance=1.0)
    stated = partial(radiation_cubic.problem, steps=result.state.times)
    check = solve_quietly(stated, result.mesh, method=anew, start=result, rtol=0, gtol=2e-5).history[-1]
    for name in ("state_time_error", "adjoint_time_error"):
        assert check[name] == pytest.approx(last[name], rel=0.3)


def test_a_mesh_that_outgrows_the_memory_ends_the_refinement_and_keeps_the_result(capsys):
    method = tr.Adaptive(error=1e-12, max_steps=8)
    result = tr.minimize(partial(heat, objective=ramp, memory=1500), UnitIntervalMesh(4), method=method)
    assert result.status == "refinement_limit"
    assert "memory=1500 cannot hold" in capsys.readouterr().out
    assert 5 < result.history[-1]["dofs"] <= 10
    assert result.history[-1]["criticality"] < 1e-4 * result.history[0]["criticality"]


@pytest.mark.parametrize(
    ("problem", "mesh", "words"),
    [
        (lambda: logarithm, lambda: triangles(0), "term that is a function"),
        (lambda: poisson, lambda: periodic(3, stretch=2), "periodic mesh was moved"),
        (lambda: stokes, lambda: triangles(0), "nullspace"),
        (lambda: poisson, lambda: triangles(3), "above max_dofs"),
    ],
)
def test_what_cannot_be_adapted_is_refused_at_once(problem, mesh, words):
    rows = []
    with pytest.raises(tr.ProblemError, match=words):
        solve_quietly(problem(), mesh(), method=tr.Adaptive(max_dofs=100), callback=rows.append)
    assert not rows


def bent(cells, quadrilateral=False, height=0.8):
    square = UnitSquareMesh(cells, cells, quadrilateral=quadrilateral)
    x, y = SpatialCoordinate(square)
    return Mesh(Function(VectorFunctionSpace(square, "CG", 2)).interpolate(as_vector([x, y + height * x * (1 - x)])))


def periodic(cells, stretch=1):
    mesh = PeriodicUnitSquareMesh(cells, cells, direction="x")
    mesh.coordinates.dat.data[:] *= stretch
    return mesh


@pytest.mark.long
@pytest.mark.two_ranks
@pytest.mark.parametrize("make", [bent, periodic])
def test_a_curved_or_periodic_mesh_keeps_its_geometry_and_meets_the_error(make, shared_folder):
    meshes = make(24), make(48)
    coarse, fine = (solve_quietly(poisson(each, alpha=1e-2), [each], method="newton").objective for each in meshes)
    result = solve_quietly(poisson(make(4), alpha=1e-2), method=tr.Adaptive(error=3e-5), output=shared_folder)
    assert result.converged
    assert 0.4 < abs(result.objective - (4 * fine - coarse) / 3) / result.error_estimate < 1
    heights = [
        assemble(SpatialCoordinate(each)[1] * dx) for each in (result.mesh, tr.load(shared_folder).mesh, meshes[0])
    ]
    assert heights == pytest.approx([heights[0]] * 3, rel=1e-12)


def graded_layers(base):
    mesh = ExtrudedMesh(base, 2)
    mesh.coordinates.dat.data[:, -1] **= 1.3
    return mesh


@pytest.mark.long
@pytest.mark.two_ranks
@pytest.mark.parametrize(("dimension", "error"), [(2, 1e-3), (3, 4e-2)])
def test_an_extruded_mesh_is_refined_in_its_base_and_its_layers(dimension, error, shared_folder):
    mesh = graded_layers(UnitIntervalMesh(2) if dimension == 2 else UnitSquareMesh(2, 2))
    exact = bubble(SpatialCoordinate(mesh))
    limit = assemble((div(grad(exact)) ** 2 / 200 + exact**2 / 20) * dx(degree=12))
    problem = partial(manufactured, shape=bubble)
    result = solve_quietly(problem, mesh, method=tr.Adaptive(error=error), output=shared_folder)
    assert result.converged
    assert abs(result.objective - limit) < error
    assert_honest(result, limit, levels=1)
    assert norm(tr.load(shared_folder).control) == pytest.approx(norm(result.control), rel=1e-12)


@pytest.mark.long
def test_a_bare_problem_in_layers_meets_the_papers_conditions_after_a_pause(tmp_path):
    def run(**keywords):
        problem = poisson(graded_layers(UnitIntervalMesh(3)), alpha=1e-2, upper=0.5)
        return solve_quietly(problem, method=tr.Adaptive(space_tolerance=0.15), **keywords)

    whole = run()
    assert whole.converged
    assert run(output=tmp_path, max_iterations=whole.iterations - 1).dofs > 100
    assert run(output=tmp_path).objective == pytest.approx(whole.objective, rel=1e-6)


def clamped_plate(mesh):
    """By interior penalties. The optimum is u = q = the square of the bubble."""
    V, n, h = FunctionSpace(mesh, "CG", 2), FacetNormal(mesh), CellDiameter(mesh)
    u, q, v, exact = Function(V), Function(V), TestFunction(V), bubble(SpatialCoordinate(mesh)) ** 2

    def bend(w):
        return div(grad(w))

    load, (du, dv), (nu, nv) = bend(bend(exact)), (jump(grad(w), n) for w in (u, v)), (dot(grad(w), n) for w in (u, v))
    residual = (bend(u) * bend(v) - (load - exact + q) * v) * dx(degree=6)
    residual += (8 / avg(h) * du * dv - avg(bend(u)) * dv - du * avg(bend(v))) * dS
    residual += (16 / h * nu * nv - bend(u) * nv - nu * bend(v)) * ds
    objective = ((u - exact - load / 1000) ** 2 + q**2 / 1000) / 2 * dx(degree=8)
    return tr.Problem(state=u, control=q, residual=residual, bcs=DirichletBC(V, 0, "on_boundary"), objective=objective)


@pytest.mark.long
@pytest.mark.parametrize("options", [{"error": 1e-3}, {"space_tolerance": 0.01}], ids=["error", "conditions"])
def test_an_equation_of_the_fourth_order(options):
    exact = bubble(SpatialCoordinate(UnitSquareMesh(2, 2))) ** 2
    limit = assemble((div(grad(div(grad(exact)))) ** 2 / 2e6 + exact**2 / 2000) * dx(degree=16))
    result = adapt(clamped_plate, UnitSquareMesh(4, 4), **options)
    assert result.converged
    assert_honest(result, limit)


def round_disk():
    disk = UnitDiskMesh(1)
    nodes = Function(VectorFunctionSpace(disk, "CG", 2)).interpolate(SpatialCoordinate(disk))
    edge = DirichletBC(nodes.function_space(), 0, "on_boundary").nodes
    nodes.dat.data_with_halos[edge] = onto_circle(nodes.dat.data_ro_with_halos[edge])
    return Mesh(nodes)


@pytest.mark.long
@pytest.mark.two_ranks
def test_curved_cells_follow_a_given_boundary():
    problem = partial(manufactured, shape=lambda x: 1 - dot(x, x))
    result = adapt(problem, round_disk(), error=1e-3, boundary=onto_circle)
    assert result.converged
    assert abs(assemble(1 * dx(result.mesh)) - pi) < abs(assemble(1 * dx(round_disk())) - pi) / 10
    assert_honest(result, np.pi * (16 / 200 + 1 / 60))


@pytest.mark.long
@pytest.mark.parametrize(
    ("mesh", "held"),
    [
        (lambda: PeriodicUnitSquareMesh(6, 3, direction="x"), {"fixed": 3}),
        (lambda: ExtrudedMesh(UnitIntervalMesh(6), 3), {"fixed": "bottom", "sliding": (1, 2)}),
        (lambda: bent(4, height=0), {"fixed": 3, "sliding": (1, 2)}),
    ],
    ids=["periodic", "extruded", "curved"],
)
def test_a_shape_is_refined_on_any_mesh(mesh, held):
    result = adapt(partial(below_a_wave, **held), mesh(), error=2e-5, max_dofs=3000)
    assert result.converged, result.message
    assert abs(result.objective + 0.51) < 2e-5


@pytest.mark.long
@pytest.mark.two_ranks
@pytest.mark.parametrize("options", [{"error": 1e-5}, {"space_tolerance": 0.1}], ids=["error", "conditions"])
def test_a_control_on_a_submesh_is_refined_with_its_parent(options):
    def problem(mesh, is_apart=True):
        edge = Submesh(mesh, 1, 4) if is_apart else mesh
        V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
        u, v, q = Function(V), TestFunction(V), Function(FunctionSpace(edge, "CG", 1))
        top = Measure("dx", edge, intersect_measures=(Measure("ds", mesh),)) if is_apart else ds(4)
        return tr.Problem(
            state=u,
            control=q if is_apart else tr.Control(q, measure=top),
            residual=(inner(grad(u), grad(v)) + u * v) * dx(mesh) - q * v * top,
            objective=[(u - x[0] ** 2) ** 2 * dx(mesh), q**2 / 100 * (dx(edge) if is_apart else top)],
        )

    coarse, fine = (solve_quietly(problem(UnitSquareMesh(n, n), False)).objective for n in (32, 64))
    result = adapt(problem, UnitSquareMesh(2, 2), **options)
    plain = adapt(partial(problem, is_apart=False), UnitSquareMesh(2, 2), uniform=True, **options)
    assert result.converged
    assert result.objective == pytest.approx(plain.objective, rel=1e-7)
    assert abs(result.objective - (4 * fine - coarse) / 3) < result.error_estimate < 2 * plain.error_estimate


@pytest.mark.long
def test_layers_have_the_estimates_of_the_same_quadrilaterals():
    """With a jump in the data, and a constraint on the state."""

    def problem(mesh):
        V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
        u, q, v = Function(V), Function(V), TestFunction(V)
        return tr.Problem(
            state=u,
            control=q,
            residual=(inner(grad(u), grad(v)) + (u - q) * v) * dx(degree=2),
            objective=((u - conditional(x[1] < 0.4, x[0], 2)) ** 2 + q**2 / 100) * dx(degree=2),
            constraints=tr.Constraint(u, upper=1.2),
        )

    meshes = ExtrudedMesh(UnitIntervalMesh(3), 2), UnitSquareMesh(3, 2, quadrilateral=True)
    layers, plain = (adapt(problem, each, error=1e-9, max_dofs=200) for each in meshes)
    assert layers.dofs == plain.dofs == 117
    assert (layers.objective, layers.error_estimate) == pytest.approx((plain.objective, plain.error_estimate), rel=1e-2)


def test_the_slope_at_the_start_is_not_taken_for_an_error_of_the_mesh():
    method = tr.Adaptive(space_tolerance=0.2, max_dofs=3000)
    result = solve_quietly(poisson(UnitSquareMesh(4, 4), alpha=1e-2), method=method)
    assert result.converged and result.dofs < 1000


@pytest.mark.long
def test_the_papers_conditions_end_on_a_list_of_waves():
    method = tr.Adaptive(max_steps=1000)
    result = solve_quietly(partial(stated, frozenset(["list", "wave"])), UnitIntervalMesh(8), method=method)
    assert result.converged and result.history[-1]["steps"] < 300

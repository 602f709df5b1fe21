"""Shapes: their derivatives, optima that are known, poor meshes, results, and what is refused."""

import dataclasses
import re
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pyadjoint
import pytest
from firedrake import *
from helpers import command, example, solve_quietly, values
from shape_problems import (
    STARTS,
    darcy,
    discs,
    magnetic,
    plain_objective,
    radii,
    robin,
    stabilised,
    torsion,
    two_loads,
    with_data,
    with_numbers,
)

import pde_tr as tr
from pde_tr.examples import obstacle
from pde_tr.running.taylor import check_derivatives
from pde_tr.shapes.contact import overlaps


def skewed():
    """No two edges of a cell are equally long."""
    mesh = UnitSquareMesh(3, 3)
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro @ [[1.0, 0.1], [0.05, 1.6]]
    return mesh


def curved():
    flat = UnitSquareMesh(2, 2)
    x, y = SpatialCoordinate(flat)
    return Mesh(Function(VectorFunctionSpace(flat, "CG", 2)).interpolate(as_vector([x + 0.1 * y**2, y])))


CASES = {
    "torsion": (torsion, skewed),
    "robin": (robin, skewed),
    "two_loads": (two_loads, skewed),
    "quadrilaterals": (robin, partial(UnitSquareMesh, 3, 3, quadrilateral=True)),
    "curved": (partial(robin, degree=2), curved),
    "tetrahedra": (robin, partial(UnitCubeMesh, 2, 2, 2)),
    "stabilised": (stabilised, skewed),
    "darcy": (darcy, skewed),
    "magnetic": (magnetic, skewed),
    "with_data": (with_data, skewed),
    "with_numbers": (with_numbers, skewed),
}


def bend(mesh, phase=0.0):
    """A displacement that vanishes where any of the cases fixes the mesh."""
    x = SpatialCoordinate(mesh)
    is_free = Function(mesh.coordinates.function_space()).assign(1)
    DirichletBC(is_free.function_space(), 0, (1, 3)).apply(is_free) if phase else None
    wave = as_vector([0.05 * sin(3 * x[0] - 2 * x[1] + index + phase) for index in range(len(x))])
    return Function(is_free.function_space()).interpolate(elem_mult(wave, is_free))


@pytest.mark.two_ranks
@pytest.mark.parametrize("name", CASES)
def test_derivatives_have_their_taylor_orders(name, capsys):
    problem, mesh = CASES[name][0], CASES[name][1]()
    before = values(mesh.coordinates)
    assert check_derivatives(problem, mesh)
    orders = [float(each) for each in re.findall(r"falls with order (\S+),", capsys.readouterr().out)]
    assert mesh.comm.rank or orders == pytest.approx([2, 3], abs=0.1)
    assert np.array_equal(values(mesh.coordinates), before)


@pytest.mark.parametrize("name", [each for each in CASES if each != "with_data"])
def test_the_objective_is_that_of_the_users_forms_on_the_moved_mesh(name):
    problem, mesh = CASES[name][0], CASES[name][1]()
    shift = bend(mesh, phase=1.0)
    found = tr.simulate(problem, mesh, [0.5, shift] if name == "with_numbers" else shift)
    moved = Mesh(Function(shift.function_space()).assign(mesh.coordinates + shift))
    assert found.objective == pytest.approx(plain_objective(problem(moved)), rel=1e-9)
    state = found.state[0] if isinstance(found.state, list) else found.state
    assert np.array_equal(values(state.function_space()[0].mesh().coordinates), values(moved.coordinates))


@pytest.mark.two_ranks
def test_the_stock_tape_has_the_same_derivatives(tape):
    with pyadjoint.stop_annotating():
        mesh = skewed()
        ours, point, direction = tr.reduced_functional(robin(skewed(), is_plain=True)), bend(mesh), bend(mesh, 2.0)
    shift = Function(mesh.coordinates.function_space())
    mesh.coordinates.assign(mesh.coordinates + shift)
    stock = pyadjoint.ReducedFunctional(plain_objective(robin(mesh, is_plain=True)), pyadjoint.Control(shift))
    with pyadjoint.stop_annotating():
        own = [Function(ours.controls[0].control.function_space(), val=each.dat) for each in (point, direction)]
        assert ours(own[0]) == pytest.approx(stock(point), rel=1e-10)
        assert values(ours.derivative()) == pytest.approx(values(stock.derivative()), abs=1e-8)
        assert values(ours.hessian(own[1])) == pytest.approx(values(stock.hessian(direction)), abs=1e-8)
        assert pyadjoint.taylor_test(ours, *own) > 1.9


@pytest.mark.two_ranks
@pytest.mark.parametrize("start", STARTS)
def test_the_stiffest_bar_becomes_round_with_second_order(start):
    errors = []
    for levels in (1, 2, 3):
        hierarchy = discs(levels, start)
        before = values(hierarchy[-1].coordinates)
        result = solve_quietly(torsion, hierarchy)
        assert result.converged, result.message
        assert np.array_equal(values(hierarchy[-1].coordinates), before)
        assert values(result.mesh.coordinates) == pytest.approx(before + values(result.control), abs=1e-14)
        assert assemble(1 * dx(result.mesh)) == pytest.approx(pi, rel=1e-11)
        assert assemble(-result.state * dx) == pytest.approx(result.objective, rel=1e-12)
        errors.append([result.objective + pi / 8, np.abs(radii(result.mesh) - 1).max(), result.multipliers[0] - 0.25])
    rates = np.log2(np.abs(np.divide(errors[:-1], errors[1:])))
    assert rates[:, 0] == pytest.approx(2, abs=0.15)
    assert rates.min() > 1.4
    assert errors[-1][1] < 3e-3


@pytest.mark.two_ranks
@pytest.mark.parametrize("quadrilateral", [False, True])
def test_a_square_becomes_round_although_single_cells_fill_its_corners(quadrilateral):
    square = SquareMesh(4, 4, 2, quadrilateral=quadrilateral)
    hierarchy = MeshHierarchy(square, 3)
    for mesh in hierarchy:
        mesh.coordinates.dat.data[:] -= 1
    result = solve_quietly(torsion, hierarchy)
    assert result.converged, result.message
    assert radii(result.mesh) == pytest.approx(1, abs=0.01)


def test_a_bounded_field_is_optimised_with_the_shape():
    """On a disc the adjoint is -(1 - r²) / 4, and the best source is that over 0.14, as far as the bound allows."""

    def problem(mesh):
        q = Function(FunctionSpace(mesh, "CG", 1)).assign(0.5)
        return torsion(
            mesh,
            control=lambda *_: [tr.Control(q, lower=0, upper=1), tr.Shape(mesh)],
            residual=lambda u, v, x: (inner(grad(u), grad(v)) - q * v) * dx,
            objective=lambda u, v, x: (0.07 * q**2 - u) * dx,
        )

    result = solve_quietly(problem, discs(2))
    squares = (result.mesh.coordinates.dat.data_ro**2).sum(axis=1)
    assert result.converged
    assert values(result.control[0]) == pytest.approx(np.minimum((1 - squares) / 0.56, 1), abs=0.1)


@pytest.mark.two_ranks
def test_a_list_of_problems_climbs_the_levels_to_newtons_optimum():
    ours, newtons = (solve_quietly(two_loads, discs(3), method=each) for each in ("auto", "newton"))
    assert ours.converged and newtons.converged
    assert ours.objective == pytest.approx(newtons.objective, rel=1e-3)
    assert ours.objective == pytest.approx(plain_objective(two_loads(ours.mesh)), rel=1e-9)
    on_entry = next(row["criticality"] for row in ours.history if row["level"] == 3)
    assert on_entry < newtons.history[0]["criticality"] / 100


def test_newtons_steps_do_not_grow_with_the_mesh():
    results = [solve_quietly(torsion, discs(levels), method="newton") for levels in (1, 2, 3)]
    assert all(each.converged for each in results)
    assert results[-1].iterations <= results[0].iterations + 2


@pytest.mark.parametrize("size", [1e-6, 1e4])
def test_the_unit_of_length_does_not_matter(size):
    plain, scaled = (solve_quietly(partial(torsion, size=each), discs(1, size=each)) for each in (1.0, size))
    assert scaled.converged
    assert scaled.iterations == plain.iterations
    assert values(scaled.control) / size == pytest.approx(values(plain.control), abs=1e-7)


def test_neither_a_multiple_of_the_fixed_area_nor_a_start_of_another_size_changes_the_optimum():
    plain = solve_quietly(torsion, discs(1))
    offset = solve_quietly(partial(torsion, objective=lambda u, v, x: (Constant(1e6) - u) * dx), discs(1))
    assert offset.converged
    assert values(offset.control) == pytest.approx(values(plain.control), abs=1e-4)
    for size in (0.03, 30.0):
        result = solve_quietly(torsion, discs(1, size=size))
        assert result.converged, result.message
        assert result.objective == pytest.approx(plain.objective, rel=2e-3)
        assert 0.1 < result.tolerance / plain.tolerance < 10


def test_the_origin_does_not_matter():
    def constraints(u, x):
        return tr.Constraint(1 * dx(u.function_space().mesh()), lower=pi, upper=pi)

    near, far = discs(1)[-1], discs(1)[-1]
    far.coordinates.dat.data[:] += 1e6
    results = [solve_quietly(partial(torsion, constraints=constraints)(each)) for each in (near, far)]
    assert results[1].converged, results[1].message
    assert results[1].objective == pytest.approx(results[0].objective, rel=1e-6)


def test_a_start_that_is_optimal_stays():
    first = solve_quietly(torsion, discs(1))
    again = solve_quietly(torsion, first.mesh)
    assert again.converged
    assert again.objective == pytest.approx(first.objective, rel=1e-4)
    assert assemble(1 * dx(first.mesh)) == pytest.approx(pi)


@pytest.mark.two_ranks
def test_inequalities_bind_only_where_they_must():
    def constraints(u, x):
        area = 1 * dx(u.function_space().mesh())
        return [tr.Constraint(area, upper=4), tr.Constraint(area, lower=1), tr.Constraint(x[0] * dx, lower=-9, upper=9)]

    result = solve_quietly(partial(torsion, constraints=constraints), discs(1))
    assert result.converged
    assert assemble(1 * dx(result.mesh)) == pytest.approx(4)
    assert result.multipliers == pytest.approx([1 / pi, 0, 0], rel=0.03)


@pytest.mark.two_ranks
def test_a_constraint_on_the_state_joins_those_on_the_geometry():
    def constraints(u, x):
        return [*(tr.Constraint(each * dx, lower=0, upper=0) for each in x), tr.Constraint(u * dx, lower=pi / 8)]

    problem = partial(torsion, constraints=constraints, objective=lambda u, v, x: 1 * dx(u.function_space().mesh()))
    result = solve_quietly(problem, discs(1))
    assert result.converged
    assert assemble(result.state * dx) == pytest.approx(pi / 8, rel=1e-5)
    assert radii(result.mesh) == pytest.approx(1, abs=0.03)


def test_a_wall_holds_the_shape_back():
    def constraints(u, x):
        return [*torsion(u.function_space().mesh()).constraints, tr.Constraint(x[1], upper=0.85, measure=ds)]

    result = solve_quietly(partial(torsion, constraints=constraints), discs(1))
    assert result.converged
    assert result.mesh.coordinates.dat.data_ro[:, 1].max() == pytest.approx(0.85, abs=1e-4)


def inclusion(mesh, by_data):
    """The best region is where the integrand is negative: a disc of radius 0.3."""
    x = SpatialCoordinate(mesh) - Constant((0.52, 0.5))
    inside = Function(FunctionSpace(mesh, "DG", 0))
    inside.dat.data[:] = assemble(TestFunction(inside.function_space()) * dx(7)).dat.data_ro > 0
    cost = (inner(x, x) - 0.09) * (inside if by_data else 1) * (dx if by_data else dx(7))
    return torsion(
        mesh,
        constraints=lambda u, x: (),
        objective=lambda u, v, x: cost,
        control=lambda *_: tr.Shape(mesh, fixed="on_boundary"),
    )


@pytest.mark.two_ranks
@pytest.mark.parametrize("by_data", [False, True])
def test_an_interface_is_part_of_the_shape(by_data):
    square = UnitSquareMesh(8, 8, diagonal="crossed")
    x, y = SpatialCoordinate(square)
    marks = Function(FunctionSpace(square, "DG", 0)).interpolate(
        conditional(max_value(abs(x - 0.5), abs(y - 0.5)) < 0.25, 1, 0)
    )
    result = solve_quietly(partial(inclusion, by_data=by_data), MeshHierarchy(RelabeledMesh(square, [marks], [7]), 1))
    assert result.converged
    assert result.objective == pytest.approx(-pi * 0.3**4 / 2, rel=1e-3)


def test_the_place_where_a_boundary_condition_changes_is_part_of_the_shape():
    def problem(mesh):
        """The labelled part of the boundary is the cheaper one where x < 0.3."""
        x = SpatialCoordinate(mesh)
        cost = (inner(x, x) - 1) * dx + 0.03 * ds(mesh) + 0.01 * (x[0] - 0.3) * ds(8)
        return torsion(mesh, constraints=lambda u, x: (), objective=lambda *_: cost)

    disc = UnitDiskMesh(3)
    x, y = SpatialCoordinate(disc)
    marks = Function(FunctionSpace(disc, "HDiv Trace", 0)).interpolate(
        conditional(And(x < 0, x**2 + y**2 > 0.98), 1, 0)
    )
    result = solve_quietly(problem, RelabeledMesh(disc, [marks], [8]))
    nodes = DirichletBC(result.mesh.coordinates.function_space(), 0, 8).nodes
    assert result.converged
    assert result.mesh.coordinates.dat.data_ro[nodes, 0].max() == pytest.approx(0.3, abs=0.03)


@pytest.mark.two_ranks
@pytest.mark.parametrize("sign", [1, -1])
def test_a_shape_that_collapses_or_flattens_is_not_reported_as_converged(sign):
    """The least stiff bar is none at all; or, at a given area, ever thinner."""
    constraints = (lambda u, x: ()) if sign == 1 else None
    result = solve_quietly(partial(torsion, constraints=constraints, objective=lambda u, v, x: u * dx), discs(1))
    assert result.status == "poor_mesh", result.message
    assert ("The worst cell lies at x = (" if sign == 1 else "has met itself") in result.message
    determinants = [
        Function(FunctionSpace(each, "DG", 0)).interpolate(JacobianDeterminant(each))
        for each in (result.mesh, result.control.function_space().mesh())
    ]
    assert (values(determinants[0]) / values(determinants[1]) > 0).all()


@pytest.mark.two_ranks
@pytest.mark.parametrize(("reach", "status"), [(1.3, "converged"), (1.7, "poor_mesh")])
def test_a_shape_that_overlaps_itself_is_not_reported_as_converged(reach, status):
    """The optimum is a ring whose ends lie at the angles ±2 reach, which is beyond a full turn in the second case."""
    mesh = RectangleMesh(24, 2, 6, 1)
    angle, radius = (mesh.coordinates.dat.data_ro - [3, -2]).T * [[2.5 / 3], [1]]
    mesh.coordinates.dat.data[:] = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])
    x = SpatialCoordinate(mesh)
    ends = [as_vector([cos(2 * reach), side * sin(2 * reach)]) for side in (-1, 1)]
    distances = [(x[0] * end[1] - x[1] * end[0]) ** 2 * ds(label) for label, end in enumerate(ends, start=1)]
    widths = [(sqrt(inner(x, x)) - Constant(size)) ** 2 * ds(label) for label, size in ((3, 2), (4, 3))]
    problem = torsion(mesh, constraints=lambda u, x: (), objective=lambda *_: sum(distances + widths))
    result = solve_quietly(problem, rtol=1e-3)
    assert result.status == status, result.message
    assert not overlaps(result.mesh)


def test_constraints_that_contradict_each_other_are_infeasible():
    def constraints(u, x):
        area = 1 * dx(u.function_space().mesh())
        return [tr.Constraint(area, upper=2), tr.Constraint(area, lower=4)]

    assert solve_quietly(partial(torsion, constraints=constraints), discs(1)).status == "infeasible"


@pytest.mark.two_ranks
def test_a_relabelled_mesh_moves_and_leaves_its_parent_as_it_was():
    parent = discs(1)[-1]
    before = values(parent.coordinates)
    mesh = RelabeledMesh(parent, [Function(FunctionSpace(parent, "DG", 0)).assign(1)], [7])
    assert solve_quietly(torsion(mesh)).objective == pytest.approx(solve_quietly(torsion(parent)).objective, rel=1e-8)
    assert np.array_equal(values(parent.coordinates), before)


def test_the_user_never_finds_the_mesh_moved():
    hierarchy, seen = discs(2), []
    before = [values(each.coordinates) for each in hierarchy]

    def look(row):
        seen.append(
            all(np.array_equal(values(mesh.coordinates), old) for mesh, old in zip(hierarchy, before, strict=True))
        )
        if len(seen) == 3:
            raise KeyError

    with pytest.raises(KeyError):
        solve_quietly(torsion, hierarchy, callback=look)
    x = SpatialCoordinate(hierarchy[-1])
    with pytest.raises(tr.SolveError, match="inside out"):
        tr.simulate(torsion, hierarchy, as_vector([-2 * abs(x[0]), 0]))
    with pytest.raises(tr.SolveError, match="not finite"):
        tr.simulate(partial(torsion, objective=lambda u, v, x: ln(x[0]) * u * dx), hierarchy, 0.1 * x)
    look(None)
    assert seen == [True] * 4


@pytest.mark.two_ranks
def test_a_run_resumes_and_its_result_opens_on_the_moved_mesh(shared_folder):
    hierarchy = discs(3)
    whole = solve_quietly(torsion, hierarchy)

    def stop(row):
        if row["iteration"] == whole.iterations - 1:
            raise StopIteration

    assert solve_quietly(torsion, hierarchy, output=shared_folder, callback=stop).status == "interrupted"
    resumed, loaded = solve_quietly(torsion, hierarchy, output=shared_folder), tr.load(shared_folder)
    assert (resumed.converged, resumed.iterations) == (True, whole.iterations)
    assert values(resumed.control) == pytest.approx(values(whole.control), abs=1e-7)
    start = loaded.control.function_space().mesh()
    assert values(loaded.mesh.coordinates) == pytest.approx(values(start.coordinates) + values(loaded.control))
    assert assemble(-loaded.state * dx(loaded.mesh)) == pytest.approx(whole.objective, rel=1e-10)
    assert solve_quietly(torsion, hierarchy, start=shared_folder).iterations == 0
    assert tr.simulate(torsion, hierarchy, loaded.control).objective == pytest.approx(whole.objective, rel=1e-10)
    for name in ("state", "control") if start.comm.size == 1 else ():
        data = next((shared_folder / "paraview" / name).glob("*.vtu")).read_bytes().split(b'encoding="raw">\n_')[1]
        points = np.frombuffer(data, offset=4, count=int(np.frombuffer(data, np.uint32, 1)[0]) // 8).reshape(-1, 3)
        assert np.linalg.norm(points, axis=1).max() == pytest.approx(1, abs=3e-3)


KILLED = """
import os, signal, sys
sys.path.insert(0, sys.argv[1])
folder = sys.argv[2]
del sys.argv[1:]
from shape_problems import discs, torsion, tr

def kill(row):
    if row["iteration"] == 3:
        os.kill(os.getpid(), signal.SIGKILL)

tr.minimize(torsion, discs(3, "small"), output=folder, callback=kill)
"""


def test_a_run_that_is_killed_on_a_coarse_level_resumes(tmp_path, capsys):
    assert command(sys.executable, "-c", KILLED, Path(__file__).parent, tmp_path).returncode == -9
    whole, resumed = (tr.minimize(torsion, discs(3, "small"), output=each) for each in (None, tmp_path))
    assert "Resuming after iteration" in capsys.readouterr().out
    assert (resumed.converged, resumed.iterations) == (True, whole.iterations)
    assert values(resumed.control) == pytest.approx(values(whole.control), abs=1e-7)


@pytest.mark.two_ranks
def test_an_ensemble_shares_out_the_experiments_of_a_shape():
    ensemble = Ensemble(COMM_WORLD, 1)
    alone, shared = (
        solve_quietly(two_loads, UnitDiskMesh(3, comm=ensemble.comm), ensemble=each) for each in (None, ensemble)
    )
    assert shared.converged
    assert shared.objective == pytest.approx(alone.objective, rel=1e-8)
    assert values(shared.state) == pytest.approx(values(alone.state), abs=1e-4)


def test_the_obstacle_gets_pironneaus_pointed_ends():
    result = solve_quietly(example("obstacle"), MeshHierarchy(obstacle.mesh(), 2))
    assert result.converged
    points = result.mesh.coordinates.dat.data_ro[
        DirichletBC(result.mesh.coordinates.function_space(), 0, obstacle.BODY).nodes
    ]
    outline = (points @ [1, 1j])[np.argsort(np.arctan2(points[:, 1], points[:, 0]))]
    edges = np.diff(outline, append=outline[:1])
    angles = 180 - np.degrees(np.angle(edges / np.roll(edges, 1)))
    tips = np.argsort(angles)[:2]
    assert angles[tips] == pytest.approx(102.6, abs=8)  # the wedge on which the shear stress is constant
    assert np.delete(angles, tips).min() > 165
    assert abs(outline[tips].real) == pytest.approx(abs(outline).max())


def test_cells_that_shrink_at_a_tip_are_no_collapse():
    assert solve_quietly(example("obstacle"), MeshHierarchy(obstacle.mesh(), 3), rtol=1e-2).converged


def test_the_command_line_checks_runs_and_reports_a_shape(tmp_path):
    for words in (["check", "obstacle"], ["run", "obstacle", "--out", "out"], ["report", "out"]):
        done = command("pde-tr", *words, cwd=tmp_path)
        assert done.returncode == 0, done.stdout + done.stderr
    assert "field:state, field 0, magnitude" in np.load(tmp_path / "out" / "sketch.npz")


def field(u, mesh=None):
    mesh = mesh or u.function_space().mesh()
    return Function(FunctionSpace(mesh, "CG", 1), name="f").interpolate(SpatialCoordinate(mesh)[0])


def shape(u, **keywords):
    return tr.Shape(u.function_space().mesh(), **keywords)


REFUSED = {
    "has the label 9": {"control": lambda u, v, x: shape(u, fixed=9)},
    "markers as for ds": {"control": lambda u, v, x: shape(u, fixed="top")},
    "whole boundary is fixed": {"control": lambda u, v, x: shape(u, fixed=(1, 2, 3, 4))},
    "several Shapes": {"control": lambda u, v, x: [shape(u), shape(u, fixed=1)]},
    "not that of the state": {"control": lambda u, v, x: tr.Shape(UnitSquareMesh(1, 1))},
    "mesh is a Function": {"control": lambda u, v, x: tr.Shape(u)},
    "surface in space": {"control": lambda u, v, x: tr.Shape(UnitIcosahedralSphereMesh(0))},
    "shares a cell with a point": {"objective": lambda u, v, x: tr.Observation(u, [0.0], points=[(0.4, 0.4)])},
    "is a function": {"objective": lambda u, v, x: lambda state, control: assemble(state * dx)},
    "is infinite in places": {
        "constraints": lambda u, x: tr.Constraint(u, upper=field(u).interpolate(conditional(x[0] > 0.7, 1, np.inf)))
    },
    "both fixed and sliding": {"control": lambda u, v, x: shape(u, fixed=(1, 2), sliding=2)},
    "sliding: no facet": {"control": lambda u, v, x: shape(u, sliding=9)},
    "which is not flat": {"control": lambda u, v, x: shape(u, sliding="on_boundary")},
    "no derivative of MaxFacetEdgeLength": {
        "objective": lambda u, v, x: MaxFacetEdgeLength(u.function_space().mesh()) * u * ds
    },
    "Cofunction": {"residual": lambda u, v, x: [inner(grad(u), grad(v)) * dx, assemble(v * dx)]},
    "multigrid": {"solver_parameters": lambda u, v, x: {"pc_type": "mg"}},
    "not linear in the position": {
        "solver_options": lambda u, v, x: {"nullspace": VectorSpaceBasis([field(u).interpolate(x[0] ** 2)])}
    },
    "has a normal": {
        "constraints": lambda u, x: tr.Constraint(FacetNormal(u.function_space().mesh())[0] * u, upper=1, measure=ds)
    },
}


@pytest.mark.parametrize("words", REFUSED)
def test_what_cannot_follow_the_mesh_is_refused(words):
    with pytest.raises(tr.ProblemError, match=words):
        solve_quietly(partial(torsion, **REFUSED[words]), UnitSquareMesh(2, 2), callback=pytest.fail)


@pytest.mark.parametrize(
    "method",
    [
        "hierarchical",
        "projected",
        tr.ROM(sampling="deim"),
        "space-mapping",
        tr.Newton(hessian="limited-memory"),
        tr.Newton(tape="stock"),
    ],
)
def test_methods_that_cannot_move_a_mesh_are_refused(method):
    with pytest.raises(tr.ProblemError, match="Shape"):
        solve_quietly(torsion, discs(1), method=method, callback=pytest.fail)


def test_a_shape_has_no_bounds_and_no_posterior():
    with pytest.raises(tr.ProblemError, match="takes no bounds"):
        solve_quietly(torsion, discs(0), bounds=(0, 1))
    with pytest.raises(tr.ProblemError, match="no posterior"):
        tr.posterior(torsion, discs(0))


@pytest.mark.long
@pytest.mark.two_ranks
def test_a_limit_on_a_number_does_not_change_with_the_volume():
    """The load would be as large as it may, and the section grows from 3.06 to 4."""
    mesh = discs(0)[0]
    load = Function(FunctionSpace(mesh, "R", 0), val=1.0)
    stated = torsion(mesh, size=(4 / pi) ** 0.5, residual=lambda u, v, x: (inner(grad(u), grad(v)) - load * v) * dx)
    limits = [*stated.constraints, tr.Constraint(load**2, upper=4)]
    result = solve_quietly(dataclasses.replace(stated, control=[stated.control, load], constraints=limits))
    assert result.converged
    assert float(result.control[1]) == pytest.approx(2, rel=1e-5)
    assert result.multipliers[-1] == pytest.approx(-result.objective / 8, rel=1e-3)

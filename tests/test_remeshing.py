"""Shapes that need new meshes, and data that stay where they are."""

from functools import partial

import numpy as np
import pytest
from firedrake import *
from helpers import solve_quietly, values
from shape_problems import HOLE, OUTER, discs, holed, points_on, torsion, travelling

import pde_tr as tr
from pde_tr.fem.hierarchy import cell_count
from pde_tr.shapes.contact import overlaps


def assert_has_arrived(result, mesh, tolerance):
    """The hole has the volume 1."""
    size = mesh.geometric_dimension
    assert result.converged, result.message
    assert "meshed anew" in result.message
    radii = np.linalg.norm(points_on(result.mesh, HOLE) - np.eye(size)[0], axis=1)
    assert radii == pytest.approx(pi**-0.5 if size == 2 else (0.75 / pi) ** (1 / 3), rel=tolerance)
    assert assemble(1 * dx(result.mesh)) == pytest.approx(assemble(1 * dx(mesh)), rel=1e-11)
    assert 0.5 < cell_count(result.mesh) / cell_count(mesh) < 3


@pytest.mark.two_ranks
@pytest.mark.parametrize(("dimension", "cells"), [(2, 8), pytest.param(3, 4, marks=pytest.mark.long)])
def test_a_hole_crosses_the_channel(dimension, cells):
    mesh = holed(cells, dimension)
    result = solve_quietly(travelling(mesh))
    assert_has_arrived(result, mesh, 0.03 if dimension == 2 else 0.12)
    walls = [np.unique(points_on(each, OUTER).round(12), axis=0) for each in (mesh, result.mesh)]
    assert np.array_equal(*walls)
    assert assemble(-result.state * dx) == pytest.approx(result.objective, rel=1e-12)
    rest = result.control.function_space().mesh()
    assert values(result.mesh.coordinates) == pytest.approx(values(rest.coordinates) + values(result.control))


@pytest.mark.long
@pytest.mark.two_ranks
@pytest.mark.parametrize("dimension", [2, 3])
def test_a_slender_bar_becomes_a_ball_and_keeps_its_labels(dimension):
    mesh = RectangleMesh(60, 4, 15, 1, diagonal="crossed") if dimension == 2 else BoxMesh(30, 3, 3, 10, 1, 1)
    volume = assemble(1 * dx(mesh))
    result = solve_quietly(
        torsion(mesh, constraints=lambda u, x: tr.Constraint(1 * dx(mesh), lower=volume, upper=volume))
    )
    assert result.converged, result.message
    assert "meshed anew" in result.message
    radius = (volume / pi) ** (1 / 2) if dimension == 2 else (0.75 * volume / pi) ** (1 / 3)
    centre = [assemble(each * dx) / volume for each in SpatialCoordinate(result.mesh)]
    slack = 0.01 if dimension == 2 else 0.05
    assert np.linalg.norm(points_on(result.mesh, "on_boundary") - centre, axis=1) == pytest.approx(radius, rel=slack)
    assert result.objective == pytest.approx(-volume * radius**2 / (dimension * (dimension + 2)), rel=1.5 * slack)
    assert all(len(points_on(result.mesh, label)) for label in range(1, 2 * dimension + 1))


@pytest.mark.long
@pytest.mark.two_ranks
@pytest.mark.parametrize("on_finest", [False, True])
def test_a_run_on_new_meshes_resumes_and_its_result_serves_as_a_start(on_finest, shared_folder):
    hierarchy, seen = MeshHierarchy(holed(12, 2), 2), []

    def stop(row):
        seen.append(row)
        if sum(each["mesh_quality"] == 1 and each["step"] is None for each in seen) > 1 and row["accepted"]:
            raise StopIteration

    run = partial(solve_quietly, travelling, hierarchy, method="newton" if on_finest else "auto")
    assert run(output=shared_folder, callback=stop).status == "interrupted"
    last = max(index for index, each in enumerate(seen) if each["accepted"])
    assert (seen[last]["level"] == 2) == on_finest
    result = run(output=shared_folder)
    assert_has_arrived(result, hierarchy[-1], 0.01)
    assert [each["objective"] for each in result.history[:last]] == [each["objective"] for each in seen[:last]]
    assert max(each["objective"] for each in result.history[last:]) < seen[last]["objective"] + 0.05
    loaded = tr.load(shared_folder)
    assert tr.simulate(travelling, hierarchy, loaded.control).objective == pytest.approx(result.objective, rel=1e-10)
    again = run(start=loaded)
    assert again.converged and again.iterations <= 2
    assert again.objective == pytest.approx(result.objective, rel=1e-7)
    coarser = solve_quietly(travelling, hierarchy[1], start=loaded)
    assert coarser.converged and coarser.dofs < result.dofs / 2
    assert coarser.objective == pytest.approx(result.objective, rel=1e-4)


@pytest.mark.long
@pytest.mark.two_ranks
def test_a_material_moves_with_its_cells_and_other_data_stay(shared_folder):
    mesh = holed(12, 2, is_filled=True)
    x, y = SpatialCoordinate(mesh)
    outside = Function(FunctionSpace(mesh, "DG", 0)).interpolate(conditional(max_value(abs(x + 1), abs(y)) > 0.5, 1, 0))
    problem = travelling(mesh, outside, lambda mesh, each: Function(FunctionSpace(mesh, "CG", 2)).interpolate(each))
    result = solve_quietly(problem, output=shared_folder)
    assert result.converged, result.message
    assert "meshed anew" in result.message
    assert result.objective == pytest.approx(-64 / 3 + 1 / (2 * pi), abs=0.02)  # it starts at -17.2
    assert tr.simulate(problem, control=tr.load(shared_folder).control).objective == pytest.approx(result.objective)


@pytest.mark.long
def test_multipliers_and_other_controls_go_along():
    """A wall at x = 1.4 holds the hole back, and the second control is best at x."""
    mesh = holed(8, 2)
    x, q = SpatialCoordinate(mesh), Function(FunctionSpace(mesh, "CG", 1))
    plain = travelling(mesh, constraints=[tr.Constraint(x[0], upper=1.4, measure=ds(HOLE))])
    parts = {"control": [plain.control, q], "objective": [plain.objective, (q - x[0]) ** 2 * dx]}
    result = solve_quietly(tr.Problem(**{**vars(plain), **parts}))
    assert result.converged, result.message
    assert "meshed anew" in result.message
    assert points_on(result.mesh, HOLE)[:, 0].max() == pytest.approx(1.4, abs=1e-3)
    assert values(result.control[1]) == pytest.approx(result.mesh.coordinates.dat.data_ro[:, 0], abs=0.02)


@pytest.mark.long
def test_quadrilaterals_stay_quadrilaterals_and_lines_stay_straight():
    mesh = RectangleMesh(45, 3, 15, 0.5, quadrilateral=True)
    parts = {
        "control": lambda *_: tr.Shape(mesh, sliding=(1, 3)),
        "bcs": lambda u, v, x: DirichletBC(u.function_space(), 0, (2, 4)),
        "constraints": lambda u, x: tr.Constraint(1 * dx(mesh), lower=7.5, upper=7.5),
    }
    result = solve_quietly(torsion(mesh, **parts))
    assert result.converged and "meshed anew" in result.message, result.message
    assert result.mesh.ufl_cell() == mesh.ufl_cell()
    assert points_on(result.mesh, 3)[:, 1] == pytest.approx(0, abs=1e-12)
    assert result.objective == pytest.approx(-(7.5**2) / (2 * pi), rel=0.02)


@pytest.mark.two_ranks
def test_data_on_a_larger_mesh_stay_where_they_are():
    """The best region is where they are negative: a disc of radius 0.8 about (0.5, 0)."""
    mesh, background = discs(2)[-1], RectangleMesh(24, 24, 2, 2, -2, -2)
    x, y = SpatialCoordinate(background)
    data = Function(FunctionSpace(background, "CG", 1), name="cost").interpolate((x - 0.5) ** 2 + y**2 - 0.64)
    result = solve_quietly(torsion(mesh, constraints=lambda u, x: (), objective=lambda *_: data * dx(mesh)))
    assert result.converged and "beyond" not in result.message
    assert np.linalg.norm(points_on(result.mesh, "on_boundary") - [0.5, 0], axis=1) == pytest.approx(0.8, abs=0.025)


@pytest.mark.long
@pytest.mark.two_ranks
def test_a_hole_that_would_split_in_two_stops_where_its_sides_meet():
    mesh = holed(16, 2)
    x, y = SpatialCoordinate(mesh)
    cost = (0.09 - (abs(x + 1) - 0.4) ** 2 - y**2) * dx(degree=2)
    parts = {
        "control": lambda *_: tr.Shape(mesh, fixed=OUTER),
        "constraints": lambda *_: (),
        "objective": lambda *_: cost,
    }
    result = solve_quietly(torsion(mesh, **parts))
    assert result.status == "poor_mesh" and "has met itself" in result.message, result.message
    assert not overlaps(result.mesh)
    waist = points_on(result.mesh, HOLE)
    assert np.abs(waist[np.abs(waist[:, 0] + 1) < 0.1, 1]).min() < 0.02

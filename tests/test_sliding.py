"""Shapes with lines and planes of symmetry, and free bodies."""

import re
from functools import partial

import numpy as np
import pytest
from firedrake import *
from helpers import solve_quietly, values
from shape_problems import HOLE, plate, points_on, slotted, torsion

import pde_tr as tr
from pde_tr.fem.coarsening.arrays import joined
from pde_tr.fem.coarsening.building import mesh_from
from pde_tr.fem.coarsening.extraction import gathered
from pde_tr.fem.coarsening.remeshing import remeshed
from pde_tr.running.taylor import check_derivatives


def quarter(mesh, planes=(1, 3), free=(2, 4), **keywords):
    """Of the stiffest bar. At unit area it has the objective -1 / (2 pi)."""
    parts = {
        "control": lambda u, v, x: tr.Shape(mesh, sliding=planes),
        "bcs": lambda u, v, x: DirichletBC(u.function_space(), 0, free),
        "constraints": lambda u, x: tr.Constraint(1 * dx(mesh), lower=1, upper=1),
    }
    return torsion(mesh, **parts | keywords)


@pytest.mark.two_ranks
def test_constraints_that_hold_a_line_say_what_sliding_says():
    def constraints(u, x):
        lines = [
            tr.Constraint(each, lower=0, upper=0, measure=ds(label)) for each, label in zip(x, (1, 3), strict=True)
        ]
        return [tr.Constraint(1 * dx(mesh), lower=1, upper=1), *lines]

    mesh = UnitSquareMesh(6, 6, diagonal="crossed")
    sliding, held = solve_quietly(quarter(mesh)), solve_quietly(quarter(mesh, (), constraints=constraints))
    assert sliding.converged and held.converged
    assert sliding.objective == pytest.approx(-1 / (2 * pi), rel=4e-3)
    assert values(held.control) == pytest.approx(values(sliding.control), abs=1e-9)
    assert points_on(sliding.mesh, 1)[:, 0] == pytest.approx(0, abs=1e-14)
    # Nothing else holds the body, and the objective does not see where it is.
    assert assemble(held.multipliers[1] * ds(1)) == pytest.approx(0, abs=1e-6)
    pushed = quarter(mesh, (), constraints=constraints, objective=lambda u, v, x: (0.01 * x[0] - u) * dx)
    assert assemble(solve_quietly(pushed).multipliers[1] * ds(1)) == pytest.approx(-0.01, rel=1e-3)


@pytest.mark.long
@pytest.mark.two_ranks
@pytest.mark.parametrize("dimension", [2, 3])
def test_oblique_planes_stay_flat_and_their_corner_stays(dimension):
    """A wedge of the best body is a wedge of a ball, at any angle."""
    mesh = UnitSquareMesh(8, 8, diagonal="crossed") if dimension == 2 else UnitCubeMesh(4, 4, 4)
    edges = np.array([[1.0, 0.3, 0.1], [0.4, 1.0, -0.2], [-0.1, 0.3, 1.0]])[:dimension, :dimension]
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro @ edges + 5
    planes, free = (1, 3, 5)[:dimension], (2, 4, 6)[:dimension]
    result = solve_quietly(quarter(mesh, planes, free))
    assert result.converged, result.message
    for axis, label in enumerate(planes):
        assert (points_on(result.mesh, label) - 5) @ np.linalg.inv(edges)[:, axis] == pytest.approx(0, abs=1e-12)
    radii = np.linalg.norm(points_on(result.mesh, free) - 5, axis=1)
    assert radii == pytest.approx(radii.mean(), rel=0.01 if dimension == 2 else 0.06)


@pytest.mark.parametrize("is_inner", [False, True])
def test_a_part_that_is_not_flat_is_refused(is_inner):
    square = UnitSquareMesh(2, 2)
    x, y = SpatialCoordinate(square)
    chosen = abs(x - 0.5) < 1e-9 if is_inner else x * y < 1e-9
    mesh = RelabeledMesh(
        square, [Function(FunctionSpace(square, "HDiv Trace", 0)).interpolate(conditional(chosen, 1, 0))], [7]
    )
    with pytest.raises(tr.ProblemError, match="label 7 are no flat part of the boundary"):
        solve_quietly(quarter(mesh, 7), callback=pytest.fail)


@pytest.mark.long
@pytest.mark.two_ranks
@pytest.mark.parametrize("is_quarter", [False, True])
def test_a_slot_in_a_free_plate_becomes_the_ellipse_of_the_tensions(is_quarter):
    mesh = slotted(is_quarter)
    problem = plate(mesh, is_quarter)
    result = solve_quietly(problem)
    assert result.converged, result.message
    points = points_on(result.mesh, HOLE)
    points -= 0 if is_quarter else (points.min(axis=0) + points.max(axis=0)) / 2
    axes = points.max(axis=0)
    assert axes[0] / axes[1] == pytest.approx(2, rel=0.01)
    assert np.linalg.norm(points / axes, axis=1) == pytest.approx(1, abs=0.01)
    assert tr.simulate(plate(result.mesh, is_quarter)).objective == pytest.approx(result.objective, rel=1e-9)


@pytest.mark.long
@pytest.mark.parametrize("parameters", [None, {"ksp_type": "cg", "pc_type": "sor", "ksp_rtol": 1e-10}])
def test_a_rotation_follows_the_shape_with_its_derivative(parameters, capsys):
    """The load is out of balance, and the objective sees the rigid motions, so both depend on how those move."""

    def residual(u, v, x):
        return (inner(sym(grad(u)), grad(v)) + 0.5 * div(u) * div(v) - x[0] * v[1]) * dx

    changes = {"residual": residual, "objective": lambda u, v, x: inner(u - x, u - x) * dx}
    problem = partial(plate, is_quarter=False, degree=1, solver_parameters=lambda *_: parameters, **changes)
    mesh = slotted(False, 2, 2, size=2.0)
    check_derivatives(problem, mesh)
    assert float(re.findall(r"falls with order (\S+),", capsys.readouterr().out)[0]) == pytest.approx(2, abs=0.1)
    x = SpatialCoordinate(mesh)
    shift = Function(mesh.coordinates.function_space()).interpolate(0.2 * as_vector([x[1], x[0] ** 2]))
    DirichletBC(shift.function_space(), 0, 1).apply(shift)
    moved = Mesh(Function(shift.function_space()).assign(mesh.coordinates + shift))
    assert values(tr.simulate(problem, mesh, shift).state) == pytest.approx(
        values(tr.simulate(problem, moved).state), abs=1e-7
    )


@pytest.mark.long
@pytest.mark.parametrize(("tolerance", "status"), [({}, "converged"), ({"rtol": 1e-6}, "stalled")])
def test_a_motion_that_changes_only_the_mesh_is_no_gain(tolerance, status):
    """The objective hardly sees where the hole is. So the discretisation's error would drive it across the plate."""
    arrays = gathered(rings := slotted(False, 40, 30))
    widths = 0.08 + 0.2 * np.linalg.norm(np.maximum(abs(arrays.points) - (0.25, 1), 0), axis=1)
    result = solve_quietly(
        plate(mesh_from(joined([remeshed(arrays, widths)[0]])[0], rings), False, degree=1), **tolerance
    )
    points = points_on(result.mesh, HOLE)
    assert result.status == status, result.message
    assert "meshed anew" not in result.message
    assert np.divide(*np.ptp(points, axis=0)) == pytest.approx(2, rel=0.03)
    assert np.abs(points.max(axis=0) + points.min(axis=0)).max() / 2 < (0.3 if tolerance else 0.05)

"""What both back ends take from behind Firedrake's public API, held to that. test_ranks.py repeats it on two ranks."""

import numpy as np
import pytest
from firedrake import *
from firedrake.mg.interface import assemble_prolongation_aij

from pde_tr.backend.interface import Field, owned_cells
from pde_tr.backend.internals.objects import null_vectors
from pde_tr.fem.corners import corners_of
from pde_tr.fem.location import Locator
from pde_tr.fem.matrices import Matrix
from pde_tr.fem.transfer import Prolongations
from pde_tr.levels.meshes import refine
from pde_tr.levels.refinement import refined
from pde_tr.problem.expressions import boundary_value

pytestmark = pytest.mark.two_ranks


@pytest.mark.parametrize(
    "coarse",
    [lambda: UnitIntervalMesh(4), lambda: UnitSquareMesh(3, 2, quadrilateral=True), lambda: UnitCubeMesh(2, 1, 1)],
)
def test_vertex_prolongation_is_firedrakes(coarse):
    low, high = (VectorFunctionSpace(mesh, "CG", 1) for mesh in MeshHierarchy(coarse(), 1))
    theirs = Matrix(assemble_prolongation_aij(low, high).petscmat)
    probe = np.random.default_rng(0).random(theirs.right.getLocalSize())
    assert np.allclose(Prolongations().between(low, high).prolong(probe), theirs.multiply(probe))


@pytest.mark.parametrize(
    ("coarse", "family", "degree", "rounds"),
    [
        (lambda: UnitSquareMesh(3, 2, quadrilateral=True), "CG", 2, None),
        (lambda: UnitCubeMesh(2, 1, 1), "DG", 1, None),
        (lambda: UnitSquareMesh(3, 2), "CG", 1, 2),
    ],
)
def test_prolongation_from_the_parents_keeps_a_field(coarse, family, degree, rounds):
    mesh = coarse()
    x = SpatialCoordinate(mesh)
    mesh.coordinates.interpolate(x * (1 + x[0]))
    marks = rounds and rounds * (np.arange(owned_cells(mesh)) % 3 == 0)
    low, high = (Field(Function(VectorFunctionSpace(each, family, degree))) for each in (mesh, refined(mesh, marks)))
    low.write(np.random.default_rng(0).random(low.size))
    high.write(Prolongations().between(low.space, high.space).prolong(low.read()))
    energies = [assemble(each.function**2 * dx(degree=6)) for each in (low, high)]
    assert energies[1] == pytest.approx(energies[0], rel=1e-12)


def test_refinement_keeps_moved_coordinates():
    mesh = UnitSquareMesh(2, 2)
    mesh.coordinates.dat.data[:, 0] *= 3
    assert assemble(1 * dx(refine(mesh, 2))) == pytest.approx(3)


def test_boundary_values_and_null_vectors_are_found():
    V = FunctionSpace(UnitSquareMesh(3, 3), "CG", 1)
    expression = 2 * Function(V)
    assert boundary_value(DirichletBC(V, expression, 1)) == expression
    W = V * V
    (vector,) = null_vectors(MixedVectorSpaceBasis(W, [W.sub(0), VectorSpaceBasis(constant=True, comm=V.comm)]), W)
    assert np.array_equal(vector, np.repeat([0.0, 1.0], V.dof_dset.size))


@pytest.mark.parametrize("quadrilateral", [False, True])
def test_far_more_points_than_cells_are_each_found_in_their_cell(quadrilateral):
    mesh = UnitSquareMesh(5, 3, quadrilateral=quadrilateral, comm=COMM_SELF)
    mesh.coordinates.dat.data[:] **= 2
    locator, points = Locator(corners_of(mesh), 2), np.random.default_rng(0).uniform(-0.1, 1.1, (500, 2))
    found = locator.cells_of(points)
    assert locator.distances(found, points) == pytest.approx(
        [locator.distances(locator.cells_of(each[None]), each[None])[0] for each in points]
    )
    assert not locator.distances(found, points)[((points > 0) & (points < 1)).all(axis=1)].any()

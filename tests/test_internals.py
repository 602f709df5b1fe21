"""Our direct use of Firedrake's kernels and data, held to its public functions. test_ranks.py repeats it on two ranks."""

import numpy as np
import pytest
from firedrake import *
from firedrake.mg.interface import assemble_prolongation_aij

from pde_tr.fem.forms import prepare
from pde_tr.fem.internals.kernels import interpolator, scalar_assembler, vector_assembler
from pde_tr.fem.internals.objects import null_vectors
from pde_tr.fem.internals.storage import Field, version
from pde_tr.fem.matrices import FormMatrix, Matrix
from pde_tr.fem.transfer import Prolongations
from pde_tr.levels.meshes import refine
from pde_tr.problem.expressions import boundary_value

pytestmark = pytest.mark.two_ranks


def test_cached_kernels_follow_their_coefficients():
    mesh = UnitSquareMesh(4, 3)
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "DG", 1) * FunctionSpace(mesh, "R", 0)
    w = Function(W)
    u, p, r = split(w)
    energy = (inner(grad(u), grad(u)) + p * r * div(u)) * dx + jump(p) ** 2 * dS + r**2 * p * ds(2)
    value, slope = scalar_assembler(prepare(energy, {})), vector_assembler(prepare(derivative(energy, w), {}))
    field = Field(w)
    for seed in range(2):
        before = version(w)
        field.write(np.random.default_rng(seed + mesh.comm.rank).random(field.size))
        assert version(w) > before
        assert value() == pytest.approx(assemble(energy), rel=1e-12)
        assert np.allclose(slope(), Field(assemble(derivative(energy, w))).read())


def mixed_form():
    mesh = UnitSquareMesh(4, 3)
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "DG", 1)
    (u, p), (v, q) = TrialFunctions(W), TestFunctions(W)
    return (inner(grad(u), grad(v)) + p * div(v)) * dx + jump(p) * avg(q) * dS + u[0] * q * ds(1)


def extruded_form():
    V = FunctionSpace(ExtrudedMesh(UnitIntervalMesh(4), 3), "CG", 1)
    return TrialFunction(V).dx(0) * TestFunction(V) * dx


@pytest.mark.parametrize("make", [mixed_form, extruded_form])
def test_our_matrix_is_firedrakes(make):
    form = make()
    ours, theirs = FormMatrix(prepare(form, {})).assemble().assemble(), Matrix(assemble(form, mat_type="aij").petscmat)
    probe = np.random.default_rng(0).random(ours.right.getLocalSize())
    assert np.allclose(ours.multiply(probe), theirs.multiply(probe))


@pytest.mark.parametrize(
    "coarse",
    [lambda: UnitIntervalMesh(4), lambda: UnitSquareMesh(3, 2, quadrilateral=True), lambda: UnitCubeMesh(2, 1, 1)],
)
def test_vertex_prolongation_is_firedrakes(coarse):
    low, high = (VectorFunctionSpace(mesh, "CG", 1) for mesh in MeshHierarchy(coarse(), 1))
    theirs = Matrix(assemble_prolongation_aij(low, high).petscmat)
    probe = np.random.default_rng(0).random(theirs.right.getLocalSize())
    assert np.allclose(Prolongations().between(low, high).prolong(probe), theirs.multiply(probe))


def test_refinement_keeps_moved_coordinates():
    mesh = UnitSquareMesh(2, 2)
    mesh.coordinates.dat.data[:, 0] *= 3
    assert assemble(1 * dx(refine(mesh, 2))) == pytest.approx(3)


def test_cached_interpolation_follows_its_coefficient():
    V = FunctionSpace(UnitSquareMesh(3, 3), "CG", 1)
    source = Function(V)
    square = interpolator(source**2, V)
    for value in (2, 3):
        source.assign(value)
        assert np.allclose(square(), value**2)


def test_boundary_values_and_null_vectors_are_found():
    V = FunctionSpace(UnitSquareMesh(3, 3), "CG", 1)
    expression = 2 * Function(V)
    assert boundary_value(DirichletBC(V, expression, 1)) == expression
    W = V * V
    (vector,) = null_vectors(MixedVectorSpaceBasis(W, [W.sub(0), VectorSpaceBasis(constant=True, comm=V.comm)]), W)
    assert np.array_equal(vector, np.repeat([0.0, 1.0], V.dof_dset.size))

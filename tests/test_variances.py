"""The exact variances of a Matérn field."""

import numpy as np
import pytest
from firedrake import *
from scipy import sparse

from pde_tr.fem.matrices import Matrix, from_rows
from pde_tr.solvers.variance import variances


@pytest.mark.parametrize("smallest", [1e-2, 1e-9], ids=["even", "graded"])
def test_the_variances_are_those_of_dense_algebra(smallest):
    widths = np.geomspace(smallest, 1e-2, 150)
    slopes = sparse.diags([-1.0, 1.0], [0, 1], shape=(150, 151))
    masses = abs(slopes).T @ widths / 2
    operator = (slopes.T @ sparse.diags(1 / widths) @ slopes + sparse.diags(25 * masses)).tocsr().sorted_indices()
    found = variances(Matrix(from_rows(operator.indptr, operator.indices, operator.data, 151, COMM_SELF)), masses)
    assert found == pytest.approx(np.linalg.inv(operator.toarray()) ** 2 @ masses, rel=1e-5)


@pytest.mark.two_ranks
@pytest.mark.parametrize("cells", [1, 20])
def test_they_are_the_same_on_any_share_of_a_mesh(cells):
    V = FunctionSpace(UnitSquareMesh(cells, cells), "CG", 1)
    u, v = TrialFunction(V), TestFunction(V)
    operator, masses = Matrix(assemble((inner(grad(u), grad(v)) + u * v) * dx).petscmat), assemble(v * dx).dat.data_ro
    starts, columns, entries = operator.petsc.getValuesCSR()
    whole = sparse.vstack(V.comm.allgather(sparse.csr_matrix((entries, columns, starts), (masses.size, V.dim()))))
    expected = np.linalg.inv(whole.toarray()) ** 2 @ np.concatenate(V.comm.allgather(masses))
    assert variances(operator, masses) == pytest.approx(expected[slice(*operator.petsc.getOwnershipRange())], rel=1e-9)

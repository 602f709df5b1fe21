"""The exact variances of a Matérn field."""

import numpy as np
import pytest
from firedrake import COMM_SELF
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

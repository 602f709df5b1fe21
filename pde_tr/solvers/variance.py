"""The diagonal of A⁻¹ M A⁻¹, exactly, for far less than a solve with each unknown.

It is the derivative of the diagonal of (A + εM)⁻¹ by ε. In an order of small bandwidth that matrix is block tridiagonal, and
one sweep down and one up give the diagonal blocks of its inverse.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pde_tr.fem.matrices import Matrix
from pde_tr.problem.types import Sparse
from pde_tr.trust_region.vectors import Array

SHIFT = 1e-4  # of the lowest eigenvalue: a central difference errs by its square, and cancels as many digits as it has
SMALLEST_BLOCK = 32  # smaller blocks cost more in calls than in arithmetic


def variances(operator: Matrix, masses: Array, lowest: float) -> Array:
    """This rank's entries. `lowest` bounds the eigenvalues of A against M from below. Every rank does all the work."""
    comm = operator.comm
    indptr, indices, values = operator.petsc.getValuesCSR()
    rows = sparse.csr_matrix((values, indices, indptr), shape=(masses.size, operator.petsc.getSize()[1]))
    whole, shift = sparse.vstack(comm.allgather(rows), format="csr"), SHIFT * lowest
    order = reverse_cuthill_mckee(whole, symmetric_mode=True)
    banded, weights = whole[order][:, order], np.concatenate(comm.allgather(masses))[order]
    found = np.empty(len(order))
    below, above = (_inverse_diagonal(banded + sparse.diags(sign * shift * weights)) for sign in (-1, 1))
    found[order] = (below - above) / (2 * shift)
    return found[slice(*operator.petsc.getOwnershipRange())]


def _inverse_diagonal(matrix: Sparse) -> Array:
    size = matrix.shape[0]
    reach = np.maximum.accumulate(np.maximum.reduceat(matrix.indices, matrix.indptr[:-1])) + 1
    ends = [0, min(SMALLEST_BLOCK, size)]
    while ends[-1] < size:
        ends.append(min(max(int(reach[ends[-1] - 1]), ends[-1] + SMALLEST_BLOCK), size))
    sweep, update = [], 0.0
    for start, stop, end in zip(ends, ends[1:], [*ends[2:], size], strict=False):
        rows = matrix[start:stop, start:end].toarray()
        own, coupling = rows[:, : stop - start], rows[:, stop - start :]
        upper = lapack.dpotri(lapack.dpotrf(own - update)[0])[0]
        inverse = upper + np.triu(upper, 1).T
        passed = inverse @ coupling
        update = coupling.T @ passed
        sweep.append((inverse, passed))
    diagonals, block = [], np.zeros((0, 0))
    for inverse, passed in reversed(sweep):
        block = inverse + passed @ block @ passed.T
        diagonals.append(block.diagonal().copy())
    return np.concatenate(diagonals[::-1])

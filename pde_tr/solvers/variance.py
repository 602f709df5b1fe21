"""The diagonal of A⁻¹ M A⁻¹, exactly, for far less than a solve with each unknown.

It is the derivative of the diagonal of (A + εM)⁻¹ by ε. In an order of small bandwidth that matrix is block tridiagonal, and
one sweep down and one up give the diagonal blocks of its inverse. The sweeps are differentiated, since a difference would
lose all digits in the small cells of a graded mesh.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pde_tr.fem.matrices import Matrix
from pde_tr.optimize.vectors import Array
from pde_tr.problem.types import Sparse

SMALLEST_BLOCK = 32  # smaller blocks cost more in calls than in arithmetic


def variances(operator: Matrix, masses: Array) -> Array:
    """This rank's entries. Every rank does all the work."""
    comm = operator.comm
    indptr, indices, values = operator.petsc.getValuesCSR()
    rows = sparse.csr_matrix((values, indices, indptr), shape=(masses.size, operator.petsc.getSize()[1]))
    whole = sparse.vstack(comm.allgather(rows), format="csr")
    order = reverse_cuthill_mckee(whole, symmetric_mode=True)
    banded, weights = whole[order][:, order], np.concatenate(comm.allgather(masses))[order]
    found = np.empty(len(order))
    found[order] = _diagonal(banded, weights)
    return found[slice(*operator.petsc.getOwnershipRange())]


def _diagonal(matrix: Sparse, masses: Array) -> Array:
    """Each `rate` is the derivative by ε, with the sign that makes it positive."""
    size = matrix.shape[0]
    reach = np.maximum.accumulate(np.maximum.reduceat(matrix.indices, matrix.indptr[:-1])) + 1
    ends = [0, min(SMALLEST_BLOCK, size)]
    while ends[-1] < size:
        ends.append(min(max(int(reach[ends[-1] - 1]), ends[-1] + SMALLEST_BLOCK), size))
    sweep, update, update_rate = [], 0.0, 0.0
    for start, stop, end in zip(ends, ends[1:], [*ends[2:], size], strict=False):
        rows = matrix[start:stop, start:end].toarray()
        own, coupling = rows[:, : stop - start], rows[:, stop - start :]
        upper = lapack.dpotri(lapack.dpotrf(own - update)[0])[0]
        inverse = upper + np.triu(upper, 1).T
        passed, rate = inverse @ coupling, np.diag(masses[start:stop]) + update_rate
        update, update_rate = coupling.T @ passed, passed.T @ rate @ passed
        sweep.append((inverse, passed, inverse @ rate))
    diagonals, block, block_rate = [], np.zeros((0, 0)), np.zeros((0, 0))
    for inverse, passed, growth in reversed(sweep):
        spread = passed @ block @ passed.T
        # The inverse's own rate, that of `passed` on either side of the block below, and that block's.
        half = growth @ (inverse / 2 + spread)
        block, block_rate = inverse + spread, half + half.T + passed @ block_rate @ passed.T
        diagonals.append(block_rate.diagonal().copy())
    return np.concatenate(diagonals[::-1])

"""All the linearised stages as one banded triangular matrix, so that a sweep is a single call of BLAS."""

import numpy as np
from mpi4py import MPI
from numpy.lib.stride_tricks import as_strided
from scipy.linalg.blas import dtbsv

from pde_tr.errors import SolveError
from pde_tr.optimize.vectors import Array, Indices, rows_in_cache
from pde_tr.problem.types import Sparse


class Sweeps:
    def __init__(self, ties: Sparse, own: Indices, parts: list[tuple[Sparse, Array]], size: int) -> None:
        """Row `own[i]` of blocks is the sum over the parts of `matrices[i] * weights[i, :]`. The others are the `ties`."""
        count, solving = ties.shape[0], np.zeros(ties.shape[0], dtype=int)
        solving[own] = np.arange(len(own))
        entries = [(own[each.row], each) for each in (weights.tocoo() for weights, _ in parts)]
        entries.append(((tied := ties.tocoo()).row, tied))
        reach = max(1, *(np.max(rows - each.col, initial=0) for rows, each in entries))
        factors, terms = np.zeros((count, reach + 1, len(entries))), [*(each for _, each in parts), np.eye(size)]
        for term, (rows, each) in enumerate(entries):
            factors[rows, reach - rows + each.col, term] = each.data
        self.inverses, band = np.empty((count, size, size)), np.zeros((count, size, (reach + 1) * size))
        # Each row of a block begins one place earlier in the band than the row before.
        by_block, by_row, by_entry = band.strides
        strips = as_strided(
            band[:, :, size - 1 :], (count, reach, size, size), (by_block, size * by_entry, by_row - by_entry, by_entry)
        )
        # A few blocks at a time, since tables for all of them would be many times the size of the cache.
        for first in range(0, count, chunk := rows_in_cache(MPI.COMM_SELF, len(terms) * size**2)):
            at = slice(first, first + chunk)
            matrices = np.empty((len(solving[at]), len(terms), size, size))
            for term, each in enumerate(terms):
                matrices[:, term] = each if each.ndim == 2 else each[solving[at]]
            blocks = (factors[at] @ matrices.reshape(len(matrices), len(terms), -1)).reshape(-1, reach + 1, size, size)
            try:
                self.inverses[at] = np.linalg.inv(blocks[:, reach])
            except np.linalg.LinAlgError:
                raise SolveError("a reduced stage is singular") from None
            strips[at] = self.inverses[at, None] @ blocks[:, :reach]
        self.band = band.reshape(-1, band.shape[2]).T  # of the transpose, in LAPACK's upper layout

    def _substitute(self, table: Array, transpose: bool) -> Array:
        solution = dtbsv(len(self.band) - 1, self.band, table.reshape(-1), trans=int(not transpose), diag=1)
        return np.asarray(solution.reshape(table.shape))

    def forwards(self, table: Array) -> Array:
        return self._substitute((self.inverses @ table[:, :, None])[:, :, 0], transpose=False)

    def backwards(self, table: Array) -> Array:
        return np.asarray((self._substitute(table, transpose=True)[:, None, :] @ self.inverses)[:, 0])

"""All the linearised stages as one banded triangular matrix, so that a sweep is a single call of BLAS."""

import numpy as np
from scipy.linalg.blas import dtbsv

from pde_tr.errors import SolveError
from pde_tr.optimize.vectors import Array
from pde_tr.problem.types import Sparse


class Sweeps:
    def __init__(self, ties: Sparse, own: Array, parts: list[tuple[Sparse, Array]], size: int) -> None:
        """Row `own[i]` of blocks is the sum over the parts of `matrices[i] * weights[i, :]`. The others are the `ties`."""
        entries = [(own[each.row], each, matrices) for weights, matrices in parts for each in [weights.tocoo()]]
        tied = ties.tocoo()
        reach = max(1, *(np.max(rows - each.col, initial=0) for rows, each, _ in [*entries, (tied.row, tied, None)]))
        blocks = np.zeros((ties.shape[0], size, reach + 1, size))
        blocks[tied.row, :, reach - tied.row + tied.col] = tied.data[:, None, None] * np.eye(size)
        for rows, each, matrices in entries:
            blocks[rows, :, reach - rows + each.col] += each.data[:, None, None] * (
                matrices if matrices.ndim == 2 else matrices[each.row]
            )
        try:
            self.inverses = np.linalg.inv(blocks[:, :, reach])
        except np.linalg.LinAlgError:
            raise SolveError("a reduced stage is singular") from None
        strips = self.inverses @ blocks[:, :, :reach].reshape(len(blocks), size, -1)
        band = np.zeros((len(blocks), size, (reach + 1) * size))
        for row in range(size):
            band[:, row, size - 1 - row : size - 1 - row + reach * size] = strips[:, row]
        self.band = band.reshape(-1, band.shape[2]).T  # of the transpose, in LAPACK's upper layout

    def _substitute(self, table: Array, transpose: bool) -> Array:
        solution = dtbsv(len(self.band) - 1, self.band, table.reshape(-1), trans=int(not transpose), diag=1)
        return np.asarray(solution.reshape(table.shape))

    def forwards(self, table: Array) -> Array:
        return self._substitute((self.inverses @ table[:, :, None])[:, :, 0], transpose=False)

    def backwards(self, table: Array) -> Array:
        return np.asarray((self._substitute(table, transpose=True)[:, None, :] @ self.inverses)[:, 0])

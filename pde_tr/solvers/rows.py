"""A rectangular matrix on the optimiser's unknowns, and solves with the symmetric matrices that are made of it."""

from collections.abc import Callable
from functools import cached_property, partial

from firedrake.petsc import PETSc

from pde_tr.errors import SolveError
from pde_tr.fem.matrices import Matrix, from_rows
from pde_tr.optimize.vectors import Array
from pde_tr.problem.types import Comm, Sparse
from pde_tr.solvers.direct import PLAIN_LU_LIMIT, Direct
from pde_tr.solvers.linear import cause_of


class SparseRows(Matrix):
    def __init__(self, rows: Sparse, unknowns: int, comm: Comm) -> None:
        """This rank's `rows`, with a column for each unknown of any rank. It owns so many `unknowns`."""
        super().__init__(from_rows(rows.indptr, rows.indices, rows.data, unknowns, comm))
        self.rows, self.unknowns = rows, unknowns
        self.factored: Direct | None = None

    @cached_property
    def _magnitudes(self) -> "SparseRows":
        return SparseRows(abs(self.rows), self.unknowns, self.comm)

    def magnitudes(self) -> "SparseRows":
        return self._magnitudes

    def inverse(self, blocks: Sparse, diagonal: Array) -> Callable[[Array], Array]:
        """The pattern stays the same, so the factorisation's analysis is made once."""
        columns = blocks.indices + self.petsc.getOwnershipRange()[0]
        middle = from_rows(blocks.indptr, columns, blocks.data, blocks.shape[0], self.comm)
        product, shift = middle.ptap(self.petsc), self.right.duplicate()
        shift.array[:] = diagonal
        matrix = PETSc.Mat().createDiagonal(shift).convert("aij")
        matrix.axpy(1.0, product, structure=PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        if self.factored is None:
            is_small = matrix.getSize()[0] <= PLAIN_LU_LIMIT
            package = "petsc" if is_small else "cholmod" if self.comm.size == 1 else "mumps"
            self.factored = Direct(Matrix(matrix.copy()), package)
        else:
            matrix.copy(self.factored.matrix.petsc, structure=PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        for each in (middle, product, shift, matrix):
            each.destroy()
        try:
            self.factored.update(slightly=False)
        except PETSc.Error as error:
            raise SolveError(f"the L1 terms' matrix cannot be factored: {cause_of(error)}") from None
        return partial(self.factored.substitute, transpose=False)

"""Sparse matrices of bilinear forms."""

from functools import cached_property

import numpy as np
import ufl
from firedrake.petsc import PETSc
from scipy import sparse

from pde_tr.backend.interface import MatrixAssembler
from pde_tr.optimize.vectors import Array, Indices
from pde_tr.problem.types import Comm, Patterns, PetscMatrix, Sparse

# [tuned] of a table: beyond that, a call for each row costs less than transposing the table there and back
LONG_ROWS = 2000


class Matrix:
    """A PETSc matrix that multiplies arrays."""

    def __init__(self, petsc: PetscMatrix) -> None:
        self.petsc = petsc
        self.right, self.left = petsc.createVecs()
        self.comm = petsc.comm.tompi4py()

    @cached_property
    def scipy(self) -> Sparse:
        """A copy, on one rank."""
        return sparse.csr_matrix(self.petsc.getValuesCSR()[::-1], shape=self.petsc.getSize())

    def multiply(self, values: Array, transpose: bool = False) -> Array:
        """Of a vector, or of each row of a table, such as a field at all times."""
        if values.ndim == 2 and self.comm.size == 1 and values.shape[1] <= LONG_ROWS:
            return np.ascontiguousarray(((self.scipy.T if transpose else self.scipy) @ values.T).T)
        source, target = (self.left, self.right) if transpose else (self.right, self.left)
        result = np.empty((*values.shape[:-1], target.getLocalSize()))
        for given, product in (
            zip(np.require(values, float, ["C", "W"]), result, strict=True) if values.ndim == 2 else [(values, result)]
        ):
            source.placeArray(given)
            target.placeArray(product)
            (self.petsc.multTranspose if transpose else self.petsc.mult)(source, target)
            source.resetArray()
            target.resetArray()
        return result

    def diagonal(self) -> Array:
        return self.petsc.getDiagonal().array.copy()

    def eliminate(self, rows: Indices) -> None:
        """Replace these local rows, and their columns, by those of the identity."""
        self.petsc.zeroRowsColumns((rows + self.petsc.getOwnershipRange()[0]).astype(PETSc.IntType))


class FormMatrix(Matrix):
    """The matrix of a form. `assemble` brings it up to date with the form's coefficients."""

    def __init__(self, form: ufl.Form, patterns: Patterns | None = None) -> None:
        """`patterns` remembers earlier matrices, whose sparsity a form with the same couplings shares."""
        self.assembler = MatrixAssembler(form, {} if patterns is None else patterns)
        petsc = self.assembler.petsc
        petsc.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        petsc.setOption(PETSc.Mat.Option.NO_OFF_PROC_ZERO_ROWS, True)
        super().__init__(petsc)

    def assemble(self) -> "FormMatrix":
        self.assembler()
        vars(self).pop("scipy", None)
        return self


def from_rows(indptr: Indices, indices: Indices, values: Array | None, columns: int, comm: Comm) -> PetscMatrix:
    """A distributed matrix from this rank's rows, with global column numbers. `columns` is how many this rank owns."""
    sizes = ((len(indptr) - 1, None), (columns, None))
    csr = (indptr.astype(PETSc.IntType, copy=False), indices.astype(PETSc.IntType, copy=False), values)
    return PETSc.Mat().createAIJ(sizes, csr=csr[:2] if values is None else csr, comm=comm)


def squared(matrix: Matrix) -> Matrix:
    """Entry by entry."""
    starts, columns, entries = matrix.petsc.getValuesCSR()
    return Matrix(from_rows(starts, columns, entries**2, matrix.petsc.getLocalSize()[1], matrix.petsc.comm))

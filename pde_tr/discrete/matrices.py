"""Sparse matrices of bilinear forms."""

from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from pde_tr.discrete.internals import MatrixLoops
from pde_tr.trust_region.vectors import Array


class Matrix:
    """A PETSc matrix that multiplies arrays."""

    def __init__(self, petsc: Any) -> None:
        self.petsc = petsc
        self.right, self.left = petsc.createVecs()
        self.comm = petsc.comm.tompi4py()

    def multiply(self, values: Array, transpose: bool = False) -> Array:
        source, target = (self.left, self.right) if transpose else (self.right, self.left)
        result = np.empty(target.getLocalSize())
        source.placeArray(values)
        target.placeArray(result)
        (self.petsc.multTranspose if transpose else self.petsc.mult)(source, target)
        source.resetArray()
        target.resetArray()
        return result

    def diagonal(self) -> Array:
        return self.petsc.getDiagonal().array.copy()

    def eliminate(self, rows: Any, diagonal: float = 1.0) -> None:
        """Replace these local rows, and their columns, by those of a multiple of the identity."""
        self.petsc.zeroRowsColumns((rows + self.petsc.getOwnershipRange()[0]).astype(PETSc.IntType), diagonal)


class FormMatrix(Matrix):
    """The matrix of a form. `assemble` brings it up to date with the form's coefficients."""

    def __init__(self, form: Any, pattern: Any = None) -> None:
        self.loops = MatrixLoops(form)
        if pattern is None:
            couplings = self.loops.couplings()
            petsc = self.loops.firedrake_matrix() if couplings is None else _allocate(self.loops.space, couplings)
        else:
            petsc = pattern.duplicate()
        petsc.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        petsc.setOption(PETSc.Mat.Option.NO_OFF_PROC_ZERO_ROWS, True)
        super().__init__(petsc)
        self.add = self.loops.bind(petsc)

    def assemble(self) -> "FormMatrix":
        self.petsc.zeroEntries()
        self.add()
        self.petsc.assemble()
        return self


def from_rows(indptr: Any, indices: Any, values: Array, columns: int, comm: Any, block: int | None = None) -> Any:
    """A distributed matrix from this rank's rows, with global column numbers. `columns` is how many this rank owns."""
    sizes = ((len(indptr) - 1, None), (columns, None))
    csr = (indptr.astype(PETSc.IntType, copy=False), indices.astype(PETSc.IntType, copy=False), values)
    return PETSc.Mat().createAIJ(sizes, bsize=block, csr=csr, comm=comm)


def _allocate(space: Any, couplings: list[tuple[Any, Any]]) -> Any:
    """The pattern as a product of two incidence matrices, which is several times faster than Firedrake's hashing."""
    layout = space.dof_dset.layout_vec
    owned = np.arange(*layout.getOwnershipRange(), dtype=PETSc.IntType)[:, None]

    def incidence(side: int) -> Any:
        tables = [np.sort(pair[side], axis=1) for pair in couplings] + [owned]
        # An interior facet lists the nodes that its two cells share twice.
        distinct = [np.diff(table, axis=1, prepend=-1) != 0 for table in tables]
        indices = np.concatenate([table[keep] for table, keep in zip(tables, distinct, strict=True)])
        indptr = np.concatenate([[0], *(keep.sum(axis=1) for keep in distinct)]).cumsum()
        return from_rows(indptr, indices, np.zeros(len(indices)), len(owned), layout.comm)

    rows = incidence(0)
    columns = rows if len(space) == 1 else incidence(1)
    indptr, indices, values = rows.transpose(PETSc.Mat()).matMult(columns).getValuesCSR()
    return from_rows(indptr, indices, values, len(owned), layout.comm, space.block_size if len(space) == 1 else None)

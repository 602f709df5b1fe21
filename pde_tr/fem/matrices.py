"""Sparse matrices of bilinear forms."""

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from firedrake.petsc import PETSc
from scipy import sparse

from pde_tr.fem.internals.kernels import MatrixLoops
from pde_tr.problem.types import Comm, FunctionSpace, Patterns, PetscMatrix, Sparse
from pde_tr.trust_region.vectors import Array, Indices


class Matrix:
    """A PETSc matrix that multiplies arrays."""

    def __init__(self, petsc: PetscMatrix) -> None:
        self.petsc = petsc
        self.right, self.left = petsc.createVecs()
        self.comm = petsc.comm.tompi4py()

    @cached_property
    def scipy(self) -> Sparse:
        """A copy, on one rank, of a matrix that no longer changes."""
        return sparse.csr_matrix(self.petsc.getValuesCSR()[::-1], shape=self.petsc.getSize())

    def multiply(self, values: Array, transpose: bool = False) -> Array:
        """Of a vector, or of each row of a table, such as a field at all times."""
        if values.ndim == 2 and self.comm.size == 1:
            return np.ascontiguousarray(((self.scipy.T if transpose else self.scipy) @ values.T).T)
        if values.ndim == 2:
            return np.array([self.multiply(row.copy(), transpose) for row in values])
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

    def eliminate(self, rows: Indices, diagonal: float = 1.0) -> None:
        """Replace these local rows, and their columns, by those of a multiple of the identity."""
        self.petsc.zeroRowsColumns((rows + self.petsc.getOwnershipRange()[0]).astype(PETSc.IntType), diagonal)


class FormMatrix(Matrix):
    """The matrix of a form. `assemble` brings it up to date with the form's coefficients."""

    def __init__(self, form: ufl.Form, patterns: Patterns | None = None) -> None:
        """`patterns` remembers earlier matrices, whose sparsity a form with the same couplings shares."""
        self.loops = MatrixLoops(form)
        couplings, patterns = self.loops.couplings(), {} if patterns is None else patterns
        key = self.loops.space, tuple(couplings or ())
        if couplings is None:
            petsc = self.loops.firedrake_matrix()
        elif key in patterns:
            petsc = patterns[key].duplicate(PETSc.Mat.DuplicateOption.SHARE_NONZERO_PATTERN)
        else:
            petsc = patterns[key] = _allocate(self.loops.space, couplings)
        petsc.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        petsc.setOption(PETSc.Mat.Option.NO_OFF_PROC_ZERO_ROWS, True)
        super().__init__(petsc)
        self.add = self.loops.bind(petsc)

    def assemble(self) -> "FormMatrix":
        self.petsc.zeroEntries()
        self.add()
        self.petsc.assemble()
        return self


def from_rows(
    indptr: Indices, indices: Indices, values: Array | None, columns: int, comm: Comm, block: int | None = None
) -> PetscMatrix:
    """A distributed matrix from this rank's rows, with global column numbers. `columns` is how many this rank owns."""
    sizes = ((len(indptr) - 1, None), (columns, None))
    csr = (indptr.astype(PETSc.IntType, copy=False), indices.astype(PETSc.IntType, copy=False), values)
    return PETSc.Mat().createAIJ(sizes, bsize=block, csr=csr[:2] if values is None else csr, comm=comm)


def _allocate(space: FunctionSpace, couplings: list[tuple[Any, ...]]) -> PetscMatrix:
    """The pattern as a product of incidence matrices, which is several times faster than Firedrake's hashing."""
    layout = space.dof_dset
    starts = np.cumsum([0] + [field.dof_dset.total_size * field.block_size for field in space])

    def incidence(field: int, nodes: Indices) -> Sparse:
        width = space[field].block_size
        unknowns = (width * nodes[:, :, None] + np.arange(width, dtype=nodes.dtype) + int(starts[field])).reshape(-1)
        indptr = np.arange(len(nodes) + 1, dtype=nodes.dtype) * (width * nodes.shape[1])
        return sparse.csr_matrix((np.ones(len(unknowns), dtype=bool), unknowns, indptr), (len(nodes), starts[-1]))

    pattern = sparse.identity(starts[-1], dtype=bool, format="csr")
    for row, column, row_map, column_map in couplings:
        pattern = pattern + incidence(row, row_map.values).T.tocsr() @ incidence(column, column_map.values)
    if space.comm.size > 1:
        pattern = _owned_rows(pattern, layout.lgmap.indices, layout.layout_vec.getOwnershipRanges(), space.comm)
    pattern.sort_indices()
    block = space.block_size if len(space) == 1 else None
    return from_rows(pattern.indptr, pattern.indices, None, pattern.shape[0], layout.layout_vec.comm, block)


def _owned_rows(pattern: Sparse, numbers: Indices, ranges: Indices, comm: Comm) -> Sparse:
    """From local to global numbers. What our cells add to other ranks' rows is sent to them."""
    pattern = sparse.csr_matrix((pattern.data, numbers[pattern.indices], pattern.indptr), (len(numbers), ranges[-1]))
    owners = np.searchsorted(ranges, numbers, side="right") - 1
    ghosts = np.flatnonzero(owners != comm.rank)
    theirs = pattern[ghosts].tocoo()
    entries = np.stack([numbers[ghosts][theirs.row], theirs.col])
    received = comm.alltoall([entries[:, owners[ghosts][theirs.row] == rank] for rank in range(comm.size)])
    rows, columns = np.concatenate(received, axis=1)
    ours = pattern[owners == comm.rank]
    return ours + sparse.csr_matrix((np.ones(len(rows), dtype=bool), (rows - ranges[comm.rank], columns)), ours.shape)


def squared(matrix: Matrix) -> Matrix:
    """Entry by entry."""
    starts, columns, entries = matrix.petsc.getValuesCSR()
    return Matrix(from_rows(starts, columns, entries**2, matrix.petsc.getLocalSize()[1], matrix.petsc.comm))

"""Matrices whose sparsity is found quickly or shared, and into which the kernels add directly."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from firedrake.petsc import PETSc
from pyop2 import op2
from scipy import sparse

from pde_tr.backend.fast.loops import Kernels, SharedKernels, checked_assembler
from pde_tr.backend.fast.templates import needs_templates, templates_of
from pde_tr.optimize.vectors import Indices
from pde_tr.problem.types import Comm, FunctionSpace, Patterns, PetscMatrix, Sparse


class _Unallocated:
    """Stands in for a matrix while its loops are built, so that their maps can tell us its sparsity."""

    dtype = np.dtype(float)
    _kernel_args_ = (0,)

    def __getattr__(self, name: str) -> "_Unallocated":
        return self

    def __getitem__(self, index: Indices | slice) -> "_Unallocated":
        return self

    def getType(self) -> str:
        return "aij"


class MatrixAssembler:
    def __init__(self, form: ufl.Form, patterns: Patterns) -> None:
        self.space = form.arguments()[0].function_space()
        templates = [each for each in templates_of(form) if each.form.arguments()] if needs_templates(form) else []
        forms = [each.form for each in templates] or [form]
        assemblers = [checked_assembler(each, mat_type="aij") for each in forms]
        self.parloops = [loop for each in assemblers for loop in each.parloops(_Unallocated())]
        self.kernels = [kernel for each in assemblers for kernel, _ in each.local_kernels]
        self.templates = [one for one, each in zip(templates, assemblers, strict=False) for _ in each.local_kernels]
        self.blocks = [tuple(index or 0 for index in kernel.indices) for kernel in self.kernels]
        couplings = self._couplings()
        key = self.space, tuple(couplings or ())
        if couplings is None:
            self.petsc = checked_assembler(sum(forms[1:], forms[0]), mat_type="aij").allocate().petscmat
        elif key in patterns:
            self.petsc = patterns[key].duplicate(PETSc.Mat.DuplicateOption.SHARE_NONZERO_PATTERN)
        else:
            self.petsc = patterns[key] = _allocate(self.space, couplings)
        self._add = self._bind(self.petsc)

    def __call__(self) -> None:
        self.petsc.zeroEntries()
        self._add()
        self.petsc.assemble()

    def _couplings(self) -> list[tuple[Any, ...]] | None:
        """For each kind of entity, its row and column field and its maps to their nodes.

        `None` on extruded meshes, and where a map goes through another mesh, as from a `Submesh` to its parent.
        """
        maps = (each for loop in self.parloops for each in loop.arguments[0].maps)
        if self.space[0].extruded or any(isinstance(each, op2.ComposedMap) for each in maps):
            return None
        kinds = [kernel.kinfo.integral_type for kernel in self.kernels]
        found = {
            (*at, *loop.arguments[0].maps): kind
            for at, loop, kind in zip(self.blocks, self.parloops, kinds, strict=True)
        }
        one_mesh = len({field.mesh() for field in self.space}) == 1
        in_cells = {key[:2] for key, kind in found.items() if kind == "cell" and one_mesh}
        return [key for key, kind in found.items() if kind != "exterior_facet" or key[:2] not in in_cells]

    def _bind(self, matrix: PetscMatrix) -> Callable[[], None]:
        layout = self.space.dof_dset
        matrix.setLGMap(layout.lgmap, layout.lgmap)
        blocks = [matrix] * len(self.parloops)
        if len(self.space) > 1:
            blocks = [matrix.getLocalSubMatrix(layout.local_ises[i], layout.local_ises[j]) for i, j in self.blocks]
        handles = [block.handle for block in blocks]
        kernels = (
            SharedKernels(self.templates, self.parloops, handles) if self.templates else Kernels(self.parloops, handles)
        )

        def add(_blocks: Any = blocks) -> None:
            kernels()

        return add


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
    csr = [each.astype(PETSc.IntType, copy=False) for each in (pattern.indptr, pattern.indices)]
    return PETSc.Mat().createAIJ(((pattern.shape[0], None),) * 2, bsize=block, csr=csr, comm=layout.layout_vec.comm)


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

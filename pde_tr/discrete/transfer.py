"""Prolongation between the levels of a hierarchy, as sparse matrices that are built once for each run."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.mg.interface import assemble_prolongation_aij
from firedrake.mg.utils import get_level

from pde_tr.discrete.matrices import Matrix, from_rows
from pde_tr.problem.expressions import is_number_space
from pde_tr.trust_region.vectors import Array


def level_of(mesh: Any) -> int:
    return int(get_level(mesh)[1] or 0)


def meshes_up_to(mesh: Any) -> list[Any]:
    """The mesh's hierarchy, from the coarsest level to the mesh itself."""
    hierarchy, level = get_level(mesh)
    if hierarchy is None or hierarchy.refinements_per_level != 1:
        return [mesh]
    return list(hierarchy)[: int(level) + 1]


def are_nested(coarse: Any, fine: Any) -> bool:
    """Whether two spaces are the same element on levels of one hierarchy."""
    return len(coarse) == len(fine) and all(
        one.ufl_element() == other.ufl_element() and any(one.mesh() is mesh for mesh in meshes_up_to(other.mesh()))
        for one, other in zip(coarse, fine, strict=True)
    )


class Prolongations:
    """The matrices from each level to the next. State, control and multigrid share them where their elements agree."""

    def __init__(self) -> None:
        self.matrices: dict[Any, Matrix] = {}

    def onto(self, mesh: Any, element: Any) -> Matrix:
        if (mesh, element) not in self.matrices:
            coarse, fine = (fd.FunctionSpace(each, element) for each in meshes_up_to(mesh)[-2:])
            self.matrices[mesh, element] = Matrix(_without_zeros(assemble_prolongation_aij(coarse, fine).petscmat))
        return self.matrices[mesh, element]

    def between(self, coarse: Any, fine: Any) -> "Transfer":
        chains = []
        for one, other in zip(coarse, fine, strict=True):
            meshes = [] if is_number_space(one) else meshes_up_to(other.mesh())[level_of(one.mesh()) + 1 :]
            chains.append([self.onto(mesh, one.ufl_element()) for mesh in meshes])
        return Transfer(chains, _sizes(coarse), _sizes(fine))


class Transfer:
    """Prolongation over several levels, field by field, and its transpose."""

    def __init__(self, chains: Sequence[Sequence[Matrix]], coarse: Sequence[int], fine: Sequence[int]) -> None:
        self.chains = chains
        self.coarse_ends, self.fine_ends = np.cumsum(coarse)[:-1], np.cumsum(fine)[:-1]

    def prolong(self, values: Array) -> Array:
        parts = []
        for chain, part in zip(self.chains, np.split(values, self.coarse_ends), strict=True):
            for matrix in chain:
                part = matrix.multiply(part)
            parts.append(part)
        return np.concatenate(parts)

    def restrict(self, dual: Array) -> Array:
        parts = []
        for chain, part in zip(self.chains, np.split(dual, self.fine_ends), strict=True):
            for matrix in reversed(chain):
                part = matrix.multiply(part, transpose=True)
            parts.append(part)
        return np.concatenate(parts)


def _sizes(space: Any) -> list[int]:
    return [
        int(each.comm.rank == 0) if is_number_space(each) else each.dof_dset.size * each.block_size for each in space
    ]


def _without_zeros(matrix: Any) -> Any:
    """Firedrake stores a whole cell's worth of entries in each row, which would fill in the Galerkin products."""
    indptr, indices, values = matrix.getValuesCSR()
    keep = np.abs(values) > 1e-11
    indptr = np.concatenate([[0], np.cumsum(keep)])[indptr]
    return from_rows(indptr, indices[keep], values[keep], matrix.getLocalSize()[1], matrix.comm)

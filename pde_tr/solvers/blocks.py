"""The matrix of an equation, and the parts of it that belong to some of its fields."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np
from petsc4py import PETSc

from pde_tr.backend.interface import Field
from pde_tr.fem.matrices import Matrix
from pde_tr.optimize.vectors import Array, Indices, count
from pde_tr.problem.types import FunctionSpace


@dataclass
class System:
    """A matrix on a space, whose `fixed` rows and columns are the identity's."""

    matrix: Matrix
    space: FunctionSpace
    fixed: Indices
    nullspace: Sequence[Array] = ()

    @cached_property
    def layout(self) -> Field:
        return Field(fd.Function(self.space))

    @property
    def dimension(self) -> int:
        return int(self.space[0].mesh().topological_dimension)

    def rows_of(self, fields: Sequence[int]) -> Indices:
        """This rank's."""
        return np.concatenate([np.arange(self.layout.size)[self.layout.parts[field]] for field in fields])

    def block(self, fields: Sequence[int], columns: Sequence[int], into: Matrix | None = None) -> Matrix:
        """`into` is an earlier copy of it, which is brought up to date."""
        first, sets = self.matrix.petsc.getOwnershipRange()[0], []
        for each in (fields, columns):
            numbers = (self.rows_of(each) + first).astype(PETSc.IntType)
            sets.append(PETSc.IS().createGeneral(numbers, comm=self.matrix.petsc.comm))
            sets[-1].setBlockSize(self.space[each[0]].block_size if len(each) == 1 else 1)
        found = self.matrix.petsc.createSubMatrix(*sets, submat=into.petsc if into else None)
        return into or Matrix(found)

    def part(self, fields: Sequence[int]) -> "System":
        """The equations of these fields, for these fields."""
        rows, spaces = self.rows_of(fields), [self.space[field].collapse() for field in fields]
        space = fd.MixedFunctionSpace(spaces) if len(spaces) > 1 else spaces[0]
        return System(self.block(fields, fields), space, np.flatnonzero(np.isin(rows, self.fixed)))

    def multipliers(self) -> list[int]:
        """The fields whose equations have no positive diagonal, such as a pressure; none if others lack one too."""
        is_positive, is_free, comm = self.matrix.diagonal() > 0, np.ones(self.layout.size, dtype=bool), self.matrix.comm
        is_free[self.fixed] = False
        found = [
            field for field, part in enumerate(self.layout.parts) if not count(comm, (is_positive & is_free)[part])
        ]
        others = [part for field, part in enumerate(self.layout.parts) if field not in found]
        return found if others and not any(count(comm, ~is_positive[part]) for part in others) else []

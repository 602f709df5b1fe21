"""The matrix of a bilinear form on a space with numbers in it, which Firedrake cannot put into one sparse matrix."""

import numpy as np
import ufl
from firedrake.petsc import PETSc

from pde_tr.backend.interface import BorderedVector
from pde_tr.backend.numbers import Border, substituted_form
from pde_tr.fem.matrices import FormMatrix, Matrix
from pde_tr.optimize.vectors import Indices
from pde_tr.problem.expressions import has_numbers
from pde_tr.problem.types import Patterns


class BorderedMatrix(Matrix):
    """The fields' sparse block, and a column and a row for each number, which reach only as far as its integrals."""

    def __init__(self, form: ufl.Form, patterns: Patterns | None = None) -> None:
        test, trial = form.arguments()
        self.border = border = Border(test.function_space())
        inner = substituted_form(form, {test: border.in_fields(0), trial: border.in_fields(1)})
        self.block = FormMatrix(inner, patterns) if len(inner.arguments()) == 2 else None
        columns = substituted_form(form, {trial: border.in_numbers()})
        rows = substituted_form(form, {test: border.in_numbers(), trial: border.in_fields(0)})
        self.columns, self.rows = (
            BorderedVector(columns, border.space),
            None if border.fields is None else BorderedVector(rows, border.fields),
        )
        self.column_reach = [np.flatnonzero(self.columns.reach(each)) for each in border.markers]
        self.row_reach = [np.flatnonzero(self.rows.reach(each)) for each in border.markers] if self.rows else []
        self.size = border.field_size + border.count * (border.comm.rank == 0)
        petsc = PETSc.Mat().create(border.comm)
        petsc.setSizes(((self.size, None), (self.size, None)))
        petsc.setType("aij")
        petsc.setPreallocationCOO(*(each.astype(PETSc.IntType) for each in self._entries()))
        petsc.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        petsc.setOption(PETSc.Mat.Option.NO_OFF_PROC_ZERO_ROWS, True)
        super().__init__(petsc)

    def _entries(self) -> Indices:
        """Their global rows and columns, in the order of `assemble`'s values."""
        border, comm = self.border, self.border.comm
        places = comm.bcast(border.places)
        numbers = places + np.arange(border.count)
        first = comm.exscan(self.size) or 0
        first_field = comm.exscan(border.field_size) or 0

        def whole(in_fields: Indices) -> Indices:
            return in_fields + np.searchsorted(places, in_fields, side="right")

        pairs = [(first + np.arange(self.size),) * 2]  # factorisations want a diagonal
        if self.block:
            indptr, indices, _ = self.block.assemble().petsc.getValuesCSR()
            pairs.append(
                (whole(first_field + np.repeat(np.arange(border.field_size), np.diff(indptr))), whole(indices))
            )
        pairs += [(first + reach, number) for number, reach in zip(numbers, self.column_reach, strict=True)]
        pairs += [(number, whole(first_field + reach)) for number, reach in zip(numbers, self.row_reach, strict=False)]
        return np.concatenate([np.broadcast_arrays(*pair) for pair in pairs], axis=1)

    def assemble(self) -> "BorderedMatrix":
        values, markers = [np.zeros(self.size)], self.border.markers
        if self.block:
            values.append(self.block.assemble().petsc.getValuesCSR()[2])
        values += [self.columns.column(each)[reach] for each, reach in zip(markers, self.column_reach, strict=True)]
        if self.rows:
            values += [self.rows.column(each)[reach] for each, reach in zip(markers, self.row_reach, strict=True)]
        self.petsc.setValuesCOO(np.concatenate(values), PETSc.InsertMode.INSERT_VALUES)
        return self


def matrix_for(form: ufl.Form, patterns: Patterns | None = None) -> FormMatrix | BorderedMatrix:
    return (BorderedMatrix if has_numbers(form.arguments()[0].function_space()) else FormMatrix)(form, patterns)

"""Measured data in forms: whether they vary in space, and what to do where they are missing."""

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.analysis import has_type

from pde_tr.backend.interface import Field
from pde_tr.fem.forms import differentiate
from pde_tr.optimize.vectors import count
from pde_tr.problem.expressions import functions_in, is_number_space, mesh_of
from pde_tr.problem.types import Given


def is_uniform(expression: Given) -> bool:
    """Whether it is the same at every point, as fields in R are."""
    if not isinstance(expression, ufl.core.expr.Expr):
        return True
    if has_type(expression, ufl.classes.GeometricQuantity):
        return False
    fields = {}
    for function in functions_in(expression):
        space = function.function_space()
        is_number = np.repeat([is_number_space(each) for each in space], [each.value_size for each in space])
        if not is_number.all():
            change = fd.Function(space)
            fields[function] = (
                change
                if not is_number.any()
                else ufl.as_vector([0 if own else change[i] for i, own in enumerate(is_number)])
            )
    return differentiate(expression, list(fields.items())) is None


def has_gaps(data: Given) -> bool:
    if isinstance(data, fd.Function):
        return count(mesh_of(data).comm, np.isnan(Field(data).read())) > 0
    return isinstance(data, np.ndarray | list | tuple) and any(
        isinstance(each, float) and each != each for each in np.ravel(np.array(data, dtype=object))
    )


def without_gaps(data: fd.Function) -> tuple[fd.Function, fd.Function]:
    """The data with zero for NaN, and a field that is 1 in the cells where none is missing."""
    filled, known = Field(fd.Function(data.function_space())), fd.Function(fd.FunctionSpace(mesh_of(data), "DG", 0))
    filled.write(np.nan_to_num(Field(data).read()))
    cells = known.function_space().cell_node_list[:, 0]
    known.assign(1.0)
    for part in data.subfunctions:
        values = part.dat.data_ro_with_halos[part.function_space().cell_node_list]
        known.dat.data_with_halos[cells[np.isnan(values).reshape(len(cells), -1).any(axis=1)]] = 0.0
    return filled.function, known

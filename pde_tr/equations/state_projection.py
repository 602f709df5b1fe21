"""A finer level's state or adjoint, as a coarser level sees it."""

import firedrake as fd
import numpy as np

from pde_tr.backend.interface import Field, vector_assembler
from pde_tr.fem.context import Context
from pde_tr.fem.forms import prepare
from pde_tr.optimize.vectors import Array, Indices
from pde_tr.problem.expressions import is_number_space
from pde_tr.problem.types import FunctionSpace
from pde_tr.solvers.metric import mass_metric


class StateProjection:
    """The L2 projection onto the coarse states with given boundary values, field by field."""

    def __init__(self, coarse: Field, fixed: Indices, fine: FunctionSpace, context: Context) -> None:
        self.transfer, self.coarse_parts = context.prolongations.between(coarse.space, fine), coarse.parts
        self.operand = Field(fd.Function(fine))
        mass = fd.inner(self.operand.function, fd.TestFunction(fine)) * fd.dx(fine[0].mesh())
        self.weigh = vector_assembler(prepare(mass, {}))
        self.free = np.ones(coarse.size, dtype=bool)
        self.free[fixed] = False
        self.metrics = [
            None if is_number_space(space) else mass_metric(space.collapse(), context) for space in coarse.space
        ]

    def __call__(self, values: Array, on_boundary: Array) -> Array:
        self.operand.write(values)
        moments, result = self.transfer.restrict(self.weigh()), on_boundary.copy()
        for metric, part, fine_part in zip(self.metrics, self.coarse_parts, self.operand.parts, strict=True):
            if metric is None:
                result[part] = values[fine_part]
            else:
                result[part] += metric.solve_part(
                    moments[part] - metric.apply(on_boundary[part]), 1e-8, self.free[part]
                )
        return result

"""A control's interpolant on another mesh, as a matrix."""

import firedrake as fd
import ufl

from pde_tr.fem.forms import Variable
from pde_tr.fem.matrices import Matrix
from pde_tr.operators.operator import Operator
from pde_tr.optimize.vectors import Array


class Across(Operator):
    def __init__(self, node: ufl.Interpolate, source: Variable) -> None:
        trial = fd.TrialFunction(source.value.space)
        options = {"allow_missing_dofs": node.options.allow_missing_dofs}
        self.matrix = Matrix(
            fd.assemble(fd.interpolate(trial, node.ufl_function_space(), **options), mat_type="aij").petscmat
        )
        self.source = source

    def value(self) -> Array:
        return self.matrix.multiply(self.source.value.read())

    def tangent(self) -> Array:
        return self.matrix.multiply(self.source.change.read())

    def adjoint(self, variable: Variable, weights: Array) -> Array | None:
        return self.matrix.multiply(weights, transpose=True) if variable is self.source else None

    def second_adjoint(self, variable: Variable, weights: Array) -> None:
        return None

"""Values at points by a sparse matrix, since Firedrake's interpolation would cost more than a time step or a small solve."""

from collections.abc import Callable, Sequence
from functools import cached_property

import firedrake as fd
import ufl

from pde_tr.fem.forms import Variable, differentiate
from pde_tr.fem.matrices import Matrix
from pde_tr.operators.interpolant import Nodal
from pde_tr.optimize.vectors import Array
from pde_tr.problem.expressions import is_number_space


class Receivers(Nodal):
    """Of components and derivatives of one variable."""

    def __init__(self, nodal: Nodal, variable: Variable) -> None:
        super().__init__(nodal.expression, nodal.space, nodal.variables)
        self.variable = variable
        linear = differentiate(self.expression, [(variable.value.function, fd.TrialFunction(variable.value.space))])
        self.matrix = Matrix(fd.assemble(fd.interpolate(linear, self.space), mat_type="aij").petscmat)

    @cached_property
    def value(self) -> Callable[[], Array]:
        return lambda: self.matrix.multiply(self.variable.value.read())

    @cached_property
    def tangent(self) -> Callable[[], Array]:
        return lambda: self.matrix.multiply(self.variable.change.read())

    def adjoint(self, variable: Variable, weights: Array) -> Array | None:
        return self.matrix.multiply(weights, transpose=True) if variable is self.variable else None

    def second_adjoint(self, variable: Variable, weights: Array) -> Array | None:
        return None


class Identity(Nodal):
    """A variable in its own space."""

    def __init__(self, variable: Variable, variables: Sequence[Variable]) -> None:
        super().__init__(variable.value.function, variable.value.space, variables)
        self.variable = variable

    @cached_property
    def value(self) -> Callable[[], Array]:
        return self.variable.value.read

    @cached_property
    def tangent(self) -> Callable[[], Array]:
        return self.variable.change.read

    def adjoint(self, variable: Variable, weights: Array) -> Array | None:
        return weights if variable is self.variable else None

    def second_adjoint(self, variable: Variable, weights: Array) -> Array | None:
        return None


def fastest_reader(nodal: Nodal) -> Nodal:
    node = nodal.expression
    while isinstance(node, ufl.classes.Indexed | ufl.classes.Grad | ufl.classes.Div):
        node = node.ufl_operands[0]
    for variable in nodal.variables:
        space = variable.value.space
        if node is variable.value.function and len(space) == 1 and not is_number_space(space):
            return Receivers(nodal, variable)
    return nodal

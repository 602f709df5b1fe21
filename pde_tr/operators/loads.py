"""The parts of a residual that are no integrals: sources at points, and fixed `Cofunction`s. None contains the state."""

from collections.abc import Callable, Hashable, Sequence

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.analysis import extract_arguments

from pde_tr.backend.changes import version
from pde_tr.backend.interface import Field
from pde_tr.fem.forms import Variable
from pde_tr.fem.nodal import add, or_zeros
from pde_tr.operators.interpolant import Nodal
from pde_tr.optimize.vectors import Array, Indices
from pde_tr.problem.expressions import constants_in, depends_on, functions_in
from pde_tr.problem.types import Expr, FunctionSpace


class Loads:
    """Everything is at the variables' present values and changes. `None` stands for zero."""

    def __init__(self, variables: Sequence[Variable]) -> None:
        self.variables = variables
        self.parts: list[Callable[[], Array | None]] = []
        self.controlled: list[_AtPoints] = []

    def __bool__(self) -> bool:
        return bool(self.parts)

    def add_points(self, expression: Expr, space: FunctionSpace) -> None:
        source = _AtPoints(expression, space, self.variables)
        if any(depends_on(expression, each.value.function) for each in self.variables):
            self.controlled.append(source)
        if functions_in(expression):
            self.parts.append(source.residual)
        else:
            self.parts.append(_Remembered(source, constants_in(expression)))

    def add_fixed(self, load: fd.Cofunction | ufl.FormSum) -> None:
        (own,), (factor,) = (load.components(), load.weights()) if isinstance(load, ufl.FormSum) else ([load], [1.0])
        field = Field(own)
        self.parts.append(lambda: float(factor) * field.read())

    def residual(self) -> Array | None:
        return add(*(part() for part in self.parts))

    def change(self) -> Array | None:
        return add(*(each.change() for each in self.controlled))

    def gradients(self, variables: Sequence[Variable], multiplier: Array) -> list[Array | None]:
        """Of the residual's product with a multiplier."""
        sources = [(each.weighted(multiplier), each.ones) for each in self.controlled]
        return [add(*(nodal.adjoint(variable, ones) for nodal, ones in sources)) for variable in variables]

    def hessians(self, variables: Sequence[Variable], multiplier: Array) -> list[Array | None]:
        sources = [(each.weighted(multiplier), each.ones) for each in self.controlled]
        return [add(*(nodal.second_adjoint(variable, ones) for nodal, ones in sources)) for variable in variables]


class _AtPoints:
    """With a multiplier in the test function's place, the source is the derivative of a sum of nodal values."""

    def __init__(self, expression: Expr, space: FunctionSpace, variables: Sequence[Variable]) -> None:
        (test,) = extract_arguments(expression)
        self.multiplier = Variable(fd.Function(test.function_space()))
        self.nodal = Nodal(ufl.replace(expression, {test: self.multiplier.value.function}), space, variables)
        self.ones = np.ones(self.nodal.weights.size)

    def residual(self) -> Array | None:
        return self.nodal.adjoint(self.multiplier, self.ones)

    def change(self) -> Array | None:
        return self.nodal.second_adjoint(self.multiplier, self.ones)

    def weighted(self, multiplier: Array) -> Nodal:
        self.multiplier.value.write(multiplier)
        return self.nodal


class _Remembered:
    """A source that depends on `Constant`s alone, such as the time. Its few entries are kept for each value of those."""

    def __init__(self, source: _AtPoints, constants: Sequence[fd.Constant]) -> None:
        self.source, self.constants, self.size = source, constants, source.multiplier.value.size
        self.known: dict[Hashable, tuple[Indices, Array]] = {}

    def __call__(self) -> Array:
        key = tuple(map(version, self.constants))
        if key not in self.known:
            values = or_zeros(self.source.residual(), self.size)
            self.known[key] = np.flatnonzero(values), values[values != 0]
        values, (rows, entries) = np.zeros(self.size), self.known[key]
        values[rows] = entries
        return values

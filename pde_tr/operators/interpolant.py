"""The interpolant of an expression of the variables, as an `Operator`."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import firedrake as fd
import numpy as np
from ufl import H1, L2, replace, zero
from ufl.algorithms import extract_arguments
from ufl.algorithms.analysis import has_type
from ufl.classes import Derivative

from pde_tr.backend.changes import remembered
from pde_tr.backend.interface import Field, constant_setter, interpolator
from pde_tr.backend.numbers import Border, components, shaped_as, substituted
from pde_tr.errors import ProblemError
from pde_tr.fem.forms import Pool, Variable, along, by, differentiate, for_each_variable
from pde_tr.optimize.vectors import Array, largest, total
from pde_tr.precision import HALF_DIGITS
from pde_tr.problem.displacement import Displacement
from pde_tr.problem.expressions import constants_in, depends_on, functions_in, has_numbers
from pde_tr.problem.types import Expr, FunctionSpace


class Nodal:
    """A boundary value, an initial value, or values at points."""

    def __init__(self, expression: Expr, space: FunctionSpace, variables: Sequence[Variable]) -> None:
        self.expression, self.space, self.variables = expression, space, variables
        self.change = differentiate(expression, along(variables))
        self.weights = Field(fd.Cofunction(space.dual()))
        self._adjoint, self._second_adjoint = (
            for_each_variable(partial(_derivative, each), self._transpose, self.weights.function)
            for each in (expression, self.change)
        )

    @cached_property
    def value(self) -> Callable[[], Array]:
        return interpolator(self.expression, self.space)

    @cached_property
    def tangent(self) -> Callable[[], Array]:
        return interpolator(self.change, self.space)

    def adjoint(self, variable: Variable, weights: Array) -> Array | None:
        self.weights.write(weights)
        return self._adjoint(variable)

    def second_adjoint(self, variable: Variable, weights: Array) -> Array | None:
        self.weights.write(weights)
        return self._second_adjoint(variable)

    def _transpose(self, derivative: Expr) -> Callable[[], Array]:
        (test,) = extract_arguments(derivative)
        if not has_numbers(test.function_space()):
            return self._by_field(derivative)
        border = Border(test.function_space())
        in_fields, in_numbers = (
            substituted(derivative, {test: each}) for each in (border.in_fields(), border.in_numbers())
        )
        fields = self._by_field(in_fields) if extract_arguments(in_fields) else None
        columns = _NumberColumns(in_numbers, border.markers, self.space)
        return lambda: border.joined(fields() if fields else None, columns.transposed(self.weights.read()))

    def _by_field(self, derivative: Expr) -> Callable[[], Array]:
        """Firedrake would split a mixed space itself, but fails on a field that drops out of a gradient."""
        (test,) = extract_arguments(derivative)
        if len(space := test.function_space()) == 1:
            return interpolator(derivative, self.weights.function)
        fields, parts = [each.collapse() for each in space], []
        for index, field in enumerate(fields):
            tests = [fd.TestFunction(each) if at == index else zero(each.value_shape) for at, each in enumerate(fields)]
            whole = shaped_as([part for each in tests for part in components(each)], space.value_shape)
            own, size = substituted(derivative, {test: whole}), Field(fd.Function(field)).size
            parts.append(
                interpolator(own, self.weights.function) if extract_arguments(own) else partial(np.zeros, size)
            )
        return lambda: np.concatenate([part() for part in parts])


def single_valued(nodal: Nodal) -> Nodal:
    """Where cells disagree on a node's value, Firedrake takes the last one's, and the mean for the transpose."""
    space, expression = nodal.space, nodal.expression
    fields = [field for each in functions_in(expression) for field in each.function_space()]
    is_broken = has_type(expression, Derivative) or any(
        each.ufl_element().sobolev_space != H1 for each in fields if not has_numbers(each)
    )
    is_shared = len(space) == 1 and not (has_numbers(space) or space.ufl_element().sobolev_space == L2)
    if not (
        is_broken and is_shared and nodal.change is not None and all(each.mesh() is space.mesh() for each in fields)
    ):
        return nodal
    random, trials = np.random.default_rng(0), {}
    for each in nodal.variables:
        if depends_on(expression, each.value.function) and not isinstance(each.original, Displacement):
            (trial := Field(fd.Function(each.value.space))).write(random.random(each.value.size))
            trials[each.value.function] = trial.function
    most, least = (
        np.nan_to_num(Field(fd.assemble(fd.interpolate(replace(expression, trials), space, access=access))).read())
        for access in (fd.MAX, fd.MIN)
    )
    if largest(nodal.weights.comm, most - least) > HALF_DIGITS * largest(nodal.weights.comm, most):
        raise ProblemError(
            "interpolate(...) has an expression that jumps between cells at the nodes of its space, so it has no single "
            "value there, and no derivative. Interpolate into a DG space."
        )
    return nodal


def _derivative(expression: Expr, variable: Variable | Pool) -> Expr:
    return differentiate(expression, by(variable))


class _NumberColumns:
    """The interpolants of the coefficients of some markers, in an expression that is linear in them.

    Firedrake cannot transpose an interpolation from R, and need not: it has a single column for each number.
    """

    def __init__(self, expression: Expr, markers: Sequence[fd.Constant], space: FunctionSpace) -> None:
        present, self.count, self.comm = set(constants_in(expression)), len(markers), space.mesh().comm
        self.markers = {row: constant_setter(each) for row, each in enumerate(markers) if each in present}
        if self.markers:
            self.interpolate = interpolator(expression, space)
            self.columns = remembered(self._columns, expression, self.comm)

    def _columns(self) -> Array:
        columns = []
        for value in self.markers.values():
            value[0] = 1.0
            columns.append(self.interpolate())
            value[0] = 0.0
        return np.array(columns)

    def transposed(self, weights: Array) -> Array:
        sums = np.zeros(self.count)
        if self.markers:
            sums[list(self.markers)] = total(self.comm, self.columns() @ weights)
        return sums

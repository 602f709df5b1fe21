"""Given data as values at a space's nodes, and sums of such values."""

from collections.abc import Callable, Iterator, Sequence
from numbers import Real
from typing import cast

import firedrake as fd
import numpy as np
import ufl

from pde_tr.backend.interface import Field, interpolator
from pde_tr.backend.numbers import components, numbers_on, shaped_as
from pde_tr.errors import ProblemError
from pde_tr.optimize.vectors import Array
from pde_tr.problem.arrays import as_given
from pde_tr.problem.expressions import as_expression, functions_in, is_number_space, mesh_of
from pde_tr.problem.statement import is_list
from pde_tr.problem.types import Expr, FunctionSpace, Given

WITHOUT_POINT_VALUES = ("Hermite", "Argyris", "Morley", "Bell", "Bernstein")
Part = Callable[[], Array] | None
"""Assembles a vector for the present values of the variables. `None` if that is always zero."""


def is_nodal(space: FunctionSpace) -> bool:
    """Whether the unknowns are values at points."""
    element = space.ufl_element()
    element = element.sub_elements[0] if space.block_size > 1 and element.sub_elements else element
    return element.mapping() == "identity" and element.family() not in WITHOUT_POINT_VALUES


def node_namer(space: FunctionSpace) -> Callable[[int], str]:
    """Says, for a message, where one of this rank's entries lies. Making it is collective, and calling it is not."""
    if is_number_space(space) or len(space) > 1:
        return lambda entry: ""
    mesh, element = space.mesh(), (space.sub(0) if space.value_shape else space).ufl_element()
    nodes = fd.Function(fd.VectorFunctionSpace(mesh, element)).interpolate(fd.SpatialCoordinate(mesh))
    points = Field(nodes).read().reshape(-1, mesh.geometric_dimension)
    return lambda entry: f" at x = ({', '.join(f'{each:g}' for each in points[entry // space.block_size])})"


def nodal_values(value: Given, space: FunctionSpace, what: str, missing: float = 0.0) -> Array:
    return nodal_reader(value, space, what, missing)()


def nodal_reader(value: Given, space: FunctionSpace, what: str, missing: float = 0.0) -> Callable[[], Array]:
    """Reads a number, `Constant`, `Function` on any mesh or expression, or a list of those, at a space's nodes."""
    size = Field(fd.Function(space)).size
    value = as_given(value, what)
    if isinstance(value, fd.Function) and value.function_space() == space:
        return Field(value).read
    if len(space) > 1:
        pairs = zip(by_field(value, space, what), space, strict=True)
        fields = [nodal_reader(each, field.collapse(), what, missing) for each, field in pairs]
        return lambda: np.concatenate([field() for field in fields])
    if value is None or (isinstance(value, Real) and (is_nodal(space) or value == 0)):
        return lambda: np.full(size, missing if value is None else float(value))
    if is_list(value) and (len(value),) == space.value_shape and is_nodal(space):
        scalar = numbers_on(space.mesh(), 1) if is_number_space(space) else space.sub(0).collapse()
        readers = [nodal_reader(each, scalar, what, missing) for each in value]
        return lambda: np.column_stack([read() for read in readers]).reshape(-1)
    expression = shaped(value, space, what)
    is_uniform = isinstance(value, fd.Constant) or (
        isinstance(value, fd.Function) and is_number_space(value.function_space())
    )
    if is_uniform and is_nodal(space):
        dat = cast(fd.Constant, value).dat
        return lambda: np.tile(dat.data_ro.reshape(-1), size // dat.data_ro.size)
    if not is_number_space(space):
        return interpolator(expression, space)

    def number() -> Array:
        try:
            numbers = {each: _literal(each) for each in functions_in(expression)}
            plain = ufl.replace(expression, numbers) if numbers else expression
            return np.array([float(each) for each in components(plain)])[:size]
        except (TypeError, ValueError, IndexError):
            raise ProblemError(f"{what} varies in space, but is for a number. Give a number or a Constant.") from None

    return number


def _literal(numbers: fd.Function) -> Expr:
    if not is_number_space(numbers.function_space()):
        raise ValueError("a field has no single value")
    return shaped_as([ufl.as_ufl(float(each)) for each in numbers.dat.data_ro.flat], numbers.ufl_shape)


def carry_over(function: fd.Function, space: FunctionSpace, background: Array) -> Array:
    """A `Function` from any mesh on a space's nodes. Nodes that it does not cover keep the background."""
    if function.function_space() == space:
        return Field(function).read()
    if mesh_of(function).geometric_dimension != space[0].mesh().geometric_dimension:
        raise ProblemError("start is on a mesh of another dimension. Start from a result for the same domain.")
    result = Field(fd.Function(space))
    result.write(background)
    for source, target in zip(function.subfunctions, result.function.subfunctions, strict=True):
        if is_number_space(source.function_space()):
            Field(target).write(Field(source).read())
        else:
            target.interpolate(source, allow_missing_dofs=True)
    return result.read()


def carry_all(functions: Sequence[fd.Function], space: FunctionSpace) -> Iterator[Array]:
    """`carry_over` for many `Function`s of one unmixed space, whose points are then located only once."""
    if functions and is_number_space(space):
        yield from (carry_over(each, space, Field(fd.Function(space)).read()) for each in functions)
    elif functions:
        source = Field(fd.Function(functions[0].function_space()))
        read = interpolator(source.function, space, allow_missing_dofs=True)
        for function in functions:
            source.write(Field(function).read())
            yield read()


def by_field(value: Given, space: FunctionSpace, what: str) -> list[Given]:
    """One value for each field of a space."""
    value = as_given(value, what)
    if len(space) == 1:
        return [value[0] if is_list(value) and len(value) == 1 and space.value_shape != (1,) else value]
    if isinstance(value, fd.Function) and len(value.subfunctions) > 1:
        is_one_mesh = len({field.mesh() for field in value.function_space()}) == 1
        value = ufl.split(value) if is_one_mesh else value.subfunctions  # Firedrake interpolates from one mesh only
    elif isinstance(value, ufl.core.expr.Expr) and value.ufl_shape == space.value_shape:
        whole = fd.Function(space)
        value = [ufl.replace(part, {whole: value}) for part in ufl.split(whole)]
    fields = list(value) if is_list(value) else [value] * len(space)
    if len(fields) != len(space):
        raise ProblemError(f"{what} has {len(fields)} entries for {len(space)} fields. Give one for each field.")
    return fields


def shaped(value: Given, space: FunctionSpace, what: str) -> Expr:
    """The value as an expression of the space's shape. A scalar holds for every component."""
    value = as_given(value, what)
    try:
        expression = as_expression(value)
    except (ValueError, TypeError, AttributeError):
        raise ProblemError(f"{what} is {value!r}. Give a number, a Constant, a Function or an expression.") from None
    if not expression.ufl_shape and space.value_shape:
        expression = ufl.as_tensor(_repeated(expression, space.value_shape))
    if expression.ufl_shape != space.value_shape:
        raise ProblemError(f"{what} has the shape {expression.ufl_shape}, not {space.value_shape}. Make them agree.")
    return expression


def _repeated(scalar: Expr, shape: tuple[int, ...]) -> Expr | list[Expr]:
    return [_repeated(scalar, shape[1:])] * shape[0] if shape else scalar


def add(*parts: Array | None) -> Array | None:
    """A sum in which `None` stands for zero."""
    result = None
    for part in parts:
        if part is not None:
            result = part if result is None else result + part
    return result


def or_zeros(values: Array | None, size: int) -> Array:
    return np.zeros(size) if values is None else values

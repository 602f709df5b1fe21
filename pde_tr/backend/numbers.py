"""Plain numbers, the `R` space, taken out of the mixed spaces, forms and expressions that hold them."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms.apply_derivatives import apply_derivatives

from pde_tr.optimize.vectors import Array
from pde_tr.problem.expressions import functions_in, has_numbers, is_number_space
from pde_tr.problem.types import Expr, FunctionSpace, Mesh, Symbolic

FEW = 2  # numbers: a kernel for each is then at most one more than for all, and they need not be gathered
AS_ONE = "numbers as one"  # the name of a mixed space that stands for a vector of them


class Border:
    """A space as its fields, and the numbers beside them. Rank 0 owns those."""

    def __init__(self, space: FunctionSpace) -> None:
        self.space, self.comm = space, space[0].mesh().comm
        self.is_number = np.repeat([is_number_space(each) for each in space], [each.value_size for each in space])
        self.count = int(self.is_number.sum())
        sizes = [0 if is_number_space(each) else each.make_dat().data_ro.size for each in space]
        self.places = np.repeat(np.cumsum(sizes), [each.value_size for each in space])[self.is_number]
        """For each number: how many of this rank's entries of the fields come before it."""
        self.field_size = sum(sizes)

    @cached_property
    def fields(self) -> FunctionSpace | None:
        if not self.count:
            return self.space
        spaces = [each.collapse() for each in self.space if not is_number_space(each)]
        return fd.MixedFunctionSpace(spaces) if len(spaces) > 1 else spaces[0] if spaces else None

    @cached_property
    def markers(self) -> list[fd.Constant]:
        """They stand for the numbers of an argument."""
        return [fd.Constant(0.0) for _ in range(self.count)]

    def in_fields(self, number: int = 0) -> Expr:
        """An argument of the whole space that vanishes in the numbers."""
        parts = [] if self.fields is None else components(fd.Argument(self.fields, number))
        return self._spread(parts, ~self.is_number)

    def in_numbers(self) -> Expr:
        return self._spread(self.markers, self.is_number)

    def _spread(self, parts: Sequence[Expr], places: Array) -> Expr:
        remaining = iter(parts)
        return shaped_as([next(remaining) if here else classes.Zero() for here in places], self.space.value_shape)

    def joined(self, fields: Array | None, numbers: Array) -> Array:
        """This rank's entries in the whole space."""
        fields = np.zeros(self.field_size) if fields is None else fields
        if self.comm.rank or not self.count:
            return fields
        is_last = self.places[0] == self.field_size
        return np.concatenate([fields, numbers]) if is_last else np.insert(fields, self.places, numbers)


def numbers_on(mesh: Mesh, count: int) -> FunctionSpace:
    space = fd.FunctionSpace(mesh, "R", 0)
    return fd.MixedFunctionSpace([space] * count, name=AS_ONE) if count > 1 else space


def argument_for(space: FunctionSpace, number: int) -> Expr:
    """A test or trial function. Firedrake has none for a vector of numbers, but it has for as many scalars."""
    if not (is_number_space(space) and space.value_shape):
        return fd.Argument(space, number)
    return shaped_as(components(fd.Argument(numbers_on(space.mesh(), space.value_size), number)), space.value_shape)


def components(expression: Expr) -> list[Expr]:
    return [expression[index] for index in np.ndindex(expression.ufl_shape)]


def shaped_as(parts: Sequence[Expr], shape: tuple[int, ...]) -> Expr:
    if not shape:
        return parts[0]
    step = len(parts) // shape[0]
    return classes.ListTensor(*(shaped_as(parts[at : at + step], shape[1:]) for at in range(0, len(parts), step)))


def unmixed(target: Symbolic) -> dict[Expr, Expr]:
    """For each mixed function with numbers in it: the same values, as its parts."""
    mixed = [each for each in functions_in(target) if len(each.function_space()) > 1]
    return {
        each: shaped_as([part for field in each.subfunctions for part in components(field)], each.ufl_shape)
        for each in mixed
        if has_numbers(each.function_space())
    }


def is_uniform(node: Expr) -> bool:
    is_function = isinstance(node, fd.Function | fd.Cofunction)
    return isinstance(node, fd.Constant) or (is_function and is_number_space(node.function_space()))


def substituted(expression: Expr, done: dict[Expr, Expr]) -> Expr:
    """`ufl.replace` for an expanded expression, which drops the entries of a list that it does not read.

    `done` holds the replacements, and learns those of all the nodes that are visited.
    """
    stack = [expression]
    while stack:
        node = stack.pop()
        if node in done:
            continue
        if missing := [each for each in node.ufl_operands if each not in done]:
            stack += [node, *missing]
        else:
            done[node] = _rebuilt(node, [done[each] for each in node.ufl_operands])
    return done[expression]


def _rebuilt(node: Expr, operands: list[Expr]) -> Expr:
    for place in literal_places(node):
        operands[place] = node.ufl_operands[place]
    if all(new is old for new, old in zip(operands, node.ufl_operands, strict=True)):
        return node
    if isinstance(node, classes.Grad):
        return _gradient(operands[0], node.ufl_shape[-1])
    if isinstance(node, classes.Restricted):
        return _restricted(operands[0], node.side())
    return node._ufl_expr_reconstruct_(*operands)


def literal_places(node: Expr) -> Iterator[int]:
    """The operands that a kernel must know as it is compiled: an exponent, or the order of a Bessel function."""
    place = 1 if isinstance(node, classes.Power) else 0 if isinstance(node, classes.BesselFunction) else None
    if place is not None and isinstance(node.ufl_operands[place], classes.ScalarValue):
        yield place


def _gradient(operand: Expr, dimension: int) -> Expr:
    if isinstance(operand, classes.ListTensor):
        return classes.ListTensor(*(_gradient(each, dimension) for each in operand.ufl_operands))
    whole = operand.ufl_operands[0] if isinstance(operand, classes.Indexed) else operand
    if isinstance(whole, classes.Zero) or is_uniform(whole):
        return classes.Zero((*operand.ufl_shape, dimension))
    return apply_derivatives(ufl.grad(operand))


def _restricted(operand: Expr, side: str) -> Expr:
    if isinstance(operand, classes.ListTensor):
        return classes.ListTensor(*(_restricted(each, side) for each in operand.ufl_operands))
    return operand if isinstance(operand, classes.Zero) or is_uniform(operand) else operand(side)


def substituted_form(form: ufl.Form, replacements: dict[Expr, Expr]) -> ufl.Form:
    done = dict(replacements)
    integrals = [each.reconstruct(substituted(each.integrand(), done)) for each in form.integrals()]
    return ufl.Form([each for each in integrals if not isinstance(each.integrand(), classes.Zero)])

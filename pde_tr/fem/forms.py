"""Prepares a user's forms, and differentiates them."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from itertools import accumulate

import firedrake as fd
import ufl
from ufl.algorithms import preprocess_form
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives

from pde_tr.backend.changes import remembered
from pde_tr.backend.interface import Field, once_for_each_structure
from pde_tr.backend.numbers import FEW, argument_for, components, numbers_on, shaped_as, substituted_form
from pde_tr.fem.quadrature import affine_meshes, pinned, quadrature_in
from pde_tr.optimize.vectors import Array
from pde_tr.problem.displacement import Displacement
from pde_tr.problem.expressions import functions_in, is_number_space, mesh_of
from pde_tr.problem.types import Direction, Expr, Mesh, Symbolic


class Variable:
    """Something to differentiate by: its value, and a direction in which it changes. Both are our own `Function`s."""

    def __init__(self, original: fd.Function) -> None:
        space = original.function_space()
        self.original = original
        kind = Displacement if isinstance(original, Displacement) else fd.Function
        self.value = Field(kind(space, name=original.name()))
        self.change = Field(fd.Function(space))
        self.test = argument_for(space, 0)
        self.value.write(Field(original).read())
        self.pool: Pool | None = None


class Pool:
    """Variables that are numbers. One pass gives the derivatives by all of them."""

    def __init__(self, members: Sequence[Variable]) -> None:
        self.comm, sizes = members[0].value.comm, [each.value.space.value_size for each in members]
        self.test = fd.TestFunction(numbers_on(members[0].value.space.mesh(), sum(sizes)))
        tests = components(self.test)
        self.parts = {
            each: slice(end - size, end) for each, size, end in zip(members, sizes, accumulate(sizes), strict=True)
        }
        self.directions = [
            (each.value.function, shaped_as(tests[part], each.original.ufl_shape)) for each, part in self.parts.items()
        ]

    def share_of(self, member: Variable, derivative: ufl.Form | None) -> ufl.Form | None:
        """From the derivative by all to that by one, which is far quicker than deriving it."""
        if derivative is None:
            return None
        tests = [ufl.classes.Zero()] * self.test.ufl_shape[0]
        tests[self.parts[member]] = components(member.test)
        own = substituted_form(derivative, {self.test: ufl.as_vector(tests)})
        return own if own.arguments() else None


def variables_for(controls: Sequence[fd.Function]) -> list[Variable]:
    variables = [Variable(function) for function in controls]
    numbers = [each for each in variables if is_number_space(each.value.space)]
    for mesh in dict.fromkeys(each.value.space.mesh() for each in numbers):
        members = [each for each in numbers if each.value.space.mesh() is mesh]
        pool = Pool(members) if len(members) > FEW else None
        for each in members:
            each.pool = pool
    return variables


def for_each_variable(
    derive: Callable[[Variable | Pool], Symbolic],
    compile_: Callable[[Symbolic], Callable[[], Array]],
    *also_read: fd.Cofunction,
) -> Callable[[Variable], Array | None]:
    """Evaluates what is derived, and compiled once, for a variable. `None` stands for zero.

    The members of a pool share one evaluation, for as long as all that it reads stays as it is.
    """

    @cache
    def compiled(by_what: Variable | Pool) -> Callable[[], Array] | None:
        if (symbolic := derive(by_what)) is None:
            return None
        run = compile_(symbolic)
        return remembered(run, symbolic, by_what.comm, also_read) if isinstance(by_what, Pool) else run

    def evaluate(variable: Variable) -> Array | None:
        if (run := compiled(variable.pool or variable)) is None:
            return None
        return run()[variable.pool.parts[variable]] if variable.pool else run()

    return evaluate


def prepare(
    form: ufl.Form,
    replacements: Mapping[Expr, Expr],
    parameters: Mapping[str, object] | None = None,
    moves: bool = False,
) -> ufl.Form:
    """The form on our own functions, expanded, with the quadrature that `assemble` would choose for it made explicit.

    UFL estimates a degree afresh for each derivative, which would then be the derivative of another integral.
    `parameters` are the form compiler's, which override the estimate. A mesh that `moves` keeps no parallel sides.
    """
    rule = quadrature_in({**fd.parameters["form_compiler"], **(parameters or {})})
    return _prepared(form, replacements, rule, [] if moves else affine_meshes(form))


@once_for_each_structure
def _prepared(
    form: ufl.Form, replacements: Mapping[Expr, Expr], rule: Mapping[str, object], affine: Sequence[Mesh]
) -> ufl.Form:
    return pinned(preprocess_form(ufl.replace(form, replacements), False), rule, affine)


@once_for_each_structure
def replaced(target: Symbolic, replacements: Mapping[Expr, Expr]) -> Symbolic:
    """`ufl.replace`, for a form that every level has."""
    return ufl.replace(target, replacements)


@once_for_each_structure
def differentiate(target: Symbolic, directions: Sequence[Direction]) -> Symbolic:
    """The derivative of a form or an expression along (function, direction) pairs. `None` stands for zero."""
    present = {id(function) for function in functions_in(target)}
    pairs = [(function, direction) for function, direction in directions if id(function) in present]
    if sum(is_number_space(function.function_space()) for function, _ in pairs) > FEW:
        parts = [ufl.derivative(target, *zip(*pairs, strict=True))]  # or each would go through all the others' terms
    else:
        parts = [ufl.derivative(target, *pair) for pair in pairs]
    for function, direction in directions if isinstance(target, ufl.Form) and not target.empty() else ():
        if isinstance(function, Displacement):
            moving = ufl.Form([each for each in target.integrals() if each.ufl_domain() is mesh_of(function)])
            if not moving.empty():
                parts.append(ufl.derivative(moving, ufl.SpatialCoordinate(mesh_of(function)), direction))
    if not parts:
        return None
    result = apply_derivatives(apply_algebra_lowering(sum(parts[1:], parts[0])))
    if isinstance(result, ufl.Form):
        return None if result.empty() else result
    return None if isinstance(result, ufl.classes.Zero | ufl.ZeroBaseForm) else result


def rate_of(expression: Expr, rates: Sequence[Direction], time: Expr, mesh: Mesh) -> Expr:
    """Its derivative in time by the chain rule, from the rates of the functions that vary."""
    stand_in = fd.Function(fd.FunctionSpace(mesh, "R", 0))
    rate = differentiate(ufl.replace(expression, {time: stand_in}), [*rates, (stand_in, ufl.as_ufl(1.0))])
    return 0 * expression if rate is None else ufl.replace(rate, {stand_in: time})


def along(variables: Sequence[Variable]) -> list[Direction]:
    return [(variable.value.function, variable.change.function) for variable in variables]


def by(variable: Variable | Pool) -> list[Direction]:
    return variable.directions if isinstance(variable, Pool) else [(variable.value.function, variable.test)]


def on_mesh(function: fd.Function, mesh: Mesh) -> fd.Function:
    """A `Function` from any mesh, interpolated into the same element on this one."""
    if mesh_of(function) is mesh:
        return function
    moved = fd.Function(function.function_space().reconstruct(mesh=mesh))
    if is_number_space(moved.function_space()):
        Field(moved).write(Field(function).read())
        return moved
    return moved.interpolate(function)

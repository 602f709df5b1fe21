"""Questions about a user's UFL objects."""

from collections.abc import Sequence
from numbers import Real

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_coefficients, extract_type
from ufl.corealg.traversal import unique_pre_traversal

from pde_tr.problem.displacement import Displacement
from pde_tr.problem.statement import as_list
from pde_tr.problem.types import Expr, FunctionSpace, Mesh


def is_number_space(space: FunctionSpace) -> bool:
    return bool(space.ufl_element().family() == "Real")


def has_numbers(space: FunctionSpace) -> bool:
    return any(map(is_number_space, space))


def is_restricted(space: FunctionSpace) -> bool:
    return any(field.boundary_set for field in space)


def mesh_of(function: fd.Function) -> Mesh:
    return function.function_space()[0].mesh()


def as_expression(value: object) -> Expr:
    """Numbers, arrays and tuples as UFL."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, Real):
        return ufl.as_ufl(float(value))
    return ufl.as_tensor(value) if isinstance(value, list | tuple) else ufl.as_ufl(value)


def functions_in(value: object) -> list[fd.Function]:
    return list(extract_coefficients(value)) if isinstance(value, ufl.Form | ufl.core.expr.Expr) else []


def depends_on(value: object, function: fd.Function) -> bool:
    if isinstance(function, Displacement) and isinstance(value, ufl.Form):
        return not value.empty()
    if isinstance(function, Displacement) and isinstance(value, ufl.core.expr.Expr):
        geometry = extract_type(value, ufl.classes.GeometricQuantity)
        if any(ufl.domain.extract_unique_domain(each) is mesh_of(function) for each in geometry):
            return True
    return any(
        each is function for each in (constants_in if isinstance(function, fd.Constant) else functions_in)(value)
    )


def constants_in(value: object) -> list[fd.Constant]:
    """From the oldest. The order of a set would differ between the ranks."""
    found = extract_type(value, fd.Constant) if isinstance(value, ufl.Form | ufl.core.expr.Expr) else ()
    return sorted(found, key=lambda each: each.count())


def time_derivatives(value: object) -> list[Expr]:
    """The `Dt` nodes, found by name, because importing Irksome after an assembly is an error."""
    expressions = [integral.integrand() for integral in value.integrals()] if isinstance(value, ufl.Form) else [value]
    nodes = (
        node for each in expressions if isinstance(each, ufl.core.expr.Expr) for node in unique_pre_traversal(each)
    )
    return [node for node in nodes if type(node).__name__ == "TimeDerivative"]


def is_slope(rate: Expr, steered: Sequence[fd.Function], state: fd.Function) -> bool:
    """Whether a `Dt` contains one of these controls in time, and not the state."""
    return any(depends_on(rate, each) for each in steered) and not depends_on(rate, state)


def is_trajectory(value: object) -> bool:
    return hasattr(value, "times") and hasattr(value, "at")


def is_history(value: object) -> bool:
    """Whether it is one field at several times: a `Trajectory`, or a list of `Function`s in one space."""
    is_listed = isinstance(value, list | tuple) and all(isinstance(each, fd.Function) for each in value)
    return is_trajectory(value) or (is_listed and len({each.function_space() for each in as_list(value)}) == 1)


def fields_of(function: fd.Function) -> Sequence[fd.Function]:
    return function.subfunctions if len(function.function_space()) > 1 else [function]


def views_of(function: fd.Function) -> list[fd.Function]:
    """The other `Function`s that share this one's values. UFL takes them for independent data."""
    views = []
    for field in function.subfunctions:
        views.append(field)
        if field.function_space().block_size > 1 and not is_number_space(field.function_space()):
            views += [field.sub(index) for index in range(field.function_space().block_size)]
    return [view for view in views if view is not function]


def boundary_value(bc: fd.DirichletBC) -> Expr:
    """The value that a `DirichletBC` was given. Firedrake's public `function_arg` is only its interpolant."""
    return as_expression(bc._original_arg)


def label(function: fd.Function) -> str:
    """How a message refers to a control."""
    return f'control "{function.name()}"' if isinstance(function, fd.Function) else "control"

"""`interpolate(...)` inside a problem's forms and expressions, and how each is replaced by a `Function`."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import firedrake as fd
import ufl
from ufl.corealg.traversal import unique_post_traversal

from pde_tr.problem.displacement import Displacement
from pde_tr.problem.expressions import boundary_value, depends_on, is_history, label, mesh_of, time_derivatives
from pde_tr.problem.parts import equation_parts, expressions_of, related_meshes
from pde_tr.problem.statement import AtPoints, Constraint, Observation, Statement, Time, controls_of, is_list
from pde_tr.problem.types import Expr


def interpolations_in(value: object) -> list[ufl.Interpolate]:
    """Inner ones come first."""
    if isinstance(value, ufl.Form) and not value.base_form_operators():
        return []
    expressions = [integral.integrand() for integral in value.integrals()] if isinstance(value, ufl.Form) else [value]
    nodes = (
        node for each in expressions if isinstance(each, ufl.core.expr.Expr) for node in unique_post_traversal(each)
    )
    return list(dict.fromkeys(node for node in nodes if isinstance(node, ufl.Interpolate)))


def operand_of(node: ufl.Interpolate) -> Expr:
    return node.ufl_operands[0]


def lowered(value: Any, stand_in: Callable[[ufl.Interpolate], Expr | None]) -> Any:
    """With each interpolation replaced by its stand-in, if it has one."""
    while found := next(((n, new) for n in interpolations_in(value) if (new := stand_in(n)) is not None), None):
        value = ufl.replace(value, dict([found]))
    return value


def placeholder(node: ufl.Interpolate) -> Expr:
    return ufl.Coefficient(node.ufl_function_space())


def rewritten(problem: Statement, rewrite: Callable[[Any], Any], at_points: Callable[[Any], Any]) -> dict[str, Any]:
    """Its parts that hold forms and expressions, with each of those rewritten. Data that are read `at_points` go apart."""

    def part(value: Any) -> Any:
        if is_list(value):
            return [part(each) for each in value]
        if isinstance(value, Mapping):
            return {name: part(each) for name, each in value.items()}
        if isinstance(value, Observation):
            if value.points is not None:
                data = at_points(value.data)
            else:
                data = value.data if is_history(value.data) else part(value.data)
            return replace(value, expression=rewrite(value.expression), data=data)
        if isinstance(value, AtPoints | Constraint):
            return replace(value, expression=rewrite(value.expression))
        if isinstance(value, Time):
            return replace(value, initial=part(value.initial), initial_rate=part(value.initial_rate))
        if isinstance(value, fd.DirichletBC):
            new = rewrite(old := boundary_value(value))
            return value if new is old else fd.DirichletBC(value.function_space(), new, value.sub_domain)
        return rewrite(value)

    keys = ("residual", "objective", "bcs", "time", "final_objective", "constraints", "outputs")
    return {key: part(getattr(problem, key)) for key in keys}


def is_across(node: ufl.Interpolate) -> bool:
    """Whether it only carries a function to another mesh."""
    operand, mesh = operand_of(node), node.ufl_function_space().mesh()
    is_foreign = isinstance(operand, fd.Function) and mesh_of(operand) is not mesh
    return is_foreign and node.options.default_missing_val is None


def varies_in_time(problem: Statement, node: ufl.Interpolate) -> bool:
    if problem.time is None:
        return False
    varying = [problem.state, problem.time.t, *(each.function for each in controls_of(problem) if each.in_time)]
    return any(depends_on(operand_of(node), each) for each in varying) or bool(time_derivatives(operand_of(node)))


def _is_controlled(problem: Statement, operand: Expr) -> bool:
    controls = [each.function for each in controls_of(problem)]
    return any(isinstance(each, Displacement) or depends_on(operand, each) for each in controls)


def _node_mistakes(problem: Statement, node: ufl.Interpolate, place: object, is_in_equation: bool) -> Iterator[str]:
    operand = operand_of(node)
    has_state = depends_on(operand, problem.state)
    if ufl.algorithms.extract_arguments(lowered(operand, placeholder)):
        yield "interpolate(...) contains a test function. For values at points, use tr.AtPoints."
    elif has_state and is_in_equation and (problem.time or not isinstance(place, ufl.Form)):
        yield (
            "interpolate(...) of the state cannot stand in a residual in time. Make it a field of a mixed state, with an "
            "equation of its own."
        )
    elif not (has_state or varies_in_time(problem, node)):
        return
    elif not isinstance(place, ufl.Form) and node.ufl_function_space().mesh() is not mesh_of(problem.state):
        yield "interpolate(...) to another mesh can only stand in a form. For values at points, use tr.Observation."
    elif not varies_in_time(problem, node):
        return
    elif is_in_equation and not isinstance(place, ufl.Form) and _is_controlled(problem, operand):
        yield (
            "interpolate(...) of what varies in time and with a control or a Shape cannot stand in a boundary value, an "
            "initial value or a source at points. Write the expression itself."
        )
    elif (is_in_equation and time_derivatives(operand)) or any(
        node in interpolations_in(rate) for rate in time_derivatives(place)
    ):
        yield "interpolate(...) of what varies in time cannot stand in Dt, nor contain it in the residual. Leave it out."
    elif not is_across(node) and any(
        domain is not node.ufl_function_space().mesh()
        for domain in ufl.domain.extract_domains(lowered(operand, placeholder))
    ):
        yield (
            "interpolate(...) has an expression on another mesh that varies in time. Interpolate that mesh's functions "
            "alone, as in exp(interpolate(q, V))."
        )


def interpolation_mistakes(problem: Statement) -> Iterator[str]:
    controls, in_equation = controls_of(problem), len(equation_parts(problem))
    for index, each in enumerate(expressions_of(problem)):
        for node in interpolations_in(each):
            yield from _node_mistakes(problem, node, each, index < in_equation)
    for control in controls:
        if not any((mesh := mesh_of(control.function)) is related for related in related_meshes(problem)):
            if any(_is_read_off_its_mesh(each, control.function) for each in expressions_of(problem)):
                yield (
                    f"{label(control.function)}: it lives on another mesh than the state, so forms must read it through "
                    "interpolate(control, V), with V on the state's mesh. Or create it on the same mesh."
                )
            elif mesh.comm.size != mesh_of(problem.state).comm.size:
                yield f"{label(control.function)}: its mesh has other ranks than the state's. Pass comm=mesh.comm to it."


def _is_read_off_its_mesh(value: object, function: fd.Function) -> bool:
    bare = lowered(value, placeholder)
    if not isinstance(bare, ufl.Form):
        return depends_on(bare, function)
    return any(
        depends_on(each.integrand(), function) and each.ufl_domain() is not mesh_of(function)
        for each in bare.integrals()
    )

"""`interpolate(...)` inside a problem's forms and expressions, and how each is replaced by a `Function`."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import firedrake as fd
import ufl
from ufl.corealg.traversal import unique_post_traversal

from pde_tr.problem.expressions import boundary_value, depends_on, label, mesh_of, time_derivatives
from pde_tr.problem.parts import expressions_of, related_meshes
from pde_tr.problem.statement import AtPoints, Constraint, Observation, Statement, Time, as_list, controls_of, is_list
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
            data = (rewrite if value.points is None else at_points)(value.data)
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


def interpolation_mistakes(problem: Statement) -> Iterator[str]:
    controls = controls_of(problem)
    forms = [term for term in as_list(problem.objective) if isinstance(term, ufl.Form) and problem.time is None]
    for each in expressions_of(problem):
        for operand in map(operand_of, interpolations_in(each)):
            if ufl.algorithms.extract_arguments(operand):
                yield "interpolate(...) contains a test function. For values at points, use tr.AtPoints."
            elif depends_on(operand, problem.state) and not any(each is form for form in forms):
                yield (
                    "interpolate(...) of the state can only stand in a form of a steady objective. Elsewhere, make it "
                    "a field of a mixed state with an equation of its own, or use tr.Observation."
                )
            elif problem.time and (time_derivatives(operand) or depends_on(operand, problem.time.t)):
                yield "interpolate(...) contains the time. Interpolate only the factors that do not change in time."
            elif any(control.in_time and depends_on(operand, control.function) for control in controls):
                yield "interpolate(...) contains a control that varies in time. Use that control in the form itself."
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

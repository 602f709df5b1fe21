"""The mistakes in an `L1` term."""

from collections.abc import Iterator
from dataclasses import replace
from math import isfinite
from numbers import Real

import firedrake as fd
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_arguments, extract_type

from pde_tr.problem.expressions import depends_on, is_number_space, is_slope, mesh_of, time_derivatives, views_of
from pde_tr.problem.parts import named_controls
from pde_tr.problem.statement import L1, Statement, controls_of
from pde_tr.problem.types import Expr

SMOOTH_INSTEAD = "Or use a smooth form, such as sqrt(inner(e, e) + 1e-6) * dx."


def l1_mistakes(problem: Statement, term: L1) -> Iterator[str]:
    controls = named_controls(problem)
    steered = [control.function for control in controls_of(problem) if control.in_time]
    yield from _weight(term.weight, [problem.state, *controls])
    if not isinstance(term.measure, ufl.Measure | ufl.measure.MeasureSum | None):
        yield f"L1's measure is a {type(term.measure).__name__}. Give a measure, such as dx(1), ds or dS."
    elif isinstance(term.expression, ufl.Form):
        yield "L1's expression is a form. Give the integrand alone, and its measure as measure=."
    elif not isinstance(term.expression, ufl.core.expr.Expr):
        yield f"L1's expression is a {type(term.expression).__name__}. Give one such as q, grad(q) or as_vector([a, b])."
    elif not all(is_slope(each, steered, problem.state) for each in time_derivatives(term.expression)):
        yield "L1's expression contains Dt of the state, or of what is no control with in_time=True. Remove that Dt."
    else:  # an expression is affine, and has its values at a place, with Dt as it does without
        term = replace(term, expression=_without_rates(term.expression))
        if mistake := _expression(term.expression, problem.state, controls) or _place(term, controls):
            yield f"L1's {mistake}"


def _without_rates(expression: Expr) -> Expr:
    rates = {each: _without_rates(each.ufl_operands[0]) for each in time_derivatives(expression)}
    return ufl.replace(expression, rates) if rates else expression


def _weight(weight: object, unknowns: list[fd.Function]) -> Iterator[str]:
    if not isinstance(weight, Real | ufl.core.expr.Expr) or getattr(weight, "ufl_shape", None):
        yield "L1's weight is not a scalar. Give a number or a scalar expression; scale components in the expression."
    elif any(depends_on(weight, each) for each in unknowns):
        yield "L1's weight depends on the state or a control. A weight must be given data."
    elif isinstance(weight, Real | fd.Constant) and not (isfinite(float(weight)) and float(weight) >= 0):
        yield f"L1's weight is {float(weight):g}. Give a finite one of at least 0, so that the term is convex."


def _expression(expression: Expr, state: fd.Function, controls: list[fd.Function]) -> str | None:
    if any(depends_on(expression, each) for each in [state, *views_of(state)]):
        return f"expression contains the state. Write it in the controls alone. {SMOOTH_INSTEAD}"
    if any(depends_on(expression, view) for each in controls for view in views_of(each)):
        return "expression uses a control's .subfunctions or .sub(i). Use split(...) or indexing instead."
    if extract_type(expression, classes.BaseFormOperator):
        return "expression contains interpolate(...). Use the control itself: the term is integrated on its own mesh."
    if extract_arguments(expression) or expression.ufl_free_indices:
        return "expression contains a test or trial function, or a free index. Write it in the controls and data."
    used = [each for each in controls if depends_on(expression, each)]
    slopes = [expand_derivatives(ufl.derivative(expression, each, fd.Function(each.function_space()))) for each in used]
    bends = [*slopes, *extract_type(expression, classes.Condition)]
    if any(depends_on(each, control) for each in bends for control in used):
        return (
            f"expression is not affine in the controls. Give q, q - q0 or grad(q), without abs(...). {SMOOTH_INSTEAD}"
        )
    if all(isinstance(each, classes.Zero) for each in slopes):
        return (
            "expression does not depend on a control. Use the control's own Function; and for the total variation of "
            "a piecewise constant one, jump(q) with measure=dS."
        )
    return None


def _place(term: L1, controls: list[fd.Function]) -> str | None:
    used = [each for each in controls if depends_on(term.expression, each)]
    fields = [each for each in used if not is_number_space(each.function_space())]
    parts = (
        [term.expression, ufl.as_ufl(term.weight)] if isinstance(term.weight, ufl.core.expr.Expr) else [term.expression]
    )
    geometry = [each for part in parts for each in extract_type(part, classes.GeometricQuantity)]
    meshes = [*map(mesh_of, fields), *map(ufl.domain.extract_unique_domain, geometry)]
    if isinstance(term.measure, ufl.Measure) and term.measure.ufl_domain() is not None:
        meshes.append(term.measure.ufl_domain())
    if any(each is not meshes[0] for each in meshes):
        return "controls, coordinates and measure are on different meshes. Take all of them from the control's mesh."
    measure = fd.dx if term.measure is None else term.measure
    kinds = {each.integral_type() for each in (fd.SpatialCoordinate(mesh_of(used[0]))[0] * measure).integrals()}
    is_restricted = bool(extract_type(term.expression, classes.Restricted))
    if is_restricted and not all(kind.startswith("interior_facet") for kind in kinds):
        return "expression has a jump or a side of a facet, but its measure is not on interior facets. Give measure=dS."
    is_two_valued = any(each.ufl_element().sobolev_space != ufl.H1 for each in fields) or extract_type(
        term.expression, classes.Derivative
    )
    if is_two_valued and not is_restricted and any(kind.startswith("interior_facet") for kind in kinds):
        return "expression has two values on each interior facet. Use jump(...) or avg(...)."
    return None

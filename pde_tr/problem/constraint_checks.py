"""The mistakes that concern constraints."""

from collections.abc import Iterator, Sequence
from numbers import Real

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.analysis import extract_arguments

from pde_tr.errors import suggest
from pde_tr.problem.expressions import depends_on, is_slope, is_trajectory, time_derivatives
from pde_tr.problem.interpolation import lowered, placeholder
from pde_tr.problem.parts import constrained, named_controls
from pde_tr.problem.statement import Constraint, Statement, as_list, controls_of, is_list

PENALTIES = ("augmented-lagrangian", "moreau-yosida")


def constraint_mistakes(problem: Statement) -> Iterator[str]:
    for index, constraint in enumerate(as_list(problem.constraints)):
        where = f"constraints[{index}]" if is_list(problem.constraints) else "constraints"
        if isinstance(constraint, Constraint):
            yield from (f"{where}: {mistake}" for mistake in _mistakes(problem, constraint))
        else:
            yield f"{where}: it is a {type(constraint).__name__}. Give tr.Constraint(expression, lower=..., upper=...)."


def _mistakes(problem: Statement, constraint: Constraint) -> Iterator[str]:
    unknowns = [problem.state, *(control.function for control in controls_of(problem))]
    if_absent = "it contains neither the state nor a control. Write it with those Functions, or split(...) of them."
    steered = [control.function for control in controls_of(problem) if control.in_time]
    yield from expression_mistakes(constraint, unknowns, if_absent, steered)
    yield from bound_mistakes(constraint, [problem.state, *named_controls(problem)], is_steady=problem.time is None)


def expression_mistakes(
    constraint: Constraint, unknowns: Sequence[fd.Function], if_absent: str, steered: Sequence[fd.Function] = ()
) -> Iterator[str]:
    """`steered` are the controls in time. The first of the `unknowns` is then the state."""
    try:
        target = constrained(constraint)
    except (ValueError, TypeError, AttributeError):
        yield f"the expression is a {type(constraint.expression).__name__}. Give a UFL expression or a form."
        return
    if isinstance(target, ufl.classes.Condition):
        yield "the expression is a comparison. Give its left side alone, and its right side as lower= or upper=."
    elif not any(depends_on(target, each) for each in unknowns):
        yield if_absent
    elif extract_arguments(lowered(target, placeholder)):
        yield "it contains a test function or a trial function. Write it in the state and the controls alone."
    elif not all(is_slope(each, steered, unknowns[0]) for each in time_derivatives(target)):
        yield (
            "it contains Dt of the state, or of what is no control with in_time=True. Only such a control's rate can "
            "be limited. For the state's, add a field that equals it."
        )
    if constraint.measure is not None and isinstance(target, ufl.Form):
        yield "a form has its own measure. Leave out measure=, or give the integrand for a pointwise constraint."
    elif not isinstance(constraint.measure, ufl.Measure | ufl.measure.MeasureSum | None):
        yield f"measure is a {type(constraint.measure).__name__}. Give a measure, such as ds, ds(2) or dx(3)."


def bound_mistakes(constraint: Constraint, unknowns: Sequence[fd.Function], is_steady: bool) -> Iterator[str]:
    lower, upper, tolerance = constraint.lower, constraint.upper, constraint.tolerance
    if lower is None and upper is None:
        yield "it has no bound. Give lower=, upper=, or the same value as both for an equality."
    if isinstance(lower, Real) and isinstance(upper, Real) and not lower <= upper:
        yield f"lower={lower} is not at or below upper={upper}, so it cannot be met. Correct or swap the bounds."
    if any(depends_on(bound, each) for bound in (*as_list(lower), *as_list(upper)) for each in unknowns):
        yield "a bound depends on the state or a control. Move it into the expression, as in Constraint(u - q, upper=0)."
    if is_steady and (is_trajectory(lower) or is_trajectory(upper)):
        yield "a bound varies in time, but the problem has no time. Give one time of it."
    if tolerance is not None and not (isinstance(tolerance, Real) and 0 < tolerance < np.inf):
        yield f"tolerance={tolerance!r} is no positive number. Give the violation allowed, in the expression's units."
    if constraint.penalty not in PENALTIES:
        yield f"penalty={constraint.penalty!r} is unknown. {suggest(str(constraint.penalty), PENALTIES)}"


def region_of(constraint: Constraint, unknown: fd.Function) -> ufl.Form:
    """A form over the labels on which a constraint holds."""
    if isinstance(constraint.expression, ufl.Form):
        return constraint.expression
    return ufl.Form([]) if constraint.measure is None else unknown[(0,) * len(unknown.ufl_shape)] * constraint.measure

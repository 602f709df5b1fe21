"""Finds the mistakes in a problem that show without solving anything, and words their cures."""

from collections.abc import Iterator, Sequence
from numbers import Real

import firedrake as fd
import ufl

from pde_tr.errors import raise_mistakes
from pde_tr.problem.arity import is_linear_in_the_test_function
from pde_tr.problem.constraint_checks import constraint_mistakes, region_of
from pde_tr.problem.expressions import (
    boundary_value,
    depends_on,
    functions_in,
    label,
    mesh_of,
    views_of,
)
from pde_tr.problem.interpolation import interpolation_mistakes, interpolations_in, operand_of
from pde_tr.problem.l1_checks import l1_mistakes
from pde_tr.problem.labels import condition_mistakes, integral_mistakes, missing_label
from pde_tr.problem.load_checks import load_mistakes
from pde_tr.problem.observation_checks import observation_mistakes
from pde_tr.problem.outputs import output_mistakes
from pde_tr.problem.parts import constrained, expressions_of, named_controls
from pde_tr.problem.prior_checks import prior_mistakes
from pde_tr.problem.residual import form_of
from pde_tr.problem.shape_checks import shape_mistakes, shape_of
from pde_tr.problem.solver_checks import solver_mistakes
from pde_tr.problem.statement import (
    L1,
    Control,
    Observation,
    Prior,
    Statement,
    as_list,
    controls_of,
    is_list,
    objective_terms,
)
from pde_tr.problem.time_checks import time_mistakes

NORMS = ("L2", "H1", "l2")


def check_problem(problem: Statement) -> None:
    # The forms can only be judged against a valid state and valid controls.
    raise_mistakes([*_unknowns(problem)])
    raise_mistakes(
        [
            *(mistake for control in controls_of(problem) for mistake in _control(problem, control)),
            *_residual(problem),
            *load_mistakes(problem),
            *_objective(problem, problem.objective, "objective"),
            *_boundary_conditions(problem),
            *_objective(problem, problem.final_objective, "final_objective"),
            *time_mistakes(problem),
            *constraint_mistakes(problem),
            *solver_mistakes(problem),
            *output_mistakes(problem),
        ]
    )
    raise_mistakes([*dict.fromkeys(_shape(problem))])
    raise_mistakes([*_constrained_forms(problem), *dict.fromkeys(interpolation_mistakes(problem))])
    # Another experiment may be the one that uses a control, so only a problem that uses none is wrong in itself.
    unused = unused_controls([problem])
    raise_mistakes([*_views(problem)] or (unused if len(unused) == len(controls_of(problem)) else []))


def _kind(value: object) -> str:
    return type(value).__name__


def _unknowns(problem: Statement) -> Iterator[str]:
    if not isinstance(problem.state, fd.Function):
        yield f"state: it is a {_kind(problem.state)}, not a Function. Use u = Function(V), in the residual too."
    functions = [control.function for control in controls_of(problem)]
    if not functions:
        yield "control: there is none. Name the Function to optimise."
    for index, function in enumerate(functions):
        if isinstance(function, fd.Constant):
            yield 'control: a Constant cannot be optimised. Use Function(FunctionSpace(mesh, "R", 0)) for a number.'
        elif _kind(function) == "Control":
            yield "control: this is pyadjoint's Control. In a Statement, use tr.Control or the bare Function."
        elif not isinstance(function, fd.Function):
            yield f"control: it is a {_kind(function)}. Give a Function, a tr.Control, a tr.Shape, or a list of those."
        elif function is problem.state:
            yield f"{label(function)}: it is the state as well. Give the control a Function of its own."
        elif any(function is earlier for earlier in functions[:index]):
            yield f"{label(function)}: it is listed twice. List it once."


def _control(problem: Statement, control: Control) -> Iterator[str]:
    name = label(control.function)
    if not callable(control.norm) and control.norm not in NORMS:
        yield f'{name}: norm={control.norm!r} is unknown. Use "L2", "H1", "l2" or a function (a, b) -> form.'
    if control.measure is not None and not isinstance(control.measure, ufl.Measure | ufl.measure.MeasureSum):
        yield f"{name}: measure is a {_kind(control.measure)}. Give a measure, such as ds, ds(2) or dx(3)."
    if isinstance(control.lower, Real) and isinstance(control.upper, Real) and control.upper < control.lower:
        yield f"{name}: lower={control.lower} is above upper={control.upper}, so no control is feasible. Swap the bounds."
    unknowns = [problem.state, *named_controls(problem)]
    for key in ("lower", "upper"):
        if any(depends_on(getattr(control, key), unknown) for unknown in unknowns):
            yield f"{name}: {key} depends on the state or a control. A bound must be given data."


def _shape(problem: Statement) -> Iterator[str]:
    if (shape := shape_of(problem)) is None:
        return
    for key in ("fixed", "sliding"):
        for marker in getattr(shape, key):
            if isinstance(marker, int) and (mistake := missing_label(mesh_of(shape), marker, False)):
                yield f"Shape: {key}: {mistake}"
    yield from shape_mistakes(problem, shape)


def _residual(problem: Statement) -> Iterator[str]:
    residual = form_of(problem)
    if isinstance(residual, ufl.equation.Equation):
        yield "residual: it is an equation. Give the form alone: F for F == 0, or a - L with the state in a."
    elif not isinstance(residual, ufl.Form):
        yield f"residual: it is a {_kind(residual)}, not a form. Write each term as an integrand times dx or ds."
    elif any(map(ufl.algorithms.extract_arguments, map(operand_of, interpolations_in(residual)))):
        return
    elif len(residual.arguments()) == 0:
        yield "residual: it has no test function. Multiply each term by v = TestFunction(V)."
    elif len(residual.arguments()) > 1:
        yield "residual: it contains a TrialFunction. Write it with the state Function in that place."
    elif residual.arguments()[0].function_space() != problem.state.function_space():
        yield "residual: its test function is from another space than the state. Use TestFunction of the state's space."
    elif not any(depends_on(residual, each) for each in [problem.state, *views_of(problem.state)]):
        yield f'residual: it does not contain the state "{problem.state.name()}". Name the Function that it is solved for.'
    else:
        if not all(map(is_linear_in_the_test_function, residual.integrals())):
            yield "residual: it is not linear in the test function. Each term needs the test function exactly once."
        yield from _integrals(residual, "residual")


def _integrals(form: ufl.Form, where: str) -> Iterator[str]:
    if not all(isinstance(each, ufl.Interpolate) for each in form.base_form_operators()):
        yield f"{where}: it contains an external operator. Use a function as the term, or optimise on a tape."
    yield from (f"{where}: {mistake}" for mistake in integral_mistakes(form.integrals()))


def _constrained_forms(problem: Statement) -> Iterator[str]:
    for constraint in as_list(problem.constraints):
        yield from _integrals(region_of(constraint, problem.state), "constraints")


def _objective(problem: Statement, objective: object, key: str) -> Iterator[str]:
    terms = as_list(objective)
    if not terms and key == "objective" and problem.final_objective is None:
        yield "objective: there is none. Give a form such as (u - target)**2 * dx."
    for index, term in enumerate(terms):
        where = f"{key}[{index}]" if is_list(objective) else key
        if isinstance(term, Observation):
            yield from (f"{where}: {mistake}" for mistake in observation_mistakes(problem, term))
        elif isinstance(term, Prior):
            yield from (f"{where}: {mistake}" for mistake in prior_mistakes(problem, term))
        elif isinstance(term, L1):
            yield from (f"{where}: {mistake}" for mistake in l1_mistakes(problem, term))
        elif isinstance(term, ufl.Form):
            if term.arguments():
                yield f"{where}: it contains a test or trial function. An objective is a number: remove it."
            yield from _integrals(term, where)
        elif isinstance(term, ufl.core.expr.Expr):
            yield f"{where}: it is an expression, not a form. Multiply it by dx or ds."
        elif isinstance(term, Real):
            yield f"{where}: it is the number {term:g}. Give the form itself, not assemble(form)."
        elif not callable(term) or isinstance(term, ufl.BaseForm):
            yield f"{where}: it is a {_kind(term)}. Give a form, a tr.Observation, Prior or L1, or a function (state, control)."


def _boundary_conditions(problem: Statement) -> Iterator[str]:
    for bc in as_list(problem.bcs):
        if not isinstance(bc, fd.DirichletBC):
            yield f"bcs: a {_kind(bc)} is not supported. Use DirichletBC, and put other conditions in the residual."
        elif bc.parent_function_space != problem.state.function_space():
            yield "bcs: one is on another space than the state. Use the state's space, or W.sub(i) of a mixed one."
        elif depends_on(boundary_value(bc), problem.state):
            yield "bcs: a value depends on the state. Put that condition in the residual."
        else:
            yield from (f"bcs: {mistake}" for mistake in condition_mistakes(bc))


def _views(problem: Statement) -> Iterator[str]:
    used = [function for each in expressions_of(problem) for function in functions_in(each)]
    for unknown in [problem.state, *(control.function for control in controls_of(problem))]:
        if any(view is function for view in views_of(unknown) for function in used):
            yield (
                f'"{unknown.name()}": a form uses its .subfunctions or .sub(i), which cannot be differentiated. '
                "Use split(...) or indexing instead."
            )


def unused_controls(problems: Sequence[Statement], taped: Sequence[fd.Function] | None = None) -> list[str]:
    """Those that none of the experiments uses. `taped` is what terms that are functions depend on, once that is known."""
    reached = [each for problem in problems for each in _reaching_the_objective(problem, taped)]
    return [
        f"{label(control.function)}: it does not reach the objective, so there is nothing to optimise. Name the "
        "Function that the forms use, and use it there itself: a copy or an interpolation of it is fixed data."
        for control in controls_of(problems[0])
        if not any(depends_on(each, control.function) for each in reached)
    ]


def _reaching_the_objective(problem: Statement, taped: Sequence[fd.Function] | None) -> list[object]:
    terms = objective_terms(problem)
    if taped is None and not all(isinstance(term, ufl.Form | Observation | L1 | Prior) for term in terms):
        return [control.function for control in controls_of(problem)]
    direct = [term.function if isinstance(term, Prior) else getattr(term, "expression", term) for term in terms]
    direct += [shape_of(problem)] * any(isinstance(term, Observation) for term in terms)
    direct += [*(taped or []), *map(constrained, as_list(problem.constraints))]
    has_state = any(depends_on(each, problem.state) for each in direct)
    return direct + expressions_of(problem, with_outputs=False) if has_state else direct

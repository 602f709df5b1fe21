"""A tape with its bounds and constraints, as `minimize` or a pyadjoint `MinimizationProblem` gives them."""

from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import firedrake as fd
import ufl
from firedrake.adjoint.ufl_constraints import UFLConstraint
from pyadjoint.optimization import constraints as stock
from pyadjoint.optimization.optimization_problem import MaximizationProblem, OptimizationProblem
from pyadjoint.reduced_functional import AbstractReducedFunctional

from pde_tr.errors import ProblemError
from pde_tr.fem.recording import descendants
from pde_tr.problem.constraint_checks import bound_mistakes, expression_mistakes, region_of
from pde_tr.problem.expressions import functions_in, is_number_space
from pde_tr.problem.labels import integral_mistakes
from pde_tr.problem.parts import constrained
from pde_tr.problem.statement import Constraint, as_list, is_list
from pde_tr.tapes.mistakes import control_mistakes
from pde_tr.tapes.model import TapedModel
from pde_tr.tapes.repairs import prepare_tape
from pde_tr.tapes.terms import TapeWithTerms, without_terms
from pde_tr.tapes.wrappers import RestatedTape, unwrapped

Tape: TypeAlias = AbstractReducedFunctional | OptimizationProblem | TapeWithTerms
ON_A_FUNCTIONAL = "Give Constraint(ReducedFunctional(assemble(form), controls), ...) instead."
WITHOUT_CONTROL = (
    "it contains no control. Write it with the control's own Function; for what the tape computes from that, give a "
    "ReducedFunctional. A function of the mesh returns its constraints in a MinimizationProblem."
)


def unpacked(stated: Tape, bounds: object, constraints: object) -> tuple[AbstractReducedFunctional, object, list[Any]]:
    """The functional, its bounds, and a flat list of constraints. Those of a `MinimizationProblem` come first."""
    if isinstance(stated := without_terms(stated), RestatedTape):
        return stated, stated.bounds, stated.constraints
    if not isinstance(stated, OptimizationProblem):
        return stated, bounds, list(_flattened(constraints))
    if isinstance(stated, MaximizationProblem):
        raise ProblemError(
            "a MaximizationProblem cannot be minimised. Give a MinimizationProblem of minus the objective."
        )
    functional = stated.reduced_functional
    if stated.bounds is not None:
        if bounds is not None:
            raise ProblemError(
                "bounds are given twice, in the MinimizationProblem and as bounds=. Keep one of the two."
            )
        bounds = [tuple(pair) for pair in stated.bounds]
        bounds = bounds if functional.controls.listed else bounds[0]
    return functional, bounds, list(_flattened([stated.constraints, constraints]))


def _flattened(given: Any) -> Iterator[Any]:
    if isinstance(given, stock.MergedConstraints) or is_list(given):
        for each in given:
            yield from _flattened(each)
    elif given is not None:
        yield given


def as_form(constraint: Any, controls: Sequence[object]) -> Any:
    """Firedrake's constraint on a form becomes one of ours, if it is clear which control it has copied."""
    if not isinstance(constraint, UFLConstraint) or type(constraint).function is not UFLConstraint.function:
        return constraint
    if not isinstance(constraint, stock.EqualityConstraint | stock.InequalityConstraint):
        return constraint
    alike = [each for each in controls if isinstance(each, fd.Function) and each.function_space() == constraint.V]
    alike = [each for each in alike if each not in functions_in(constraint.form)]
    if len(alike) != 1:
        raise ProblemError(
            f"a {type(constraint).__name__} does not remember its control, and {len(alike)} controls are in its space. "
            "Give tr.Constraint(form, lower=0) instead, with upper=0 for an equality."
        )
    upper = 0.0 if isinstance(constraint, stock.EqualityConstraint) else None
    return Constraint(ufl.replace(constraint.form, {constraint.u: alike[0]}), lower=0.0, upper=upper)


def mistakes_in(constraint: object, model: TapedModel) -> Iterator[str]:
    if isinstance(constraint, stock.EqualityConstraint | stock.InequalityConstraint):
        return
    if not isinstance(constraint, Constraint):
        yield (
            f"it is a {type(constraint).__name__}. Give tr.Constraint(expression, lower=..., upper=...), or an "
            "EqualityConstraint or InequalityConstraint of pyadjoint."
        )
        return
    controls = [each.control for each in model.functional.controls]
    fields = [each for each in controls if isinstance(each, fd.Function)]
    if isinstance(constraint.expression, AbstractReducedFunctional):
        yield from _of_functional(constraint, controls)
    elif isinstance(constraint.expression, float):
        yield f"the expression is a number, which does not follow the control. {ON_A_FUNCTIONAL}"
    else:
        yield from (found := [*expression_mistakes(constraint, fields, WITHOUT_CONTROL)])
        if not found:
            yield from integral_mistakes(region_of(constraint, fields[0]).integrals())
            yield from _computed_inputs(constraint, model, fields)
    yield from bound_mistakes(constraint, fields, is_steady=True)


def _of_functional(constraint: Constraint, controls: Sequence[object]) -> Iterator[str]:
    own = [each.control for each in constraint.expression.controls]
    if len(own) != len(controls) or any(one is not other for one, other in zip(own, controls, strict=True)):
        yield "its ReducedFunctional has other controls than the objective. Give both the same list of Controls."
    elif (inner := unwrapped(constraint.expression).inner) is not None:
        prepare_tape(inner)
        # Unlike the objective, it may well depend on some of the controls alone.
        yield from found[:1] if len(found := [*control_mistakes(inner)]) >= len(own) else ()
    if constraint.measure is not None:
        yield "a ReducedFunctional is one number. Leave out measure=."
    for bound in filter(lambda each: each is not None, (constraint.lower, constraint.upper)):
        is_field = isinstance(bound, fd.Function) and not is_number_space(bound.function_space())
        if is_field or is_list(bound) or getattr(bound, "ufl_shape", None) or isinstance(bound, str):
            yield f"a bound is a {type(bound).__name__}, but a ReducedFunctional is one number. Give a number."


def _computed_inputs(constraint: Constraint, model: TapedModel, controls: Sequence[fd.Function]) -> Iterator[str]:
    """A field that the tape computes from the controls would be taken for fixed data."""
    if model.inner is None:
        return
    reached = descendants(model.tape, [each.block_variable for each in model.inner.controls])
    for target in (constrained(constraint), *as_list(constraint.lower), *as_list(constraint.upper)):
        for function in functions_in(target):
            if not any(function is each for each in controls) and id(function.block_variable) in reached:
                yield f'it contains "{function.name()}", which the tape computes from the controls. {ON_A_FUNCTIONAL}'

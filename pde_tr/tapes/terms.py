"""A tape with `terms=`: priors, `L1` terms and forms of its controls, which are added to its objective."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import firedrake as fd
import ufl
from pyadjoint.optimization.optimization_problem import OptimizationProblem
from pyadjoint.reduced_functional import AbstractReducedFunctional

from pde_tr.errors import ProblemError
from pde_tr.problem.expressions import depends_on, functions_in, views_of
from pde_tr.problem.l1_checks import l1_mistakes
from pde_tr.problem.labels import integral_mistakes
from pde_tr.problem.prior_checks import prior_mistakes
from pde_tr.problem.statement import L1, Prior, Statement, as_list, controls_of, is_list
from pde_tr.problem.types import Taped

Recorded: TypeAlias = AbstractReducedFunctional | OptimizationProblem
ON_THE_TAPE = "Assemble it while the tape records, and add it to the functional."


@dataclass(frozen=True, eq=False)
class TapeWithTerms:
    tape: Recorded
    terms: Sequence[Any]


def with_terms(stated: Any, terms: object = None) -> Any:
    """A function of the mesh makes its controls itself, so it returns its terms in a list behind its tape."""
    added = as_list(terms)
    if is_list(stated) and len(stated) > 1 and isinstance(stated[0], Recorded):
        return with_terms(stated[0], [*(term for each in stated[1:] for term in as_list(each)), *added])
    if isinstance(stated, Recorded):
        return TapeWithTerms(stated, added) if added else stated
    if callable(stated):
        return lambda mesh: with_terms(stated(mesh), terms)
    if added:
        raise ProblemError("terms= is for a tape. Give them to the problem: tr.Problem(..., objective=[...]).")
    return stated


def terms_of(stated: object) -> list[Any]:
    return list(stated.terms) if isinstance(stated, TapeWithTerms) else []


def without_terms(stated: Any) -> Any:
    return stated.tape if isinstance(stated, TapeWithTerms) else stated


def on_other_controls(term: Any, pairs: Sequence[tuple[Taped, Taped]]) -> Any:
    """Pairs of a control and what takes its place. Numbers are told apart by identity, since two may be equal."""
    if isinstance(term, Prior):
        return replace(term, function=next((new for old, new in pairs if old is term.function), term.function))
    fields: Mapping[Taped, Taped] = {old: new for old, new in pairs if isinstance(old, fd.Function)}
    if isinstance(term, L1) and isinstance(term.expression, ufl.core.expr.Expr):
        return replace(term, expression=ufl.replace(term.expression, fields))
    return ufl.replace(term, fields) if isinstance(term, ufl.Form) else term


def term_mistakes(term: Any, stated: Statement, computed: set[int]) -> Iterator[str]:
    """`stated` has the tape's controls. `computed` has the ids of the variables that the tape computes from them."""
    controls = [each.function for each in controls_of(stated)]
    if isinstance(term, Prior):
        parts = [term.mean, term.sigma]
        yield from prior_mistakes(stated, term)
    elif isinstance(term, L1):
        parts = [term.expression, term.weight]
    elif isinstance(term, ufl.Form):
        parts = [term]
    else:
        cure = "Multiply it by dx or ds." if isinstance(term, ufl.core.expr.Expr) else ON_THE_TAPE
        yield f"it is a {type(term).__name__}, and no tr.Prior, tr.L1 or form of the controls. {cure}"
        return
    views = [view for each in controls for view in views_of(each)]
    for function in (each for part in parts for each in functions_in(part)):
        if any(function is each for each in views):
            yield "it uses a control's .subfunctions or .sub(i). Use split(...) or indexing instead."
            return
        # A prior's mean may well be a copy of the control's start.
        is_data = isinstance(term, Prior) or any(function is each for each in controls)
        if not is_data and id(function.block_variable) in computed:
            yield (
                f'it contains "{function.name()}", which the tape computes from the controls. {ON_THE_TAPE} If it is '
                "meant as fixed data, copy it after pause_annotation()."
            )
            return
    if isinstance(term, L1):
        yield from l1_mistakes(stated, term)
    elif isinstance(term, ufl.Form):
        if term.arguments():
            yield "it contains a test or trial function. An objective is a number: remove it."
        elif not any(depends_on(term, each) for each in controls):
            yield (
                "it contains no control. Write it with the control's own Function. A function of the mesh returns its "
                "terms with its tape: return Jhat, terms."
            )
        yield from integral_mistakes(term.integrals())

"""Where `Fitted` stands in a problem, the values that its factors give, and the mistakes in it."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import firedrake as fd

from pde_tr.problem.arrays import as_given
from pde_tr.problem.statement import Fitted, Observation, Prior, Statement, as_list, is_list, objective_terms

Factors = Mapping[str, float]
"""By name. One that is missing is 1."""


def fitted_in(term: object) -> dict[str, Fitted]:
    """By argument."""
    keys = ("weight",) if isinstance(term, Observation) else ("sigma", "length", "duration") * isinstance(term, Prior)
    return {key: value for key in keys if isinstance(value := getattr(term, key, None), Fitted)}


def with_factors(term: Prior, factors: Factors) -> Prior:
    """With plain values in place of the `Fitted` ones."""
    values = {
        key: _times(factors.get(each.name, 1.0), as_given(each.guess, key)) for key, each in fitted_in(term).items()
    }
    return replace(term, **values) if values else term


def _times(factor: float, guess: Any) -> Any:
    if is_list(guess):
        return [_times(factor, each) for each in guess]
    if factor == 1:
        return guess
    is_number = isinstance(guess, Real) or (isinstance(guess, fd.Constant) and not guess.ufl_shape)
    return factor * float(guess) if is_number else fd.Constant(factor) * guess  # one kernel for all factors


def terms_in(stated: object) -> list[Any]:
    """Of all experiments, or those that are added to a tape."""
    problems = [each for each in as_list(stated) if isinstance(each, Statement)]
    return objective_terms(*problems) or list(getattr(stated, "terms", ()))


def fitted_units(terms: Iterable[object]) -> dict[str, float]:
    """By name: what turns its factor into the value that users see. That is the guess, if it is one number throughout."""
    guesses: dict[str, set[float | None]] = {}
    for each in (each for term in terms for each in fitted_in(term).values()):
        guesses.setdefault(each.name, set()).add(float(each.guess) if isinstance(each.guess, Real) else None)
    return {name: (own.pop() if len(own) == 1 else None) or 1.0 for name, own in guesses.items()}


def fitted_mistakes(term: object) -> Iterator[str]:
    own = fitted_in(term)
    for key, each in own.items():
        if not isinstance(each.name, str) or not each.name:
            yield f'{key}: the name of a Fitted is {each.name!r}. Write the name first, as in tr.Fitted("{key}", 1.0).'
        elif each.guess is None or isinstance(each.guess, Fitted) or (isinstance(each.guess, Real) and not each.guess):
            yield f"{key}: the guess of Fitted({each.name!r}) is {each.guess!r}. Give a positive one."
    for key, each in vars(term).items():
        if key not in own and any(isinstance(part, Fitted) for part in as_list(each)):
            yield f"{key}: Fitted stands only for the whole of an Observation's weight, or of a Prior's sigma or length."


def uncounted_mistakes(problem: Statement, term: Observation) -> Iterator[str]:
    """The evidence for a weight rests on the number of data."""
    is_integrated = problem.time and term.times is None and any(term is each for each in as_list(problem.objective))
    if isinstance(term.weight, Fitted) and (term.points is None or is_integrated):
        yield (
            "a Fitted weight needs data that can be counted, and these are integrated. Give the places where they were "
            "measured as points=, and in time their times=."
        )

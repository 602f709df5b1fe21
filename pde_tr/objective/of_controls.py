"""The terms of an objective that contain only the controls. They need no solve, and their Hessian is the preconditioner."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import ufl

from pde_tr.fem.forms import Variable
from pde_tr.objective.links import Links
from pde_tr.optimize.space import Metric
from pde_tr.optimize.vectors import Array, Dual, Primal
from pde_tr.problem.expressions import depends_on
from pde_tr.problem.fitted import Factors
from pde_tr.problem.problem import Problem, changed
from pde_tr.problem.statement import L1, Prior, Statement, controls_of, objective_terms
from pde_tr.terms.fitted_prior import FittedPrior, prior_term
from pde_tr.terms.formulation import Formulation
from pde_tr.terms.l1_terms import L1Terms
from pde_tr.terms.prior import PriorTerm
from pde_tr.terms.regulariser import stiff_metrics
from pde_tr.terms.term import Sum, Term

NOTHING = ufl.Form([])


def apart(problems: Sequence[Problem], stated: Problem) -> tuple[list[Problem], dict[int, Prior | L1 | ufl.Form]]:
    """The problems with nothing in those terms' places, and the terms, by their place among all experiments' terms.

    `stated` has only the user's own controls.
    """
    rest, pulled, first = [], {}, 0
    for problem in problems:
        others = [problem.state, *(each.function for each in controls_of(problem)[len(controls_of(stated)) :])]
        terms = objective_terms(problem)
        for place, term in enumerate(terms):
            is_steady_form = isinstance(term, ufl.Form) and problem.time is None
            if isinstance(term, Prior | L1) or (is_steady_form and not any(depends_on(term, each) for each in others)):
                pulled[first + place], terms[place] = term, NOTHING
        rest.append(changed(problem, objective=terms) if problem.time is None else problem)
        first += len(terms)
    return rest, pulled


@dataclass(frozen=True)
class ControlTerms:
    """Values include the `L1` terms, and derivatives do not."""

    links: Links
    forms: Mapping[int, Term]
    priors: Mapping[int, tuple[int, PriorTerm]]
    """Each with the index of its control."""
    l1: L1Terms | None

    @classmethod
    def of(
        cls,
        stated: Mapping[int, Prior | L1 | ufl.Form],
        forms: Formulation,
        links: Links,
        problems: Sequence[Statement],
    ) -> "ControlTerms":
        indices = {id(variable.original): index for index, variable in enumerate(forms.controls)}
        priors = {
            place: (index := indices[id(term.function)], prior_term(term, links.controls.blocks[index]))
            for place, term in stated.items()
            if isinstance(term, Prior)
        }
        integrals = {place: forms.term(term) for place, term in stated.items() if isinstance(term, ufl.Form)}
        has_l1 = any(isinstance(term, L1) for term in stated.values())
        return cls(links, integrals, priors, L1Terms(links.controls, problems, links.stand_ins) if has_l1 else None)

    def without(self, forms: bool = False, priors: bool = False, l1: bool = False) -> "ControlTerms":
        return replace(
            self, forms={} if forms else self.forms, priors={} if priors else self.priors, l1=None if l1 else self.l1
        )

    def under(self, factors: Factors) -> "ControlTerms":
        priors = {
            place: (index, each.under(factors) if isinstance(each, FittedPrior) else each)
            for place, (index, each) in self.priors.items()
        }
        return replace(self, priors=priors)

    @property
    def has_smooth_terms(self) -> bool:
        return bool(self.forms or self.priors)

    @property
    def variables(self) -> list[Variable]:
        return self.links.variables[: len(self.links.controls.blocks)]

    def values(self, point: Primal) -> dict[int, float]:
        blocks = self.links.controls.split(point)
        found = {place: prior.value(blocks[index][1]) for place, (index, prior) in self.priors.items()}
        if self.l1:
            found |= {place: float(value) for place, value in enumerate(self.l1.values(point)) if value}
        if self.forms:
            self.links.load(point)
        return found | {place: term.value() for place, term in self.forms.items()}

    def value(self, point: Primal) -> float:
        return sum(self.values(point).values())

    def slope(self, point: Primal) -> Dual:
        return self._of_forms(Sum.gradient, point) + self._of_priors(point, PriorTerm.slope)

    def action(self, point: Primal, direction: Primal) -> Dual:
        forms = self._of_forms(Sum.hessian, point, direction)
        return forms + self._of_priors(direction, lambda prior, values: prior.precision.apply(values))

    def _of_forms(self, work: Callable[[Sum, Variable], Array | None], *vectors: Primal) -> Dual:
        if self.forms:
            self.links.load(*vectors)
        return self.links.controls.dual([work(Sum(list(self.forms.values())), each) for each in self.variables])

    def _of_priors(self, vector: Primal, work: Callable[[PriorTerm, Array], Array]) -> Dual:
        parts = [part for _, part in self.links.controls.split(vector)]
        sums = [np.zeros_like(part) for part in parts]
        for index, prior in self.priors.values():
            sums[index] += work(prior, parts[index])
        return Dual(np.concatenate(sums), vector.comm)

    def metrics(self, point: Primal) -> dict[int, Metric]:
        """By control: its prior, or a regulariser that is stiffer than its norm."""
        found = stiff_metrics(
            self.links.controls, self.variables, list(self.forms.values()), partial(self.links.load, point)
        )
        return found | {index: prior.precision for index, prior in self.priors.values()}

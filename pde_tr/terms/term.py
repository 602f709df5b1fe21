"""The terms of an objective, each with its first and second derivatives by the state and the controls."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Protocol

import ufl

from pde_tr.backend.interface import Field, scalar_assembler, vector_assembler
from pde_tr.fem.forms import Pool, Variable, along, by, differentiate, for_each_variable, replaced
from pde_tr.fem.nodal import Part, add
from pde_tr.fem.tables import Tables
from pde_tr.optimize.vectors import Array


class Term(Protocol):
    """A number that depends on the variables' present values. Derivatives that are always zero are `None`."""

    form: ufl.Form | None = None
    """The integral that it is, if it is one. Estimators, reduced models and preconditioners are derived from that."""
    is_pointwise: bool = False
    """Whether it reads values at points, which makes the adjoint singular."""
    is_derived: bool = True
    """Whether its derivatives are our own."""
    reached: Sequence[Variable] = ()
    """Otherwise: what it has turned out to depend on."""

    def gradient_form(self, variable: Variable) -> ufl.Form | None:
        return None

    def value(self) -> float: ...

    def gradient(self, variable: Variable) -> Array | None: ...

    def hessian(self, variable: Variable) -> Array | None:
        """The change of `gradient` along the variables' changes."""

    def gauss_newton(self, variable: Variable) -> Array | None:
        """`hessian`, without what a misfit times the curvature of the observed expression adds."""
        return self.hessian(variable)


class Squares(Term, ABC):
    """Half the sum of the squares of a few residuals, which every rank knows, in the same order on every mesh."""

    size: int

    @abstractmethod
    def residual(self) -> Array: ...

    @abstractmethod
    def residual_change(self) -> Array:
        """Along the variables' changes."""

    @abstractmethod
    def adjoint(self, variable: Variable, weights: Array) -> Array | None:
        """The transpose of `residual_change`."""


class Sum(Term):
    def __init__(self, terms: Sequence[Term]) -> None:
        self.terms, self.is_derived = terms, all(term.is_derived for term in terms)

    def value(self) -> float:
        return float(sum(term.value() for term in self.terms))

    def gradient(self, variable: Variable) -> Array | None:
        return add(*(term.gradient(variable) for term in self.terms))

    def hessian(self, variable: Variable) -> Array | None:
        return add(*(term.hessian(variable) for term in self.terms))

    def gauss_newton(self, variable: Variable) -> Array | None:
        return add(*(term.gauss_newton(variable) for term in self.terms))


def vector_part(form: ufl.Form) -> Part:
    return None if form is None else vector_assembler(form)


def run(part: Part) -> Array | None:
    return None if part is None else part()


class FormTerm(Term):
    form: ufl.Form

    def __init__(self, form: ufl.Form, variables: Sequence[Variable], tables: Tables | None = None) -> None:
        self.form, self.variables, self.tables = form, variables, tables or (lambda same: same)
        self._gradient_form = cache(self._derived)
        self._gradient = for_each_variable(lambda each: self.tables(self._gradient_form(each)), vector_assembler)
        self._hessian = for_each_variable(
            lambda each: self.tables(differentiate(self._gradient_form(each), along(variables))), vector_assembler
        )

    def _derived(self, variable: Variable | Pool) -> ufl.Form | None:
        if isinstance(variable, Variable) and variable.pool:
            return variable.pool.share_of(variable, self._gradient_form(variable.pool))
        return differentiate(self.form, by(variable))

    @cached_property
    def _value(self) -> Callable[[], float]:
        return (lambda: 0.0) if self.form.empty() else scalar_assembler(self.tables(self.form))

    def gradient_form(self, variable: Variable) -> ufl.Form | None:
        return self._gradient_form(variable)

    def value(self) -> float:
        return self._value()

    def gradient(self, variable: Variable) -> Array | None:
        return self._gradient(variable)

    def hessian(self, variable: Variable) -> Array | None:
        return self._hessian(variable)


def weighted_by(
    multiplier: Field, residual: ufl.Form, variables: Sequence[Variable], tables: Tables | None = None
) -> FormTerm:
    """An equation's term of the Lagrangian: the multiplier takes the test function's place."""
    return FormTerm(replaced(residual, {residual.arguments()[0]: multiplier.function}), variables, tables)

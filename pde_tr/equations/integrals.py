"""The integrals of a residual at the loaded stage, with their derivatives."""

from collections.abc import Sequence
from functools import cache, cached_property

import firedrake as fd
import ufl

from pde_tr.backend.interface import Field
from pde_tr.equations.stages import Weights
from pde_tr.fem.forms import Variable, along, differentiate
from pde_tr.fem.nodal import Part, or_zeros
from pde_tr.optimize.vectors import Array
from pde_tr.terms.chained_term import ChainedTerm
from pde_tr.terms.formulation import Formulation
from pde_tr.terms.term import FormTerm, Term, run, vector_part, weighted_by


class Integrals:
    """A form with a test function, by its kernels. Like `Loads`, it is a part of a residual; `None` stands for zero."""

    def __init__(self, forms: Formulation, form: ufl.Form) -> None:
        self.forms, self.form, self.size = forms, form, forms.state.value.size
        self.multiplier = Field(fd.Function(forms.state.value.space))
        self.inner = forms.chained
        """Interpolants of the controls, or of a steady state, whose values the form may read."""
        self._changes = cache(lambda *variables: self._kernel(differentiate(form, along(variables))))

    def _kernel(self, form: ufl.Form | None) -> Part:
        return None if form is None or form.empty() else vector_part(self.forms.tables(form))

    @cached_property
    def _residual(self) -> Part:
        return self._kernel(self.form)

    @cached_property
    def weighted(self) -> FormTerm:
        """F(state, rates, controls; multiplier)."""
        if self.form.empty():
            return FormTerm(self.form, self.forms.variables)
        return weighted_by(self.multiplier, self.form, [*self.forms.variables, *self.inner.outputs], self.forms.tables)

    def _by(self, variable: Variable) -> Term:
        return ChainedTerm(self.weighted, self.inner) if self.is_chained_to(variable) else self.weighted

    def is_chained_to(self, variable: Variable) -> bool:
        return bool(self.inner) and (variable not in self.forms.unknowns or self.forms.problem.time is None)

    def _change_with(self, variables: Sequence[Variable]) -> Array | None:
        if self.inner:
            self.inner.write_tangents()
        return run(self._changes(*variables, *self.inner.outputs))

    def new_point(self) -> None:
        """The controls have changed."""

    def forget(self) -> None:
        """The user's data have changed."""

    def residual(self) -> Array | None:
        return run(self._residual)

    def change(self) -> Array | None:
        return self._change_with(self.forms.variables)

    def stiffness(self, direction: Array) -> Array:
        """The change if only the state changes."""
        self.forms.state.change.write(direction)
        return or_zeros(run(self._changes(self.forms.state)), self.size)

    def gradients(self, variables: Sequence[Variable], multiplier: Array) -> Weights:
        self.multiplier.write(multiplier)
        return [self._by(each).gradient(each) for each in variables]

    def hessians(self, variables: Sequence[Variable], multiplier: Array) -> Weights:
        self.multiplier.write(multiplier)
        self.inner.write_tangents()
        return [self._by(each).hessian(each) for each in variables]

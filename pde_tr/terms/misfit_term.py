"""A misfit that is integrated over the domain."""

from collections.abc import Sequence
from functools import cache

import ufl

from pde_tr.backend.numbers import components, shaped_as
from pde_tr.fem.forms import Variable, along, by, differentiate
from pde_tr.fem.tables import Tables
from pde_tr.optimize.vectors import Array
from pde_tr.problem.losses import Loss
from pde_tr.problem.types import Expr
from pde_tr.terms.term import FormTerm, run, vector_part


class MisfitTerm(FormTerm):
    """`form` is the integral of half the square of `scaled`, or of half its `loss`."""

    def __init__(
        self, form: ufl.Form, scaled: Expr, variables: Sequence[Variable], tables: Tables | None, loss: Loss | None
    ) -> None:
        super().__init__(form, variables, tables)
        self.loss = loss
        self.scaled, self._gauss_newton = scaled, cache(lambda variable: vector_part(self._linearised(variable)))

    def _linearised(self, variable: Variable) -> ufl.Form | None:
        change, test = (differentiate(self.scaled, each) for each in (along(self.variables), by(variable)))
        if change is None or test is None:
            return None
        if self.loss:
            weights = shaped_as(list(map(self.loss.weight_in_form, components(self.scaled))), self.scaled.ufl_shape)
            change = ufl.elem_mult(weights, change)
        product = ufl.Form([self.form.integrals()[0].reconstruct(ufl.inner(change, test))])
        return ufl.algorithms.preprocess_form(product, False)

    def gauss_newton(self, variable: Variable) -> Array | None:
        return run(self._gauss_newton(variable))

"""A form that contains interpolants of the state."""

from pde_tr.fem.forms import Variable
from pde_tr.fem.nodal import add
from pde_tr.operators.operator import Composition, Partials
from pde_tr.optimize.vectors import Array
from pde_tr.terms.term import Term


class ChainedTerm(Term):
    def __init__(self, outer: Term, inner: Composition) -> None:
        """`outer` takes each interpolant for one more variable."""
        self.outer, self.inner = outer, inner

    def value(self) -> float:
        self.inner.write_values()
        return self.outer.value()

    def gradient(self, variable: Variable) -> Array | None:
        self.inner.write_values()
        return add(self.outer.gradient(variable), *self.inner.adjoint([variable], self.outer.gradient))

    def gauss_newton(self, variable: Variable) -> Array | None:
        return self._second_order(variable, self.outer.gauss_newton, None)

    def hessian(self, variable: Variable) -> Array | None:
        return self._second_order(variable, self.outer.hessian, self.outer.gradient)

    def _second_order(self, variable: Variable, changes: Partials, slopes: Partials | None) -> Array | None:
        self.inner.write_values()
        self.inner.write_tangents()
        return add(changes(variable), *self.inner.adjoint([variable], changes, slopes))

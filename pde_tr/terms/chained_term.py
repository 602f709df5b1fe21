"""A form that contains interpolants of the state, differentiated through them by the chain rule."""

from collections.abc import Mapping

from pde_tr.fem.forms import Variable
from pde_tr.fem.nodal import Nodal, add
from pde_tr.terms.term import Term
from pde_tr.optimize.vectors import Array


class ChainedTerm(Term):
    def __init__(self, outer: Term, inner: Mapping[Variable, Nodal]) -> None:
        """`outer` takes each interpolant for one more variable."""
        self.outer, self.inner = outer, inner

    def _interpolate(self) -> None:
        for variable, nodal in self.inner.items():
            variable.value.write(nodal.value())

    def value(self) -> float:
        self._interpolate()
        return self.outer.value()

    def gradient(self, variable: Variable) -> Array | None:
        self._interpolate()
        slopes = [(nodal, self.outer.gradient(each)) for each, nodal in self.inner.items()]
        through = (nodal.pull_back(variable, slope) for nodal, slope in slopes if slope is not None)
        return add(self.outer.gradient(variable), *through)

    def gauss_newton(self, variable: Variable) -> Array | None:
        self._interpolate()
        for each, nodal in self.inner.items():
            each.change.write(nodal.tangent())
        changes = [(nodal, self.outer.hessian(each)) for each, nodal in self.inner.items()]
        through = (nodal.pull_back(variable, change) for nodal, change in changes if change is not None)
        return add(self.outer.hessian(variable), *through)

    def hessian(self, variable: Variable) -> Array | None:
        linear = self.gauss_newton(variable)
        slopes = [(nodal, self.outer.gradient(each)) for each, nodal in self.inner.items()]
        return add(linear, *(nodal.curvature(variable, slope) for nodal, slope in slopes if slope is not None))

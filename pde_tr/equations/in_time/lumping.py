"""A mass or a damping as the row sums of its matrix: the part `sums * rate` of a residual."""

from collections.abc import Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl

from pde_tr.backend.interface import Field
from pde_tr.equations.in_time.formulation import TimeFormulation
from pde_tr.equations.integrals import Integrals
from pde_tr.equations.stages import Weights
from pde_tr.errors import ProblemError
from pde_tr.fem.forms import Variable, differentiate
from pde_tr.fem.gram import has_derivatives
from pde_tr.fem.nodal import add, is_nodal, or_zeros
from pde_tr.optimize.vectors import Array
from pde_tr.precision import FILE_PRECISION
from pde_tr.problem.types import FunctionSpace


@dataclass
class Deferred:
    """Sums over the stages of weights on the row sums. They spare a kernel at each stage."""

    on_gradient: Array | None = None
    on_hessian: Array | None = None


class Lumped:
    def __init__(self, forms: TimeFormulation, residual: ufl.Form, rate: Variable, name: str) -> None:
        self.forms, self.rate, self.name = forms, rate, name
        self.ones = Field(fd.Function(rate.value.space))
        self.rows = Integrals(forms, differentiate(residual, [(rate.value.function, self.ones.function)]))
        self.is_steady, self.is_controlled = not forms.varies(self.rows.form), bool(forms.controls_in(self.rows.form))
        self.may_lump = all(map(_has_lumped_rule, self.ones.space)) and not has_derivatives(self.rows.form)
        self._sums: Array | None = None
        self._changes: list[Array | None] = []
        self.forget()

    def new_point(self) -> None:
        if self.is_controlled:
            self.forget()

    def new_direction(self) -> None:
        self._changes = []

    def forget(self) -> None:
        self._check()
        self.ones.write(np.ones(self.ones.size))
        self._sums, self._changes = None, []

    def _applied(self, values: Array) -> Array:
        self.ones.write(values)
        return or_zeros(self.rows.residual(), values.size)

    def _check(self) -> None:
        """Row sums may merge the nodes of one component, in an element that is made for it. Else they merge nothing."""
        layout, generator = self.ones, np.random.default_rng(self.ones.comm.rank)
        probe = generator.uniform(1, 2, layout.size)
        for index, component in enumerate(layout.components if self.may_lump else ()):
            probe[component] = 1 + index / len(layout.components)
        exact, lumped = self._applied(probe), probe * self._applied(np.ones(layout.size))
        if (layout.lengths(exact - lumped) > FILE_PRECISION * layout.lengths(exact)).any():
            reason = (
                "it couples the components of the state. Use the default scheme, which is implicit"
                if self.may_lump
                else "its matrix is not diagonal, and row sums serve only terms without gradients, in elements of "
                'degree 1 or "KMV". Use those, spectral elements with their own quadrature, or the default scheme'
            )
            raise ProblemError(f"time: the explicit scheme cannot lump the term with {self.name}: {reason}.")

    def sums(self) -> Array:
        if self._sums is None or not self.is_steady:
            self._sums = or_zeros(self.rows.residual(), self.ones.size)
        return self._sums

    def _sums_change(self, factors: Array) -> Array | None:
        if not (self._changes and self.is_steady):
            self._changes = [self.rows.change()]
        return None if self._changes[0] is None else self._changes[0] * factors

    def residual(self) -> Array:
        return self.sums() * self.rate.value.read()

    def change(self) -> Array | None:
        return add(self.sums() * self.rate.change.read(), self._sums_change(self.rate.value.read()))

    def gradients(self, variables: Sequence[Variable], multiplier: Array) -> Weights:
        """If the sums are steady, without what `defer` collects; and so are `hessians`."""
        varying = Deferred() if self.is_steady else Deferred(multiplier * self.rate.value.read())
        pairs = zip(variables, self.deferred_parts(variables, varying), strict=True)
        return [self.sums() * multiplier if each is self.rate else part for each, part in pairs]

    def hessians(self, variables: Sequence[Variable], multiplier: Array) -> Weights:
        rate = self.rate
        varying = (
            Deferred() if self.is_steady else Deferred(multiplier * rate.change.read(), multiplier * rate.value.read())
        )
        pairs = zip(variables, self.deferred_parts(variables, varying), strict=True)
        return [self._sums_change(multiplier) if each is rate else part for each, part in pairs]

    def defer(self, deferred: Deferred, multiplier: Array, adjoint: Array | None) -> None:
        """For the controls' `gradients` with the multiplier, and their `hessians` with the adjoint."""
        if self.is_steady and self.is_controlled:
            rate = self.rate.value.read()
            deferred.on_gradient = add(deferred.on_gradient, multiplier * rate)
            if adjoint is not None:
                deferred.on_gradient = add(deferred.on_gradient, adjoint * self.rate.change.read())
                deferred.on_hessian = add(deferred.on_hessian, adjoint * rate)

    def deferred_parts(self, variables: Sequence[Variable], deferred: Deferred) -> Weights:
        nothing: Weights = [None] * len(variables)
        first = nothing if deferred.on_gradient is None else self.rows.gradients(variables, deferred.on_gradient)
        second = nothing if deferred.on_hessian is None else self.rows.hessians(variables, deferred.on_hessian)
        return list(map(add, first, second))


def _has_lumped_rule(field: FunctionSpace) -> bool:
    """Whether its nodes are the points of a quadrature rule that keeps its order."""
    element = field.ufl_element()
    is_linear = element.family() in ("Lagrange", "Q", "Discontinuous Lagrange", "DQ") and np.max(element.degree()) <= 1
    if isinstance(element, fd.TensorProductElement):
        is_linear = np.max(element.degree()) <= 1
    return is_nodal(field) and (bool(is_linear) or element.family() == "Kong-Mulder-Veldhuizen")

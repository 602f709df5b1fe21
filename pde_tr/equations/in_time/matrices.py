"""Where a residual in time is linear in the state, matrices stand in for its kernels."""

from collections.abc import Sequence
from functools import cached_property

import firedrake as fd
import ufl
from ufl.corealg.traversal import unique_pre_traversal

from pde_tr.equations.in_time.formulation import TimeFormulation
from pde_tr.equations.integrals import Integrals
from pde_tr.equations.stages import Weights
from pde_tr.fem.context import Context
from pde_tr.fem.forms import Variable, differentiate
from pde_tr.fem.matrices import FormMatrix
from pde_tr.fem.nodal import Part, add, or_zeros
from pde_tr.optimize.vectors import Array
from pde_tr.problem.expressions import depends_on, is_number_space
from pde_tr.terms.term import run


class Matrices(Integrals):
    """A form that is affine in the state and its rates, with matrices that do not vary in time."""

    def __init__(self, forms: TimeFormulation, form: ufl.Form, context: Context) -> None:
        super().__init__(forms, form)
        self.operators = {
            each: FormMatrix(operator, context.patterns) for each, operator in operators_of(forms, form).items()
        }
        self.controlled = {each for each, operator in operators_of(forms, form).items() if forms.controls_in(operator)}
        self.stale = set(self.operators)
        self.source = without(form, forms.unknowns)
        self.is_source_steady = not forms.varies(self.source)
        self.known_source: list[Array | None] = []

    @cached_property
    def _residual(self) -> Part:
        return self._kernel(self.source)

    def new_point(self) -> None:
        self.stale |= self.controlled
        self.known_source.clear()

    def forget(self) -> None:
        self.stale = set(self.operators)
        self.known_source.clear()

    def _times(self, unknown: Variable, values: Array, transpose: bool = False) -> Array | None:
        if unknown in self.stale:
            self.operators[unknown].assemble()
            self.stale.remove(unknown)
        return self.operators[unknown].multiply(values, transpose) if unknown in self.operators else None

    def residual(self) -> Array | None:
        if not (self.is_source_steady and self.known_source):
            self.known_source = [run(self._residual)]
        return add(*self.known_source, *(self._times(each, each.value.read()) for each in self.operators))

    def change(self) -> Array | None:
        by_controls = self._change_with(self.forms.controls)
        return add(by_controls, *(self._times(each, each.change.read()) for each in self.operators))

    def stiffness(self, direction: Array) -> Array:
        return or_zeros(self._times(self.forms.state, direction), self.size)

    def gradients(self, variables: Sequence[Variable], multiplier: Array) -> Weights:
        others = [each for each in variables if each not in self.operators]
        found = iter(super().gradients(others, multiplier) if others else ())
        return [self._times(each, multiplier, True) if each in self.operators else next(found) for each in variables]


def fastest(forms: TimeFormulation, form: ufl.Form, context: Context) -> Integrals:
    has_matrices = not any(map(is_number_space, forms.state.value.space)) and not form.empty()
    is_steady = not any(map(forms.varies, operators_of(forms, form).values()))
    if has_matrices and is_steady and not is_switched_by(form, forms.unknowns):
        return Matrices(forms, form, context)
    return Integrals(forms, form)


def operators_of(forms: TimeFormulation, form: ufl.Form) -> dict[Variable, ufl.Form]:
    """The derivatives by those of the state and its rates that the form contains."""
    trial = fd.TrialFunction(forms.state.value.space)
    found = {each: differentiate(form, [(each.value.function, trial)]) for each in forms.unknowns}
    return {each: operator for each, operator in found.items() if operator is not None}


def _nodes(form: ufl.Form) -> list[ufl.core.expr.Expr]:
    return [node for integral in form.integrals() for node in unique_pre_traversal(integral.integrand())]


def is_switched_by(form: ufl.Form, variables: Sequence[Variable]) -> bool:
    """A derivative does not show that a condition, such as that of dry friction, contains them."""
    conditions = [node for node in _nodes(form) if isinstance(node, ufl.classes.Condition)]
    return any(depends_on(node, each.value.function) for node in conditions for each in variables)


def without(form: ufl.Form, variables: Sequence[Variable]) -> ufl.Form:
    """A prepared form, where these are zero."""
    functions = [each.value.function for each in variables]
    gradients = [node for node in _nodes(form) if isinstance(node, ufl.classes.Grad)]
    zeros = functions + [node for node in gradients if any(depends_on(node, each) for each in functions)]
    return ufl.replace(form, {each: ufl.zero(*each.ufl_shape) for each in zeros})

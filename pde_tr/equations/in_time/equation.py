"""The residual at the loaded stage, with its derivatives. Where it is linear in the state, matrices stand in for kernels."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property

import firedrake as fd
import ufl
from ufl.corealg.traversal import unique_pre_traversal

from pde_tr.backend.interface import Field
from pde_tr.equations.in_time.formulation import TimeFormulation
from pde_tr.fem.context import Context
from pde_tr.fem.forms import Variable, along, differentiate
from pde_tr.fem.matrices import FormMatrix
from pde_tr.fem.nodal import Part, add, or_zeros
from pde_tr.optimize.vectors import Array
from pde_tr.problem.expressions import depends_on, is_number_space
from pde_tr.terms.term import FormTerm, run, vector_part, weighted_by


class Integrals:
    """A form with a test function, by its kernels. Like `Loads`, it is a part of a residual; `None` stands for zero."""

    def __init__(self, forms: TimeFormulation, form: ufl.Form) -> None:
        self.forms, self.form, self.size = forms, form, forms.state.value.size
        self.multiplier = Field(fd.Function(forms.state.value.space))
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
        return weighted_by(self.multiplier, self.form, self.forms.variables, self.forms.tables)

    def new_point(self) -> None:
        """The controls have changed."""

    def forget(self) -> None:
        """The user's data have changed."""

    def residual(self) -> Array | None:
        return run(self._residual)

    def change(self) -> Array | None:
        return run(self._changes(*self.forms.variables))

    def stiffness(self, direction: Array) -> Array:
        """The change if only the state changes."""
        self.forms.state.change.write(direction)
        return or_zeros(run(self._changes(self.forms.state)), self.size)

    def gradient(self, variable: Variable, multiplier: Array) -> Array | None:
        return self._with(multiplier, self.weighted.gradient, variable)

    def hessian(self, variable: Variable, multiplier: Array) -> Array | None:
        return self._with(multiplier, self.weighted.hessian, variable)

    def _with(self, multiplier: Array, part: Callable[[Variable], Array | None], variable: Variable) -> Array | None:
        if self.weighted.gradient_form(variable) is None:
            return None
        self.multiplier.write(multiplier)
        return part(variable)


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
        by_controls = run(self._changes(*self.forms.controls))
        return add(by_controls, *(self._times(each, each.change.read()) for each in self.operators))

    def stiffness(self, direction: Array) -> Array:
        return or_zeros(self._times(self.forms.state, direction), self.size)

    def gradient(self, variable: Variable, multiplier: Array) -> Array | None:
        if variable in self.operators:
            return self._times(variable, multiplier, transpose=True)
        return super().gradient(variable, multiplier)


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

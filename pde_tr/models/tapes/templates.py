"""A form on functions of our own, derived and compiled once for all the blocks that differ only in their coefficients."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import ufl

from pde_tr.backend.changes import version
from pde_tr.backend.interface import Field, constant_setter, vector_assembler
from pde_tr.fem.boundary import Boundary
from pde_tr.fem.context import Context
from pde_tr.fem.forms import Variable, along, differentiate, prepare
from pde_tr.fem.nodal import or_zeros
from pde_tr.models.formulation import Formulation
from pde_tr.models.state_equation import StateEquation
from pde_tr.models.terms import FormTerm, weighted_by
from pde_tr.problem.expressions import depends_on, mesh_of
from pde_tr.problem.statement import Statement
from pde_tr.problem.types import Taped
from pde_tr.trust_region.vectors import Array


class BlockTemplate:
    variables: Sequence[Variable]

    def __init__(self, inputs: Sequence[Taped], varies: Sequence[bool]) -> None:
        """`inputs` are the form's `Function`s and `Constant`s. Those that the controls reach vary."""
        self.copies = [
            fd.Constant(each.values().reshape(each.ufl_shape))
            if isinstance(each, fd.Constant)
            else fd.Function(each.function_space().collapse())
            for each in inputs
        ]
        self.replacements, self.varies = dict(zip(inputs, self.copies, strict=True)), varies
        self.varying = [each for each, is_varying in zip(self.copies, varies, strict=True) if is_varying]
        self.loaded: list[Any] = [None] * len(inputs)

    @cached_property
    def targets(self) -> list[Taped]:
        """What the compiled forms read, for each input."""
        own = {variable.original: variable.value.function for variable in self.variables}
        return [own.get(each, each) for each in self.copies]

    @cached_property
    def _fields(self) -> list[Field | None]:
        return [None if isinstance(each, fd.Constant) else Field(each) for each in self.targets]

    def load(self, values: Sequence[Taped]) -> list[int]:
        """Returns which inputs have changed."""
        changed = []
        for index, (value, field, before) in enumerate(zip(values, self._fields, self.loaded, strict=True)):
            now = value if field else None, version(value)
            if before is None or before[0] is not now[0] or before[1] != now[1]:
                self.loaded[index] = now
                changed.append(index)
                if field:
                    field.write(Field(value).read())
                else:
                    constant_setter(self.targets[index])[:] = constant_setter(value)
        return changed

    def aim(self, changes: Sequence[Array | None]) -> None:
        for variable, change in zip(self.variables, changes, strict=True):
            variable.change.write(or_zeros(change, variable.change.size))


class IntegralTemplate(BlockTemplate):
    def __init__(self, form: ufl.Form, inputs: Sequence[Taped], varies: Sequence[bool]) -> None:
        super().__init__(inputs, varies)
        self.variables = [Variable(each) for each in self.varying]
        self.term = FormTerm(prepare(form, dict(zip(inputs, self.targets, strict=True))), self.variables)
        self.change = FormTerm(differentiate(self.term.form, along(self.variables)) or ufl.Form([]), [])


class EquationTemplate(BlockTemplate):
    def __init__(
        self,
        form: ufl.Form,
        state: fd.Function,
        inputs: Sequence[Taped],
        varies: Sequence[bool],
        context: Context,
        **solver: Any,
    ) -> None:
        """`solver` has `Problem`'s keywords `bcs`, `solver_parameters` and `solver_options`."""
        super().__init__(inputs, varies)
        own = fd.Function(state.function_space())
        residual, objective = ufl.replace(form, self.replacements | {state: own}), ufl.inner(own, own) * fd.dx
        forms = Formulation(
            Statement(state=own, control=self.varying, residual=residual, objective=objective, **solver)
        )
        self.context, self.comm, self.state, self.variables = context, mesh_of(state).comm, forms.state, forms.controls
        self.boundary = Boundary(solver["bcs"], self.state.value, [], forms.expression)
        self.equation = StateEquation(forms, self.boundary, context)
        self.multiplier, residual = Field(fd.Function(own.function_space())), self.equation.form
        self.weighted = weighted_by(self.multiplier, residual, forms.variables)
        self.operator = operator = differentiate(residual, along([self.state]))
        self.in_operator = {index for index, each in enumerate(self.targets) if depends_on(operator, each)}
        self.shown: Array | None = None

    def load(self, values: Sequence[Taped]) -> list[int]:
        changed = super().load(values)
        if any(self.comm.allgather(not self.in_operator.isdisjoint(changed))):
            self.equation.is_current = False
        return changed

    def solve(self, guess: Array, boundary_values: Array, accuracy: float) -> Array:
        self.shown, self.equation.given_values = None, boundary_values
        return self.equation.solve_state(guess, accuracy)

    @cached_property
    def _response(self) -> Callable[[], Array]:
        return vector_assembler(self.operator)

    def response(self, change: Array) -> Array:
        """Of the residual, to a change of the state that need not vanish on the boundary."""
        self.state.change.write(change)
        return self._response()

    def linearise_at(self, state: Array) -> None:
        if self.shown is not state:
            self.state.value.write(state)
            self.equation.state_changed()
            self.shown = state
        self.equation.refresh()

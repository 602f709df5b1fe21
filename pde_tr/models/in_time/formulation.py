"""A time-dependent problem in our own functions: `Dt` becomes a variable, the rate, and `t` a `Constant` of ours."""

from collections.abc import Callable, Mapping

import firedrake as fd
import numpy as np
import ufl

from pde_tr.fem.forms import Variable, differentiate
from pde_tr.fem.internals.storage import Field, constant_setter
from pde_tr.fem.nodal import Nodal, add, by_field, nodal_reader, shaped
from pde_tr.fem.trajectory import Trajectory, values_at
from pde_tr.models.formulation import Formulation
from pde_tr.problem.expressions import depends_on, is_number_space, time_derivatives
from pde_tr.problem.statement import is_list
from pde_tr.problem.types import Expr, Given
from pde_tr.trust_region.vectors import Array


class TimeFormulation(Formulation):
    def add_variables(self) -> None:
        self.rate = Variable(self.problem.state)
        self.variables.insert(1, self.rate)
        self.t = self.replacements[self.problem.time.t] = fd.Constant(float(self.problem.time.t))
        self.clock, self.clocks = constant_setter(self.t), [self.t]

    def form(self, form: ufl.Form, parameters: Mapping[str, object] | None = None) -> ufl.Form:
        rates = {node: self._rate_of(node.ufl_operands[0]) for node in time_derivatives(form)}
        return super().form(ufl.replace(form, rates) if rates else form, parameters)

    def _rate_of(self, expression: Expr) -> Expr:
        """By the chain rule, so that a coefficient or a nonlinearity may stand inside `Dt` as well as before it."""
        time, stand_in = self.problem.time.t, fd.Function(fd.FunctionSpace(self.mesh, "R", 0))
        directions = [(self.problem.state, self.rate.value.function), (stand_in, ufl.as_ufl(1.0))]
        rate = differentiate(ufl.replace(expression, {time: stand_in}), directions)
        return 0 * expression if rate is None else ufl.replace(rate, {stand_in: time})

    def value(self, value: Given) -> Given:
        """A bound or a starting value, with our `t` in it."""
        if is_list(value):
            return [self.value(each) for each in value]
        return ufl.replace(value, {self.problem.time.t: self.t}) if depends_on(value, self.problem.time.t) else value

    def over_time(self, value: Given, times: Array, reader: Callable[[Given], Callable[[], Array]]) -> Array:
        source = Field(value[0]) if isinstance(value, Trajectory) else None
        read = reader(self.value(value) if source is None else source.function)
        if source is None and not self._varies(value):
            return np.tile(read(), (len(times), 1))
        rows = []
        for self.clock[0] in times:
            if source is not None and isinstance(value, Trajectory):
                source.write(values_at(value, self.clock[0]))
            rows.append(read())
        return np.array(rows)

    def _varies(self, value: Given) -> bool:
        return any(map(self._varies, value)) if is_list(value) else depends_on(value, self.problem.time.t)


class Initial:
    """The state at the start, and its derivatives by the controls."""

    def __init__(self, forms: TimeFormulation) -> None:
        self.layout = layout = forms.state.value
        self.guess = layout.read()
        self.given: list[tuple[slice, Callable[[], Array]]] = []
        self.controlled: list[tuple[slice, Nodal]] = []
        initial, what = forms.problem.time.initial, "time: initial"
        if initial is forms.problem.state:
            initial = initial.copy(deepcopy=True)
        self.values = by_field(initial, layout.space, what)
        for value, part, field in zip(self.values, layout.parts, layout.space, strict=True):
            if value is None:
                continue
            space = field.collapse() if len(layout.space) > 1 else layout.space
            expression = forms.expression(shaped(value, space, what))
            if any(depends_on(expression, control.value.function) for control in forms.controls):
                self.controlled.append((part, Nodal(expression, space, forms.controls)))
            else:
                is_plain = is_number_space(space) or isinstance(value, int | float)
                self.given.append((part, nodal_reader(forms.value(value) if is_plain else expression, space, what)))

    def value(self) -> Array:
        state = self.guess.copy()
        for part, read in self.given + [(part, nodal.value) for part, nodal in self.controlled]:
            state[part] = read()
        return state

    def tangent(self) -> Array:
        change = np.zeros(self.layout.size)
        for part, nodal in self.controlled:
            change[part] = nodal.tangent()
        return change

    def pull_back(self, control: Variable, weights: Array) -> Array | None:
        return add(*(nodal.pull_back(control, weights[part]) for part, nodal in self.controlled))

    def curvature(self, control: Variable, weights: Array) -> Array | None:
        return add(*(nodal.curvature(control, weights[part]) for part, nodal in self.controlled))

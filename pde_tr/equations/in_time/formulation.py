"""A time-dependent problem in our own functions: `Dt` becomes a variable, the rate, and `t` a `Constant` of ours."""

from collections.abc import Callable, Iterable, Mapping
from functools import cache
from itertools import pairwise

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_type

from pde_tr.backend.changes import version
from pde_tr.backend.interface import Field, constant_setter
from pde_tr.equations.in_time.differences import Differences, saturated
from pde_tr.fem.forms import Variable, differentiate, rate_of, variables_for
from pde_tr.fem.nodal import add, by_field, nodal_reader, shaped
from pde_tr.fem.trajectory import Trajectory, values_at
from pde_tr.operators.interpolant import Nodal
from pde_tr.operators.operator import Composition
from pde_tr.operators.receivers import Identity
from pde_tr.operators.timed_data import AtClock, StillAtClock, TimedData
from pde_tr.optimize.vectors import Array
from pde_tr.problem.expressions import as_expression, depends_on, functions_in, is_number_space, time_derivatives
from pde_tr.problem.interpolation import lowered, operand_of
from pde_tr.problem.statement import as_list, controls_of, is_list, objective_terms
from pde_tr.problem.time_grid import is_wave, slope_order
from pde_tr.problem.types import Expr, FunctionSpace, Given, Symbolic
from pde_tr.terms.formulation import Formulation


class TimeFormulation(Formulation):
    def add_variables(self) -> None:
        self.rate = Variable(self.problem.state)
        self.unknowns += [self.rate, *([Variable(self.problem.state)] if is_wave(self.problem) else [])]
        self.variables[:1] = self.unknowns
        stated = objective_terms(self.problem)
        has_slopes = any(slope_order(self.problem, each) for each in [*stated, *as_list(self.problem.constraints)])
        steered = {i: each.function for i, each in enumerate(controls_of(self.problem)) if each.in_time and has_slopes}
        self.slopes = dict(zip(steered, variables_for(list(steered.values())), strict=True))
        """By control in time, if a term or a constraint has `Dt` of any: its slope on the present step."""
        self.inputs = [*self.controls, *self.slopes.values()]
        self.variables += self.slopes.values()
        self.replacements |= {each.value.function: each.value.function for each in self.variables}
        self.t = self.replacements[self.problem.time.t] = fd.Constant(float(self.problem.time.t))
        self.clock, self.clocks = constant_setter(self.t), [self.t]
        self.differences: Differences | None = None
        self._interpolant = cache(self._new_interpolant)
        self.shift = [fd.Constant(1.0) for _ in self.unknowns]
        """The derivatives of the unknowns by what the present stage solves for."""
        self.replacements |= {each: each for each in self.shift}

    def take_differences(self, count: int, is_lagged: bool) -> None:
        """From here on, a `Dt` that the chain rule would not conserve is a difference with so many earlier states."""
        self.differences = found = Differences(self.problem, count, is_lagged)
        self.variables += found.variables
        self.clocks += found.constants
        self.replacements |= {each: each for each in [*found.constants, *(v.value.function for v in found.variables)]}
        if is_lagged and self.options.get("Jp") is not None:  # the share at the start depends on the state only by Dt
            given = (self.problem.solver_options or {})["Jp"]
            rest = ufl.replace(
                given, {each: ufl.zero(*each.ufl_shape) for each in time_derivatives(given) if _has_argument(each)}
            )
            self.options["Jp"] = self.equation(given if rest.empty() else given - found.lag * rest)

    def operands(self, target: object) -> list[Expr]:
        """Of each `Dt` in a user's form."""
        return [self._with_rates(node.ufl_operands[0]) for node in time_derivatives(target)]

    def is_nonlinear(self, operand: Expr) -> bool:
        """In the state and its rate. A derivative does not show that a condition contains them."""
        unknowns = [self.problem.state, self.rate.value.function]
        slope = differentiate(operand, [(each, self.state.change.function) for each in unknowns])
        parts = [slope, *extract_type(operand, ufl.classes.Condition)]
        return any(depends_on(part, each) for part in parts for each in unknowns)

    def is_steered(self, target: object) -> bool:
        """Whether a user's form or expression contains a control in time."""
        return any(each.in_time and depends_on(target, each.function) for each in controls_of(self.problem))

    def needs_differences(self, operand: Expr) -> bool:
        """The chain rule conserves only what is linear in the state, with coefficients that do not vary in time."""
        return depends_on(operand, self.problem.time.t) or self.is_steered(operand) or self.is_nonlinear(operand)

    def lagged(self, target: Symbolic) -> Symbolic:
        """A part of the user's residual, of which a stage may take a share at the start of its step."""
        if self.differences is None or self.differences.lag is None:
            return target
        lag, rates = self.differences.lag, self._rates(target, is_conserved=True)
        return (1 - lag) * target + lag * ufl.replace(target, self.differences.earlier[0].replacements | rates)

    def source_at_points(self, expression: Expr) -> Expr:
        return self.at_nodes(self.lagged(as_expression(expression)))

    def equation(self, form: ufl.Form) -> ufl.Form:
        return super().equation(self._with_rates(form, is_conserved=True))

    def form(self, form: ufl.Form, parameters: Mapping[str, object] | None = None) -> ufl.Form:
        form = lowered(self._with_rates(form), self._interpolant)
        for data in functions_in(form):
            if isinstance(data, TimedData) and data not in self.replacements:
                self.interpolants.append(output := Variable(data), AtClock(data, self.t))
                self.data[data] = version(data)
                self.replacements |= dict.fromkeys([data, output.value.function], output.value.function)
        return super().form(saturated(form) if self.differences else form, parameters)

    def at_nodes(self, expression: Expr, space: FunctionSpace | None = None) -> Expr:
        return super().at_nodes(lowered(as_expression(expression), self._interpolant), space)

    def lowered(self, target: Symbolic) -> tuple[Symbolic, Composition]:
        """Beside a `Shape`, a constraint may also have a bound's `TimedData`."""
        target, inner = super().lowered(target)
        for data in functions_in(target):
            if isinstance(data, TimedData) and self.shape:
                output = Variable(data)
                self.readings.append(StillAtClock(data, self.t, self.shape))
                inner.append(output, self.readings[-1])
                self.replacements[output.value.function] = output.value.function
                target = ufl.replace(target, {data: output.value.function})
        return target, inner

    def _new_interpolant(self, node: ufl.Interpolate) -> fd.Function:
        function = self._stand_in(self.interpolants, node)
        output, operator = list(self.interpolants)[-1]
        operand = self.at_nodes(operand_of(node), node.ufl_function_space())
        if self._has_any(operand, [*self.variables, *self.chained.outputs]):
            self.chained.append(output, operator)
        output.value.write(operator.value())
        return function

    @staticmethod
    def _has_any(target: Symbolic, variables: Iterable[Variable]) -> bool:
        return any(depends_on(target, each.value.function) for each in variables)

    def expression(self, expression: Expr) -> Expr:
        return super().expression(self._with_rates(as_expression(expression)))

    def _with_rates(self, target: Symbolic, is_conserved: bool = False) -> Symbolic:
        """Unless it `is_conserved`, as in the equation, a control in time has its own slope."""
        rates = self._rates(target, is_conserved)
        return ufl.replace(target, rates) if rates else target

    def _rates(self, target: Symbolic, is_conserved: bool) -> dict[Expr, Expr]:
        pairs = zip(time_derivatives(target), self.operands(target), strict=True)
        return {node: self._rate_of(operand, is_conserved) for node, operand in pairs}

    def _rate_of(self, expression: Expr, is_conserved: bool) -> Expr:
        if _has_argument(expression):  # the trial function of Jp
            return self.shift[1] * expression
        if (
            self.differences
            and self.needs_differences(expression)
            and (is_conserved or not self.is_steered(expression))
        ):
            return self.differences.of(expression)
        chain = pairwise([self.problem.state, *(each.value.function for each in self.unknowns[1:])])
        slopes = [] if is_conserved else [(each.original, each.value.function) for each in self.slopes.values()]
        return rate_of(expression, [*chain, *slopes], self.problem.time.t, self.mesh)

    def controls_in(self, target: Symbolic) -> list[Variable]:
        """All may be in an interpolant."""
        is_chained = self._has_any(target, self.chained.outputs)
        return [each for each in self.controls if is_chained or depends_on(target, each.value.function)]

    def varies(self, target: Symbolic) -> bool:
        """Whether it differs between the stages of one integration."""
        pairs = zip(self.controls, controls_of(self.problem), strict=True)
        steady = [variable for variable, control in pairs if not control.in_time]
        varying = [each.value.function for each in [*self.variables, *self.interpolants.outputs] if each not in steady]
        return any(depends_on(target, each) for each in [*varying, *self.clocks])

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


def _has_argument(expression: Expr) -> bool:
    return bool(extract_type(expression, ufl.classes.Argument))


class Initial:
    """The state at the start, or its rate, and its derivatives by the controls."""

    def __init__(self, forms: TimeFormulation, key: str = "initial") -> None:
        self.layout = layout = forms.state.value
        self.guess = layout.read() if key == "initial" else np.zeros(layout.size)
        self.given: list[tuple[slice, Callable[[], Array]]] = []
        self.controlled: list[tuple[slice, Nodal]] = []
        initial, what = getattr(forms.problem.time, key), f"time: {key}"
        if initial is forms.problem.state:
            initial = initial.copy(deepcopy=True)
        self.values = by_field(initial, layout.space, what)
        for value, part, field in zip(self.values, layout.parts, layout.space, strict=True):
            if value is None:
                continue
            space = field.collapse() if len(layout.space) > 1 else layout.space
            expression = forms.at_nodes(shaped(value, space, what), space)
            same = [each for each in forms.controls if each.value.function is expression and each.value.space == space]
            if same:
                self.controlled.append((part, Identity(same[0], forms.controls)))
            elif any(depends_on(expression, control.value.function) for control in forms.controls):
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

    def adjoint(self, control: Variable, weights: Array) -> Array | None:
        return add(*(nodal.adjoint(control, weights[part]) for part, nodal in self.controlled))

    def second_adjoint(self, control: Variable, weights: Array) -> Array | None:
        return add(*(nodal.second_adjoint(control, weights[part]) for part, nodal in self.controlled))

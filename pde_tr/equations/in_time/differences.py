"""`Dt(g)` as the scheme's combination of the values of g at a step's states, so that g itself is conserved.

The combination is taken at each quadrature point. So any coefficient may stand before `Dt`.
"""

import firedrake as fd
import ufl
from ufl.algorithms import extract_type

from pde_tr.backend.interface import constant_setter
from pde_tr.equations.stages import Stage
from pde_tr.fem.forms import Variable
from pde_tr.problem.expressions import depends_on, time_derivatives
from pde_tr.problem.statement import Statement, as_list, controls_of
from pde_tr.problem.types import Expr

SATURATED = 20.0  # beyond this, tanh is 1 in double precision


def saturated(form: ufl.Form) -> ufl.Form:
    """The same form. UFL's derivative of tanh overflows far from the kink, as it would beside a sharp melting point."""
    nodes = extract_type(form, ufl.classes.Tanh)
    clipped = {each: ufl.max_value(-SATURATED, ufl.min_value(each.ufl_operands[0], SATURATED)) for each in nodes}
    return ufl.replace(form, {each: ufl.tanh(value) for each, value in clipped.items()}) if nodes else form


class EarlierValues:
    """The state, the time and the controls at an earlier stage of the step, and their weight in the present rate."""

    def __init__(self, problem: Statement, controls: list[int]) -> None:
        originals = {index: controls_of(problem)[index].function for index in controls}
        self.state, self.time, self.weight = Variable(problem.state), fd.Constant(0.0), fd.Constant(0.0)
        self.controls = {index: Variable(function) for index, function in originals.items()}
        self.variables = [self.state, *self.controls.values()]
        self.replacements = {problem.time.t: self.time} | {v.original: v.value.function for v in self.variables}


class Differences:
    def __init__(self, problem: Statement, count: int, is_lagged: bool) -> None:
        rates = [rate for each in as_list(problem.residual) for rate in time_derivatives(each)]
        in_time = {index: each.function for index, each in enumerate(controls_of(problem)) if each.in_time}
        inside = [index for index, each in in_time.items() if any(depends_on(rate, each) for rate in rates)]
        self.earlier = [EarlierValues(problem, [*in_time] if is_lagged and not n else inside) for n in range(count)]
        self.variables = [variable for each in self.earlier for variable in each.variables]
        self.weight, lag = fd.Constant(0.0), fd.Constant(0.0)
        self.lag = lag if is_lagged else None
        self.constants = [self.weight, lag, *(c for each in self.earlier for c in (each.weight, each.time))]
        self._setters = [constant_setter(each) for each in self.constants]

    def of(self, operand: Expr) -> Expr:
        parts = (each.weight * ufl.replace(operand, each.replacements) for each in self.earlier)
        return sum(parts, self.weight * operand)

    def enter(self, stage: Stage) -> None:
        own = stage.shift[1] if stage.shift else 0.0
        values = [own, stage.lag, *(value for each in stage.earlier for value in (each.weight, each.time))]
        for setter, value in zip(self._setters, values, strict=False):
            setter[0] = value

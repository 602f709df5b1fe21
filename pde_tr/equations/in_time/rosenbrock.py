"""Rosenbrock stages, written as equations of their own so that the ordinary sweeps give their exact derivatives.

A stage solves F(point, rate, u, t) + F_y (state - point) + drift * (F_u du + F_t dt) = 0 for its `state`. The
derivatives of F are taken at the start of the step, and du and dt are the changes of control and time over the step.
"""

from collections.abc import Callable

import firedrake as fd
import ufl

from pde_tr.backend.interface import Field, constant_setter
from pde_tr.controls.controls import Controls
from pde_tr.equations.in_time.formulation import TimeFormulation
from pde_tr.equations.in_time.stepper import Stepper
from pde_tr.equations.stage_controls import ControlSum, StageControls
from pde_tr.equations.stages import Slots, Stage, Weights, combine, spread
from pde_tr.errors import ProblemError
from pde_tr.fem.context import Context
from pde_tr.fem.forms import Variable, differentiate
from pde_tr.optimize.vectors import Array, Primal
from pde_tr.problem.expressions import boundary_value, depends_on
from pde_tr.problem.residual import loads_of
from pde_tr.problem.statement import AtPoints, as_list, controls_of
from pde_tr.problem.time_grid import integrates_rates


class LinearisedForms(TimeFormulation):
    def add_variables(self) -> None:
        super().add_variables()
        self.point, self.base = Variable(self.problem.state), Variable(self.problem.state)
        self.varying = {
            index: (Variable(control.function), Variable(control.function))
            for index, control in enumerate(controls_of(self.problem))
            if control.in_time
        }
        """By control: its value at the start of the step, and its drift."""
        self.variables += [self.point, self.base, *(each for pair in self.varying.values() for each in pair)]
        self.start, self.lapse = fd.Constant(0.0), fd.Constant(0.0)
        self.clocks += [self.start, self.lapse]

    def stage_equation(self, residual: ufl.Form) -> ufl.Form:
        self._check(residual)
        state, base, point = (each.value.function for each in (self.state, self.base, self.point))
        stand_in = fd.Function(fd.FunctionSpace(self.mesh, "R", 0))
        starts = {self.controls[index].value.function: pair[0].value.function for index, pair in self.varying.items()}
        frozen = ufl.replace(residual, {state: base, self.t: stand_in, **starts})
        drifts = [(first.value.function, drift.value.function) for first, drift in self.varying.values()]
        parts = [
            (1, differentiate(frozen, [(base, state), *drifts])),
            (-1, differentiate(frozen, [(base, point)])),
            (self.lapse, differentiate(frozen, [(stand_in, ufl.as_ufl(1.0))])),
        ]
        linear = [ufl.replace(factor * part, {stand_in: self.start}) for factor, part in parts if part is not None]
        return sum(linear, ufl.replace(residual, {state: point}))

    def _check(self, residual: ufl.Form) -> None:
        mass = differentiate(residual, [(self.rate.value.function, fd.TrialFunction(self.state.value.space))])
        varying = [self.t, *(self.controls[index].value.function for index in self.varying)]
        values = [self.expression(boundary_value(bc)) for bc in as_list(self.problem.bcs)]
        sources = [self.expression(each.expression) for each in loads_of(self.problem) if isinstance(each, AtPoints)]
        reasons = {
            "the coefficient of Dt varies in time or with the state": any(
                depends_on(mass, each) for each in [*varying, self.state.value.function, self.rate.value.function]
            ),
            "a Dirichlet value varies in time": any(depends_on(value, each) for value in values for each in varying),
            "a source at points varies in time": any(depends_on(value, each) for value in sources for each in varying),
            "the residual interpolates, or is linearised about, what varies in time": bool(self.interpolants),
            "the objective contains Dt of the state": integrates_rates(self.problem),
        }
        for reason, holds in reasons.items():
            if holds:
                raise ProblemError(f"time: a Rosenbrock scheme cannot be used if {reason}. Use the default scheme.")


class _DriftControls(StageControls):
    extras: list[tuple[Field, Field]]

    def write(self, stage: Stage) -> None:
        super().write(stage)
        for (first, drift), (_, spatial, rows) in zip(self.extras, self.varying.values(), strict=True):
            first.write(spatial.filled(rows[stage.step], self.background))
            drift.write(spatial.filled(stage.drift * (rows[stage.step + 1] - rows[stage.step]), False))


class Rosenbrock(Stepper):
    forms: LinearisedForms

    def __init__(
        self, forms: LinearisedForms, residual: ufl.Form, controls: Controls, context: Context, spare: float
    ) -> None:
        super().__init__(forms, forms.stage_equation(residual), controls, context, spare)
        self.start, self.lapse = constant_setter(forms.start), constant_setter(forms.lapse)

    def _stage_controls(self, vector: Primal, changes: bool) -> StageControls:
        def field(variable: Variable) -> Field:
            return variable.change if changes else variable.value

        stage_controls = _DriftControls(self.controls, [field(each) for each in self.forms.inputs], vector, not changes)
        stage_controls.extras = [(field(first), field(drift)) for first, drift in self.forms.varying.values()]
        return stage_controls

    def enter(self, stage: Stage) -> None:
        super().enter(stage)
        if stage.shift:
            length = 1 / (stage.kind * stage.shift[1])
            self.start[0], self.lapse[0] = stage.time - stage.share * length, stage.drift * length

    def _writer(self, stage: Stage, slots: Slots, changes: bool = False) -> Callable[[Array], None]:
        if stage.point:
            point, base = (each.change if changes else each.value for each in (self.forms.point, self.forms.base))
            point.write(combine(stage.point, slots))
            base.write(slots[0])
        return super()._writer(stage, slots, changes)

    def load_values(self, stage: Stage, state: Array, rate: Array) -> None:
        super().load_values(stage, state, rate)
        self.forms.point.value.write(state)
        self.forms.base.value.write(state)
        self.start[0] = stage.time
        for index, (first, _) in self.forms.varying.items():
            first.value.write(self.forms.controls[index].value.read())

    def hand_back(self, stage: Stage, sources: Weights, sums: Weights, total: ControlSum) -> None:
        super().hand_back(stage, sources, sums, total)
        point, base, *extras = sources[2 + len(self.forms.inputs) :]
        spread(sums, stage.point, point)
        spread(sums, ((0, 1.0),), base)
        for index, first, drift in zip(self.forms.varying, extras[::2], extras[1::2], strict=True):
            total.add_at(index, stage.step, 0.0, first)
            total.add_difference(index, stage.step, stage.drift, drift)

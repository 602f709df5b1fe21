"""The adjoint equation discretised on its own: backwards by the default scheme, along the interpolated state.

Its gradient converges to the true one with second order, but is not the gradient of the discrete objective.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from pde_tr.equations.in_time.controls import TimeBlock
from pde_tr.equations.stage_controls import ControlSum
from pde_tr.equations.stages import Sample, Slots, Stage, TimeStep, Weights, handed_on
from pde_tr.errors import ProblemError
from pde_tr.fem.nodal import add, or_zeros
from pde_tr.objective.in_time.transient import TransientExperiment, TransientSolution
from pde_tr.objective.model import Model, Solution
from pde_tr.optimize.vectors import Array, Dual
from pde_tr.problem.residual import form_of
from pde_tr.problem.statement import as_list
from pde_tr.problem.time_grid import SCHEMES, is_wave


def check_integrable(whole: Model) -> None:
    for each in whole.experiments:
        if isinstance(each, TransientExperiment):
            _check_rates(each)


def _check_rates(model: TransientExperiment) -> None:
    """These rates are differences of earlier states and controls, which the chain rule's form does not have."""
    forms, problem = model.formulation, model.problem
    integrated = [each for term in as_list(problem.objective) for each in forms.operands(term)]
    if any(map(forms.is_steered, forms.operands(form_of(problem)))) or (
        forms.differences and any(forms.needs_differences(each) and not forms.is_steered(each) for each in integrated)
    ):
        raise ProblemError(
            'adjoint="continuous" cannot serve a control in time inside the residual\'s Dt, or an objective with Dt of '
            'what is nonlinear or varies in time. Use adjoint="discrete".'
        )


def _keeping_terms(step: TimeStep, is_kept: Callable[[Sample], bool]) -> TimeStep:
    return TimeStep([replace(stage, terms=list(filter(is_kept, stage.terms))) for stage in step.stages], step.outputs)


def with_continuous_adjoint(exact: Solution) -> Solution:
    """Implicit Euler reads a control at the nodes alone. Only its own adjoint, which is the discrete one, agrees with that."""
    if not isinstance(exact, TransientSolution):
        return exact
    if any(isinstance(each, TimeBlock) and each.is_start_idle for each in exact.model.controls.blocks):
        return exact
    return _ContinuousAdjoint(*(getattr(exact, each.name) for each in fields(exact)))


@dataclass(eq=False)
class _ContinuousAdjoint(TransientSolution):
    @cached_property
    def derivative(self) -> Dual:
        model = self.model
        model.context.count("adjoint_solves", model.level)
        total, costates = ControlSum(model.controls), np.zeros((len(model.initials), model.state.value.size))
        weights: Weights = [None] * len(costates)
        for index, slots, _ in self.backwards():
            step = model.grid[index]
            if any(stage.is_inner for stage in step.stages):
                # No other scheme tells the multipliers within a step from those at its ends, so theirs is discrete.
                limited = _keeping_terms(step, lambda sample: sample.index == model.term_count)
                solve = model.stepper.adjoint_solver(model.context.accuracy, keep=False)
                weights, _ = model.stepper.retreat(limited, slots, weights, total, solve)
                step = _keeping_terms(step, lambda sample: sample.index < model.term_count)
            running, at_start, at_end = self._sources(step, slots, total)
            costates = self._retreat(index, slots, costates + at_end[:-1], running, total) + at_start[:-1]
        return self.finish(total, list(map(add, costates, weights)))

    def _sources(self, step: TimeStep, slots: Slots, total: ControlSum) -> Array:
        """The objective's derivatives by the state and each of its rates: integrated over the step, and at its two nodes."""
        stepper, forms = self.model.stepper, self.model.formulation
        sources = np.zeros((3, len(forms.unknowns), stepper.zero.size))
        # A wave's trapezoidal rule gives a node the weight of both its steps.
        is_at_nodes = is_wave(forms.problem) and all(stage.share in (0, 1) for stage in step.stages if stage.weight)
        for stage in filter(lambda stage: stage.terms, step.stages):
            stepper.load(stage, slots)
            total.add(stage, stepper.sampled(stage.terms, "gradient", forms.inputs))
            for sample in stage.terms:
                place = 0 if sample.is_running and not is_at_nodes else 1 + (stage.share == 1)
                for order, part in enumerate(stepper.sampled([sample], "gradient", forms.unknowns)):
                    if part is not None:  # the highest rate has no costate that could jump
                        sources[place * (order < len(forms.unknowns) - 1), order] += part
        return sources

    def _retreat(self, index: int, slots: Slots, costates: Array, running: Array, total: ControlSum) -> Array:
        """There is a costate for the state, and for a wave's rate. Each drives the next; one beyond the last is zero."""
        model, scheme, order = self.model, SCHEMES["sdirk2"], len(costates)
        stepper, unknowns = model.chain_rule_stepper(), model.formulation.unknowns
        start, length = model.times[index], model.times[index + 1] - model.times[index]
        first, last = np.array(slots[:order]), np.array(handed_on(model.grid[index], slots)[:order])
        for field in model.algebraic if index == 0 else []:
            part = model.state.value.parts[field]
            first[:, part] = last[:, part]
        slopes = list[Array]()
        for i, back in enumerate(scheme.c):
            diagonal, share = length * scheme.A[i][i], 1 - back
            shift, rates = tuple(diagonal**-k for k in range(order + 1)), ((0, 1.0),)
            stage = Stage(
                start + share * length, index, share, (), rates, shift, -1 - i, scheme.A[i][i], acceleration=rates
            )
            values = [*first + share * (last - first), (last - first)[-1] / length]
            stepper.load_values(stage, *values[:2])
            unknowns[-1].value.write(values[-1])
            known = costates + length * sum(scheme.A[i][j] * slopes[j] for j in range(i))
            driving = running / length + np.pad(known, ((0, 1), (0, 0))) / diagonal
            # The multiplier holds the stage's quadrature weight.
            weight, sources = length * scheme.b[i], Weights([None] * len(model.formulation.variables))
            source = weight * np.array(shift) @ driving
            multiplier = stepper.adjoint_solver(model.context.accuracy, keep=False)(stage, source)
            stepper.through_stage(stage, source, multiplier, sources, total)
            reached = np.zeros_like(driving)
            for k in range(order, 0, -1):
                reached[k - 1] = reached[k] / diagonal - driving[k] - or_zeros(sources[k], source.size) / weight
            slopes.append((reached[:-1] - known) / diagonal)
            total.add(stage, stepper.by_inputs(sources))
        return reached[:-1]

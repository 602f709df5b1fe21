"""The adjoint equation discretised on its own: backwards by the default scheme, along the interpolated state.

Its gradient converges to the true one with second order, but is not the gradient of the discrete objective.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from pde_tr.equations.in_time.controls import TimeBlock
from pde_tr.equations.stage_controls import ControlSum
from pde_tr.equations.stages import Sample, Slots, Stage, TimeStep, Weights, combine
from pde_tr.errors import ProblemError
from pde_tr.fem.nodal import add, or_zeros
from pde_tr.objective.in_time.transient import TransientSolution
from pde_tr.objective.model import Solution
from pde_tr.objective.objective import ObjectiveSolution
from pde_tr.objective.of_controls import ControlTerms
from pde_tr.optimize.vectors import Array, Dual, Primal
from pde_tr.problem.expressions import depends_on, time_derivatives
from pde_tr.problem.residual import form_of, loads_of
from pde_tr.problem.statement import Statement, controls_of
from pde_tr.problem.time_grid import SCHEMES, integrates_rates, is_wave
from pde_tr.terms.constraints import Penalty


def check_integrable(problem: Statement) -> None:
    if loads_of(problem) or is_wave(problem):
        raise ProblemError('adjoint="continuous" takes no AtPoints or Dt(u, 2). Use adjoint="discrete".')
    if integrates_rates(problem):
        raise ProblemError(
            'adjoint="continuous" cannot serve an objective with Dt of the state. Use adjoint="discrete".'
        )
    rates = time_derivatives(form_of(problem))
    if any(each.in_time and depends_on(rate, each.function) for each in controls_of(problem) for rate in rates):
        raise ProblemError('adjoint="continuous" cannot serve a control in time inside Dt. Use adjoint="discrete".')


def _keeping_terms(step: TimeStep, is_kept: Callable[[Sample], bool]) -> TimeStep:
    return TimeStep([replace(stage, terms=list(filter(is_kept, stage.terms))) for stage in step.stages], step.outputs)


class InexactSolution(ObjectiveSolution):
    """Its experiments in time have the continuous adjoint."""

    def __init__(self, exact: ObjectiveSolution) -> None:
        parts = [*map(_with_continuous_adjoint, exact.parts)]
        super().__init__(exact.model, exact.point, parts, exact.own)
        self.exact, self.terms, self.value = exact, exact.terms, exact.value

    @property
    def full(self) -> ObjectiveSolution:
        return self.exact

    def with_terms(self, own: ControlTerms) -> ObjectiveSolution:
        return self if own == self.own else InexactSolution(self.exact.with_terms(own))

    def under(self, penalties: Sequence[Penalty]) -> "InexactSolution":
        return InexactSolution(self.exact.under(penalties))

    def nearby(self, point: Primal, looseness: float = 0.0) -> "InexactSolution":
        return InexactSolution(self.exact.nearby(point))


def _with_continuous_adjoint(exact: Solution) -> Solution:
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
        total, costate = ControlSum(model.controls), np.zeros(model.state.value.size)
        weights: Weights = [None]
        for index, slots, _ in self.backwards():
            step = model.grid[index]
            if any(stage.is_inner for stage in step.stages):
                # No other scheme tells the multipliers within a step from those at its ends, so theirs is discrete.
                limited = _keeping_terms(step, lambda sample: sample.index == model.term_count)
                solve = model.stepper.adjoint_solver(model.context.accuracy, keep=False)
                weights, _ = model.stepper.retreat(limited, slots, weights, total, solve)
                step = _keeping_terms(step, lambda sample: sample.index < model.term_count)
            running, at_start, at_end = self._sources(step, slots, total)
            costate = self._retreat(index, slots, costate + at_end, running, total) + at_start
        return self.finish(total, [add(costate, weights[0])])

    def _sources(self, step: TimeStep, slots: Slots, total: ControlSum) -> Array:
        """The objective's derivative by the state: integrated over the step, and at its two nodes."""
        stepper, forms = self.model.stepper, self.model.formulation
        sources = np.zeros((3, stepper.zero.size))
        for stage in filter(lambda stage: stage.terms, step.stages):
            stepper.load(stage, slots)
            total.add(stage, stepper.sampled(stage.terms, "gradient", forms.inputs))
            for sample in stage.terms:
                if (part := stepper.sampled([sample], "gradient", [forms.state])[0]) is not None:
                    sources[0 if sample.is_running else 1 + (stage.share == 1)] += part
        return sources

    def _retreat(self, index: int, slots: Slots, costate: Array, running: Array, total: ControlSum) -> Array:
        model, scheme = self.model, SCHEMES["sdirk2"]
        stepper = model.chain_rule_stepper()
        start, length = model.times[index], model.times[index + 1] - model.times[index]
        ends = [slots[0].copy(), combine(model.grid[index].outputs[0], slots)]
        for field in model.algebraic if index == 0 else []:
            part = model.state.value.parts[field]
            ends[0][part] = ends[1][part]
        rate, slopes = (ends[1] - ends[0]) / length, list[Array]()
        for i, back in enumerate(scheme.c):
            diagonal, share = length * scheme.A[i][i], 1 - back
            shift, by_earlier = (1.0, 1 / diagonal), ((0, -1 / diagonal),)
            stage = Stage(start + share * length, index, share, (), by_earlier, shift, -1 - i, scheme.A[i][i])
            stepper.load_values(stage, ends[0] + share * length * rate, rate)
            known = costate + length * sum(scheme.A[i][j] * slopes[j] for j in range(i))
            # The multiplier holds the stage's quadrature weight.
            weight, sources = length * scheme.b[i], Weights([None] * len(model.formulation.variables))
            source = weight * (running / length + known / diagonal)
            multiplier = stepper.adjoint_solver(model.context.accuracy, keep=False)(stage, source)
            stepper.through_stage(stage, source, multiplier, sources, total)
            reached = -or_zeros(sources[1], costate.size) / weight
            slopes.append((reached - known) / diagonal)
            total.add(stage, sources[2:])
        return np.asarray(reached)

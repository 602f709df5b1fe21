"""The errors that the mesh causes. Dual-weighted residuals take their weights from a richer model's corrections."""

from collections.abc import Sequence
from functools import partial
from itertools import tee
from typing import Any, cast

import numpy as np
import ufl

from pde_tr.equations.stages import Slots, combine
from pde_tr.estimate.control import control_error
from pde_tr.estimate.errors import EnergyNorm, Errors, Request, Size, blended, normalised
from pde_tr.estimate.of_constraints import cost_between_nodes
from pde_tr.estimate.residuals import is_derivable, residual_indicators
from pde_tr.estimate.richer import Richer, degree_of
from pde_tr.fem.gram import cell_volumes
from pde_tr.fem.hierarchy import own_cell_count
from pde_tr.fem.nodal import or_zeros
from pde_tr.levels.levels import FormExperiment
from pde_tr.objective.in_time.transient import AdjointStep, TransientExperiment, TransientSolution
from pde_tr.objective.model import Guess, Solution
from pde_tr.objective.steady import SteadySolution
from pde_tr.optimize.vectors import Array, Primal, total
from pde_tr.problem.parts import has_submeshes
from pde_tr.problem.residual import loads_of
from pde_tr.problem.statement import AtPoints
from pde_tr.problem.time_grid import is_wave
from pde_tr.safeguards import ACCURATE_SOLVE
from pde_tr.solvers.linear import Accuracy
from pde_tr.terms.constraints import loaded

CORRECTIONS = Accuracy(0.03)  # [tuned] the estimate's own error is of the order of the square


def space_errors(richer: Richer, request: Request) -> Errors:
    here = request.here
    # A Matérn prior would take the kinks of a prolonged field for an error.
    point = richer.pair.under_priors(here.point, True, ACCURATE_SOLVE)
    with here.model.at(here.point), richer.pair.fine.at(point):
        return _errors_at(richer, request, point)


def _errors_at(richer: Richer, request: Request, point: Primal) -> Errors:
    here, with_fields, fine, model = request.here, request.with_fields, richer.pair.fine, request.here.model
    inner, tasks = fine.for_experiments(point), zip(richer.experiments, here.experiments, strict=True)
    found = fine.each(
        lambda: [
            (_Transient if part.model.steps else _Steady)(own, cast(Any, part), inner, with_fields)
            for own, part in tasks
        ]
    )
    value = fine.sum_of(point, cast(Any, found), fine.own).value
    there = fine.solution_of(point, [each.there for each in found])
    cells = np.sum(model.joined(lambda: [richer.by_cell(e.there.model.state_space, e.shares) for e in found]), axis=0)
    fields = model.joined(lambda: [(each.sizes, each.indicators()) for each in found]) if with_fields else []
    return errors_from(richer, request, there, value, cells, fields)


def errors_from(
    richer: Richer,
    request: Request,
    there: Solution,
    value: float,
    cells: Array,
    fields: Sequence[tuple[Sequence[Size], Sequence[Array]]],
) -> Errors:
    """From the richer model's solution and Lagrangian, and the residuals' shares by cell.

    `fields` has, for each equation, the sizes and the indicators of the errors of its state and its adjoint.
    """
    here = request.here
    model, comm, change = here.model, here.point.comm, richer.saturation * (value - here.lagrangian)
    control = control_error(richer.pair, request, there, change, richer.saturation)
    of_control = control_by_cell(richer, control.shares, control.between_nodes)
    # What no residual explains, such as the error of interpolated data in the objective, is laid on the largest cells.
    if (unexplained := abs(change) - 1.5 * total(comm, cells.sum())) > 0:
        power = 1 + 2 * degree_of(model) / model.mesh.topological_dimension
        cells += normalised(comm, cell_volumes(model.mesh) ** power, unexplained)
    state = adjoint = Size(np.zeros(1), np.ones(1))
    local = {"control": of_control}
    if fields:
        sizes, indicators = (list(zip(*each, strict=True)) for each in zip(*fields, strict=True))
        state, adjoint = map(Size.of_all, sizes)
        local["projection"] = control_by_cell(richer, control.projection, None)
        local["state"], local["adjoint"] = map(partial(blended, comm), sizes, indicators)
    between = cost_between_nodes(richer, here, there)
    return Errors(change, control, state, adjoint, cells + of_control + between, local, total(comm, between.sum()))


def control_by_cell(richer: Richer, shares: Array, between_nodes: Array | None) -> Array:
    controls = richer.pair.fine.controls
    cells = np.zeros(own_cell_count(richer.pair.coarse.mesh))
    if between_nodes is not None:
        cells += richer.by_parent(between_nodes)
    for block, part in zip(controls.blocks, np.split(shares, controls.ends), strict=True):
        if not block.spatial.is_number and block.mesh is richer.pair.fine.mesh:  # a mesh of its own stays as it is
            summed = part if block.times is None else part.reshape(len(block.times), -1).sum(axis=0)
            cells += richer.by_cell(block.space, block.spatial.filled(summed, background=False))
    return np.abs(cells)


def norms_for(model: FormExperiment, skipped: list[int]) -> tuple[EnergyNorm, EnergyNorm]:
    """For the state and the adjoint."""
    norms = {
        each: EnergyNorm(model.state.value, skipped, gradients=not each) for each in sorted(set(_are_singular(model)))
    }
    state, adjoint = map(norms.__getitem__, _are_singular(model))
    return state, adjoint


def _are_singular(model: FormExperiment) -> tuple[bool, bool]:
    """The state of a point source has no finite gradient norm. Nor has the adjoint of a point value, observed or bounded."""
    terms = [*model.terms, *(limit.terms[0] for limit in model.limits)]
    return any(isinstance(each, AtPoints) for each in loads_of(model.problem)), any(each.is_pointwise for each in terms)


class _Steady:
    """One Newton step of the richer model for the state, and one for the adjoint."""

    def __init__(self, richer: Richer, here: SteadySolution, point: Primal, with_fields: bool) -> None:
        self.here, pair, model = here, richer.pair, richer.pair.fine
        equation, jacobian = model.equation, model.equation.jacobian
        state, adjoint = map(pair.states.prolong, (here.state, here.adjoint))
        boundary, penalties = model.boundary_values(point), loaded(model.limits, pair.penalties(here, frozen=True))
        start = jacobian.interior(state) + boundary
        residual = equation.residual(start)
        equation.refresh()
        better = start + jacobian.solve(-residual, CORRECTIONS)
        remainder = equation.residual(better)
        adjoint_residual = or_zeros(model.penalised.gradient(model.state), state.size) + model.transposed(adjoint)
        correction = jacobian.solve(-adjoint_residual, CORRECTIONS, transpose=True)
        # The Lagrangian is stationary, so what the loose solves have left hardly changes it.
        self.value = model.penalised.value() + total(model.comm, remainder @ (adjoint + correction))
        self.there = model.linearise(point, better, adjoint + correction, penalties)
        self.shares = np.abs(residual * richer.surplus(correction)) / 2
        self.shares += np.abs(adjoint_residual * richer.surplus(better - state)) / 2
        if with_fields:
            lower = [
                i
                for i, field in enumerate(model.state.value.space)
                if degree_of(model) > np.max(field.ufl_element().degree())
            ]
            self.richer, self.errors = (
                richer,
                [*zip(norms_for(model, lower), (better - state, correction), strict=True)],
            )
            pairs = zip(self.errors, (better, adjoint + correction), strict=True)
            self.sizes = [Size.of_squares(norm(error), norm(field)) for (norm, error), field in pairs]

    def indicators(self) -> list[Array]:
        """Each field's residual is weighed by the size of its partner, which puts all of them in the same units."""
        here, model, richer = self.here, self.here.model, self.richer
        is_plain = not (model.mesh.extruded or has_submeshes(model.problem) or model.formulation.chained)
        if not (is_plain and is_derivable(model.equation.form)):
            shares = (np.abs(norm.shares(richer.surplus(error))) for norm, error in self.errors)  # as in time
            return [richer.by_cell(richer.pair.fine.state_space, each) for each in shares]
        model.load(here)
        model.integrals.multiplier.write(here.adjoint)
        norm = EnergyNorm(model.state.value, [])
        terms = [model.integrals.weighted, *model.terms]
        parts = [part for term in terms if (part := term.gradient_form(model.state)) is not None]
        forms = model.equation.form, ufl.Form([integral for part in parts for integral in part.integrals()])
        found = []
        for form, partner in zip(forms, (here.adjoint, here.state), strict=True):
            weights = norm(partner)
            found.append(
                (weights if weights.any() else weights + 1) @ residual_indicators(form, model.boundary.fixed)()
            )
        for each, is_singular in zip(found, _are_singular(model), strict=True):
            if is_singular:
                each *= cell_volumes(model.mesh) ** (2 / model.mesh.topological_dimension)
        return found


class _Prolonged:
    """A solution's slots on the richer model, step by step."""

    def __init__(self, richer: Richer, records: list[Slots]) -> None:
        self.transfer, self.records = richer.pair.states, records

    def __getitem__(self, index: int) -> list[Array]:
        return [self.transfer.prolong(slot) for slot in self.records[index]]


class _Transient:
    """The richer model, linearised, carries the error that its residuals cause along the time grid, there and back."""

    def __init__(self, richer: Richer, here: TransientSolution, point: Primal, with_fields: bool) -> None:
        self.richer, pair, model = richer, richer.pair, richer.pair.fine
        stepper, prolong = model.stepper, pair.states.prolong
        self.there = model.evaluate(
            point,
            Guess(records=_Prolonged(richer, here.records) if here.records else None),
            pair.penalties(here, frozen=True),
        )
        self.value, self.shares = self.there.value, np.zeros(stepper.zero.size)
        norms = norms_for(model, model.algebraic) if with_fields else ()
        squares, self.local = (
            np.zeros((2, 2, len(model.state.value.space) - len(model.algebraic))),
            np.zeros((2, stepper.zero.size)),
        )
        rich_mean, plain_mean = MeanAdjoint(model), MeanAdjoint(here.model)
        plains, ahead = tee(here.adjoint_steps())
        guesses = ({slot: prolong(each) for slot, (each, _) in plain.multipliers.items()} for plain in ahead)
        for rich, plain in zip(self.there.adjoint_steps(guesses), plains, strict=True):
            step, length = model.grid[rich.number], np.diff(model.times[rich.number : rich.number + 2])[0]
            state, adjoint = combine(step.outputs[0], rich.slots), rich_mean(rich)
            errors = (
                state - prolong(combine(step.outputs[0], plain.slots)),
                adjoint - prolong(plain_mean(plain)),
            )
            surplus = [richer.surplus(each) for each in errors]
            for stage in filter(lambda stage: stage.shift, step.stages):
                # The Lagrangian is stationary, so what the linearised solves have left hardly changes it.
                self.value += total(model.comm, rich.multipliers[stage.slot][0] @ stepper.defect(stage, rich.slots))
            stage = next(each for each in reversed(step.stages) if each.shift and not each.is_auxiliary)
            stepper.load(stage, rich.slots)
            stepper.solver.select(stage)
            stepper.multiplier.write(length * surplus[1])
            self.shares += np.abs(surplus[0] * stepper.transposed())
            for index, (norm, field) in enumerate(zip(norms, (state, adjoint), strict=False)):
                squares[index] += length * np.array([norm(errors[index]), norm(field)])
                self.local[index] += length * np.abs(norm.shares(surplus[index]))
        if rich.weights[0] is not None:
            self.shares += np.abs(rich.weights[0] * (rich.slots[0] - prolong(plain.slots[0])))
        self.sizes = [Size.of_squares(*each) for each in squares]

    def indicators(self) -> list[Array]:
        return [self.richer.by_cell(self.richer.pair.fine.state.value.space, each) for each in self.local]


class MeanAdjoint:
    """The adjoint's mean over each step, asked for from the last step to the first."""

    def __init__(self, model: TransientExperiment) -> None:
        self.model, self.is_wave = model, is_wave(model.problem)
        self.later: Array | float = 0.0

    def __call__(self, step: AdjointStep) -> Array:
        """Each stage's multiplier holds its quadrature weight. A wave's has half of the step on either side of its node."""
        if self.is_wave:
            ((end, _),) = self.model.grid[step.number].outputs[0]
            integral = self.later = 2 * step.multipliers[end][0] - self.later
        else:
            integral = np.sum([multiplier for multiplier, _ in step.multipliers.values()], axis=0)
        return np.asarray(integral / (self.model.times[step.number + 1] - self.model.times[step.number]))

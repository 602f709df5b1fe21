"""The errors that the time grid causes, apart from the mesh's, by Debrabant and Lang's linear error transport.

The error of the interpolated solution obeys the linearised equation, with that solution's defect as its source. It is
carried along by half steps of the scheme itself, with one linear solve for each stage.
"""

from itertools import pairwise
from typing import cast

import numpy as np

from pde_tr.estimate.control import control_error
from pde_tr.estimate.errors import Errors, Request, Size
from pde_tr.estimate.in_space import mean_adjoint, norms_for
from pde_tr.estimate.marking import split_steps
from pde_tr.estimate.reconstruction import Reconstruction
from pde_tr.levels.level_pair import LevelPair
from pde_tr.levels.levels import FormModel
from pde_tr.models.in_time.stages import combine
from pde_tr.models.in_time.transient import TransientModel, TransientSolution
from pde_tr.models.model import Guess
from pde_tr.problem.time_grid import tableau_of
from pde_tr.trust_region.vectors import Array, total


def order_of(model: FormModel) -> int:
    """Up to 2: a control that is piecewise linear in time, and rough data, seldom allow more."""
    tableau = tableau_of(model.problem.time.scheme)
    return 2 if abs(np.dot(tableau.b, np.sum(tableau.A, axis=1)) - 1 / 2) < 1e-10 else 1


def halved_in_time(model: TransientModel) -> LevelPair[TransientModel]:
    halved = TransientModel(model.problem, model.context.for_errors(), 1, split_steps(model.times, [1] * model.steps))
    return LevelPair(model, halved)


def time_errors(pair: LevelPair[TransientModel], request: Request) -> Errors:
    here, with_fields = cast(TransientSolution, request.here), request.with_fields
    model, halved, lengths = pair.coarse, pair.fine, np.diff(pair.coarse.times)
    about = Guess(records=Reconstruction(here, halved.grid, halved.times) if here.records else None)
    there = halved.evaluate(pair.prolong(here.point, background=True), about, pair.penalties(here, frozen=True))
    saturation = 1 / (1 - 2.0 ** -order_of(model))
    norms = norms_for(model, model.algebraic) if with_fields else ()
    # At each node: what the objective would gain if the half steps ran up to it, and the whole steps from there on.
    gained = there.accrued[::2] - here.accrued
    for limit, each in zip(model.limits, here.constraints, strict=True):  # from the penalty to the Lagrangian's term
        penalty = total(model.comm, limit.durations * (limit.pieces(each.penalty, each.values)[0] @ limit.weights))
        gained += np.cumsum(penalty - each.priced)[limit.nodes]
    squares = np.zeros((2, 2, model.steps, len(model.state.value.space) - len(model.algebraic)))
    halves = there.adjoint_steps()
    for plain in here.adjoint_steps():
        index, second, first = plain.number, next(halves), next(halves)
        step, handed = model.grid[index], len(model.grid[index - 1].outputs) if index else 0
        for weight, new, old in zip(first.weights[:handed], first.slots, plain.slots, strict=False):
            gained[index] += 0.0 if weight is None else total(model.comm, weight @ (new - old))
        state = combine(halved.grid[second.number].outputs[0], second.slots)
        adjoint = mean_adjoint(first.multipliers, lengths[index]) + mean_adjoint(second.multipliers, lengths[index])
        errors = (
            state - combine(step.outputs[0], plain.slots),
            adjoint - mean_adjoint(plain.multipliers, lengths[index]),
        )
        for which, (norm, field) in enumerate(zip(norms, (state, adjoint), strict=False)):
            squares[which, :, index] = lengths[index] * np.array([saturation**2 * norm(errors[which]), norm(field)])
    next(halves, None)
    change = saturation * (there.value - here.lagrangian)
    control = control_error(pair, request, there, change, saturation)
    of_control = _control_by_step(halved, control.shares)
    of_state, of_adjoint = (Size.of_squares(*each.sum(axis=1)) for each in squares)
    # A step is blamed for the error that it adds, forwards for the state and backwards for the adjoint.
    local = {
        "state": _added(squares[0, 0].sum(axis=1), lengths),
        "adjoint": _added(squares[1, 0, ::-1].sum(axis=1), lengths[::-1])[::-1],
        "control": of_control,
        "projection": _control_by_step(halved, control.projection),
    }
    return Errors(change, control, of_state, of_adjoint, np.abs(np.diff(gained)) + of_control, local)


def _control_by_step(halved: TransientModel, shares: Array) -> Array:
    found = np.zeros(halved.steps // 2)
    for block, part in zip(halved.controls.blocks, np.split(shares, halved.controls.ends), strict=True):
        if block.times is not None:
            nodes = total(halved.comm, part.reshape(len(block.times), block.spatial.size).sum(axis=1))
            found += np.abs(nodes[1::2] + (nodes[:-1:2] + nodes[2::2]) / 2)
    return found


def _added(squares: Array, lengths: Array) -> Array:
    """Each step's share of the squared error. Where the error falls, the steps before have caused what is left of it."""
    sizes, shares, sources = np.sqrt(squares / lengths), np.zeros(len(squares)), np.zeros(len(squares))
    for index, (before, size) in enumerate(pairwise([0.0, *sizes])):
        kept = min(before, size) / 2 if size < before / 2 else min(before, size) * (1 - lengths[index] / lengths.sum())
        sources *= kept / (before or 1.0)
        sources[index] = size - kept
        shares += lengths[index] * size * sources
    return shares

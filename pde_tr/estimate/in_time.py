"""The errors that the time grid causes, apart from the mesh's.

As with Debrabant and Lang, the global error is the local defect carried along by the equation. Here the scheme itself
carries it, in half steps: their Hermite interpolant needs rates, which algebraic fields and rough initial values lack.
"""

from typing import cast

import firedrake as fd
import numpy as np

from pde_tr.estimate.control import control_error
from pde_tr.estimate.errors import Errors, Request, Size, normalised, relative
from pde_tr.estimate.in_space import mean_adjoint, norms_for
from pde_tr.estimate.marking import split_steps
from pde_tr.levels.level_pair import LevelPair
from pde_tr.levels.levels import FormModel
from pde_tr.models.in_time.stages import combine
from pde_tr.models.in_time.transient import TransientModel, TransientSolution
from pde_tr.problem.time_grid import tableau_of
from pde_tr.trust_region.vectors import Array, total


def order_of(model: FormModel) -> int:
    """Up to 2: a control that is piecewise linear in time, and rough data, seldom allow more."""
    tableau = tableau_of(model.problem.time.scheme)
    return 2 if abs(np.dot(tableau.b, np.sum(tableau.A, axis=1)) - 1 / 2) < 1e-10 else 1


def halved_in_time(model: TransientModel) -> LevelPair[TransientModel]:
    halved = TransientModel(model.problem, model.context.loosened(), 1, split_steps(model.times, [1] * model.steps))
    halved.has_hessians = False
    return LevelPair(model, halved)


def time_errors(pair: LevelPair[TransientModel], request: Request) -> Errors:
    here, with_fields = cast(TransientSolution, request.here), request.with_fields
    model, halved, lengths = pair.coarse, pair.fine, np.diff(pair.coarse.times)
    there = halved.evaluate(pair.prolong(here.point, background=True), None, pair.penalties(here, frozen=True))
    saturation = 1 / (1 - 2.0 ** -order_of(model))
    norms = norms_for(model, model.algebraic) if with_fields else ()
    # At each node: what the objective would gain if the half steps ran up to it, and the whole steps from there on.
    gained = there.accrued[::2] - here.accrued
    for limit, each in zip(model.limits, here.constraints, strict=True):  # from the penalty to the Lagrangian's term
        penalty = total(model.comm, limit.durations * (limit.pieces(each.penalty, each.values)[0] @ limit.weights))
        gained += np.cumsum(penalty - each.priced)
    squares = np.zeros((2, 2, model.steps, len(model.state.value.space) - len(model.algebraic)))
    embedded, halves = np.zeros(model.steps), there.adjoint_steps()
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
        if norms and step.error:
            embedded[index] = lengths[index] * norms[0](combine(step.error, plain.slots)).sum()
    next(halves, None)
    change = saturation * (there.value - here.lagrangian)
    control = control_error(pair, request, there, change, saturation)
    of_control = np.zeros(model.steps)
    for block, part in zip(halved.controls.blocks, np.split(control.shares, halved.controls.ends), strict=True):
        if block.times is not None:
            nodes = total(model.comm, part.reshape(len(block.times), block.spatial.size).sum(axis=1))
            of_control += np.abs(nodes[1::2] + (nodes[:-1:2] + nodes[2::2]) / 2)
    of_state, of_adjoint = (Size.of_squares(*each.sum(axis=1)) for each in squares)
    # A step is blamed for the error that it adds, forwards for the state and backwards for the adjoint.
    added = [_added(squares[0, 0].sum(axis=1), lengths), _added(squares[1, 0, ::-1].sum(axis=1), lengths[::-1])[::-1]]
    if embedded.any():
        added[0] = added[0] / (added[0].sum() or 1.0) + embedded / embedded.sum()
    sizes = zip([*added, of_control], (of_state, of_adjoint, control.size), strict=True)
    for_fields = np.sum([normalised(fd.COMM_SELF, each, relative(size) ** 2) for each, size in sizes], axis=0)
    return Errors(change, control, of_state, of_adjoint, np.abs(np.diff(gained)) + of_control, np.asarray(for_fields))


def _added(squares: Array, lengths: Array) -> Array:
    """Half the error that each step holds, and half its growth there."""
    growth = np.maximum(np.diff(squares / lengths, prepend=0.0), 0.0)
    return squares / (squares.sum() or 1.0) + growth / (growth.sum() or 1.0)

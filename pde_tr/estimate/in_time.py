"""The errors that the time grid causes, apart from the mesh's, by Debrabant and Lang's linear error transport.

The error of the interpolated solution obeys the linearised equation, with that solution's defect as its source. It is
carried along by half steps of the scheme itself, with one linear solve for each stage.
"""

from itertools import pairwise
from typing import Any, cast

import numpy as np
from mpi4py import MPI

from pde_tr.equations.stages import combine
from pde_tr.estimate.control import control_error
from pde_tr.estimate.errors import Errors, Request, Size, blended
from pde_tr.estimate.in_space import MeanAdjoint, norms_for
from pde_tr.estimate.marking import split_steps
from pde_tr.levels.level_pair import LevelPair
from pde_tr.levels.levels import Levels
from pde_tr.objective.in_time.reconstruction import Reconstruction
from pde_tr.objective.in_time.transient import TransientExperiment, TransientSolution
from pde_tr.objective.model import Guess, Model
from pde_tr.optimize.vectors import Array, total
from pde_tr.problem.statement import Statement, as_list
from pde_tr.problem.time_grid import is_wave, tableau_of
from pde_tr.safeguards import ACCURATE_SOLVE


def order_of(model: Model) -> int:
    """The lowest of its experiments' schemes."""
    return min(order_of_scheme(each) for each in as_list(model.statement) if each.time)


def order_of_scheme(problem: Statement) -> int:
    """Up to 2: a control that is piecewise linear in time, and rough data, seldom allow more."""
    if is_wave(problem):
        return 2
    tableau = tableau_of(problem.time.scheme)
    return 2 if abs(np.dot(tableau.b, np.sum(tableau.A, axis=1)) - 1 / 2) < 1e-10 else 1


def halved_in_time(levels: Levels, model: Model) -> LevelPair[Model]:
    assert model.times is not None
    times = split_steps(model.times, [1] * (len(model.times) - 1))
    # No interpolant gives a wave's stages closely enough to linearise about, so it is solved in full.
    context = model.context if any(map(is_wave, as_list(model.statement))) else model.context.for_errors()
    # Multipliers at the old nodes would leave a control in time free to break a linear constraint at the new ones.
    return LevelPair(model, levels.held(levels.build(model.statement, 1, times, context)))


def time_errors(pair: LevelPair[Model], request: Request) -> Errors:
    with pair.coarse.at(request.here.point):
        return _errors_at(pair, request)


def _errors_at(pair: LevelPair[Model], request: Request) -> Errors:
    here, halved, saturation = request.here, pair.fine, 1 / (1 - 2.0 ** -order_of(pair.coarse))
    tasks = list(zip(pair.experiments, cast(list[Any], here.experiments), strict=True))
    about = [_guess(part, own.fine) for own, part in tasks]
    # A prior in time would take the kinks for an error. The first half step sees a start that no whole step reads.
    point = pair.under_priors(pair.coarse.controls.tidy(here.point), True, ACCURATE_SOLVE)
    there = halved.evaluate(point, halved.guess_of(about), pair.penalties(here, frozen=True))
    found = halved.joined(
        lambda: [
            part.model.steps and _of_experiment(part, cast(TransientSolution, rich), saturation, request)
            for (_, part), rich in zip(tasks, there.experiments, strict=True)
        ]
    )
    gained, states, adjoints, by_state, by_adjoint = zip(*filter(None, found), strict=True)
    change = saturation * (there.value - here.lagrangian)
    control = control_error(pair, request, there, change, saturation)
    local = {
        "state": blended(MPI.COMM_SELF, states, by_state),
        "adjoint": blended(MPI.COMM_SELF, adjoints, by_adjoint),
        "control": control_by_step(pair, control.shares),
        "projection": control_by_step(pair, control.projection),
    }
    indicators = np.abs(gained).sum(axis=0) + local["control"]
    return Errors(change, control, Size.of_all(states), Size.of_all(adjoints), indicators, local)


def _guess(here: Any, halved: TransientExperiment) -> Guess | None:
    if not halved.steps:
        return cast(Guess, here.guess)
    is_known = here.records and not is_wave(halved.problem)
    return Guess(records=Reconstruction(here, halved.grid, halved.times)) if is_known else None


def _of_experiment(
    here: TransientSolution, there: TransientSolution, saturation: float, request: Request
) -> tuple[Array, Size, Size, Array, Array]:
    """The objective's error by step of the common grid, the errors of state and adjoint, and their indicators by step."""
    model, halved, lengths = here.model, there.model, np.diff(here.model.times)
    norms = norms_for(model, model.algebraic) if request.with_fields else ()
    # At each node: what the objective would gain if the half steps ran up to it, and the whole steps from there on.
    gained = there.accrued[::2] - here.accrued + _accrued_early(here) / 2
    for each in here.constraints:  # from the penalty to the Lagrangian's term
        gained += np.cumsum(each.penalised - each.priced)[each.limit.nodes]
    squares = np.zeros((2, 2, model.steps, len(model.state.value.space) - len(model.algebraic)))
    halves, half_mean, plain_mean = there.adjoint_steps(), MeanAdjoint(halved), MeanAdjoint(model)
    for plain in here.adjoint_steps():
        index, second, first = plain.number, next(halves), next(halves)
        step, handed = model.grid[index], len(model.grid[index - 1].outputs) if index else 0
        for weight, new, old in zip(first.weights[:handed], first.slots, plain.slots, strict=False):
            gained[index] += 0.0 if weight is None else total(model.comm, weight @ (new - old))
        state = combine(halved.grid[second.number].outputs[0], second.slots)
        adjoint = (half_mean(second) + half_mean(first)) / 2
        errors = state - combine(step.outputs[0], plain.slots), adjoint - plain_mean(plain)
        for which, (norm, field) in enumerate(zip(norms, (state, adjoint), strict=False)):
            squares[which, :, index] = lengths[index] * np.array([saturation**2 * norm(errors[which]), norm(field)])
    next(halves, None)
    of_state, of_adjoint = (Size.of_squares(*each.sum(axis=1)) for each in squares)
    # A step is blamed for the error that it adds, forwards for the state and backwards for the adjoint.
    forwards, backwards = (
        _added(squares[0, 0].sum(axis=1), lengths),
        _added(squares[1, 0, ::-1].sum(axis=1), lengths[::-1]),
    )
    common = cast(Array, request.here.model.times)
    outside = np.count_nonzero(common < model.times[0]), np.count_nonzero(common > model.times[-1])
    gained, forwards, backwards = (np.pad(each, outside) for each in (np.diff(gained), forwards, backwards[::-1]))
    return gained, of_state, of_adjoint, forwards, backwards


def _accrued_early(here: TransientSolution) -> Array:
    """By node. A wave's trapezoidal rule counts half of the next step there, and half steps count half as much of it."""
    model, found = here.model, np.zeros(here.model.steps + 1)
    if not is_wave(model.problem):
        return found
    weights = np.cumsum([sum(stage.weight for stage in step.stages) for step in model.grid])
    ahead = weights - (model.times[1:] - model.times[0])
    for index, (step, slots) in enumerate(here.forwards(), start=1):
        stage = next(each for each in step.stages if each.node == index)
        model.stepper.load(stage, slots)
        for sample in (each for each in stage.terms if each.is_running):
            if sample.load_data:
                sample.load_data()
            found[index] += ahead[index - 1] * sample.term.value()
    return found


def control_by_step(pair: LevelPair[Model], shares: Array) -> Array:
    halved, found = pair.fine, np.zeros(len(cast(Array, pair.coarse.times)) - 1)
    for block, part in zip(halved.controls.blocks, np.split(shares, halved.controls.ends), strict=True):
        if block.times is not None:
            nodes = total(block.comm, part.reshape(len(block.times), block.spatial.size).sum(axis=1))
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

"""The stages of a Runge-Kutta or Rosenbrock step. It is handed the state, and its rate if the scheme starts explicitly."""

from copy import copy
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pde_tr.equations.stages import Combination, EarlierSlot, Stage, TimeStep
from pde_tr.optimize.vectors import Array
from pde_tr.precision import HALF_DIGITS
from pde_tr.problem.time_grid import SCHEMES, Tableau

# The diagonal entry of a closing stage. It changes the step by this share of itself.
CLOSING = HALF_DIGITS
# The share of a step at which the default scheme has its first stage. A control that zigzags leaves the state as it is
# at the nodes, and after implicit Euler's half step too. Here it shows.
INNER = SCHEMES["sdirk2"].c[0]
# L-stable and of second order (Verwer, Spee, Blom and Hundsdorfer's ROS2).
ROS2 = Tableau([[INNER, 0.0], [1 - 2 * INNER, INNER]], [0.5, 0.5], [0.0, 1.0], points=[[0.0, 0.0], [1.0, 0.0]])


@dataclass(frozen=True)
class Traits:
    """What a problem asks of its steps."""

    has_algebraic_rows: bool
    has_control_in_time: bool
    has_differences: bool
    """Whether a `Dt` is a difference of its operand's values. Every slot must then be a state."""
    integrates_rates: bool
    integrates_slopes: bool
    """Those of a control jump at the nodes, so two steps cannot share a node's weight."""
    integrates_inner_states: bool
    constrains_inner_states: bool
    """Whether the objective, or a constraint, must see what a control in time does to the state between the nodes."""
    has_steered_boundary: bool
    """Whether a control in time sets Dirichlet values."""


def lengths_of(times: Array) -> list[float]:
    """Steps that differ by round-off get one length, so that they share their factors."""
    lengths, round_off = [0.0], 1e-12 * abs(times[-1] - times[0])
    for length in np.diff(times):
        lengths.append(length if abs(length - lengths[-1]) > round_off else lengths[-1])
    return lengths[1:]


def steps_of(times: Array, tableau: Tableau, traits: Traits) -> list[TimeStep]:
    steps, is_damped = [], _has_damped_start(tableau, traits)
    by_length: dict[float, TimeStep] = {}
    carries_rate = tableau.starts_explicitly and not traits.has_differences
    # Unless it is stiffly accurate, a scheme extrapolates the state to the node. That is wrong for the inverse of a
    # nonlinear operand of Dt. And if it does not damp, it adds up what it misses of a control's Dirichlet values.
    closes = traits.has_differences or (traits.has_steered_boundary and not tableau.forgets_stiff_modes)
    for index, ((start, end), length) in enumerate(zip(pairwise(times), lengths_of(times), strict=True)):
        if length in by_length:
            steps.append(_moved(by_length[length], index, start, end))
            continue
        place = index, start, end, length
        own = tableau if index or not is_damped else SCHEMES["sdirk2"] if tableau.points is None else ROS2
        if own.points is not None:
            step = _rosenbrock_step(*place, own)
        elif own.starts_explicitly and traits.has_differences:
            step = _lagged_step(*place, own, traits)
        else:
            step = _step(*place, own, traits, carries_rate, closes and not own.is_stiffly_accurate)
        if traits.constrains_inner_states and min(own.c) < 1:  # to implicit Euler, a control is constant on each step
            _inner_stage(step.stages, start, end, length, own).is_inner = True
        steps.append(step)
        if index:
            by_length[length] = step
    if traits.has_differences:
        _list_earlier(steps, times)
    return steps


def _moved(step: TimeStep, index: int, start: float, end: float) -> TimeStep:
    """After the first, steps of one length differ only in their times."""
    stages = [copy(stage) for stage in step.stages]
    for stage in stages:
        stage.step, stage.terms, stage.time = index, [], start + stage.share * (end - start)
        if stage.node is not None:
            stage.node, stage.time = index + 1, end
    return TimeStep(stages, step.outputs)


def _has_damped_start(tableau: Tableau, traits: Traits) -> bool:
    """Whether an L-stable scheme of second order takes the first step instead."""
    if not traits.has_control_in_time:
        return tableau.starts_explicitly and traits.has_algebraic_rows
    # Rannacher's remedy. Otherwise the control's first value reaches the end through stiff modes, which the equation
    # itself forgets at once.
    if not tableau.forgets_stiff_modes:
        return True
    # The initial value need not fit the algebraic equations or the boundary values, so these must not be read there.
    reads_start = tableau.starts_explicitly or not tableau.sees_zigzags
    return reads_start and (traits.has_algebraic_rows or traits.has_steered_boundary)


def _inner_stage(stages: list[Stage], start: float, end: float, length: float, tableau: Tableau) -> Stage:
    """The default scheme's first stage, which is added to those of a step that lacks it."""
    for stage in stages:
        if stage.shift and stage.kind == stage.share == INNER:
            return stage
    slot, diagonal = 1 + max(stage.slot for stage in stages), INNER * length
    stage = Stage(start + INNER * (end - start), stages[0].step, INNER, (), ((0, -1 / diagonal),), (1.0, 1 / diagonal))
    stage.slot, stage.kind, stage.is_auxiliary = slot, INNER, True
    stage.point = () if tableau.points is None else ((0, 1.0),)
    stages.append(stage)
    return stage


def _step(
    index: int,
    start: float,
    end: float,
    length: float,
    tableau: Tableau,
    traits: Traits,
    carries_rate: bool,
    closes: bool,
) -> TimeStep:
    matrix, count = np.asarray(tableau.A), len(tableau.b)
    unit = np.eye(count + 3)
    slot = 2 if carries_rate and index else 1
    stages = [Stage(start, 0, 0.0, _sparse(unit[0]), (), node=0)] if index == 0 else []
    rates: list[Array] = []
    for i in range(count):
        known = unit[0] + length * sum(matrix[i, j] * rates[j] for j in range(i))
        share, diagonal = float(tableau.c[i]), length * matrix[i, i]
        stage = Stage(
            start + share * (end - start), index, share, (), (), weight=length * tableau.b[i], kind=matrix[i, i]
        )
        if diagonal:
            stage.rate, stage.shift = _sparse(-known / diagonal), (1.0, 1 / diagonal)
            rates.append((unit[slot] - known) / diagonal)
        elif index == 0:  # solve for the rate itself
            stage.state, stage.shift = _sparse(known), (0.0, 1.0)
            rates.append(unit[slot])
        else:
            stage.state, stage.rate = _sparse(known), _sparse(unit[1])
            rates.append(unit[1])
        if stage.shift:
            stage.slot, slot = slot, slot + 1
        stages.append(stage)
    increments = length * np.array(rates)
    ends_at_node = tableau.is_stiffly_accurate and abs(stages[-1].share - 1) < 1e-13
    state = unit[slot - 1] if ends_at_node else unit[0] + tableau.b @ increments
    if closes:
        known, diagonal = unit[0] + (1 - CLOSING) * (state - unit[0]), CLOSING * length
        stages.append(Stage(end, index, 1.0, (), _sparse(-known / diagonal), (1.0, 1 / diagonal), slot, CLOSING))
        state, stages[-1].is_auxiliary = unit[slot], True
    keeps_quadrature = tableau.sees_zigzags if traits.has_control_in_time else tableau.integrates_safely
    if not keeps_quadrature and _is_of_third_order(tableau):
        is_implied = traits.has_differences or (traits.has_control_in_time and traits.has_algebraic_rows)
        middle = unit[0] + _halfway(tableau, is_implied and not tableau.starts_explicitly) @ increments
        _by_simpson(stages, start, end, length, middle, state, traits.integrates_rates)
    elif not keeps_quadrature:
        _by_two_points(stages, start, end, length, tableau, state, traits)
    elif ends_at_node:
        stages[-1].node, stages[-1].time = index + 1, end
    else:
        stages.append(Stage(end, index, 1.0, _sparse(state), (), node=index + 1))
    return TimeStep(stages, [_sparse(state), _sparse(rates[-1])] if carries_rate else [_sparse(state)])


def _lagged_step(index: int, start: float, end: float, length: float, tableau: Tableau, traits: Traits) -> TimeStep:
    """The rate of an explicit first stage is no difference of states. So each later stage is rid of it by adding a
    multiple of the equation at the start, as in the usual form of Crank and Nicolson's scheme."""
    matrix, unit = np.asarray(tableau.A), np.eye(len(tableau.b))
    inverse = np.linalg.inv(matrix[1:, 1:])
    differences, leads = inverse @ (unit[1:] - unit[0]), inverse @ matrix[1:, 0]
    stages = [Stage(start, index, 0.0, _sparse(unit[0]), (), weight=length * tableau.b[0], node=None if index else 0)]
    for slot, (difference, lead) in enumerate(zip(differences, leads, strict=True), start=1):
        rate, share = difference / (length * (1 + lead)), float(tableau.c[slot])
        stage = Stage(start + share * (end - start), index, share, (), _sparse(rate * (1 - unit[slot])))
        stage.shift, stage.slot, stage.kind = (1.0, rate[slot]), slot, (1 + lead) / difference[slot]
        stage.weight, stage.lag = length * tableau.b[slot], lead / (1 + lead)
        stages.append(stage)
    keeps_quadrature = tableau.sees_zigzags if traits.has_control_in_time else tableau.integrates_safely
    if traits.integrates_rates or not keeps_quadrature:
        _by_two_points(stages, start, end, length, tableau, unit[-1], traits)
    else:
        stages[-1].node, stages[-1].time = index + 1, end
    return TimeStep(stages, [_sparse(unit[-1])])


def _list_earlier(steps: list[TimeStep], times: Array) -> None:
    most = 1 + max(sum(slot > 0 for slot, _ in stage.rate) for step in steps for stage in step.stages)
    for step, start in zip(steps, times, strict=False):
        owners = {stage.slot: stage for stage in step.stages}
        for stage in step.stages:
            weights = {slot: float(weight) for slot, weight in stage.rate}
            first = EarlierSlot(0, weights.pop(0, 0.0), 0.0, start)
            others = [
                EarlierSlot(slot, weight, owners[slot].share, owners[slot].time) for slot, weight in weights.items()
            ]
            stage.earlier = (first, *others, *[first._replace(weight=0.0)] * (most - 1 - len(others)))


def _is_of_third_order(tableau: Tableau) -> bool:
    """Its quadrature is."""
    shares = np.asarray(tableau.c)
    return bool(np.allclose([tableau.b @ shares, tableau.b @ shares**2], [1 / 2, 1 / 3]))


def _halfway(tableau: Tableau, is_implied: bool = False) -> Array:
    """Weights for half a step: of third order if the stages allow it, and otherwise of second.

    A state that `is_implied` is a nonlinear function of what the scheme integrates, which costs one more condition.
    """
    matrix = np.asarray(tableau.A)
    shares = matrix.sum(axis=1)
    if is_implied:
        conditions = np.array([shares**0, shares, np.linalg.solve(matrix, shares**2)])
        return np.asarray(np.linalg.lstsq(conditions, [1 / 2, 1 / 8, 1 / 4], rcond=None)[0])
    conditions, sums = np.array([shares**0, shares, shares**2, matrix @ shares]), [1 / 2, 1 / 8, 1 / 24, 1 / 48]
    kept = 4 if np.linalg.matrix_rank(conditions) == 4 else 2
    return np.asarray(np.linalg.lstsq(conditions[:kept], sums[:kept], rcond=None)[0])


def _by_simpson(
    stages: list[Stage], start: float, end: float, length: float, middle: Array, last: Array, with_rates: bool
) -> None:
    """Rates are those of the parabola through the three states."""
    first = np.eye(len(last))[0]
    bend, points = 4 * middle - 2 * (first + last), []
    for share, weight, state in (0.0, 1 / 6, first), (0.5, 2 / 3, middle), (1.0, 1 / 6, last):
        rate = _sparse((last - first + (1 - 2 * share) * bend) / length) if with_rates else ()
        points.append((share, weight * length, _sparse(state), rate))
    _move_objective(stages, start, end, points)


def _by_two_points(
    stages: list[Stage], start: float, end: float, length: float, tableau: Tableau, last: Array, traits: Traits
) -> None:
    """Those of the default scheme. Each node keeps the weight that its control has in the equation."""
    first, weight = np.eye(len(last))[0], float(np.clip((1 - np.dot(tableau.b, tableau.c)) / (1 - INNER), 0, 1))
    inner = _sparse(first + INNER * (last - first))
    if traits.integrates_inner_states:
        inner = ((_inner_stage(stages, start, end, length, tableau).slot, 1.0),)
    rate = _sparse((last - first) / length) if traits.integrates_rates else ()
    points = [(INNER, weight * length, inner, rate), (1.0, (1 - weight) * length, _sparse(last), rate)]
    _move_objective(stages, start, end, points)


def _move_objective(
    stages: list[Stage], start: float, end: float, points: list[tuple[float, float, Combination, Combination]]
) -> None:
    """From the stages to points with a share of the step, a weight, a state and a rate. The last is the step's end."""
    index = stages[0].step
    for stage in stages:
        stage.weight = 0.0
    for share, weight, state, rate in points:
        stages.append(Stage(start + share * (end - start), index, share, state, rate, weight=weight))
    stages[-1].node, stages[-1].time = index + 1, end


def _rosenbrock_step(index: int, start: float, end: float, length: float, tableau: Tableau) -> TimeStep:
    """The stages of a DIRK, whose values are no states at any time. So the objective gets Simpson's rule instead."""
    matrix, points, count = np.asarray(tableau.A), np.asarray(tableau.points), len(tableau.b)
    unit = np.eye(count + 1)
    increments = np.linalg.solve(matrix, unit[1:] - unit[0])  # the rates times the length, by slot
    stages = [] if index else [Stage(start, 0, 0.0, _sparse(unit[0]), (), node=0)]
    for i, share in enumerate(tableau.c):
        rate = increments[i] / length
        stage = Stage(start + share * (end - start), index, share, (), _sparse(rate * (1 - unit[i + 1])))
        stage.shift, stage.slot, stage.kind = (1.0, rate[i + 1]), i + 1, matrix[i, i]
        stage.point, stage.drift = _sparse(unit[0] + points[i] @ increments), matrix[i].sum() - share
        stages.append(stage)
    middle, last = (unit[0] + weights @ increments for weights in (_halfway(tableau), np.asarray(tableau.b)))
    _by_simpson(stages, start, end, length, middle, last, with_rates=False)
    return TimeStep(stages, [_sparse(last)])


def _sparse(coefficients: Array) -> Combination:
    kept = np.flatnonzero(np.abs(coefficients) > 1e-14 * np.abs(coefficients).max())
    return tuple((int(slot), float(coefficients[slot])) for slot in kept)

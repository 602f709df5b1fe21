"""The stages of Newmark's schemes for a second derivative in time: average acceleration, and central differences."""

from itertools import pairwise

import numpy as np

from pde_tr.equations.in_time.runge_kutta import INNER, Traits, lengths_of
from pde_tr.equations.stages import Combination, Factor, Stage, TimeStep
from pde_tr.optimize.vectors import Array
from pde_tr.problem.time_grid import trapezoid_weights

Masks = tuple[Array, Array, Array]
"""Of the unknowns whose highest derivative in time is of order 0, 1 and 2."""


def average_acceleration(times: Array, masks: Masks | None, traits: Traits) -> list[TimeStep]:
    """A step is handed state, rate and acceleration. The first finds each field's highest derivative for itself."""
    weights, steps = trapezoid_weights(times), []
    first = Stage(times[0], 0, 0.0, _slot(0), _slot(1), (0.0, 0.0, 1.0), 2, weight=weights[0], node=0, masks=masks)
    handed = _slot(0), _slot(1), _slot(2)
    at_start = handed
    if masks is not None:
        first.state = ((0, 1 - masks[0]),)
        at_start = (*first.state, (2, masks[0])), (*first.rate, (2, masks[1])), ((2, masks[2]),)
    for index, length in enumerate(lengths_of(times)):
        known = handed if index else at_start
        stage = _stage(times[index + 1], index, 1.0, length, known, 3)
        stage.weight, stage.node = weights[index + 1], index + 1
        outputs = [_slot(3), (*stage.rate, (3, 2 / length)), (*stage.acceleration, (3, 4 / length**2))]
        stages = [stage] if index else [first, stage]
        if traits.integrates_inner_states or traits.constrains_inner_states:
            # A step sees only the mean of a control, so a zigzag shows only in a shorter one.
            inner = _stage(times[index] + INNER * length, index, INNER, INNER * length, known, 4)
            inner.is_auxiliary, inner.is_inner = True, traits.constrains_inner_states
            stages.append(inner)
        if traits.integrates_inner_states:
            first.weight, inner.weight, stage.weight = 0.0, (1 - INNER) * length, INNER * length
        elif traits.integrates_slopes:
            stage.weight = length / 2
            stages += [Stage(times[index], index, 0.0, _slot(0), _slot(1), weight=length / 2)] * bool(index)
        steps.append(TimeStep(stages, outputs))
    return steps


def _stage(time: float, index: int, share: float, length: float, known: tuple[Combination, ...], slot: int) -> Stage:
    """It lies `length` after the `known` state, rate and acceleration."""
    state, rate, acceleration = known
    return Stage(
        time,
        index,
        share,
        (),
        _mixed((-2 / length, state), (-1.0, rate)),
        (1.0, 2 / length, 4 / length**2),
        slot,
        kind=share,
        acceleration=_mixed((-4 / length**2, state), (-4 / length, rate), (-1.0, acceleration)),
    )


def central_differences(times: Array, traits: Traits) -> list[TimeStep]:
    """The equation at a node gives the next state. A step is handed its state and the one before; the first, a rate."""
    length, weights, steps = (times[-1] - times[0]) / (len(times) - 1), trapezoid_weights(times), []
    for index, (start, end) in enumerate(pairwise(times)):
        stage = Stage(start, index, 0.0, _slot(0), (), slot=2, kind=1.0, weight=weights[index], node=index)
        stage.ahead = Stage(end, index, 1.0, (), ())
        if index:
            stage.rate, stage.acceleration = ((1, -0.5 / length),), ((0, -2 / length**2), (1, 1 / length**2))
            stage.shift = 0.0, 0.5 / length, 1 / length**2
        else:
            stage.rate, stage.acceleration = _slot(1), ((0, -2 / length**2), (1, -2 / length))
            stage.shift = 0.0, 0.0, 2 / length**2
        steps.append(TimeStep([stage], [_slot(2), _slot(0)]))
        if index and traits.integrates_slopes:  # the end of the step before, whose rate is known only now
            stage.weight, rate = length / 2, (*stage.rate, (2, stage.shift[1]))
            steps[-1].stages.append(Stage(start, index - 1, 1.0, _slot(0), rate, weight=length / 2))
    assert stage.shift is not None
    acceleration = *stage.acceleration, (2, stage.shift[2])
    rate = _mixed((1.0, (*stage.rate, (2, stage.shift[1]))), (length, acceleration))
    steps[-1].stages.append(Stage(end, index, 1.0, _slot(2), rate, weight=weights[-1], node=index + 1))
    return steps


def _slot(index: int) -> Combination:
    return ((index, 1.0),)


def _mixed(*parts: tuple[float, Combination]) -> Combination:
    sums: dict[int, Factor] = {}
    for factor, combination in parts:
        for slot, coefficient in combination:
            sums[slot] = sums.get(slot, 0.0) + np.multiply(factor, coefficient)
    return tuple(sums.items())

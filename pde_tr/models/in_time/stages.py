"""A Runge-Kutta step as linear combinations of slots, so that one sweep and its transpose serve every scheme.

The first slots are what the step is handed: the state, and its rate if the scheme starts explicitly. Each stage that
solves adds a slot. A stage's state and rate, and what the step hands on, are combinations of slots.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from pde_tr.problem.time_grid import SCHEMES, Tableau
from pde_tr.trust_region.vectors import Array

Factor = float | Array
Combination = tuple[tuple[int, Factor], ...]

# The diagonal entry of a closing stage. It changes the step by this share of itself, which is the root of round-off.
CLOSING = 1e-8
# L-stable and of second order (Verwer, Spee, Blom and Hundsdorfer's ROS2).
_GAMMA = SCHEMES["sdirk2"].c[0]
ROS2 = Tableau([[_GAMMA, 0.0], [1 - 2 * _GAMMA, _GAMMA]], [0.5, 0.5], [0.0, 1.0], points=[[0.0, 0.0], [1.0, 0.0]])


@dataclass(frozen=True)
class Traits:
    """What a problem asks of its steps."""

    has_algebraic_rows: bool
    has_control_in_time: bool
    has_differences: bool
    """Whether a `Dt` is a difference of its operand's values. Every slot must then be a state."""
    integrates_rates: bool
    has_boundary: bool
    has_varying_boundary: bool
    has_steered_boundary: bool
    """Whether a control in time sets Dirichlet values."""


class Earlier(NamedTuple):
    """A slot's part in a stage's rate, and the time whose state it is."""

    slot: int
    weight: float
    share: float
    time: float


@dataclass
class Stage:
    time: float
    step: int
    share: float
    """How far along the step the time lies."""
    state: Combination
    rate: Combination
    """Both leave out the stage's own slot, whose coefficients are `shift`."""
    shift: tuple[float, ...] | None = None
    slot: int = -1
    kind: float = 0.0
    """Stages of one kind in steps of one length have the same shift."""
    weight: float = 0.0
    node: int | None = None
    """The node of the time grid whose state this stage holds."""
    terms: list[Any] = field(default_factory=list)
    point: Combination = ()
    drift: float = 0.0
    """In a Rosenbrock stage: the state at which the equation is evaluated, and the share of the step by which its
    linearisation moves on in time."""
    acceleration: Combination = ()
    masks: tuple[Array, ...] | None = None
    """They replace `shift`, if the own slot holds another derivative for each field."""
    ahead: "Stage | None" = None
    """The time whose state the own slot is, if that is not the stage's."""
    earlier: tuple[Earlier, ...] = ()
    """For differences: `rate` again, from slot 0 on. All stages have equally many."""
    lag: float = 0.0
    """For differences: the share of the equation that is taken at the start of the step."""

    @property
    def is_closing(self) -> bool:
        """Whether it only finds the state that the step's rates lead to. Its own rate means nothing."""
        return self.kind == CLOSING

    @cached_property
    def shares(self) -> list[Factor | None]:
        """Of the own slot in the state and in each rate. `None` stands for zero."""
        return [*self.masks] if self.masks else [share or None for share in self.shift or (0.0,) * 3]

    @property
    def known(self) -> tuple[Combination, ...]:
        return self.state, self.rate, self.acceleration

    @property
    def held(self) -> Factor | None:
        """Where the own slot is a state, and so takes the Dirichlet values."""
        return self.masks[0] if self.masks else 1.0 if self.kind else None


@dataclass
class Step:
    stages: list[Stage]
    outputs: list[Combination]


def scaled(factor: Factor, values: Array) -> Array:
    return values if isinstance(factor, float) and factor == 1 else factor * values


def combine(combination: Combination, slots: Sequence[Array]) -> Any:
    """An array, or 0.0 if the combination is empty."""
    result = None
    for slot, coefficient in combination:
        part = scaled(coefficient, slots[slot])
        result = part if result is None else result + part
    return 0.0 if result is None else result


def lengths_of(times: Array) -> list[float]:
    """Steps that differ by round-off get one length, so that they share their factors."""
    lengths = [0.0]
    for length in np.diff(times):
        lengths.append(length if abs(length - lengths[-1]) > 1e-12 * abs(times[-1] - times[0]) else lengths[-1])
    return lengths[1:]


def steps_of(times: Array, tableau: Tableau, traits: Traits) -> list[Step]:
    steps, damped = [], _damped_steps(tableau, traits, len(times) - 2)
    carries_rate = tableau.starts_explicitly and not traits.has_differences
    # Unless it is stiffly accurate, a scheme extrapolates the state to the node. That is wrong for the inverse of a
    # nonlinear operand of Dt. And if it does not damp, it keeps for ever what it once misses of a Dirichlet value.
    keeps_misses = traits.has_boundary and not tableau.forgets_stiff_modes
    for index, ((start, end), length) in enumerate(zip(pairwise(times), lengths_of(times), strict=True)):
        place = index, start, end, length
        own = tableau if index not in damped else SCHEMES["sdirk2"] if tableau.points is None else ROS2
        if own.points is not None:
            steps.append(_rosenbrock_step(*place, own))
        elif own.starts_explicitly and traits.has_differences:
            steps.append(_lagged_step(*place, own, traits))
        else:
            closes = traits.has_differences or (keeps_misses and (index == 0 or traits.has_varying_boundary))
            steps.append(_step(*place, own, traits, carries_rate, closes and not own.is_stiffly_accurate))
    if traits.has_differences:
        _list_earlier(steps, times)
    return steps


def _damped_steps(tableau: Tableau, traits: Traits, last: int) -> set[int]:
    """The steps that an L-stable scheme of second order takes instead."""
    if traits.has_control_in_time and not tableau.forgets_stiff_modes:
        # Rannacher's remedy, for the state and for the adjoint. Otherwise the control's first value, or a zigzag,
        # reaches the final state through stiff modes, which the equation itself forgets at once.
        return {0, last}
    # The initial value need not fit the algebraic equations or the boundary values, so these must not be read there.
    reads_start = tableau.starts_explicitly or (traits.has_control_in_time and not tableau.charges_every_control)
    return {0} if reads_start and (traits.has_algebraic_rows or traits.has_steered_boundary) else set()


def _step(
    index: int,
    start: float,
    end: float,
    length: float,
    tableau: Tableau,
    traits: Traits,
    carries_rate: bool,
    closes: bool,
) -> Step:
    matrix, count = np.asarray(tableau.A), len(tableau.b)
    unit = np.eye(count + 2)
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
        state = unit[slot]
    if not _keeps_quadrature(tableau, traits):
        middle = unit[0] + _halfway(tableau) @ increments if _is_of_third_order(tableau) else None
        _requadrature(stages, start, end, length, tableau, middle, state, traits.integrates_rates)
    elif ends_at_node:
        stages[-1].node, stages[-1].time = index + 1, end
    else:
        stages.append(Stage(end, index, 1.0, _sparse(state), (), node=index + 1))
    return Step(stages, [_sparse(state), _sparse(rates[-1])] if carries_rate else [_sparse(state)])


def _lagged_step(index: int, start: float, end: float, length: float, tableau: Tableau, traits: Traits) -> Step:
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
    if traits.integrates_rates or not _keeps_quadrature(tableau, traits):
        _requadrature(stages, start, end, length, tableau, None, unit[-1], traits.integrates_rates)
    else:
        stages[-1].node, stages[-1].time = index + 1, end
    return Step(stages, [_sparse(unit[-1])])


def _list_earlier(steps: list[Step], times: Array) -> None:
    most = 1 + max(sum(slot > 0 for slot, _ in stage.rate) for step in steps for stage in step.stages)
    for step, start in zip(steps, times, strict=False):
        owners = {stage.slot: stage for stage in step.stages}
        for stage in step.stages:
            weights = {slot: float(weight) for slot, weight in stage.rate}
            first = Earlier(0, weights.pop(0, 0.0), 0.0, start)
            others = [Earlier(slot, weight, owners[slot].share, owners[slot].time) for slot, weight in weights.items()]
            stage.earlier = (first, *others, *[first._replace(weight=0.0)] * (most - 1 - len(others)))


def _keeps_quadrature(tableau: Tableau, traits: Traits) -> bool:
    return tableau.charges_every_control if traits.has_control_in_time else tableau.integrates_safely


def _is_of_third_order(tableau: Tableau) -> bool:
    """Its quadrature is."""
    shares = np.asarray(tableau.c)
    return bool(np.allclose([tableau.b @ shares, tableau.b @ shares**2], [1 / 2, 1 / 3]))


def _halfway(tableau: Tableau) -> Array:
    """Weights for half a step: of third order if the stages allow it, and otherwise of second."""
    matrix = np.asarray(tableau.A)
    shares = matrix.sum(axis=1)
    conditions, sums = np.array([shares**0, shares, shares**2, matrix @ shares]), [1 / 2, 1 / 8, 1 / 24, 1 / 48]
    kept = 4 if np.linalg.matrix_rank(conditions) == 4 else 2
    return np.asarray(np.linalg.lstsq(conditions[:kept], sums[:kept], rcond=None)[0])


def _requadrature(
    stages: list[Stage],
    start: float,
    end: float,
    length: float,
    tableau: Tableau,
    middle: Array | None,
    last: Array,
    with_rates: bool,
) -> None:
    """Moves the objective from the stages to the ends of their step, and with a `middle` state to Simpson's rule.

    Each end keeps the weight that its control has in the equation. Rates are those of the interpolating polynomial.
    """
    index, first, mean = stages[0].step, np.eye(len(last))[0], float(np.clip(np.dot(tableau.b, tableau.c), 0, 1))
    for stage in stages:
        stage.weight = 0.0
    bend = 0.0 if middle is None else 4 * middle - 2 * (first + last)
    rule = [(0.0, first, 1 - mean), (1.0, last, mean)]
    if middle is not None:
        rule = [(0.0, first, 1 / 6), (0.5, middle, 2 / 3), (1.0, last, 1 / 6)]
    for share, state, weight in rule:
        rate = _sparse((last - first + (1 - 2 * share) * bend) / length) if with_rates else ()
        stages.append(Stage(start + share * (end - start), index, share, _sparse(state), rate, weight=length * weight))
    stages[-1].node, stages[-1].time = index + 1, end


def _rosenbrock_step(index: int, start: float, end: float, length: float, tableau: Tableau) -> Step:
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
    _requadrature(stages, start, end, length, tableau, middle, last, with_rates=False)
    return Step(stages, [_sparse(last)])


def _sparse(coefficients: Array) -> Combination:
    kept = np.flatnonzero(np.abs(coefficients) > 1e-14 * np.abs(coefficients).max())
    return tuple((int(slot), float(coefficients[slot])) for slot in kept)

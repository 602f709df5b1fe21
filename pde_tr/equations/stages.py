"""A state equation as a list of steps, each a list of implicit stages. A steady equation has one step of one stage.

The first slots of a step are what it is handed. Each stage that solves adds a slot. A stage's state and rate, and what
the step hands on, are linear combinations of slots, so that one sweep and its transpose serve every scheme.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from pde_tr.fem.nodal import add
from pde_tr.optimize.vectors import Array

Factor = float | Array
Combination = tuple[tuple[int, Factor], ...]
Slots = list[Array]
Weights = list[Array | None]
"""Derivatives of one number, by each slot or by each variable. `None` stands for zero."""


@dataclass(frozen=True)
class Sample:
    """One term at one stage."""

    index: int
    """The term's place in `objective` followed by `final_objective`."""
    term: Any
    """A `Term`, or for a first derivative anything with its `gradient`."""
    weight: float
    load_data: Callable[[], None] | None = None
    is_running: bool = False
    """Whether it stands for a share of an integral over the step, and not for a value at a node."""


class EarlierSlot(NamedTuple):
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
    terms: list[Sample] = field(default_factory=list)
    point: Combination = ()
    drift: float = 0.0
    """In a Rosenbrock stage: the state at which the equation is evaluated, and the share of the step by which its
    linearisation moves on in time."""
    acceleration: Combination = ()
    masks: tuple[Array, ...] | None = None
    """They replace `shift`, if the own slot holds another derivative for each field."""
    ahead: "Stage | None" = None
    """The time whose state the own slot is, if that is not the stage's."""
    earlier: tuple[EarlierSlot, ...] = ()
    """For differences: `rate` again, from slot 0 on. All stages have equally many."""
    lag: float = 0.0
    """For differences: the share of the equation that is taken at the start of the step."""
    is_inner: bool = False
    """Whether constraints on the state hold at it, although it is no node."""
    is_auxiliary: bool = False
    """Whether it solves, but is none of the scheme's own stages."""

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
class TimeStep:
    stages: list[Stage]
    outputs: list[Combination]

    @cached_property
    def slot_count(self) -> int:
        return 1 + max(stage.slot for stage in self.stages)


def scaled(factor: Factor, values: Array) -> Array:
    return values if isinstance(factor, float) and factor == 1 else factor * values


def combine(combination: Combination, slots: Sequence[Array]) -> Any:
    """An array, or 0.0 if the combination is empty."""
    result = None
    for slot, coefficient in combination:
        part = slots[slot] if type(coefficient) is float and coefficient == 1 else coefficient * slots[slot]
        result = part if result is None else result + part
    return 0.0 if result is None else result


def spread(sums: Weights, combination: Combination, weight: Array | None) -> None:
    if weight is not None:
        for slot, coefficient in combination:
            sums[slot] = add(sums[slot], scaled(coefficient, weight))


def handed_on(step: TimeStep, slots: Slots) -> Slots:
    return [combine(output, slots) for output in step.outputs]

"""All that the parts of a plan tell each other: the state of a run, and what a step has found."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import inf
from typing import Generic

from pde_tr.optimize.model import E, Step
from pde_tr.optimize.space import Space
from pde_tr.optimize.vectors import Primal
from pde_tr.precision import BACKWARD_ERROR, ROUND_OFF
from pde_tr.safeguards import STATE_ERROR

MOST_IDLE = 25  # [tuned] idle iterations: enough for rejected steps to shrink a radius by twenty orders of magnitude
AT_REST = 3  # [tuned] idle iterations that change nothing but round-off
NOISIEST = 1e-4  # [tuned] of how much the objective varies: noise above that would leave nothing to optimise
Columns = Mapping[str, float | str | None]


@dataclass(frozen=True)
class Criterion:
    """The stopping criterion: the tolerances, and what a criticality is measured against."""

    rtol: float
    gtol: float
    reference: float
    value_scale: float
    """Round-off in values is reckoned from it."""
    weights: tuple[float, ...] = ()
    """Put controls and components of different units on one footing. Empty if there is no need."""
    balanced_reference: float = 0.0
    """The reference in the norm with those weights."""
    is_doubted: bool = True
    """Until the reference has been held against the objective near its optimum."""
    round_off: float = 0.0
    """The noise in the criticality, once that has been measured."""
    discretisation: float = 0.0
    """A criticality that is small beside the error of the grids."""
    sufficient: float = 0.0
    """The criticality of an iterate that the default tolerance accepts, since little is left to gain from it."""

    @property
    def tolerance(self) -> float:
        return max(self.gtol, self.rtol * self.reference, self.round_off, self.discretisation, self.sufficient)

    def rebased(self, reference: float) -> "Criterion":
        return replace(
            self, reference=reference, balanced_reference=self.balanced_reference * reference / (self.reference or inf)
        )


@dataclass(frozen=True)
class Outcome:
    """Of the last iteration."""

    length: float
    reduction: float | None
    ratio: float | None
    accepted: bool
    cg_iterations: int
    criticality_before: float = inf
    failure: str | None = None
    """Why the trial point could not be evaluated."""
    columns: Columns = field(default_factory=dict)


@dataclass(frozen=True)
class State(Generic[E]):
    here: E
    criterion: Criterion
    origin: Primal
    """Where the run started, in this level's space."""
    radius: float = inf
    """At first no step is limited, so that no unit of length has to be guessed."""
    iteration: int = 0
    idle: int = 0
    """Iterations since the value or the criticality last fell noticeably."""
    best_criticality: float = inf
    last: Outcome | None = None
    """`None` at the start, and after the problem has been revised."""
    revision: int = 0
    """Counts the changes of level and penalty, after which what was learnt of the objective no longer holds."""
    is_spent: bool = False
    """No further step on this problem is worth trying."""
    below: E | None = None
    """A solution on a coarser level."""
    is_coarse: bool = False
    """Whether a finer level is certain to follow."""
    leeway: float = 1.0
    """The multiple of the tolerance that is enough on this level."""
    is_feasible: bool = True
    defect_cost: float = inf
    """The most that the constraints' defects may change the objective, at their multipliers."""
    milestone: float = 0.0
    """The criticality at which the penalties will change next. No step need aim lower."""

    @property
    def criticality(self) -> float:
        return self.here.criticality

    @property
    def tolerance(self) -> float:
        return self.criterion.tolerance

    @cached_property
    def space(self) -> Space:
        """That of the trust region, in which all controls count."""
        return self.here.space.balanced(self.criterion.weights)

    @cached_property
    def shortfall(self) -> float:
        """By what factor the criticality must still fall. A control with large units may not be left behind."""
        criticality, criterion = self.criticality, self.criterion
        if criterion.balanced_reference and not self.is_at_rest:
            balanced = self.space.dual_norm(self.here.slope) / criterion.balanced_reference
            criticality = max(criticality, balanced * criterion.reference)
        return criticality / (self.leeway * self.tolerance) if self.tolerance else inf if criticality else 0.0

    @property
    def is_done(self) -> bool:
        """On this level."""
        return self.shortfall <= 1 and self.is_feasible

    @cached_property
    def value_noise(self) -> float:
        return self.noise_at_most(1.0)

    @cached_property
    def _span(self) -> float:
        return self.here.space.norm(self.here.point) or self.here.space.norm(self.origin)

    def noise_at_most(self, doubt: float, step_length: float = 0.0) -> float:
        """`doubt` times the usual noise in values. An offset of the objective adds its last bits, and nothing else."""
        here = self.here
        usual = doubt * (noise_in(here.value, self.criterion.value_scale) + 10 * here.looseness * abs(here.value))
        span = self._span or step_length
        return max(min(usual, NOISIEST * self.criterion.reference * span or inf), ROUND_OFF * abs(here.value))

    @property
    def is_at_rest(self) -> bool:
        """Whether steps no longer change anything. A few that were too long, and rejected, do not show that."""
        change = self.last.reduction if self.last else None
        return self.idle >= (AT_REST if change is not None and abs(change) <= self.value_noise else MOST_IDLE)

    def revised(self, here: E) -> "State[E]":
        """With another objective on the same level."""
        changed = replace(self, here=here, radius=inf, idle=0, best_criticality=inf, last=None, is_spent=False)
        return replace(changed, revision=self.revision + 1)

    def moved_up(self, here: E, origin: Primal) -> "State[E]":
        """On a finer level, whose round-off is another."""
        criterion = replace(self.criterion, round_off=0.0, discretisation=0.0)
        return State(here, criterion, origin, iteration=self.iteration, revision=self.revision + 1, below=self.here)


def noise_in(value: float, value_scale: float) -> float:
    """The error of its state, and the round-off of its terms, which a value keeps as it tends to zero."""
    return 10 * STATE_ERROR * abs(value) + BACKWARD_ERROR * value_scale


@dataclass(frozen=True)
class Trial(Generic[E]):
    step: Step
    length: float
    there: E | None
    """`None` if the objective could not be evaluated, or the step promised nothing."""
    actual: float
    failure: str | None = None

    @property
    def ratio(self) -> float:
        return -inf if self.there is None else self.actual / self.step.predicted


@dataclass(frozen=True)
class Verdict(Generic[E]):
    trial: Trial[E]
    onward: E | None
    """Where to go on from. `None` rejects the step."""
    radius: float
    columns: Columns = field(default_factory=dict)
    """For the step's row of the history."""
    is_spent: bool = False

"""Constraints around any method: between its steps, multipliers are updated and penalties raised.

The default is an augmented Lagrangian. The cubic Moreau-Yosida penalty of Ulbrich's slides has no multipliers to update,
and its weight γ rises whenever the criticality has fallen below a(γ) = (γ / first γ)^(-1/2), relative to the start.
A constraint has no penalty until it is first violated. Each component of a vector counts as a constraint of its own.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import inf
from typing import ClassVar

import numpy as np

from pde_tr.objective.model import Model, Solution
from pde_tr.optimize.augmented_lagrangian import ENOUGH_PROGRESS, PENALTY_GROWTH
from pde_tr.optimize.plan import Reviser
from pde_tr.optimize.probes import Probe
from pde_tr.optimize.state import MOST_IDLE, Columns, Criterion, State
from pde_tr.optimize.status import Ending, Status
from pde_tr.optimize.vectors import Array
from pde_tr.precision import ROUND_OFF
from pde_tr.safeguards import PATIENCE
from pde_tr.strategies.constraints.calibration import LEAST_SPAN, STIFFNESS, calibration, control_span
from pde_tr.strategies.constraints.dual_newton import DualNewton
from pde_tr.terms.constraints import FIELD_TOLERANCE, NUMBER_TOLERANCE, Constrained, Limit, Penalty

COARSE_TOLERANCE = 1e-3  # [tuned] the next level will be off by more
# [tuned] A round ends at this relative criticality for each relative defect.
ROUND = 0.3
# [tuned] a factor on the reference and on the control's norm, past which a penalty is calibrated anew
RECALIBRATION = 3.0
SLIDES_RULE = 10.0  # [tuned] the slides leave open the factor between the criticality and a(γ)
# [tuned] Infeasible, if so many raises in a row leave this share of the violation under a weight so far above the first.
STUCK_RAISES, STUCK, HUGE_WEIGHT, MOST_RAISES = 3, 0.95, 1e4, 24


@dataclass
class PenaltyHistory:
    """What has become of one constraint."""

    first_weight: float = 0.0
    sensitivity: float = 0.0
    """How fast its values change with the control, on the level where that was measured."""
    variation: float = 0.0
    reference: float = 0.0
    size: float = 0.0
    """The reference for the criticality, and the control's norm, at that time."""
    defect: float = inf
    violations: list[float] = field(default_factory=list)
    """At each raise of the penalty on this level."""


@dataclass
class PenaltyHistories:
    key: ClassVar[str] = "multipliers"
    courses: list[PenaltyHistory]
    is_level_seen: bool = True
    objective: float = inf
    worth: float = 0.0
    """For a design: the objective at the last update, and what its material is worth."""


@dataclass(frozen=True)
class ConstraintComponent:
    """One component of a constraint, at a solution."""

    place: int
    component: int
    met: Constrained
    history: PenaltyHistory
    cost: float = inf
    """The most that its defect may change the objective."""

    @property
    def defect(self) -> float:
        return float(self.met.defects[self.component])

    @property
    def violation(self) -> float:
        return float(self.met.violations[self.component])

    @property
    def weight(self) -> float:
        return float(self.met.penalty.weights[self.component])

    @property
    def scale(self) -> float:
        """The control's span may be all offset, or nothing where the constraint holds it at a start of zero. So it is
        held against what shows at the constraint itself: its values' spread, and how far the objective pushes them."""
        limit, values = self.met.limit, self.met.values
        multiplier = float(limit.maxima(np.abs(self.met.penalty.multipliers))[self.component])
        spanned = min(self.history.variation, float(self.met.sizes[self.component]) or inf)
        if self.history.first_weight and not (
            limit.is_cubic or limit.is_number
        ):  # a number's tolerance has that margin
            spread = float((limit.maxima(values) + limit.maxima(-values))[self.component])
            # By the mean multiplier: at an isolated point, the largest grows without limit as the grids are refined.
            mass, extent = (
                limit.integrals(each) for each in (np.abs(self.met.penalty.multipliers), np.ones_like(values))
            )
            pushed = STIFFNESS * float((mass / extent)[self.component]) / self.history.first_weight + self.violation
            spanned = float(np.clip(max(pushed, spread), LEAST_SPAN * spanned, spanned))
        return max(spanned, multiplier / (self.weight or inf))

    @property
    def tolerance(self) -> float:
        limit = self.met.limit
        noise = ROUND_OFF * float(limit.maxima(np.abs(self.met.values))[self.component])
        usual = limit.stated.tolerance or max(
            (NUMBER_TOLERANCE if limit.is_number else FIELD_TOLERANCE) * self.scale, noise
        )
        mass = float(limit.integrals(np.abs(self.met.estimates))[self.component]) if self.cost < inf else 0.0
        return min(usual, max(self.cost / mass, noise)) if mass else usual

    def allowed(self, is_coarse: bool) -> float:
        return max(self.tolerance, is_coarse * COARSE_TOLERANCE * self.scale)

    @property
    def slides_level(self) -> float:
        """a(γ)."""
        return (self.history.first_weight / self.weight) ** 0.5 if self.weight else 1.0


class Multipliers(Reviser[Solution]):
    memory: PenaltyHistories

    def __init__(self, limits: Sequence[Limit], probe: Probe, newton: DualNewton | None = None) -> None:
        self.probe, self.newton = probe, newton
        self.memory = PenaltyHistories([PenaltyHistory() for limit in limits for _ in range(limit.components)])
        self.model: Model | None = None
        self.round_began = -1, inf
        """The revision, and its first criticality."""

    def _components(self, state: State[Solution]) -> Iterator[ConstraintComponent]:
        courses, cost = iter(self.memory.courses), state.defect_cost / len(self.memory.courses)
        for place, met in enumerate(state.here.constraints):
            yield from (
                ConstraintComponent(place, component, met, next(courses), cost)
                for component in range(met.limit.components)
            )

    def _unmet(self, state: State[Solution]) -> list[ConstraintComponent]:
        return [each for each in self._penalisable(state) if each.defect > each.allowed(state.is_coarse)]

    def _penalisable(self, state: State[Solution]) -> list[ConstraintComponent]:
        return [each for each in self._components(state) if not each.met.limit.is_exact]

    def assess(self, state: State[Solution]) -> State[Solution]:
        if self.model is not state.here.model:
            self.memory.is_level_seen, self.model = self.model is None, state.here.model
            for history in self.memory.courses:
                history.defect, history.violations, history.sensitivity = inf, [], 0.0
        for history in self.memory.courses:
            if history.sensitivity and (span := control_span(state)):
                history.variation = history.sensitivity * span
        unmet = [each for each in self._unmet(state) if each.weight and each.scale]
        shares = [each.slides_level / SLIDES_RULE for each in unmet if each.met.limit.is_cubic]
        share = (
            min(shares) if shares else ROUND * min(max((each.defect / each.scale for each in unmet), default=0.0), 1.0)
        )
        if self.round_began[0] != state.revision:
            self.round_began = state.revision, state.criticality
        milestone = max(min(share * state.criterion.reference, ROUND * self.round_began[1]), state.tolerance)
        return replace(state, is_feasible=not self._unmet(state), milestone=milestone)

    def revise(self, state: State[Solution]) -> State[Solution] | Ending | None:
        items = list(self._components(state))
        reference = state.criterion.balanced_reference or state.criterion.reference
        sizes = [each.history.size for each in items if each.history.reference > RECALIBRATION * reference > 0]
        norm = state.here.space.norm(state.here.point) if sizes else 0.0
        if any(not size / RECALIBRATION < norm < size * RECALIBRATION for size in sizes):
            self.memory.courses = [PenaltyHistory() for _ in items]
            return state.revised(state.here.under(()))
        unmet, newton = self._unmet(state), self.newton if self.newton and self.newton.is_in_charge(state) else None
        if unknown := [each for each in unmet if not each.history.variation or not (each.weight or newton)]:
            return self._calibrated(state, unknown)
        if newton:
            self.memory.is_level_seen = True
            rows = np.array([[each.allowed(state.is_coarse), each.history.first_weight] for each in items]).T
            ends = np.cumsum([each.limit.components for each in state.here.constraints])[:-1]
            return newton.revise(state, np.split(rows[0], ends), np.split(rows[1], ends))
        if not self.memory.is_level_seen:
            self.memory.is_level_seen = True
            if relaxed := self._relaxed(state):
                return relaxed
        is_over = (
            state.shortfall <= 1
            or state.idle >= (PATIENCE if state.last and state.last.accepted else MOST_IDLE)
            or state.is_spent
            or (state.last and state.criticality <= state.milestone)
        )
        if state.is_feasible or not is_over:
            return None
        if not any(map(is_stuck, items)):
            return self._updated(state)
        if not state.is_coarse:
            return Ending(Status.infeasible)
        return None if state.is_spent else replace(state, is_spent=True)  # a finer level may do better

    def _calibrated(self, state: State[Solution], items: list[ConstraintComponent]) -> State[Solution]:
        weights = [each.weights.copy() for each in state.here.penalties]
        for item in items:
            first_weight = self._calibration(state, item)
            weights[item.place][item.component] = item.weight or first_weight
        revised = self._under(state, weights, [each.multipliers for each in state.here.penalties])
        criterion = state.criterion
        if criterion.reference < 1e-3 * revised.criticality:  # at the objective's own minimum its slope is no measure
            criterion = Criterion(criterion.rtol, criterion.gtol, 0.0, 0.0)
        for item in items:
            item.history.reference = criterion.balanced_reference or criterion.reference
            item.history.size = state.here.space.norm(state.here.point)
        return replace(revised, criterion=criterion)

    def _calibration(self, state: State[Solution], item: ConstraintComponent) -> float:
        """Sets its history, and returns its first weight."""
        found, history = calibration(state, item.place, item.component, self.probe), item.history
        history.sensitivity, history.variation = found.sensitivity, found.variation
        history.first_weight = found.weight / (item.scale if item.met.limit.is_cubic else 1.0)
        return history.first_weight

    def _relaxed(self, state: State[Solution]) -> State[Solution] | None:
        """A new level finds new violations, which the last level's penalty would meet with far more than their multipliers."""
        weights, is_changed = [each.weights.copy() for each in state.here.penalties], False
        for item in self._penalisable(state):
            if item.violation > item.tolerance and not item.met.limit.is_cubic:
                largest_multiplier = item.met.limit.maxima(np.abs(item.met.penalty.multipliers))[item.component]
                if (weight := max(largest_multiplier / item.violation, item.history.first_weight)) < item.weight / 3:
                    weights[item.place][item.component], is_changed = weight, True
        return self._under(state, weights, [each.multipliers for each in state.here.penalties]) if is_changed else None

    def _updated(self, state: State[Solution]) -> State[Solution]:
        weights = [each.weights.copy() for each in state.here.penalties]
        for item in self._penalisable(state):
            history = item.history
            if item.defect > item.tolerance and (
                item.met.limit.is_cubic or item.defect > ENOUGH_PROGRESS * history.defect
            ):
                weights[item.place][item.component] *= PENALTY_GROWTH
                history.violations.append(item.violation)
            history.defect = item.defect
        multipliers = [
            each.penalty.multipliers if each.limit.is_cubic else each.estimates for each in state.here.constraints
        ]
        return self._under(state, weights, multipliers)

    def _under(self, state: State[Solution], weights: list[Array], multipliers: list[Array]) -> State[Solution]:
        return state.revised(state.here.under([Penalty(*each) for each in zip(weights, multipliers, strict=True)]))

    def mildest(self, here: Solution) -> list[Penalty]:
        """The first weights, with the multipliers that keep the derivative as it is. A cubic penalty gets none."""
        weights = (history.first_weight for history in self.memory.courses)
        return [
            Penalty(np.fromiter(weights, float, met.limit.components) * (not met.limit.is_cubic), met.estimates)
            for met in here.constraints
        ]

    def resume(self, state: State[Solution], fields: Mapping[str, object]) -> State[Solution]:
        self.model = state.here.model
        return state

    def columns(self, state: State[Solution]) -> Columns:
        return {"violation": state.here.violation, "penalty": max(each.weight for each in self._components(state))}

    def remarks(self, state: State[Solution]) -> list[str]:
        places = [
            each.met.worst_place(each.component) for each in self._penalisable(state) if each.violation > each.tolerance
        ]
        return [f"At this control, {', and '.join(places)}."] if places else []


def is_stuck(item: ConstraintComponent) -> bool:
    history, raises = item.history, len(item.history.violations)
    is_flat = raises >= STUCK_RAISES and item.violation > STUCK * max(history.violations[-STUCK_RAISES:])
    return item.violation > item.tolerance and (
        (is_flat and item.weight >= HUGE_WEIGHT * history.first_weight) or raises >= MOST_RAISES
    )

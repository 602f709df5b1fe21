"""Constraints around any method: between its steps, multipliers are updated and penalties raised.

The default is an augmented Lagrangian. The cubic Moreau-Yosida penalty of Ulbrich's slides has no multipliers to update,
and its weight γ rises whenever the criticality has fallen below a(γ) = (γ / first γ)^(-1/2), relative to the start.
"""

from dataclasses import asdict, dataclass, field, replace
from math import inf
from typing import Any

from pde_tr.levels.multipliers import from_user, to_user
from pde_tr.methods.newton import NewtonMethod
from pde_tr.methods.penalised_steps import (
    PenalisedSteps,
)
from pde_tr.models.constraints import is_constrained
from pde_tr.results.saves import Save
from pde_tr.trust_region.loop import State
from pde_tr.trust_region.model import Step
from pde_tr.trust_region.status import Status
from pde_tr.trust_region.vectors import largest, total

TOLERANCES = {True: 1e-6, False: 1e-4}  # by whether it is one number, relative to its size
FIRST_PENALTY = 10.0  # for a violation of the constraint's own size everywhere, in multiples of the objective
# Multipliers are updated at this relative criticality for each relative violation, or after so many idle iterations.
ROUND, ROUND_PATIENCE = 0.3, 5
ENOUGH_PROGRESS, GROWTH, RULE = 0.2, 10.0, 10.0
# Infeasible: so many raises in a row have left this share of the violation, although the penalty dwarfs the objective.
STUCK_RAISES, STUCK, DWARFED, MOST_RAISES = 3, 0.95, 100.0, 24


@dataclass
class Course:
    """What has become of one constraint."""

    first_weight: float
    size: float
    defect: float = inf
    violations: list[float] = field(default_factory=list)
    """At each raise of the penalty on this level."""


class Constrained(PenalisedSteps):
    def __init__(self, method: NewtonMethod) -> None:
        super().__init__(method)
        self.courses: list[Course] = []
        self.model_seen: Any = None
        self.is_reference_moving = False
        self.infeasible: str | None = None

    def begin(self) -> State:
        state = self.method.begin()
        here: Any = state.here
        earlier, reference = self.method.earlier, self.method.reference
        for limit, values in zip(here.model.limits, here.constrained, strict=True):
            size = limit.size(values) or 1.0
            extent = total(limit.comm, limit.weights.sum()) * limit.durations.sum()
            limit.penalty.weight = float(
                FIRST_PENALTY * (abs(here.value) or 1.0) / (size ** (2 + limit.is_cubic) * extent)
            )
            limit.penalty.tolerance = limit.stated.tolerance or TOLERANCES[limit.is_number] * size
            self.courses.append(Course(limit.penalty.weight, size))
        if earlier is not None and len(earlier.multipliers) == len(self.courses):
            weights = earlier._record.get("penalties") or [0.0] * len(self.courses)
            for limit, multiplier, weight in zip(here.model.limits, earlier.multipliers, weights, strict=True):
                limit.multipliers, limit.penalty.weight = from_user(limit, multiplier), weight or limit.penalty.weight
        if not is_constrained(here):
            return state
        state = self._renewed(state)
        # At the objective's own minimum its criticality is no measure. Its gradient later on, which the constraints balance, is.
        self.is_reference_moving = reference < 1e-3 * state.criticality
        if self.is_reference_moving:
            self.method.rebase(state.criticality)
        return replace(
            state, tolerance=self.method.asked_tolerance, value_scale=max(state.value_scale, abs(state.here.value))
        )

    def _renewed(self, state: State) -> State:
        """The same control under the changed penalties."""
        here = self.method.solve_on(self.method.model, state.here.point, state.here.guess)
        self.method.objective_changed(here)
        criticality = self.method.criticality(here)
        return replace(state, here=here, criticality=criticality, idle=0, best_criticality=inf, radius=inf, report={})

    def review(self, state: State) -> State:
        method, here = self.method, state.here
        if self.model_seen is not method.model:
            self.model_seen = method.model
            for course in self.courses:
                course.defect, course.violations = inf, []
            if self._relaxed(here):
                return self._renewed(state)
        if method.is_feasible(here) or not self._is_round_over(state):
            return method.review(state)
        self.infeasible = self._stuck(here)
        if self.infeasible:
            return self._given_up(state)
        return self._updated(state)

    def _relaxed(self, here: Any) -> bool:
        """A new level finds new violations, which the last level's penalty would meet with far more than their multipliers."""
        is_changed = False
        for limit, values, course in zip(here.model.limits, here.constrained, self.courses, strict=True):
            if (violation := limit.violation(values)) > limit.penalty.tolerance and not limit.is_cubic:
                weight = max(largest(limit.comm, limit.multipliers) / violation, course.first_weight)
                if weight < limit.penalty.weight / 3:
                    limit.penalty.weight, is_changed = weight, True
        return is_changed

    def _given_up(self, state: State) -> State:
        limits, reference = self.method.model.limits, self.method.reference
        weights = [limit.penalty.weight for limit in limits]
        for limit, course in zip(limits, self.courses, strict=True):
            limit.penalty.weight = course.first_weight
        if (moved := self.method.give_up_level(state)) is not state:
            self.infeasible = None
            self.method.rebase(reference)
            return replace(moved, tolerance=self.method.asked_tolerance)
        for limit, weight in zip(limits, weights, strict=True):
            limit.penalty.weight = weight
        return state

    def _is_round_over(self, state: State) -> bool:
        if state.criticality <= state.tolerance or state.idle >= ROUND_PATIENCE:
            return True
        return bool(state.criticality <= self._round_goal(state) and state.report)

    def _round_goal(self, state: State) -> float:
        """The criticality that is worth reaching before the next update."""
        here: Any = state.here
        if self.method.is_feasible(here):
            return state.tolerance
        if any(limit.is_cubic for limit in here.model.limits):
            return max(self._slides_level() * self.method.reference / RULE, state.tolerance)
        triples = zip(here.model.limits, here.constrained, self.courses, strict=True)
        defect = max(limit.defect(values) / course.size for limit, values, course in triples)
        return float(max(ROUND * min(defect, 1.0) * self.method.reference, state.tolerance))

    def _slides_level(self) -> float:
        """a(γ)."""
        pairs = zip(self.method.model.limits, self.courses, strict=True)
        return float(
            min((course.first_weight / limit.penalty.weight) ** 0.5 for limit, course in pairs if limit.is_cubic)
        )

    def _updated(self, state: State) -> State:
        here: Any = state.here
        limits, floors = here.model.limits, []
        if self.is_reference_moving:
            self._measure_reference(here)
        for limit, values, course in zip(limits, here.constrained, self.courses, strict=True):
            defect = limit.defect(values)
            if not limit.is_cubic:
                limit.multipliers = limit.estimates(values)
            if defect > limit.penalty.tolerance and (limit.is_cubic or defect > ENOUGH_PROGRESS * course.defect):
                limit.penalty.weight *= GROWTH
                course.violations.append(limit.violation(values))
            course.defect = defect
            floors.append(self._slides_level() if limit.is_cubic else defect / course.size)
        self.method.criticality_floor = min(max(floors), 1.0) * self.method.reference
        renewed = self._renewed(state)
        return replace(renewed, tolerance=self.method.asked_tolerance) if self.is_reference_moving else renewed

    def _measure_reference(self, here: Any) -> None:
        limits = here.model.limits
        saved = [(limit.penalty.weight, limit.multipliers) for limit in limits]
        for limit in limits:
            limit.penalty.weight, limit.multipliers = 0.0, 0 * limit.multipliers
        slope = here.model.controls.space.dual_norm(here.model.evaluate(here.point, here.guess).derivative)
        for limit, before in zip(limits, saved, strict=True):
            limit.penalty.weight, limit.multipliers = before
        self.method.rebase(slope or self.method.reference)

    def _stuck(self, here: Any) -> str | None:
        for limit, values, course in zip(here.model.limits, here.constrained, self.courses, strict=True):
            violation, raises = limit.violation(values), len(course.violations)
            is_stuck = raises >= STUCK_RAISES and violation > STUCK * course.violations[-STUCK_RAISES]
            is_dwarfed = abs(here.value - here.objective) >= DWARFED * abs(here.objective)
            if violation > limit.penalty.tolerance and ((is_stuck and is_dwarfed) or raises >= MOST_RAISES):
                return str(limit.worst_place(values))
        return None

    def ending(self, state: State) -> Status | None:
        return Status.infeasible if self.infeasible else self.method.ending(state)

    def propose(self, state: State) -> Step:
        # A penalty's stiff directions dominate the residual, so the others need a tighter solve than usual.
        self.method.tightest_forcing = max(0.3 * self._round_goal(state) / state.criticality, 1e-5)
        return super().propose(state)

    def row(self, state: State) -> dict[str, Any]:
        here: Any = state.here
        weights = [limit.penalty.weight for limit in here.model.limits]
        return self.method.row(state) | {
            "objective": here.objective,
            "violation": violation_at(here),
            "penalty": max(weights),
        }

    def memory_of_run(self, state: State) -> dict[str, Any]:
        return self.method.memory_of_run(state) | {
            "courses": [asdict(each) for each in self.courses],
            "penalties": [[each.penalty.weight, each.penalty.tolerance] for each in self.method.model.limits],
            "is_reference_moving": self.is_reference_moving,
            "is_level_seen": self.model_seen is self.method.model,
        }

    def fields_of_run(self) -> dict[str, Any]:
        limits = enumerate(self.method.model.limits)
        return self.method.fields_of_run() | {f"multiplier_{i}": to_user(each, each.multipliers) for i, each in limits}

    def returned_to(self, save: Save) -> "Constrained":
        self.method, memory = self.method.returned_to(save), save.record["method"]
        self.courses = [Course(**each) for each in memory["courses"]]
        self.is_reference_moving = memory["is_reference_moving"]
        self.model_seen = self.method.model if memory["is_level_seen"] else None
        saved = zip(self.method.model.limits, memory["penalties"], save.numbered("multiplier"), strict=True)
        for limit, (weight, tolerance), multiplier in saved:
            limit.penalty.weight, limit.penalty.tolerance = weight, tolerance
            limit.multipliers = from_user(limit, multiplier)
        return self


def violation_at(here: Any) -> float:
    return max(
        (limit.violation(values) for limit, values in zip(here.model.limits, here.constrained, strict=True)),
        default=0.0,
    )

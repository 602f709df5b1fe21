"""Pointwise limits on a design, by the augmented Lagrangian of Senhora, Giraldo-Londoño, Menezes and Paulino (2020).

A stiff penalty would freeze a design before its members have found their places. So the penalty begins soft, and after
every few steps the multipliers are updated and the penalty grows a little. No subproblem is solved to the end.
"""

from dataclasses import replace

import numpy as np

from pde_tr.objective.designs import material_worth
from pde_tr.objective.model import Solution
from pde_tr.optimize.augmented_lagrangian import PENALTY_GROWTH
from pde_tr.optimize.state import State
from pde_tr.optimize.status import Ending, Status
from pde_tr.strategies.constraints.multipliers import ConstraintComponent, Multipliers, is_stuck
from pde_tr.strategies.mirror_descent import NOTABLE

# The paper's first weight and its growth, for an objective and a limit of size one on a domain of size one.
FIRST_WEIGHT, GENTLE_GROWTH = 10.0, 1.1
SETTLED_GROWTH = 2.0  # [tuned] once the design no longer moves, so that three rounds gain about a digit


class GradualMultipliers(Multipliers):
    def _unmet(self, state: State[Solution]) -> list[ConstraintComponent]:
        return [each for each in self._penalisable(state) if _defect(each) > each.allowed(state.is_coarse)]

    def assess(self, state: State[Solution]) -> State[Solution]:
        state = replace(super().assess(state), milestone=0.0)
        # A coarse level hands on its design and its multipliers, whatever violation is left.
        return replace(state, is_feasible=not any(map(is_stuck, self._unmet(state)))) if state.is_coarse else state

    def revise(self, state: State[Solution]) -> State[Solution] | Ending | None:
        if not self.memory.is_level_seen:
            self.memory.is_level_seen, self.memory.worth = True, 0.0
            return self._softened(state)
        unmet = self._unmet(state)
        if unknown := [each for each in unmet if not each.weight]:
            return self._calibrated(state, unknown)
        if state.is_spent or (state.last is None and state.shortfall > 1) or (state.shortfall <= 1 and not unmet):
            return None
        if any(map(is_stuck, unmet)):
            return replace(state, is_spent=True) if state.is_coarse else Ending(Status.infeasible)
        return self._updated(state) if state.here.is_penalised or unmet else None

    def _softened(self, state: State[Solution]) -> State[Solution]:
        """On a new level the design must move again. Its multipliers already hold it near its limits."""
        weights = [each.weights.copy() for each in state.here.penalties]
        for item in self._penalisable(state):
            weights[item.place][item.component] = min(item.weight, PENALTY_GROWTH * item.history.first_weight)
        return self._under(state, weights, [each.multipliers for each in state.here.penalties])

    def _calibration(self, state: State[Solution], item: ConstraintComponent) -> float:
        if item.met.limit.is_number:  # a step allows for its tangent, so it may be stiff
            return super()._calibration(state, item)
        limit, values, component = item.met.limit, item.met.values, item.component
        # How far the values reach from their bounds on the allowed side. Unlike the bound itself, that has no offset.
        room = np.minimum(limit.upper - values, values - limit.lower)
        size = float(limit.maxima(np.where(np.isfinite(room), room, 0.0))[component])
        item.history.variation = size = size if size > 0 else item.violation
        extent = float(limit.integrals(np.ones_like(values))[component])
        item.history.first_weight = (
            FIRST_WEIGHT * material_worth(state.here, state.here.space.widths) / (extent * size**2)
        )
        return item.history.first_weight

    def _updated(self, state: State[Solution]) -> State[Solution]:
        here, memory = state.here, self.memory
        memory.worth = memory.worth or material_worth(here)
        gain = (state.last.reduction if state.last else None) or 0.0
        has_settled = max(gain, abs(here.objective - memory.objective)) < NOTABLE * memory.worth or state.shortfall <= 1
        weights, memory.objective = [each.weights.copy() for each in here.penalties], here.objective
        growth = SETTLED_GROWTH if has_settled and not state.is_coarse else GENTLE_GROWTH
        for item in self._penalisable(state):
            history, is_met = item.history, _defect(item) <= item.allowed(state.is_coarse)
            # A penalty that is stiffer than the limit needs would slow what is left of the descent.
            weight = max(item.weight / GENTLE_GROWTH, history.first_weight) if is_met else item.weight * growth
            weights[item.place][item.component] = weight
            # What is stuck shows from one tenfold weight to the next.
            if not is_met and item.weight >= history.first_weight * PENALTY_GROWTH ** (1 + len(history.violations)):
                history.violations.append(item.violation)
        updated = self._under(state, weights, [each.estimates for each in here.constraints])
        return replace(updated, is_spent=state.is_coarse and has_settled)


def _defect(item: ConstraintComponent) -> float:
    """The violation, or the mean slack under the multipliers. Among so many values, some are always about to let go."""
    met, limit = item.met, item.met.limit
    price = float(limit.integrals(np.abs(met.estimates))[item.component])
    slack = float(limit.integrals(np.abs(met.estimates * met.misses))[item.component])
    return max(item.violation, slack / price if price else 0.0)

"""Where no tolerance is given, a slow run ends once the grids' own error dwarfs what is left to gain."""

from dataclasses import dataclass, field, replace
from math import inf
from typing import ClassVar

from pde_tr.estimate.coarser import error_from_coarser_level
from pde_tr.levels.levels import Levels
from pde_tr.objective.designs import material_worth, may_be_design
from pde_tr.objective.model import Solution
from pde_tr.optimize.plan import Reviser
from pde_tr.optimize.remaining_gain import DEAREST_DIGIT, DescentRecord, duality_gap
from pde_tr.optimize.state import State

OF_ERROR = 0.1
# [tuned] Of the gain so far. A mesh that resolves nothing has an error that would excuse anything, even the start.
OF_GAIN = 1e-3
OF_WORTH = 1e-2  # [tuned] of a design's material, under a pointwise limit: its local optima differ by more
OF_FORCE = 1e-2  # [tuned] of the slope that penalties balance: their multipliers are then right to about that


@dataclass
class ToleranceRecord:
    key: ClassVar[str] = "default_tolerance"
    first_value: float | None = None
    """Of the run, on any level that leads up to the present one."""
    value_below: float | None = None
    """The objective with which the level below was left."""
    level_below: int | None = None
    value_two_below: float | None = None
    iteration: int = -1
    descent: DescentRecord = field(default_factory=DescentRecord)
    """On the finest level, up to that `iteration`."""
    worth: float = 0.0
    error: float = 0.0
    estimated_at: int = 0
    """The number of its iterates when the `error` was estimated."""


class DefaultTolerance(Reviser[Solution]):
    memory: ToleranceRecord

    def __init__(self, levels: Levels, is_gradual: bool = False) -> None:
        """`is_gradual` says that multipliers are updated every few steps, as under a design's pointwise limit."""
        self.levels, self.is_gradual, self.memory = levels, is_gradual, ToleranceRecord()
        self.left: float | None = None
        """What is left to gain from the last iterate, if that is good enough."""

    def assess(self, state: State[Solution]) -> State[Solution]:
        state, self.left = replace(state, criterion=replace(state.criterion, sufficient=0.0)), None
        here, memory = state.here, self.memory
        if memory.first_value is None:
            memory.first_value = here.lagrangian
        if state.is_coarse:
            if memory.level_below != here.model.level:
                memory.level_below, memory.value_two_below = here.model.level, memory.value_below
            memory.value_below = here.objective
        if here.model is not self.levels.finest or (state.last and not state.last.accepted):
            return state
        if state.below is None and memory.value_below is not None:
            # A level that was dropped tells neither the gain nor the error. But a design would never end without one.
            if not may_be_design(here.model):
                return state
            memory.first_value = here.lagrangian if memory.iteration < 0 else memory.first_value
        if memory.iteration != state.iteration:
            memory.iteration = state.iteration
            counts, level = here.model.context.counts, here.model.level
            work = counts[f"state_solves_level_{level}"] + counts[f"hessian_actions_level_{level}"]
            memory.descent.add(work, here.objective if self.is_gradual else here.lagrangian, state.criticality)
        if not 1 < state.shortfall < inf or not state.is_feasible or _is_newton_fast(state):
            return state
        left = self._left_to_gain(here)
        if left > self._enough(here) or not _has_settled_multipliers(here) or left > OF_ERROR * self._error(here):
            return state
        self.left, sufficient = left, (1 + 1e-12) * state.shortfall * state.tolerance  # despite its round-off
        return replace(state, criterion=replace(state.criterion, sufficient=sufficient))

    def _left_to_gain(self, here: Solution) -> float:
        descent = self.memory.descent
        if self.is_gradual:  # each update of its multipliers renews the slope, and may raise the value
            return descent.later_change
        if not descent.is_slow or descent.is_gathering_pace:
            return inf
        return min(duality_gap(here), descent.extrapolated_gain)

    def _enough(self, here: Solution) -> float:
        if self.is_gradual:  # from a start that breaks the limits, the objective need not have fallen at all
            self.memory.worth = self.memory.worth or material_worth(here)
            return OF_WORTH * self.memory.worth
        return OF_GAIN * abs((self.memory.first_value or 0.0) - here.lagrangian)

    def _error(self, here: Solution) -> float:
        """It changes little as the control settles, so it is estimated anew only when the steps have doubled."""
        memory, between_optima = self.memory, inf
        if (below := memory.value_below) is not None:
            # Two levels may agree by chance. At second order, a quarter of the difference before is left.
            before = 0.0 if memory.value_two_below is None else abs(below - memory.value_two_below)
            between_optima = max(abs(here.objective - below), before / 4)
        if self.is_gradual and below is not None:  # its multipliers are too rough to price another level's stress
            memory.error = between_optima
        elif len(memory.descent.values) >= 2 * memory.estimated_at:
            # In a close fit, the control makes up for most of the error that it has when it is held fixed. A design's
            # levels end in different minima, and cannot be compared.
            most = inf if may_be_design(here.model) else between_optima
            memory.error = min(error_from_coarser_level(self.levels, here) or 0.0, most)
            memory.estimated_at = len(memory.descent.values)
        return memory.error

    def remarks(self, state: State[Solution]) -> list[str]:
        if self.left is None:
            return []
        return [
            f"That is the default tolerance: the steps have become slow, and what is left to gain nearby, {self.left:.1e}, "
            "is under a tenth of the discretisation's error. Give rtol to go further."
        ]

    def error_estimate(self, state: State[Solution]) -> float | None:
        return None if self.left is None else self.memory.error


def _is_newton_fast(state: State[Solution]) -> bool:
    """Whether the last step, of second order, has gained its digits cheaply. The next ones are then faster still."""
    last = state.last
    if not (last and last.cg_iterations):
        return False
    return bool(state.criticality < 0.1 ** ((1 + last.cg_iterations) / DEAREST_DIGIT) * last.criticality_before)


def _has_settled_multipliers(here: Solution) -> bool:
    """A stiff penalty leaves little to gain long before its multipliers are right. A design's go on changing as it creeps."""
    if not here.is_penalised or may_be_design(here.model):
        return True
    return here.criticality <= OF_FORCE * here.space.dual_norm(here.derivative - here.unpenalised().derivative)

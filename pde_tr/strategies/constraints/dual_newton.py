"""Constraints without a penalty: steps minimise the Lagrangian, and a cheaper model forecasts its multipliers.

No penalty stiffens the Hessian, so the steps are as cheap as without constraints. That needs a convex Lagrangian, and a
model that resolves the multipliers' effect. A steady level tries the level below, and then itself. Where the defects do
not fall, it goes back to penalties.
"""

from collections.abc import Sequence
from contextlib import suppress
from math import inf
from typing import cast

import numpy as np

from pde_tr.errors import SolveError
from pde_tr.fits.least_squares import LeastSquares
from pde_tr.levels.response import LevelResponse
from pde_tr.objective.model import Model, Solution
from pde_tr.objective.objective import ObjectiveSolution
from pde_tr.optimize.augmented_lagrangian import ENOUGH_PROGRESS
from pde_tr.optimize.quadratic_program import PRICED
from pde_tr.optimize.state import State
from pde_tr.optimize.vectors import Array
from pde_tr.strategies.constraints.forecast import MultiplierForecast
from pde_tr.terms.constraints import Constrained, Penalty
from pde_tr.terms.regulariser import is_definite

FAILED_ROUNDS = 2  # [tuned] that gain less than one under a penalty should, which takes ten times the solves


class DualNewton:
    def __init__(self) -> None:
        self.level: Model | None = None
        self.sources: list[Solution | None] = []
        """Of forecasts, as yet untried: the level below, or `None` for this one."""
        self.attempt: _Attempt | None = None
        self.weights: list[Array] = []
        """Those of the last penalties."""

    def is_in_charge(self, state: State[Solution]) -> bool:
        here, below = state.here, state.below
        if self.level is not here.model:
            self.level, self.attempt = here.model, None
            self.sources = [] if _keeps_penalties(here) else [None]
            if self.sources and below and below.is_constrained:
                self.sources.append(below)
                self._begin(here)
        # With no level below, a round under the penalty brings the control near enough to linearise.
        is_near = state.last and state.criticality <= state.milestone and not state.is_feasible and here.is_penalised
        if is_near and self.sources and not (self.attempt or state.is_coarse):
            self._begin(here)
        return self.attempt is not None

    def _begin(self, here: Solution) -> None:
        # Without a regulariser, the level's own response may take a direction for each free unknown.
        is_open = self.sources and (self.sources[-1] or is_definite(here.regulariser.multiples, here.model.controls))
        self.attempt, self.sources = (_Attempt(here, self.sources.pop()), self.sources) if is_open else (None, [])
        if any(each.weights.any() for each in here.penalties):
            self.weights = [each.weights for each in here.penalties]

    def revise(
        self, state: State[Solution], tolerances: Sequence[Array], first_weights: Sequence[Array]
    ) -> State[Solution] | None:
        """Both are by constraint and component."""
        here, attempt = state.here, self.attempt
        assert attempt is not None
        pairs = list(zip(here.constraints, tolerances, strict=True))
        # While steps are needed anyway, it costs little to mend a defect that is allowed but shows in the objective.
        is_wanted = not state.is_feasible or (state.shortfall > 1 and any(_shows(*each) for each in pairs))
        has_stepped = state.last or state.shortfall <= 1 or state.idle or state.is_spent
        if not is_wanted or not (has_stepped or attempt.least == inf):
            return None
        defect = max(float((met.defects / np.where(each > 0, each, inf)).max()) for met, each in pairs)
        if attempt.may_go_on(here, defect):
            with suppress(SolveError, np.linalg.LinAlgError):
                return state.revised(attempt.improved(state, defect, tolerances, first_weights))
        self._begin(attempt.best)
        return state.revised(attempt.best if self.attempt else self._penalised(attempt.best, tolerances, first_weights))

    def _penalised(self, here: Solution, tolerances: Sequence[Array], first_weights: Sequence[Array]) -> Solution:
        """So that the defects are met with about as much as the multipliers already have."""
        if here.is_penalised:
            return here
        penalties = []
        for place, met in enumerate(here.constraints):
            defects = np.maximum(met.defects, tolerances[place])
            matching = met.limit.maxima(np.abs(met.estimates)) / np.where(defects > 0, defects, inf)
            matching = np.minimum(matching, self.weights[place] if self.weights else inf)
            penalties.append(Penalty(np.maximum(first_weights[place], matching), met.estimates))
        return here.under(penalties)


class _Attempt:
    """With one source of forecasts."""

    def __init__(self, first: Solution, below: Solution | None) -> None:
        self.best, self.below, self.least, self.failures = first, below, inf, 0
        """The best point, its defect in tolerances, and the rounds that have not lowered that enough."""
        self.forecast: MultiplierForecast | None = None

    def may_go_on(self, here: Solution, defect: float) -> bool:
        self.failures += not defect <= max(ENOUGH_PROGRESS * self.least, 1.0)
        # The first point stands until a forecast has done better: steps without one may have run away.
        self.best, self.least = here if defect < self.least < inf else self.best, min(self.least, defect)
        return self.failures < FAILED_ROUNDS

    def improved(
        self, state: State[Solution], defect: float, tolerances: Sequence[Array], first_weights: Sequence[Array]
    ) -> Solution:
        here = state.here
        if self.forecast is None:
            about = self.below or self.best
            if about.is_penalised:
                about = about.under(_alone(about, [each.estimates for each in about.constraints]))
            self.forecast = MultiplierForecast(
                LevelResponse(cast(ObjectiveSolution, about), here.model), about, state.criterion.weights
            )
        there = here.under(_alone(here, self.forecast.multipliers(here, defect, tolerances, first_weights)))
        _ = there.derivative
        return there


def _keeps_penalties(here: Solution) -> bool:
    """A fit to point data is convex only near its optimum. Penalties on a few numbers cost it only as many iterations of CG."""
    limits = here.model.limits
    is_fit = all(each.is_number for each in limits) and LeastSquares.of(here) is not None
    return bool(here.model.steps) or is_fit or any(each.is_cubic for each in limits)


def _shows(met: Constrained, tolerances: Array) -> bool:
    return bool(PRICED * abs(met.priced.sum()) > met.limit.integrals(np.abs(met.estimates)) @ tolerances)


def _alone(here: Solution, multipliers: Sequence[Array]) -> list[Penalty]:
    pairs = zip(here.model.limits, multipliers, strict=True)
    return [Penalty(limit.unpenalised.weights, each) for limit, each in pairs]

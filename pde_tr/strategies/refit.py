"""Holds the `Fitted` factors against the evidence, whenever a run has found an optimum for them.

Other factors make another objective, for which the run begins again where it is. Most of that happens on coarse levels.
A fine level gives only its residuals, and takes the data's derivatives from the first level at which they have settled.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from math import exp, log
from typing import cast

import numpy as np

from pde_tr.errors import ProblemError, SolveError
from pde_tr.fits.readings import Readings
from pde_tr.levels.level_pair import LevelPair, are_levels_of_one_problem
from pde_tr.levels.levels import OVERHEAD, Levels
from pde_tr.levels.multipliers import to_user
from pde_tr.objective.model import Model, Solution
from pde_tr.objective.objective import ObjectiveSolution
from pde_tr.optimize.goal import Criticality
from pde_tr.optimize.plan import Reviser
from pde_tr.optimize.state import State
from pde_tr.optimize.status import Ending, Status
from pde_tr.strategies.start import Earlier, Start
from pde_tr.uncertainty.evidence import UNDETERMINED, Maximum
from pde_tr.uncertainty.laplace import SMALL
from pde_tr.uncertainty.sensitivity import Sensitivity

CONFIRMED = 0.25  # standard errors: that costs the evidence 3%, and is not worth a fine level's solves
SETTLED = 0.01  # [tuned] the same on a small level, where another round costs little
AGREED = 3 * CONFIRMED  # between two levels' derivatives: at second order, the finer one's error is a third of that
LARGEST_CHANGE = log(100)  # [tuned] at once: the linearisation is of a control that the new factors will move
LOOK_EVERY = 30  # [tuned] iterations: a guess may be so far off that its optimum is hard to find
MOST_ROUNDS = 20  # [tuned] on one level. From the twelfth on, a whole standard error is already allowed
REFIT = Ending(Status.stalled, "The Fitted values do not settle. Give better guesses, or fix some of them.")


class Refit(Reviser[Solution]):
    def __init__(self, levels: Levels, units: dict[str, float]) -> None:
        self.levels, self.units = levels, units
        self.maximum: Maximum | None = None
        self.trusted: Sensitivity | None = None
        self.latest: Sensitivity | None = None
        self.looked_at: int | None = None
        self.grids: tuple[int, int] | None = None
        self.rounds, self.is_confirmed = 0, False

    @property
    def factors(self) -> dict[str, float]:
        return {name: self.levels.factors.get(name, 1.0) for name in self.units}

    @property
    def values(self) -> dict[str, float]:
        return {name: factor * self.units[name] for name, factor in self.factors.items()}

    def revise(self, state: State[Solution]) -> Ending | None:
        self.looked_at = state.iteration if self.looked_at is None else self.looked_at
        resolves = state.here.full.model.dofs >= min(OVERHEAD, self.levels.finest.dofs)
        if (state.is_coarse and state.is_done and resolves) or state.iteration >= self.looked_at + LOOK_EVERY:
            with suppress(SolveError, ProblemError):  # this is no optimum yet, or no level to judge by
                return None if self.confirms(state, is_last=False) or self.is_exhausted else REFIT
        return None

    def confirms(self, state: State[Solution], is_last: bool = True) -> bool:
        here, self.looked_at = state.here.full, state.iteration
        model = here.model
        self.maximum = self._maximum(here)
        is_finer = self.grids is None or (model.dofs, model.steps or 0) > self.grids
        self.grids, self.rounds = ((model.dofs, model.steps or 0), 1) if is_finer else (self.grids, self.rounds + 1)
        allowed = SETTLED if is_last and model.dofs <= SMALL else CONFIRMED if state.is_done or is_last else 1.0
        # A datum at the limit of the outliers may make the factors cycle, by less than their error.
        is_near = self.maximum.distance() <= max(allowed, min(SETTLED * 2.0 ** (self.rounds - 5), 1.0))
        self.is_confirmed = is_near and is_last
        return is_near

    @property
    def is_exhausted(self) -> bool:
        return self.rounds >= MOST_ROUNDS

    def _maximum(self, here: Solution) -> Maximum:
        readings, before = Readings.of(here), None
        if here.model.dofs > SMALL and self.trusted and self._is_current(self.trusted):
            return self.trusted.maximum(here, readings, self.factors)
        for sensitivity in self._below(here) if here.model.dofs > SMALL else ():
            if not sensitivity.has_readings or len(sensitivity.rows) == readings.data.size:
                found = sensitivity.maximum(here, readings, self.factors)
                if before and found.distance(before.change) <= AGREED:
                    self.trusted = sensitivity
                    return found
                before = found
        self.latest = Sensitivity(cast(ObjectiveSolution, here.unpenalised()), self.factors)
        found = self.latest.maximum(here, readings, self.factors)
        if before and found.distance(before.change) <= AGREED:
            self.trusted = self.latest
        return found

    def _is_current(self, sensitivity: Sensitivity) -> bool:
        """Whether it was made for factors so near that the optimum has hardly moved since."""
        assert self.maximum is not None
        changes = np.log([factor / sensitivity.factors[name] for name, factor in self.factors.items()])
        return bool((np.abs(changes) <= 2 * self.maximum.errors).all())

    def _below(self, here: Solution) -> Iterator[Sensitivity]:
        """On the levels below this solution's, from the coarsest that resolves anything."""
        levels = self.levels
        for level in range(len(levels)):
            with suppress(SolveError, ProblemError):  # a level may be too coarse to state the problem on
                if OVERHEAD <= levels.unknowns(level) < here.model.dofs / 2 and self._serves(levels[level], here.model):
                    model = levels[level]
                    if not (self.latest and self.latest.model is model and self._is_current(self.latest)):
                        point = model.controls.space.clip(LevelPair(model, here.model).project(here.point))
                        self.latest = Sensitivity(cast(ObjectiveSolution, model.evaluate(point)), self.factors)
                    yield self.latest

    @staticmethod
    def _serves(coarse: Model, fine: Model) -> bool:
        return coarse.mesh is not fine.mesh and are_levels_of_one_problem(coarse, fine)

    def go_on(self, first: Start, state: State[Solution]) -> "Continuation":
        """Change the factors, and say where the run begins again."""
        assert self.maximum is not None
        here, change = state.here.full, self.maximum.change
        model, size = here.model, float(np.abs(change).max())
        earlier = Earlier(
            control=model.controls.to_user(here.point),
            state=None if model.steps else here.user_state(),
            multipliers=[to_user(each.limit, each.estimates) for each in here.constraints],
            weights=[float(each.weights.max()) for each in here.penalties],
            size=(model.dofs, model.steps or 0),
        )
        change = change * LARGEST_CHANGE / max(size, LARGEST_CHANGE)
        self.levels.set_factors(
            {name: old * exp(each) for (name, old), each in zip(self.factors.items(), change, strict=True)}
        )
        return Continuation(earlier, first=first, before=state, keeps_criterion=size < log(2))

    def remarks(self, state: State[Solution]) -> list[str]:
        if self.maximum is None or not self.is_confirmed:
            return ["The evidence has not confirmed the Fitted values."]
        known, unknown = [], []
        for (name, value), error in zip(self.values.items(), self.maximum.errors, strict=True):
            if error <= UNDETERMINED:
                known.append(f"{name} = {value:.3g} (within a factor of {exp(2 * error):.3g})")
            else:
                cause = (
                    "the model fits them exactly" if np.isinf(error) else "a tenth or ten times that is about as likely"
                )
                unknown.append(
                    f"The data cannot determine {name}: it is left at {value:.3g}, but {cause}. Give it a value."
                )
        return [f"The evidence gives {', '.join(known)}."] * bool(known) + unknown


@dataclass(frozen=True, kw_only=True)
class Continuation(Start):
    """Of a run under other factors. Its tolerance is still measured against its `first` start."""

    first: Start
    before: State[Solution]
    keeps_criterion: bool
    """Otherwise the slope at that start has changed too much, and is taken anew."""

    def state(self, model: Model, goal: Criticality[Solution], radius: float | None = None) -> State[Solution]:
        before = self.before
        if self.keeps_criterion and before.here.model is model and before.here.full is before.here:
            criterion, origin = replace(before.criterion, round_off=0.0, discretisation=0.0), before.origin
        else:
            opened = self.first.state(model, goal)
            criterion, origin = opened.criterion, opened.origin
        state = goal.open(self.solution(model), radius)
        return replace(
            state, criterion=criterion, origin=origin, iteration=before.iteration, revision=before.revision + 1
        )

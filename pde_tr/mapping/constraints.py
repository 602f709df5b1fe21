"""The fine model's constraints in a step of space mapping: their values at the centre, plus the coarse model's change."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from pde_tr.levels.level_pair import LevelPair
from pde_tr.objective.experiment import ExperimentSolution
from pde_tr.objective.model import Model, Solution
from pde_tr.objective.objective import Objective
from pde_tr.optimize.vectors import Array, Dual, Primal, count
from pde_tr.safeguards import ACCURATE_SOLVE
from pde_tr.terms.constraints import Constrained, LimitTerm, Penalty


def needs_penalties(model: Model) -> bool:
    return not all(each.is_exact for each in model.limits)


@dataclass(frozen=True)
class MappedConstraints:
    """Their penalties, as a function of the coarse control."""

    pair: LevelPair[Model]
    coarse: Solution
    met: Sequence[Constrained]
    """Empty if all are held exactly."""

    def at(self, coarse: Solution) -> "MappedConstraints":
        if not self.met:
            return replace(self, coarse=coarse)
        pairs = zip(self.pair.multipliers, self.met, self.coarse.constraints, coarse.constraints, strict=True)
        met = [replace(own, values=own.values + each.up(new.values - old.values)) for each, own, old, new in pairs]
        return MappedConstraints(self.pair, coarse, met)

    def under(self, penalties: Sequence[Penalty]) -> "MappedConstraints":
        penalties = penalties or [each.limit.unpenalised for each in self.met]
        return replace(self, met=[replace(each, penalty=own) for each, own in zip(self.met, penalties, strict=True)])

    @property
    def penalties(self) -> list[Penalty]:
        return [each.penalty for each in self.met]

    @property
    def value(self) -> float:
        return float(sum(each.penalised.sum() for each in self.met))

    @cached_property
    def is_active(self) -> bool:
        return any(count(self.pair.comm, each.estimates != 0) for each in self.met)

    @cached_property
    def lagrangian(self) -> Solution:
        """The coarse one, with our multipliers. Its derivative is that of the coarse objective plus our penalties."""
        if not self.is_active:
            return self.coarse
        pairs = zip(self.pair.multipliers, self.met, strict=True)
        return self.coarse.under([replace(each.gather(own, frozen=True), is_asked=True) for each, own in pairs])

    def derivative(self, place: int, densities: Array) -> Dual:
        return self.coarse.constraint_derivative(place, self.pair.multipliers[place].down(densities))

    def hessian(self, direction: Primal) -> Dual:
        found = self.lagrangian.hessian(direction)
        for place, changes in enumerate(_changes(self.coarse, direction) if self.is_active else ()):
            own = self.met[place]
            if count(self.pair.comm, (curvature := own.limit.pieces(own.penalty, own.values)[2]) != 0):
                found = found + self.derivative(place, curvature * self.pair.multipliers[place].up(changes))
        return found


def _changes(here: Solution, direction: Primal) -> list[Array]:
    """Of each constraint's values along a direction, for one tangent solve."""
    model, found = cast(Objective, here.model), dict[object, Array]()
    inner = model.links.direction(here.point, direction)
    for part in cast(Sequence[ExperimentSolution], here.experiments):
        for index, slots, changes in part.backwards(inner, ACCURATE_SOLVE) if part.constraints else ():
            for stage in part.model.grid[index].stages:
                part.model.sweep.load(stage, slots, changes)
                found |= {e.term: e.term.observed.tangent() for e in stage.terms if isinstance(e.term, LimitTerm)}
    return [np.array([found[term] for term in limit.terms]) for limit in model.limits]

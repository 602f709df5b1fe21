"""A design's objective and its limits on numbers, to first order.

A penalty is far too stiff for gradient steps. So each step solves for the price that the penalty will ask at its end.
"""

from dataclasses import dataclass

import numpy as np

from pde_tr.objective.model import Solution
from pde_tr.optimize.polytope import Polytope, stacked
from pde_tr.optimize.vectors import Array, Dual, total
from pde_tr.terms.constraints import Constrained


@dataclass(frozen=True)
class Linearised:
    here: Solution
    feasible: Polytope
    """The linear constraints, followed by the tangents of the penalised ones."""
    places: list[int]
    """Of those, among the constraints."""

    @classmethod
    def at(cls, here: Solution) -> "Linearised":
        space = here.space
        exact = space.feasible.polytope
        places = [place for place, met in enumerate(here.constraints) if _is_one_number(met)]
        if not places:
            return cls(here, exact, places)
        rows = np.array(
            [here.constraint_derivative(each, np.ones_like(here.constraints[each].values)).array for each in places]
        )
        lower, upper, softness = np.array([_room(here.constraints[place]) for place in places]).T
        values = total(space.comm, rows @ here.point.array)
        lower, upper = np.append(exact.lower, values + lower), np.append(exact.upper, values + upper)
        softness = np.append(np.zeros(exact.size), softness)
        return cls(here, Polytope(space.comm, space.box, stacked([exact.rows, rows]), lower, upper, softness), places)

    def slope_at(self, there: Solution) -> Dual:
        """The derivative here or nearby, without those penalties' part."""
        if not self.places:
            return there.derivative
        prices = [_sum(there.constraints[place], there.constraints[place].estimates) for place in self.places]
        return there.derivative - there.derivative.like(prices @ self.feasible.rows[-len(self.places) :])

    def multipliers(self) -> Array:
        here = self.here
        exact = here.space.feasible.face(here.space, here.point, here.derivative).multipliers
        return np.append(
            exact, [_sum(here.constraints[place], here.constraints[place].estimates) for place in self.places]
        )


def _is_one_number(met: Constrained) -> bool:
    limit = met.limit
    is_bound = np.isfinite(limit.maxima(np.minimum(np.abs(limit.lower), np.abs(limit.upper)))).all()
    return bool(limit.is_number and limit.times is None and not (limit.is_exact or limit.is_cubic) and is_bound)


def _sum(met: Constrained, table: Array) -> float:
    """Rank 0 owns a number."""
    return float(total(met.limit.comm, table.sum()))


def _room(met: Constrained) -> tuple[float, float, float]:
    """The changes of its value at which the penalty sets in, and by how much more it yields for each unit of price."""
    softness = 1 / weight if (weight := float(met.penalty.weights[0])) else 0.0
    shifted = met.values + softness * met.penalty.multipliers
    return _sum(met, met.limit.lower - shifted), _sum(met, met.limit.upper - shifted), softness

"""The augmented Lagrangian of `lower <= values <= upper` (Rockafellar; Nocedal and Wright, section 17.4).

It stands for a user's constraint in the objective, and for limits within the two quadratic programs that have too many
for an active set: the subproblem with total variation, and the forecast of multipliers.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pde_tr.optimize.vectors import Array, Mask

# Birgin and Martínez's usual rule: a penalty grows after a round that leaves more than this share of the defect.
PENALTY_GROWTH, ENOUGH_PROGRESS = 10.0, 0.5


@dataclass(frozen=True)
class AugmentedLagrangian:
    """At these `values`, entry by entry. A multiplier is positive at an upper bound, and a weight may be zero."""

    values: Array | float
    lower: Array
    upper: Array
    multipliers: Array
    weights: Array

    @cached_property
    def _shifted(self) -> Array:
        return self.values + self.multipliers / np.where(self.weights > 0, self.weights, np.inf)

    @cached_property
    def _gap(self) -> Array:
        return self.values - np.clip(self._shifted, self.lower, self.upper)

    @cached_property
    def _is_active(self) -> Mask:
        return (self._shifted < self.lower) | (self._shifted > self.upper) | (self.lower == self.upper)

    @property
    def density(self) -> Array:
        return (self.multipliers + self.weights / 2 * self._gap) * self._gap

    @property
    def estimates(self) -> Array:
        """The density's derivative, which is the next multiplier."""
        return np.where(self._is_active, self.multipliers + self.weights * self._gap, 0.0)

    @property
    def curvature(self) -> Array:
        return self.weights * self._is_active

"""What each unknown of a first-order method keeps from its last step: a momentum, and its own factor on the length.

The factor grows while the slope keeps its sign, and falls when that changes, as in Rprop (Riedmiller and Braun). So a few
stiff places do not hold back all others.
"""

from dataclasses import dataclass

import numpy as np

from pde_tr.optimize.vectors import Array, Primal

LONGER, SHORTER = 1.2, 0.5  # Rprop's own
FACTORS = 1e-2, 30.0  # [tuned] twenty steps then bring any factor back to one
RESTING = 0.8  # [tuned] the power that takes the factor of an unknown on its bound back towards one


@dataclass(frozen=True)
class Momentum:
    end: Primal
    """Of the last step."""
    change: Array
    factors: Array

    @classmethod
    def at_rest(cls, point: Primal) -> "Momentum":
        return cls(point, np.zeros(point.array.size), np.ones(point.array.size))

    def after(self, end: Primal, change: Array, slopes: tuple[Array, Array], adapts: bool) -> "Momentum":
        """`slopes` are the Lagrangian's, at both ends. An unknown that has overshot loses its momentum."""
        adapted = self.factors * np.where(slopes[0] * slopes[1] < 0, SHORTER, LONGER)
        factors = np.clip(np.where(change != 0, adapted, self.factors**RESTING), *FACTORS) if adapts else self.factors
        return Momentum(end, np.where(change * slopes[1] > 0, 0.0, change), factors)

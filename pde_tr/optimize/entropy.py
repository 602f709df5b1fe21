"""Mirror descent between two bounds, in the Fermi-Dirac entropy (SiMPL: Keith, Kim, Lazarov and Surowiec).

A step is taken in the latent variable, whose sigmoid is the control. Here the sigmoid spans a little more than the bounds
and is cut off at them. So a bound is reached exactly and can be left again, and the control alone gives its latent value.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, logit

from pde_tr.optimize.polytope import Polytope
from pde_tr.optimize.vectors import Array

MARGIN = 0.02  # [tuned] of the width. The latent values then span 8, which steps of about 1 cross in a few iterations.


@dataclass(frozen=True)
class Entropy:
    feasible: Polytope

    @cached_property
    def span(self) -> Array:
        """Of the sigmoid."""
        widths = self.feasible.box.upper - self.feasible.box.lower
        return (1 + 2 * MARGIN) * np.where(widths > 0, widths, 1.0)

    @cached_property
    def foot(self) -> Array:
        return self.feasible.box.lower - MARGIN / (1 + 2 * MARGIN) * self.span

    def latent(self, x: Array) -> Array:
        return np.asarray(logit((x - self.foot) / self.span))

    def nearest(self, latent: Array, lengths: Array, guess: Array) -> tuple[Array, Array]:
        """The feasible control and the multipliers, whose force moves each latent value by its `lengths` times as much."""
        box = self.feasible.box

        def response(force: Array) -> tuple[Array, Array]:
            share = expit(latent - lengths * force)
            free = self.foot + self.span * share
            x = np.clip(free, box.lower, box.upper)
            return x, (x == free) * self.span * share * (1 - share) * lengths

        return self.feasible.balance(response, self.span * lengths / 4, guess)

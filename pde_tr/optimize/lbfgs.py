"""The limited-memory BFGS approximation of a Hessian, and of its inverse (Nocedal and Wright, section 7.2)."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pde_tr.optimize.model import Hessian
from pde_tr.optimize.vectors import Dual, Primal, total

MEMORY = 20  # the upper end of what Nocedal and Wright find useful: a pair is cheap beside a solve
Secant = tuple[Primal, Dual]
"""A step, and the change of the derivative along it."""


@dataclass(frozen=True)
class LBFGS:
    secants: tuple[Secant, ...] = ()
    """The latest comes last. Each has a positive curvature."""

    def updated(self, secants: Iterable[Secant]) -> "LBFGS":
        """Itself, if none of them has a positive curvature."""
        convex = tuple((step, change) for step, change in secants if change(step) > 0)
        return LBFGS((self.secants + convex)[-MEMORY:]) if convex else self

    @cached_property
    def _curvatures(self) -> list[float]:
        return [change(step) for step, change in self.secants]

    def hessian(self, first: Hessian) -> Hessian:
        """`first` is the Hessian before any update."""
        updates: list[tuple[Dual, float]] = []

        def action(direction: Primal) -> Dual:
            shares = total(
                direction.comm, np.array([weight * (each.array @ direction.array) for each, weight in updates])
            )
            return sum((share * each for share, (each, _) in zip(shares, updates, strict=True)), first(direction))

        for (step, change), curvature in zip(self.secants, self._curvatures, strict=True):
            earlier = action(step)
            updates += [(earlier, -1 / earlier(step)), (change, 1 / curvature)]
        return action

    def solve(self, residual: Dual, first: Callable[[Dual], Primal]) -> Primal:
        """By the two-loop recursion. `first` is the inverse before any update."""
        secants, shares = list(zip(self.secants, self._curvatures, strict=True)), []
        for (step, change), curvature in reversed(secants):
            shares.append(residual(step) / curvature)
            residual = residual - shares[-1] * change
        direction = first(residual)
        for (step, change), curvature in secants:
            direction = direction + (shares.pop() - change(direction) / curvature) * step
        return direction

"""Pointwise bounds."""

from dataclasses import dataclass

import numpy as np

from pde_tr.optimize.vectors import Array, Mask, Primal


@dataclass(frozen=True)
class Box:
    lower: Array
    upper: Array

    def clip(self, point: Primal) -> Primal:
        return point.like(np.clip(point.array, self.lower, self.upper))

    def snap(self, point: Primal, slack: Array) -> Primal:
        """Clip, and put on a bound whatever is within the slack of it."""
        values = point.array
        for bound in (self.lower, self.upper):
            values = np.where(np.abs(values - bound) <= slack, bound, values)
        return self.clip(point.like(values))

    def touches(self, values: Array) -> Mask:
        return (values <= self.lower) | (values >= self.upper)

    def seen_from(self, point: Primal) -> "Box":
        """The steps that keep the point feasible."""
        return Box(self.lower - point.array, self.upper - point.array)

    def advance(self, point: Primal, step: Primal) -> Primal:
        """The point plus the step, exactly on a bound wherever the step reaches one."""
        room = self.seen_from(point)
        moved = np.where(step.array <= room.lower, self.lower, point.array + step.array)
        return self.clip(point.like(np.where(step.array >= room.upper, self.upper, moved)))

"""A sum of absolute values of single unknowns. Between its kinks it is linear, so there it is a box and a slope."""

from dataclasses import dataclass

import numpy as np

from pde_tr.optimize.box import Box
from pde_tr.optimize.space import Space
from pde_tr.optimize.vectors import Array, Dual, Indices, Mask, Primal, total
from pde_tr.precision import ROUND_OFF


@dataclass(frozen=True)
class Orthants:
    """The sum of `weights * abs(point - kinks)`. Both tables have a row for each kink that an unknown may have."""

    kinks: Array
    weights: Array

    @classmethod
    def of(cls, size: int, unknowns: Indices, kinks: Array, weights: Array) -> "Orthants":
        """From a list, in which an unknown may come several times."""
        order = np.argsort(unknowns, kind="stable")
        counts = np.bincount(unknowns, minlength=size)
        layers = np.arange(order.size) - np.repeat(np.cumsum(counts) - counts, counts)
        tables = np.zeros((2, counts.max(initial=1), size))
        tables[:, layers, unknowns[order]] = kinks[order], weights[order]
        return cls(*tables)

    def is_at(self, values: Array) -> Mask:
        return np.asarray(((values == self.kinks) & (self.weights > 0)).any(axis=0))

    def slopes(self, values: Array) -> tuple[Array, Array]:
        """Just below and just above these values."""
        below, above = (
            np.where(is_past, self.weights, -self.weights).sum(axis=0)
            for is_past in (values > self.kinks, values >= self.kinks)
        )
        return below, above

    def orthant(self, box: Box, point: Primal, derivative: Dual) -> tuple[Box, Dual]:
        """The box round the point in which the term is linear, and its slope there. A kink opens to its steeper side."""
        values = point.array
        middle = derivative.array + (self.weights * np.sign(values - self.kinks)).sum(axis=0)
        upwards = ((middle < 0) & (values < box.upper)) | (values <= box.lower)
        is_above, is_kink = (values > self.kinks) | (upwards & (values == self.kinks)), self.weights > 0
        lower = np.where(is_kink & is_above, self.kinks, -np.inf).max(axis=0)
        upper = np.where(is_kink & ~is_above, self.kinks, np.inf).min(axis=0)
        linear = np.where(is_above, self.weights, -self.weights).sum(axis=0)
        return Box(np.maximum(lower, box.lower), np.minimum(upper, box.upper)), derivative.like(linear)

    def change(self, space: Space, old: Primal, new: Primal) -> float:
        before, after = old.array - self.kinks, new.array - self.kinks
        is_same_side = np.sign(before) == np.sign(after)
        changes = np.where(is_same_side, np.sign(before) * (new - old).array, np.abs(after) - np.abs(before))
        return float(total(space.comm, np.vdot(self.weights, changes)))

    def snap(self, space: Space, point: Primal, before: Primal) -> Primal:
        values = point.array
        for kinks, weights in zip(self.kinks, self.weights, strict=True):
            is_near = np.abs(values - kinks) <= ROUND_OFF * np.maximum(np.abs(before.array), np.abs(kinks))
            values = np.where(is_near & (weights > 0), kinks, values)
        return space.clip(point.like(values))

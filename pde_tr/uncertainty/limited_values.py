"""All that a problem's bounds and constraints limit, as one vector: the controls' unknowns, then the constrained values."""

from dataclasses import replace

import numpy as np

from pde_tr.objective.model import Model, Solution
from pde_tr.optimize.box import Box
from pde_tr.optimize.vectors import Array, Indices, Mask, count, total
from pde_tr.terms.constraints import Limit


def _bounded_control(model: Model, limit: Limit) -> int | None:
    """The control whose unknowns the constraint only bounds, so that it needs no solve."""
    for index, block in enumerate(model.controls.blocks):
        if limit.stated.expression is block.control.function and not limit.is_number and limit.space == block.space:
            return None if count(block.comm, ~block.unknown) else index
    return None


def bounds_of(model: Model) -> Box:
    lower, upper = model.controls.box.lower.copy(), model.controls.box.upper.copy()
    for limit in model.limits:
        if (index := _bounded_control(model, limit)) is not None:
            at = model.controls.space.blocks[index]
            lower[at] = np.maximum(lower[at], limit.lower.max(axis=0))
            upper[at] = np.minimum(upper[at], limit.upper.min(axis=0))
    return Box(lower, upper)


def constraints_of(model: Model) -> list[int]:
    """The places of those that are no bounds."""
    return [place for place, limit in enumerate(model.limits) if _bounded_control(model, limit) is None]


class LimitedValues:
    """Each rank holds its own. An index counts through those of all ranks, and all ranks know it."""

    def __init__(self, here: Solution) -> None:
        self.here, self.comm, self.size = here, here.point.comm, here.point.array.size
        self.box, self.places = bounds_of(here.model), constraints_of(here.model)
        self.limits = [here.model.limits[place] for place in self.places]
        self.lower = np.concatenate([self.box.lower, *(each.lower.reshape(-1) for each in self.limits)])
        self.upper = np.concatenate([self.box.upper, *(each.upper.reshape(-1) for each in self.limits)])
        self.is_control = np.arange(self.lower.size) < self.size
        self.is_limited = np.isfinite(self.lower) | np.isfinite(self.upper)
        self.first = sum(self.comm.allgather(self.lower.size)[: self.comm.rank])
        self.values = self._of(here)

    def _of(self, solution: Solution) -> Array:
        constrained = (solution.constraints[place].values.reshape(-1) for place in self.places)
        return np.concatenate([solution.point.array, *constrained])

    def at(self, point: Array) -> Array:
        """Raises `SolveError` if there is no state."""
        return self._of(self.here.nearby(self.here.point.like(point))) if self.limits else point

    def excess(self, values: Array) -> Array:
        """Negative within the bounds."""
        return np.maximum(self.lower - values, values - self.upper)

    def indices(self, mask: Mask) -> Indices:
        return np.concatenate(self.comm.allgather(self.first + np.flatnonzero(mask)))

    def best(self, scores: Array, most: int) -> Indices:
        """Of the highest scores above zero."""
        own = np.flatnonzero(scores > 0)
        own = own[np.argsort(-scores[own])[:most]]
        indices, found = (np.concatenate(self.comm.allgather(each)) for each in (self.first + own, scores[own]))
        return np.asarray(indices[np.argsort(-found)[:most]])

    def owned(self, indices: Indices) -> tuple[Mask, Indices]:
        """Which are this rank's, and where it holds them."""
        is_own = (self.first <= indices) & (indices < self.first + self.lower.size)
        return is_own, indices[is_own] - self.first

    def read(self, values: Array, indices: Indices) -> Array:
        """On all ranks. `values` may end with the controls."""
        found, (is_own, own) = np.zeros(indices.size), self.owned(indices)
        found[is_own] = values[own]
        return np.asarray(total(self.comm, found))

    def _tables(self, values: Array) -> list[Array]:
        parts = np.split(values[self.size :], np.cumsum([each.lower.size for each in self.limits]))
        return [part.reshape(each.lower.shape) for each, part in zip(self.limits, parts, strict=False)]

    def maxima(self, values: Array) -> Array:
        """For each constrained value, the largest of its component. Zero for the controls."""
        pairs = zip(self.limits, self._tables(values), strict=True)
        return np.concatenate(
            [np.zeros(self.size), *(np.resize(each.maxima(table), table.size) for each, table in pairs)]
        )

    def derivative(self, index: int, scale: float) -> Array:
        """Of a constrained value. It is the Lagrangian's less the objective's, so the multiplier must be to `scale`."""
        multipliers, (_, own) = np.zeros(self.lower.size), self.owned(np.array([index]))
        multipliers[own] = np.where(np.isfinite(self.upper[own]), scale, -scale)
        penalties = [each.unpenalised for each in self.here.model.limits]
        for place, limit, table in zip(self.places, self.limits, self._tables(multipliers), strict=True):
            shares = np.outer(limit.durations, limit.weights)
            penalties[place] = replace(limit.unpenalised, multipliers=table / np.where(table != 0, shares, 1.0))
        change = self.here.under(penalties).derivative - self.here.derivative
        return np.asarray(change.array / total(self.comm, multipliers.sum()))

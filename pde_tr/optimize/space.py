"""The space that is searched: one block of unknowns for each control, with its inner product and bounds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Protocol

import numpy as np

from pde_tr.optimize.box import Box
from pde_tr.optimize.vectors import Array, Communicator, Dual, Mask, Primal, count, largest, total
from pde_tr.safeguards import ROUGH_SOLVE

if TYPE_CHECKING:
    from pde_tr.optimize.feasible import FeasibleSet

FOR_NORMS = 1e-3  # the accuracy of a solve with the Gram matrix: a dual norm's error is the square of that
ONE_CYCLE = 0.3  # [tuned] one sweep or one cycle: for a Hessian whose actions cost less than a better solve would


class Metric(Protocol):
    """A symmetric positive definite Gram matrix on one control's unknowns."""

    @property
    def diagonal(self) -> Array: ...

    def apply(self, values: Array) -> Array: ...

    def solve(self, values: Array, rtol: float, free: Mask | None = None) -> Array:
        """Apply the inverse; with `free`, that of the free rows and columns, or a spectrally equivalent matrix's."""


class Diagonal:
    def __init__(self, diagonal: Array) -> None:
        self.diagonal = diagonal

    def apply(self, values: Array) -> Array:
        return self.diagonal * values

    def solve(self, values: Array, rtol: float, free: Mask | None = None) -> Array:
        return (values if free is None else np.where(free, values, 0.0)) / self.diagonal


def lumped(comm: Communicator, diagonal: Array, apply: Callable[[Array], Array]) -> Array:
    """A mass matrix's diagonal, scaled to the whole mass. Unlike row sums, that is positive for every element."""
    return np.asarray(diagonal * total(comm, apply(np.ones(diagonal.size)).sum()) / total(comm, diagonal.sum()))


def euclidean(size: int) -> Diagonal:
    """The metric of plain numbers."""
    return Diagonal(np.ones(size))


@dataclass(frozen=True)
class Group:
    """The unknowns that share their units: a control, or one component of it."""

    block: int
    at: slice
    mask: Mask | None

    def of(self, values: Array) -> Array:
        """Its control's entries, with zero in the other components."""
        return values[self.at] if self.mask is None else np.where(self.mask, values[self.at], 0.0)


@dataclass(frozen=True)
class Space:
    comm: Communicator
    sizes: Sequence[int]
    metrics: Sequence[Metric]
    weights: Sequence[float | Array]
    """For each control; or for each of its unknowns, if its components are weighted apart."""
    feasible: "FeasibleSet"
    components: Sequence[Sequence[Mask]] = ()
    """For each control that has several."""

    @property
    def box(self) -> Box:
        return self.feasible.polytope.box

    @cached_property
    def blocks(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(accumulate(self.sizes, initial=0))]

    @cached_property
    def groups(self) -> list[Group]:
        masks: Sequence[Sequence[Mask | None]] = self.components or [()] * len(self.sizes)
        return [Group(index, at, mask) for index, at in enumerate(self.blocks) for mask in masks[index] or [None]]

    @cached_property
    def confined(self) -> Mask | None:
        """The unknowns whose steps must lie in the range of their metric's `solve`, as a shape's. No limit or kink has them."""
        are_confined = [getattr(each, "is_confining", False) for each in self.metrics]
        return np.repeat(are_confined, self.sizes) if any(are_confined) else None

    def felt(self, derivative: Dual) -> Dual:
        """Without the part that does no work on any such step."""
        if self.confined is None:
            return derivative
        return derivative.only(~self.confined) + self.gram(self.riesz(derivative.only(self.confined)))

    def preconditioned(self, derivative: Dual, others: Array, curvature: float = 1.0) -> Primal:
        """A step that has these entries for the `others`, and the gradient over this curvature for the confined ones."""
        if self.confined is None:
            return Primal(others, self.comm)
        return Primal(
            np.where(self.confined, self.riesz(derivative.only(self.confined)).array / curvature, others), self.comm
        )

    @property
    def bounded(self) -> bool:
        return self.feasible.polytope.is_bounded

    @property
    def widths(self) -> Array:
        return self.box.upper - self.box.lower

    @cached_property
    def diagonal(self) -> Array:
        """A positive diagonal metric, for projected gradients. Row sums would not do: they vanish for P2."""
        return np.concatenate([w * metric.diagonal for w, metric in zip(self.weights, self.metrics, strict=True)])

    def spread(self, values: Sequence[float]) -> Array:
        """From one value for each group to one for each unknown."""
        result = np.empty(sum(self.sizes))
        for group, value in zip(self.groups, values, strict=True):
            result[group.at][slice(None) if group.mask is None else group.mask] = value
        return result

    def largest(self, values: Array) -> Array:
        """For each unknown, the largest magnitude in its group."""
        return self.spread([largest(self.comm, group.of(values)) for group in self.groups])

    def weighted(self, weights: Sequence[float | Array]) -> "Space":
        """With a weight for each control."""
        return replace(self, weights=tuple(weights))

    def balanced(self, weights: Sequence[float]) -> "Space":
        """With a weight for each group, or none."""
        if not weights:
            return self
        entries, owners = self.spread(weights), [group.block for group in self.groups]
        own = [
            {weight for weight, owner in zip(weights, owners, strict=True) if owner == index}
            for index in range(len(self.sizes))
        ]
        return self.weighted(
            [min(each) if len(each) == 1 else entries[at] for each, at in zip(own, self.blocks, strict=True)]
        )

    def boxed(self, lower: Array, upper: Array) -> "Space":
        """With these bounds alone."""
        return replace(self, feasible=self.feasible.of_box(self.comm, Box(lower, upper)))

    def block_mask(self, index: int) -> Mask:
        mask = np.zeros(sum(self.sizes), dtype=bool)
        mask[self.blocks[index]] = True
        return mask

    def of_block(self, index: int) -> "Space":
        """The space of one control alone."""
        box = Box(self.box.lower[self.blocks[index]], self.box.upper[self.blocks[index]])
        feasible = self.feasible.of_box(self.comm, box)
        return Space(self.comm, [self.sizes[index]], [self.metrics[index]], [self.weights[index]], feasible)

    def gram(self, direction: Primal) -> Dual:
        parts = zip(self.weights, self.metrics, self.blocks, strict=True)
        return Dual(
            np.concatenate([_scaled(metric.apply, w, direction.array[at]) for w, metric, at in parts]), self.comm
        )

    def riesz(self, derivative: Dual, free: Mask | None = None, rtol: float = ROUGH_SOLVE) -> Primal:
        parts = [
            _scaled(
                partial(metric.solve, rtol=rtol, free=None if free is None else free[at]),
                1 / weight,
                derivative.array[at],
            )
            for weight, metric, at in zip(self.weights, self.metrics, self.blocks, strict=True)
        ]
        return Primal(np.concatenate(parts), self.comm)

    def norm(self, direction: Primal) -> float:
        return max(self.gram(direction)(direction), 0.0) ** 0.5

    def norms(self, direction: Primal) -> list[float]:
        """Of each group."""
        return [self.of_block(each.block).norm(direction.like(each.of(direction.array))) for each in self.groups]

    def dual_norm(self, derivative: Dual, gradient: Primal | None = None) -> float:
        """`gradient` is the derivative's Riesz representative, if that is at hand."""
        gradient = gradient or self.riesz(derivative, rtol=FOR_NORMS)
        return max(2 * derivative(gradient) - self.gram(gradient)(gradient), 0.0) ** 0.5

    def clip(self, point: Primal) -> Primal:
        return self.box.clip(point)

    def room(self, point: Primal) -> Box:
        """The steps that keep the point feasible."""
        return self.box.seen_from(point)

    def advance(self, point: Primal, step: Primal, sizes: Array | float = 0.0) -> Primal:
        """The step's round-off is that of the point, or of these `sizes` if they are larger."""
        there = self.box.advance(point, step)
        return self.feasible.snap(self, there, point.like(np.maximum(np.abs(point.array), sizes)))

    def nonsmooth_change(self, old: Primal, new: Primal) -> float:
        return self.feasible.change(self, old, new)

    def free(self, point: Primal, derivative: Dual) -> Mask | None:
        return None if self.feasible.is_everything else self.feasible.face(self, point, derivative).free

    def is_held(self, point: Primal, derivative: Dual) -> bool:
        """Whether any bound, kink or linear constraint holds the point back."""
        if self.feasible.is_everything:
            return False
        face = self.feasible.face(self, point, derivative)
        return bool(face.active.any()) or count(self.comm, ~face.free) > 0

    def slope(self, point: Primal, derivative: Dual) -> Dual:
        """The derivative, less the multipliers that bounds, linear constraints and kinks allow."""
        return derivative if self.feasible.is_everything else self.feasible.face(self, point, derivative).slope

    def criticality(self, point: Primal, derivative: Dual) -> float:
        return self.dual_norm(self.slope(point, derivative))


def _scaled(operator: Callable[[Array], Array], weight: float | Array, values: Array) -> Array:
    """Weights by component stand on both sides, since a norm may couple the components."""
    if isinstance(weight, np.ndarray):
        return np.sqrt(weight) * operator(np.sqrt(weight) * values)
    return weight * operator(values)

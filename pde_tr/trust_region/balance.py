"""Weights that put controls of different units on one footing, for the trust region and its conjugate gradients."""

from dataclasses import dataclass

import numpy as np

from pde_tr.trust_region.model import Evaluation, Hessian
from pde_tr.trust_region.roundoff import magnitudes
from pde_tr.trust_region.space import Space
from pde_tr.trust_region.vectors import Dual, Primal, count

LONGEST_STEP = 10  # in multiples of a control's own size
# In a longer list, such as a control for each time step, controls that are alike share one Hessian action.
LONG_LIST, ALIKE = 12, 10.0


@dataclass(frozen=True)
class _Scale:
    unknowns: int
    slope: float
    size: float

    def is_like(self, other: "_Scale") -> bool:
        """With slopes so close, a shared weight cannot hide one control's gradient behind the other's."""
        pairs = (self.slope, other.slope), (self.size, other.size)
        return self.unknowns == other.unknowns and all(max(pair) <= ALIKE * min(pair) for pair in pairs)


def balancing_weights(space: Space, here: Evaluation, hessian: Hessian | None) -> list[float]:
    """Each control's curvature along its own gradient; or, if that is more, what keeps its step near its own size."""
    comm, width = space.comm, space.box.upper - space.box.lower
    sizes = np.where(np.isfinite(width) & (width > 0), width, magnitudes(space, here.point))
    weights: list[float] = []
    probed: dict[_Scale, float] = {}
    for index, at in enumerate(space.blocks):
        own, derivative, size = space.of_block(index), Dual(here.derivative.array[at], comm), Primal(sizes[at], comm)
        scale = _Scale(count(comm, sizes[at] > 0), own.dual_norm(derivative), own.norm(size))
        alike = next((each for each in probed if scale.is_like(each)), None) if len(space.blocks) > LONG_LIST else None
        if hessian and alike is None:
            probed[scale] = _curvature(space, index, own.riesz(derivative) if scale.slope else size, hessian)
        curvature = probed.get(alike or scale, 0.0)
        # A control that is zero and unbounded has no size of its own to go by.
        is_sized = count(comm, (here.point.array[at] != 0) | np.isfinite(width[at])) > 0
        weights.append(max(curvature, scale.slope / (LONGEST_STEP * scale.size) if is_sized or not curvature else 0.0))
    fallback = max(weights) or 1.0
    return [weight or fallback for weight in weights]


def _curvature(space: Space, index: int, direction: Primal, hessian: Hessian) -> float:
    own, at, whole = space.of_block(index), space.blocks[index], np.zeros(sum(space.sizes))
    whole[at] = direction.array
    return own.dual_norm(Dual(hessian(direction.like(whole)).array[at], space.comm)) / own.norm(direction)

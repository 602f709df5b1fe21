"""Weights that put controls of different units on one footing, for the trust region and its conjugate gradients."""

import numpy as np

from pde_tr.trust_region.model import Evaluation, Hessian
from pde_tr.trust_region.roundoff import magnitudes
from pde_tr.trust_region.space import Space

LONGEST_STEP = 10  # in multiples of a control's own size


def balancing_weights(space: Space, here: Evaluation, hessian: Hessian | None) -> list[float]:
    """Each control's curvature along its own gradient; or, if that is more, what keeps its step near its own size."""
    width = space.box.upper - space.box.lower
    sizes = np.where(np.isfinite(width) & (width > 0), width, magnitudes(space, here.point))
    weights = []
    for index in range(len(space.sizes)):
        mask = space.block_mask(index)
        slope = space.dual_norm(here.derivative.only(mask))
        size = here.point.like(sizes).only(mask)
        direction = space.riesz(here.derivative.only(mask)) if slope else size
        curvature = space.dual_norm(hessian(direction).only(mask)) / space.norm(direction) if hessian else 0.0
        # A control that is zero and unbounded has no size of its own to go by.
        is_sized = (
            space.norm(here.point.only(mask)) > 0
            or space.norm(here.point.like(np.isfinite(width) * 1.0).only(mask)) > 0
        )
        weights.append(max(curvature, slope / (LONGEST_STEP * space.norm(size)) if is_sized or not curvature else 0.0))
    fallback = max(weights) or 1.0
    return [weight or fallback for weight in weights]

"""Weights that put controls, and components, of different units on one footing."""

from dataclasses import dataclass

import numpy as np

from pde_tr.optimize.model import Evaluation, Hessian
from pde_tr.optimize.roundoff import magnitudes
from pde_tr.optimize.vectors import Dual, Primal, count

LONGEST_STEP = 10  # [tuned] in multiples of a control's own size: a linear objective has no curvature to go by
# [tuned] In a longer list, such as a control for each time step, a Hessian action for each would cost more than the whole run.
LONG_LIST, ALIKE = 12, 10.0
# [tuned] a reference that is no steeper than this costs the tolerance at most one and a half of its digits
TOO_STEEP = 30.0
SAME_UNITS = TOO_STEEP**2  # components whose curvatures are closer than this cost it no more


@dataclass(frozen=True)
class _Scale:
    unknowns: int
    slope: float
    size: float

    def is_like(self, other: "_Scale") -> bool:
        """With slopes so close, a shared weight cannot hide one control's gradient behind the other's."""
        pairs = (self.slope, other.slope), (self.size, other.size)
        return self.unknowns == other.unknowns and all(max(pair) <= ALIKE * min(pair) for pair in pairs)


def balancing_weights(here: Evaluation, hessian: Hessian | None) -> tuple[float, ...]:
    """Each group's curvature along its own gradient; or, if that is more, what keeps its step near its own size."""
    space, comm, width = here.space, here.space.comm, here.space.widths
    sizes = np.where(np.isfinite(width) & (width > 0), width, magnitudes(space, here.point))
    weights: list[float] = []
    probed: dict[_Scale, float] = {}
    for group in space.groups:
        own = space.of_block(group.block)
        derivative, size = Dual(group.of(here.derivative.array), comm), Primal(group.of(sizes), comm)
        scale = _Scale(count(comm, size.array > 0), own.dual_norm(derivative), own.norm(size))
        alike = next((each for each in probed if scale.is_like(each)), None) if len(space.groups) > LONG_LIST else None
        if hessian and alike is None and scale.size:
            direction, whole = (own.riesz(derivative) if scale.slope else size).only(group.mask), np.zeros(sizes.size)
            whole[group.at] = direction.array
            probed[scale] = own.dual_norm(Dual(group.of(hessian(Primal(whole, comm)).array), comm)) / own.norm(
                direction
            )
        curvature = probed.get(alike or scale, 0.0)
        # A control that is zero and unbounded has no size of its own to go by.
        is_sized = count(comm, group.of((here.point.array != 0) | np.isfinite(width)) != 0) > 0
        weights.append(
            max(
                curvature,
                scale.slope / (LONGEST_STEP * scale.size) if scale.size and (is_sized or not curvature) else 0.0,
            )
        )
    weights = [weight or max(weights) or 1.0 for weight in weights]
    for block in range(len(space.blocks)):
        alike_units = [index for index, group in enumerate(space.groups) if group.block == block]
        if (top := max(weights[index] for index in alike_units)) <= SAME_UNITS * min(
            weights[index] for index in alike_units
        ):
            weights[alike_units[0] : alike_units[-1] + 1] = [top] * len(alike_units)
    return () if len(space.blocks) == len(set(weights)) == 1 else tuple(weights)

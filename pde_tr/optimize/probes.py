"""Rough Hessians, by which weights, references and penalties are measured. They need only be right to a small factor."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pde_tr.errors import NoHessian
from pde_tr.optimize.model import Evaluation, Hessian
from pde_tr.optimize.roundoff import magnitudes
from pde_tr.optimize.vectors import Dual, Primal, largest
from pde_tr.safeguards import DIFFERENCE_STEP, ROUGH_SOLVE, SOLVE_NOISE

Probe = Callable[[Evaluation], Hessian]
# [tuned] A control that is zero has no size. Its increment is then stretched until the derivative changes by more than
# its noise, over up to fifteen orders of magnitude.
STRETCH, STRETCHES = 1e5, 3


def own_hessian(here: Evaluation) -> Hessian:
    def action(direction: Primal) -> Dual:
        try:
            return here.hessian(direction, ROUGH_SOLVE)
        except NoHessian:
            return _difference(here, direction)

    return action


def differenced(here: Evaluation) -> Hessian:
    """For methods that promise to do without the full Hessian."""
    return partial(_difference, here)


def _difference(here: Evaluation, direction: Primal) -> Dual:
    space, moved = here.space, direction.array != 0
    share = DIFFERENCE_STEP / (largest(space.comm, direction.array / magnitudes(space, here.point)) or 1.0)
    is_sized, slope = largest(space.comm, here.point.array * moved) > 0, space.dual_norm(here.derivative.only(moved))
    for _ in range(1 + STRETCHES * (not is_sized)):
        # Where a bound is in the way on one side, the other side is tried.
        steps = [space.room(here.point).clip(sign * share * direction) for sign in (1.0, -1.0)]
        step = max(steps, key=space.norm)
        change = here.nearby(here.point + step).derivative - here.derivative
        if space.dual_norm(change.only(moved)) >= SOLVE_NOISE * slope:
            break
        share *= STRETCH
    return (1.0 if step is steps[0] else -1.0) * space.norm(direction) / (space.norm(step) or np.inf) * change

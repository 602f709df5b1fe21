"""How small a criticality the objective's own round-off allows. It is measured, because no formula fits all tapes."""

from collections.abc import Callable

import numpy as np

from pde_tr.errors import SolveError
from pde_tr.trust_region.model import Evaluation
from pde_tr.trust_region.space import Space
from pde_tr.trust_region.vectors import Array, Primal, count, largest

PROBE = 1e-8  # small enough that the derivative changes linearly, to round-off


def magnitudes(space: Space, point: Primal) -> Array:
    """For each unknown, the size of its control, or 1 if that is zero throughout."""
    return np.repeat([largest(space.comm, point.array[block]) or 1.0 for block in space.blocks], space.sizes)


def is_tiny(space: Space, point: Primal, step: Primal) -> bool:
    return count(space.comm, np.abs(step.array) > PROBE / 10 * magnitudes(space, point)) == 0


def noise_floor(space: Space, here: Evaluation, evaluate: Callable[[Primal], Evaluation]) -> float:
    """The noise in the criticality, from a second difference of derivatives; 0 if they do not vary smoothly here."""
    room = space.box.seen_from(here.point)
    size = PROBE * magnitudes(space, here.point) * np.random.default_rng(0).uniform(0.5, 1.5, room.lower.size)
    shift = np.where(room.upper >= -room.lower, np.minimum(size, room.upper / 2), np.maximum(-size, room.lower / 2))
    try:
        near, far = (evaluate(here.point + here.point.like(times * shift)).derivative for times in (1, 2))
    except SolveError:
        return 0.0
    free = space.free(here.point, here.derivative)
    response = space.dual_norm((far - here.derivative).only(free))
    noise = space.dual_norm((far - near - (near - here.derivative)).only(free))
    if not noise <= 0.01 * response:
        return 0.0
    # The control itself is only known to its last few bits, even where the difference happens to cancel.
    rounding = 1e-15 / PROBE * response if largest(space.comm, here.point.array) else 0.0
    return 5 * noise + rounding

"""Holds a derivative to differences of values.

Along a short step, the change of the value lies between the slopes at its two ends. A wrong derivative misses by the
same share of every step's length, which neither noise nor curvature does.
"""

from math import sqrt

import numpy as np

from pde_tr.errors import SolveError
from pde_tr.optimize.model import Evaluation
from pde_tr.optimize.roundoff import inward, magnitudes
from pde_tr.optimize.space import Space
from pde_tr.optimize.vectors import Primal

SHORTEST, LONGEST = 1e-4, 0.1  # [tuned] of each control's size: noise blurs a shorter step, and curvature a longer one
VALUE_NOISE = 1e-11  # of values from solves at their full accuracy
OTHER_LENGTHS = (0.01, 0.1, 10.0, 100.0)  # [tuned] to get out of both noise and curvature
STEADY = 0.2  # [tuned] the share by which a wrong derivative's miss may differ from one length to the next


def probe_step(space: Space, point: Primal, noise: float) -> Primal:
    """Mostly smooth, so that it shows errors of either kind. Noise and curvature blur it about equally."""
    shape = np.random.default_rng(space.comm.rank).uniform(0.1, 1.9, point.array.size)
    return inward(space, point, min(max(sqrt(noise), SHORTEST), LONGEST) * shape * magnitudes(space, point))


def _miss(here: Evaluation, there: Evaluation, noise: float) -> float:
    """What neither end's slope nor round-off accounts for."""
    step, change = there.point - here.point, there.value - here.value
    slopes = here.derivative(step), there.derivative(step)
    by_noise = max(noise, VALUE_NOISE) * abs(here.value) + max(noise, 1e-6) * abs(change)
    allowed = abs(slopes[1] - slopes[0]) / 2 + by_noise
    return change - sum(slopes) / 2 if abs(change - sum(slopes) / 2) > allowed else 0.0


def wrong_slope(here: Evaluation, there: Evaluation, noise: float) -> tuple[Primal, float, float] | None:
    """A step, the change of the value along it, and the derivative's account of that; `None` if the derivative is right.

    `there` is at the end of a `probe_step`. Only if that shows a miss are more points evaluated.
    """
    if not _miss(here, there, noise):
        return None
    step, found = there.point - here.point, {1.0: there}
    for share in OTHER_LENGTHS:
        try:
            other = here.nearby(here.space.clip(here.point + share * step))
            _, found[share] = other.derivative, other
        except SolveError:
            continue
    rates = [(_miss(here, found[share], noise) / share, found[share]) for share in sorted(found)]
    for (first, end), (second, _), (third, _) in zip(rates, rates[1:], rates[2:], strict=False):
        if second and max(abs(first - second), abs(third - second)) <= STEADY * abs(second):
            change = end.value - here.value
            return end.point - here.point, change, change - _miss(here, end, noise)
    return None

"""Tests the Gaussian against the true objective, on the level that gave its spectrum.

Draws of the Gaussian get importance weights, smoothed as by Vehtari and others (arXiv 1507.02646). If a share e of them
is effective, the χ² divergence is 1 / e - 1, and no mean is off by more than the root of that, in deviations.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import numpy as np

from pde_tr.errors import SolveError
from pde_tr.objective.model import Solution
from pde_tr.optimize.vectors import Array, total
from pde_tr.safeguards import MOST_CORRECTIONS
from pde_tr.uncertainty.approximation import Approximation
from pde_tr.uncertainty.density import Density
from pde_tr.uncertainty.laplace import Gaussian
from pde_tr.uncertainty.limited_values import bounds_of

LEAST_SHARE = 0.8  # no mean is then off by half a deviation
HEAVY_TAIL = 0.7  # Pareto's k, from which the paper trusts no estimate
DRAWS = (16, 16, 32, 64, 128)  # in turn, until the verdict is clear; the paper's fit of k needs over a hundred
CLEARLY_FAILS, CLEARLY_PASSES = LEAST_SHARE / 2, 0.995  # the second is a fiftieth of the divergence that is allowed
ALONG = np.array([-2.0, 0.0, 1.0, 2.0])  # in deviations; unevenly, so that an even function's fourth power shows too
VALUE_ERROR = 1e-3  # [tuned] of the objective, which is about the error of its values
OUT_OF_REACH = 12.0  # of the Gaussian's objective: with that few unknowns, under 0.1% of its draws pass it
FEW_UNKNOWNS = 6  # [tuned] draws of the prior can search so many, and a mixture of Gaussians can be fitted to them


@dataclass(frozen=True)
class Adequacy:
    is_gaussian: bool
    share: float
    """Of the Gaussian's draws, that is effective."""
    message: str


def recentred(gaussian: Gaussian, here: Solution) -> Solution:
    """From the projection of a finer level's optimum, to this level's own."""
    box = bounds_of(here.model)
    with suppress(SolveError):
        for _ in range(MOST_CORRECTIONS):
            step = here.point.like(gaussian.covariance(here.derivative.array[None])[0])
            if (
                here.derivative(step) < VALUE_ERROR
                or (there := here.nearby(box.clip(here.point - step))).value > here.value
            ):
                break
            here = there
    return here


def adequacy_of(approximation: Approximation) -> Adequacy:
    found, pair, is_limited = approximation.lowest, approximation.pair, approximation.restricted is not None
    gaussian = Gaussian(found, approximation.generator)
    centre = recentred(gaussian, found.here) if pair and not is_limited else found.here
    has_slope = is_limited or pair is not None  # otherwise the Gaussian claims that the control is the mode
    where = f" on a level of {found.model.dofs} unknowns" * (pair is not None)
    if _is_quadratic(centre, gaussian.deviates(1)[0], has_slope):
        limits = ", within its bounds and constraints" * is_limited
        return Adequacy(True, 1.0, f"The objective is quadratic{where}, so the posterior is Gaussian{limits}.")
    errors, drawn = np.zeros(0), _errors(approximation, gaussian, centre, has_slope)
    for size in DRAWS:
        errors = np.append(errors, list(islice(drawn, size)))
        share = _effective_share(-errors)
        if share < CLEARLY_FAILS or (share > CLEARLY_PASSES and size > DRAWS[1]):
            break
    finding, is_gaussian = "", share >= LEAST_SHARE
    if errors.size == sum(DRAWS) and np.ptp(errors) > VALUE_ERROR:
        from arviz_stats.base import array_stats  # it takes a second to import

        smoothed, shape = array_stats.psislw(np.minimum(errors, errors.min() + 700))
        share, finding = _effective_share(smoothed), f", and the weights' tail has Pareto's k = {float(shape):.2f}"
        # k is blind to scale: it is large even for weights that are all nearly one.
        is_gaussian = share >= LEAST_SHARE and not (shape > HEAVY_TAIL and np.median(errors) - errors.min() > 1)
    finding = f"against the true objective{where}, {share:.0%} of {errors.size} draws are effective{finding}"
    is_few = total(gaussian.comm, gaussian.prior.size) <= FEW_UNKNOWNS
    if is_gaussian and is_few and (odds := _odds_elsewhere(gaussian, centre)) > 1 / LEAST_SHARE - 1:
        return Adequacy(
            False,
            0.0,
            f"The Gaussian fails: draws of the prior find {odds / (1 + odds):.0%} of the probability far from it.",
        )
    if is_gaussian:
        bound = np.sqrt(max(1 / share - 1, 0.0))
        return Adequacy(True, share, f"The Gaussian passes: {finding}. No mean is off by over {bound:.1g} deviations.")
    return Adequacy(
        False, share, f"The Gaussian fails: {finding}. It needs {LEAST_SHARE:.0%}, and a k below {HEAVY_TAIL}."
    )


def _is_quadratic(centre: Solution, deviate: Array, has_slope: bool) -> bool:
    """Along a random line, and so everywhere."""
    try:
        values = [
            centre.nearby(centre.point + centre.point.like(t * deviate)).value if t else centre.value for t in ALONG
        ]
    except SolveError:
        return False
    cubic, _, slope, _ = np.polyfit(ALONG, np.array(values) - centre.value, 3)
    return bool(abs(cubic) <= VALUE_ERROR and (has_slope or abs(slope) <= 10 * VALUE_ERROR))


def _errors(approximation: Approximation, gaussian: Gaussian, centre: Solution, has_slope: bool) -> Iterator[float]:
    """The objective less the Gaussian's, at draws."""
    density, pair, origin = Density(centre, heeds_constraints=False), approximation.pair, centre.point
    slope = centre.derivative.array if has_slope else 0.0 * origin.array
    draws = approximation.samples()
    while True:
        if approximation.restricted:
            point = origin.like(next(draws))
            point = density.box.clip(pair.project(point)) if pair else point
        else:
            point = density.box.clip(origin + origin.like(gaussian.deviates(1)[0]))
        step = (point - origin).array
        yield density(point.array).value - centre.value - total(origin.comm, slope @ step) - gaussian.energy(step)


def _odds_elsewhere(gaussian: Gaussian, centre: Solution) -> float:
    """The probability where the Gaussian's own draws do not reach, such as at another mode, over the Gaussian's."""
    density, prior, logs = Density(centre, heeds_constraints=True), gaussian.prior, [-np.inf]
    for _ in range(sum(DRAWS)):
        point = prior.control_of(noise := gaussian.generator.normal(size=prior.size))
        if gaussian.energy(point - centre.point.array) > OUT_OF_REACH and density.is_allowed(visit := density(point)):
            logs.append(centre.value - visit.value + total(gaussian.comm, noise @ noise) / 2)
    return float(np.exp(min(np.logaddexp.reduce(logs) + gaussian.low_rank.information / 2, 700))) / sum(DRAWS)


def _effective_share(log_weights: Array) -> float:
    if not np.isfinite(log_weights.max()):
        return 0.0
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.mean() ** 2 / (weights**2).mean())

"""The Gaussian, given that the bounds and constraints hold.

Chains sample it within the linearised limits that matter most, which a few trials find. Every draw is then held to the
problem's own limits, with a solve if it has constraints. What that rejects or moves corrects the chains' moments.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy.special import ndtr, ndtri

from pde_tr.errors import ProblemError, SolveError
from pde_tr.objective.model import Model, Solution
from pde_tr.optimize.vectors import BLOCK, Array, Primal, count, largest, total
from pde_tr.safeguards import CANCELLING_SOLVE, MOST_ITERATIONS
from pde_tr.terms.constraints import NUMBER_TOLERANCE
from pde_tr.uncertainty.laplace import Gaussian
from pde_tr.uncertainty.limited_values import LimitedValues, bounds_of, constraints_of
from pde_tr.uncertainty.projection import ConstraintProjection
from pde_tr.uncertainty.proposal import Proposal
from pde_tr.uncertainty.thinning import margins, thin_out
from pde_tr.uncertainty.truncated import NO_ROOM
from pde_tr.uncertainty.working_set import WorkingSet

TAIL = 16.0  # what is cut off lies up to four deviations out, so it changes a variance by this many times its share
FEW = 300  # [tuned] values: the chains take seconds for so many, so all are heeded
# [tuned] Thinning errs by about the share of the variance that it leaves, over the first; measured up to the second share.
SECOND_ORDER, MOST_LEFT = 12.0, 0.5
TRIALS, TRIAL_RTOL = 12, 0.1  # [tuned] a trial may double the working set, and needs only the size of each deviation
RARE = 0.1  # [tuned] of the draws: to reject so many costs less than another trial
PRESSED = 2.0  # [tuned] deviations by which a value would pass its bound: beyond, the density falls off exponentially
SAFETY = 1.5  # the largest of a block of squared normal numbers, times this, is passed by about one in 300
LEAST_ACCEPTED = 0.02  # below this share, the solves are hundreds of thousands


def is_limited(model: Model, point: Primal, deviation: Array, rtol: float) -> bool:
    """Whether bounds or constraints may change the moments of a Gaussian about this point."""
    box = bounds_of(model)
    slacks = np.minimum(point.array - box.lower, box.upper - point.array)
    beyond = ndtr(-slacks / np.maximum(deviation, 1e-150)).sum()
    return bool(constraints_of(model)) or TAIL * total(point.comm, beyond) > rtol


@dataclass(frozen=True)
class Draw:
    proposed: Array
    predicted: Array
    """The working set's linearised values there."""
    values: Array | None
    """All the limited values, once it has been projected. `None` if that failed."""
    log_weight: float
    """Minus infinity if it is rejected."""


class Restricted:
    def __init__(self, gaussian: Gaussian, here: Solution, rtol: float) -> None:
        self.gaussian, self.rtol, self.comm = gaussian, rtol, gaussian.comm
        self.limited = limited = LimitedValues(here)
        if count(self.comm, limited.lower > limited.upper):
            raise ProblemError(NO_ROOM)
        self.working, self.is_thinned = WorkingSet(gaussian, limited), False
        self.is_near = np.zeros(limited.size, dtype=bool)
        self.relaxed = np.zeros((2, limited.lower.size))
        """How far the linearised values may have to pass their lower and upper bounds, for the true ones to reach them."""
        self.is_curved = np.zeros(limited.lower.size, dtype=bool)
        self._begin()
        self.mean, self.variance = self.working.centre, gaussian.variance
        self._add_bounds()
        for _ in range(TRIALS):
            self._propose(max(rtol, TRIAL_RTOL))
            if not self._learn_from_trial():
                break
        self._propose(rtol)
        self.mean, self.variance, self.output_covariance = self._moments()

    def _begin(self) -> None:
        """With the equalities, and the constraints that draws about the control break."""
        limited, seen = self.limited, [self.limited.values]
        for deviate in self.gaussian.deviates(BLOCK // 2) if limited.limits else ():
            with suppress(SolveError):
                seen.append(
                    limited.at(np.clip(limited.here.point.array + deviate, limited.box.lower, limited.box.upper))
                )
        spread = np.std(seen, axis=0)
        noise = 10 * CANCELLING_SOLVE * limited.maxima(np.abs(limited.values))
        self.tolerances = NUMBER_TOLERANCE * limited.maxima(spread) + noise
        self.tolerances[: limited.size] = NUMBER_TOLERANCE * np.sqrt(self.gaussian.variance)
        self.spread = np.maximum(spread, self.tolerances)
        self.working.add(limited.indices(limited.lower == limited.upper), self.spread)
        self.equalities = self.working.pivots
        if count(self.comm, is_open := limited.is_limited & ~limited.is_control & ~self.working.is_member) <= BLOCK:
            self.working.add(limited.indices(is_open), self.spread)
        self._add_constraints(seen)

    def _add_bounds(self) -> int:
        limited, working, mean, variance = self.limited, self.working, self.mean, self.variance
        slacks = np.minimum(mean - limited.box.lower, limited.box.upper - mean)
        self.is_near |= ndtri(self.rtol / TAIL**2) * np.sqrt(variance) + slacks < 0
        is_open = self.is_near & ~working.is_member[: limited.size]
        self.is_thinned |= count(self.comm, self.is_near & (limited.box.lower < limited.box.upper)) > FEW
        if not self.is_thinned:
            return working.add(limited.indices(is_open), self.spread)
        return thin_out(
            working, self.is_near, min(SECOND_ORDER * self.rtol, MOST_LEFT) * variance, self.gaussian.generator
        )

    def _add_crossing(self) -> int:
        """Bounds that those of their neighbours do not imply, such as a bound on one node."""
        limited, box, blocks = self.limited, self.limited.box, int(np.clip(4 / self.rtol / BLOCK, 1, 16))
        means = (self.proposal.expected(self.proposal.values(BLOCK)) for _ in range(blocks))
        shares = np.mean([((each < box.lower) | (each > box.upper)).mean(axis=0) for each in means], axis=0)
        is_open = (shares > self.rtol) & ~self.working.is_member[: limited.size]
        scores = is_open * shares / self.gaussian.generator.exponential(size=shares.size)
        return self.working.add(limited.best(scores, max(BLOCK, self.working.indices.size // 2)), self.spread)

    def _add_constraints(self, seen: list[Array]) -> int:
        """If draws often break some outside the working set: the worst of each draw, and then the most often broken."""
        limited, comm = self.limited, self.comm
        is_open = limited.is_limited & ~limited.is_control & ~self.working.is_member & (self.spread > 0)
        scores, broken = np.zeros(limited.lower.size), 0
        for values in seen:
            excess = np.where(is_open, limited.excess(values) - self.tolerances, 0.0).clip(0)
            excess[is_open] /= self.spread[is_open]
            if worst := largest(comm, excess):
                scores, broken = scores + (excess == worst) + (excess > 0) / (len(seen) + 1), broken + 1
        most = max(BLOCK, self.working.indices.size) if broken > RARE * len(seen) else 0
        return self.working.add(limited.best(scores, most), self.spread)

    def _propose(self, rtol: float) -> None:
        working = self.working
        lower, upper = working.read(self.limited.lower), working.read(self.limited.upper)
        is_equal, centre = lower == upper, working.predicted(working.centre)
        pressure = np.maximum(lower - centre, centre - upper) - PRESSED * np.linalg.norm(working.factor, axis=1)
        is_curved = working.read(self.is_curved.astype(float)) > 0
        self.projection = ConstraintProjection(
            working, is_equal, is_curved, pressure, working.read(self.tolerances) / 2
        )
        inwards = margins(working, self.is_near, self.mean) if self.is_thinned else np.zeros((2, lower.size))
        inwards = np.minimum(inwards, (upper - lower) / 4)
        outwards = np.array([working.read(each) for each in self.relaxed]) * ~is_equal
        outwards[:, self.projection.places] = 0.0
        self.proposal = Proposal(working, lower + inwards[0] - outwards[0], upper - inwards[1] + outwards[1], rtol)
        self.mean, self.variance = self.proposal.mean, self.proposal.variance

    def _learn_from_trial(self) -> bool:
        """Whether the proposal has changed enough for another trial."""
        limited, working, size = self.limited, self.working, self.working.indices.size
        draws = [each for each in islice(self._draws(), BLOCK) if each.values is not None] if limited.limits else []
        seen = [each.values for each in draws if each.values is not None]
        is_changed = False
        if seen:
            is_own, own = limited.owned(working.indices)
            errors = np.array([values[own] - each.predicted[is_own] for each, values in zip(draws, seen, strict=True)])
            needed = np.array([errors.max(axis=0), -errors.min(axis=0)])
            needed[:, limited.is_control[own] & (not self.projection.places.size)] = 0.0
            needed[needed <= self.tolerances[own] / 2] = 0.0
            is_curved = needed.any(axis=0) & ~limited.is_control[own]
            is_bound = np.isfinite([limited.lower[own], limited.upper[own]])
            is_short = is_bound & (needed > self.relaxed[:, own])
            is_changed = bool(count(self.comm, is_short.any(axis=0) | (is_curved & ~self.is_curved[own])))
            self.is_curved[own] |= is_curved
            self.relaxed[:, own] = np.maximum(self.relaxed[:, own], SAFETY * needed)
        crossing = self._add_crossing() if self.is_thinned else 0
        added = self._add_bounds() + crossing
        return bool(self._add_constraints(seen)) or is_changed or added > RARE * size

    def _draws(self) -> Iterator[Draw]:
        limited = self.limited
        while True:
            points = self.proposal.draw(BLOCK)
            for point, predicted in zip(points, self.working.predicted(points), strict=True):
                try:
                    values, log_weight = self.projection(self._clipped(point, predicted), predicted)
                except SolveError:
                    yield Draw(point, predicted, None, -np.inf)
                    continue
                is_broken = count(self.comm, ~(limited.excess(values) <= self.tolerances))
                yield Draw(point, predicted, values, -np.inf if is_broken else log_weight)

    def _clipped(self, point: Array, predicted: Array) -> Array:
        """What thinning has let through goes onto its bound, by projections in turn with those onto the equalities."""
        working, box, size = self.working, self.limited.box, self.equalities.size
        if not self.is_thinned:
            return point
        for _ in range(MOST_ITERATIONS if size else 0):
            point = np.clip(point, box.lower, box.upper)
            move = working.whitened(predicted - working.predicted(point))[:size]
            if np.linalg.norm(move) <= NUMBER_TOLERANCE**1.5:
                break
            point = point + move @ working.basis[:size]
        return np.asarray(np.clip(point, box.lower, box.upper))

    def _control(self, draw: Draw) -> Array:
        assert draw.values is not None
        return np.asarray(np.clip(draw.values[: self.limited.size], self.limited.box.lower, self.limited.box.upper))

    def _moments(self) -> tuple[Array, Array, Array]:
        """The controls' mean and variance, and the covariance of the linearised outputs.

        While few draws are changed, the proposal serves as a control variate, and few are needed.
        """
        rows, outputs, log_weights = self.gaussian.output_rows, [], []
        origin, variance, box = self.proposal.mean, self.proposal.variance, self.limited.box
        proposed, kept, moves = np.zeros((2, origin.size)), np.zeros((2, origin.size)), np.zeros(origin.size)
        weights, self.top = np.zeros(2), -np.inf
        floor = NUMBER_TOLERANCE * self.gaussian.variance + np.finfo(float).tiny
        for number, draw in enumerate(self._draws(), start=1):
            proposed += [change := draw.proposed - origin, change**2]
            ends = [draw.proposed, self._control(draw) if draw.log_weight > -np.inf else origin]
            outputs.append((ends - origin) @ rows.T)
            log_weights.append(draw.log_weight)
            if draw.log_weight > self.top:
                shrink, self.top = np.exp(self.top - draw.log_weight), draw.log_weight
                kept, weights = shrink * kept, weights * [shrink, shrink**2]
            if draw.log_weight > -np.inf:
                weight, control = np.exp(draw.log_weight - self.top), self._control(draw)
                kept += weight * np.array([control - origin, (control - origin) ** 2])
                weights, moves = weights + np.array([weight, weight**2]), moves + (control - draw.proposed) ** 2
            if number % BLOCK:
                continue
            effective = weights[0] ** 2 / weights[1] if weights[1] else 0.0
            if effective + 4 * np.sqrt(effective) + 4 < LEAST_ACCEPTED * number:  # by more than chance
                raise ProblemError(
                    f"fewer than {LEAST_ACCEPTED:.0%} of the posterior's samples can be made to meet the constraints, "
                    "which are too far from linear within its spread. Give result.control of a run that has converged, "
                    "or state the control in variables in which the constraints are bounds or linear."
                )
            moved = largest(self.comm, moves / number / (variance + floor))
            changed = TAIL * (1 - (effective - 1) / number) + moved
            if effective * self.rtol**2 >= min(changed, 1.0) and effective >= BLOCK / 2:
                break
        (mean, square), (before, square_before) = kept / weights[0], proposed / number
        found, was = np.maximum(square - mean**2, 0.0), np.maximum(square_before - before**2, 0.0)
        of_proposed, of_kept = total(self.comm, np.array(outputs)).transpose(1, 0, 2)
        covariance = _covariance(of_kept, np.exp(np.array(log_weights) - self.top))
        if changed < 1:
            covariance += self.proposal.output_covariance - _covariance(of_proposed, np.ones(number))
            mean, found = mean - before, np.maximum(variance + found - was, 0.0)
        return np.clip(origin + mean, box.lower, box.upper), np.where(box.lower < box.upper, found, 0.0), covariance

    def samples(self) -> Iterator[Array]:
        """By rejection, against the largest weight so far."""
        for draw in self._draws():
            self.top = max(self.top, draw.log_weight)
            if np.exp(draw.log_weight - self.top) > self.comm.allgather(self.gaussian.generator.random())[0]:
                yield self._control(draw)


def _covariance(rows: Array, weights: Array) -> Array:
    centred = rows - weights @ rows / weights.sum()
    return np.asarray((centred.T * weights) @ centred / weights.sum())

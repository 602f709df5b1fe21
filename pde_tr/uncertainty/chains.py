"""Markov chains for a Gaussian between bounds, by exact Hamiltonian Monte Carlo (Pakman and Paninski 2014).

A trajectory is an ellipse that is reflected at the bounds, so there is no step size and no bias. It would be reflected very
often at a bound far in the tail, or between two close ones. Such values are held during a trajectory, and get Gibbs steps.
"""

from math import sqrt

import numpy as np
from scipy.linalg import lapack, qr, solve_triangular
from scipy.special import log_ndtr, ndtri_exp

from pde_tr.optimize.vectors import Array, Indices
from pde_tr.precision import NUMERICAL_ZERO

MOST_VALUES = 5000  # every rank holds a few square matrices of this size, of 200 MB each
DEPENDENT = sqrt(NUMERICAL_ZERO)  # of a deviation: its variance is then round-off
# [tuned] A value whose range is k times less than its deviation is reflected about k times in a trajectory. Gibbs steps need no
# reflections, but take about this many sweeps for a field, whose values block each other.
NARROW = 30.0
TRIAL_REFLECTIONS = 200  # [tuned] a trajectory that needs more shows values that should be held
TRIALS = 12  # each widens the ranges about fourfold, and 12 span 1 / DEPENDENT


class Chains:
    """Of `centre + factor @ z` with a standard normal z. The rows of `factor` have the length 1, and 0 is feasible."""

    def __init__(
        self, centre: Array, factor: Array, lower: Array, upper: Array, count: int, generator: np.random.Generator
    ) -> None:
        self.centre, self.factor, self.lower, self.upper = centre, factor, lower, upper
        self.generator, self.values = generator, np.zeros((count, centre.size))
        self.is_bounded = np.isfinite(lower) | np.isfinite(upper)
        self.work = 0
        """The entries of `values` that have been updated."""
        self._hold(np.zeros(0, dtype=int))
        before = np.zeros(centre.size)
        for _ in range(TRIALS):
            self._gibbs()
            unfinished = self._trajectories(TRIAL_REFLECTIONS)
            spread = np.maximum(self.values.std(axis=0), 10 * DEPENDENT)
            if (held := self._narrow(spread)).size or self.held.size:
                self._hold(held)
            if (spread < 2 * before).all() and unfinished.size <= count / 2:
                break
            before = spread

    def advance(self) -> Array:
        """A row for each chain."""
        self._gibbs()
        before = self.values.copy()
        # The way back has as many reflections, so rejecting by their number keeps the distribution.
        unfinished = self._trajectories(int(TRIAL_REFLECTIONS + 4 * NARROW * self.factor.shape[1]))
        self.values[unfinished] = before[unfinished]
        return self.values.copy()

    def _narrow(self, spread: Array) -> Indices:
        """The values whose range is narrow beside their deviation, given those that are chosen before them."""
        order = np.argsort(spread)
        order = order[(self.is_bounded & (NARROW * spread < 1))[order]][:MOST_VALUES]
        if not order.size:
            return order
        rows = self.factor[order] / spread[order, None]
        _, pivots, rank, _ = lapack.dpstrf(rows @ rows.T, tol=NARROW**2)
        return np.asarray(order[pivots[:rank] - 1])

    def _hold(self, held: Indices) -> None:
        basis, triangle = qr(self.factor[held].T, mode="economic")
        along, inverse = self.factor @ basis, solve_triangular(triangle, np.eye(held.size))
        self.held, self.precision = held, inverse @ inverse.T
        # Each direction changes one of the held values, and the others as their conditional mean does.
        self.directions = inverse @ along.T
        self.directions[:, held] = np.eye(held.size)
        self.directions[np.abs(self.directions) < NUMERICAL_ZERO] = 0.0
        self.free = self.factor - along @ basis.T
        is_free = np.linalg.norm(self.free, axis=1) > DEPENDENT**1.5
        self.free[~is_free] = 0.0
        self.covariance = (
            self.free @ self.free.T if len(self.free) <= min(MOST_VALUES, 8 * self.free.shape[1]) else None
        )
        sides = [np.flatnonzero(is_free & np.isfinite(bound)) for bound in (self.lower, self.upper)]
        self.walls, self.signs = np.concatenate(sides), np.repeat([1.0, -1.0], [each.size for each in sides])
        self.bounds = np.concatenate([self.lower[sides[0]], self.upper[sides[1]]])

    def _gibbs(self) -> None:
        values = self.values
        for direction, row, index in zip(self.directions, self.precision, range(self.held.size), strict=True):
            moved = np.flatnonzero(self.is_bounded & (direction != 0))
            slopes, own = direction[moved], values[:, moved]
            behind, ahead = np.where(
                slopes > 0, [self.lower[moved], self.upper[moved]], [self.upper[moved], self.lower[moved]]
            )
            least, most = ((behind - own) / slopes).max(axis=1), ((ahead - own) / slopes).min(axis=1)
            mean = (self.centre[self.held] - values[:, self.held]) @ row / row[index]
            steps = _truncated_normal(
                mean, row[index] ** -0.5, np.minimum(least, 0), np.maximum(most, 0), self.generator
            )
            values += np.outer(steps, direction)
            self.work += values.size

    def _trajectories(self, most: int) -> Indices:
        """About a quarter of an ellipse, after which a Gaussian without bounds has forgotten its start.

        Returns the chains that have not got to the end with this many reflections.
        """
        values, chains = self.values.copy(), np.arange(len(self.values))
        if not self.walls.size and not self.free.any():
            return chains[:0]
        pulls = self.centre + (values[:, self.held] - self.centre[self.held]) @ self.directions - values
        pulls[:, ~self.free.any(axis=1)] = 0.0
        speeds = self.generator.normal(size=(chains.size, self.free.shape[1])) @ self.free.T
        left = np.pi * self.generator.uniform(0.4, 0.6, chains.size)
        for _ in range(most):
            times, walls = self._first_hits(values, speeds, pulls)
            times, goes_on = np.minimum(times, left), times < left
            sines, versines = np.sin(times)[:, None], 2 * np.sin(times / 2)[:, None] ** 2
            steps = sines * speeds + versines * pulls
            speeds *= 1 - versines
            speeds += sines * pulls
            values += steps
            pulls -= steps
            left, self.work = left - times, self.work + values.size
            if not goes_on.all():
                self.values[chains[~goes_on]] = values[~goes_on]
                chains, walls, left = chains[goes_on], walls[goes_on], left[goes_on]
                values, speeds, pulls = values[goes_on], speeds[goes_on], pulls[goes_on]
            if not chains.size:
                break
            normals = self.free[walls] @ self.free.T if self.covariance is None else self.covariance[walls]
            hit = np.arange(chains.size), walls
            speeds -= (2 * speeds[hit] / normals[hit])[:, None] * normals
        self.values[chains] = values
        return chains

    def _first_hits(self, values: Array, speeds: Array, pulls: Array) -> tuple[Array, Indices]:
        """A slack is s + v sin t + p (1 - cos t). It is zero where s c² + 2 v c + s + 2 p is, with c = cot(t / 2)."""
        if not self.walls.size:
            return np.full(len(values), np.inf), np.zeros(len(values), dtype=int)
        slack = np.maximum((values.take(self.walls, axis=1) - self.bounds) * self.signs, 0.0)
        speed = speeds.take(self.walls, axis=1) * self.signs
        last = pulls.take(self.walls, axis=1) * (-2 * self.signs) - slack
        with np.errstate(invalid="ignore", divide="ignore"):
            root = np.sqrt(speed * speed + slack * last) + np.abs(speed)
            cotangents = np.fmax(np.where(speed > 0, last / root, root / slack), 0.0)
        first = cotangents.argmax(axis=1)
        return 2 * np.arctan2(1.0, cotangents[np.arange(len(values)), first]), self.walls[first]


def _truncated_normal(
    mean: Array, deviation: float, least: Array, most: Array, generator: np.random.Generator
) -> Array:
    """By the logarithm of the distribution function, which is accurate in the lower tail."""
    sign = np.where(least - mean > mean - most, -1.0, 1.0)
    low, high = log_ndtr(np.sort(sign * (np.array([least, most]) - mean) / deviation, axis=0))
    drawn = ndtri_exp(high + np.log1p(generator.random(mean.size) * np.expm1(low - high)))
    return np.clip(mean + sign * deviation * drawn, least, most)

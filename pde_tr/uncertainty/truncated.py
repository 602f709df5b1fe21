"""A Gaussian of some values that every rank knows, given that they are within bounds. Each rank runs chains of its own."""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil, log, sqrt

import numpy as np
from scipy.optimize import nnls

from pde_tr.errors import ProblemError
from pde_tr.optimize.vectors import Array, Communicator, Indices, total
from pde_tr.precision import NUMERICAL_ZERO
from pde_tr.uncertainty.chains import DEPENDENT, Chains

IN_CACHE = 2**15  # [tuned] entries of all the chains together; NumPy's calls cost more than the arithmetic on fewer
FEWEST_CHAINS = 32  # they tell a variance to a quarter
FEWEST_MOVES = 8  # [tuned] fewer do not show the autocorrelation time
FORGOTTEN = 4.0  # after so many of those, e⁻⁸ of the start is left
MOST_WORK = 1e11  # updates of an entry, of some tens of nanoseconds each
NO_ROOM = (
    "the bounds and constraints leave the controls no room near this control, so they have no posterior. Check that they "
    "can all be met, and state what they fix as an equality, with the same value for lower and upper."
)


@dataclass(frozen=True)
class TruncatedMoments:
    mean: Array
    variance: Array
    covariance: Array
    """Of the values that it was asked for."""


class Truncated:
    """The values are a centre plus `factor @ z`, with a standard normal z. Equal bounds are met by conditioning."""

    def __init__(
        self, comm: Communicator, factor: Array, lower: Array, upper: Array, announce: Callable[[str], None]
    ) -> None:
        self.announce = announce
        self.comm, self.lower, self.upper, self.is_equal = comm, lower, upper, lower == upper
        self.sizes = np.linalg.norm(factor, axis=1)
        scales = np.where(self.sizes > 0, self.sizes, 1.0)[self.is_equal]
        left, singular, right = np.linalg.svd(factor[self.is_equal] / scales[:, None], full_matrices=False)
        left, singular, right = left[:, (kept := singular > DEPENDENT)], singular[kept], right[kept]
        along = factor @ right.T
        self.gain = along @ (left / singular / scales[:, None]).T
        """The change of the values' mean with those of the equalities."""
        factor = factor - along @ right
        deviations = np.linalg.norm(factor, axis=1)
        self.varies = (deviations > DEPENDENT * self.sizes) & ~self.is_equal
        self.deviations = deviations[self.varies]
        self.factor = factor[self.varies] / self.deviations[:, None]
        self.is_gaussian = not np.isfinite([lower[self.varies], upper[self.varies]]).any()
        self.drawn: list[Array] = []

    def centre_at(self, centre: Array) -> Array:
        """Returns values that are within the bounds, and about the most likely."""
        self.centre = centre + self.gain @ (self.lower - centre)[self.is_equal]
        missed = np.abs(self.centre - np.clip(self.centre, self.lower, self.upper))
        if (missed > 100 * DEPENDENT * (self.sizes + np.abs(self.centre - centre)))[~self.varies].any():
            raise ProblemError(NO_ROOM)
        self.start = self.centre.copy()
        self.start[self.varies] += self.deviations * _inner_point(self.factor, *self._scaled(self.centre)[1:])
        return self.start

    def _scaled(self, origin: Array) -> list[Array]:
        return [(each - origin)[self.varies] / self.deviations for each in (self.centre, self.lower, self.upper)]

    def moments(self, related: Indices, rtol: float, generator: np.random.Generator) -> TruncatedMoments:
        """With the covariance of the `related` values. `rtol` is the largest standard error, in deviations."""
        self.generator, size = generator, self.varies.size
        own = (np.cumsum(self.varies) - 1)[related[self.varies[related]]]
        if self.is_gaussian:
            mean = np.zeros(len(self.factor))
            variance = np.ones(len(self.factor))
            products = self.factor[own] @ self.factor[own].T
        else:
            mean, variance, products = self._sampled(own, rtol)
        found = TruncatedMoments(self.start.copy(), np.zeros(size), np.zeros((related.size, related.size)))
        found.mean[self.varies] += self.deviations * mean
        found.variance[self.varies] = self.deviations**2 * variance
        found.covariance[np.ix_(*[self.varies[related]] * 2)] = products * np.outer(*[self.deviations[own]] * 2)
        return found

    def _sampled(self, related: Indices, rtol: float) -> tuple[Array, Array, Array]:
        centre, lower, upper = self._scaled(self.start)
        count = max(IN_CACHE // centre.size, FEWEST_CHAINS)
        self.chains = Chains(centre, self.factor, lower, upper, count, self.generator)
        pilot, moves = _Sums(self.comm, self.chains, related[:0]), FEWEST_MOVES
        while moves > pilot.moves:
            self._check_work(pilot, moves, rtol)
            pilot.run(moves)
            moves = min(ceil(FORGOTTEN * pilot.errors()[0] ** 2 * pilot.draws), 2 * moves)
        self.thinning = ceil(pilot.errors()[0] ** 2 * pilot.draws)
        sums, latest = _Sums(self.comm, self.chains, related), pilot
        while (moves := max(ceil(latest.moves * (max(latest.errors()) / rtol) ** 2), FEWEST_MOVES)) > sums.moves:
            self._check_work(latest, moves, rtol)
            (latest := sums).run(min(moves, max(2 * sums.moves, pilot.moves)))
        mean, variance = sums.mean_and_variance()
        return (
            sums.origin + mean,
            variance,
            total(self.comm, sums.products) / sums.draws - np.outer(*[mean[related]] * 2),
        )

    def _check_work(self, so_far: "_Sums", moves: int, rtol: float) -> None:
        work = total(self.comm, so_far.work) / self.comm.size * moves / max(so_far.moves, 1)
        if work > MOST_WORK:
            raise ProblemError(
                f"with {len(self.factor)} values near their bounds, sampling the posterior to rtol={rtol:g} would take "
                "hours. Give a larger rtol, use more ranks, or put the control on a coarser mesh of its own."
            )
        if 100 * work > MOST_WORK:
            self.announce(
                f"{len(self.factor)} values are near their bounds, and sampling them takes a minute or more. Twice the "
                "rtol takes a quarter of the time."
            )

    def draw(self) -> Array:
        """The same on all ranks."""
        if not self.drawn:
            if self.is_gaussian:
                batch = self.generator.normal(size=(FEWEST_CHAINS, self.factor.shape[1])) @ self.factor.T
            else:
                batch = [self.chains.advance() for _ in range(self.thinning)][-1]
            self.drawn = list(np.concatenate(self.comm.allgather(batch)))
        values = self.start.copy()
        values[self.varies] += self.deviations * self.drawn.pop()
        return values


class _Sums:
    """Along each chain. The chains are independent, so their scatter is the Monte Carlo error."""

    def __init__(self, comm: Communicator, chains: Chains, related: Indices) -> None:
        self.comm, self.chains, self.related = comm, chains, related
        self.count, self.moves, self.draws, self.work = comm.size * len(chains.values), 0, 0, 0
        self.origin = total(comm, chains.values.sum(axis=0)) / self.count
        self.first, self.second = np.zeros((2, *chains.values.shape))
        self.products = np.zeros((related.size, related.size))

    def run(self, moves: int) -> None:
        before = self.chains.work
        for _ in range(moves - self.moves):
            values = self.chains.advance() - self.origin
            self.first += values
            self.second += values**2
            self.products += values[:, self.related].T @ values[:, self.related]
        self.moves, self.draws, self.work = moves, moves * self.count, self.work + self.chains.work - before

    def mean_and_variance(self) -> tuple[Array, Array]:
        mean, square = (total(self.comm, each.sum(axis=0)) / self.draws for each in (self.first, self.second))
        return mean, np.maximum(square - mean**2, np.finfo(float).tiny)

    def errors(self) -> list[float]:
        """The largest standard errors of the means and of the deviations, as shares of the deviations."""
        mean, variance = self.mean_and_variance()
        means = (self.first / self.moves - mean) / np.sqrt(variance)
        deviations = (((self.second - 2 * mean * self.first) / self.moves + mean**2) / variance - 1) / 2
        # The largest of many estimates of one variance is too large by about this factor.
        by_chance = 1 + 2 * sqrt(log(mean.size) / self.count)
        squares = (total(self.comm, (each**2).sum(axis=0)).max() for each in (means, deviations))
        return [sqrt(each / by_chance) / self.count for each in squares]


def _inner_point(factor: Array, lower: Array, upper: Array) -> Array:
    """The most likely `factor @ z` a little inside the bounds, since a chain cannot start in a corner."""
    # At a distance d from the centre, the density falls off within 1 / d of a bound.
    margins = np.minimum((upper - lower) / 4, 0.1 / np.max([lower, -upper], initial=1.0))
    for share in 0.01 ** np.arange(4):
        values = _least_distance(factor, lower + share * margins, upper - share * margins, share * margins / 2)
        if values is not None:
            return values
    raise ProblemError(NO_ROOM)


def _least_distance(factor: Array, lower: Array, upper: Array, slack: Array) -> Array | None:
    """By Lawson and Hanson's LDP, with the bounds that have been broken so far. `None` if there is no such point."""
    values, sides, bounds = np.zeros(lower.size), np.zeros((2, lower.size), dtype=bool), np.array([lower, -upper])
    while (broken := np.array([values, -values]) < bounds - slack).any():
        if not (broken & ~sides).any():
            return None
        sides |= broken
        side, index = np.nonzero(sides)
        scale = bounds[sides].max()
        matrix = np.vstack([factor[index].T * (1 - 2 * side), bounds[sides] / scale])
        residual = (
            matrix @ nnls(matrix, target := np.eye(1, len(matrix), len(matrix) - 1)[0], maxiter=30 * index.size)[0]
        )
        if (residual := residual - target)[-1] > -NUMERICAL_ZERO:
            return None
        values = factor @ (-scale * residual[:-1] / residual[-1])
    return values

"""For a few unknowns: a mixture of Gaussians that is fitted to the true posterior, as a proposal.

It is annealed from the prior, by adaptive multiple importance sampling (Cornuet and others 2012). So it follows a curved
ridge or a heavy tail, and finds other modes. All ranks hold all unknowns.
"""

from dataclasses import dataclass
from functools import cached_property
from math import ceil, log

import numpy as np
from scipy.special import logsumexp

from pde_tr.errors import ProblemError
from pde_tr.optimize.vectors import Array
from pde_tr.uncertainty.density import Density
from pde_tr.uncertainty.laplace import Gaussian
from pde_tr.uncertainty.moves import IndependentMove

DRAWS, PER_COMPONENT = 100, 5  # [tuned] for each unknown: in a stage, and effective ones to tell a component's shape
MOST_COMPONENTS, SWEEPS = 20, 6  # [tuned] more of either fit the draws' scatter, and leave gaps
# [tuned] at that ratio, three quarters of a stage's draws serve the next in each direction
COOLING, MOST_STAGES, COLD_STAGES = 3.0, 12, 2
# [tuned] a chain sticks where its proposal is too thin, so most of that errs on the wide side. With these, 40% of the
# draws are effective on ridges that are curved, split, or fifty times thinner than the prior. Without, 1% are.
LOOSER, WIDER, GROWN = 0.4, 3.0, 1.15  # the prior's weight, and factors on the components' widths
# [tuned] the temperatures and shares of the last proposal's parts. Equal shares leave a third fewer draws effective.
HOTTER, SHARES = (4.0, 16.0), (0.4, 0.3, 0.12, 0.08, 0.07, 0.03)


@dataclass(frozen=True)
class Mixture:
    shares: Array
    means: Array
    roots: Array
    """Of the covariances, lower triangular."""

    @classmethod
    def of(cls, *parts: tuple[float, "Mixture"]) -> "Mixture":
        shares = np.concatenate([share * each.shares for share, each in parts])
        return cls(
            shares / shares.sum(),
            *(np.concatenate([getattr(each, key) for _, each in parts]) for key in ("means", "roots")),
        )

    def widened(self, factor: float = WIDER) -> "Mixture":
        return Mixture(self.shares, self.means, factor * self.roots)

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        chosen = generator.choice(self.shares.size, count, p=self.shares)
        noise = generator.normal(size=(count, self.means.shape[1], 1))
        return np.asarray(self.means[chosen] + (self.roots[chosen] @ noise)[..., 0])

    @cached_property
    def _inverses(self) -> Array:
        return np.linalg.inv(self.roots)

    def by_component(self, points: Array) -> Array:
        white = self._inverses @ (points - self.means[:, None]).swapaxes(1, 2)
        scales = np.log(self.shares) - np.log(np.diagonal(self.roots, axis1=1, axis2=2)).sum(axis=1)
        return np.asarray(scales[:, None] - (white**2).sum(axis=1) / 2)

    def log_density(self, points: Array) -> Array:
        return np.asarray(np.logaddexp.reduce(self.by_component(points)))


class WhitenedUnknowns:
    """In these coordinates the Gaussian is standard normal."""

    def __init__(self, density: Density, gaussian: Gaussian) -> None:
        self.density, self.comm = density, density.comm
        sizes = self.comm.allgather(density.centre.point.array.size)
        self.ours = slice(sum(sizes[: self.comm.rank]), sum(sizes[: self.comm.rank + 1]))
        self.centre, self.lower, self.upper = map(
            self._whole, (density.centre.point.array, density.box.lower, density.box.upper)
        )
        units = np.eye(sum(sizes))[:, self.ours]
        covariance = self._whole(np.array([gaussian.prior.covariance(each.copy()) for each in units]))
        duals, spread = self._whole(gaussian.low_rank.duals), np.linalg.cholesky((covariance + covariance.T) / 2)
        values, vectors = np.linalg.eigh((duals @ spread).T * gaussian.low_rank.eigenvalues @ duals @ spread)
        ratios = np.sqrt(1 + np.maximum(values, 0.0))
        self.root = spread @ vectors / ratios
        mean = self._whole(gaussian.prior.mean)
        self.prior = Mixture(np.ones(1), np.linalg.solve(self.root, mean - self.centre)[None], np.diag(ratios)[None])

    def _whole(self, own: Array) -> Array:
        return np.concatenate(self.comm.allgather(own), axis=-1)

    def _inside(self, mixture: Mixture, count: int, shared: np.random.Generator) -> tuple[Array, int]:
        """Draws within the bounds, and how many were needed."""
        found, tried = np.zeros((0, self.centre.size)), 0
        while len(found) < count:
            controls = self.centre + (drawn := mixture.draw(max(tried, count), shared)) @ self.root.T
            found = np.vstack([found, drawn[((self.lower <= controls) & (controls <= self.upper)).all(axis=1)]])
            if (tried := tried + len(drawn)) > 1e7:
                raise ProblemError(
                    "hardly any draw is within the bounds. Give equal bounds to an unknown that they fix."
                )
        return found[:count], tried * count // len(found)

    def _control(self, point: Array) -> Array:
        return np.asarray((self.centre + self.root @ point)[self.ours])

    def move(self, mixture: Mixture) -> IndependentMove:
        def energy(control: Array) -> float:
            return -float(mixture.log_density(np.linalg.solve(self.root, self._whole(control) - self.centre)[None])[0])

        return IndependentMove(
            self.density, lambda shared: self._control(self._inside(mixture, 1, shared)[0][0]), energy
        )

    def _value(self, point: Array) -> float:
        visit = self.density(self._control(point))
        return visit.value if self.density.is_allowed(visit) else np.inf

    def fitted(self, shared: np.random.Generator) -> Mixture:
        """The data's weight rises by stages, under a looser prior. So the mixture closes in from the wide side."""
        size, prior, stiffest = self.centre.size, self.prior, self.prior.roots.max() ** 2
        normal, wide = Mixture(np.ones(1), np.zeros((1, size)), np.eye(size)[None]), prior.widened(LOOSER**-0.5)
        stages, fit = [Mixture.of((1, normal), (1, normal.widened()), (8, wide))], wide
        points, values, tried = np.zeros((0, size)), np.zeros(0), list[int]()

        def fitted_at(temperature: float, looseness: float = LOOSER) -> Mixture:
            drawn_from = logsumexp([each.log_density(points) for each in stages[: len(tried)]], 0, np.c_[tried])
            before = prior.log_density(points)
            finest = temperature * prior.roots[0] ** 2 / stiffest  # a ridge may turn, and be this thin in any direction
            return _mixture_for(points, (-values - before) / temperature + looseness * before - drawn_from, finest)

        count = min(ceil(log(stiffest, COOLING)), MOST_STAGES)
        for temperature in [*np.geomspace(stiffest, 1.0, count, endpoint=False), *[1.0] * COLD_STAGES]:
            drawn, needed = self._inside(stages[-1], DRAWS * size, shared)
            found, tried = np.array(list(map(self._value, drawn))), [*tried, needed]
            points, values = np.vstack([points, drawn[found < np.inf]]), np.append(values, found[found < np.inf])
            if len(points) < PER_COMPONENT * size:
                raise ProblemError(
                    "hardly any draw has a state and meets the constraints. Give the result of a run that has converged."
                )
            earlier, fit = fit, fitted_at(temperature)
            stages.append(Mixture.of((7, fit), (2, fit.widened()), (1, earlier)))
        return Mixture.of(
            *zip(SHARES, (fitted_at(1.0, 1.0), fit, *map(fitted_at, HOTTER), fit.widened(), wide), strict=True)
        )


def _mixture_for(points: Array, log_weights: Array, finest: Array) -> Mixture:
    """By expectation and maximisation. The largest weights are cut to one size, so that no few points decide."""
    size = points.shape[1]
    log_weights = np.minimum(log_weights, np.sort(log_weights)[-PER_COMPONENT * size])
    weights = np.exp(log_weights - log_weights.max())
    points, weights = points[weights > 1e-6], weights[weights > 1e-6]
    weights *= weights.sum() / (weights**2).sum()  # their sum is then the effective number
    whole = np.atleast_2d(np.cov(points.T, aweights=weights))
    # It counts as one more point, and keeps a component open.
    least = np.linalg.inv(np.linalg.inv(finest) + np.linalg.inv(whole))
    white = np.linalg.solve(np.linalg.cholesky(whole), points.T).T
    distances = np.zeros((0, len(points)))
    for _ in range(int(np.clip(weights.sum() / (PER_COMPONENT * size), 1, MOST_COMPONENTS))):
        # Seeds far from each other, so that the tails get components too.
        seed = np.argmax(np.sqrt(weights) * distances.min(axis=0, initial=1e9))
        distances = np.vstack([distances, ((white - white[seed]) ** 2).sum(axis=1)])
    parts = np.where(distances == distances.min(axis=0), 0.0, -np.inf)
    for _ in range(SWEEPS):
        parts = weights * np.exp(parts - np.logaddexp.reduce(parts))
        parts = parts[parts.sum(axis=1) > 1e-3]
        sums = parts.sum(axis=1)
        offsets = points - (means := parts @ points / sums[:, None])[:, None]
        shapes = (parts / sums[:, None])[..., None] * offsets
        covariances = shapes.swapaxes(1, 2) @ offsets + least / np.maximum(sums, 1)[:, None, None]
        mixture = Mixture(sums / sums.sum(), means, np.linalg.cholesky(covariances))
        parts = mixture.by_component(points)
    return mixture.widened(GROWN)

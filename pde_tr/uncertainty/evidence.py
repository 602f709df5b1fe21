"""The evidence of a problem that is linear and Gaussian in a few coordinates, and the factors that maximise it.

With the prior's covariance K = L Lᵀ of those coordinates and the misfit's Hessian A, minus its logarithm is the least
value of the objective, plus log det(I + LᵀAL) / 2, less half the sum of the weights' logarithms. Everything here is a
small dense array that all ranks hold. The unknowns are the logarithms of the factors' changes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import log

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.special import ndtri

from pde_tr.optimize.vectors import Array, Indices, Mask
from pde_tr.precision import NUMERICAL_ZERO
from pde_tr.safeguards import DIFFERENCE_STEP, MOST_ITERATIONS

# A prior of this deviation on each logarithm keeps the guess where the evidence is flat. It moves a factor that the data
# know to 20% by 0.1% at most, from a guess that is wrong by four orders of magnitude.
VAGUE = 20.0
UNDETERMINED = log(10) / 2  # a standard error with which a 95% interval reaches tenfold each way
LEAST_NOISE = 1e-5  # of the data: with less, the objective's own round-off hides its minimum at the usual tolerance
# [tuned] far below its maximum the evidence is flat, and shows no way there.
SCANNED = log(10) * np.array([-6, -4, -2, 2, 4, 6])
# [tuned] About as far as Fisher's information holds, and far below any standard error.
LONGEST_STEP, SHORTEST_STEP = 2.0, 2e-4
GROSS = 3.0  # [tuned] times the limit of the outliers: no error of the noise's estimate explains that


@dataclass(frozen=True)
class PriorPart:
    """One control's share of K."""

    covariance: Callable[[tuple[float, ...]], Array]
    """For the changes of its lengths."""
    sigma: int | None
    lengths: tuple[int, ...]
    """The places of its factors among the unknowns."""


@dataclass(frozen=True)
class LinearFit:
    """The misfit is Σ weights (rows @ y - data)² / 2 + y @ (hessian @ y / 2 - load), with y = 0 at the prior's mean."""

    rows: Array
    data: Array
    weights: Array
    groups: Indices
    """For each datum, the place of its weight's factor, or -1."""
    hessian: Array
    load: Array
    priors: Sequence[PriorPart]
    logs: Array
    """Of the present factors."""


@dataclass(frozen=True)
class Maximum:
    change: Array
    """Of the factors' logarithms."""
    errors: Array
    """Their standard errors. They are infinite where the data are fitted exactly."""

    def distance(self, change: Array | float = 0.0) -> float:
        """From another change, in standard errors."""
        return float((np.abs(self.change - change) / np.minimum(self.errors, VAGUE)).max())


class _Evidence:
    def __init__(self, fit: LinearFit, is_used: Mask) -> None:
        self.fit, self.size, self.weights = fit, fit.logs.size, fit.weights * is_used
        masks = [fit.groups == index for index in [*range(self.size), -1]]
        self.counts = np.array([np.count_nonzero(self.weights[each]) for each in masks[:-1]])
        weighted = [(fit.rows[each].T * self.weights[each], each) for each in masks]
        self.hessians = np.array([rows @ fit.rows[each] for rows, each in weighted])
        self.loads = np.array([rows @ fit.data[each] for rows, each in weighted])
        self.floors = LEAST_NOISE**2 * self.by_group(self.weights * fit.data**2)

    def by_group(self, values: Array) -> Array:
        """The last is that of the fixed weights."""
        return np.bincount(self.fit.groups % (self.size + 1), values, self.size + 1)

    def maximum(self, change: Array) -> "_Point":
        """By Fisher scoring. Lengths are dear to try, so only the other factors are scanned first."""
        here, lengths = _Point(self, change), {index for part in self.fit.priors for index in part.lengths}
        for unit in np.delete(np.eye(self.size), list(lengths), axis=0):
            best = min((_Point(self, here.change + step * unit) for step in SCANNED), key=lambda each: each.value)
            here = best if best.value < here.value - 1 else here
        for _ in range(MOST_ITERATIONS):
            slope, information = here.derivatives
            step = -np.linalg.solve(information, slope)
            step *= LONGEST_STEP / max(np.abs(step).max(), LONGEST_STEP)
            while np.abs(step).max() > SHORTEST_STEP:
                if (there := _Point(self, here.change + step)).value < here.value + slope @ step / 4:
                    here = there
                    break
                step = step / 2
            else:
                break
        return here


class _Point:
    """`value` is minus the evidence's logarithm, up to a constant. It is infinite where round-off hides it."""

    def __init__(self, evidence: _Evidence, change: Array) -> None:
        fit, self.evidence, self.change = evidence.fit, evidence, change
        self.factors = np.exp(np.append(change, 0.0))
        self.parts = [self._part(each, change) for each in fit.priors]
        identity = np.eye(fit.load.size)
        try:
            self.root = np.linalg.cholesky(sum(self.parts))
            hessian = np.tensordot(self.factors, evidence.hessians, 1) + fit.hessian
            self.cholesky = cho_factor(identity + self.root.T @ hessian @ self.root)
        except np.linalg.LinAlgError:
            self.value = np.inf
            return
        self.white = cho_solve(self.cholesky, self.root.T @ (self.factors @ evidence.loads + fit.load))
        mean = self.root @ self.white
        self.residuals = fit.rows @ mean - fit.data
        self.misfits = self.factors * (evidence.by_group(evidence.weights * self.residuals**2) + evidence.floors) / 2
        objective = self.misfits.sum() + mean @ (fit.hessian @ mean / 2 - fit.load) + self.white @ self.white / 2
        vague = ((fit.logs + change) ** 2).sum() / (2 * VAGUE**2)
        self.value = objective + np.log(np.diag(self.cholesky[0])).sum() - evidence.counts @ change / 2 + vague

    @staticmethod
    def _part(part: PriorPart, change: Array, shifted: int | None = None) -> Array:
        lengths = tuple(float(change[index]) + DIFFERENCE_STEP * (index == shifted) for index in part.lengths)
        return part.covariance(lengths) * (1.0 if part.sigma is None else np.exp(2 * change[part.sigma]))

    @cached_property
    def inverse(self) -> Array:
        return np.asarray(cho_solve(self.cholesky, np.eye(self.white.size)))

    @cached_property
    def derivatives(self) -> tuple[Array, Array]:
        """The slope, and Fisher's information."""
        evidence, root, inverse, size = self.evidence, self.root, self.inverse, self.change.size
        growths = np.zeros((size, *root.shape))
        for part, covariance in zip(evidence.fit.priors, self.parts, strict=True):
            if part.sigma is not None:
                growths[part.sigma] += 2 * covariance
            for index in set(part.lengths):
                growths[index] += (self._part(part, self.change, index) - covariance) / DIFFERENCE_STEP
        unroot = solve_triangular(root, np.eye(len(root)), lower=True)
        growths = unroot @ growths @ unroot.T
        of_priors = growths - inverse @ growths
        of_data = inverse @ root.T @ (self.factors[:size, None, None] * evidence.hessians[:size]) @ root
        leverages = np.trace(of_data, axis1=1, axis2=2)
        slope = (np.trace(of_priors, axis1=1, axis2=2) - growths @ self.white @ self.white) / 2
        slope += self.misfits[:size] + (leverages - evidence.counts) / 2
        mixed = _traces(growths, of_data @ inverse)
        information = _traces(of_priors, of_priors) + _traces(of_data, of_data) - mixed - mixed.T
        information = (information + np.diag(evidence.counts - 2 * leverages)) / 2
        return slope + (evidence.fit.logs + self.change) / VAGUE**2, information + np.eye(size) / VAGUE**2

    @cached_property
    def _leverages(self) -> Array:
        fit = self.evidence.fit
        rows = fit.rows @ self.root
        return np.asarray(fit.weights * self.factors[fit.groups] * ((rows @ self.inverse) * rows).sum(axis=1))

    @cached_property
    def surprises(self) -> Array:
        """Each datum's distance from what the others predict, in deviations of that distance."""
        fit, leverages = self.evidence.fit, self._leverages
        variances = np.where(self.evidence.weights > 0, np.maximum(1 - leverages, NUMERICAL_ZERO), 1 + leverages)
        return np.asarray(np.abs(self.residuals) * np.sqrt(fit.weights * self.factors[fit.groups] / variances))

    def value_with_outliers(self, limit: float) -> float:
        """Beyond the limit, a datum's density falls as the square of its surprise. So sets of outliers can be compared."""
        fit = self.evidence.fit
        is_out = (fit.weights > 0) & (self.evidence.weights == 0)
        variances = (1 + self._leverages[is_out]) / self.factors[fit.groups[is_out]]
        tails = 2 * np.log(np.maximum(self.surprises[is_out] / limit, 1.0))
        return float(self.value + (limit**2 / 2 + np.log(variances) / 2 + tails).sum())


def _traces(ones: Array, others: Array) -> Array:
    return np.asarray(np.einsum("iab,jba->ij", ones, others))


def maximise_evidence(fit: LinearFit, is_robust: Mask, residuals: Array, limit: float) -> Maximum:
    """Of the data that are no outliers. `residuals` are those of the robust fit, in units of the present noise.

    Cauchy's loss is no density, and Huber's would take the outliers for noise. So the outliers are left out: at first
    those beyond `limit` deviations as the median tells them, and then those that the other data make that surprising.
    """
    is_open, is_used = is_robust & (fit.weights > 0), np.ones(is_robust.size, dtype=bool)
    for group in np.unique(fit.groups[is_open]):
        sizes = np.abs(residuals[own := is_open & (fit.groups == group)])
        is_used[own] = sizes <= limit * max(np.median(sizes) / ndtri(0.75), 1.0 if group < 0 else 0.0)

    def settled(is_used: Mask, change: Array) -> _Point:
        tried = set()
        while is_used.tobytes() not in tried:  # a datum at the limit may make the sets cycle
            tried.add(is_used.tobytes())
            found = _Evidence(fit, is_used).maximum(change)
            change, is_used = found.change, ~is_open | (found.surprises <= limit)
        return found

    best = settled(is_used, np.zeros(fit.logs.size))
    # Good data that are left out make the noise seem small, and so stay out. So all but the gross ones get another chance.
    while (is_open & (limit < best.surprises) & (best.surprises <= GROSS * limit)).any():
        other = settled(~is_open | (best.surprises <= GROSS * limit), best.change)
        if not other.value_with_outliers(limit) < best.value_with_outliers(limit) - 0.01:
            break
        best = other
    is_exact = (best.factors * best.evidence.floors > best.misfits)[:-1]
    return Maximum(best.change, np.where(is_exact, np.inf, np.sqrt(np.diag(np.linalg.inv(best.derivatives[1])))))

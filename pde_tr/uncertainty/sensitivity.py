"""What the data see of the control, in low rank on one level. With the residuals of any level, that gives the evidence."""

from collections.abc import Iterator, Sequence
from functools import cache, partial
from math import exp

import numpy as np

from pde_tr.fits.least_squares import LeastSquares, misfit_at_points
from pde_tr.fits.readings import Readings
from pde_tr.levels.level_pair import LevelPair
from pde_tr.objective.model import Solution
from pde_tr.objective.objective import ObjectiveSolution
from pde_tr.optimize.vectors import Array, Primal, total
from pde_tr.problem.fitted import Factors, fitted_in
from pde_tr.safeguards import ACCURATE_SOLVE, CANCELLING_SOLVE
from pde_tr.terms.fitted_prior import FittedPrior
from pde_tr.terms.prior import PriorTerm
from pde_tr.uncertainty.evidence import LinearFit, Maximum, PriorPart, maximise_evidence
from pde_tr.uncertainty.laplace import Priors, prior_mean, spectrum
from pde_tr.uncertainty.low_rank import LowRank

SPECTRUM = 1e-2  # its error, which is less than the standard error of a factor that a thousand directions decide


class Sensitivity:
    """Its coordinates are the eigenvectors' coefficients, which the prior makes standard normal at these `factors`."""

    def __init__(self, here: ObjectiveSolution, factors: Factors) -> None:
        model = here.model
        self.model, self.factors, self.priors, self.comm = model, dict(factors), model.priors, model.comm
        prior = Priors(model, np.random.default_rng([0, model.comm.rank]))
        self.low_rank, kernel = spectrum(here, prior, [], SPECTRUM, _directions_decided)
        readings, vectors = Readings.of(here), self.low_rank.vectors
        self.has_readings = bool(readings.is_robust.any() or any(readings.names))
        """Otherwise the misfit's slope and spectrum say all."""
        self.rows, self.hessian = np.zeros((0, len(vectors))), np.diag(self.low_rank.eigenvalues)
        self.has_other_terms = not self.has_readings or bool(model.own.forms) or LeastSquares.of(here) is None
        if self.has_readings:
            if kernel is None:
                forward = partial(misfit_at_points(here).forward, accuracy=ACCURATE_SOLVE)
                changes = np.reshape([forward(Primal(each, self.comm)) for each in vectors], (-1, readings.data.size)).T
            else:
                changes = kernel.changes(vectors)
            scales = np.sqrt(readings.weights * readings.loss_weights)
            self.rows = changes / np.where(scales > 0, scales, 1.0)[:, None]
            values, shares = np.linalg.eigh(self.hessian - changes.T @ changes)
            self.hessian = (shares * np.maximum(values, 0.0)) @ shares.T * self.has_other_terms
        self._covariance = cache(self._covariance_of)

    def maximum(self, here: Solution, readings: Readings, factors: Factors) -> Maximum:
        """`here` is on this level or a finer one, and has these `factors`. Only the derivatives are this level's."""
        pair, comm = LevelPair(self.model, here.model), self.comm
        distance = here.point - here.point.like(prior_mean(here.model))
        is_own, count = here.model is self.model, len(self.rows)
        present = total(comm, self.low_rank.duals @ (distance if is_own else pair.project(distance)).array)
        residuals, weights = (readings.fit - readings.data)[:count], readings.weights[:count]
        load = self.hessian @ present
        if self.has_other_terms:
            slope = here.unpenalised().without_priors().derivative
            load -= total(comm, self.low_rank.vectors @ (slope if is_own else pair.restrict(slope)).array)
            load += (weights * readings.loss_weights[:count] * residuals) @ self.rows
        places = {name: place for place, name in enumerate(factors)}
        groups = np.array([places.get(each or "", -1) for each in readings.names[:count]], dtype=int)
        priors, logs = list(self._parts(factors, places)), np.log(list(factors.values()))
        fit = LinearFit(self.rows, self.rows @ present - residuals, weights, groups, self.hessian, load, priors, logs)
        robust = readings.is_robust[:count], readings.in_noise[:count], readings.outlier_limit
        return comm.bcast(maximise_evidence(fit, *robust))

    def _parts(self, factors: Factors, places: dict[str, int]) -> Iterator[PriorPart]:
        for index, prior in self.priors.items():
            names = {key: each.name for key, each in fitted_in(getattr(prior, "stated", None)).items()}
            sigma = names.pop("sigma", None)
            growth = (factors[sigma] / self.factors[sigma]) ** 2 if sigma else 1.0
            covariance = partial(self._scaled, index, growth, [(name, factors[name]) for name in names.values()])
            yield PriorPart(covariance, places.get(sigma or ""), tuple(places[name] for name in names.values()))

    def _scaled(self, index: int, growth: float, lengths: list[tuple[str, float]], changes: Sequence[float]) -> Array:
        moved = tuple((name, factor * exp(change)) for (name, factor), change in zip(lengths, changes, strict=True))
        return growth * self._covariance(index, moved)

    def _covariance_of(self, index: int, lengths: tuple[tuple[str, float], ...]) -> Array:
        """Under one control's prior, with these lengths and the sigma of our own factors."""
        own: PriorTerm = self.priors[index]
        at = self.model.controls.space.blocks[index]
        duals, responses = self.low_rank.duals[:, at], self.low_rank.vectors[:, at]
        if isinstance(own, FittedPrior) and (other := own.with_lengths(dict(lengths))) is not own and len(duals):
            responses = other.precision.solve(duals.copy(), CANCELLING_SOLVE)
        found = total(self.comm, duals @ responses.T)
        return np.asarray((found + found.T) / 2)


def _directions_decided(found: LowRank) -> Array:
    return np.array([(found.eigenvalues / (1 + found.eigenvalues)).sum()])

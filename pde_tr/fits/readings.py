"""The data at points of all experiments beside the model's fit, in the order of their `LeastSquares`."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from pde_tr.objective.in_time.transient import TransientSolution
from pde_tr.objective.model import Solution
from pde_tr.objective.steady import SteadySolution
from pde_tr.optimize.vectors import Array, Mask
from pde_tr.terms.point_term import PointTerm

FALSE_ALARM = 0.05  # the chance that Gaussian noise makes any datum an outlier


@dataclass(frozen=True)
class Readings:
    data: Array
    fit: Array
    weights: Array
    """One over the noise's variance, and 0 for a missing datum."""
    loss_weights: Array
    """The share of that which its loss leaves it."""
    is_robust: Mask
    names: list[str | None]
    """Of its weight, if that is `Fitted`."""

    @classmethod
    def of(cls, here: Solution) -> "Readings":
        if not here.model.experiments or here.model.moves_mesh:
            return cls._of_terms([])
        experiments = here.model.joined(lambda: [_read(each) for each in here.experiments])
        return cls._of_terms([term for each in experiments for term in each])

    @classmethod
    def _of_terms(cls, terms: list[tuple[Array, str | None]]) -> "Readings":
        data, fit, weights, loss_weights, is_robust = np.hstack([np.zeros((5, 0)), *(rows for rows, _ in terms)])
        return cls(data, fit, weights, loss_weights, is_robust > 0, [name for rows, name in terms for _ in rows.T])

    @property
    def in_noise(self) -> Array:
        """The residuals in its units."""
        return np.asarray(self.weights**0.5 * (self.fit - self.data))

    @property
    def outlier_limit(self) -> float:
        """For a residual in units of the noise, by Bonferroni's bound."""
        return float(-ndtri(FALSE_ALARM / 2 / max(int(np.count_nonzero(self.weights)), 1)))

    def table(self) -> Array | None:
        """Of those that count, as a result folder holds it."""
        is_outlier = np.abs(self.in_noise) > self.outlier_limit
        rows = np.array([np.arange(self.data.size), self.data, self.fit, self.in_noise, is_outlier])
        return rows[:, self.weights > 0] if self.weights.any() else None


def _read(here: Solution) -> list[tuple[Array, str | None]]:
    found = []
    for index, term, share in _loaded_terms(here):
        own = np.array([term.data, term.observed.value(), term.weight, np.ones(term.data.size)])
        own[3] = term.loss.weight(own[2] ** 0.5 * (own[1] - own[0])) if term.loss else 1.0
        own[2] *= share
        rows = term.points.listed(own.T, (term.size // term.points.count, 4)).reshape(-1, 4).T
        found.append((index, np.vstack([rows, np.full(term.size, bool(term.loss))]), term.fitted))
    return [(rows, name) for _, rows, name in sorted(found, key=lambda each: each[0])]


def _loaded_terms(here: Solution) -> Iterator[tuple[int, PointTerm, float]]:
    """Each with its place in the objective and its share of the time, while the forms see its state."""
    if isinstance(here, SteadySolution):
        here.model.load(here, with_jacobian=False)
        yield from ((0, each, 1.0) for each in here.model.terms if isinstance(each, PointTerm))
    elif isinstance(here, TransientSolution) and any(isinstance(each, PointTerm) for each in here.model.terms):
        for step, slots in here.forwards():
            for stage in step.stages:
                if samples := [each for each in stage.terms if isinstance(each.term, PointTerm) and each.weight > 0]:
                    here.model.stepper.load(stage, slots)
                    yield from ((each.index, each.term, each.weight) for each in samples)

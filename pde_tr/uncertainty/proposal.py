"""The Gaussian within the linearised bounds of a working set. Its moments come from the chains, and need no solves."""

import numpy as np

from pde_tr.optimize.vectors import Array, total
from pde_tr.uncertainty.truncated import Truncated
from pde_tr.uncertainty.working_set import WorkingSet


class Proposal:
    def __init__(self, working: WorkingSet, lower: Array, upper: Array, rtol: float) -> None:
        self.working, self.centre = working, working.predicted(working.centre)
        announce = working.limited.here.model.context.announce
        self.truncated = Truncated(working.comm, working.factor, lower, upper, announce)
        self.truncated.centre_at(self.centre)
        found = self.truncated.moments(np.arange(lower.size), rtol, working.gaussian.generator)
        covariance = working.whitened(working.whitened(found.covariance).T)
        self.mean = self.expected(found.mean)
        self.variance = working.remaining + np.maximum(((covariance @ working.basis) * working.basis).sum(axis=0), 0.0)
        shares = total(working.comm, working.gaussian.output_rows @ working.basis.T)
        self.output_covariance = working.gaussian.output_covariance + shares @ (covariance @ shares.T - shares.T)

    def expected(self, values: Array) -> Array:
        """The controls' mean, given each row of the working set's values."""
        return self.working.centre + self.working.whitened(values - self.centre) @ self.working.basis

    def values(self, count: int) -> Array:
        return np.array([self.truncated.draw() for _ in range(count)])

    def draw(self, count: int) -> Array:
        """By kriging: draws of the Gaussian, moved to the chains' values."""
        working = self.working
        free = working.centre + working.gaussian.deviates(count)
        return free + working.whitened(self.values(count) - working.predicted(free)) @ working.basis

"""A Gaussian whose precision is the prior's, R, plus JᵀJ, for a few rows J.

With J R⁻¹ Jᵀ = Q Λ Qᵀ and V = R⁻¹ Jᵀ Q Λ^(-1/2), its covariance is R⁻¹ - V Λ / (1 + Λ) Vᵀ.
"""

from dataclasses import dataclass

import numpy as np

from pde_tr.optimize.vectors import Array, Communicator, total
from pde_tr.precision import BACKWARD_ERROR


def deviations(covariance: Array) -> Array:
    return np.sqrt(np.maximum(np.diag(covariance), 0.0))


@dataclass(frozen=True)
class LowRank:
    eigenvalues: Array
    """From the largest: how much more the data know of each direction than the prior."""
    vectors: Array
    """V, as rows, orthonormal in R."""
    duals: Array
    """R V."""

    @classmethod
    def of(cls, comm: Communicator, rows: Array, gradients: Array, least: float) -> "LowRank":
        """`gradients` are R⁻¹ times the `rows`. Eigenvalues below `least` are left out, unless all are small."""
        kernel = total(comm, rows @ gradients.T)
        values, shares = np.linalg.eigh((kernel + kernel.T) / 2)
        most = values.max(initial=0.0)
        kept = np.flatnonzero(values > max(least * min(most, 1.0), BACKWARD_ERROR * most))[::-1]
        shares = (shares[:, kept] / np.sqrt(values[kept])).T
        return cls(values[kept], shares @ gradients, shares @ rows)

    def deviation(self, prior_variance: Array) -> Array:
        explained = self.eigenvalues / (1 + self.eigenvalues) @ self.vectors**2
        return np.sqrt(np.maximum(prior_variance - explained, 0.0))

    def covariance_of(self, comm: Communicator, rows: Array, prior: Array) -> Array:
        """Of the numbers that have these derivatives, and this covariance under the prior."""
        shares = total(comm, rows @ self.vectors.T) * np.sqrt(self.eigenvalues / (1 + self.eigenvalues))
        return np.asarray((prior + prior.T) / 2 - shares @ shares.T)

    def shrinking(self, comm: Communicator, sample: Array) -> Array:
        """R times what must be taken from a sample of the prior, to make it one of the posterior."""
        return np.asarray((1 - 1 / np.sqrt(1 + self.eigenvalues)) * total(comm, self.duals @ sample) @ self.duals)

    @property
    def information(self) -> float:
        return float(np.log1p(self.eigenvalues).sum())

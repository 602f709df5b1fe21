"""A misfit's derivative J in low rank, and its kernel K = J R⁻¹ Jᵀ under the regulariser's Hessian R."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import log

import numpy as np
from scipy.linalg import cho_factor, cho_solve, eigh

from pde_tr.errors import SolveError
from pde_tr.models.least_squares import ROW_ACCURACY, LeastSquares
from pde_tr.trust_region.polytope import inverse_of
from pde_tr.trust_region.vectors import Array, Dual, Mask, Primal, total

WEAKEST = 1e12  # for the trace of K: beyond that, round-off hides the identity beside it
NEGLIGIBLE = 0.3  # an eigenvalue of K: with such ones left out, each iteration of CG still gains a digit


@dataclass(frozen=True)
class DataKernel:
    fit: LeastSquares
    basis: Array | None
    """Orthonormal combinations of the data, one in each row, outside which K is negligible. `None` keeps all data."""
    rows: Array
    gradients: Array
    """The derivative of each combination, and R⁻¹ times that."""

    @classmethod
    def of_all_data(cls, fit: LeastSquares) -> "DataKernel":
        rows = fit.rows()
        return cls(fit, None, rows, fit.gradients(rows))

    @classmethod
    def by_lanczos(cls, fit: LeastSquares) -> "DataKernel":
        """On K, for a tangent and an adjoint solve in each iteration, until what is left of K is negligible."""
        comm, basis, rows, gradients = fit.model.comm, np.empty((0, fit.size)), [], []
        vector, largest, small = np.random.default_rng(0).normal(size=fit.size), 1.0, 0
        # One small remainder may be chance. And CG gains six digits within `7 √λ` iterations, whatever the rank.
        while small < 2 and len(basis) < min(fit.largest_rank, log(2e6) / 2 * largest**0.5 + 2):
            basis = np.vstack([basis, vector / np.linalg.norm(vector)])
            rows.append(fit.backward(basis[-1], ROW_ACCURACY).array)
            gradients.append(fit.gradients(rows[-1][None])[0])
            vector = fit.forward(Primal(gradients[-1], comm), ROW_ACCURACY)
            largest = max(largest, float(np.linalg.norm(vector)))
            for _ in range(2):  # twice is enough (Kahan and Parlett)
                vector = vector - (basis @ vector) @ basis
            if not (remainder := np.linalg.norm(vector)) > ROW_ACCURACY**2 * largest:
                break
            small = small + 1 if remainder < NEGLIGIBLE else 0
        return cls(fit, basis, np.array(rows), np.array(gradients))

    @property
    def rank(self) -> int:
        return len(self.rows)

    @cached_property
    def matrix(self) -> Array:
        """K in the basis."""
        matrix = total(self.fit.model.comm, self.rows @ self.gradients.T)
        if not np.trace(matrix) < WEAKEST:
            raise SolveError("the regulariser is too weak")
        return np.asarray((matrix + matrix.T) / 2)

    def _coordinates(self, data: Array) -> Array:
        return data if self.basis is None else self.basis @ data

    def _data(self, coordinates: Array) -> Array:
        return coordinates if self.basis is None else coordinates @ self.basis

    def times(self, data: Array) -> Array:
        return self._data(self.matrix @ self._coordinates(data))

    @cached_property
    def _factors(self) -> dict[float, Callable[[Array], Array]]:
        return {}

    def solve(self, data: Array, shift: float = 1.0) -> Array:
        """With K plus `shift` times the identity."""
        if shift not in self._factors:
            try:
                self._factors[shift] = partial(cho_solve, cho_factor(shift * np.eye(self.rank) + self.matrix))
            except np.linalg.LinAlgError:
                raise SolveError("the regulariser is too weak") from None
        inside = self._coordinates(data)
        return self._data(self._factors[shift](inside)) + (data - self._data(inside)) / shift

    def gradient(self, data: Array) -> Primal:
        """R⁻¹ Jᵀ times the data."""
        return Primal(self._coordinates(data) @ self.gradients, self.fit.model.comm)

    def response(self, slope: Dual) -> Array:
        """J R⁻¹ times the slope."""
        return self._data(total(slope.comm, self.gradients @ slope.array))

    @cached_property
    def _leading(self) -> tuple[Array, Array]:
        """A basis of eigenvectors and its rows. Those that are negligible remain so when unknowns are held."""
        comm, matrix = self.fit.model.comm, self.matrix  # all ranks take part in that
        vectors = comm.bcast(None if comm.rank else eigh(matrix, subset_by_value=(NEGLIGIBLE, np.inf))[1].T)
        return self._data(vectors), vectors @ self.rows

    def within(self, free: Mask) -> "DataKernel":
        """For the free unknowns alone. That takes a solve with the regulariser for each row, and none of the equations."""
        basis, rows = self._leading
        return DataKernel(self.fit, basis, rows, self.fit.gradients(rows, free))

    def along(self, normals: Array, free: Mask | None = None) -> "DataKernel":
        """For the directions in which these linear constraints keep their values."""
        if not len(normals):
            return self
        gradients, comm = self.fit.gradients(normals, free), self.fit.model.comm
        inverse = inverse_of(total(comm, normals @ gradients.T))
        shares = np.array([inverse(each) for each in total(comm, self.gradients @ normals.T)])
        shares = shares.reshape(self.rank, len(normals))
        return replace(self, rows=self.rows - shares @ normals, gradients=self.gradients - shares @ gradients)

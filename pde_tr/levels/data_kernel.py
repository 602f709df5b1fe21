"""A misfit's derivative J in low rank, and its kernel K = J R⁻¹ Jᵀ under the regulariser's Hessian R."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import inf, log
from typing import cast

import numpy as np
from scipy.linalg import cho_factor, cho_solve, eigh

from pde_tr.errors import SolveError
from pde_tr.fits.least_squares import LeastSquares, SummedLeastSquares, is_linear_fit
from pde_tr.levels.levels import cost_of
from pde_tr.objective.in_time.transient import TransientExperiment
from pde_tr.objective.model import Model, Solution
from pde_tr.optimize.coupled import Coupled
from pde_tr.optimize.polytope import inverse_of
from pde_tr.optimize.vectors import Array, Dual, Mask, Primal, gram_action, rows_in_cache, total
from pde_tr.precision import NUMERICAL_ZERO
from pde_tr.problem.statement import as_list
from pde_tr.problem.time_grid import is_wave
from pde_tr.safeguards import ACCURATE_SOLVE

NEGLIGIBLE = 0.3  # an eigenvalue of K: with such ones left out, each iteration of CG still gains a digit
# [tuned] of K: a step with it gains two digits for a state and an adjoint, and a third would cost far more rows
ERROR = 0.01
FEW_ROWS = 1000  # [tuned] up to so many, the products of all with all cost less than their solves with the regulariser
# [tuned] In sweeps: two steps with a coarse level's kernel; and Newton's method on a level that it serves well, however
# few the data.
COARSE_STEPS, FEWEST_SOLVES = 14, 40
KRYLOV_SWEEPS = 200  # [tuned] a spectrum takes two for each direction, and a hundred directions are few


def iterations_of_cg(largest: float) -> float:
    """For six digits, if this is the largest eigenvalue of K, whatever its rank."""
    return float(log(2e6) / 2 * largest**0.5 + 2)


def has_few_data(fit: LeastSquares) -> bool:
    """Of a steady problem. An iteration would take two solves in every experiment for each of some hundred directions."""
    return fit.is_small and fit.size <= FEW_ROWS * fit.experiments


def price_of_rows(model: Model) -> float:
    """Of all data's derivatives in time, in sweeps through all experiments.

    The right-hand sides share a sweep's Python, and its matrices if those vary. In a table each takes half the time.
    A datum's first step and its products with the others cost three steps; its solves with the regulariser, one a field.
    """

    def price(each: Model) -> float:
        if not isinstance(each, TransientExperiment):
            return 0.0
        data, share = each.data_rows, each.dofs / cost_of(each.dofs, 1)
        rest = len(data.data) * (3 + total(each.comm, sum(block.size for block in each.controls.blocks)) / each.dofs)
        return (1 if each.stepper.solver.is_constant else 4) + share * (data.sweeps / 2 + rest / each.steps)

    return float(np.mean(model.joined(lambda: [*map(price, model.experiments)])))


def _has_waves(model: Model) -> bool:
    return any(map(is_wave, as_list(model.statement)))


def has_cheap_rows(model: Model) -> bool:
    """Beside what coarser levels would cost. Those of a wave seldom resolve it."""
    return bool(model.steps) and price_of_rows(model) <= (FEWEST_SOLVES if _has_waves(model) else COARSE_STEPS)


def solves_without_rows(model: Model) -> float:
    """The least that a weakly regularised fit is likely to take. A wave forgets little, so its kernel has a high rank."""
    return KRYLOV_SWEEPS if _has_waves(model) else FEWEST_SOLVES


def is_solved_directly(model: Model) -> bool:
    """Whether one step with all data's rows finds its optimum, for less than a way through coarser levels."""
    is_penalised = not all(each.is_exact for each in model.limits)
    if is_penalised or model.controls.are_numbers or isinstance(model.controls.l1, Coupled) or not is_linear_fit(model):
        return False
    return has_cheap_rows(model)


@dataclass(frozen=True)
class DataKernel:
    fit: LeastSquares
    basis: Array | None
    """Orthonormal combinations of the data, one in each row, outside which K is negligible. `None` keeps all data."""
    rows: Array
    gradients: Array
    """The derivative of each combination, and R⁻¹ times that."""
    missed: float = inf
    """A bound on what the rows leave out of JᵀJ, in multiples of R, if one is known."""

    @classmethod
    def of_all_data(cls, fit: LeastSquares, error: float = ERROR) -> "DataKernel":
        """In time the rows come in tables. Whenever they have become many, only their leading combinations are kept."""
        if not fit.model.steps:
            return cls(fit, None, rows := fit.rows(), fit.gradients(rows), 0.0)
        nothing = np.zeros((0, fit.here.point.array.size))
        kept, indices, tables = cls(fit, np.zeros((0, fit.size)), nothing, nothing, 0.0), list[int](), []
        for own, table in fit.tables():
            for start in range(0, len(own), FEW_ROWS):
                indices += list(own[start : start + FEW_ROWS])
                tables.append(table[start : start + FEW_ROWS])
                if len(indices) > min(FEW_ROWS, fit.largest_rank - kept.rank):
                    kept = kept._with(indices, tables)._compressed(error * len(indices) / fit.size)
                    indices, tables = [], []
        return kept._with(indices, tables) if indices else kept

    def _with(self, indices: list[int], tables: list[Array]) -> "DataKernel":
        """These data too, which have the rows of these tables."""
        basis, rows = np.pad(cast(Array, self.basis), ((0, len(indices)), (0, 0))), np.vstack([self.rows, *tables])
        basis[np.arange(self.rank, len(rows)), indices] = 1.0
        gradients = np.empty(rows.shape)
        gradients[: self.rank], batch = self.gradients, rows_in_cache(self.fit.model.comm, rows.shape[1])
        for start in range(self.rank, len(rows), batch):
            gradients[start : start + batch] = self.fit.gradients(rows[start : start + batch])
        return DataKernel(self.fit, basis, rows, gradients, self.missed)

    def _compressed(self, least: float) -> "DataKernel":
        """Without the eigenvalues below `least`, and with room for half as many rows again."""
        comm, matrix = self.fit.model.comm, self.matrix
        values, vectors = comm.bcast(None if comm.rank else eigh(matrix, driver="evd"))
        dropped = max(np.count_nonzero(values < least), self.rank - 2 * self.fit.largest_rank // 3)
        vectors, missed = vectors[:, dropped:].T, self.missed + values[:dropped].max(initial=0.0)
        return DataKernel(self.fit, self._data(vectors), vectors @ self.rows, vectors @ self.gradients, missed)

    @classmethod
    def by_lanczos(cls, fit: LeastSquares) -> "DataKernel":
        """On K, for a tangent and an adjoint solve in each iteration, until what is left of K is negligible.

        Any basis of the Krylov space serves. SLEPc must converge each eigenvector, which takes about twice the solves.
        """
        comm, basis, rows, gradients = fit.model.comm, np.empty((0, fit.size)), [], []
        vector, largest, small = np.random.default_rng(0).normal(size=fit.size), 1.0, 0
        # One small remainder may be chance.
        while small < 2 and len(basis) < min(fit.largest_rank, iterations_of_cg(largest)):
            basis = np.vstack([basis, vector / np.linalg.norm(vector)])
            rows.append(fit.backward(basis[-1], ACCURATE_SOLVE).array)
            gradients.append(fit.gradients(rows[-1][None])[0])
            vector = fit.forward(Primal(gradients[-1], comm), ACCURATE_SOLVE)
            largest = max(largest, float(np.linalg.norm(vector)))
            for _ in range(2):  # twice is enough (Kahan and Parlett)
                vector = vector - (basis @ vector) @ basis
            if not (remainder := np.linalg.norm(vector)) > ACCURATE_SOLVE**2 * largest:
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
        if not NUMERICAL_ZERO * np.trace(matrix) < 1:  # round-off would hide the identity beside it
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

    def action(self, direction: Primal) -> Dual:
        """Of JᵀJ."""
        return gram_action(self.rows, direction)

    def changes(self, directions: Array) -> Array:
        """J times each row, as columns."""
        return self._data(total(self.fit.model.comm, directions @ self.rows.T)).T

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


def whole_kernel(here: Solution, error: float) -> DataKernel | None:
    """Of all data under the priors, to this error in each eigenvalue. `None` if Hessian actions are the way to it."""
    fit = LeastSquares.of(here) if here.model.experiments else None
    if not isinstance(fit, SummedLeastSquares) or not fit.has_priors_alone:
        return None
    if not (price_of_rows(fit.model) <= KRYLOV_SWEEPS if fit.model.steps else has_few_data(fit)):
        return None
    found = DataKernel.of_all_data(fit, error)
    return found if found.missed <= error else None

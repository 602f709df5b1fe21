"""Gram matrices of a control in time, whose unknowns are a table with a row for each node of the time grid."""

from collections.abc import Callable
from functools import cached_property
from math import prod

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse
from scipy.linalg import eigh
from scipy.sparse.linalg import SuperLU, splu

from pde_tr.fem.matrices import Matrix
from pde_tr.optimize.space import Metric
from pde_tr.optimize.vectors import Array, Communicator, Mask, count
from pde_tr.problem.types import Sparse
from pde_tr.solvers.metric import MatrixMetric

SPREAD = 4.0  # of the shifts that share one matrix: CG's preconditioner is then right to a factor of 2


def mass_in_time(times: Array) -> Sparse:
    """Of functions that are linear on each step."""
    lengths = np.diff(times)
    return sparse.diags([lengths, 2 * (np.append(lengths, 0) + np.append(0, lengths)), lengths], [-1, 0, 1]).tocsr() / 6


def stiffness_in_time(times: Array) -> Sparse:
    """The integral of the product of their slopes."""
    differences = sparse.diags([-1.0, 1.0], [0, 1], shape=(len(times) - 1, len(times)))
    return (differences.T @ sparse.diags(1 / np.diff(times)) @ differences).tocsr()


class ProductMetric:
    """A Gram matrix in time, times one in space. It works on a vector, or on each row of a table of vectors."""

    def __init__(self, in_time: Sparse, in_space: Metric) -> None:
        self.in_time, self.in_space = in_time, in_space
        self.shape = in_time.shape[0], in_space.diagonal.size
        self.diagonal = np.outer(in_time.diagonal(), in_space.diagonal).reshape(-1)

    @cached_property
    def _factors(self) -> SuperLU:
        return splu(self.in_time.tocsc(), permc_spec="NATURAL")

    def apply(self, values: Array) -> Array:
        return along_time(self.in_time.dot, along_space(self.in_space.apply, values, self.shape), self.shape)

    def solve(self, values: Array, rtol: float, free: Mask | None = None) -> Array:
        if free is not None:
            return np.where(free, self.solve(np.where(free, values, 0.0), rtol), 0.0)
        rows = along_space(lambda each: self.in_space.solve(each, rtol), values, self.shape)
        return along_time(self._factors.solve, rows, self.shape)


class StiffInTime(ProductMetric):
    """With derivatives in time, and none in space. The whole inverse cannot stand in for that of the free unknowns."""

    def __init__(self, in_time: Sparse, in_space: Metric, comm: Communicator) -> None:
        super().__init__(in_time, in_space)
        self.comm = comm
        self.reduced: tuple[Mask, SuperLU] | None = None

    def solve(self, values: Array, rtol: float, free: Mask | None = None) -> Array:
        if free is None or not count(self.comm, ~free):
            return super().solve(values, rtol)
        solution = np.zeros_like(values)
        if free.any():
            if self.reduced is None or (self.reduced[0] != free).any():
                # The diagonal stands in for a mass matrix, so that the points in space are apart and nothing fills in.
                whole = sparse.kron(self.in_time, sparse.diags(self.in_space.diagonal), format="csr")
                self.reduced = free.copy(), splu(whole[free][:, free].tocsc(), "NATURAL", diag_pivot_thresh=0.0)
            solution[..., free] = self.reduced[1].solve(values[..., free].T).T
        return solution


class StiffInBoth:
    """`mass ⊗ in_space + stiffness ⊗ plain`. In the eigenvectors in time, that is `in_space + λ plain` for each."""

    def __init__(self, mass: Sparse, stiffness: Sparse, in_space: MatrixMetric, plain: MatrixMetric) -> None:
        self.parts = ProductMetric(mass, in_space), ProductMetric(stiffness, plain)
        self.shape, self.diagonal = self.parts[0].shape, self.parts[0].diagonal + self.parts[1].diagonal
        comm = in_space.comm
        shifts, self.modes = comm.bcast(None if comm.rank else eigh(stiffness.toarray(), mass.toarray()))
        self.powers = np.append(-np.inf, np.round(np.log(shifts[1:]) / np.log(SPREAD)))  # the first is of a constant
        self.shifted = {}
        for power in np.unique(self.powers):
            matrix = in_space.matrix.petsc.copy()
            matrix.axpy(SPREAD**power, plain.matrix.petsc, structure=PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            self.shifted[power] = MatrixMetric(Matrix(matrix), in_space.space, True, in_space.prolongations)

    def apply(self, values: Array) -> Array:
        return self.parts[0].apply(values) + self.parts[1].apply(values)

    def solve(self, values: Array, rtol: float, free: Mask | None = None) -> Array:
        """Only to within the root of `SPREAD`."""
        if free is not None:
            return np.where(free, self.solve(np.where(free, values, 0.0), rtol), 0.0)
        if values.ndim == 2:
            return np.reshape([self.solve(row, rtol) for row in values], values.shape)
        rows = self.modes.T @ values.reshape(self.shape)
        for power, metric in self.shifted.items():
            rows[self.powers == power] = metric.solve(rows[self.powers == power], rtol)
        return np.asarray(self.modes @ rows).reshape(-1)


def along_space(operator: Callable[[Array], Array], values: Array, shape: tuple[int, int]) -> Array:
    """Applies to each time an operator that takes the rows of a table."""
    return operator(values.reshape(prod(values.shape[:-1]) * shape[0], shape[1])).reshape(values.shape)


def along_time(operator: Callable[[Array], Array], values: Array, shape: tuple[int, int]) -> Array:
    """Applies to each point in space an operator that takes the columns of a table."""
    if not values.size:
        return values
    tables = values.reshape(-1, *shape).swapaxes(0, 1)
    return np.asarray(operator(tables.reshape(shape[0], -1))).reshape(tables.shape).swapaxes(0, 1).reshape(values.shape)

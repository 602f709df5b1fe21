"""Solves with Gram matrices."""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse.linalg import SuperLU, splu

from pde_tr.errors import SolveError
from pde_tr.fem.context import Context
from pde_tr.fem.gram import submatrix
from pde_tr.fem.matrices import Matrix
from pde_tr.fem.transfer import Prolongations
from pde_tr.optimize.space import ONE_CYCLE
from pde_tr.optimize.vectors import Array, Mask, count, total
from pde_tr.problem.types import FunctionSpace
from pde_tr.solvers.blocks import System
from pde_tr.solvers.direct import PLAIN_LU_LIMIT, ZERO_PIVOT, Direct, direct_solvers
from pde_tr.solvers.linear import Accuracy, Backend, LinearSolver, apply, petsc_options
from pde_tr.solvers.multigrid import multigrid_for

POOR_CYCLE = 0.75  # [tuned] the share of an error that one cycle leaves, beyond which a loose solve's error is unknown


class MatrixMetric:
    """`stiff` says that the matrix has derivatives in it, so that its condition number grows with the mesh.

    With `prolongations`, its rows are all the unknowns of the space, and geometric multigrid can serve it.
    """

    def __init__(
        self, matrix: Matrix, space: FunctionSpace, stiff: bool = False, prolongations: Prolongations | None = None
    ) -> None:
        self.matrix, self.space, self.stiff, self.prolongations = matrix, space, stiff, prolongations
        self.comm = matrix.comm
        self.diagonal = matrix.diagonal()
        self.solver = LinearSolver(self.comm, self._backends, notify=lambda message: None)
        self.reduced: tuple[Mask, MatrixMetric] | None = None
        self.direct: LinearSolver | None = None

    def _backends(self) -> Iterator[Backend]:
        size = self.matrix.petsc.getSize()[0]
        if not self.stiff and size > PLAIN_LU_LIMIT:
            yield _MassSolver(self.matrix)
        multigrid = (
            multigrid_for(System(self.matrix, self.space, np.empty(0, dtype=int)), self.prolongations)
            if self.stiff
            else None
        )
        # Norms come from loose solves, and only a good cycle can tell their error.
        if multigrid and multigrid.contraction() < POOR_CYCLE:
            yield multigrid
        yield from direct_solvers(self.matrix)

    @cached_property
    def _factors(self) -> SuperLU:
        return splu(self.matrix.scipy.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0)

    def _factored(self) -> LinearSolver:
        if self.direct is None:
            is_direct = isinstance(self.solver.backend, Direct)
            backends = partial(direct_solvers, self.matrix)
            self.direct = self.solver if is_direct else LinearSolver(self.comm, backends, notify=lambda message: None)
        return self.direct

    def apply(self, values: Array) -> Array:
        return self.matrix.multiply(values)

    def solve(self, values: Array, rtol: float, free: Mask | None = None) -> Array:
        if free is not None and count(self.comm, ~free):
            if self.stiff:
                return self.solve_part(values, rtol, free)
            # A mass matrix is close enough to diagonal for the whole inverse to stand in.
            return np.where(free, self.solve(np.where(free, values, 0.0), rtol), 0.0)
        if values.ndim == 1:
            # Factors that were made for many solves are quicker than cycles.
            return (self.direct if self.stiff and self.direct else self.solver).solve(values, Accuracy(rtol))
        if self.comm.size > 1:
            return self.solver.solve_many(values, Accuracy(rtol))
        if len(self.diagonal) > PLAIN_LU_LIMIT:
            return self._factored().solve_many(values, Accuracy(rtol))
        return np.ascontiguousarray(self._factors.solve(values.T).T)

    def solve_part(self, values: Array, rtol: float, free: Mask) -> Array:
        """Solve with the free rows and columns alone."""
        solution = np.zeros_like(values)
        if total(self.comm, np.count_nonzero(free)):
            if self.reduced is None or count(self.comm, self.reduced[0] != free):
                self.reduced = free.copy(), MatrixMetric(submatrix(self.matrix, free), self.space, self.stiff)
            solution[..., free] = self.reduced[1].solve(values[..., free], rtol)
        return solution


class _MassSolver:
    """An incomplete factorisation of a mass matrix is within a few per cent of its inverse."""

    name, is_direct = "conjugate gradients", False

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix
        self.ksp = PETSc.KSP().create(matrix.petsc.comm)
        self.ksp.setOperators(matrix.petsc)

    def update(self, slightly: bool) -> None:
        options = {"ksp_type": "cg", "ksp_norm_type": "natural", "pc_type": "bjacobi", "sub_pc_type": "icc"}
        with petsc_options(self.ksp, options | {"sub_pc_factor_zeropivot": ZERO_PIVOT}):
            self.ksp.setUp()
            self.ksp.setUpOnBlocks()

    def solve(self, rhs: Array, accuracy: Accuracy, transpose: bool) -> Array:
        if accuracy.relative >= ONE_CYCLE:
            return apply(self.ksp.pc.apply, self.matrix, rhs)
        self.ksp.setTolerances(rtol=accuracy.relative, atol=0.0, max_it=200)
        solution = apply(self.ksp.solve, self.matrix, rhs)
        if self.ksp.getConvergedReason() <= 0:
            raise SolveError("the matrix is not a mass matrix")
        return solution


def mass_metric(space: FunctionSpace, context: Context) -> MatrixMetric:
    return MatrixMetric(context.mass_matrix(space), space)

"""Sparse factorisations, and which of them suits a matrix."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse
from scipy.linalg import qr

from pde_tr.errors import SolveError
from pde_tr.fem.matrices import Matrix, from_rows
from pde_tr.optimize.vectors import Array, count, length, total
from pde_tr.precision import ROUND_OFF
from pde_tr.problem.types import SolverOptions
from pde_tr.solvers.linear import OUT_OF_MEMORY, Accuracy, Backend, apply, is_symmetric, petsc_options

# [tuned] Sizes up to which PETSc's own factorisation, which does not pivot but has no overhead, is the fastest.
PLAIN_LU_LIMIT = 6000
ZERO_PIVOT = 1e-300  # PETSc's default is absolute, and entries in SI units fall below it
NULL_PIVOT = ROUND_OFF  # of a scaled matrix with a nullspace: MUMPS's default is below round-off, and misses that
FIRST_ROOM = 100  # [tuned] MUMPS's room for the fill that pivoting adds, in per cent of its forecast
SHORT_OF_ROOM = -8, -9, -11, -12, -14, -15, -17, -20  # its errors that more room mends
MOST_ROOM = 2**30  # it is a 32-bit integer
SHORT_OF_MEMORY, SINGULAR = (-5, -7, -13, -19), (-6, -10)
# [tuned] CHOLMOD's supernodes make a factorisation fast. But if its columns are short, as in 2D, solves without them are several
# times faster. Factoring again that way costs about so many solves, and is done once those have been spent.
SHORT_COLUMNS, SOLVES_FOR_FACTORS = 100, 30
BY_COLUMNS = {"mat_cholmod_final_super": 0, "mat_cholmod_final_asis": 0, "mat_cholmod_final_resymbol": 1}


def has_positive_diagonal(matrix: Matrix) -> bool:
    return count(matrix.comm, ~(matrix.diagonal() > 0)) == 0


class Direct:
    """A sparse factorisation. The first solve with each is checked, since not all pivot, and refined if need be."""

    is_direct = True
    checks_all = False
    """A border may hide a singular block, whose tiny pivot spoils only some right-hand sides."""

    def __init__(self, matrix: Matrix, package: str, singular: bool = False) -> None:
        self.matrix, self.package, self.name = matrix, package, f"a direct solver, {package}"
        self.operator, self.singular, self.room = matrix, singular, FIRST_ROOM
        self.refinements: int | None = None
        self.solves = 0
        """With the present factors."""
        self._create()

    def _create(self) -> None:
        matrix, package, self.is_by_columns = self.operator, self.package, False
        self.factors = PETSc.PC().create(matrix.petsc.comm)
        self.factors.setOperators(matrix.petsc)
        self.options: SolverOptions = {"mat_cholmod_print": 0} if package == "cholmod" else {}
        if package == "petsc" and matrix.comm.size > 1:
            # Every rank factors the whole of a small matrix, since MUMPS's latency would dwarf the work.
            self.factors.setType("redundant")
            self.options = {"redundant_pc_factor_zeropivot": ZERO_PIVOT}
        else:
            self.factors.setType("cholesky" if package == "cholmod" else "lu")
            self.factors.setFactorSolverType(package)
            self.factors.setFactorPivot(zeropivot=ZERO_PIVOT)
        if package == "mumps":
            self.factors.setFactorSetUpSolverType()
            self.factors.getFactorMatrix().setMumpsIcntl(14, self.room)
            self.factors.getFactorMatrix().setMumpsIcntl(24, int(self.singular))
            self.factors.getFactorMatrix().setMumpsCntl(3, NULL_PIVOT)

    def update(self, slightly: bool) -> None:
        if self.package == "cholmod" and not is_symmetric(self.matrix):
            raise SolveError("the matrix is not symmetric")
        if self.is_by_columns and self.solves < SOLVES_FOR_FACTORS:
            self.factors.destroy()
            self._create()
        self._factor()
        while (error := self._mumps_error()) in SHORT_OF_ROOM and 2 * self.room <= MOST_ROOM:
            self.room *= 2
            self.factors.destroy()
            self._create()
            self.factors.setUp()
        if error in SHORT_OF_MEMORY + SHORT_OF_ROOM:
            raise SolveError(f"{OUT_OF_MEMORY} (MUMPS's error {error})")
        if error and error not in SINGULAR:
            raise SolveError(f"MUMPS has stopped with its error {error}, which its manual explains under INFOG(1)")
        if error or total(self.matrix.comm, self.factors.getFailedReason() != 0):
            raise SolveError("the matrix is singular")
        self.refinements, self.solves = None, 0

    def _factor(self) -> None:
        with petsc_options(self.factors, self.options) if self.options else nullcontext():
            self.factors.setUp()
        self.options = {}

    def _count(self, solves: int) -> None:
        is_due, self.solves = self.solves < SOLVES_FOR_FACTORS <= self.solves + solves, self.solves + solves
        if is_due and self.package == "cholmod" and not self.is_by_columns:
            entries = self.factors.getFactorMatrix().getInfo()["nz_used"]
            if entries <= SHORT_COLUMNS * self.operator.petsc.getSize()[0]:
                self.factors.destroy()
                self._create()
                self.options, self.is_by_columns = {**self.options, **BY_COLUMNS}, True
                self._factor()

    def _mumps_error(self) -> int:
        """The same on all ranks."""
        return min(self.factors.getFactorMatrix().getMumpsInfog(1), 0) if self.package == "mumps" else 0

    @property
    def is_proven(self) -> bool:
        return self.refinements == 0 and not self.checks_all

    def solve(self, rhs: Array, accuracy: Accuracy, transpose: bool) -> Array:
        solution = self.substitute(rhs, transpose)
        if self.is_proven:
            return solution
        residual = rhs - self.matrix.multiply(solution, transpose)
        defect = length(self.matrix.comm, residual) / length(self.matrix.comm, rhs)
        if not defect < (1e-3 if self.package == "mumps" else 1e-7):
            raise SolveError("the matrix is singular; if it has a nullspace, name that in solver_options")
        self.refinements = int(defect > 1e-10)
        return solution + self.substitute(residual, transpose) if self.refinements else solution

    def substitute(self, rhs: Array, transpose: bool) -> Array:
        """For a vector, or for each row of a table."""
        self._count(1 if rhs.ndim == 1 else len(rhs))
        factors, is_transposed = self.factors, transpose and self.package != "cholmod"
        if rhs.ndim == 1:
            return apply(factors.applyTranspose if is_transposed else factors.apply, self.operator, rhs)
        solution, sizes = np.empty(rhs.shape), (self.operator.petsc.getSizes()[0], (None, len(rhs)))
        tables = [  # our rows are PETSc's columns
            PETSc.Mat().createDense(sizes, array=each.T, comm=factors.comm)
            for each in (np.ascontiguousarray(rhs), solution)
        ]
        (factors.matApplyTranspose if is_transposed else factors.matApply)(*tables)
        for each in tables:
            each.destroy()
        return solution


class Reordered(Direct):
    """A saddle point or a singular matrix on one rank, in an order that needs no pivoting.

    Each constraint follows all the unknowns that it binds, and one unknown for each null vector is held at zero.
    """

    def __init__(self, matrix: Matrix, nullspace: Sequence[Array]) -> None:
        indptr, indices, _ = matrix.petsc.getValuesCSR()
        place, is_early = np.argsort(matrix.petsc.getOrdering("amd")[0].indices), matrix.diagonal() > 0
        last = np.maximum.reduceat(np.where(is_early, place, -1)[indices], indptr[:-1])
        order = np.argsort(np.where(is_early, place, np.maximum(place, last + 0.5)), kind="stable")
        held = qr(np.array(nullspace), mode="r", pivoting=True)[1][: len(nullspace)] if nullspace else []
        self.order = order[~np.isin(order, held)]
        numbered = sparse.csr_matrix((np.arange(indices.size), indices, indptr), matrix.petsc.getSize())
        self.entries = numbered[self.order][:, self.order].sorted_indices()
        self.reordered = Matrix(
            from_rows(self.entries.indptr, self.entries.indices, None, self.order.size, matrix.comm)
        )
        super().__init__(self.reordered, "petsc")
        self.factors.setFactorOrdering("natural")
        self.matrix = matrix

    def update(self, slightly: bool) -> None:
        values = self.matrix.petsc.getValuesCSR()[2][self.entries.data]
        self.reordered.petsc.setValuesCSR(self.entries.indptr, self.entries.indices, values)
        self.reordered.petsc.assemble()
        super().update(slightly)
        if not self.checks_all and self.order.size == self.matrix.right.size:
            # With a multiplier for a mean value, the pivot before it is round-off. Not every right-hand side shows that.
            probe = np.random.default_rng(0).random(self.order.size)
            defect = probe - self.matrix.multiply(self.substitute(probe, transpose=False))
            self.checks_all = not np.linalg.norm(defect) < 1e-7 * np.linalg.norm(probe)

    def substitute(self, rhs: Array, transpose: bool) -> Array:
        solution = np.zeros_like(rhs)
        solution[..., self.order] = super().substitute(rhs[..., self.order], transpose)
        return solution


def direct_solvers(matrix: Matrix, nullspace: Sequence[Array] = (), is_bordered: bool = False) -> Iterator[Backend]:
    for solver in _in_order(matrix, nullspace):
        solver.checks_all = is_bordered and solver.package != "mumps"
        yield solver


def _in_order(matrix: Matrix, nullspace: Sequence[Array]) -> Iterator[Direct]:
    """From the fastest to the sturdiest. SuperLU_DIST is left out: its transposed solves are silently wrong."""
    is_small = matrix.petsc.getSize()[0] <= PLAIN_LU_LIMIT
    if not nullspace and (is_small or matrix.comm.size == 1) and has_positive_diagonal(matrix):
        yield Direct(matrix, "petsc" if is_small else "cholmod")
    elif is_small and matrix.comm.size == 1 and len(nullspace) < matrix.petsc.getSize()[0]:
        yield Reordered(matrix, nullspace)
    yield Direct(matrix, "mumps", bool(nullspace))

"""Linear solves that check their own answers, and fall back on a sturdier solver when one fails."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from math import inf, isfinite
from typing import Any, Protocol

import numpy as np
from firedrake.petsc import PETSc

from pde_tr.discrete.matrices import Matrix
from pde_tr.errors import SolveError
from pde_tr.trust_region.vectors import Array, count, length, total

# Sizes up to which PETSc's own factorisation, which does not pivot but has no overhead, is the fastest.
PLAIN_LU_LIMIT = 6000
ZERO_PIVOT = 1e-300  # PETSc's default is absolute, and entries in SI units fall below it


@dataclass(frozen=True)
class Accuracy:
    """The Euclidean error allowed in each field: `relative` times its size, but within `floor` and `ceiling`."""

    relative: float
    floor: Array | float = 0.0
    ceiling: Array | float = inf
    scale: Array | float = inf
    """Of the state, for a Newton step: what it leaves of the nonlinearity is about the square of its relative size."""

    def allowed(self, sizes: Array) -> Array:
        relative = np.maximum(self.relative, np.minimum(0.1 * sizes / self.scale, 0.01))
        # Round-off allows no better than the last, whatever the ceiling says.
        return np.maximum(np.minimum(relative * sizes, self.ceiling), np.maximum(self.floor, 1e-14 * sizes))


def or_unlimited(sizes: Array) -> Array:
    """A field that is zero has no size to go by."""
    return np.where(sizes > 0, sizes, inf)


def share_of_correction(tolerance: float) -> float:
    """The error allowed in a small correction. Those are resolved further: an optimiser makes them for the last digits."""
    return min(1e7 * tolerance, 1e-4)


class Backend(Protocol):
    name: str

    def update(self, slightly: bool) -> None:
        """The matrix has changed. If only `slightly`, a preconditioner may be kept."""

    def solve(self, rhs: Array, accuracy: Accuracy, transpose: bool) -> Array:
        """Raises `SolveError` if it cannot."""


class LinearSolver:
    """Solves with the first backend that works. One that has failed is not tried again until `retry`."""

    def __init__(self, comm: Any, backends: Callable[[], Iterator[Backend]], notify: Callable[[str], None]) -> None:
        self.comm, self.backends, self.notify = comm, backends, notify
        self.remaining = backends()
        self.backend: Backend | None = None
        self.change: str | None = "much"

    def update(self, slightly: bool = False) -> None:
        self.change = "slightly" if slightly and self.change != "much" else "much"

    def retry(self) -> None:
        """Start from the first backend again: a failure at a rejected trial point says nothing about other points."""
        self.remaining, self.backend = self.backends(), None

    def solve(self, rhs: Array, accuracy: Accuracy, transpose: bool = False) -> Array:
        size = length(self.comm, rhs)
        if not isfinite(size):
            raise SolveError("a residual is not finite")
        if size == 0:
            return np.zeros_like(rhs)
        if self.backend is None:
            self.backend, self.change = next(self.remaining), "much"
        while True:
            try:
                if self.change:
                    self.backend.update(self.change == "slightly")
                self.change = None
                return self.backend.solve(rhs, accuracy, transpose)
            except (SolveError, PETSc.Error) as error:
                reason = str(error) if isinstance(error, SolveError) else f"PETSc error {error.ierr}"
                failed, self.backend, self.change = self.backend, next(self.remaining, None), "much"
                if self.backend is None:
                    self.retry()
                    raise SolveError(f"the linear solver ({failed.name}) failed: {reason}") from None
                if not isinstance(failed, Direct):
                    self.notify(f"The linear solver ({failed.name}) failed: {reason}. Using {self.backend.name}.")


@contextmanager
def petsc_options(solver: Any, options: dict[str, Any]) -> Iterator[None]:
    """Options for one PETSc object alone, present while it sets itself up."""
    database, prefix = PETSc.Options(), f"pde_tr_{id(solver):x}_"
    solver.setOptionsPrefix(prefix)
    for key, value in options.items():
        database[prefix + key] = value
    try:
        solver.setFromOptions()
        yield
    finally:
        for key in options:
            database.delValue(prefix + key)


def apply(operation: Callable[[Any, Any], None], matrix: Matrix, rhs: Array) -> Array:
    solution = np.empty_like(rhs)
    matrix.left.placeArray(rhs)
    matrix.right.placeArray(solution)
    try:
        operation(matrix.left, matrix.right)
    except PETSc.Error:
        matrix.right, matrix.left = matrix.petsc.createVecs()  # PETSc leaves the old ones locked
        raise
    matrix.left.resetArray()
    matrix.right.resetArray()
    return solution


def is_symmetric(matrix: Matrix) -> bool:
    probe = np.random.default_rng(0).random(matrix.right.getLocalSize())
    product = matrix.multiply(probe)
    scale = np.abs(matrix.diagonal()) + np.abs(product)
    return count(matrix.comm, np.abs(product - matrix.multiply(probe, transpose=True)) > 1e-12 * scale) == 0


def has_positive_diagonal(matrix: Matrix) -> bool:
    return count(matrix.comm, ~(matrix.diagonal() > 0)) == 0


class Direct:
    """A sparse factorisation. The first solve with each is checked, since not all pivot, and refined if need be."""

    def __init__(self, matrix: Matrix, package: str, singular: bool = False) -> None:
        self.matrix, self.package, self.name = matrix, package, f"a direct solver, {package}"
        self.factors = PETSc.PC().create(matrix.petsc.comm)
        self.factors.setOperators(matrix.petsc)
        self.options: dict[str, Any] = {"mat_cholmod_print": 0} if package == "cholmod" else {}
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
            self.factors.getFactorMatrix().setMumpsIcntl(14, 100)  # room for the fill that pivoting adds
            self.factors.getFactorMatrix().setMumpsIcntl(24, int(singular))
        self.refinements: int | None = None

    def update(self, slightly: bool) -> None:
        if self.package == "cholmod" and not is_symmetric(self.matrix):
            raise SolveError("the matrix is not symmetric")
        with petsc_options(self.factors, self.options) if self.options else nullcontext():
            self.factors.setUp()
        self.options = {}
        if total(self.matrix.comm, self.factors.getFailedReason() != 0):
            raise SolveError("the matrix is singular")
        self.refinements = None

    def solve(self, rhs: Array, accuracy: Accuracy, transpose: bool) -> Array:
        transpose = transpose and self.package != "cholmod"
        operation = self.factors.applyTranspose if transpose else self.factors.apply
        solution = apply(operation, self.matrix, rhs)
        if self.refinements == 0:
            return solution
        residual = rhs - self.matrix.multiply(solution, transpose)
        defect = length(self.matrix.comm, residual) / length(self.matrix.comm, rhs)
        if not defect < (1e-3 if self.package == "mumps" else 1e-7):
            raise SolveError("the matrix is singular; if it has a nullspace, name that in solver_options")
        self.refinements = int(defect > 1e-10)
        return solution + apply(operation, self.matrix, residual) if self.refinements else solution


def direct_solvers(matrix: Matrix, singular: bool = False) -> Iterator[Backend]:
    """From the fastest to the sturdiest. SuperLU_DIST is left out: its transposed solves are silently wrong."""
    is_small = matrix.petsc.getSize()[0] <= PLAIN_LU_LIMIT
    if not singular and (is_small or matrix.comm.size == 1) and has_positive_diagonal(matrix):
        yield Direct(matrix, "petsc" if is_small else "cholmod")
    yield Direct(matrix, "mumps", singular)


def orthonormal(comm: Any, vectors: Sequence[Array]) -> list[Array]:
    basis: list[Array] = []
    for vector in vectors:
        vector = without(comm, basis, vector)
        basis.append(vector / length(comm, vector))
    return basis


def without(comm: Any, basis: Sequence[Array], values: Array) -> Array:
    """The part of `values` that is orthogonal to an orthonormal basis."""
    for vector in basis:
        values = values - total(comm, vector @ values) * vector
    return values

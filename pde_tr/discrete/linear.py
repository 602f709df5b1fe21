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
KRYLOV_ITERATIONS = 60


@dataclass(frozen=True)
class Accuracy:
    """The Euclidean error allowed: `relative` times the solution's size, but within `floor` and `ceiling`."""

    relative: float
    floor: float = 0.0
    ceiling: float = inf

    def allowed(self, size: float) -> float:
        # Round-off allows no better than this, whatever the ceiling says.
        return max(min(self.relative * size, self.ceiling), self.floor, 1e-14 * size)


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
    finally:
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
        self.factors.setType("cholesky" if package == "cholmod" else "lu")
        self.factors.setFactorSolverType(package)
        if package == "mumps":
            self.factors.setFactorSetUpSolverType()
            self.factors.getFactorMatrix().setMumpsIcntl(14, 100)  # room for the fill that pivoting adds
            self.factors.getFactorMatrix().setMumpsIcntl(24, int(singular))
        if package == "petsc":
            self.factors.setFactorPivot(zeropivot=1e-300)  # the default is absolute, and SI units fall below it
        self.refinements: int | None = None

    def update(self, slightly: bool) -> None:
        if self.package == "cholmod" and not is_symmetric(self.matrix):
            raise SolveError("the matrix is not symmetric")
        with petsc_options(self.factors, {"mat_cholmod_print": 0}) if self.package == "cholmod" else nullcontext():
            self.factors.setUp()
        if self.factors.getFailedReason():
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
    if matrix.comm.size == 1 and not singular and has_positive_diagonal(matrix):
        yield Direct(matrix, "petsc" if matrix.petsc.getSize()[0] <= PLAIN_LU_LIMIT else "cholmod")
    yield Direct(matrix, "mumps", singular)


class Krylov:
    """CG, or GCR if the matrix is not symmetric, with a cycle that is close enough to the inverse to measure the error.

    PETSc's own solvers spend their last cycle on the test alone, and two or three cycles are often all that is needed.
    """

    def __init__(self, matrix: Matrix, name: str, options: dict[str, Any]) -> None:
        self.matrix, self.name, self.options = matrix, name, options
        self.cycle = PETSc.PC().create(matrix.petsc.comm)
        self.cycle.setOperators(matrix.petsc)
        self.is_set_up = self.symmetric = False
        self.rate = 1.0

    def update(self, slightly: bool) -> None:
        self.symmetric = is_symmetric(self.matrix)
        self.cycle.setReusePreconditioner(slightly and self.is_set_up)
        if not (slightly and self.is_set_up):
            self.set_up()
            self.rate = 1.0
        self.is_set_up = True

    def set_up(self) -> None:
        with petsc_options(self.cycle, self.options):
            self.cycle.setUp()

    def solve(self, rhs: Array, accuracy: Accuracy, transpose: bool) -> Array:
        comm, transpose = self.matrix.comm, transpose and not self.symmetric
        solution, residual, errors = np.zeros_like(rhs), rhs.copy(), [inf]
        earlier: list[tuple[Array, Array, float]] = []
        for iteration in range(KRYLOV_ITERATIONS):
            direction = apply(self.cycle.applyTranspose if transpose else self.cycle.apply, self.matrix, residual)
            errors.append(length(comm, direction))
            if not isfinite(errors[-1]):
                break
            if iteration:
                self.rate = max(errors[-1] / errors[-2], (errors[-1] / errors[1]) ** (1 / iteration), 0.03)
            # The correction itself leaves about `rate` of its own size, if the cycle converges well.
            is_fast = self.rate < 0.2
            if errors[-1] * (3 * self.rate if is_fast else 1) <= accuracy.allowed(errors[1]):
                # A cycle that blows up would pass its own test.
                if length(comm, residual) > max(1e3 * errors[-1] / errors[1], 1e-7) * length(comm, rhs):
                    break
                return solution + direction if is_fast else solution
            action = self.matrix.multiply(direction, transpose)
            for old, old_action, old_weight in earlier:
                share = total(comm, old_action @ (direction if self.symmetric else action)) / old_weight
                direction -= share * old
                action -= share * old_action
            test = direction if self.symmetric else action
            if not (weight := total(comm, test @ action)) > 0:
                raise SolveError("the matrix is not positive definite")
            distance = total(comm, test @ residual) / weight
            solution += distance * direction
            residual -= distance * action
            earlier = [*([] if self.symmetric else earlier[-20:]), (direction, action, weight)]
        raise SolveError("it does not converge")


def algebraic_multigrid(matrix: Matrix, dimension: int) -> Krylov:
    options: dict[str, Any] = {"pc_type": "hypre" if PETSc.Sys.hasExternalPackage("hypre") else "gamg"}
    if dimension == 3:
        options |= {
            "pc_hypre_boomeramg_strong_threshold": 0.5,
            "pc_hypre_boomeramg_coarsen_type": "HMIS",
            "pc_hypre_boomeramg_interp_type": "ext+i",
            "pc_hypre_boomeramg_P_max": 4,
        }
    return Krylov(matrix, "algebraic multigrid", options)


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

"""Linear solves that check their own answers, and fall back on a sturdier solver when one fails."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from math import inf, isfinite
from typing import Protocol, runtime_checkable

import numpy as np
from firedrake.petsc import PETSc

from pde_tr.errors import SolveError
from pde_tr.fem.matrices import Matrix
from pde_tr.optimize.vectors import Array, count, length, total
from pde_tr.problem.types import Comm, SolverOptions

OUT_OF_MEMORY = "it ran out of memory, so it needs more of that, a coarser mesh, or iterative solver_parameters"
PETSC_ERR_MEM = 55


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
    return max(min(1e7 * tolerance, 1e-4), min(30 * tolerance, 0.1))


class Backend(Protocol):
    name: str
    is_direct: bool

    def update(self, slightly: bool) -> None:
        """The matrix has changed. If only `slightly`, a preconditioner may be kept."""

    def solve(self, rhs: Array, accuracy: Accuracy, transpose: bool) -> Array:
        """Raises `SolveError` if it cannot."""


@runtime_checkable
class Factors(Protocol):
    @property
    def is_proven(self) -> bool:
        """Whether a solve needs no more than `substitute`."""

    def substitute(self, rhs: Array, transpose: bool) -> Array: ...


class LinearSolver:
    """Solves with the first backend that works. One that has failed is not tried again until `retry`."""

    def __init__(self, comm: Comm, backends: Callable[[], Iterator[Backend]], notify: Callable[[str], None]) -> None:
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
                reason = str(error) if isinstance(error, SolveError) else cause_of(error)
                failed, self.backend, self.change = self.backend, next(self.remaining, None), "much"
                if self.backend is None:
                    self.retry()
                    raise SolveError(f"the linear solver ({failed.name}) failed: {reason}") from None
                if not failed.is_direct:
                    self.notify(f"The linear solver ({failed.name}) failed: {reason}. Using {self.backend.name}.")

    def solve_many(self, table: Array, accuracy: Accuracy, transpose: bool = False) -> Array:
        """For each row. Once factors have passed their check, they take all other rows in one call."""
        found: list[Array] = []
        for index, row in enumerate(table):
            if not self.change and isinstance(self.backend, Factors) and self.backend.is_proven:
                rest = self.backend.substitute(table[index:], transpose)
                return np.vstack([*found, rest]) if found else rest
            found.append(self.solve(row.copy(), accuracy, transpose))
        return np.reshape(found, table.shape)


def cause_of(error: PETSc.Error) -> str:
    """MUMPS's analysis and its solves report through an error, with their code in its text."""
    is_memory = error.ierr == PETSC_ERR_MEM or re.search(r"INFOG\(1\)=-(5|7|13|19)\b", str(error))
    return OUT_OF_MEMORY if is_memory else f"PETSc error {error.ierr}"


@contextmanager
def petsc_options(solver: PETSc.KSP | PETSc.PC, options: SolverOptions) -> Iterator[None]:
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


def apply(operation: Callable[[PETSc.Vec, PETSc.Vec], None], matrix: Matrix, rhs: Array) -> Array:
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


@dataclass
class Shell:
    """An operation on arrays, as PETSc wants a matrix or a preconditioner."""

    operation: Callable[[Array], Array]

    def apply(self, owner: object, source: PETSc.Vec, target: PETSc.Vec) -> None:
        target.array_w[:] = self.operation(source.array_r.copy())

    mult = apply


def is_symmetric(matrix: Matrix) -> bool:
    probe = np.random.default_rng(0).random(matrix.right.getLocalSize())
    product = matrix.multiply(probe)
    scale = np.abs(matrix.diagonal()) + np.abs(product)
    return count(matrix.comm, np.abs(product - matrix.multiply(probe, transpose=True)) > 1e-12 * scale) == 0


def orthonormal(comm: Comm, vectors: Sequence[Array]) -> list[Array]:
    basis: list[Array] = []
    for vector in vectors:
        vector = without(comm, basis, vector)
        basis.append(vector / length(comm, vector))
    return basis


def without(comm: Comm, basis: Sequence[Array], values: Array) -> Array:
    """The part of `values` that is orthogonal to an orthonormal basis."""
    for vector in basis:
        values = values - total(comm, vector @ values) * vector
    return values

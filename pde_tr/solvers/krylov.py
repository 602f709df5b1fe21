"""Krylov solves with a multigrid cycle."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
from firedrake.petsc import PETSc

from pde_tr.errors import SolveError
from pde_tr.fem.matrices import Matrix
from pde_tr.optimize.space import ONE_CYCLE
from pde_tr.optimize.vectors import Array, length, lengths, total
from pde_tr.problem.types import PetscMatrix, SolverOptions
from pde_tr.safeguards import MOST_ITERATIONS
from pde_tr.solvers.linear import Accuracy, apply, is_symmetric, or_unlimited, petsc_options


class Cycle(Protocol):
    pc: PETSc.PC

    def set_up(self) -> None: ...


class Krylov:
    """CG, or GCR if the matrix is not symmetric, with a cycle that is close enough to the inverse to measure the error.

    PETSc's own solvers spend their last cycle on the test alone, and two or three cycles are often all that is needed.
    """

    is_direct = False

    def __init__(
        self,
        matrix: Matrix,
        name: str,
        make_cycle: Callable[[PetscMatrix], Cycle],
        fields: Sequence[slice] = (slice(None),),
    ) -> None:
        self.matrix, self.name, self.make_cycle, self.fields = matrix, name, make_cycle, fields
        self.sides: dict[bool, tuple[Matrix, Cycle]] = {}
        self.set_up: set[bool] = set()
        self.symmetric = self.is_transposed = False
        self.rate = 1.0

    def update(self, slightly: bool) -> None:
        self.symmetric, self.is_transposed = is_symmetric(self.matrix), False
        if not slightly:
            self.set_up, self.rate = set(), 1.0

    def _side(self, transpose: bool) -> tuple[Matrix, Cycle]:
        """PETSc cannot transpose a cycle with Gauss-Seidel smoothing, so the transposed matrix gets its own."""
        if transpose not in self.sides:
            matrix = Matrix(self.matrix.petsc.transpose(PETSc.Mat())) if transpose else self.matrix
            self.sides[transpose] = matrix, self.make_cycle(matrix.petsc)
        elif transpose and not self.is_transposed:
            self.matrix.petsc.transpose(self.sides[transpose][0].petsc)
        self.is_transposed |= transpose
        matrix, cycle = self.sides[transpose]
        if transpose not in self.set_up:
            cycle.pc.setReusePreconditioner(False)
            cycle.set_up()
            cycle.pc.setReusePreconditioner(True)
            self.set_up.add(transpose)
        return matrix, cycle

    def contraction(self) -> float:
        """What one cycle leaves of a random error, once the easy part has gone. Stretched cells bring it near 1."""
        self.update(slightly=False)
        comm, (matrix, cycle) = self.matrix.comm, self._side(False)
        error = np.random.default_rng(comm.rank).normal(size=matrix.right.getLocalSize())
        for _ in range(3):
            error = error / (length(comm, error) or 1.0)
            error -= apply(cycle.pc.apply, matrix, matrix.multiply(error))
        return length(comm, error)

    def solve(self, rhs: Array, accuracy: Accuracy, transpose: bool) -> Array:
        comm, (matrix, cycle) = self.matrix.comm, self._side(transpose and not self.symmetric)
        if accuracy.relative >= ONE_CYCLE and self.rate < 0.2:
            return apply(cycle.pc.apply, matrix, rhs)
        solution, residual, sizes = np.zeros_like(rhs), rhs.copy(), np.zeros(len(self.fields))
        earlier: list[tuple[Array, Array, float]] = []
        left = 1.0
        for iteration in range(MOST_ITERATIONS):
            direction = apply(cycle.pc.apply, matrix, residual)
            errors = lengths(comm, direction, self.fields)
            if not np.isfinite(errors).all():
                break
            sizes = np.maximum(sizes, errors)
            before, left = left, float((errors / or_unlimited(sizes)).max())
            if iteration:
                self.rate = max(left / before, left ** (1 / iteration), 0.03)
            # The correction itself leaves about `rate` of its own size, if the cycle converges well.
            is_fast = self.rate < 0.2
            if (errors * (3 * self.rate if is_fast else 1) <= accuracy.allowed(sizes)).all():
                # A cycle that blows up would pass its own test, but its first guess would dwarf the solution.
                if iteration and length(comm, solution) < np.linalg.norm(sizes) / 10:
                    break
                return solution + direction if is_fast else solution
            action = matrix.multiply(direction)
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


def algebraic_options(dimension: int) -> SolverOptions:
    options = {"pc_type": "hypre" if PETSc.Sys.hasExternalPackage("hypre") else "gamg"}
    tuned = {"strong_threshold": 0.5, "coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4}
    # hypre's defaults are for two dimensions
    return options | {f"pc_hypre_boomeramg_{key}": value for key, value in tuned.items() if dimension == 3}


class AlgebraicCycle:
    def __init__(self, options: SolverOptions, modes: PETSc.NullSpace | None, operator: PetscMatrix) -> None:
        """`modes` are those that the operator hardly sees."""
        self.pc, self.options = PETSc.PC().create(operator.comm), options
        if modes is not None:
            operator.setNearNullSpace(modes)
        self.pc.setOperators(operator)

    def set_up(self) -> None:
        with petsc_options(self.pc, self.options):
            self.pc.setUp()
            self.pc.setUpOnBlocks()

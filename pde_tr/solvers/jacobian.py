"""The linearised state equation with its boundary conditions and nullspaces, and the choice of its solver."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, partial
from itertools import compress
from typing import Any, cast

import firedrake as fd
import numpy as np
import ufl

from pde_tr.backend.interface import Field, vector_assembler
from pde_tr.backend.internals.objects import null_vectors
from pde_tr.fem.bordered import BorderedMatrix, matrix_for
from pde_tr.fem.context import Context
from pde_tr.fem.forms import differentiate
from pde_tr.fem.hierarchy import numbered_level
from pde_tr.fem.matrices import FormMatrix, Matrix
from pde_tr.optimize.vectors import Array, Indices, length
from pde_tr.problem.expressions import has_numbers
from pde_tr.problem.types import FunctionSpace, SolverOptions
from pde_tr.solvers.blocks import System
from pde_tr.solvers.direct import PLAIN_LU_LIMIT, Direct, direct_solvers
from pde_tr.solvers.elimination import elimination_for
from pde_tr.solvers.linear import (
    Accuracy,
    Backend,
    LinearSolver,
    or_unlimited,
    orthonormal,
    share_of_correction,
    without,
)
from pde_tr.solvers.multigrid import GEOMETRIC_FROM, multigrid_for
from pde_tr.solvers.saddle import SADDLE_FROM, Saddle
from pde_tr.solvers.triangular import OneAfterAnother, groups_in_order
from pde_tr.solvers.user_solver import UserSolver, linear_parameters

REUSE = 12  # [tuned] solves, beyond which a factorisation's memory and its substitutions decide


class Jacobian:
    """Solves with the matrix of `form`, whose `fixed` rows and columns are the identity's. Vectors vanish there."""

    def __init__(
        self,
        form: ufl.Form,
        state: Field,
        bcs: Sequence[fd.DirichletBC],
        fixed: Indices,
        parameters: SolverOptions | None,
        options: SolverOptions,
        context: Context,
        solves: float = 1,
    ) -> None:
        """`solves` says how many each matrix will serve, which favours a factorisation."""
        self.patience = min(solves, REUSE)
        self.form, self.state, self.bcs, self.fixed, self.options = form, state, bcs, fixed, options
        self.context, self.comm, self.space = context, state.comm, state.space
        self.level = numbered_level(self.space[0].mesh())
        self.parameters = linear_parameters(parameters)
        self.has_numbers, self.is_users = has_numbers(self.space), bool(self.parameters)
        self.solver = LinearSolver(self.comm, self._backends, context.note)
        self.is_assembled = False
        self.new_matrix: Callable[[], Matrix] = partial(matrix_for, form, context.patterns)
        """An equation may have another than the form's, which can `assemble` too."""
        self.instead: Callable[[Array, bool], Array] | None = None
        """A reduced model's solve, with the matrix or its transpose, for as long as that is in charge."""
        self.preferred: Callable[[System], Iterable[Backend]] = lambda system: ()
        """Solvers that the equation has at hand, which come before those that are chosen here."""

    @cached_property
    def _matrix(self) -> FormMatrix | BorderedMatrix:
        return cast(FormMatrix, self.new_matrix())

    @property
    def matrix(self) -> FormMatrix | BorderedMatrix:
        if not self.is_assembled:
            self._matrix.assemble()
            if self.bcs:
                self._matrix.eliminate(self.fixed)
            self.is_assembled = True
        return self._matrix

    @property
    def is_factored(self) -> bool:
        return isinstance(self.solver.backend, Direct)

    def update(self, slightly: bool = False) -> None:
        """Take the form's present coefficients. They must stay as they are until the next solve."""
        self.context.count("matrices", self.level)
        self.is_assembled = False
        self.solver.update(slightly)

    def _backends(self) -> Iterator[Backend]:
        if self.is_users:
            yield UserSolver(self.form, self.state.function, self.bcs, self.parameters, self.options)
        matrix = self.matrix
        system = System(matrix, self.space, self.fixed, self.right_nullspace)
        if self.is_users:
            yield from direct_solvers(matrix, self.right_nullspace, self.has_numbers)
            return
        yield from self.preferred(system)
        is_large = self.space.dim() > PLAIN_LU_LIMIT
        if isinstance(matrix, FormMatrix) and len(self.space) > 1 and is_large and not self.right_nullspace:
            groups = groups_in_order(len(self.space), matrix.assembler.blocks)
            yield from [OneAfterAnother(system, groups, self._solver_for)] if len(groups) > 1 else []
        yield from self._backends_for(system)

    def for_many_solves(self) -> LinearSolver | None:
        """Another solver for the present matrix, unless the usual one is as good."""
        if self.is_users or self.is_factored or not is_worth_factoring(self.space):
            return None
        return self._solver_for(System(self.matrix, self.space, self.fixed, self.right_nullspace), REUSE)

    def _solver_for(self, system: System, solves: float = 1) -> LinearSolver:
        return LinearSolver(self.comm, partial(self._backends_for, system, solves), self.context.note)

    def _backends_for(self, system: System, solves: float = 1) -> Iterator[Backend]:
        prolongations, patience = self.context.prolongations, max(solves, self.patience)
        if has_numbers(system.space):
            if elimination := elimination_for(system, prolongations, patience):
                yield elimination
            yield from direct_solvers(system.matrix, system.nullspace, is_bordered=True)
            return
        if not system.nullspace and (multigrid := multigrid_for(system, prolongations, patience)):
            yield multigrid
        is_large = len(system.space) > 1 and system.space.dim() / patience > SADDLE_FROM[system.dimension]
        if is_large and (multipliers := system.multipliers()):
            yield from (Saddle(system, multipliers, prolongations, is_viscous) for is_viscous in (True, False))
        yield from direct_solvers(system.matrix, system.nullspace)

    def _null_vectors(self, key: str) -> list[Array]:
        basis = self.options.get(key)
        return [] if basis is None else orthonormal(self.comm, null_vectors(basis, self.space))

    @cached_property
    def right_nullspace(self) -> list[Array]:
        return self._null_vectors("nullspace")

    @cached_property
    def left_nullspace(self) -> list[Array]:
        """The user's, or else the right nullspace where that serves on the left too, as for a pressure."""
        if self.options.get("transpose_nullspace") is not None or not self.right_nullspace:
            return self._null_vectors("transpose_nullspace")
        return list(compress(self.right_nullspace, self._is_null_on_left))

    @cached_property
    def _is_null_on_left(self) -> list[bool]:
        scale = length(self.comm, self.multiply(np.random.default_rng(0).random(self.state.size), transpose=True))
        scale /= np.sqrt(self.space.dim())
        return [length(self.comm, self.multiply(v, transpose=True)) < 1e-9 * scale for v in self.right_nullspace]

    def forget_nullspaces(self) -> None:
        """The vectors of the bases have changed."""
        for name in ("right_nullspace", "left_nullspace"):
            vars(self).pop(name, None)

    @cached_property
    def _actions(self) -> tuple[Any, ...]:
        operand = Field(fd.Function(self.space))
        forms = (ufl.action(form, operand.function) for form in (self.form, fd.adjoint(self.form)))
        return operand, *(vector_assembler(differentiate(form, [(operand.function,) * 2])) for form in forms)

    def multiply(self, values: Array, transpose: bool = False) -> Array:
        if not self.is_users:
            return self.matrix.multiply(values, transpose)
        operand, forward, backward = self._actions
        operand.write(self.interior(values))
        return self.interior((backward if transpose else forward)())

    def interior(self, values: Array) -> Array:
        values = values.copy()
        if len(self.fixed):
            values.T[self.fixed] = 0.0
        return values

    def normalised(self, solution: Array, transpose: bool = False) -> Array:
        """Without its part in the nullspace. For an adjoint that matters: a boundary's reaction would see that part."""
        basis = self.left_nullspace if transpose else self.right_nullspace
        return without(self.comm, basis, solution) if basis else solution

    def compatible(self, rhs: Array, transpose: bool = False) -> Array:
        """The part of a right-hand side that the equations can meet."""
        return self.normalised(self.interior(rhs), not transpose)

    def solve(self, rhs: Array, accuracy: Accuracy, transpose: bool = False, kept: LinearSolver | None = None) -> Array:
        """For a vector, or each row of a table. With `kept`, by the factors of an earlier matrix."""
        if self.instead:
            return self.instead(rhs, transpose)
        if rhs.ndim == 2 and self.right_nullspace:
            return np.array([self.solve(row, accuracy, transpose, kept) for row in rhs])
        self.context.count("linear_solves", self.level, 1 if rhs.ndim == 1 else len(rhs))
        if kept is None and not (self.is_users and isinstance(self.solver.backend, UserSolver | None)):
            _ = self.matrix
        solver = kept or self.solver
        solution = (solver.solve if rhs.ndim == 1 else solver.solve_many)(
            self.compatible(rhs, transpose), accuracy, transpose
        )
        return self.normalised(self.interior(solution), transpose)

    def correct(self, guess: Array | None, rhs: Array, tolerance: float, transpose: bool = False) -> Array:
        """Solve to a relative `tolerance`, starting from a guess."""
        if guess is not None:
            guess = self.normalised(self.interior(guess), transpose)
            residual, sizes = rhs - self.multiply(guess, transpose), self.state.lengths(guess)
            solution = guess + self.solve(residual, correction_accuracy(tolerance, sizes), transpose)
            if (self.state.lengths(solution) >= 1e-2 * sizes).all():  # else the guess has cost the solution its digits
                return solution
        return self.solve(rhs, Accuracy(tolerance), transpose)


def is_worth_factoring(space: FunctionSpace) -> bool:
    """For many solves."""
    return bool(space.dim() <= REUSE * GEOMETRIC_FROM.get(space[0].mesh().topological_dimension, np.inf))


def correction_accuracy(tolerance: float, sizes: Array) -> Accuracy:
    """For a correction to a solution whose fields have these sizes."""
    relative = share_of_correction(tolerance) if sizes.all() else tolerance
    return Accuracy(relative, 1e-15 * sizes, tolerance * or_unlimited(sizes))

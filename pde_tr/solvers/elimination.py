"""Multigrid for a large state with a few numbers in it: they are eliminated, by a solve for each.

The fields' block A of [[A, B], [C, D]] may be singular, as with a multiplier for a mean value. So it is shifted a little,
the numbers are found both before and after the fields, which keeps the right-hand side of those nearly compatible, and
refinement on the true matrix removes the shift.
"""

from math import inf

import numpy as np

from pde_tr.errors import SolveError
from pde_tr.fem.transfer import Prolongations
from pde_tr.optimize.vectors import Array, length, total
from pde_tr.precision import EPSILON, SINGULAR_SHIFT
from pde_tr.problem.expressions import is_number_space
from pde_tr.safeguards import LOOSEST_SOLVE, MOST_REFINEMENTS
from pde_tr.solvers.blocks import System
from pde_tr.solvers.krylov import Krylov
from pde_tr.solvers.linear import Accuracy, is_symmetric
from pde_tr.solvers.multigrid import multigrid_for

INNER = EPSILON / SINGULAR_SHIFT  # the accuracy that round-off allows in a solve with the shifted block


def elimination_for(system: System, prolongations: Prolongations, solves: float) -> "Elimination | None":
    """`None` if a factorisation is faster, counting the solves for the numbers."""
    fields = [index for index, each in enumerate(system.space) if not is_number_space(each)]
    if not fields or system.nullspace:
        return None
    part = system.part(fields)
    multigrid = multigrid_for(part, prolongations, solves + system.space.dim() - part.space.dim())
    return None if multigrid is None else Elimination(system, fields, part, multigrid)


class Elimination:
    name, is_direct = "multigrid with the numbers eliminated", False

    def __init__(self, system: System, fields: list[int], part: System, multigrid: Krylov) -> None:
        self.system, self.fields, self.part, self.multigrid = system, fields, part, multigrid
        self.comm, self.count = system.matrix.comm, system.space.dim() - part.space.dim()
        self.rows = system.rows_of(fields)
        self.numbers = np.setdiff1d(np.arange(system.layout.size), self.rows)

    def update(self, slightly: bool) -> None:
        matrix, block = self.system.matrix, self.system.block(self.fields, self.fields, into=self.part.matrix)
        block.left.array[:] = (1 + SINGULAR_SHIFT) * block.diagonal()
        block.petsc.setDiagonal(block.left)
        self.multigrid.update(slightly)
        units = [self._joined(np.zeros(self.rows.size), each) for each in np.eye(self.count)]
        columns, rows = (np.array([matrix.multiply(each, side) for each in units]) for side in (False, True))
        self.borders = columns[:, self.rows], rows[:, self.rows]
        """B's columns and C's rows."""
        self.corner = np.array([self._numbers_of(each) for each in rows])
        right = self._solved(self.borders[0], transpose=False)
        self.images = right, right if is_symmetric(matrix) else self._solved(self.borders[1], transpose=True)
        try:
            self.inverse = np.linalg.inv(self.corner - total(self.comm, self.borders[1] @ right.T))
        except np.linalg.LinAlgError:
            raise SolveError("the equations do not determine the numbers") from None

    def _solved(self, table: Array, transpose: bool) -> Array:
        return np.array([self._inner(row.copy(), INNER, transpose) for row in table])

    def _inner(self, rhs: Array, relative: float, transpose: bool) -> Array:
        return self.multigrid.solve(rhs, Accuracy(relative), transpose) if length(self.comm, rhs) else rhs

    def _joined(self, fields: Array, numbers: Array) -> Array:
        whole = np.empty(self.system.layout.size)
        whole[self.rows], whole[self.numbers] = fields, numbers[: self.numbers.size]
        return whole

    def _numbers_of(self, whole: Array) -> Array:
        return np.asarray(self.comm.bcast(whole[self.numbers]))

    def _approximate(self, rhs: Array, relative: float, transpose: bool) -> Array:
        order = slice(None, None, -1 if transpose else 1)
        (columns, rows), (right, left) = self.borders[order], self.images[order]
        corner, inverse = (each.T if transpose else each for each in (self.corner, self.inverse))
        load, given = rhs[self.rows], self._numbers_of(rhs)
        numbers = inverse @ (given - total(self.comm, left @ load))
        fields = self._inner(load - numbers @ columns, relative, transpose)
        rest = inverse @ (given - corner @ numbers - total(self.comm, rows @ fields))
        return self._joined(fields - rest @ right, numbers + rest)

    def solve(self, rhs: Array, accuracy: Accuracy, transpose: bool) -> Array:
        """The fields decide when it ends: the numbers follow from them, and may well be zero."""
        layout, last = self.system.layout, inf
        is_field = np.repeat(
            *zip(*((not is_number_space(each), each.block_size) for each in layout.space), strict=True)
        )
        solution = self._approximate(rhs, max(accuracy.relative, INNER), transpose)
        for _ in range(MOST_REFINEMENTS):
            residual = rhs - self.system.matrix.multiply(solution, transpose)
            correction = self._approximate(residual, LOOSEST_SOLVE, transpose)
            solution = solution + correction
            if (layout.lengths(correction) <= accuracy.allowed(layout.lengths(solution)))[is_field].all():
                return solution
            if not (size := length(self.comm, correction[self.rows])) < last / 2:
                if size <= 1e-10 * length(self.comm, solution[self.rows]):  # the residual is round-off
                    return solution
                break
            last = size
        raise SolveError("it does not converge")

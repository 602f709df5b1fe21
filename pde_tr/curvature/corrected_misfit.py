"""A `LowRankMisfit` with the BFGS updates of true Hessian actions, and with a multiple of the norm in place of the ball.

The updates are in the compact form of Byrd, Nocedal and Schnabel, so Woodbury's formula inverts them on any free set.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from math import inf

import numpy as np
from firedrake.petsc import PETSc
from scipy.linalg import block_diag, lu_factor, lu_solve

from pde_tr.curvature.low_rank_misfit import LowRankMisfit
from pde_tr.fem.matrices import Matrix
from pde_tr.optimize.cheap_model import CheapModel
from pde_tr.optimize.directions import MOST_DIRECTIONS, room_for
from pde_tr.optimize.model import Quadratic
from pde_tr.optimize.radius import LOOSEST_FORCING, POOR
from pde_tr.optimize.space import Metric, Space
from pde_tr.optimize.steihaug import Residual, steihaug
from pde_tr.optimize.vectors import Array, Dual, Mask, Primal, count, total
from pde_tr.safeguards import ACCURATE_SOLVE, NEWTON_STEPS
from pde_tr.solvers.metric import MatrixMetric


class CorrectedMisfit(CheapModel):
    def __init__(self, misfit: LowRankMisfit) -> None:
        self.misfit, self.space, self.comm = misfit, misfit.fit.here.space, misfit.fit.model.comm
        self.secants: list[tuple[Primal, Dual, Dual]] = []
        """Each direction, with the actions on it of the Hessian and of the `misfit`."""
        self.room = room_for(self.comm, misfit.rows.shape[1], 2 * MOST_DIRECTIONS)  # two steps' worth
        self._rebuild(0.0)

    def _rebuild(self, multiple: float) -> None:
        misfit, space = self.misfit, self.space
        summands = misfit.fit.regulariser, misfit.fit.model.controls.l2.weighted(misfit.shifts)
        self.multiple, self.base = multiple, _summed([*summands, space.weighted([multiple * w for w in space.weights])])
        """All but the rows, with the matrix that we have of the regulariser. That makes the preconditioner."""
        self.steps = self.of_model = self.of_base = self.gradients = np.zeros((0, misfit.rows.shape[1]))
        """The two tables have two rows for each step: the action on it before any update, and the true one."""
        self.free: Mask | None = None
        self.capacitance: Callable[[Array], Array] | None = None
        for each in self.secants:
            self._append(*each)

    def _append(self, step: Primal, action: Dual, modelled: Dual) -> None:
        damping = self.damping(step)
        if (curvature := (action := action + damping)(step)) > 0:
            first, scale = self.base.gram(step) + self.misfit.of_rows(step), curvature**-0.5
            self.steps = np.vstack([self.steps, scale * step.array])
            self.of_model = np.vstack([self.of_model, scale * (modelled + damping).array, scale * action.array])
            self.of_base, self.capacitance = np.vstack([self.of_base, scale * first.array, scale * action.array]), None

    def add_secant(self, direction: Primal, action: Dual) -> None:
        if len(self.secants) == self.room:
            del self.secants[: (self.room + 1) // 2]
            self._rebuild(self.multiple)
        self.secants.append((direction, action, self.misfit(direction)))
        self._append(*self.secants[-1])

    def damping(self, direction: Primal) -> Dual:
        return self.multiple * self.space.gram(direction)

    def damp(self, space: Space, slope: Dual, free: Mask | None, radius: float) -> None:
        """So that its step is about within the ball, by Moré and Sorensen's iteration."""
        self.space = space
        if self.multiple:
            self._rebuild(0.0)
        for _ in range(NEWTON_STEPS if radius < inf else 0):
            if (length := space.norm(step := self.inverse(-slope, free))) <= (1 + POOR) * radius:
                return
            if not (square := (weighted := space.gram(step))(self.inverse(weighted, free))) > 0:
                return
            self._rebuild(self.multiple + (length / radius - 1) * length**2 / square)

    def _middle(self, table: Array) -> Array:
        """The matrix whose inverse stands between the table's rows in the updates, which are then subtracted."""
        products, middle = total(self.comm, self.steps @ table.T), np.zeros((len(table), len(table)))
        firsts, lower = products[:, ::2], np.tril(products[:, 1::2], -1)
        middle[::2, ::2], middle[::2, 1::2], middle[1::2, ::2] = (firsts + firsts.T) / 2, lower, lower.T
        middle[1::2, 1::2] = -np.eye(len(self.steps))
        return middle

    def _precondition(self, residual: Dual, free: Mask | None) -> Primal:
        free = np.ones(residual.array.size, dtype=bool) if free is None else free
        if self.free is None or count(self.comm, self.free != free):
            self.free, self.gradients, self.capacitance = free, self.gradients[:0], None
        if self.capacitance is None:
            rows = np.vstack([self.misfit.rows, self.of_base])
            new = self.misfit.fit.gradients(rows[len(self.gradients) :], free, self.base)
            self.gradients = np.vstack([self.gradients, new])
            middle = block_diag(np.eye(len(self.misfit.rows)), -self._middle(self.of_base))
            self.capacitance = _solver(middle + total(self.comm, rows @ self.gradients.T))
        shares = self.capacitance(total(self.comm, self.gradients @ residual.array))
        return self.base.riesz(residual, free, ACCURATE_SOLVE) - Primal(shares @ self.gradients, self.comm)

    def quadratic(self, slope: Dual) -> Quadratic:
        table, solve = self.of_model, _solver(self._middle(self.of_model))

        def hessian(direction: Primal) -> Dual:
            updates = Dual(solve(total(self.comm, table @ direction.array)) @ table, self.comm)
            return self.misfit(direction) + self.damping(direction) - updates

        def without_factoring(residual: Dual, free: Mask | None) -> Primal:
            return self._precondition(residual.only(free), self.free).only(free) + self._off_face(residual.only(free))

        return Quadratic(self.space, slope, hessian, self._precondition, precondition_descent=without_factoring)

    def _off_face(self, residual: Dual) -> Primal:
        """For the unknowns that were held when the preconditioner was made."""
        held = np.zeros(residual.array.size, dtype=bool) if self.free is None else ~self.free
        return Primal(residual.only(held).array / self.base.diagonal, self.comm)

    def inverse(self, residual: Dual, free: Mask | None) -> Primal:
        """Roughly, on the free unknowns."""
        return steihaug(self.quadratic(-residual), inf, Residual(LOOSEST_FORCING), free=free).vector


def _solver(matrix: Array) -> Callable[[Array], Array]:
    return partial(lu_solve, lu_factor(matrix, check_finite=False), check_finite=False) if matrix.size else np.copy


def _summed(spaces: Sequence[Space]) -> Space:
    """For each control, the others count only if their Gram matrices can be added to that of the first."""
    metrics: list[Metric] = []
    weights: list[float | Array] = []
    for parts in zip(*(zip(each.weights, each.metrics, strict=True) for each in spaces), strict=True):
        (weight, metric), *others = parts
        weight = weight + sum(share for share, each in others if each is metric)
        added = [(share, each) for share, each in others if each is not metric and not np.ndim(share) and share]
        if added and not np.ndim(weight) and isinstance(metric, MatrixMetric):
            matrix, pattern = metric.matrix.petsc.copy(), PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN
            for share, each in added:
                if isinstance(each, MatrixMetric):
                    matrix.axpy(share / weight, each.matrix.petsc, structure=pattern)
            metric = MatrixMetric(Matrix(matrix), metric.space, metric.stiff, metric.prolongations)
        metrics.append(metric)
        weights.append(weight)
    return replace(spaces[0], metrics=metrics, weights=weights)

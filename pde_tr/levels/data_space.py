"""The Gauss-Newton Hessian R + JᵀJ of a fit to data, inverted in the space of those data.

With the residuals r, their derivative J, and the regulariser's slope g and Hessian R, the step is s = -R⁻¹(g + Jᵀw), where
(I + K) w = r - J R⁻¹ g and K = J R⁻¹ Jᵀ. A coarse level's K is right to a small factor, however weak R is. Its Hessian is not:
that magnifies the error of each eigenvector by the root of the eigenvalue.
"""

from functools import partial

import numpy as np

from pde_tr.errors import SolveError
from pde_tr.fits.least_squares import LeastSquares
from pde_tr.levels.data_kernel import DataKernel
from pde_tr.levels.level_pair import LevelPair
from pde_tr.objective.model import Model
from pde_tr.optimize.model import Step
from pde_tr.optimize.polytope import inverse_of
from pde_tr.optimize.vectors import Array, Communicator, Dual, Mask, Primal, count, total
from pde_tr.safeguards import ACCURATE_SOLVE, ROUGH_SOLVE

MOST_CG_STEPS = 12  # [tuned] beyond that, K is too poor
LEFT = 0.03  # [tuned] of the model's decrease, which a step may miss
STIFF = 20  # [tuned] a coarse level misses a few units of each eigenvalue of K, and so resolves those above this


class DataSpace:
    """On one face of the feasible set: some unknowns are `free`, and the constraints with these `normals` are active."""

    def __init__(self, kernel: DataKernel, fine: Model) -> None:
        """The kernel may be of the fine level itself."""
        self.kernel, self.pair, self.comm = kernel, LevelPair(kernel.fit.model, fine), fine.controls.comm
        self.is_coarse = kernel.fit.model is not fine
        self.latest: tuple[Mask, DataKernel] | None = None

    def _within(self, free: Mask | None) -> DataKernel:
        if free is None or not count(self.comm, ~free):
            return self.kernel
        if self.latest is None or count(self.comm, self.latest[0] != free):
            self.latest = free, self.kernel.within(free)
        return self.latest[1]

    def precondition(self, residual: Dual, free: Mask | None) -> Primal:
        """The inverse of R + JᵀJ by Woodbury's formula, if the kernel is of this level."""
        kernel = self._within(free)
        smooth = kernel.fit.regulariser.riesz(residual, free, ACCURATE_SOLVE)
        return smooth - kernel.gradient(kernel.solve(kernel.response(residual)))

    def on_face(self, normals: Array, free: Mask | None = None) -> "DataFace":
        """A coarse kernel needs all unknowns to be free."""
        below = [self.pair.restrict(Dual(each, self.comm)).array for each in normals]
        return DataFace(self.pair, self._within(free).along(np.array(below), free), normals)


class DataFace:
    def __init__(self, pair: LevelPair[Model], kernel: DataKernel, normals: Array) -> None:
        self.pair, self.kernel, self.normals, self.comm = pair, kernel, normals, pair.comm

    def correction(self, defect: Array) -> Primal:
        """The small, smooth step that takes a defect's stiff part out of the residuals, with no solve of the equations."""
        step = -self.kernel.gradient(self.kernel.solve(defect, STIFF))
        if self.pair.coarse is not self.pair.fine:
            step = self.pair.prolong_smoothly(step)
        return _Planes(self.normals, self.normals / self.pair.fine.controls.space.diagonal, step.comm).onto(step)

    def slope_of(self, defect: Array) -> float:
        """The slope, in the regulariser's dual norm, that `correction` takes away."""
        removed = self.kernel.times(self.kernel.solve(defect, STIFF))
        return float(abs(removed @ self.kernel.times(removed)) ** 0.5)

    def step(self, fit: LeastSquares, weights: Array, changes: Array) -> tuple[Step, Array]:
        """By conjugate gradients from these `weights`, which are w. The new ones are what r should be at its end.

        All unknowns are free, and the values of the active constraints get these `changes`.
        """
        kernel, here, solve = self.kernel, fit.here, partial(fit.regulariser.riesz, rtol=ROUGH_SOLVE)
        planes = _Planes(self.normals, fit.gradients(self.normals), self.comm)

        def riesz(slope: Dual) -> Primal:
            return planes.onto(solve(planes.unforced(slope)))

        slope = fit.slope_with(weights, ROUGH_SOLVE)
        shift = kernel.solve(fit.residual - weights - kernel.response(self.pair.restrict(slope)))
        weights, vector = weights + shift, planes.onto(-riesz(slope + fit.backward(shift, ROUGH_SOLVE)), changes)
        change = fit.forward(vector, ROUGH_SOLVE)
        earlier: list[tuple[Array, Primal, Array]] = []
        while True:
            defect = fit.residual + change - weights
            left = STIFF * kernel.solve(defect, STIFF)
            moved_fit = weights + left - fit.residual
            gain = fit.regulariser.norm(vector) ** 2 + moved_fit @ moved_fit  # twice, at the model's minimum
            if left @ left <= LEFT * gain or len(earlier) == MOST_CG_STEPS:
                vector = vector + self.correction(defect)
                predicted = -here.derivative(vector) - (fit.regulariser.norm(vector) ** 2 + moved_fit @ moved_fit) / 2
                return Step(vector, 0.0 * slope, float(predicted), len(earlier)), weights + left
            direction = kernel.solve(defect)
            moved = -riesz(fit.backward(direction, ROUGH_SOLVE))
            action = direction - fit.forward(moved, ROUGH_SOLVE)
            for old, old_moved, old_action in earlier:
                share = float(old @ action / (old @ old_action))
                direction = direction - share * old
                moved = moved - share * old_moved
                action = action - share * old_action
            if not direction @ action > 0:
                raise SolveError("the Gauss-Newton model promises nothing")
            distance = float(direction @ defect / (direction @ action))
            weights, vector = weights + distance * direction, vector + distance * moved
            change = change + distance * (direction - action)
            earlier.append((direction, moved, action))


class _Planes:
    """Linear constraints, with their `normals` and the `gradients` of those in some inner product."""

    def __init__(self, normals: Array, gradients: Array, comm: Communicator) -> None:
        self.normals, self.gradients, self.comm = normals, gradients, comm
        self.inverse = inverse_of(total(comm, normals @ gradients.T))

    def onto(self, step: Primal, changes: Array | float = 0.0) -> Primal:
        """The nearest step that changes their values by so much."""
        return step + step.like(self.inverse(changes - total(self.comm, self.normals @ step.array)) @ self.gradients)

    def unforced(self, slope: Dual) -> Dual:
        """Without their multipliers' part, of which an inexact solve would leave more than there is of the rest."""
        return slope - slope.like(self.inverse(total(self.comm, self.gradients @ slope.array)) @ self.normals)

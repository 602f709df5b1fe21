"""A Hessian with the regulariser on the fine level, and all the rest on a coarse one (Algorithms 4.4 and 4.5)."""

from collections.abc import Sequence
from functools import cached_property
from math import inf, sqrt

import numpy as np

from pde_tr.levels.level_pair import LevelPair
from pde_tr.objective.model import Model, Solution
from pde_tr.optimize.directions import Directions
from pde_tr.optimize.model import Hessian, Quadratic, Step
from pde_tr.optimize.radius import LOOSEST_FORCING
from pde_tr.optimize.space import FOR_NORMS
from pde_tr.optimize.steihaug import Residual, steihaug
from pde_tr.optimize.vectors import Dual, Primal, count
from pde_tr.safeguards import ACCURATE_SOLVE
from pde_tr.terms.regulariser import Regulariser, is_definite

RECYCLED_DIRECTIONS = 240  # [tuned] a few solves' worth: coarse vectors are small


class CoarseSolver:
    """Every solve with a coarse Hessian starts from the directions that the earlier ones have searched."""

    def __init__(self, below: Solution) -> None:
        self.below = below

    @cached_property
    def directions(self) -> Directions:
        return Directions(self.below.point.comm, self.below.point.array.size, RECYCLED_DIRECTIONS)

    def solve(
        self, hessian: Hessian, derivative: Dual, weights: Sequence[float], radius: float, forcing: float
    ) -> Step:
        space = self.below.space.balanced(weights)
        model = Quadratic(space, derivative, hessian, space.riesz)
        vector, action = self.directions.descent(derivative)
        start = model.step(vector, derivative + action, on_boundary=radius < inf and space.norm(vector) > radius)
        goal = Residual(forcing, forcing * sqrt(abs(derivative(space.riesz(derivative)))))
        return start if start.on_boundary else steihaug(model, radius, goal, start, earlier=self.directions)


class TwoLevel:
    def __init__(
        self,
        pair: LevelPair[Model],
        here: Solution,
        coarse: CoarseSolver,
        hessian: Hessian,
        multiples: Sequence[float] | None,
    ) -> None:
        """`hessian` is that of the coarse solution, or a model of it. `multiples` are the regulariser's."""
        self.pair, self.here, self.coarse, self.hessian, self.multiples = pair, here, coarse, hessian, multiples
        self.fine_part, self.coarse_part = (
            each.regulariser.action
            if multiples is None
            else Regulariser.of_multiples(each.model.controls, multiples).action
            for each in (here, coarse.below)
        )

    def __call__(self, direction: Primal) -> Dual:
        # An unknown that nothing reads has no regulariser either, so it must not reach the coarse level.
        controls = self.pair.fine.controls
        projected = self.pair.project(controls.tidy_direction(direction), ACCURATE_SOLVE)
        rest = self.hessian(projected) - self.coarse_part(projected)
        return self.fine_part(direction) + controls.tidy_transposed(self.pair.lift(rest, ACCURATE_SOLVE))

    @cached_property
    def splits(self) -> bool:
        """Whether it falls into the coarse Hessian, and a multiple of the identity on all that is orthogonal to that level.

        It does if the regulariser is a multiple of a norm that means the same on both levels.
        """
        return self.multiples is not None and all(
            block.is_number or (block.times is None and block.control.norm in ("L2", "H1") and multiple > 0)
            for block, multiple in zip(self.pair.fine.controls.blocks, self.multiples, strict=True)
        )

    @property
    def is_definite(self) -> bool:
        """Without a regulariser it is singular, and no preconditioner."""
        return is_definite(self.multiples, self.pair.fine.controls)

    def _rough_step(self, gradient: Primal) -> Primal:
        """The error of an inexact gradient is projected out too: the coarse Hessian would magnify it."""
        fine, coarse = self.pair.fine.controls, self.pair.coarse.controls.space
        smooth = self.pair.prolong(coarse.riesz(self.pair.restrict(fine.space.gram(gradient)), rtol=ACCURATE_SOLVE))
        lengths = [0.0 if b.is_number else 1 / each for b, each in zip(fine.blocks, self.multiples or (), strict=True)]
        return gradient.like(np.repeat(lengths, fine.space.sizes) * (smooth - gradient).array)

    def inverse(self, residual: Dual, weights: Sequence[float]) -> Primal:
        """Roughly, as a preconditioner, if it `splits`."""
        smooth = self.coarse.solve(self.hessian, -self.pair.restrict(residual), weights, inf, LOOSEST_FORCING).vector
        return self.pair.prolong(smooth) - self._rough_step(
            self.pair.fine.controls.space.riesz(residual, rtol=LOOSEST_FORCING)
        )

    def free_step(self, weights: Sequence[float], radius: float, forcing: float) -> Step | None:
        """The model's minimiser from a CG on the coarse level alone; `None` if the ball, a bound, a kink or a norm forbids it."""
        space, here, gradient = self.here.space, self.here, self.here.gradient
        is_exact = self.splits and all(b.is_number or b.control.norm == "L2" for b in self.pair.fine.controls.blocks)
        if not is_exact or not space.feasible.is_box or space.is_held(here.point, here.derivative):
            return None
        smooth = self.coarse.solve(self.hessian, self.pair.restrict(here.derivative), weights, radius, forcing)
        if smooth.on_boundary:
            return None
        if forcing < FOR_NORMS:
            gradient = gradient + space.riesz(
                here.derivative - space.gram(gradient), rtol=max(forcing / FOR_NORMS, 0.01)
            )
        rough = self._rough_step(gradient)
        vector = self.pair.prolong(smooth.vector) + rough
        is_outside = space.bounded and count(space.comm, space.room(here.point).clip(vector).array != vector.array)
        if is_outside or (radius < inf and space.balanced(weights).norm(vector) > radius):
            return None
        return Step(
            vector,
            self.pair.lift(smooth.slope, FOR_NORMS),
            smooth.predicted - here.derivative(rough) / 2,
            smooth.iterations,
        )

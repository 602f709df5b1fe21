"""What the loop knows of an objective, and the quadratic models of it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Protocol, Self, TypeVar

import numpy as np

from pde_tr.optimize.space import FOR_NORMS, Space
from pde_tr.optimize.vectors import Dual, Mask, Primal
from pde_tr.safeguards import ACCURATE_SOLVE

Hessian = Callable[[Primal], Dual]
Preconditioner = Callable[[Dual, Mask | None], Primal]


class Differentiable(Protocol):
    """An objective at one point, or a model of one."""

    @property
    def value(self) -> float: ...
    @property
    def derivative(self) -> Dual: ...
    def hessian(self, direction: Primal) -> Dual: ...


class Evaluation(Protocol):
    """The objective at one point. Its derivatives are that point's, whatever has been evaluated since."""

    if TYPE_CHECKING:  # fields and cached properties both qualify

        @property
        def point(self) -> Primal: ...
        @property
        def value(self) -> float: ...
        @property
        def derivative(self) -> Dual: ...
        @property
        def space(self) -> Space: ...

    looseness: float = 0.0
    """The relative error of its solves, if they were asked for less than the full accuracy."""

    def hessian(self, direction: Primal, accuracy: float = ACCURATE_SOLVE) -> Dual:
        """`accuracy` is the relative error allowed. It changes how good a step is, and never what a result says."""

    def nearby(self, point: Primal, looseness: float = 0.0) -> Self:
        """The same objective at another point. Raises `SolveError`, on all ranks, if it cannot be evaluated."""

    def unpenalised(self) -> "Evaluation":
        """At this point, without the terms that stand for constraints."""
        return self

    def smooth(self) -> "Evaluation":
        """At this point, without the `L1` terms. That is the part whose derivative is known."""
        return self

    @property
    def active_set(self) -> Mask:
        """Which of this rank's constrained values have a penalty here."""
        return np.zeros(0, dtype=bool)

    @cached_property
    def slope(self) -> Dual:
        return self.space.slope(self.point, self.derivative)

    @cached_property
    def gradient(self) -> Primal:
        return self.space.riesz(self.slope, rtol=FOR_NORMS)

    @cached_property
    def criticality(self) -> float:
        return self.space.dual_norm(self.slope, self.gradient)


E = TypeVar("E", bound=Evaluation)


@dataclass(frozen=True)
class Quadratic:
    """The model `derivative(s) + hessian(s)(s) / 2`, to be minimised in a ball of the space's norm."""

    space: Space
    derivative: Dual
    hessian: Hessian
    precondition: Preconditioner
    minimiser: "Callable[[float, float], Step | None] | None" = None
    """For a radius and a forcing: the step, if the model's structure gives a feasible one for less than CG would."""
    precondition_descent: Preconditioner | None = None
    """For projected descent, if `precondition` is nearly the inverse: its directions would be lost in the projection."""

    def standstill(self) -> "Step":
        return Step(Primal(0.0 * self.derivative.array, self.space.comm), self.derivative, 0.0)

    def step(self, vector: Primal, slope: Dual, iterations: int = 0, on_boundary: bool = False) -> "Step":
        return Step(vector, slope, -(self.derivative + slope)(vector) / 2, iterations, on_boundary)

    def move(self, step: "Step", target: Primal) -> "Step":
        """The step to `target`, for one Hessian action."""
        return self.step(target, step.slope + self.hessian(target - step.vector))


@dataclass(frozen=True)
class Step:
    vector: Primal
    slope: Dual
    """The model's derivative at the end of the step."""
    predicted: float
    """The model's decrease."""
    iterations: int = 0
    on_boundary: bool = False
    heeds_constraints: bool = False
    """Whether its source allows for the constraints that it may run into."""
    correction: Callable[[Evaluation], Primal | None] | None = None
    """Of second order: from the objective at its end, a further move that may regain what the model has missed."""

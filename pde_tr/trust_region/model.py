"""What the loop knows of an objective, and the quadratic models of it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from pde_tr.trust_region.space import Space
from pde_tr.trust_region.vectors import Dual, Mask, Primal

Hessian = Callable[[Primal], Dual]
Preconditioner = Callable[[Dual, Mask | None], Primal]


class Evaluation(Protocol):
    """The objective at one point. Its derivatives are that point's, whatever has been evaluated since."""

    @property
    def point(self) -> Primal: ...
    @property
    def value(self) -> float: ...
    @property
    def derivative(self) -> Dual: ...
    @property
    def guess(self) -> Any:
        """What an evaluation nearby may start from."""

    def hessian(self, direction: Primal) -> Dual: ...


@dataclass(frozen=True)
class Quadratic:
    """The model `derivative(s) + hessian(s)(s) / 2`, to be minimised in a ball of the space's norm."""

    space: Space
    derivative: Dual
    hessian: Hessian
    precondition: Preconditioner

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

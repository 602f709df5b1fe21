"""A start so steep that a share of its criticality says nothing about the optimum, such as a stiffness far too low.

The quadratic model about the end of the run gives the slope that the start would have had. On a quadratic objective the
two agree, however ill-conditioned it is.
"""

from collections.abc import Callable
from dataclasses import dataclass

from pde_tr.trust_region.model import Evaluation
from pde_tr.trust_region.vectors import Dual, Primal

NOT_QUADRATIC = 3.0  # the start's slope over the average one, along the way: 2 on a parabola
TOO_STEEP, INCREMENT = 30.0, 1e-3


@dataclass(frozen=True)
class Origin:
    """A start, without the states that a solution holds."""

    point: Primal
    value: float
    derivative: Dual

    @classmethod
    def of(cls, here: Evaluation) -> "Origin":
        return cls(here.point, here.value, here.derivative)

    def modelled_derivative(
        self, here: Evaluation, noise: float, evaluate: Callable[[Primal], Evaluation]
    ) -> Dual | None:
        """`None` if the values show, at no cost, that the objective is near enough to a quadratic."""
        back = self.point - here.point
        if not self.derivative(back) > NOT_QUADRATIC * (abs(self.value - here.value) + noise):
            return None
        return here.derivative + 1 / INCREMENT * (evaluate(here.point + INCREMENT * back).derivative - here.derivative)

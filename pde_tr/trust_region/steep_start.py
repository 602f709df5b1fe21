"""A start so steep that a share of its criticality says nothing about the optimum, such as a stiffness far too low.

The quadratic model about the end of the run gives the slope that the start would have had. On a quadratic objective the
two agree, however ill-conditioned it is.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from pde_tr.errors import SolveError
from pde_tr.trust_region.model import Evaluation
from pde_tr.trust_region.space import Space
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

    def milder_derivative(
        self, here: Evaluation, noise: float, spaces: Sequence[Space], evaluate: Callable[[Primal], Evaluation]
    ) -> Dual | None:
        """The model's derivative at the start, if the true one is far larger in one of these norms."""
        back = self.point - here.point
        if not self.derivative(back) > NOT_QUADRATIC * (abs(self.value - here.value) + noise):
            return None  # which spares most runs the solves below
        try:
            change = evaluate(here.point + INCREMENT * back).derivative - here.derivative
        except SolveError:
            return None
        modelled, free = here.derivative + 1 / INCREMENT * change, spaces[0].free(here.point, here.derivative)
        true, mild = self.derivative.only(free), modelled.only(free)
        return modelled if any(each.dual_norm(true) > TOO_STEEP * each.dual_norm(mild) > 0 for each in spaces) else None

"""The losses of SciPy's `least_squares`. A datum adds ρ(r²) / 2 to the objective, for a residual r in units of the noise."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import ufl

from pde_tr.optimize.vectors import Array
from pde_tr.problem.types import Expr


@dataclass(frozen=True)
class Loss:
    value: Callable[[Array], Array]
    """ρ(r²), as a function of r."""
    weight: Callable[[Array], Array]
    """ρ'(r²). Squares with these weights have the same slope, and lie above the loss."""
    curvature: Callable[[Array], Array]
    """The second derivative of ρ(r²) / 2 by r."""
    value_in_form: Callable[[Expr], Expr]
    weight_in_form: Callable[[Expr], Expr]


ROBUST = {
    "huber": Loss(
        lambda r: np.where(np.abs(r) <= 1, r**2, 2 * np.abs(r) - 1),
        lambda r: 1 / np.maximum(np.abs(r), 1.0),
        lambda r: np.where(np.abs(r) <= 1, 1.0, 0.0),
        lambda r: ufl.conditional(ufl.le(abs(r), 1), r**2, 2 * abs(r) - 1),
        lambda r: 1 / ufl.max_value(abs(r), 1),
    ),
    "cauchy": Loss(
        lambda r: np.log1p(r**2),
        lambda r: 1 / (1 + r**2),
        lambda r: (1 - r**2) / (1 + r**2) ** 2,
        lambda r: ufl.ln(1 + r**2),
        lambda r: 1 / (1 + r**2),
    ),
}
LOSSES = ("linear", *ROBUST)

"""When the adaptive method refines, and when its grids are fine enough: by the paper's conditions, or by the objective."""

from math import inf
from typing import Protocol

import numpy as np

from pde_tr.estimate.errors import Errors, Size, relative
from pde_tr.estimate.estimator import SAFETY, Estimate
from pde_tr.estimate.richer import degree_of
from pde_tr.levels.levels import FormModel
from pde_tr.problem.options import Adaptive
from pde_tr.trust_region.vectors import Array

SUFFICIENT, POWER = 0.01, 0.9  # ξ and ω of (26), which the paper leaves open
FADING = 0.05  # an adjoint that fades towards the optimum counts as this share of its first size


class Conditions(Protocol):
    with_fields: bool

    def observe(self, estimate: Estimate, first_adjoint: Array) -> None:
        """`first_adjoint` has the sizes of the adjoint's fields at the first estimate."""

    def is_due(self, criticality: float, reference: float) -> bool:
        """Whether to estimate before the optimum on these grids is reached."""

    def violated(self, criticality: float, reference: float) -> list[str]:
        """Which of "space" and "time" to refine, by the latest estimate. At a criticality of 0: ever."""

    def indicators(self, errors: Errors) -> Array: ...

    def fraction(self) -> float: ...

    def is_insufficient(self, reduction: float, length: float) -> bool:
        """(26), for a step's reduction relative to the objective, and its length relative to the control."""

    def row(self) -> dict[str, float]: ...


class FieldConditions:
    """(21), (35) and (36): the errors of state, adjoint and control may be no more than multiples of the criticality."""

    with_fields = True

    def __init__(self, options: Adaptive, model: FormModel, gtol: float) -> None:
        self.options, self.errors = options, dict[tuple[str, str], float]()
        if options.relative:
            space = (0.03 if model.mesh.topological_dimension < 3 else 0.08) / (1 if degree_of(model) == 1 else 8)
            space = options.space_tolerance or space
            self.floors = {"space": space, "time": options.time_tolerance or space / 30}
        else:
            space = options.space_tolerance or min(options.space_ratio, 1 / 3) * gtol
            self.floors = {"space": space, "time": options.time_tolerance or options.time_ratio * gtol}

    def observe(self, estimate: Estimate, first_adjoint: Array) -> None:
        for kind, errors in estimate.parts.items():
            adjoint = Size(errors.adjoint.error, np.maximum(errors.adjoint.field, FADING * first_adjoint))
            for name, size in (("state", errors.state), ("adjoint", adjoint)):
                self.errors[name, kind] = relative(size) if self.options.relative else float(np.linalg.norm(size.error))
            self.errors["control", kind] = (
                relative(errors.control.size) if self.options.relative else errors.control.residual
            )

    def is_due(self, criticality: float, reference: float) -> bool:
        # The errors change little from one iterate to the next, so the last ones tell when new ones could matter.
        return not self.errors or bool(self.violated(criticality, reference))

    def violated(self, criticality: float, reference: float) -> list[str]:
        options = self.options
        measure = criticality / (reference or inf) if options.relative else criticality
        kinds = set()
        for (name, kind), error in self.errors.items():
            ratio = options.control_ratio if name == "control" else getattr(options, f"{kind}_ratio")
            if error > max(ratio * measure, self.floors["space" if name == "control" else kind]):
                kinds.add(kind)
        return sorted(kinds)

    def indicators(self, errors: Errors) -> Array:
        return errors.for_fields

    def fraction(self) -> float:
        return self.options.fraction

    def is_insufficient(self, reduction: float, length: float) -> bool:
        state, adjoint = (
            sum(e for (each, _), e in self.errors.items() if each == name) for name in ("state", "adjoint")
        )
        return bool(reduction < SUFFICIENT * (state * adjoint * min(length, 1.0)) ** POWER)

    def row(self) -> dict[str, float]:
        return {f"{name}_{kind}_error": error for (name, kind), error in self.errors.items()}


class GoalConditions:
    """Refine once the optimum on these grids is known well enough, until the objective's error is small enough.

    The estimates on two grids in a row must also agree on the limit, or one could vanish by accident.
    """

    with_fields = False

    def __init__(self, options: Adaptive) -> None:
        assert options.error is not None
        self.goal, self.largest_fraction = options.error, options.fraction
        self.estimate: Estimate | None = None

    def observe(self, estimate: Estimate, first_adjoint: Array) -> None:
        self.estimate = estimate

    @property
    def bound(self) -> float:
        assert self.estimate is not None
        drift = self.estimate.drift
        return 4 * self.estimate.bound if drift is None else max(self.estimate.bound, drift)

    def is_due(self, criticality: float, reference: float) -> bool:
        return False

    def violated(self, criticality: float, reference: float) -> list[str]:
        if self.estimate is None or self.bound <= self.goal:
            return []
        bounds = {kind: part.bound for kind, part in self.estimate.parts.items()}
        worst = max(bounds.values())
        return [
            kind for kind, bound in bounds.items() if bound == worst or bound > max(worst / 3, self.goal / 3 / SAFETY)
        ]

    def indicators(self, errors: Errors) -> Array:
        return errors.for_objective

    def fraction(self) -> float:
        """The last refinement need not be a whole one."""
        return float(
            np.clip(1.6 * (1 - 0.8 * self.goal / self.bound), self.largest_fraction / 2, self.largest_fraction)
        )

    def is_insufficient(self, reduction: float, length: float) -> bool:
        return False  # the tolerance on each grid already ends the steps that gain less than the estimated error

    def row(self) -> dict[str, float]:
        return {}

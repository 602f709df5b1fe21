"""What an estimator finds, and the norms in which it measures errors."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from math import inf

import numpy as np

from pde_tr.backend.interface import Field
from pde_tr.fem.gram import energy_gram
from pde_tr.objective.model import Solution
from pde_tr.optimize.model import Hessian
from pde_tr.optimize.vectors import Array, Dual, total
from pde_tr.problem.types import Comm


@dataclass(frozen=True)
class Request:
    here: Solution
    hessian: Callable[[], Hessian] | None
    """Makes a cheap one. Without it, as far from the optimum, what a richer control could gain is left out."""
    weights: Sequence[float]
    with_fields: bool
    """Whether the errors of state and adjoint are wanted too. Otherwise they are left at zero."""
    beside: float = 0.0
    """The objective's error from other sources. Far below that, a rough value will do."""
    shift: Dual | None = None
    """What to add to the derivative, for it to be that of an optimum on these grids."""


@dataclass(frozen=True)
class Size:
    """The norm of an error, and that of its field, for each field of a state."""

    error: Array
    field: Array

    @classmethod
    def of_squares(cls, error: Array, field: Array) -> "Size":
        return cls(np.sqrt(np.abs(error)), np.sqrt(np.abs(field)))

    @classmethod
    def of_all(cls, sizes: Sequence["Size"]) -> "Size":
        """The fields of several experiments, one after another."""
        return cls(np.concatenate([each.error for each in sizes]), np.concatenate([each.field for each in sizes]))


@dataclass(frozen=True)
class ControlError:
    gain: float
    """How much lower the objective could be with the richer model's controls."""
    shares: Array
    """The gain by unknown of those controls. Neighbouring shares may cancel."""
    criticality: float
    """The richer model's, to within a small factor."""
    size: Size
    """Of the part of the step that the given model cannot represent."""
    between_nodes: Array | None
    """By cell of the richer mesh, the part of the gain that comes of bounds holding everywhere, and not at nodes alone."""
    projection: Array
    """By unknown of the richer controls, the square of the left side of (21c)."""
    residual: float
    """That left side."""


@dataclass(frozen=True)
class Errors:
    """The errors of one discretisation: that in space, or that in time."""

    objective: float
    """What the state's error adds to the objective at a fixed control, with the sign of true minus discrete."""
    control: ControlError
    state: Size
    adjoint: Size
    for_objective: Array
    """Indicators of the objective's error, by cell or by step."""
    local: Mapping[str, Array]
    """Those of the squared errors of the "state", the "adjoint", the "control" and its "projection", each in units of its own."""
    between_nodes: float = 0.0
    """The most that the optimal value rises if the constraints hold everywhere."""

    @property
    def bound(self) -> float:
        return abs(self.objective) + abs(self.control.gain) + self.between_nodes

    @property
    def sizes(self) -> dict[str, Size]:
        return {"state": self.state, "adjoint": self.adjoint, "control": self.control.size}


class EnergyNorm:
    """Squared norms of a state's fields, but for those that are skipped."""

    def __init__(self, layout: Field, skipped: list[int], gradients: bool = True) -> None:
        self.layout, self.grams = layout, [energy_gram(field, gradients) for field in layout.space]
        self.parts = [part for index, part in enumerate(layout.parts) if index not in skipped]

    def shares(self, values: Array) -> Array:
        return values * np.concatenate(
            [gram(values[at]) for gram, at in zip(self.grams, self.layout.parts, strict=True)]
        )

    def __call__(self, values: Array) -> Array:
        shares = self.shares(values)
        return np.asarray(total(self.layout.comm, np.array([shares[part].sum() for part in self.parts])))


def normalised(comm: Comm, indicators: Array, whole: float) -> Array:
    return indicators * (whole / (total(comm, indicators.sum()) or 1.0))


def blended(comm: Comm, sizes: Sequence[Size], indicators: Sequence[Array]) -> Array:
    """Of several experiments, each of which has units of its own. Each counts by its relative error."""
    if len(sizes) == 1:
        return indicators[0]
    return np.sum(
        [normalised(comm, each, relative(size) ** 2) for size, each in zip(sizes, indicators, strict=True)], axis=0
    )


def relative(size: Size) -> float:
    return float(np.max(size.error / np.where(size.field > 0, size.field, inf)))

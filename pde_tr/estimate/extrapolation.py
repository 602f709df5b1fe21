"""The objective's error from its optimal values on three levels, with the order that those values show."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from scipy.optimize import brentq

from pde_tr.discrete.constraints import lagrangian_of

LOWEST_ORDER, HIGHEST_ORDER = 0.5, 10.0


@dataclass(frozen=True)
class Optimum:
    value: float
    cells: int
    steps: int | None
    dimension: int

    @classmethod
    def of(cls, solution: Any) -> "Optimum":
        mesh = solution.model.mesh
        cells = mesh.comm.allreduce(mesh.cell_set.size)
        return cls(lagrangian_of(solution), cells, solution.model.steps, mesh.topological_dimension)


def extrapolated_error(optima: Sequence[Optimum]) -> float | None:
    """`None` unless the last three levels refine mesh and time grid alike, and their values converge monotonically."""
    if len(optima) < 3:
        return None
    first, second, last = optima[-3:]
    coarse, middle = ((last.cells / each.cells) ** (1 / last.dimension) for each in (first, second))
    if not coarse > middle > 1 or last.value == second.value:
        return None
    if last.steps and any(
        last.steps / each.steps < 0.6 * width for each, width in ((first, coarse), (second, middle)) if each.steps
    ):
        return None
    ratio = (second.value - first.value) / (last.value - second.value)

    def mismatch(order: float) -> float:
        return float((coarse**order - middle**order) / (middle**order - 1) - ratio)

    if not mismatch(LOWEST_ORDER) < 0 < mismatch(HIGHEST_ORDER):
        return None
    return float(abs(last.value - second.value) / (middle ** brentq(mismatch, LOWEST_ORDER, HIGHEST_ORDER) - 1))

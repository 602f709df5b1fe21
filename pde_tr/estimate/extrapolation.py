"""What the optima on three levels say: of the objective's error, and of a finer level's optimum."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import barycentric_interpolate
from scipy.optimize import brentq

from pde_tr.fem.hierarchy import cell_count
from pde_tr.objective.model import Solution
from pde_tr.optimize.vectors import Array

LOWEST_ORDER, HIGHEST_ORDER = 0.5, 10.0  # [tuned] outside these, three values show no convergence, but an accident
REGULAR_ORDERS = 1.5, 4.5  # those that a parabola in the square of the cells' width follows


@dataclass(frozen=True)
class Optimum:
    value: float
    cells: int
    steps: int | None
    dimension: int
    numbers: list[float] | None
    """The controls, if all of them are numbers."""

    @classmethod
    def of(cls, solution: Solution) -> "Optimum":
        mesh = solution.model.mesh
        cells = cell_count(mesh)
        numbers = mesh.comm.bcast(solution.point.array.tolist()) if solution.model.controls.are_numbers else None
        return cls(solution.lagrangian, cells, solution.model.steps, mesh.topological_dimension, numbers)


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


def extrapolated_numbers(optima: Sequence[Optimum], cells: int) -> Array | None:
    """The optimal numbers on a mesh of so many cells. One that does not converge regularly keeps its last value."""
    optima = optima[-3:]
    if len(optima) < 3 or optima[0].numbers is None or not optima[0].cells < optima[1].cells < optima[2].cells < cells:
        return None
    *widths, width = (np.array([*(each.cells for each in optima), cells]) / cells) ** (-1 / optima[0].dimension)
    table = np.array([each.numbers for each in optima])
    earlier, later = np.diff(table, axis=0)
    least, most = (np.divide(*np.diff(np.power(widths, order))) for order in REGULAR_ORDERS)
    is_regular = (least * later**2 < earlier * later) & (earlier * later < most * later**2)
    return np.where(is_regular, barycentric_interpolate(np.square(widths), table, width**2), table[-1])

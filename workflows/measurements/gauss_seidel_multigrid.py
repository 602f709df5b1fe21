"""The baseline of Hintermüller and Vicente: nonlinear multigrid with a Gauss-Seidel smoother, on finite differences.

They give neither cycle nor order. These are V-cycles from zero, with two red-black sweeps on the way down and up.
"""

import numpy as np

from pde_tr.examples.ginzburg_landau import DELTA, NU
from pde_tr.optimize.vectors import Array

SWEEPS, COARSEST_SWEEPS, MOST_CYCLES = 2, 10, 50
COARSEST = 4  # squares a side: the reaction then dominates, and sweeps solve it
# Red nodes and then black ones, each as two grids of every other node.
CORNERS = (1, 1), (2, 2), (1, 2), (2, 1)


def _operator(both: Array, row: int = 1, column: int = 1, stride: int = 1) -> Array:
    """The left sides of (8.2) at inner nodes. `both` has the state and the control, with their boundary values."""
    size = both.shape[1] - 1

    def moved(down: int, right: int) -> Array:
        return both[:, row + down : size + down : stride, column + right : size + right : stride]

    y, u = moved(0, 0)
    bend = NU * size**2 * (4 * moved(0, 0) - moved(1, 0) - moved(-1, 0) - moved(0, 1) - moved(0, -1))
    return np.array([bend[0] + y * y * y + y - u, DELTA * (bend[1] + (3 * y * y + 1) * u) + y])


def _smooth(both: Array, source: Array, sweeps: int) -> None:
    """One Newton step for the two unknowns of each node."""
    for row, column in CORNERS * sweeps:
        y, u = both[:, row:-1:2, column:-1:2]
        first, second = source[:, row - 1 :: 2, column - 1 :: 2] - _operator(both, row, column, 2)
        diagonal, coupling = 4 * NU * (both.shape[1] - 1) ** 2 + 3 * y * y + 1, 1 + 6 * DELTA * y * u
        change = (DELTA * diagonal * first + second) / (DELTA * diagonal * diagonal + coupling)
        y += change
        u += diagonal * change - first


def _restricted(inner: Array) -> Array:
    for _ in range(2):
        inner = ((inner[:, :-2:2] + 2 * inner[:, 1::2] + inner[:, 2::2]) / 4).swapaxes(1, 2)
    return inner


def _prolonged(both: Array) -> Array:
    for _ in range(2):
        twice = np.repeat(both, 2, axis=1)
        both = ((twice[:, :-1] + twice[:, 1:]) / 2).swapaxes(1, 2)
    return both


def _cycle(both: Array, source: Array) -> None:
    if both.shape[1] - 1 <= COARSEST:
        return _smooth(both, source, COARSEST_SWEEPS)
    _smooth(both, source, SWEEPS)
    coarse = both[:, ::2, ::2].copy()
    _cycle(coarse, _operator(coarse) + _restricted(source - _operator(both)))
    both += _prolonged(coarse - both[:, ::2, ::2])
    return _smooth(both, source, SWEEPS)


def solve(squares: int, residual: float) -> tuple[Array, int]:
    """State and control, and the cycles that they took. The `residual` is scaled as that of finite elements."""
    across, along = np.ogrid[1:squares, 1:squares]
    target = (
        np.sin(2 * np.pi * across / squares) * np.sin(2 * np.pi * along / squares) * np.exp(2 * across / squares) / 6
    )
    both, source = np.zeros((2, squares + 1, squares + 1)), np.array([0 * target, target])
    for cycles in range(MOST_CYCLES):
        if np.linalg.norm(source - _operator(both)) <= residual * squares**2:
            return both, cycles
        _cycle(both, source)
    raise RuntimeError("the multigrid has not converged")

"""Dörfler's marking, without gathering the indicators, and the splitting of time steps."""

from collections.abc import Sequence

import numpy as np

from pde_tr.optimize.vectors import Array, Indices, count, largest, total
from pde_tr.precision import EPSILON
from pde_tr.problem.types import Comm
from pde_tr.safeguards import MOST_HALVINGS

MOST_ROUNDS = 3  # [tuned] halvings at once: an indicator says little about cells or steps that are smaller still
TIES = 1e-6  # indicators that differ by round-off alone, as on a symmetric mesh, are marked together


def threshold(comm: Comm, indicators: Array, fraction: float, most: float = np.inf) -> float:
    """The largest value such that the indicators from it upwards hold `fraction` of their sum, or are `most` in number."""
    ordered = np.sort(indicators)
    tails = np.append(np.cumsum(ordered[::-1])[::-1], 0.0)
    wanted, high = fraction * total(comm, tails[0]), largest(comm, indicators)
    low = EPSILON * high
    for _ in range(MOST_HALVINGS):
        middle = np.sqrt(low) * np.sqrt(high)
        first = np.searchsorted(ordered, middle)
        held, number = total(comm, np.array([tails[first], len(ordered) - first]))
        low, high = (middle, high) if held >= wanted or number >= most else (low, middle)
    return float(low * (1 - TIES))


def rounds_of_refinement(
    comm: Comm, indicators: Array, fraction: float, gain: float, most_rounds: int, most: float = np.inf
) -> Indices:
    """How often to halve each cell or step. One halving is expected to divide its indicator by `gain`.

    About `most` are marked at the most.
    """
    if count(comm, indicators > 0) == 0:
        return np.ones(len(indicators), dtype=int)
    excess = indicators / threshold(comm, indicators, fraction, most)
    rounds = np.minimum(1 + np.log(np.maximum(excess, 1)) // np.log(gain), most_rounds)
    return np.where(excess >= 1, rounds, 0).astype(int)


def split_steps(times: Array, rounds: Sequence[int] | Indices) -> Array:
    """Each step halved as often as `rounds` says. Few distinct lengths keep the factorisations few."""
    parts = [
        np.linspace(start, end, 2**count + 1)[:-1] for start, end, count in zip(times, times[1:], rounds, strict=False)
    ]
    return np.concatenate([*parts, times[-1:]])

"""The step-size controller of section 5.2: time points are inserted wherever a local error is above a tolerance.

The global error is proportional to that tolerance, which is therefore chosen for the reduction that is wanted.
"""

from itertools import pairwise

import numpy as np
from scipy.optimize import brentq

from pde_tr.estimate.marking import split_steps
from pde_tr.optimize.vectors import Array

# [tuned] the paper has 0.2, 0.9 and 1.2. But half the error takes 1.4 times the steps, and a second pass four solves.
LEAST_FACTOR, SAFETY = 0.05, 2.0
MOST_FACTOR = 0.9  # the paper's
FACTORISATION = 6  # [tuned] steps that cost as much as the factors for another length
LAYER = 4.0  # [tuned] a step whose error is so many times its neighbour's is in a layer
# There its error falls with its length to this power alone: that of the heat equation in L2(H1), for a flux that jumps.
LAYER_ORDER = 0.75


def reduction_for(error: float, allowed: float) -> float:
    """Step 1 of the paper's procedure."""
    return float(np.clip(allowed / (SAFETY * error), LEAST_FACTOR, MOST_FACTOR)) if error else 1.0


def controlled(times: Array, squares: Array, reduction: float, order: int) -> Array:
    """The grid on which an error should be smaller by this factor. `squares` are the steps' shares of its square."""
    if not squares.any():
        return np.union1d(times, (times[1:] + times[:-1]) / 2)
    local = np.sqrt(squares / squares.sum())

    def halvings(tolerance: float) -> Array:
        return np.ceil(np.log2(np.maximum(local / tolerance, 1.0)) / (order + 0.5))

    def excess(exponent: float) -> float:
        return float(np.linalg.norm(local / 2 ** (order * halvings(10**exponent))) - reduction)

    tolerance = 10 ** (brentq(excess, -12, 0.1, xtol=1e-3) - 1e-3)
    parts, beside = [times], np.pad(local, 1, mode="reflect") if len(local) > 1 else np.zeros(3)
    for index, rounds in enumerate(halvings(tolerance).astype(int)):
        start, end = times[index : index + 2]
        parts.append(np.linspace(start, end, 2**rounds + 1)[1:-1])
        depth = np.log2(max(local[index] / tolerance, 1.0)) / LAYER_ORDER
        graded = (end - start) * 0.5 ** np.arange(rounds + 1, 1 + min(depth, 2 * rounds + 4))
        if local[index] > LAYER * beside[index + 2] and index + 1 < len(local):
            parts.append(start + graded)
        elif local[index] > LAYER * beside[index] and index:
            parts.append(end - graded)
    return np.sort(np.concatenate(parts))


def merged(grids: list[Array]) -> Array:
    """All their nodes, and those that even out the lengths: each change of length costs a factorisation."""
    times = np.sort(np.concatenate(grids))
    times = times[np.append(True, np.diff(times) > 1e-13 * np.abs(times).max())]
    return split_steps(times, _cheapest_halvings(np.diff(times)))


def _cheapest_halvings(lengths: Array) -> list[int]:
    """Those with the least work in steps and factorisations, by dynamic programming."""
    options = np.arange(int(np.log2(2 * FACTORISATION + 1)) + 1)  # more would not repay the two changes round a step
    sizes = np.log2(lengths)[:, None] - options
    work, choices = 2.0**options, []
    for before, own in pairwise(sizes):
        table = work + FACTORISATION * ~np.isclose(own[:, None], before)
        choices.append(table.argmin(axis=1))
        work = table.min(axis=1) + 2.0**options
    halvings = [int(work.argmin())]
    for choice in reversed(choices):
        halvings.append(int(choice[halvings[-1]]))
    return halvings[::-1]


def deepened(times: Array, max_steps: int) -> Array:
    """For a mesh of half the width, which sees four times further into a layer at the start."""
    lengths = np.diff(times)
    is_graded = LAYER**2 * lengths[0] <= np.median(lengths) and len(lengths) + 2 <= max_steps
    return np.insert(times, 1, times[0] + lengths[0] / np.array([4, 2])) if is_graded else times

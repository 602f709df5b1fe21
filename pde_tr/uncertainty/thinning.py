"""Of a fine field's bounds, the chains heed only so many that the values between them follow.

Between two such nodes the field could still cross its bound. So their own bounds are moved inwards, by how much further
the whole field reaches than they do. That leaves an error of second order (Broadie, Glasserman and Kou 1997).
"""

import numpy as np

from pde_tr.optimize.vectors import BLOCK, Array, Mask, largest, total
from pde_tr.uncertainty.working_set import WorkingSet

# [tuned] of the largest variance that is left: nodes with less wait, which spreads the chosen ones evenly
GREEDY = 0.25
DRAWS = 256  # they tell a margin to about 5%


def thin_out(working: WorkingSet, is_near: Mask, allowed: Array, generator: np.random.Generator) -> int:
    """Adds unknowns until none that is near a bound has more variance left than is `allowed`. Returns their number."""
    limited, added, is_open = working.limited, 0, is_near & (allowed > 0)
    while True:
        is_open &= ~working.is_member[: limited.size]
        ratios = np.where(is_open, working.remaining, 0.0) / np.where(is_open, allowed, 1.0)
        if (worst := largest(working.comm, ratios)) <= 1:
            return added
        level = max(GREEDY * worst, 1.0)
        chosen = limited.best((ratios > level) * ratios / generator.exponential(size=ratios.size), BLOCK)
        if not (taken := working.add(chosen, allowed, level * allowed)):  # their variance was round-off
            is_open[limited.owned(chosen)[1]] = False
        added += taken


def margins(working: WorkingSet, is_near: Mask, mean: Array) -> Array:
    """For the working set's lower and upper bounds. One that is tighter than those about it needs less, or none."""
    limited, size = working.limited, working.indices.size
    is_left = is_near & ~working.is_member[: limited.size]
    found = np.tile(_overshoots(working, is_near), (2, 1))
    for side, slacks in enumerate([mean - limited.box.lower, limited.box.upper - mean]):
        about, own = np.full(size, np.inf), working.read(np.pad(slacks, (0, limited.lower.size - limited.size)))
        np.minimum.at(about, working.nearest[is_left], slacks[is_left])
        found[side] -= (np.min(working.comm.allgather(about), axis=0) - np.where(np.isfinite(own), own, 0.0)).clip(0)
    return np.asarray(found.clip(0))


def _overshoots(working: WorkingSet, is_near: Mask) -> Array:
    """For each of the working set: a multiple of the deviation that is left to the unknowns about it."""
    comm, gaussian, size = working.comm, working.gaussian, working.indices.size
    is_member = working.is_member[: working.limited.size]
    is_used = (is_near | is_member) & (gaussian.variance > 0)
    deviations, remaining, reach = np.sqrt(gaussian.variance[is_used]), working.remaining[is_used], 0.0
    for _ in range(DRAWS // BLOCK):
        draws = gaussian.deviates(BLOCK)[:, is_used] / deviations
        ends = [
            [(sign * each).max(axis=1, initial=-np.inf) for sign in (1, -1)]
            for each in (draws, draws[:, is_member[is_used]])
        ]
        reach += np.subtract(*np.max(comm.allgather(ends), axis=0)).sum() / (2 * DRAWS)
    share = np.sqrt(total(comm, (remaining / deviations**2).sum()) / total(comm, remaining.size))
    sums, counts = (total(comm, np.bincount(working.nearest[is_used], each, size)) for each in (remaining, None))
    return np.asarray(reach / share * np.sqrt(sums / np.maximum(counts, 1))) if reach else np.zeros(size)

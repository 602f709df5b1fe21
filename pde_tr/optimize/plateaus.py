"""Makes zeros exact: unknowns that differ by round-off from a kink, a bound or each other get the same bits."""

from dataclasses import dataclass

import numpy as np

from pde_tr.optimize.lengths import SparseOperator
from pde_tr.optimize.space import Space
from pde_tr.optimize.vectors import Array, Communicator, Indices, Mask, Primal, largest


@dataclass(frozen=True)
class Anchors:
    """The rows that read one unknown alone, which is this rank's, and the values at which they vanish."""

    rows: Indices
    unknowns: Indices
    values: Array


def levelled(
    space: Space, point: Primal, slack: Array, rows: SparseOperator, is_zero: Mask, anchors: Anchors
) -> Primal:
    """`is_zero` marks the rows that vanish but for the `slack` of their unknowns."""
    values, held = space.box.snap(point, slack).array, is_zero[anchors.rows]
    values[anchors.unknowns[held]] = anchors.values[held]
    is_pinned = (values <= space.box.lower) | (values >= space.box.upper)
    is_pinned[anchors.unknowns[held]] = True
    is_difference = is_zero.astype(float)
    is_difference[anchors.rows] = 0.0
    ties = rows.magnitudes().multiply(is_difference, transpose=True)
    for group in space.groups:
        members = group.at.start + np.flatnonzero(group.of(ties))
        gap = 4 * largest(space.comm, group.of(slack))  # a row that is zero allows each of its two ends the slack
        values[members] = _merged(space.comm, values[members], is_pinned[members], gap)
    return space.clip(point.like(values))


def _merged(comm: Communicator, values: Array, is_pinned: Mask, gap: float) -> Array:
    """Values that follow each other within the gap become one: a pinned one among them, or else their middle."""
    ours = _runs(values, values, np.where(is_pinned, values, -np.inf), gap)
    lows, highs, pins = np.concatenate(comm.allgather(ours), axis=1)
    lows, highs, pins = _runs(lows, highs, pins, gap)
    levels = np.where(np.isfinite(pins), pins, (lows + highs) / 2)
    return np.where(is_pinned, values, levels[np.searchsorted(lows, values, side="right") - 1])


def _runs(lows: Array, highs: Array, pins: Array, gap: float) -> Array:
    """The intervals that these make up, with the largest pin of each."""
    if not lows.size:
        return np.empty((3, 0))
    order = np.argsort(lows)
    lows, highs = lows[order], np.maximum.accumulate(highs[order])
    starts = np.flatnonzero(np.append(True, lows[1:] > highs[:-1] + gap))
    return np.array([lows[starts], np.maximum.reduceat(highs, starts), np.maximum.reduceat(pins[order], starts)])

"""Bounds together with a few linear constraints, and the projection onto both.

A projection meets each sum to the `ROUND_OFF` of its terms, and a constraint is active within a `NUMERICAL_ZERO` of them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import inf
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from pde_tr.optimize.box import Box
from pde_tr.optimize.vectors import Array, Communicator, Indices, Mask, count, total
from pde_tr.precision import BACKWARD_ERROR, NUMERICAL_ZERO, ROUND_OFF, SINGULAR_SHIFT
from pde_tr.safeguards import MOST_ITERATIONS, WOLFE

SEARCHES = 200  # for 20 tenfold growths to the longest step, and 47 halvings to round-off at every second trial
Normals = Any
"""A NumPy array; or a sparse array of SciPy's, for the rows of a control in time, which each read one node."""
Response = Callable[[Array], tuple[Array, Array]]
"""From a force on the unknowns to their values, and to how fast each falls with its force."""


@dataclass(frozen=True)
class Polytope:
    """`lower <= rows @ x <= upper` within a box. Each rank has its own columns."""

    comm: Communicator
    box: Box
    rows: Normals
    lower: Array
    upper: Array
    softness: Array | float = 0.0
    """By how much a limit yields for each unit of its multiplier, as a penalty does. Only `balance` heeds it."""
    blocks: Indices | None = None
    """For each row. Those of different blocks share no unknown, and so get their own line searches."""

    @classmethod
    def of_box(cls, comm: Communicator, box: Box) -> "Polytope":
        return cls(comm, box, np.zeros((0, box.lower.size)), np.zeros(0), np.zeros(0))

    def with_blocks(self) -> "Polytope":
        shared = total(self.comm, sparse.csr_array(self.magnitudes @ self.magnitudes.T))
        return replace(self, blocks=connected_components(shared != 0, directed=False)[1])

    @property
    def size(self) -> int:
        return self.lower.size

    @cached_property
    def is_bounded(self) -> bool:
        """Whether the box has any finite side."""
        return count(self.comm, np.isfinite(self.box.lower) | np.isfinite(self.box.upper)) > 0

    @cached_property
    def magnitudes(self) -> Normals:
        return abs(self.rows)

    def values(self, x: Array) -> Array:
        return np.asarray(total(self.comm, self.rows @ x)) if self.size else np.zeros(0)

    def terms(self, x: Array) -> Array:
        """What each row would sum to if nothing cancelled."""
        return np.asarray(total(self.comm, self.magnitudes @ np.abs(x))) if self.size else np.zeros(0)

    def misses(self, x: Array) -> Array:
        values = self.values(x)
        return values - np.clip(values, self.lower, self.upper)

    def holds(self, x: Array, share: float, sizes: Array | None = None) -> bool:
        """To this share of the terms, at `x` or for unknowns of these sizes."""
        return bool((np.abs(self.misses(x)) <= share * self.terms(x if sizes is None else sizes)).all())

    def contains(self, x: Array) -> bool:
        return not count(self.comm, (x < self.box.lower) | (x > self.box.upper)) and self.holds(x, NUMERICAL_ZERO)

    def seen_from(self, x: Array) -> "Polytope":
        """The steps that keep a feasible point so. They do not chase its round-off."""
        values, slack = self.values(x), NUMERICAL_ZERO * self.terms(x)
        lower, upper = self.lower - values, self.upper - values
        box = Box(self.box.lower - x, self.box.upper - x)
        return replace(
            self, box=box, lower=np.where(lower < -slack, lower, 0.0), upper=np.where(upper > slack, upper, 0.0)
        )

    def cone(self, x: Array) -> "Polytope":
        """The directions in which a feasible point can move."""
        room = self.seen_from(x)
        box = Box(np.where(room.box.lower < 0, -inf, 0.0), np.where(room.box.upper > 0, inf, 0.0))
        return replace(
            self, box=box, lower=np.where(room.lower < 0, -inf, 0.0), upper=np.where(room.upper > 0, inf, 0.0)
        )

    def pinned(self, x: Array, mask: Mask) -> "Polytope":
        return replace(self, box=Box(np.where(mask, x, self.box.lower), np.where(mask, x, self.box.upper)))

    def nearest(self, target: Array, diagonal: Array, guess: Array | None = None) -> tuple[Array, Array]:
        """In a diagonal metric, and the multipliers. If there is no feasible point, one that comes close."""
        if not self.size:
            return np.clip(target, self.box.lower, self.box.upper), np.zeros(0)

        def response(force: Array) -> tuple[Array, Array]:
            moved = target - force / diagonal
            x = np.clip(moved, self.box.lower, self.box.upper)
            return x, (x == moved) / diagonal

        return self.balance(response, 1 / diagonal, guess)

    def project(self, target: Array, diagonal: Array) -> Array:
        """`nearest`, to the round-off of its own values. From far off, one projection leaves that of the target's."""
        x = self.nearest(target, diagonal)[0]
        return x if self.holds(x, BACKWARD_ERROR) else self.nearest(x, diagonal)[0]

    def balance(self, response: Response, compliance: Array, guess: Array | None = None) -> tuple[Array, Array]:
        """The multipliers whose force makes the constraints hold, by Newton's method on the dual, and the values there.

        A multiplier is positive at an upper limit. `compliance` is about the most by which an unknown can yield.
        """
        if not self.size:
            return response(np.zeros(compliance.size))[0], np.zeros(0)
        multipliers = np.zeros(self.size) if guess is None else guess
        multipliers = np.where(np.isfinite(np.where(multipliers > 0, self.upper, self.lower)), multipliers, 0.0)
        scales = np.sqrt(total(self.comm, self.rows**2 @ compliance))
        scales = np.where(scales > 0, scales, 1.0)
        blocks = np.zeros(self.size, dtype=int) if self.blocks is None else self.blocks
        x, yields = response(multipliers @ self.rows)
        # A round may only add or drop one row.
        for _ in range(MOST_ITERATIONS + 2 * np.bincount(blocks).max(initial=0)):
            values = self.values(x) - self.softness * multipliers
            nearest = np.clip(values, self.lower, self.upper)
            misses = values - np.where(multipliers > 0, self.upper, np.where(multipliers < 0, self.lower, nearest))
            noise = ROUND_OFF * self.terms(np.abs(x) + yields * (np.abs(multipliers) @ self.magnitudes))
            misses = np.where(np.abs(misses) > noise, misses, 0.0)  # one row's round-off may dwarf another's miss
            is_open = (np.bincount(blocks, misses != 0) > 0)[blocks]
            if not is_open.any():
                break
            curvature = total(self.comm, (self.rows * yields) @ self.rows.T)
            direction = self._direction(curvature, scales, misses, multipliers, is_open)
            found = self._search(response, multipliers, direction, values - misses, misses, blocks)
            if found is None or (np.abs(found[0] - multipliers) <= ROUND_OFF * np.abs(multipliers)).all():
                break
            multipliers, (x, yields) = found
        return x, multipliers

    def _direction(self, curvature: Any, scales: Array, misses: Array, multipliers: Array, is_open: Mask) -> Array:
        """An inequality's multiplier leaves zero only to the side of its violation."""
        # The shift serves constraints that no free unknown can meet.
        is_equality, shift = self.lower == self.upper, SINGULAR_SHIFT + self.softness / scales**2
        working = is_open & ((multipliers != 0) | (misses != 0) | is_equality)
        while True:
            direction = np.zeros_like(misses)
            solve = _factored(curvature[working][:, working], scales[working], shift[working])
            direction[working] = solve(misses[working])
            is_wrong = (multipliers == 0) & (direction * misses < 0) & ~is_equality
            if not is_wrong.any():
                return direction
            working &= ~is_wrong

    def _search(
        self, response: Response, multipliers: Array, direction: Array, limits: Array, misses: Array, blocks: Indices
    ) -> tuple[Array, tuple[Array, Array]] | None:
        """For the dual's maximum along a line, but not past where an inequality's multiplier changes sign."""
        turns = (multipliers * direction < 0) & (self.lower != self.upper)
        ends = np.where(turns, -multipliers / np.where(turns, direction, 1.0), inf)
        firsts, is_warm = np.bincount(blocks, direction * misses), np.bincount(blocks, multipliers != 0) > 0
        first_ends = np.full(firsts.size, inf)
        np.minimum.at(first_ends, blocks, ends)
        searches = [_Search(*each) for each in zip(firsts.tolist(), first_ends.tolist(), is_warm, strict=True)]
        for attempt in range(SEARCHES):
            shares = np.array([each.share for each in searches])[blocks]
            if not shares.any():
                return None
            trial = np.where((ends <= shares) & (shares > 0), 0.0, multipliers + shares * direction)
            found = response(trial @ self.rows)
            slopes = np.bincount(blocks, direction * (self.values(found[0]) - self.softness * trial - limits))
            if not sum(each.goes_on(slope, attempt) for each, slope in zip(searches, slopes.tolist(), strict=True)):
                break
        return trial, found


class _Search:
    """For the zero of a falling slope, between 0 and `end`."""

    def __init__(self, first: float, end: float, is_warm: bool) -> None:
        self.first, self.end, self.is_warm = first, end, is_warm
        self.low, self.high, self.slopes = 0.0, inf, [first, 0.0]
        self.share, self.is_over = min(1.0, end) if first > 0 else 0.0, not first > 0

    def goes_on(self, slope: float, attempt: int) -> bool:
        """From the slope at its `share`. Returns whether that has changed."""
        share, slopes = self.share, self.slopes
        self.is_over |= abs(slope) <= WOLFE * self.first or (slope > 0 and share == self.end)
        if self.is_over or self.high - self.low <= ROUND_OFF * self.low:
            return False
        self.low, self.high = low, high = (share, self.high) if slope > 0 else (self.low, share)
        slopes[slope <= 0] = slope
        if high == inf and share > 1 / SINGULAR_SHIFT**2:  # the dual has no maximum, so the constraints cannot be met
            self.share, self.is_over = 0.0 if self.is_warm else share, True
        elif high == inf:
            self.share = min(10 * share, self.end)
        elif attempt % 2:
            self.share = (low * high) ** 0.5 if low else high / 100
        else:
            self.share = low + (high - low) * slopes[0] / (slopes[0] - slopes[1])
        return True


def stacked(normals: Sequence[Normals]) -> Normals:
    """Rows, or tables of rows, below each other."""
    tables = [each if each.ndim == 2 else each[None] for each in normals]
    if any(map(sparse.issparse, tables)):
        return sparse.vstack([sparse.csr_array(each) for each in tables], "csr")
    return np.vstack(tables)


def _factored(gram: Any, scales: Array, shift: Array) -> Callable[[Array], Array]:
    """The inverse of `gram`, with `shift` times the squares of `scales` on its diagonal."""
    scaled = gram / scales / scales[:, None]
    if sparse.issparse(gram) and scales.size:
        solve = splu(sparse.csc_array(scaled + sparse.diags_array(shift))).solve
    else:
        solve = partial(np.linalg.solve, scaled + np.diag(shift))
    return lambda rhs: solve(rhs / scales) / scales


def inverse_of(gram: Any) -> Callable[[Array], Array]:
    """Of a Gram matrix whose rows may repeat each other. One refinement takes back the shift that this needs."""
    scales = np.sqrt(np.abs(gram.diagonal()))
    solve = _factored(gram, np.where(scales > 0, scales, inf), np.full(scales.size, NUMERICAL_ZERO))
    return lambda rhs: (first := solve(rhs)) + solve(rhs - gram @ first)

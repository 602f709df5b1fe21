"""The stable step of central differences: 2 over the highest frequency, whatever the damping."""

from collections.abc import Callable
from math import inf, log, sqrt

import numpy as np

from pde_tr.optimize.vectors import Array, length, total
from pde_tr.problem.types import Comm

RISK = 1e-3  # that a random start hides the highest frequency by more than the margin
ROUNDS = (10, 20, 40, 80)  # after the last, the margin of the step is 0.3% for 10,000 unknowns and 0.4% for a million


def stable_step(comm: Comm, stiffness: Callable[[Array], Array], inverse_mass: Array, wanted: float) -> float:
    """A step that is stable; no longer refined once it reaches the one `wanted`. Fixed unknowns have no inverse mass.

    By Arnoldi's iteration, with the margin that Kuczyński and Woźniakowski prove for a symmetric stiffness.
    """
    scale, size = np.sqrt(inverse_mass), total(comm, np.count_nonzero(inverse_mass))
    basis, projected = np.empty((ROUNDS[-1], scale.size)), np.zeros((ROUNDS[-1], ROUNDS[-1]))
    vector = np.random.default_rng(comm.rank).normal(size=scale.size) * (scale > 0)
    step = inf
    for count in range(1, min(ROUNDS[-1], size) + 1):
        basis[count - 1] = vector / length(comm, vector)
        vector = scale * stiffness(scale * basis[count - 1])
        before = length(comm, vector)
        if not np.isfinite(before):
            return 0.0
        for _ in range(2):  # once does not keep the basis orthogonal
            parts = total(comm, basis[:count] @ vector)
            projected[:count, count - 1] += parts
            vector = vector - parts @ basis[:count]
        left = length(comm, vector)
        is_exact = count == size or left <= 1e-12 * before
        if is_exact or count in ROUNDS:
            highest = np.linalg.eigvals(projected[:count, :count]).real.max()
            margin = 0.0 if is_exact else (log(1.648 * sqrt(size) / RISK) / (2 * count - 1)) ** 2
            step = 2 * sqrt(max(1 - margin, 0.0) / highest) if highest > 0 else inf
            if is_exact or step >= wanted or count == ROUNDS[-1]:
                break
        projected[count, count - 1] = left
    return step

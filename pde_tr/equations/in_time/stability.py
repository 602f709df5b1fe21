"""The stable step of central differences: 2 over the highest frequency, whatever the damping."""

from collections.abc import Callable
from math import inf, isnan, log, sqrt

import numpy as np

from pde_tr.optimize.vectors import Array, total
from pde_tr.problem.types import Comm
from pde_tr.solvers.spectra import highest_eigenvalue

RISK = 1e-3  # that a random start hides the highest frequency by more than the margin
ROUNDS = (10, 20, 40, 80)  # after the last, the margin of the step is 0.3% for 10,000 unknowns and 0.4% for a million


def stable_step(comm: Comm, stiffness: Callable[[Array], Array], inverse_mass: Array, wanted: float) -> float:
    """A step that is stable; no longer refined once it reaches the one `wanted`. Fixed unknowns have no inverse mass.

    By Arnoldi's iteration, with the margin that Kuczyński and Woźniakowski prove for a symmetric stiffness.
    """
    scale, size = wanted / 2 * np.sqrt(inverse_mass), total(comm, np.count_nonzero(inverse_mass))
    start = np.random.default_rng(comm.rank).normal(size=scale.size) * (scale > 0)

    def step(count: int, highest: float) -> float:
        margin = 0.0 if count == size else (log(1.648 * sqrt(size) / RISK) / (2 * count - 1)) ** 2
        return wanted * sqrt(max(1 - margin, 0.0) / highest) if highest > 0 else 0.0 if isnan(highest) else inf

    def is_enough(count: int, highest: Callable[[], float]) -> bool:
        return count in ROUNDS and step(count, highest()) >= wanted

    if not size:
        return inf
    most = min(ROUNDS[-1], size)
    count, highest = highest_eigenvalue(comm, lambda each: scale * stiffness(scale * each), start, most, is_enough)
    return step(count if count in ROUNDS else size, highest)  # it ends elsewhere only in an invariant subspace

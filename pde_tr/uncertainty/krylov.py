"""The low-rank part of a Hessian H from its actions: Nyström's approximation on a block Krylov space of R⁻¹H.

At its best settings, SLEPc's Krylov-Schur takes a fifth to two fifths more actions, and leaves larger errors.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from pde_tr.errors import ProblemError
from pde_tr.optimize.vectors import Array, Communicator, largest, total
from pde_tr.precision import BACKWARD_ERROR
from pde_tr.safeguards import CANCELLING_SOLVE
from pde_tr.uncertainty.low_rank import LowRank

# [tuned] the fewest directions in a round, and their share of all so far: a round must change enough to judge by
BLOCK, GROWTH = 8, 0.2
INDEFINITE = 0.01  # [tuned] of the prior's curvature: a negative part below this hardly changes a deviation


class PriorCovariance(Protocol):
    comm: Communicator
    size: int

    def precision(self, values: Array) -> Array: ...

    def covariance(self, dual: Array) -> Array: ...

    def sample(self) -> Array: ...


def from_actions(
    prior: PriorCovariance,
    hessian: Callable[[Array], Array],
    first: list[Array],
    rtol: float,
    watched: Callable[[LowRank], Array],
) -> LowRank:
    """It grows from the `first` directions, until a round changes the `watched` deviations by far less than `rtol`."""
    comm = prior.comm
    basis = duals = actions = gradients = np.zeros((0, prior.size))
    waiting, found = first, LowRank(np.zeros(0), basis, basis)
    deviation = watched(found)
    while True:
        size, count = len(basis), max(BLOCK, int(GROWTH * len(basis)))
        # Random directions find what the Krylov space has lost, as where an eigenvalue is repeated.
        for direction in [*waiting, *(prior.sample() for _ in range(max(count - len(waiting), 2)))]:
            square = total(comm, direction @ prior.precision(direction))
            for _ in range(2):
                direction = direction - total(comm, duals @ direction) @ basis
            dual = prior.precision(direction)
            if (left := total(comm, direction @ dual)) > CANCELLING_SOLVE * square:
                basis, duals = np.vstack([basis, direction / left**0.5]), np.vstack([duals, dual / left**0.5])
        if len(basis) == size:
            return found
        new = np.array([hessian(each) for each in basis[size:]])
        actions, gradients = np.vstack([actions, new]), np.vstack([gradients, *map(prior.covariance, new)])
        shares = _nystrom(total(comm, basis @ actions.T))
        found, before = LowRank.of(comm, shares @ actions, shares @ gradients, rtol**2), deviation
        deviation = watched(found)
        if size and largest(comm, (before - deviation) / np.maximum(deviation, 1e-300)) <= rtol / 5:
            return found
        waiting = list(gradients[size:][-count:])


def _nystrom(projected: Array) -> Array:
    values, shares = np.linalg.eigh((projected + projected.T) / 2)
    noise = max(np.abs(projected - projected.T).max(), BACKWARD_ERROR * values.max())
    if values.min() < -max(INDEFINITE, 100 * noise):
        raise ProblemError(
            "the objective is not convex in the state and the controls, so it is no misfit. State the data with "
            "tr.Observation, whose Gauss-Newton Hessian is always positive."
        )
    kept = values > noise
    return np.asarray((shares[:, kept] / np.sqrt(values[kept])).T)

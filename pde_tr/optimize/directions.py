"""The directions that conjugate gradients have searched. Hessian actions are dear and vectors cheap, so they are kept."""

import numpy as np

from pde_tr.optimize.vectors import Communicator, Dual, Primal, total

# [tuned] enough for a usual solve, in little memory. The entries are those on each rank.
MOST_DIRECTIONS, MOST_ENTRIES = 60, 4_000_000


def room_for(comm: Communicator, size: int, most: int) -> int:
    """How many vectors of this rank's size may be kept. It is the same on all ranks."""
    return int(1 + min(most, MOST_ENTRIES * comm.size // max(total(comm, size), 1)))


class Directions:
    """Conjugate for one Hessian. Once there is no more room, each new one replaces the last."""

    def __init__(self, comm: Communicator, size: int, most: int = MOST_DIRECTIONS) -> None:
        room = room_for(comm, size, most)
        self.comm, self.count = comm, 0
        self.vectors, self.actions, self.curvatures = np.empty((room, size)), np.empty((room, size)), np.empty(room)

    def add(self, direction: Primal, action: Dual, curvature: float) -> None:
        self.count = min(self.count + 1, len(self.curvatures))
        last = self.count - 1
        self.vectors[last], self.actions[last], self.curvatures[last] = direction.array, action.array, curvature

    def conjugated(self, direction: Primal) -> Primal:
        """Against all of them, which undoes round-off and allows the preconditioner to be an inexact solve."""
        if not self.count:
            return direction
        shares = total(self.comm, self.actions[: self.count] @ direction.array) / self.curvatures[: self.count]
        return direction.like(direction.array - shares @ self.vectors[: self.count])

    def descent(self, slope: Dual) -> tuple[Primal, Dual]:
        """The best step in their span, and the Hessian's action on it."""
        shares = -total(self.comm, self.vectors[: self.count] @ slope.array) / self.curvatures[: self.count]
        return Primal(shares @ self.vectors[: self.count], self.comm), slope.like(shares @ self.actions[: self.count])

"""A cheap model of a Lagrangian's second derivatives and its constraints' first, along a growing set of directions."""

from typing import NamedTuple, Protocol

import numpy as np

from pde_tr.errors import SolveError
from pde_tr.optimize.vectors import Array, Dual, Primal, total

MOST_DIRECTIONS = 250  # [tuned] an active region takes up to a hundred
MOST_ENTRIES = 200_000_000  # of the dense tables on each rank, which is 1.6 GB
RESPONSE_SOLVE = 1e-6  # [tuned] of a model's solves: multipliers that nearly cancel magnify their errors


class Effect(NamedTuple):
    """Of a direction, and linear in it. The Hessian between two directions is one's `move` times the other's `pull`."""

    move: Array
    """It starts with the direction's own entries."""
    pull: Array
    image: Array
    """What the constraints' changes follow from."""


class Response(Protocol):
    def effect(self, direction: Primal) -> Effect: ...

    def change(self, image: Array) -> Array:
        """Of the constrained values of the full model, one after the other."""

    def slope(self, pull: Array | None, forces: Array) -> Dual:
        """What a step, and point masses on those values, add to the derivative."""

    def restrict(self, derivative: Dual) -> Dual:
        """From the full model's controls to its own."""
        return derivative


class Subspace:
    """The directions are orthonormal in the Hessian."""

    def __init__(self, response: Response) -> None:
        self.response, self.size = response, 0
        self.tables = Effect(*np.empty((3, 0, 0)))

    def along(self, derivative: Dual) -> Array:
        directions = self.tables.move[: self.size, : derivative.array.size]
        return np.asarray(total(derivative.comm, directions @ derivative.array)) if self.size else np.zeros(0)

    def change(self, shares: Array) -> Array:
        return self.response.change(shares @ self.tables.image[: shares.size])

    def column(self, index: int) -> Array:
        return self.response.change(self.tables.image[index])

    def slope(self, shares: Array, forces: Array) -> Dual:
        return self.response.slope(shares @ self.tables.pull[: shares.size] if self.size else None, forces)

    def grow(self, direction: Primal) -> bool:
        """Whether the direction was new. Raises `SolveError` if there is no room, or the Lagrangian is not convex."""
        size, comm = self.size, direction.comm
        if size and size == len(self.tables.move):
            raise SolveError("the subspace is full")
        effect = self.response.effect(direction)
        if not size:
            most = min(MOST_DIRECTIONS, MOST_ENTRIES * comm.size // total(comm, sum(map(len, effect))))
            self.tables = Effect(*(np.empty((max(most, 1), len(each))) for each in effect))
        for table, row in zip(self.tables, effect, strict=True):
            table[size] = row
        shares = total(comm, self.tables.move[: size + 1] @ effect.pull)
        left = shares[-1] - shares[:-1] @ shares[:-1]
        if not left >= -RESPONSE_SOLVE * abs(shares[-1]):
            raise SolveError("the Lagrangian is not convex")
        if left <= RESPONSE_SOLVE**2 * shares[-1]:
            return False
        for table in self.tables:
            table[size] = (table[size] - shares[:-1] @ table[:size]) / left**0.5
        self.size += 1
        return True

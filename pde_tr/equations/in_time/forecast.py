"""First guesses for a stage's iteration, from the same stage of the steps before."""

import numpy as np

from pde_tr.optimize.vectors import Array, Communicator, total

MOST_TERMS = 4  # higher differences magnify the solves' errors
PARTIAL_SUMS = np.tri(MOST_TERMS + 1, MOST_TERMS, -1)


class Forecast:
    """Newton's backward series, cut off where that would have foretold the latest value best. So a jump does no harm."""

    def __init__(self, comm: Communicator) -> None:
        self.comm, self.terms = comm, 0
        self.sums: Array | None = None
        """Row k is the series with k terms."""

    def record(self, value: Array) -> None:
        differences = value[None] if self.sums is None else value - self.sums
        count = min(len(differences), MOST_TERMS)
        self.terms = 1 if self.sums is None else int(total(self.comm, _squares(differences)).argmin())
        self.sums = PARTIAL_SUMS[: count + 1, :count].dot(differences[:count])

    def next(self, zero: Array) -> Array:
        """`zero` itself if there is nothing better."""
        return zero if self.sums is None or not self.terms else self.sums[self.terms]


def _squares(table: Array) -> Array:
    return (table[:, None] @ table[:, :, None]).ravel()

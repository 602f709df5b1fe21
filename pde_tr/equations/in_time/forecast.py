"""First guesses for a stage's iteration, from the same stage of the steps before."""

import numpy as np

from pde_tr.optimize.vectors import Array, Communicator, total

MOST_TERMS = 4  # [tuned] higher differences magnify the solves' errors


class Forecast:
    """Newton's backward series, cut off where that would have foretold the latest value best. So a jump does no harm."""

    def __init__(self, comm: Communicator) -> None:
        self.comm = comm
        self.differences: list[Array] = []

    def record(self, value: Array) -> None:
        differences = [value]
        for earlier in self.differences[:MOST_TERMS]:
            differences.append(differences[-1] - earlier)
        self.differences = differences

    def next(self, zero: Array) -> Array:
        """`zero` itself if there is nothing better."""
        if not self.differences:
            return zero
        errors = total(self.comm, np.array([each.dot(each) for each in self.differences]))
        terms = int(errors.argmin()) if len(errors) > 1 else 1
        return sum(self.differences[1:terms], self.differences[0]) if terms else zero

"""Discrete empirical interpolation (Chaturantabut and Sorensen): a nonlinear term from a few entries of its vector.

With modes U and picked rows P, the term N becomes U (PᵀU)⁻¹ PᵀN. To test that with z is to test N itself with a function
that vanishes off the picked rows, so only the entities round them are assembled.
"""

import numpy as np

from pde_tr.optimize.vectors import Array, Communicator, total


class Interpolation:
    def __init__(self, comm: Communicator, modes: Array) -> None:
        """`modes` are rows of this rank's entries, from the most important."""
        self.comm, self.modes = comm, modes
        self.picks = np.full(len(modes), -1)
        """Each point's entry, or -1 if it is another rank's."""
        self.at_points = np.zeros((len(modes), len(modes)))
        for index, mode in enumerate(modes):
            shares = np.linalg.solve(self.at_points[:index, :index], self.at_points[:index, index])
            missed = np.abs(mode - shares @ modes[:index])
            if int(np.argmax(comm.allgather(missed.max(initial=0.0)))) == comm.rank:
                self.picks[index] = missed.argmax()
                self.at_points[index] = modes[:, self.picks[index]]
            self.at_points[index] = total(comm, self.at_points[index])

    def __call__(self, tests: Array) -> Array:
        """What stands in for a test function, or for each row of them."""
        weights = np.linalg.solve(self.at_points.T, total(self.comm, self.modes @ tests.T)).T
        result, is_ours = np.zeros_like(tests), self.picks >= 0
        result[..., self.picks[is_ours]] = weights[..., is_ours]
        return result

"""Whether a singular equation has a solution. Solvers leave out the part of its data that no state can meet."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pde_tr.backend.interface import Field
from pde_tr.fem.data_error import DataError
from pde_tr.optimize.vectors import Array, Indices, length, total
from pde_tr.precision import BACKWARD_ERROR

BALANCED = 1e-6  # of the data: tables in single precision are no better
COARSEST = 0.01  # [tuned] of the data: a mesh that explains more than this does not resolve them


class Sums(NamedTuple):
    """Of the data, weighted by each left null vector."""

    net: Array
    gross: Array
    """As if nothing cancelled."""
    unexplained: Array
    """The net, unless the error of the data's discretisation accounts for it."""


class Balance:
    def __init__(
        self, residual: Callable[[], Array], state: Field, fixed: Indices, data_error: Callable[[], DataError]
    ) -> None:
        """`residual` reads `state`, which holds a solution whenever this is called."""
        self.residual, self.state, self.fixed, self.comm, self._make = residual, state, fixed, state.comm, data_error

    @cached_property
    def data_error(self) -> DataError:
        return self._make()

    def _at(self, solution: Array, shares: Array | float) -> Array:
        """The residual of a state that is these shares of the solution, and has its boundary values."""
        state = shares * solution
        state[self.fixed] = solution[self.fixed]
        self.state.write(state)
        residual = self.residual().copy()
        self.state.write(solution)
        residual[self.fixed] = 0.0
        return residual

    def __call__(self, null_vectors: Sequence[Array]) -> Sums:
        solution, nulls = self.state.read(), np.array(null_vectors)
        rough = np.random.default_rng(self.comm.rank).uniform(0.5, 1.0, solution.size)
        # Half the solution leaves half the data. At zero, where all are left, a nonlinear term may not be finite.
        unmet, data, terms = self._at(solution, 1.0), 2 * self._at(solution, 0.5), self._at(solution, rough)
        net = total(self.comm, nulls @ unmet)
        gross, noise = (total(self.comm, np.abs(nulls) @ np.abs(each)) for each in (data, BACKWARD_ERROR * terms))
        net = np.where(np.abs(net) > BALANCED * gross + noise, net, 0.0)
        is_left = [bool(each) and not self._explains(each, null) for each, null in zip(net, nulls, strict=True)]
        return Sums(np.abs(net), np.maximum(gross, np.abs(net)), np.abs(net) * is_left)

    def _explains(self, net: float, null: Array) -> bool:
        """The estimate may be off by its own size, and by twice its scatter if each cell's part were all error."""
        change = float(total(self.comm, self.data_error(null).sum()))
        return abs(net + change) <= abs(change) + 2 * length(self.comm, self.data_error(null, is_unsigned=True))


def share_unmet(sums: Sequence[Sums]) -> float:
    """Of the data of one equation, or of all the stages of a time integration."""
    net, gross, unexplained = np.sum(sums, axis=0)
    return float(np.max(np.where(net > COARSEST * gross, net, unexplained) / np.where(gross > 0, gross, 1.0)))

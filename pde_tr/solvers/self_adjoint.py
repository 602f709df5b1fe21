"""The adjoint of a compliance or an energy is a multiple of the state, and needs no solve."""

from collections.abc import Callable

from pde_tr.optimize.vectors import Array, length, total
from pde_tr.precision import ROUND_OFF
from pde_tr.solvers.jacobian import Jacobian


class SelfAdjoint:
    """The assembled forms decide, so it does not matter how the user has written them."""

    def __init__(self, jacobian: Jacobian) -> None:
        self.jacobian, self.is_possible = jacobian, not jacobian.is_users

    def solution(self, state: Array, rhs: Array, residual: Callable[[], Array]) -> Array | None:
        """Of the transposed equation, if that is a multiple of the state. `residual` is what the state's solve has left."""
        jacobian, comm = self.jacobian, self.jacobian.comm
        if not self.is_possible or jacobian.is_factored:  # a substitution costs no more than this test
            return None
        state, rhs = jacobian.interior(state), jacobian.interior(rhs)
        image = jacobian.multiply(state, transpose=True)
        noise = ROUND_OFF * length(comm, jacobian.matrix.diagonal() * state)
        # The derivative of an energy is the matrix times the state. That of a compliance is the load.
        for is_energy in (True, False):
            candidate = image if is_energy else image - jacobian.interior(residual())
            if not (square := total(comm, candidate @ candidate)):
                return None
            factor = total(comm, candidate @ rhs) / square
            if length(comm, rhs - factor * candidate) <= abs(factor) * noise:
                jacobian.context.count("self_adjoint_solves", jacobian.level)
                return jacobian.normalised(factor * state, transpose=True)
        self.is_possible = False
        return None

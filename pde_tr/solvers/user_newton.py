"""A nonlinear solve with the user's `snes_` options. Our Newton steps then only add the digits that it left out."""

from collections.abc import Sequence

import firedrake as fd
import ufl

from pde_tr.backend.interface import Field
from pde_tr.errors import SolveError
from pde_tr.fem.hierarchy import ready_for_multigrid
from pde_tr.fem.nodal import or_zeros
from pde_tr.optimize.vectors import Array
from pde_tr.problem.types import SolverOptions
from pde_tr.solvers.user_solver import solver_keywords


class UserNewton:
    def __init__(
        self,
        form: ufl.Form,
        state: Field,
        bcs: Sequence[fd.DirichletBC],
        has_loads: bool,
        parameters: SolverOptions | None,
        options: SolverOptions,
    ) -> None:
        self.state, self.guess = state, Field(fd.Function(state.space))
        self.loads = Field(fd.Cofunction(state.space.dual()))
        problem = fd.NonlinearVariationalProblem(
            form + self.loads.function if has_loads else form,
            state.function,
            [self._at_guess(bc) for bc in bcs],
            Jp=options.get("Jp"),
        )
        self.solver = fd.NonlinearVariationalSolver(
            problem, solver_parameters=dict(parameters or {}), **solver_keywords(options, state.function)
        )

    def _at_guess(self, bc: fd.DirichletBC) -> fd.DirichletBC:
        space, part = bc.function_space(), self.guess.function
        field = space if space.component is None else space.parent
        for index in (field.index, space.component):
            part = part if index is None else part.sub(index)
        return fd.DirichletBC(space, part, bc.sub_domain)

    def solve(self, guess: Array, loads: Array | None) -> Array:
        """The guess has the Dirichlet values. `loads` is the part of the residual that is no integral."""
        self.loads.write(or_zeros(loads, self.loads.size))
        self.state.write(guess)
        self.guess.write(guess)
        try:
            with ready_for_multigrid(self.state.space):
                self.solver.solve()
        except fd.ConvergenceError as error:
            raise SolveError(" ".join(str(error).split())) from None
        return self.state.read()

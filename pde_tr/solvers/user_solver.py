"""Solves with the user's PETSc options. Firedrake's own solvers run them, so that all its preconditioners work."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from petsctools import flatten_parameters

from pde_tr.backend.interface import Field
from pde_tr.errors import SolveError
from pde_tr.fem.hierarchy import ready_for_multigrid
from pde_tr.optimize.vectors import Array, length
from pde_tr.problem.types import SolverOptions
from pde_tr.safeguards import MOST_REFINEMENTS
from pde_tr.solvers.linear import Accuracy

NONLINEAR_PREFIXES = ("snes_", "npc_", "fas_")
# These describe the problem, not the solver; `restrict` changes nothing in a solution.
PROBLEM_KEYWORDS = ("Jp", "form_compiler_parameters", "restrict")


def linear_parameters(parameters: SolverOptions | None) -> dict[str, Any]:
    flat = flatten_parameters(dict(parameters or {}))
    return {key: value for key, value in flat.items() if not key.startswith(NONLINEAR_PREFIXES)}


def has_nonlinear_parameters(parameters: SolverOptions | None) -> bool:
    return any(key.startswith(NONLINEAR_PREFIXES) for key in parameters or {}) or "snes" in (parameters or {})


def solver_keywords(options: SolverOptions, state: fd.Function) -> dict[str, Any]:
    keywords = {key: value for key, value in options.items() if key not in PROBLEM_KEYWORDS and value is not None}
    return {**keywords, "appctx": {"state": state, **(options.get("appctx") or {})}}


class UserSolver:
    """Repeats the user's solve on its residual until it is as accurate as derivatives need, however loose it is."""

    name, is_direct = "the given solver_parameters", False

    def __init__(
        self,
        jacobian: ufl.Form,
        state: fd.Function,
        bcs: Sequence[fd.DirichletBC],
        parameters: SolverOptions,
        options: SolverOptions,
    ) -> None:
        self.jacobian, self.state, self.parameters, self.options = jacobian, state, parameters, options
        self.bcs = [fd.DirichletBC(bc.function_space(), 0, bc.sub_domain) for bc in bcs]
        self.solution = Field(fd.Function(state.function_space()))
        self.rhs = Field(fd.Cofunction(state.function_space().dual()))
        self.solvers: dict[bool, fd.LinearVariationalSolver] = {}

    def update(self, slightly: bool) -> None:
        for solver in self.solvers.values():
            solver.invalidate_jacobian()

    def _solver(self, transpose: bool) -> fd.LinearVariationalSolver:
        if transpose not in self.solvers:
            operator, preconditioner = self.jacobian, self.options.get("Jp")
            keywords = solver_keywords(self.options, self.state)
            if transpose:
                operator = fd.adjoint(operator)
                preconditioner = preconditioner and fd.adjoint(preconditioner)
                right, left = keywords.get("nullspace"), keywords.get("transpose_nullspace")
                keywords |= {"nullspace": right if left is None else left, "transpose_nullspace": right}
            problem = fd.LinearVariationalProblem(
                operator, self.rhs.function, self.solution.function, self.bcs, preconditioner, constant_jacobian=True
            )
            self.solvers[transpose] = fd.LinearVariationalSolver(
                problem, solver_parameters=dict(self.parameters), **keywords
            )
        return self.solvers[transpose]

    def solve(self, rhs: Array, accuracy: Accuracy, transpose: bool) -> Array:
        solver, comm = self._solver(transpose), self.rhs.comm
        solution, residual, size = np.zeros_like(rhs), rhs, length(comm, rhs)
        first = size
        for _ in range(MOST_REFINEMENTS):
            # A right-hand side of size 1 keeps absolute tolerances out of play.
            self.rhs.write(residual / size)
            self.solution.write(np.zeros_like(rhs))
            try:
                with ready_for_multigrid(self.state.function_space()):
                    solver.solve()
            except fd.ConvergenceError as error:
                raise SolveError(" ".join(str(error).split()[-1:])) from None
            correction = size * self.solution.read()
            solution = solution + correction
            residual = rhs - self._multiply(solver, solution)
            before, size = size, length(comm, residual)
            left, sizes = length(comm, correction) * min(10 * size / before, 1), self.solution.lengths(solution)
            if sizes.any() and (left <= accuracy.allowed(sizes))[sizes > 0].all():  # it might all lie in any one field
                return solution
            if not size < before / 2:
                break
        if size <= 1e-8 * first:
            return solution
        raise SolveError("it does not reduce the residual enough")

    def _multiply(self, solver: fd.LinearVariationalSolver, values: Array) -> Array:
        operator = solver.snes.ksp.getOperators()[0]
        source, product = operator.createVecs()
        source.array[:] = values
        operator.mult(source, product)
        return product.array.copy()

"""A statement that has passed its checks."""

from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd

from pde_tr.problem.checks import check_problem
from pde_tr.problem.residual import gathered
from pde_tr.problem.shape_checks import shape_of
from pde_tr.problem.solver_checks import with_command_line
from pde_tr.problem.statement import Statement, as_list


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem(Statement):
    """Minimise `objective` over `control`, where `state` solves `residual == 0` with the boundary conditions `bcs`.

    Args:
        state: A `Function`, mixed or not. Its value is the first guess of the solver, and is left as it is.
        control: A `Control`, a bare `Function`, a `Shape`, or a list of those.
        residual: A form with a test function of the state's space; or a list, to be summed, of such forms, `AtPoints` and
            fixed `Cofunction`s.
        objective: A term or a list of terms: 0-forms, `Observation`s, `Prior`s, `L1`s, or functions
            `(state, control) -> AdjFloat`.
        bcs: A `DirichletBC` or several. Their values may depend on the controls.
        time: A `Time`. The objective is then integrated over time.
        final_objective: Terms that are taken at the final time.
        constraints: A `Constraint` or several.
        solver_parameters: PETSc options, as for Firedrake's `solve`. Without them a solver is chosen.
        solver_options: Firedrake's other solver keywords, such as `nullspace`, `Jp` and `appctx`.
        outputs: Names for numbers that you want to know: integrals, `AtPoints` with no test function, or multiples of
            controls that are one number. In time they are taken at the end.
    """

    def __post_init__(self) -> None:
        object.__setattr__(self, "residual", gathered(self.residual))
        check_problem(self)
        if self.time and shape_of(self) is not None and [*map(id, as_list(self.time.initial))] == [id(self.state)]:
            # The state moves with the nodes, and its initial value does not. A second Function on its memory is data.
            initial = fd.Function(self.state.function_space(), val=self.state.dat, name=self.state.name())
            object.__setattr__(self, "time", replace(self.time, initial=initial))
            check_problem(self)
        object.__setattr__(self, "solver_parameters", with_command_line(self))


def changed(problem: Problem, **parts: Any) -> Problem:
    """A copy with parts of our own making, which need no check."""
    copied = copy(problem)
    vars(copied).update(parts)
    return copied

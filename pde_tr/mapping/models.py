"""The fine and the coarse model, where they are not the problem as it was stated."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import isfinite, nan

import firedrake as fd
import numpy as np
import ufl

from pde_tr.backend.interface import Field
from pde_tr.errors import ProblemError, SolveError
from pde_tr.fem.context import Context
from pde_tr.fem.forms import differentiate, prepare
from pde_tr.fem.nodal import carry_over
from pde_tr.fem.recording import agreed
from pde_tr.objective.model import Guess
from pde_tr.objective.objective import Objective, ObjectiveSolution
from pde_tr.objective.of_controls import ControlTerms
from pde_tr.objective.steady import SteadyExperiment, SteadySolution
from pde_tr.optimize.vectors import Array, Primal, count
from pde_tr.problem.interpolation import lowered, placeholder
from pde_tr.problem.problem import Problem
from pde_tr.problem.residual import form_of, loads_of
from pde_tr.problem.types import Expr
from pde_tr.terms.constraints import Penalty


def linearised(problem: Problem) -> tuple[Problem, Field]:
    """The problem with its equation linearised about a state, which is returned too."""
    about = problem.state.copy(deepcopy=True)
    nodes = dict[ufl.Interpolate, Expr]()  # none contains the state
    frozen = prepare(
        lowered(form_of(problem), lambda node: nodes.setdefault(node, placeholder(node))), {problem.state: about}
    )
    residual = frozen + differentiate(frozen, [(about, problem.state)]) - differentiate(frozen, [(about, about)])
    for node, stand_in in reversed(nodes.items()):
        residual = ufl.replace(residual, {stand_in: node})
    return replace(problem, residual=[residual, *loads_of(problem)]), Field(about)


class BlackBox(Objective):
    """A problem's controls and objective, with the states that a function returns. It has no derivatives."""

    def __init__(self, stated: Objective, function: Callable[..., fd.Function]) -> None:
        self.function = function
        super().__init__(stated.stated, stated.context, 0, [None], stated.members)

    def _parts(self, depth: int, grids: Sequence[Array | None]) -> list[SteadyExperiment]:
        return [_GivenStates(self.problems[0], self.inner, self.function)]

    def solved(
        self, point: Primal, guess: Guess | None, penalties: Sequence[Penalty], looseness: float, terms: ControlTerms
    ) -> ObjectiveSolution:
        solution = super().solved(point, guess, penalties, 0.0, terms)
        solution.criticality = nan
        return solution


class _GivenStates(SteadyExperiment):
    def __init__(self, problem: Problem, context: Context, function: Callable[..., fd.Function]) -> None:
        super().__init__(problem, context)
        self.function = function

    def evaluate(
        self, point: Primal, guess: Guess | None = None, penalties: Sequence[Penalty] = (), looseness: float = 0.0
    ) -> SteadySolution:
        self.context.count("state_solves", self.level)
        controls = self.controls.to_user(point)
        state = self._entries(
            agreed(self.comm, lambda: self.function(controls if self.controls.listed else controls[0]))
        )
        self.show(point, state)
        terms = [term.value() for term in self.terms]
        if count(self.comm, ~np.isfinite(state)) or not isfinite(sum(terms)):
            raise SolveError("the fine model's state or objective is not finite")
        for limit in self.limits:
            limit.terms[0].value()
        constraints = [limit.met(limit.unpenalised) for limit in self.limits]
        return SteadySolution(self, point, state, terms, None, sum(terms), constraints)

    def _entries(self, state: fd.Function) -> Array:
        space = self.state.value.space
        if isinstance(state, fd.Function) and state.ufl_shape == space.value_shape:
            return carry_over(state, space, self.first_guess)
        is_array = isinstance(state, np.ndarray) and state.size == self.first_guess.size
        if all(self.comm.allgather(is_array)):
            return np.array(state, dtype=float).reshape(-1)
        found = f"the shape {state.ufl_shape}" if isinstance(state, ufl.core.expr.Expr) else type(state).__name__
        raise ProblemError(
            f"fine: the function returned {found}. Return the state as a Function of the shape {space.value_shape} on "
            f"any mesh, or as an array of its {self.first_guess.size} values."
        )

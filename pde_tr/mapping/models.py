"""The fine and the coarse model, where they are not the problem as it was stated."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from math import isfinite, nan
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from pde_tr.backend.interface import Field
from pde_tr.equations.in_time.runge_kutta import Traits
from pde_tr.equations.stages import Slots, Stage, TimeStep
from pde_tr.errors import ProblemError, SolveError
from pde_tr.fem.forms import differentiate, prepare
from pde_tr.fem.nodal import carry_over
from pde_tr.fem.recording import agreed
from pde_tr.objective.in_time.transient import TransientExperiment
from pde_tr.objective.model import Guess, Records, Solution
from pde_tr.objective.objective import Objective, ObjectiveSolution
from pde_tr.objective.of_controls import ControlTerms
from pde_tr.objective.steady import SteadyExperiment, SteadySolution
from pde_tr.operators.timed_data import TimedData
from pde_tr.optimize.vectors import Array, Primal, count
from pde_tr.problem.expressions import is_trajectory, mesh_of, time_derivatives
from pde_tr.problem.interpolation import lowered, placeholder
from pde_tr.problem.problem import Problem
from pde_tr.problem.residual import form_of, loads_of
from pde_tr.problem.statement import is_list
from pde_tr.problem.time_grid import is_wave, tableau_of
from pde_tr.problem.types import Expr
from pde_tr.terms.constraints import Penalty


def linearised(problem: Problem) -> tuple[Problem, Field]:
    """The problem with its equation linearised about a state, which is returned too. Each `Dt` stays as it is."""
    about = Field((TimedData if problem.time else fd.Function)(problem.state.function_space()))
    about.write(Field(problem.state).read())
    nodes = dict[Expr, Expr]()  # an interpolation stays as it is
    bare = lowered(form_of(problem), lambda node: nodes.setdefault(node, placeholder(node)))
    rates = {rate: _placeholder_for(rate, problem.state) for rate in time_derivatives(bare)}
    frozen = prepare(ufl.replace(bare, rates) if rates else bare, {problem.state: about.function})
    changes = [differentiate(frozen, [(about.function, each)]) for each in (problem.state, about.function)]
    residual = frozen if changes[0] is None else frozen + changes[0] - changes[1]
    for node, stand_in in reversed((nodes | rates).items()):
        residual = ufl.replace(residual, {stand_in: node})
    if (time := problem.time) and not is_wave(problem) and tableau_of(time.scheme).points is not None:
        time = replace(time, scheme="sdirk2")  # a Rosenbrock scheme would need the rate of what it is linearised about
    return replace(problem, residual=[residual, *loads_of(problem)], time=time), about


def _placeholder_for(rate: Expr, state: fd.Function) -> Expr:
    """Of the state's degree, for the quadrature."""
    degree = max(int(np.max(field.ufl_element().degree())) for field in state.function_space())
    if rate.ufl_shape:
        return ufl.Coefficient(fd.TensorFunctionSpace(mesh_of(state), "DG", degree, shape=rate.ufl_shape))
    return ufl.Coefficient(fd.FunctionSpace(mesh_of(state), "DG", degree))


class BlackBox(Objective):
    """A problem's controls and objective, with the states that a function returns. It has no derivatives."""

    def __init__(self, stated: Objective, grids: Sequence[Array | None], function: Callable[..., Any]) -> None:
        self.function, self.by_equation = function, stated
        super().__init__(stated.stated, stated.context, 0, grids, stated.members)

    def _parts(self, depth: int, grids: Sequence[Array | None]) -> list[Any]:
        problems = [(self.problems[index], grids[index]) for index in self.indices]
        return [
            _GivenTrajectory(each, self.inner, depth, grid) if each.time else _GivenState(each, self.inner)
            for each, grid in problems
        ]

    def solved(
        self, point: Primal, guess: Guess | None, penalties: Sequence[Penalty], looseness: float, terms: ControlTerms
    ) -> ObjectiveSolution:
        controls = self.controls.to_user(point)
        given = controls if self.controls.listed else controls[0]
        found = self.each(lambda: agreed(self.comm, lambda: self.function(given)))
        states = found if self.stated.listed else [found]
        if not is_list(states) or len(states) != len(self.problems):
            raise ProblemError(f"fine: return a list with a state for each of the {len(self.problems)} experiments.")
        for index, part in zip(self.indices, self.parts, strict=True):
            part.given = states[index]
        solution = super().solved(point, guess, penalties, 0.0, terms)
        solution.criticality = nan
        return solution

    def concluded(self, last: Solution) -> Solution:
        """Linear constraints take their multipliers from a derivative, which only the problem's own equation has."""
        last.criticality = nan
        if self.controls.feasible.polytope.size:
            vars(last)["derivative"] = self.by_equation.evaluate(last.point, None, last.penalties).derivative
        return last


class _GivenState(SteadyExperiment):
    given: object

    def evaluate(
        self, point: Primal, guess: Guess | None = None, penalties: Sequence[Penalty] = (), looseness: float = 0.0
    ) -> SteadySolution:
        self.context.count("state_solves", self.level)
        self.show(point, state := _entries(self.given, self.state.value, self.first_guess))
        terms = [term.value() for term in self.terms]
        if not isfinite(sum(terms)):
            raise SolveError("the fine model's objective is not finite")
        for limit in self.limits:
            limit.terms[0].value()
        constraints = [limit.met(limit.unpenalised) for limit in self.limits]
        return SteadySolution(self, point, state, terms, None, sum(terms), constraints)


class _GivenTrajectory(TransientExperiment):
    """The terms keep the scheme's quadrature, and see states that are linear in time between the nodes."""

    given: Any

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.grid = [_between(step, *self.times[index : index + 2]) for index, step in enumerate(self.grid)]
        self.budget, self.algebraic = replace(self.budget, checkpoints=None), []

    def _traits(self, is_rosenbrock: bool) -> Traits:
        return replace(super()._traits(is_rosenbrock), has_differences=False)

    def integrate(self, point: Primal, values: Array | None = None, earlier: Records | None = None) -> Iterator[Slots]:
        if not is_trajectory(self.given):
            raise ProblemError(
                f"fine: the function returned {type(self.given).__name__}. In time, return a Trajectory."
            )
        self.set_point(point)
        states = [_entries(self.given.at(time), self.state.value, self.initial.guess) for time in self.times]
        for index, step in enumerate(self.grid):
            yield self.stepper.advance(step, states[index : index + 2], values)


def _between(step: TimeStep, start: float, end: float) -> TimeStep:
    """It is handed the states at both its ends, and solves nothing."""
    stages, rate = [], ((0, -1 / (end - start)), (1, 1 / (end - start)))
    for old in step.stages:
        share = (old.time - start) / (end - start)
        state = ((0, 1 - share), (1, share))
        stages.append(Stage(old.time, old.step, old.share, state, rate, node=old.node, terms=old.terms))
    return TimeStep(stages, [((1, 1.0),)])


def _entries(state: object, layout: Field, guess: Array) -> Array:
    shape = layout.space.value_shape
    if isinstance(state, fd.Function) and state.ufl_shape == shape:
        entries = carry_over(state, layout.space, guess)
    elif all(layout.comm.allgather(isinstance(state, np.ndarray) and state.size == guess.size)):
        entries = np.array(state, dtype=float).reshape(-1)
    else:
        found = f"the shape {state.ufl_shape}" if isinstance(state, ufl.core.expr.Expr) else type(state).__name__
        raise ProblemError(
            f"fine: the function returned {found}. Return the state as a Function of the shape {shape} on any mesh, or "
            f"as an array of its {guess.size} values."
        )
    if count(layout.comm, ~np.isfinite(entries)):
        raise SolveError("the fine model's state is not finite")
    return entries

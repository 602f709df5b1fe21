"""A steady problem on one mesh: its state, adjoint, gradient and Hessian actions, from forms that are derived once.

With the Lagrangian L = J(u, q) + F(u, q; z), the adjoint z makes L stationary in the free unknowns of u. What is left
of dL/du on the fixed ones is the boundary's reaction, through which a control in a boundary value acts.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import isfinite
from typing import Any

import firedrake as fd
import numpy as np

from pde_tr.errors import SolveError, raise_mistakes
from pde_tr.fem.boundary import Boundary
from pde_tr.fem.context import Context
from pde_tr.fem.forms import Variable
from pde_tr.fem.hierarchy import numbered_level
from pde_tr.fem.internals.storage import Field
from pde_tr.fem.nodal import add, or_zeros
from pde_tr.models.constraints import limits_of
from pde_tr.models.control_block import Block
from pde_tr.models.controls import Controls
from pde_tr.models.formulation import Formulation
from pde_tr.models.function_term import FunctionTerm
from pde_tr.models.model import Guess
from pde_tr.models.state_equation import StateEquation
from pde_tr.models.terms import FormTerm, weighted_by
from pde_tr.problem.checks import unused_controls
from pde_tr.problem.statement import Problem, as_list, controls_of, is_list
from pde_tr.solvers.linear import Accuracy
from pde_tr.trust_region.vectors import Array, Dual, Primal, count, total


class SteadyModel:
    steps = None

    def __init__(self, problem: Problem, context: Context, strict: bool = True) -> None:
        self.problem, self.context = problem, context
        self.formulation = forms = Formulation(problem, strict)
        self.mesh, self.level, self.dofs = forms.mesh, numbered_level(forms.mesh), forms.state.value.space.dim()
        self.state, self.comm = forms.state, forms.mesh.comm
        self.first_guess = self.state.value.read()
        self.controls = Controls(
            [Block(control, context) for control in controls_of(problem)], is_list(problem.control)
        )
        self.boundary = Boundary(as_list(problem.bcs), self.state.value, forms.controls, forms.expression)
        self.equation = StateEquation(forms, self.boundary, context)
        self.terms = [forms.term(term) for term in as_list(problem.objective)]
        self.limits = limits_of(forms, context.penalties)
        self.penalties = [limit.terms[0] for limit in self.limits]
        self.multiplier = Field(fd.Function(self.state.value.space))
        self.is_checked = not any(isinstance(term, FunctionTerm) for term in self.terms)
        self.loaded: SteadySolution | None = None

    @cached_property
    def weighted_residual(self) -> FormTerm:
        """F(u, q; multiplier)."""
        return weighted_by(self.multiplier, self.equation.form, self.formulation.variables, self.formulation.tables)

    def evaluate(self, point: Primal, guess: Guess | None = None) -> "SteadySolution":
        self.context.count("state_solves", self.level)
        self.loaded = None
        self._write_controls(point)
        guess = guess or Guess()
        state = self.equation.solve_state(self.first_guess if guess.state is None else guess.state)
        self.state.value.write(state)
        terms = [term.value() for term in self.terms]
        penalty = sum(term.value() for term in self.penalties)
        if not isfinite(sum(terms) + penalty):
            raise SolveError("the objective is not finite")
        self._check_reach()
        self.loaded = SteadySolution(
            self, point, state, terms, guess.adjoint, penalty, [each.recorded() for each in self.limits]
        )
        return self.loaded

    def _check_reach(self) -> None:
        """What a term that is a function depends on shows only once it has run."""
        if self.is_checked:
            return
        self.is_checked = True
        reached = {
            variable.original for term in self.terms if isinstance(term, FunctionTerm) for variable in term.reached
        }
        raise_mistakes([*unused_controls(self.problem, list(reached))])

    def linearise(self, point: Primal, state: Array, adjoint: Array | None) -> "SteadySolution":
        """Second derivatives at fields that need not solve their equations, such as those of a finer level."""
        solution = SteadySolution(self, point, state, [], None)
        if adjoint is not None:
            solution.adjoint = self.equation.jacobian.interior(adjoint)
        return solution

    def boundary_values(self, point: Primal) -> Array:
        """The state that has this control's boundary values, and is zero elsewhere."""
        self.loaded = None
        self._write_controls(point)
        return self.boundary.impose(np.zeros_like(self.first_guess), self.equation.given_values)

    def notice_new_data(self) -> bool:
        """Whether the user has changed a coefficient since the last call. If so, nothing cached is believed."""
        if changed := self.formulation.has_new_data():
            self.equation.forget_data()
            self.loaded = None
        return changed

    def _write_controls(self, point: Primal) -> None:
        for variable, (block, part) in zip(self.formulation.controls, self.controls.split(point), strict=True):
            variable.value.write(block.filled(part))
        self.equation.controls_changed()

    def show(self, point: Primal, state: Array) -> None:
        """Let the forms see any control and state."""
        if self.loaded is None or self.loaded.point is not point or self.loaded.state is not state:
            self._write_controls(point)
            self.state.value.write(state)
            self.equation.state_changed()
            self.loaded = None

    def load(self, solution: "SteadySolution", with_jacobian: bool = True) -> None:
        self.show(solution.point, solution.state)
        self.loaded = solution
        if with_jacobian:
            self.equation.refresh()

    def transposed(self, multiplier: Array) -> Array:
        self.multiplier.write(multiplier)
        return or_zeros(self.weighted_residual.gradient(self.state), multiplier.size)

    def aim(self, direction: Primal, state_change: Array) -> None:
        for variable, (block, part) in zip(self.formulation.controls, self.controls.split(direction), strict=True):
            variable.change.write(block.filled(part, background=False))
        self.state.change.write(state_change)

    def objective_gradient(self, variable: Variable) -> Array | None:
        return add(*(term.gradient(variable) for term in [*self.terms, *self.penalties]))

    def objective_hessian(self, variable: Variable) -> Array | None:
        return add(*(term.hessian(variable) for term in [*self.terms, *self.penalties]))

    def through_equation(self, multiplier: Array, source: Array) -> list[Array | None]:
        """What a multiplier adds to the derivative by each control, if it solves an adjoint equation with this source."""
        self.multiplier.write(multiplier)
        parts = [self.weighted_residual.gradient(control) for control in self.formulation.controls]
        if not self.boundary.controlled:
            return parts
        reaction = source + self.transposed(multiplier)
        return [
            add(part, self.boundary.pull_back(q, reaction))
            for part, q in zip(parts, self.formulation.controls, strict=True)
        ]


@dataclass(eq=False)
class SteadySolution:
    model: SteadyModel
    point: Primal
    state: Array
    terms: list[float]
    adjoint_guess: Array | None = field(repr=False)
    penalty: float = 0.0
    constrained: Sequence[Array] = ()
    """The values that each constraint bounds."""

    @property
    def objective(self) -> float:
        return float(sum(self.terms))

    @property
    def value(self) -> float:
        return self.objective + self.penalty

    @property
    def guess(self) -> Guess:
        return Guess(self.state, self.__dict__.get("adjoint", self.adjoint_guess))

    def user_state(self) -> Any:
        result = Field(fd.Function(self.model.state.value.space, name=self.model.state.original.name()))
        result.write(self.state)
        return result.function

    def incompatibility(self) -> float:
        self.model.load(self, with_jacobian=False)
        self.model.loaded = None
        return self.model.equation.incompatibility()

    @cached_property
    def _source(self) -> Array:
        self.model.load(self, with_jacobian=False)
        return or_zeros(self.model.objective_gradient(self.model.state), self.state.size)

    @cached_property
    def adjoint(self) -> Array:
        model = self.model
        model.context.count("adjoint_solves", model.level)
        model.load(self, with_jacobian=False)
        guess, self.adjoint_guess = self.adjoint_guess, None
        return model.equation.solve_adjoint(guess, self._source, model.transposed)

    @cached_property
    def derivative(self) -> Dual:
        model = self.model
        model.load(self, with_jacobian=False)
        parts = model.through_equation(self.adjoint, self._source)
        direct = [model.objective_gradient(control) for control in model.formulation.controls]
        derivative = model.controls.dual([add(*pair) for pair in zip(parts, direct, strict=True)])
        if count(model.comm, ~np.isfinite(derivative.array)):
            raise SolveError("the derivative is not finite")
        return derivative

    @cached_property
    def _reaction(self) -> Array:
        return self._source + self.model.transposed(self.adjoint)

    def _tangent_and_curvature(self, direction: Primal) -> tuple[Array, Array, list[Array | None]]:
        """The state's change, and the changes of dL/du and dL/dq at a fixed adjoint."""
        model, adjoint = self.model, self.adjoint
        model.load(self)
        model.aim(direction, np.zeros_like(self.state))
        change = model.equation.solve_tangent(Accuracy(model.context.hessian_accuracy))
        model.state.change.write(change)
        model.multiplier.write(adjoint)
        by_state, *by_controls = (
            add(model.objective_hessian(variable), model.weighted_residual.hessian(variable))
            for variable in model.formulation.variables
        )
        if model.boundary.controlled:
            pairs = zip(by_controls, model.formulation.controls, strict=True)
            by_controls = [add(part, model.boundary.curvature(control, self._reaction)) for part, control in pairs]
        return change, or_zeros(by_state, self.state.size), by_controls

    def hessian(self, direction: Primal) -> Dual:
        model = self.model
        model.context.count("hessian_actions", model.level)
        _, source, direct = self._tangent_and_curvature(direction)
        second_adjoint = model.equation.jacobian.solve(
            -source, Accuracy(model.context.hessian_accuracy), transpose=True
        )
        parts = model.through_equation(second_adjoint, source)
        return model.controls.dual([add(*pair) for pair in zip(parts, direct, strict=True)])

    def hessian_matrix(self, basis: list[Primal]) -> Array:
        """The Hessian between these directions, from one tangent solve for each and no second adjoint."""
        model = self.model
        model.context.count("hessian_matrices", model.level)
        changes, sources, direct = zip(*map(self._tangent_and_curvature, basis), strict=True)
        through_state = total(model.comm, np.array(changes) @ np.array(sources).T)
        return through_state + np.array([[model.controls.dual(column)(row) for column in direct] for row in basis])

    def regularisation(self, direction: Primal) -> Dual:
        model = self.model
        model.load(self, with_jacobian=False)
        model.aim(direction, np.zeros_like(self.state))
        return model.controls.dual(
            [add(*(term.hessian(q) for term in model.terms)) for q in model.formulation.controls]
        )

"""A steady problem on one mesh: its state, adjoint, gradient and Hessian actions, from forms that are derived once.

With the Lagrangian L = J(u, q) + F(u, q; z), the adjoint z makes L stationary in the free unknowns of u. What is left
of dL/du on the fixed ones is the boundary's reaction, through which a control in a boundary value acts.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import isfinite

import firedrake as fd
import numpy as np

from pde_tr.backend.interface import Field
from pde_tr.controls.controls import Controls
from pde_tr.controls.displacements import block_for
from pde_tr.equations.one_way import equation_for
from pde_tr.equations.state_projection import StateProjection
from pde_tr.errors import SolveError
from pde_tr.fem.context import Context
from pde_tr.fem.hierarchy import numbered_level
from pde_tr.fem.nodal import add, carry_over, or_zeros
from pde_tr.objective.experiment import Experiment, ExperimentSolution
from pde_tr.objective.model import Guess, Solution
from pde_tr.operators.boundary import Boundary
from pde_tr.optimize.model import EXACT_ACTION
from pde_tr.optimize.vectors import Array, Dual, Primal, count, total
from pde_tr.problem.statement import Statement, as_list, controls_of, is_list
from pde_tr.problem.types import FunctionSpace
from pde_tr.solvers.linear import Accuracy
from pde_tr.terms.constraints import Constrained, Limit, Penalty, limits_of, loaded
from pde_tr.terms.formulation import Formulation
from pde_tr.terms.term import FormTerm, Sum, Term, weighted_by


class SteadyExperiment(Experiment):
    keeps_states = True

    def __init__(self, problem: Statement, context: Context, strict: bool = True) -> None:
        self.problem, self.context = problem, context
        self.formulation = forms = Formulation(problem, strict)
        self.mesh, self.level, self.dofs = forms.mesh, numbered_level(forms.mesh), forms.state.value.space.dim()
        self.state, self.comm = forms.state, forms.mesh.comm
        self.first_guess = self.state.value.read()
        self.controls = Controls(
            [block_for(control, context) for control in controls_of(problem)], is_list(problem.control)
        )
        self.boundary = Boundary(
            as_list(problem.bcs), self.state.value, forms.controls, forms.expression, forms.at_nodes
        )
        self.equation = equation_for(forms, self.boundary, context)
        self.loads = self.equation.loads
        self.state_space, self.multiplier = self.state.value.space, Field(fd.Function(self.state.value.space))
        self.projections: dict[FunctionSpace, StateProjection] = {}
        self.loaded: SteadySolution | None = None
        self.set_objective([forms.term(term) for term in as_list(problem.objective)], limits_of(forms))

    def set_objective(self, terms: Sequence[Term], limits: Sequence[Limit]) -> None:
        self.terms, self.limits = terms, limits
        self.penalised = Sum([*terms, *(limit.terms[0] for limit in limits)])
        self.is_derived = self.penalised.is_derived

    @cached_property
    def weighted_residual(self) -> FormTerm:
        """F(u, q; multiplier)."""
        return weighted_by(self.multiplier, self.equation.form, self.formulation.variables, self.formulation.tables)

    def evaluate(
        self, point: Primal, guess: Guess | None = None, penalties: Sequence[Penalty] = (), looseness: float = 0.0
    ) -> "SteadySolution":
        self.context.count("state_solves", self.level)
        self.loaded = None
        self._write_controls(point)
        guess, penalties, accuracy = (
            guess or Guess(),
            loaded(self.limits, penalties),
            max(looseness, self.context.accuracy),
        )
        state = self.equation.solve_state(self.first_guess if guess.state is None else guess.state, accuracy)
        self.state.value.write(state)
        values = [term.value() for term in self.penalised.terms]
        if not isfinite(sum(values)):
            raise SolveError("the objective is not finite")
        constraints = [limit.met(penalty) for limit, penalty in zip(self.limits, penalties, strict=True)]
        self.loaded = SteadySolution(
            self, point, state, values[: len(self.terms)], guess.adjoint, sum(values), constraints, looseness
        )
        return self.loaded

    def linearise(
        self, point: Primal, state: Array, adjoint: Array | None, penalties: Sequence[Penalty] = ()
    ) -> "SteadySolution":
        """Second derivatives at fields that need not solve their equations, such as those of a finer level."""
        pairs = zip(self.limits, loaded(self.limits, penalties), strict=True)
        solution = SteadySolution(self, point, state, [], None, constraints=[limit.met(each) for limit, each in pairs])
        if adjoint is not None:
            solution.adjoint = self.equation.jacobian.interior(adjoint)
        return solution

    def linearised(self, point: Primal, penalties: Sequence[Penalty], above: Solution) -> "SteadySolution":
        """At the projections of the finer state and adjoint, which takes no solve of the equations."""
        space, _ = above.model.state_space, above.derivative
        if space not in self.projections:
            self.projections.clear()
            self.projections[space] = StateProjection(self.state.value, self.boundary.fixed, space, self.context)
        project, on_boundary, fields = self.projections[space], self.boundary_values(point), above.guess
        assert fields.state is not None and fields.adjoint is not None
        return self.linearise(
            point, project(fields.state, on_boundary), project(fields.adjoint, 0 * on_boundary), penalties
        )

    def guess_from(self, state: object) -> Guess | None:
        shapes = [each.value_shape for each in state.function_space()] if isinstance(state, fd.Function) else None
        fits = shapes == [each.value_shape for each in self.state.value.space]
        return Guess(carry_over(state, self.state_space, self.first_guess)) if fits else None

    def blame(self, here: Solution, step: Primal, defect: float) -> str:
        places = ", ".join(f"objective[{index}]" for index, term in enumerate(self.terms) if not term.is_derived)
        return (
            f"The fault is in the function that is {places}: a value leaves its tape, through float(...), .dat.data, "
            "a Constant or NumPy. Keep to assemble(...), arithmetic, pyadjoint.exp and pyadjoint.log."
        )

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
        loaded(self.limits, solution.penalties)
        if with_jacobian:
            self.equation.refresh()

    def transposed(self, multiplier: Array) -> Array:
        self.multiplier.write(multiplier)
        return or_zeros(self.weighted_residual.gradient(self.state), multiplier.size)

    def aim(self, direction: Primal, state_change: Array) -> None:
        for variable, (block, part) in zip(self.formulation.controls, self.controls.split(direction), strict=True):
            variable.change.write(block.filled(part, background=False))
        self.state.change.write(state_change)

    def through_equation(self, multiplier: Array, source: Array) -> list[Array | None]:
        """What a multiplier adds to the derivative by each control, if it solves an adjoint equation with this source."""
        self.multiplier.write(multiplier)
        loads, controls = self.equation.loads, self.formulation.controls
        parts = [add(self.weighted_residual.gradient(each), loads.gradient(each, multiplier)) for each in controls]
        if (moving := self.equation.through_nullspace(multiplier, source)) is not None:
            parts = [
                add(part, moving) if q is self.formulation.shape else part
                for part, q in zip(parts, controls, strict=True)
            ]
        if not self.boundary.controlled:
            return parts
        reaction = source + self.transposed(multiplier)
        return [
            add(part, self.boundary.adjoint(q, reaction))
            for part, q in zip(parts, self.formulation.controls, strict=True)
        ]


@dataclass(eq=False)
class SteadySolution(ExperimentSolution):
    model: SteadyExperiment
    point: Primal
    state: Array
    terms: list[float]
    adjoint_guess: Array | None = field(repr=False)
    value: float = 0.0
    constraints: Sequence[Constrained] = ()
    looseness: float = 0.0

    @property
    def guess(self) -> Guess:
        return Guess(self.state, self.__dict__.get("adjoint", self.adjoint_guess))

    def under(self, penalties: Sequence[Penalty]) -> "SteadySolution":
        if self.looseness:
            return self.model.evaluate(self.point, self.guess, penalties)
        model = self.model
        model.load(self, with_jacobian=False)
        pairs = list(zip(model.limits, loaded(model.limits, penalties), strict=True))
        value = self.objective + sum(limit.terms[0].value() for limit in model.limits)
        met = [limit.met(each) for limit, each in pairs]
        return SteadySolution(model, self.point, self.state, self.terms, self.guess.adjoint, value, met)

    def user_state(self) -> object:
        result = Field(fd.Function(self.model.state.value.space, name=self.model.state.original.name()))
        result.write(self.state)
        return result.function

    def imbalance(self) -> float:
        self.model.load(self, with_jacobian=False)
        return self.model.equation.imbalance()

    @cached_property
    def _source(self) -> Array:
        self.model.load(self, with_jacobian=False)
        return or_zeros(self.model.penalised.gradient(self.model.state), self.state.size)

    @cached_property
    def adjoint(self) -> Array:
        model = self.model
        model.context.count("adjoint_solves", model.level)
        model.load(self, with_jacobian=False)
        guess, self.adjoint_guess = self.adjoint_guess, None
        return model.equation.solve_adjoint(
            guess, self._source, model.transposed, max(self.looseness, model.context.accuracy)
        )

    @cached_property
    def derivative(self) -> Dual:
        model = self.model
        model.load(self, with_jacobian=False)
        parts = model.through_equation(self.adjoint, self._source)
        direct = [model.penalised.gradient(control) for control in model.formulation.controls]
        derivative = model.controls.dual([add(*pair) for pair in zip(parts, direct, strict=True)])
        if count(model.comm, ~np.isfinite(derivative.array)):
            raise SolveError("the derivative is not finite")
        return derivative

    @cached_property
    def _reaction(self) -> Array:
        return self._source + self.model.transposed(self.adjoint)

    def constraint_derivative(self, place: int, multipliers: Array) -> Dual:
        model, limit = self.model, self.model.limits[place]
        model.load(self, with_jacobian=False)
        weights = limit.weights * multipliers[0]
        return self._derivative_of(*(limit.observed.adjoint(each, weights) for each in model.formulation.variables))

    def outputs(self) -> dict[str, float]:
        if self.model.outputs:
            self.model.load(self, with_jacobian=False)
        return {name: each.value() for name, each in self.model.outputs.items()}

    def output_derivative(self, name: str) -> Dual:
        self.model.load(self, with_jacobian=False)
        return self._derivative_of(*map(self.model.outputs[name].gradient, self.model.formulation.variables))

    def _derivative_of(self, source: Array | None, *direct: Array | None) -> Dual:
        """Of a number with these partial derivatives by the loaded state and by each control."""
        model = self.model
        if source is None:
            return model.controls.dual(direct)
        model.context.count("adjoint_solves", model.level)
        adjoint = model.equation.solve_adjoint(None, source, model.transposed, model.context.accuracy)
        return model.controls.dual(list(map(add, model.through_equation(adjoint, source), direct)))

    def set_tangent(self, direction: Primal, accuracy: float) -> Array:
        """Let the forms see this direction, and the state's change along it."""
        model = self.model
        model.load(self)
        model.aim(direction, np.zeros_like(self.state))
        change = model.equation.solve_tangent(Accuracy(accuracy))
        model.state.change.write(change)
        return change

    def tangent_and_curvature(
        self, direction: Primal, accuracy: float = EXACT_ACTION
    ) -> tuple[Array, Array, list[Array | None]]:
        """The state's change, and the changes of dL/du and dL/dq at a fixed adjoint."""
        model, adjoint = self.model, self.adjoint
        change = self.set_tangent(direction, accuracy)
        model.multiplier.write(adjoint)
        by_state, *by_controls = (
            add(model.penalised.hessian(variable), model.weighted_residual.hessian(variable))
            for variable in model.formulation.variables
        )
        pairs = zip(by_controls, model.formulation.controls, strict=True)
        by_controls = [add(part, model.equation.loads.hessian(control, adjoint)) for part, control in pairs]
        if model.boundary.controlled:
            pairs = zip(by_controls, model.formulation.controls, strict=True)
            by_controls = [add(part, model.boundary.second_adjoint(control, self._reaction)) for part, control in pairs]
        return change, or_zeros(by_state, self.state.size), by_controls

    def hessian(self, direction: Primal, accuracy: float = EXACT_ACTION) -> Dual:
        return self._second_order(*self.tangent_and_curvature(direction, accuracy)[1:], accuracy)

    def gauss_newton(self, direction: Primal, accuracy: float = EXACT_ACTION) -> Dual:
        self.set_tangent(direction, accuracy)
        source, *direct = map(Sum(self.model.terms).gauss_newton, self.model.formulation.variables)
        return self._second_order(or_zeros(source, self.state.size), direct, accuracy)

    def _second_order(self, source: Array, direct: Sequence[Array | None], accuracy: float) -> Dual:
        self.model.context.count("hessian_actions", self.model.level)
        return self.pulled_back(source, direct, accuracy)

    def pulled_back(self, source: Array, direct: Sequence[Array | None], accuracy: float) -> Dual:
        """From derivatives by the state and by each control, to the whole derivative by the controls."""
        model = self.model
        multiplier = model.equation.jacobian.solve(-source, Accuracy(accuracy), transpose=True)
        return model.controls.dual(
            [add(*pair) for pair in zip(model.through_equation(multiplier, source), direct, strict=True)]
        )

    def hessian_matrix(self, basis: list[Primal]) -> Array:
        """The Hessian between these directions, from one tangent solve for each and no second adjoint."""
        model = self.model
        model.context.count("hessian_matrices", model.level)
        changes, sources, direct = zip(*map(self.tangent_and_curvature, basis), strict=True)
        through_state = total(model.comm, np.array(changes) @ np.array(sources).T)
        return through_state + np.array([[model.controls.dual(column)(row) for column in direct] for row in basis])

    def _load(self) -> None:
        self.model.load(self)

    def _regularisation(self, direction: Primal) -> Dual:
        model = self.model
        model.load(self, with_jacobian=False)
        model.aim(direction, np.zeros_like(self.state))
        return model.controls.dual(
            [add(*(term.hessian(q) for term in model.terms)) for q in model.formulation.controls]
        )

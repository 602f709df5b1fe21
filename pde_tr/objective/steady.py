"""A steady problem on one mesh: an equation of one stage, from forms that are derived once."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import isfinite

import firedrake as fd
import numpy as np

from pde_tr.backend.interface import Field
from pde_tr.controls.controls import Controls
from pde_tr.controls.displacements import block_for
from pde_tr.equations.adjoint import Multipliers, Solve, Summand, Sweep, sample_with
from pde_tr.equations.chained_equation import ChainedEquation
from pde_tr.equations.integrals import Integrals
from pde_tr.equations.one_way import equation_for
from pde_tr.equations.stage_controls import ControlSum
from pde_tr.equations.stages import Sample, Slots, Stage, TimeStep
from pde_tr.equations.state_equation import StateEquation
from pde_tr.equations.state_projection import StateProjection
from pde_tr.errors import SolveError
from pde_tr.fem.context import Context
from pde_tr.fem.hierarchy import numbered_level
from pde_tr.fem.nodal import add, carry_over, or_zeros
from pde_tr.objective.experiment import Adjoints, Experiment, ExperimentSolution
from pde_tr.objective.model import Guess, Solution
from pde_tr.operators.boundary import Boundary
from pde_tr.operators.operator import Partials
from pde_tr.optimize.vectors import Array, Dual, Primal, count, total
from pde_tr.problem.interpolation import interpolations_in
from pde_tr.problem.residual import form_of
from pde_tr.problem.statement import Statement, as_list, controls_of, is_list
from pde_tr.problem.types import FunctionSpace
from pde_tr.safeguards import ACCURATE_SOLVE
from pde_tr.solvers.linear import Accuracy
from pde_tr.terms.constraints import Constrained, Limit, Penalty, limits_of, loaded
from pde_tr.terms.formulation import Formulation
from pde_tr.terms.term import Sum, Term

SLOT = 1  # of the state: the first would be an initial value


class SteadySweep(Sweep):
    def __init__(self, forms: Formulation, equation: StateEquation, parts: list[Summand]) -> None:
        super().__init__(forms, equation.boundary, parts)
        self.equation = equation

    def through_nullspace(self, multiplier: Array, source: Array) -> Array | None:
        return self.equation.through_nullspace(multiplier, source)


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
        is_chained = bool(interpolations_in(form_of(problem)))
        self.equation = (ChainedEquation if is_chained else equation_for)(forms, self.boundary, context)
        self.loads = self.equation.loads
        self.state_space, self.integrals = self.state.value.space, Integrals(forms, self.equation.form)
        self.projections: dict[FunctionSpace, StateProjection] = {}
        self.loaded: SteadySolution | None = None
        self.set_objective([forms.term(term) for term in as_list(problem.objective)], limits_of(forms))

    def set_objective(self, terms: Sequence[Term], limits: Sequence[Limit]) -> None:
        self.terms, self.limits = terms, limits
        self.penalised = Sum([*terms, *(limit.terms[0] for limit in limits)])
        self.is_derived = self.penalised.is_derived
        samples = [Sample(index, term, 1.0) for index, term in enumerate(self.penalised.terms)]
        self.term_count, self.stage = len(terms), Stage(0.0, 0, 0.0, (), (), (1.0,), SLOT, 1.0, terms=samples)
        self.grid = [TimeStep([self.stage], [])]
        self.sweep = SteadySweep(self.formulation, self.equation, [self.integrals, self.loads])

    def evaluate(
        self, point: Primal, guess: Guess | None = None, penalties: Sequence[Penalty] = (), looseness: float = 0.0
    ) -> "SteadySolution":
        self.context.count("state_solves", self.level)
        self.loaded = None
        self._write_controls(point)
        guess = guess or Guess()
        penalties = loaded(self.limits, penalties)
        accuracy = max(looseness, self.context.accuracy)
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
        return or_zeros(self.integrals.gradients([self.state], multiplier)[0], multiplier.size)

    def aim(self, direction: Primal, state_change: Array) -> None:
        for variable, (block, part) in zip(self.formulation.controls, self.controls.split(direction), strict=True):
            variable.change.write(block.filled(part, background=False))
        self.state.change.write(state_change)

    def retreat(self, solve: Solve, gradient: Partials | None = None) -> tuple[Dual, Multipliers]:
        """The derivative of the objective, or of a number with these partial ones, at what the forms see."""
        total, terms = ControlSum(self.controls), [sample_with(gradient)] if gradient else self.stage.terms
        _, multipliers = self.sweep.retreat(self.grid[0], [], [], total, solve, lambda _: terms)
        return total.dual(), multipliers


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
    def _swept(self) -> tuple[Dual, Multipliers]:
        model, given = self.model, vars(self).get("adjoint")
        model.load(self, with_jacobian=False)
        guess, self.adjoint_guess = self.adjoint_guess, None
        solve = self._first_solver(guess, self.looseness) if given is None else lambda stage, source: given
        derivative, multipliers = model.retreat(solve)
        self.adjoint = multipliers[SLOT][0]
        return derivative, multipliers

    @cached_property
    def adjoint(self) -> Array:
        return self._swept[1][SLOT][0]

    @cached_property
    def derivative(self) -> Dual:
        if count(self.model.comm, ~np.isfinite(self._swept[0].array)):
            raise SolveError("the derivative is not finite")
        return self._swept[0]

    def adjoints(self) -> Adjoints:
        return Adjoints({0: self._swept[1] if self.model.boundary.controlled else {SLOT: (self.adjoint, None)}}, [])

    def _first_solver(self, guess: Array | None, looseness: float) -> Solve:
        """It may do without the whole Jacobian at this point."""
        model = self.model

        def solve(stage: Stage, source: Array) -> Array:
            model.context.count("adjoint_solves", model.level)
            return model.equation.solve_adjoint(guess, source, model.transposed, max(looseness, model.context.accuracy))

        return solve

    def solver(self, accuracy: float | None = None) -> Solve:
        def solve(stage: Stage, source: Array) -> Array:
            self.model.equation.refresh()
            return self.model.equation.jacobian.solve(-source, Accuracy(accuracy or 0.0), transpose=True)

        return self._first_solver(None, 0.0) if accuracy is None else solve

    def backwards(
        self, direction: Primal | None = None, accuracy: float = 0.0
    ) -> Iterator[tuple[int, Slots, Slots | None]]:
        zero = self.model.sweep.zero
        self.model.load(self, with_jacobian=False)
        yield 0, [zero, self.state], None if direction is None else [zero, self.set_tangent(direction, accuracy)]

    def _load_end(self) -> Stage:
        self.model.load(self, with_jacobian=False)
        return self.model.stage

    def set_tangent(self, direction: Primal, accuracy: float) -> Array:
        """Let the forms see this direction, and the state's change along it."""
        model = self.model
        model.load(self)
        model.aim(direction, np.zeros_like(self.state))
        change = model.equation.solve_tangent(Accuracy(accuracy))
        model.state.change.write(change)
        return change

    def tangent_and_curvature(self, direction: Primal, accuracy: float = ACCURATE_SOLVE) -> tuple[Array, Array, Dual]:
        """The state's change, and the changes of dL/du and dL/dq at a fixed adjoint."""
        model, adjoints, total = self.model, self.adjoints().by_step[0], ControlSum(self.model.controls)
        change = self.set_tangent(direction, accuracy)
        by_state, *by_controls = model.sweep.curvature(model.stage, model.stage.terms, adjoints, total)
        total.add(model.stage, by_controls)
        return change, or_zeros(by_state, self.state.size), total.dual()

    def hessian_matrix(self, basis: list[Primal]) -> Array:
        """The Hessian between these directions, from one tangent solve for each and no second adjoint."""
        model = self.model
        model.context.count("hessian_matrices", model.level)
        changes, sources, direct = zip(*map(self.tangent_and_curvature, basis), strict=True)
        through_state = total(model.comm, np.array(changes) @ np.array(sources).T)
        return through_state + np.array([[column(row) for column in direct] for row in basis])

    def _load(self) -> None:
        self.model.load(self)

    def _regularisation(self, direction: Primal) -> Dual:
        model = self.model
        model.load(self, with_jacobian=False)
        model.aim(direction, np.zeros_like(self.state))
        return model.controls.dual(
            [add(*(term.hessian(q) for term in model.terms)) for q in model.formulation.controls]
        )

"""A time-dependent problem on one mesh and time grid: its stages, its terms, and its integration forwards."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import extract_type

from pde_tr.controls.block import Block
from pde_tr.controls.controls import Controls
from pde_tr.controls.displacements import block_for
from pde_tr.equations.in_time.budget import plan
from pde_tr.equations.in_time.conservative import Conservative
from pde_tr.equations.in_time.controls import TimeBlock
from pde_tr.equations.in_time.formulation import Initial, TimeFormulation
from pde_tr.equations.in_time.newmark import Masks, average_acceleration, central_differences
from pde_tr.equations.in_time.rosenbrock import LinearisedForms, Rosenbrock
from pde_tr.equations.in_time.runge_kutta import Traits, steps_of
from pde_tr.equations.in_time.stage_solver import check_index_one, check_nullspaces, orders_of
from pde_tr.equations.in_time.stage_terms import schedule_terms
from pde_tr.equations.in_time.stepper import Stepper
from pde_tr.equations.in_time.waves import CentralDifferences, Newmark, UnstableStep
from pde_tr.equations.stages import Sample, Slots, Stage, handed_on
from pde_tr.errors import ProblemError, SolveError
from pde_tr.fem.context import Context
from pde_tr.fem.hierarchy import numbered_level
from pde_tr.objective.experiment import Experiment
from pde_tr.objective.model import Records, Solution
from pde_tr.operators.interpolant import Nodal
from pde_tr.optimize.vectors import Array, Primal, count
from pde_tr.problem.expressions import boundary_value, depends_on, is_trajectory, label
from pde_tr.problem.parts import constrained, is_function
from pde_tr.problem.residual import form_of
from pde_tr.problem.statement import Control, Statement, as_list, controls_of, is_list
from pde_tr.problem.time_grid import is_explicit, is_integrated, is_wave, slope_order, tableau_of, time_grid
from pde_tr.terms.constraints import Limit, loaded, named_constraints
from pde_tr.terms.point_term import PointTerm
from pde_tr.terms.term import Term


class Integration(Experiment):
    formulation: TimeFormulation
    steps: int
    times: Array

    def __init__(self, problem: Statement, context: Context, depth: int = 0, times: Array | None = None) -> None:
        self.problem, self.context = problem, context
        tableau = None if is_wave(problem) else tableau_of(problem.time.scheme)
        is_rosenbrock = tableau is not None and tableau.points is not None
        self.formulation = forms = (LinearisedForms if is_rosenbrock else TimeFormulation)(problem, strict=depth == 0)
        self.mesh, self.level, self.dofs = forms.mesh, numbered_level(forms.mesh), forms.state.value.space.dim()
        self.state, self.state_space, self.comm = forms.state, forms.state.value.space, forms.mesh.comm
        self.times = time_grid(problem) if times is None else times
        self.steps = len(self.times) - 1
        residual = forms.equation(form_of(problem))
        self.initial, orders = Initial(forms), orders_of(forms, residual)
        self.initials = [self.initial] if tableau else [self.initial, Initial(forms, "initial_rate")]
        self.algebraic = [field for field, order in enumerate(orders) if not order]
        self._check_fields(tableau is None or tableau.damps_stiff_modes)
        if tableau is None or is_rosenbrock:
            self._check_chain_rule(is_rosenbrock)
        check_nullspaces(forms, residual)
        self.by_chain_rule = residual
        stepper: Any
        traits = self._traits(is_rosenbrock)
        if tableau:
            self.grid = steps_of(self.times, tableau, traits)
            stepper = Rosenbrock if is_rosenbrock else Stepper
            if traits.has_differences:
                if not tableau.is_stiffly_accurate and self.algebraic:
                    check_index_one(forms, residual, self.algebraic)
                forms.take_differences(len(self.grid[0].stages[0].earlier), tableau.starts_explicitly)
                residual, stepper = forms.equation(forms.lagged(form_of(problem))), Conservative
        elif is_explicit(problem.time.scheme):
            if min(orders) < 2:
                raise ProblemError(
                    f"time: the explicit scheme needs Dt(..., 2) of every field, but field {orders.index(min(orders))} "
                    "has none. Use the default scheme."
                )
            self.grid, stepper = central_differences(self.times, traits), CentralDifferences
        else:
            self.grid, stepper = average_acceleration(self.times, self._masks(orders), traits), Newmark
        stages = [stage for step in self.grid for stage in step.stages]
        self.terms, self.term_count = schedule_terms(forms, stages, self.times)
        self.is_derived = all(term.is_derived for term in self.terms)
        self.limits = self._limits(stages)
        has_own_steps = tableau is None or (tableau.sees_zigzags and tableau.forgets_stiff_modes)
        has_more_stages = any(stage.is_auxiliary or stage.is_inner for stage in stages)
        if forms.differences or has_more_stages or (traits.has_control_in_time and not has_own_steps):
            context.revised_levels.add(self.level)
        self.controls = Controls([self._block(control) for control in controls_of(problem)], is_list(problem.control))
        carried = len(self.grid[0].outputs)
        combined = sum(len(output) > 1 for output in self.grid[-1].outputs)
        slots = sum(stage.shift is not None for stage in stages) + self.steps * combined
        self.budget = plan(problem.time.memory, self.comm, self.state.value.size, slots, carried, depth)
        if self.budget.checkpoints is not None and depth == 0:
            context.note(
                f"The states exceed the memory budget, so they are recomputed from {self.budget.checkpoints} checkpoints."
            )
        self.keeps_states = self.budget.checkpoints is None
        forms.tables.passes = 0 if forms.shape else len(stages)
        self.stepper: Stepper = stepper(forms, residual, self.controls, context, self.budget.spare)
        self.sweep = self.stepper
        if context.is_linearised:
            lengths = np.diff(self.times)
            self.stepper.solver.solves = slots / (1 + np.count_nonzero(~np.isclose(lengths[1:], lengths[:-1], atol=0)))
        self.loaded: Primal | None = None
        self.has_been_unstable = self.has_hessians = False
        """Whether a Hessian action has been asked for. More will follow, so a gradient's factors are worth keeping."""

    def _traits(self, is_rosenbrock: bool) -> Traits:
        forms, problem = self.formulation, self.problem
        integrated = [operand for term in as_list(problem.objective) for operand in forms.operands(term)]
        operands = forms.operands(form_of(problem)) + [each for each in integrated if not forms.is_steered(each)]
        is_steered = any(control.in_time for control in controls_of(problem))
        running = [getattr(term, "expression", term) for term in as_list(problem.objective) if is_integrated(term)]
        limited = [constrained(each) for each in as_list(problem.constraints) if not slope_order(problem, each)]
        return Traits(
            has_algebraic_rows=bool(self.algebraic),
            has_control_in_time=is_steered,
            has_differences=not is_rosenbrock and any(map(forms.needs_differences, operands)),
            integrates_rates=any(self._has_state(each) or not forms.is_steered(each) for each in integrated),
            integrates_slopes=any(slope_order(problem, each) for each in running),
            integrates_inner_states=is_steered and any(map(self._has_state, running)),
            constrains_inner_states=is_steered and any(map(self._has_state, limited)),
            has_steered_boundary=any(forms.is_steered(boundary_value(bc)) for bc in as_list(problem.bcs)),
        )

    def _has_state(self, target: object) -> bool:
        return any(is_function(each) or depends_on(each, self.problem.state) for each in as_list(target))

    def _limits(self, stages: list[Stage]) -> list[Limit]:
        """Adds their terms to the stages. One on the state holds between the nodes too, where a zigzag would pass it."""
        limits, nodes = [], [stage for stage in stages if stage.node is not None]
        everywhere = sorted([*nodes, *(stage for stage in stages if stage.is_inner)], key=lambda stage: stage.time)
        for name, stated in named_constraints(self.problem):
            has_slopes = slope_order(self.problem, stated)
            places = self._middles if has_slopes else everywhere if self._has_state(constrained(stated)) else nodes
            limit = Limit(stated, name, self.formulation, np.array([stage.time for stage in places]))
            if has_slopes:
                limit.set_steps(self.times)
            else:
                limit.set_nodes(np.array([stage.node is not None for stage in places]))
            if self.algebraic and not has_slopes:  # such a field has no value at the start
                limit.leave_out_start()
            for stage, term, duration in zip(places, limit.terms, limit.durations, strict=True):
                stage.terms.append(Sample(self.term_count, term, duration))
            limits.append(limit)
        return limits

    @cached_property
    def _middles(self) -> list[Stage]:
        """A stage is added halfway through each step, where a control's slope is right to second order."""
        for index, step in enumerate(self.grid):
            end = step.outputs[0]
            mean = ((0, 0.5), *((slot, share / 2) for slot, share in end))
            state = end if self.algebraic and not index else mean
            middle = Stage(self.times[index : index + 2].mean(), index, 0.5, state, (), earlier=step.stages[0].earlier)
            step.stages.append(middle)
        return [step.stages[-1] for step in self.grid]

    def _check_chain_rule(self, is_rosenbrock: bool) -> None:
        """These schemes step the state's own rate. Coefficients that are smooth in time cost them no order."""
        forms, time = self.formulation, self.problem.time.t
        for operand in forms.operands(form_of(self.problem)):
            jumps = any(depends_on(each, time) for each in extract_type(operand, ufl.classes.Condition))
            if jumps or forms.is_steered(operand) or forms.is_nonlinear(operand):
                scheme, cure = (
                    ("a Rosenbrock scheme", "Use the default scheme")
                    if is_rosenbrock
                    else ("a scheme for Dt(u, 2)", "Write a first-order system in a mixed state")
                )
                raise ProblemError(
                    f"time: {scheme} would not conserve what stands inside Dt, since that is nonlinear in the state, "
                    f"jumps in time or has a control in time. {cure}; or, if it is smooth, write out the chain rule."
                )

    def _masks(self, orders: list[int]) -> Masks | None:
        by_unknown = np.repeat(orders, [part.stop - part.start for part in self.state.value.parts])
        return None if min(orders) == 2 else (1.0 * (by_unknown == 0), 1.0 * (by_unknown == 1), 1.0 * (by_unknown == 2))

    def _check_fields(self, damps_stiff_modes: bool) -> None:
        for index, value in enumerate(self.initial.values):
            if value is None and index not in self.algebraic:
                raise ProblemError(f"time: initial[{index}] is None, but that field has a Dt. Give its initial value.")
        if self.algebraic and not damps_stiff_modes:
            raise ProblemError("time: this scheme leaves algebraic fields undetermined at the nodes. Use the default.")

    def _block(self, control: Control) -> Block:
        spatial = block_for(control, self.context)
        if control.in_time:
            return TimeBlock(spatial, self.formulation, self.times, self.grid, self.term_count)
        for key in ("lower", "upper", "start"):
            if depends_on(getattr(control, key), self.problem.time.t) or is_trajectory(getattr(control, key)):
                raise ProblemError(
                    f"{label(control.function)}: {key} varies in time, but it does not. Add in_time=True."
                )
        return spatial

    @cached_property
    def terms_of_controls(self) -> set[Term]:
        """Those of the objective that contain a control or its slope."""
        inputs = [each.value.function for each in self.formulation.inputs]
        read = {term: term.form for term in self.terms}
        read |= {t: t.observed.expression for t in read if isinstance(t, PointTerm) and isinstance(t.observed, Nodal)}
        return {term for term, own in read.items() if own is None or any(depends_on(own, each) for each in inputs)}

    @cached_property
    def _by_chain_rule(self) -> Stepper:
        return Stepper(self.formulation, self.by_chain_rule, self.controls, self.context, 0.0)

    def chain_rule_stepper(self) -> Stepper:
        """For the equation as it stands before time is discretised, at the loaded control."""
        if self.formulation.differences is None:
            return self.stepper
        self._by_chain_rule.point = self.stepper.point
        return self._by_chain_rule

    def notice_new_data(self) -> bool:
        if changed := self.formulation.has_new_data():
            self.stepper.forget_data()
            self.loaded = None
        return changed

    def load(self, solution: Solution) -> None:
        loaded(self.limits, solution.penalties)
        self.set_point(solution.point)

    def set_point(self, point: Primal) -> None:
        if self.loaded is not point:
            self.stepper.set_point(point)
            self.loaded = point

    def start(self) -> Slots:
        self.stepper.enter(self.grid[0].stages[0])
        self.stepper.forget_trend()
        return [each.value() for each in self.initials]

    def _unstable(self, point: Primal, error: UnstableStep) -> Exception:
        """At the start it is the user's mistake. Later it only rejects a step, but may bar the way to the optimum."""
        if not self.formulation.strict:
            return error
        if not count(self.comm, point.array != self.controls.start.array):
            return ProblemError(f"time: {error}.")
        if not self.has_been_unstable:
            self.context.note(f"At a control that was tried, {error}. Bounds on the control can prevent that.")
        self.has_been_unstable = True
        return error

    def integrate(self, point: Primal, values: Array | None = None, earlier: Records | None = None) -> Iterator[Slots]:
        """The slots of each step in turn."""
        self.set_point(point)
        carried = self.start()
        for index, step in enumerate(self.grid):
            try:
                slots = self.stepper.advance(step, carried, values, earlier[index] if earlier else None)
                self.stepper.check_step(step.stages[0], slots, self.times)
            except UnstableStep as error:
                raise self._unstable(point, error) from None
            except SolveError as error:
                self.stepper.solver.forget()
                raise SolveError(f"in the step from t = {self.times[index]:g}, {error}") from None
            yield slots
            carried = handed_on(step, slots)

"""One time step forwards, its tangent, and the solves of its transpose."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property, partial

import ufl

from pde_tr.backend.interface import vector_assembler
from pde_tr.controls.controls import Controls
from pde_tr.equations.adjoint import Solve, Sweep, by_own_slot
from pde_tr.equations.in_time.forecast import Forecast
from pde_tr.equations.in_time.formulation import TimeFormulation
from pde_tr.equations.in_time.matrices import Matrices, fastest
from pde_tr.equations.in_time.runge_kutta import CLOSING
from pde_tr.equations.in_time.stage_solver import Residual, StageSolver
from pde_tr.equations.integrals import Integrals
from pde_tr.equations.stage_controls import ControlSum, StageControls
from pde_tr.equations.stages import Slots, Stage, TimeStep, combine, scaled
from pde_tr.errors import SolveError
from pde_tr.fem.context import Context
from pde_tr.fem.nodal import add, or_zeros
from pde_tr.operators.boundary import Boundary
from pde_tr.optimize.vectors import Array, Primal
from pde_tr.problem.statement import as_list
from pde_tr.solvers.balance import Balance, Sums


class Stepper(Sweep):
    forms: TimeFormulation

    def __init__(
        self, forms: TimeFormulation, residual: ufl.Form, controls: Controls, context: Context, spare: float
    ) -> None:
        bcs = as_list(forms.problem.bcs)
        super().__init__(forms, Boundary(bcs, forms.state.value, forms.controls, forms.expression, forms.at_nodes), [])
        self.form, self.controls, self.context = residual, controls, context
        self.solver = StageSolver(forms, residual, self.boundary.fixed, context, spare)
        self.integrals, self.loads = self._integrals(residual), forms.loads()
        self.parts += [self.integrals, self.loads] if self.loads else [self.integrals]
        self.multiplier = self.integrals.multiplier
        self.boundary_varies = any(map(forms.varies, self.boundary.expressions))
        self.boundary_values: dict[float | None, Array] = {}
        self.trend: Array | None = None
        self.bends: dict[int, Forecast] = defaultdict(partial(Forecast, forms.mesh.comm))
        """By slot: how the rate changes from the stage before."""
        self.later: dict[int, Forecast] = defaultdict(partial(Forecast, forms.mesh.comm))
        """By slot: the multipliers."""

    def forget_trend(self) -> None:
        self.trend = None
        self.bends.clear()

    def forget_data(self) -> None:
        self.solver.forget()
        self.integrals.forget()
        self.boundary_values.clear()

    def _integrals(self, residual: ufl.Form) -> Integrals:
        """Matrices know only the state and its rates, and not the earlier states that some schemes read."""
        forms = self.forms
        is_plain = len(forms.variables) == len(forms.unknowns) + len(forms.inputs)
        may_assemble = (forms.problem.solver_parameters or {}).get("mat_type") != "matfree"
        return fastest(forms, residual, self.context) if is_plain and may_assemble else Integrals(forms, residual)

    def _residual(self) -> Array:
        return or_zeros(add(*[part.residual() for part in self.parts]), self.zero.size)

    def _residual_change(self) -> Array:
        return or_zeros(add(*[part.change() for part in self.parts]), self.zero.size)

    @cached_property
    def transposed(self) -> Callable[[], Array]:
        form = self.solver.by_own_slot(self.integrals.weighted.form, self.forms.state.test)
        return vector_assembler(self.forms.tables(form))

    def _transposed(self, stage: Stage, multiplier: Array) -> Array:
        """The derivative of the residual's product with the multiplier, by the selected stage's own slot."""
        if isinstance(self.integrals, Matrices):
            return self._by_unknowns(stage, multiplier)
        self.multiplier.write(multiplier)
        return self.transposed()

    def _by_unknowns(self, stage: Stage, multiplier: Array) -> Array:
        moving = [each for each, share in zip(self.forms.unknowns, stage.shares, strict=False) if share is not None]
        found = dict(zip(moving, self.gradients(moving, multiplier), strict=True))
        return or_zeros(by_own_slot(stage, [*map(found.get, self.forms.unknowns)]), self.zero.size)

    def check_step(self, stage: Stage, slots: Slots, times: Array) -> None:
        """Raises `SolveError` if the scheme is unstable there."""

    def set_point(self, point: Primal) -> None:
        self.point = self._stage_controls(point, changes=False)
        self.solver.new_point()
        self.integrals.new_point()

    def set_direction(self, direction: Primal) -> None:
        self.direction = self._stage_controls(direction, changes=True)

    def _stage_controls(self, vector: Primal, changes: bool) -> StageControls:
        fields = [each.change if changes else each.value for each in self.forms.inputs]
        return StageControls(self.controls, fields, vector, background=not changes)

    def enter(self, stage: Stage) -> None:
        self.forms.clock[0] = stage.time
        self.point.write(stage)
        if self.forms.interpolants:
            self.forms.interpolants.write_values()

    def _writer(self, stage: Stage, slots: Slots, changes: bool = False) -> Callable[[Array], None]:
        """Writes the stage's state and rates, or their changes, for a value of its own slot."""
        moving = []
        for unknown, combination, share in zip(self.forms.unknowns, stage.known, stage.shares, strict=False):
            field, known = unknown.change if changes else unknown.value, combine(combination, slots)
            if share is None:
                field.write(known if combination else self.zero)
            else:
                moving.append((field, known if combination else None, share))

        def write(own: Array) -> None:
            for field, known, share in moving:
                field.write(scaled(share, own) if known is None else known + share * own)

        return write

    def load(self, stage: Stage, slots: Slots, changes: Slots | None = None) -> None:
        self.enter(stage)
        self.own = slots[stage.slot]
        self._writer(stage, slots)(self.own)
        if changes is not None:
            self.direction.write(stage)
            self._writer(stage, changes, changes=True)(changes[stage.slot])

    def load_values(self, stage: Stage, state: Array, rate: Array) -> None:
        """Any state and rate at the stage's time, whatever the scheme."""
        self.enter(stage)
        self.forms.state.value.write(state)
        self.forms.rate.value.write(rate)

    def advance(
        self, step: TimeStep, carried: Slots, values: Array | None = None, earlier: Slots | None = None
    ) -> Slots:
        """All the step's slots. Its terms are added to `values`. `earlier` holds the slots for a control nearby."""
        slots = list(carried)
        for stage in step.stages:
            self.enter(stage)
            if stage.shift:
                slots.append(self._solve_stage(stage, slots, earlier))
            if values is not None and stage.terms:
                self._writer(stage, slots)(slots[stage.slot])
                for sample in stage.terms:
                    if sample.load_data:
                        sample.load_data()
                    values[sample.index] += sample.weight * sample.term.value()
        return slots

    def _solve_stage(self, stage: Stage, slots: Slots, earlier: Slots | None) -> Array:
        assert stage.shift is not None
        write, solver, tolerance = self._writer(stage, slots), self.solver, self.context.accuracy
        solver.select(stage)

        def residual(own: Array) -> Array:
            write(own)
            return self._residual()

        if not stage.kind:
            guess = self.zero if stage.held is None else stage.held * self._on_boundary(stage, slots[0])
            return solver.root(residual, guess, tolerance)
        if solver.is_constant:
            return solver.root(residual, self._on_boundary(stage, slots[0]), tolerance)
        if stage.kind == CLOSING:  # it only finds the state that the step's rates lead to
            return self._from_afar(stage, residual, -combine(stage.rate, slots) / stage.shift[1])
        if solver.has_users_newton and not self.context.is_linearised:
            # From the last state, as in the user's own time loop: that decides between several roots.
            write(self.zero)
            guess = solver.as_given(self._on_boundary(stage, slots[0]), self.loads.residual())
            return self._from_afar(stage, residual, guess)
        # Extrapolate the rate; of the difference from an earlier solution, if there is one.
        base, bend = earlier[stage.slot] if earlier else self.zero, self.bends[stage.slot]
        known = combine(stage.rate, [new - old for new, old in zip(slots, earlier, strict=False)] if earlier else slots)
        trend = 0.0 if self.trend is None else self.trend + bend.next(self.zero)
        guess = base + (trend - known) / stage.shift[1] if earlier or self.trend is not None else slots[0]
        try:
            own = solver.root(residual, self._on_boundary(stage, guess), tolerance, origin=base)
        except SolveError:
            solver.forget()
            own = self._from_afar(stage, residual, slots[0])
        before, self.trend = self.trend, known + stage.shift[1] * (own - base)
        if before is not None:
            bend.record(self.trend - before)
        return own

    def _from_afar(self, stage: Stage, residual: Residual, guess: Array) -> Array:
        return self.solver.root(residual, self._on_boundary(stage, guess), self.context.accuracy)

    @contextmanager
    def at_boundary(self, stage: Stage, changes: bool = False) -> Iterator[None]:
        def move(to: Stage) -> None:
            if stage.ahead:
                self.enter(to)
                if changes:
                    self.direction.write(to)

        move(stage.ahead or stage)
        yield
        move(stage)

    def _on_boundary(self, stage: Stage, guess: Array) -> Array:
        key = (stage.ahead or stage).time if self.boundary_varies else None
        if not (stage.ahead or self.boundary.controlled or self.boundary.expressions):
            return self.solver.normalised(guess).copy()
        with self.at_boundary(stage):
            if key not in self.boundary_values:
                self.boundary_values[key] = self.boundary.given_values()
            return self.boundary.impose(self.solver.normalised(guess), self.boundary_values[key])

    def _boundary_change(self, stage: Stage) -> Array:
        if not self.boundary.controlled or stage.held is None:
            return self.zero
        with self.at_boundary(stage, changes=True):
            return scaled(stage.held, self.boundary.tangent())

    def defect(self, stage: Stage, slots: Slots) -> Array:
        """What the slots leave of the stage's equation."""
        self.load(stage, slots)
        return self._residual()

    @cached_property
    def _balance(self) -> Balance:
        data_error = partial(self.forms.data_error, self.form)
        return Balance(self._residual, self.forms.state.value, self.boundary.fixed, data_error)

    def balance(self, stage: Stage, slots: Slots) -> Sums | None:
        """Of the stage's data, if its equation is singular."""
        self.enter(stage)
        self.solver.select(stage)
        self._writer(stage, slots)(slots[stage.slot])
        if stage.kind not in self.solver.assembled_for:
            self.solver.refresh()
        nulls = self.solver.jacobian.left_nullspace
        return self._balance(nulls) if nulls else None

    def tangent(self, step: TimeStep, slots: Slots, carried: Slots, tolerance: float) -> Slots:
        changes = list(carried)
        for stage in step.stages:
            if stage.shift:
                self.load(stage, slots)
                self.direction.write(stage)
                write = self._writer(stage, changes, changes=True)

                def residual(own: Array, write: Callable[[Array], None] = write) -> Array:
                    write(own)
                    return self._residual_change()

                self.solver.select(stage)
                changes.append(self.solver.linear(residual, self._boundary_change(stage), tolerance, False, keep=True))
        return changes

    def adjoint_solver(self, tolerance: float, keep: bool, guesses: Mapping[int, Array] | None = None) -> Solve:
        """With `keep`, the factors are worth keeping. The `guesses` are by slot."""

        def solve(stage: Stage, source: Array) -> Array:
            def residual(multiplier: Array) -> Array:
                return source if multiplier is self.zero else source + self._transposed(stage, multiplier)

            assert stage.shift is not None
            self.solver.select(stage)
            # Extrapolate the multiplier, which holds the length of its step; or its difference from a guess.
            later = None if keep or self.solver.is_constant else self.later[stage.slot]
            start = guess = guesses[stage.slot] if guesses else self.zero
            if later and (foretold := later.next(self.zero)) is not self.zero:
                start = start + foretold / stage.shift[-1]
            multiplier = self.solver.linear(residual, start, tolerance, True, keep)
            if later:
                later.record(stage.shift[-1] * (multiplier - guess if guesses else multiplier))
            return multiplier

        return solve

    def through_nullspace(self, multiplier: Array, source: Array) -> Array | None:
        if self.solver.nullspace is None:
            return None
        return self.solver.nullspace.derivative(self.solver.jacobian, self._residual(), self.own, multiplier, source)

    def add_deferred(self, stage: Stage, total: ControlSum) -> None:
        """After the last stage of a sweep: what `add_rest` has only summed so far."""

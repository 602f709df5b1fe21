"""A tape with constraints."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import Any, Protocol

import firedrake as fd
import numpy as np
import ufl
from pyadjoint.optimization.constraints import EqualityConstraint
from pyadjoint.reduced_functional import AbstractReducedFunctional

from pde_tr.errors import ProblemError, SolveError, raise_mistakes
from pde_tr.fem.context import Context
from pde_tr.objective.model import Guess, Solution
from pde_tr.optimize.differences import probe_step, wrong_slope
from pde_tr.optimize.roundoff import inward, magnitudes
from pde_tr.optimize.space import Metric
from pde_tr.optimize.vectors import Array, Dual, Primal, count, length, total
from pde_tr.precision import ROUND_OFF
from pde_tr.problem.statement import Constraint, Statement
from pde_tr.problem.types import Given
from pde_tr.safeguards import ACCURATE_SOLVE, SOLVE_NOISE
from pde_tr.tapes.constraint_functions import ComponentValue, ConstraintFunction, Foreign, Functional
from pde_tr.tapes.model import TapedModel, TapedSolution
from pde_tr.tapes.statement import as_form, mistakes_in
from pde_tr.terms.constraints import Constrained, Limit, NumberLimit, Penalty, Row, loaded
from pde_tr.terms.formulation import Formulation
from pde_tr.terms.regulariser import Regulariser

# [tuned] of the way to the farther bound, or of the control's size: far apart, so that a kink lies between
PROBES = 0.3, 0.9


class Values(Protocol):
    """What one constraint bounds, at one point. Weights and values are laid out as its `Limit`'s."""

    values: Array

    def tangent(self, direction: Primal) -> Array: ...

    def adjoint(self, weights: Array) -> Dual: ...

    def second_adjoint(self, direction: Primal, weights: Array) -> Dual: ...


class ConstrainedTape(TapedModel):
    def __init__(
        self,
        functional: AbstractReducedFunctional,
        bounds: Sequence[tuple[Given, Given]],
        constraints: Sequence[Any],
        context: Context,
    ) -> None:
        super().__init__(functional, bounds, context)
        self.originals = [each.control for each in self.functional.controls]
        stated = [as_form(each, self.originals) for each in constraints]
        names = [f"constraints[{index}]" if len(stated) > 1 else "the constraint" for index in range(len(stated))]
        pairs = list(zip(names, stated, strict=True))
        raise_mistakes([f"{name}: {mistake}" for name, each in pairs for mistake in mistakes_in(each, self)])
        self.constraint_functions: dict[Limit, tuple[ConstraintFunction, int]] = {}
        self.limits = [limit for name, each in pairs for limit in self._limits(each, name)]

    def _limits(self, stated: Any, name: str) -> list[Limit]:
        if not isinstance(stated, Constraint):
            function_of_controls: ConstraintFunction = self._foreign(stated, name)
            stated = Constraint(stated, lower=0.0, upper=0.0 if isinstance(stated, EqualityConstraint) else None)
        elif isinstance(stated.expression, AbstractReducedFunctional):
            function_of_controls = Functional(stated.expression, name, self)
        else:
            return [Limit(stated, name, self.forms)]
        names = [
            name + f", component {index}" * (function_of_controls.size > 1)
            for index in range(function_of_controls.size)
        ]
        limits: list[Limit] = [NumberLimit(stated, each, self.comm) for each in names]
        self.constraint_functions |= {limit: (function_of_controls, index) for index, limit in enumerate(limits)}
        return limits

    def _foreign(self, stated: Any, name: str) -> Foreign:
        """Some classes read the tape, which IPOPT and ROL have just replayed. The others are spared that replay."""
        self.check_recording()
        try:
            function_of_controls = Foreign(stated, name, self)
        except SolveError as error:
            raise SolveError(f"{name} cannot be evaluated at the starting control: {error}.") from None
        point, follows_tape = self._far_from(self.controls.start, PROBES[0]), True
        with suppress(SolveError):
            function_of_controls.follows_tape = False
            alone, function_of_controls.follows_tape = function_of_controls.compute(point), True
            follows_tape = any(
                self.comm.allgather(not np.allclose(alone, function_of_controls.compute(point), ROUND_OFF, 0.0))
            )
        function_of_controls.follows_tape = follows_tape
        return function_of_controls

    @cached_property
    def forms(self) -> Formulation:
        fields = [each for each in self.originals if isinstance(each, fd.Function)]
        nothing = fd.Function(fields[0].function_space())
        return Formulation(Statement(state=nothing, control=fields, residual=ufl.Form([]), objective=()))

    def values_at(self, point: Primal) -> list[Values]:
        readings = {
            function_of_controls: function_of_controls.read(point)
            for function_of_controls, index in self.constraint_functions.values()
            if not index
        }
        return [
            _OfConstraintFunction(readings[found[0]][found[1]])
            if (found := self.constraint_functions.get(each))
            else _OfForm(self, each, point)
            for each in self.limits
        ]

    def evaluate(
        self, point: Primal, guess: Guess | None = None, penalties: Sequence[Penalty] = (), looseness: float = 0.0
    ) -> Any:
        inner = super().evaluate(point, guess, (), looseness)
        return ConstrainedSolution(self, inner, self.values_at(point), loaded(self.limits, penalties))

    def _far_from(self, point: Primal, share: float) -> Primal:
        space = self.controls.space
        sizes = np.where(np.isfinite(space.widths), space.widths / 2, magnitudes(space, point))
        shape = np.random.default_rng(self.comm.rank).uniform(0.5, 1.0, sizes.size)
        return point + inward(space, point, share * shape * sizes)

    def row_of(self, limit: Limit, is_known: bool) -> Row | None:
        """Code does not show whether it is linear, so its derivatives at three points are compared."""
        if limit not in self.constraint_functions:
            return limit.linear_in(self.controls, self.originals)
        (function_of_controls, index), start = self.constraint_functions[limit], self.controls.start
        self.check_recording()
        try:
            first = function_of_controls.read(start)[index]
            row = Row(first.derivative.array, first.value - first.derivative(start))
            far = self._far_from(start, PROBES[1])
            others = () if is_known else (far, self.controls.box.clip(start - PROBES[0] * (far - start)))
            return row if all(_lies_on(first.nearby(each), row) for each in others) else None
        except SolveError:
            return None

    def check_constraints(self, point: Primal, when: str) -> None:
        for limit, (function_of_controls, index) in self.constraint_functions.items():
            try:
                here = function_of_controls.read(point)[index]
                if limit.row is not None and not _lies_on(here, limit.row):
                    raise ProblemError(
                        f"{limit.name} was linear wherever it was probed, but is not everywhere. {when}, its derivative "
                        "is another. Split it at its kink into linear constraints, or make it smooth."
                    )
                there = here.nearby(point + probe_step(here.space, point, self.noise()))
                wrong = wrong_slope(here, there, self.noise())
            except SolveError:
                continue
            if wrong:
                raise ProblemError(
                    f"the derivative of {limit.name} is wrong. {when}, a short step changes its value by "
                    f"{wrong[1]:.4g}, but by the derivative it should be {wrong[2]:.4g}. Check its sign, and that it "
                    "is the assembled derivative and not a gradient field."
                )


def _lies_on(reading: ComponentValue, row: Row) -> bool:
    comm, point = reading.point.comm, reading.point.array
    terms = total(comm, np.abs(row.normal) @ magnitudes(reading.space, reading.point)) + abs(row.offset)
    is_parallel = length(comm, reading.derivative.array - row.normal) <= SOLVE_NOISE * length(comm, row.normal)
    miss = abs(reading.value - row.offset - total(comm, row.normal @ point))
    return bool(is_parallel and miss <= SOLVE_NOISE * terms)


class _OfConstraintFunction(Values):
    def __init__(self, reading: ComponentValue) -> None:
        self.reading, self.comm = reading, reading.point.comm
        self.values = self._owned(reading.value)

    def _owned(self, value: float) -> Array:
        return np.full(int(self.comm.rank == 0), value)

    def tangent(self, direction: Primal) -> Array:
        return self._owned(self.reading.derivative(direction))

    def adjoint(self, weights: Array) -> Dual:
        return float(total(self.comm, weights.sum())) * self.reading.derivative

    def second_adjoint(self, direction: Primal, weights: Array) -> Dual:
        return float(total(self.comm, weights.sum())) * self.reading.hessian(direction)


class _OfForm(Values):
    def __init__(self, model: ConstrainedTape, limit: Limit, point: Primal) -> None:
        self.controls, self.observed, self.point = model.controls, limit.observed, point
        fields = iter(model.forms.controls)
        self.variables = [next(fields) if isinstance(each, fd.Function) else None for each in model.originals]
        self._show()
        self.values = self.observed.value()

    def _show(self, direction: Primal | None = None) -> None:
        for is_change, vector in enumerate([self.point] if direction is None else [self.point, direction]):
            for variable, (block, part) in zip(self.variables, self.controls.split(vector), strict=True):
                if variable is not None:
                    (variable.change if is_change else variable.value).write(block.filled(part, not is_change))

    def tangent(self, direction: Primal) -> Array:
        self._show(direction)
        return self.observed.tangent()

    def adjoint(self, weights: Array) -> Dual:
        self._show()
        return self.controls.dual([self.observed.adjoint(each, weights) if each else None for each in self.variables])

    def second_adjoint(self, direction: Primal, weights: Array) -> Dual:
        self._show(direction)
        return self.controls.dual(
            [self.observed.second_adjoint(each, weights) if each else None for each in self.variables]
        )


@dataclass(eq=False)
class _Acting:
    """A constraint's term of the objective, with its first two derivatives by the constrained values."""

    values: Values
    slope: Array
    curvature: Array


class ConstrainedSolution(Solution):
    model: ConstrainedTape
    point: Primal
    terms: list[float]
    value: float

    def __init__(
        self, model: ConstrainedTape, inner: TapedSolution, values: Sequence[Values], penalties: Sequence[Penalty]
    ) -> None:
        self.model, self.inner, self.values, self.point = model, inner, values, inner.point
        self.terms, self.value, self.looseness = inner.terms, inner.value, inner.looseness
        self.constraints, self.acting = [], list[_Acting]()
        for limit, penalty, each in zip(model.limits, penalties, values, strict=True):
            self.constraints.append(Constrained(limit, penalty, each.values[None]))
            density, slope, curvature = (limit.weights * piece for piece in limit.pieces(penalty, each.values, 0))
            self.value += float(total(model.comm, density.sum()))
            if count(model.comm, (slope != 0) | (curvature != 0)):
                self.acting.append(_Acting(each, slope, curvature))
        if not np.isfinite(self.value) or any(count(model.comm, ~np.isfinite(each.values)) for each in values):
            raise SolveError("a constraint is not finite")

    def under(self, penalties: Sequence[Penalty]) -> Solution:
        if self.looseness:
            return super().under(penalties)
        return ConstrainedSolution(self.model, self.inner, self.values, loaded(self.model.limits, penalties))

    @cached_property
    def derivative(self) -> Dual:
        parts = [each.values.adjoint(each.slope) for each in self.acting]
        return reduce(add, parts, self.inner.derivative)

    def hessian(self, direction: Primal, accuracy: float = ACCURATE_SOLVE) -> Dual:
        action = self.inner.hessian(direction, accuracy)
        for each in self.acting:
            action = action + each.values.adjoint(each.curvature * each.values.tangent(direction))
            action = action + each.values.second_adjoint(direction, each.slope)
        return action

    def gauss_newton(self, direction: Primal, accuracy: float = ACCURATE_SOLVE) -> Dual:
        return self.inner.gauss_newton(direction, accuracy)

    def constraint_derivative(self, place: int, multipliers: Array) -> Dual:
        return self.values[place].adjoint(self.model.limits[place].weights * multipliers[0])

    @cached_property
    def regulariser(self) -> Regulariser:
        return self.inner.regulariser

    def stiff_metrics(self) -> dict[int, Metric]:
        return self.inner.stiff_metrics()

    @property
    def guess(self) -> Guess:
        return self.inner.guess

    def imbalance(self) -> float:
        return self.inner.imbalance()

    def user_state(self) -> object:
        return self.inner.user_state()

"""The space mapping (6.1): the coarse control whose state, control and objective best match the fine ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import firedrake as fd
import numpy as np
import ufl

from pde_tr.backend.interface import Field
from pde_tr.errors import ProblemError
from pde_tr.fem.transfer import Transfer
from pde_tr.levels.level_pair import LevelPair
from pde_tr.levels.levels import forms_of
from pde_tr.objective.family import steady_experiments
from pde_tr.objective.model import Guess, Model, Solution
from pde_tr.objective.steady import SteadyExperiment, SteadySolution
from pde_tr.optimize.plain import Descent
from pde_tr.optimize.space import EXACT
from pde_tr.optimize.vectors import Array, Dual, Primal, total
from pde_tr.problem.expressions import is_number_space, mesh_of
from pde_tr.problem.problem import Problem, changed
from pde_tr.solvers.metric import MatrixMetric, mass_metric

ACCURACY, MAX_ITERATIONS = 1e-6, 30  # as for any run; a least-squares problem that needs more is ill-posed
FROM_FORECAST = 1e-3  # Broyden's image misses by a few per cent of the step, of which this leaves nothing to see


class StateRestriction:
    """The L2 projection of the fields that both states have: those that agree in shape, taken in order."""

    def __init__(self, coarse: SteadyExperiment, fine: SteadyExperiment) -> None:
        low, high = coarse.state.value, fine.state.value
        self.size, self.fine_size, self.comm = low.size, high.size, coarse.comm
        self.fields: list[tuple[int, slice, slice, Transfer, MatrixMetric, MatrixMetric]] = []
        for index, (one, other) in enumerate(zip(low.space, high.space, strict=False)):
            if one.value_shape == other.value_shape and not is_number_space(one) and not is_number_space(other):
                one, other = one.collapse(), other.collapse()
                transfer = coarse.context.prolongations.between(one, other)
                self.fields.append(
                    (
                        index,
                        low.parts[index],
                        high.parts[index],
                        transfer,
                        mass_metric(one, coarse.context),
                        mass_metric(other, fine.context),
                    )
                )
        if not self.fields:
            raise ProblemError(
                "coarse: its state has no field in common with the fine state, so the two cannot be aligned. Put the "
                "fields that they share first, in the same order."
            )

    def __call__(self, state: Array) -> Array:
        result = np.zeros(self.size)
        for _, part, fine_part, transfer, coarse_mass, fine_mass in self.fields:
            result[part] = coarse_mass.solve(transfer.restrict(fine_mass.apply(state[fine_part])), EXACT)
        return result

    def prolong(self, state: Array) -> Array:
        result = np.zeros(self.fine_size)
        for _, part, fine_part, transfer, _, _ in self.fields:
            result[fine_part] = transfer.prolong(state[part])
        return result

    def square(self, state: Array) -> float:
        return float(
            total(self.comm, sum(state[part] @ mass.apply(state[part]) for _, part, _, _, mass, _ in self.fields))
        )


def states_of(solution: Solution) -> list[Array]:
    return [cast(SteadySolution, each).state for each in solution.experiments]


class Alignment:
    """All experiments' states count. Priors and `L1` terms need no coarse model, so the values here are without them."""

    def __init__(self, pair: LevelPair[Model]) -> None:
        self.pair, self.coarse, self.experiments = pair, pair.coarse, forms_of(pair.coarse)
        self.restrictions = self.coarse.each(lambda: [StateRestriction(e.coarse, e.fine) for e in pair.experiments])
        self.targets = [Field(fd.Function(each.state_space)) for each in self.experiments]
        problems = map(_tracking, (each.statement for each in self.experiments), self.restrictions, self.targets)
        self.tracking = steady_experiments(list(problems), self.experiments[0].context, strict=False)
        unbounded = np.full(sum(self.coarse.controls.space.sizes), np.inf)
        self.space = self.coarse.controls.space.boxed(-unbounded, unbounded)
        self.weights = (1.0, 1.0, 0.0)

    def restricted(self, fine: Solution) -> list[Array]:
        return [restrict(state) for restrict, state in zip(self.restrictions, states_of(fine), strict=True)]

    def prolonged(self, states: Sequence[Array]) -> list[Array]:
        return [each.prolong(state) for each, state in zip(self.restrictions, states, strict=True)]

    def square(self, states: Sequence[Array]) -> float:
        pairs = zip(self.restrictions, states, strict=True)
        return sum(self.coarse.joined(lambda: [each.square(state) for each, state in pairs]))

    def __call__(self, fine: Solution, start: Primal | None = None, guess: Guess | None = None) -> Solution:
        """The coarse solution at the image of a fine one."""
        for target, state in zip(self.targets, self.restricted(fine), strict=True):
            target.write(state)
        self.control, self.value = self.pair.project(fine.point), fine.without_priors().value
        for each in self.tracking:
            each.notice_new_data()
        first = self.mismatch(start or self.control, guess, [None] * len(self.tracking))
        descent: Descent[_Mismatch] = Descent(
            self.space, self.space.riesz, ACCURACY if start is None else FROM_FORECAST
        )
        return descent.run(first, MAX_ITERATIONS, self.scale).here.inner.coarse

    @property
    def scale(self) -> float:
        return (
            self.weights[0] * self.square([each.read() for each in self.targets])
            + self.weights[1] * self.space.norm(self.control) ** 2
        )

    def mismatch(self, point: Primal, guess: Guess | None, adjoints: Sequence[Array | None]) -> "_Mismatch":
        """`adjoints` are guesses for the tracking problems."""
        coarse, inner = self.coarse.evaluate(point, guess).without_priors(), self.coarse.for_experiments(point)
        tasks = zip(self.tracking, map(Guess, states_of(coarse), adjoints), strict=True)
        return _Mismatch(
            self, point, coarse, self.coarse.each(lambda: [each.evaluate(inner, first) for each, first in tasks])
        )


def _tracking(stated: Problem, restriction: StateRestriction, target: Field) -> Problem:
    ours, theirs = ufl.split(stated.state), ufl.split(target.function)
    misfits = [ours[index] - theirs[index] for index, *_ in restriction.fields]
    objective = sum(ufl.inner(each, each) for each in misfits) / 2 * fd.dx(mesh_of(stated.state))
    return changed(stated, objective=objective, constraints=())


@dataclass(eq=False)
class _Mismatch:
    alignment: Alignment
    point: Primal
    coarse: Solution
    parts: Sequence[SteadySolution]

    def __post_init__(self) -> None:
        self.tracking = self.alignment.coarse.sum_of(self.point, self.parts, None)

    def nearby(self, point: Primal) -> "_Mismatch":
        return self.alignment.mismatch(point, self.coarse.guess, [each.guess.adjoint for each in self.parts])

    @cached_property
    def value(self) -> float:
        alignment = self.alignment
        squares = (
            2 * self.tracking.value,
            alignment.space.norm(self.point - alignment.control) ** 2,
            (self.coarse.value - alignment.value) ** 2,
        )
        return float(np.dot(alignment.weights, squares) / 2)

    @cached_property
    def derivative(self) -> Dual:
        alignment, (of_state, of_control, of_value) = self.alignment, self.alignment.weights
        derivative = (
            of_control * alignment.space.gram(self.point - alignment.control) + of_state * self.tracking.derivative
        )
        return derivative + of_value * (self.coarse.value - alignment.value) * self.coarse.derivative

    def hessian(self, direction: Primal) -> Dual:
        """Without the coarse objective's own Hessian, as in the paper."""
        of_state, of_control, of_value = self.alignment.weights
        action = of_control * self.alignment.space.gram(direction) + of_state * self.tracking.hessian(direction)
        return action + of_value * self.coarse.derivative(direction) * self.coarse.derivative

"""The space mapping (6.1): the coarse control whose state, control and objective best match the fine ones."""

from dataclasses import dataclass, replace
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl

from pde_tr.backend.interface import Field
from pde_tr.errors import ProblemError
from pde_tr.fem.transfer import Transfer
from pde_tr.levels.level_pair import LevelPair
from pde_tr.models.model import Guess
from pde_tr.models.steady import SteadyModel, SteadySolution
from pde_tr.problem.expressions import is_number_space
from pde_tr.solvers.metric import MatrixMetric, mass_metric
from pde_tr.trust_region.plain import Descent
from pde_tr.trust_region.space import EXACT
from pde_tr.trust_region.vectors import Array, Dual, Primal, total

ACCURACY, MAX_ITERATIONS = 1e-6, 30  # as for any run; a least-squares problem that needs more is ill-posed
FROM_FORECAST = 1e-3  # Broyden's image misses by a few per cent of the step, of which this leaves nothing to see


class StateRestriction:
    """The L2 projection of the fields that both states have: those that agree in shape, taken in order."""

    def __init__(self, coarse: SteadyModel, fine: SteadyModel) -> None:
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


class Alignment:
    def __init__(self, pair: LevelPair[SteadyModel]) -> None:
        self.pair, self.coarse, self.restriction = pair, pair.coarse, StateRestriction(pair.coarse, pair.fine)
        stated = self.coarse.problem
        self.target = Field(fd.Function(stated.state.function_space()))
        ours, theirs = ufl.split(stated.state), ufl.split(self.target.function)
        misfits = [ours[index] - theirs[index] for index, *_ in self.restriction.fields]
        objective = sum(ufl.inner(each, each) for each in misfits) / 2 * fd.dx(self.coarse.mesh)
        self.tracking = SteadyModel(
            replace(stated, objective=objective, constraints=()), self.coarse.context, strict=False
        )
        unbounded = np.full(sum(self.coarse.controls.space.sizes), np.inf)
        self.space = self.coarse.controls.space.boxed(-unbounded, unbounded)
        self.weights = (1.0, 1.0, 0.0)

    def __call__(self, fine: SteadySolution, start: Primal | None = None, guess: Guess | None = None) -> SteadySolution:
        """The coarse solution at the image of a fine one."""
        self.target.write(self.restriction(fine.state))
        self.control, self.value = self.pair.project(fine.point), fine.value
        self.tracking.notice_new_data()
        first = self.mismatch(start or self.control, guess, None)
        descent: Descent[_Mismatch] = Descent(
            self.space, self.space.riesz, ACCURACY if start is None else FROM_FORECAST
        )
        return descent.run(first, MAX_ITERATIONS, self.scale).here.inner.coarse

    @property
    def scale(self) -> float:
        return (
            self.weights[0] * self.restriction.square(self.target.read())
            + self.weights[1] * self.space.norm(self.control) ** 2
        )

    def mismatch(self, point: Primal, guess: Guess | None, tracking_adjoint: Array | None) -> "_Mismatch":
        coarse = self.coarse.evaluate(point, guess)
        return _Mismatch(self, point, coarse, self.tracking.evaluate(point, Guess(coarse.state, tracking_adjoint)))


@dataclass(eq=False)
class _Mismatch:
    alignment: Alignment
    point: Primal
    coarse: SteadySolution
    tracking: SteadySolution

    def nearby(self, point: Primal) -> "_Mismatch":
        return self.alignment.mismatch(point, self.coarse.guess, self.tracking.guess.adjoint)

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

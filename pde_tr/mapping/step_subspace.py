"""The few fine directions in which a step of space mapping can lie, so that its subproblem needs no fine vector.

They are the coarse controls and, with the penalty (6.14), what the coarse level cannot see of the way to the reference
and of the earlier steps. In any other direction the model is flat, or the penalty alone, and that is at its minimum.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pde_tr.fem.hierarchy import are_nested
from pde_tr.levels.level_pair import LevelPair
from pde_tr.objective.model import Model, Solution
from pde_tr.optimize.box import Box
from pde_tr.optimize.feasible import FeasibleSet
from pde_tr.optimize.space import Space, euclidean
from pde_tr.optimize.vectors import Array, Dual, Primal, total
from pde_tr.precision import HALF_DIGITS


class StepSubspace:
    """Coordinates are a coarse control, and then on rank 0 a number for each of the orthonormal `unseen` directions."""

    def __init__(self, pair: LevelPair[Model], directions: Sequence[Primal]) -> None:
        self.pair, self.unseen = pair, list[Primal]()
        fine, coarse = pair.fine.controls.space, pair.coarse.controls.space
        for direction in directions:
            rest = direction - pair.prolong(pair.project(direction))
            for each in self.unseen:
                rest = rest - fine.gram(each)(rest) * each
            if (size := fine.norm(rest)) > HALF_DIGITS * fine.norm(direction):
                self.unseen.append(1 / size * rest)
        self.size, self.numbers = sum(coarse.sizes), len(self.unseen) * (pair.comm.rank == 0)
        unbounded = np.full(self.size + self.numbers, np.inf)
        sizes, metrics = [*coarse.sizes, self.numbers], [*coarse.metrics, euclidean(self.numbers)]
        everything = FeasibleSet.of_box(pair.comm, Box(-unbounded, unbounded))
        self.space = Space(pair.comm, sizes, metrics, [1.0] * len(sizes), everything)

    def padded(self, values: Array) -> Array:
        return np.concatenate([values, np.zeros(self.numbers)])

    def seen(self, coordinates: Primal) -> Primal:
        return coordinates.like(coordinates.array[: self.size])

    def step(self, coordinates: Primal) -> Primal:
        shares = self.pair.comm.bcast(coordinates.array[self.size :])
        terms = (float(share) * each for share, each in zip(shares, self.unseen, strict=True))
        return sum(terms, self.pair.prolong(self.seen(coordinates)))

    def restricted(self, derivative: Dual) -> Dual:
        """The transpose of `step`."""
        numbers = total(self.pair.comm, np.array([derivative.array @ each.array for each in self.unseen]))
        return derivative.like(np.concatenate([self.pair.restrict(derivative).array, numbers[: self.numbers]]))


@dataclass(frozen=True)
class SubspaceModel:
    """The model (6.14) in the subspace's coordinates: Broyden's updates, and the penalty with its slope at the centre."""

    subspace: StepSubspace
    updates: list[tuple[Primal, Dual]]
    penalty: float
    pull: Dual
    centre: Solution

    def mapped(self, step: Primal) -> Primal:
        return sum((weighted(step) * defect for defect, weighted in self.updates), self.subspace.seen(step))

    def transposed(self, derivative: Dual) -> Dual:
        first = derivative.like(self.subspace.padded(derivative.array))
        return sum((derivative(defect) * weighted for defect, weighted in self.updates), first)

    def start(self) -> "SubspaceStep":
        return SubspaceStep(self, Primal(0 * self.pull.array, self.pull.comm), self.centre)


@dataclass(eq=False)
class SubspaceStep:
    model: SubspaceModel
    point: Primal
    coarse: Solution

    def nearby(self, point: Primal) -> "SubspaceStep":
        return SubspaceStep(self.model, point, self.coarse.nearby(self.model.centre.point + self.model.mapped(point)))

    def _penalised(self, step: Primal) -> Dual:
        return self.model.penalty * self.model.subspace.space.gram(step)

    @cached_property
    def value(self) -> float:
        """Less the penalty at the centre."""
        return self.coarse.value + (self.model.pull + 0.5 * self._penalised(self.point))(self.point)

    @cached_property
    def derivative(self) -> Dual:
        return self.model.transposed(self.coarse.derivative) + self.model.pull + self._penalised(self.point)

    def hessian(self, direction: Primal) -> Dual:
        return self.model.transposed(self.coarse.hessian(self.model.mapped(direction))) + self._penalised(direction)


def has_step_subspace(pair: LevelPair[Model]) -> bool:
    """Whether the coarse controls are among the fine ones, with the same norm in which they are projected."""
    blocks = zip(pair.coarse.controls.blocks, pair.fine.controls.blocks, strict=True)
    return all(
        one.control.norm == other.control.norm == "L2" and (one.is_number or are_nested(one.space, other.space))
        for one, other in blocks
    )

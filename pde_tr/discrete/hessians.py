"""The Hessians that quadratic models are made of."""

from collections.abc import Sequence
from math import inf
from typing import Any

import numpy as np

from pde_tr.discrete.controls import Controls
from pde_tr.discrete.level_pair import LevelPair
from pde_tr.discrete.regulariser import regulariser
from pde_tr.errors import ProblemError
from pde_tr.trust_region.model import Hessian, Quadratic, Step
from pde_tr.trust_region.space import EXACT
from pde_tr.trust_region.steihaug import Goal, steihaug
from pde_tr.trust_region.vectors import Dual, Primal, count, total

FEW_NUMBERS, MOST_ASSEMBLED = 10, 500


def should_assemble(controls: Controls, choice: str | None) -> bool:
    if choice is None:
        return len(controls.blocks) <= FEW_NUMBERS and all(block.is_number for block in controls.blocks)
    size = total(controls.comm, sum(block.size for block in controls.blocks))
    if choice == "assembled" and size > MOST_ASSEMBLED:
        raise ProblemError(f'hessian="assembled" would need a solve for each of {size} unknowns. Use "matrix-free".')
    return choice == "assembled"


def assembled(here: Any) -> Hessian:
    """The whole matrix, built on first use (Algorithm 4.3 of the hierarchical paper)."""
    comm, size = here.point.comm, here.point.array.size
    sizes = comm.allgather(size)
    ours = slice(sum(sizes[: comm.rank]), sum(sizes[: comm.rank + 1]))
    basis = [Primal(row[ours].copy(), comm) for row in np.eye(sum(sizes))]
    matrices: list[Any] = []

    def hessian(direction: Primal) -> Dual:
        if not matrices:
            if hasattr(here, "hessian_matrix"):
                matrices.append(here.hessian_matrix(basis))
            else:
                matrices.append(np.array([[action(row) for row in basis] for action in map(here.hessian, basis)]))
        symmetric = (matrices[0] + matrices[0].T) / 2
        return Dual((symmetric @ np.concatenate(comm.allgather(direction.array)))[ours], comm)

    return hessian


def hessian_at(here: Any, assemble: bool) -> Hessian:
    return assembled(here) if assemble else here.hessian


class TwoLevel:
    """The regulariser on the fine level, and all the rest on the coarse one (Algorithms 4.4 and 4.5)."""

    def __init__(
        self, pair: LevelPair, here: Any, below: Any, multiples: Sequence[float] | None, coarse_hessian: Hessian
    ) -> None:
        self.pair, self.here, self.multiples = pair, here, multiples
        self.fine_part, self.coarse_part = regulariser(here, multiples), regulariser(below, multiples)
        self.coarse_hessian = coarse_hessian

    def __call__(self, direction: Primal) -> Dual:
        projected = self.pair.project(direction)
        return self.fine_part(direction) + self.pair.lift(self.coarse_hessian(projected) - self.coarse_part(projected))

    def free_step(self, gradient: Primal, radius: float, forcing: float) -> Step | None:
        """The model's minimiser from a CG on the coarse level alone; `None` if the ball, a bound or a norm forbids that.

        With an L2 regulariser the model splits: into the coarse problem, and a multiple of the identity on the rest.
        """
        fine, coarse, here = self.pair.fine.controls, self.pair.coarse.controls.space, self.here
        block, *others = fine.blocks
        if others or block.times is not None or block.metric is not block.mass or not (self.multiples or [0])[0] > 0:
            return None
        if fine.space.bounded and count(fine.comm, fine.box.binding(here.point, here.derivative)):
            return None
        restricted = self.pair.restrict(here.derivative)
        smooth = steihaug(Quadratic(coarse, restricted, self.coarse_hessian, coarse.riesz), radius, Goal(forcing))
        assert self.multiples is not None
        rough = 1 / self.multiples[0] * (self.pair.prolong(coarse.riesz(restricted, rtol=EXACT)) - gradient)
        vector = self.pair.prolong(smooth.vector) + rough
        is_outside = count(fine.comm, fine.box.seen_from(here.point).clip(vector).array != vector.array) > 0
        if smooth.on_boundary or is_outside or (radius < inf and fine.space.norm(vector) > radius):
            return None
        predicted = smooth.predicted - here.derivative(rough) / 2
        return Step(vector, self.pair.lift(smooth.slope), predicted, smooth.iterations)

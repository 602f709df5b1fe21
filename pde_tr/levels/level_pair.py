"""Moves controls, states and adjoints between two levels of one problem."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np

from pde_tr.controls.block import Block
from pde_tr.fem.hierarchy import have_same_elements
from pde_tr.fem.trajectory import interpolation_in_time
from pde_tr.fem.transfer import Prolongations, Transfer
from pde_tr.levels.degrees import is_lowered
from pde_tr.levels.multipliers import MultiplierTransfer
from pde_tr.objective.model import Guess, Model, Solution
from pde_tr.objective.objective import Guesses
from pde_tr.optimize.vectors import Array, Dual, Primal, rows_in_cache
from pde_tr.safeguards import EXACT_SOLVE
from pde_tr.terms.constraints import Penalty
from pde_tr.terms.prior import PriorTerm

M = TypeVar("M", bound=Model, covariant=True)
SMOOTH = 1e-2  # [tuned] of the prior's slope: two levels differ by more


def are_levels_of_one_problem(coarse: Model, fine: Model, nested: bool = True) -> bool:
    shapes = [(type(each), len(each.controls.blocks), len(each.limits)) for each in (coarse, fine)]
    if shapes[0] != shapes[1] or not fine.has_levels:
        return False
    pairs = zip(coarse.controls.blocks, fine.controls.blocks, strict=True)
    fields = [(one, other) for one, other in pairs if not (one.is_number and other.is_number)]
    # A control on a mesh of its own may get a new copy of that mesh with each level.
    spaces = [(one.space, other.space) for one, other in fields if not _is_a_copy(one, other, fine)]
    spaces += [] if fine.state_space is None else [(coarse.state_space, fine.state_space)]
    meshes_up_to = fine.context.prolongations.meshes_up_to
    return all(have_same_elements(*pair) or is_lowered(*pair) for pair in spaces) and (
        not nested
        or all(one.mesh() in meshes_up_to(other.mesh()) for pair in spaces for one, other in zip(*pair, strict=True))
    )


def _is_a_copy(one: Block, other: Block, fine: Model) -> bool:
    return (
        other.mesh is not fine.mesh
        and have_same_elements(one.space, other.space)
        and one.space.dim() == other.space.dim()
    )


class _BlockTransfer:
    """One control's prolongation in space and in time, and its transpose."""

    def __init__(self, coarse: Block, fine: Block, prolongations: Prolongations) -> None:
        self.low, self.high = coarse.spatial, fine.spatial
        self.in_space = None if self.high.is_number else prolongations.between(self.low.space, self.high.space)
        self.in_time = (
            None if coarse.times is None or fine.times is None else interpolation_in_time(coarse.times, fine.times)
        )
        is_table = self.in_time is not None and self.in_space is not None
        self.rows = rows_in_cache(self.high.comm, self.high.values.size) if is_table else 0

    def _in_parts(self, transfer: Callable[[Array], Array], table: Array) -> Array:
        """At all times at once, a control on a boundary would fill in a table as large as all the states."""
        if not self.rows:
            return transfer(table)
        return np.concatenate([transfer(table[first : first + self.rows]) for first in range(0, len(table), self.rows)])

    def prolong(self, values: Array, background: bool) -> Array:
        if self.in_time is not None:
            values = values.reshape(self.in_time.shape[1], self.low.size)
        if in_space := self.in_space:
            values = self._in_parts(
                lambda rows: in_space.prolong(self.low.filled(rows, background))[..., self.high.index], values
            )
        return values if self.in_time is None else (self.in_time @ values).reshape(-1)

    def restrict(self, dual: Array) -> Array:
        if self.in_time is not None:
            dual = self.in_time.T @ dual.reshape(self.in_time.shape[0], self.high.size)
        if in_space := self.in_space:
            dual = self._in_parts(
                lambda rows: in_space.restrict(self.high.filled(rows, False))[..., self.low.index], dual
            )
        return dual.reshape(-1)


class LevelPair(Generic[M]):
    def __init__(self, coarse: M, fine: M) -> None:
        self.coarse, self.fine, self.comm = coarse, fine, fine.controls.comm

    @cached_property
    def transfers(self) -> list[_BlockTransfer]:
        pairs = zip(self.coarse.controls.blocks, self.fine.controls.blocks, strict=True)
        return [_BlockTransfer(low, high, self.fine.context.prolongations) for low, high in pairs]

    def prolong(self, direction: Primal, background: bool = False) -> Primal:
        parts = zip(self.transfers, self.coarse.controls.split(direction), strict=True)
        return Primal(np.concatenate([transfer.prolong(part, background) for transfer, (_, part) in parts]), self.comm)

    def restrict(self, derivative: Dual) -> Dual:
        """The transpose of `prolong`."""
        parts = zip(self.transfers, self.fine.controls.split(derivative), strict=True)
        return Dual(np.concatenate([transfer.restrict(part) for transfer, (_, part) in parts]), self.comm)

    def project(self, direction: Primal, rtol: float = EXACT_SOLVE) -> Primal:
        """The L2 projection onto the coarse level."""
        return self.coarse.controls.l2.riesz(self.restrict(self.fine.controls.l2.gram(direction)), rtol=rtol)

    def lift(self, derivative: Dual, rtol: float = EXACT_SOLVE) -> Dual:
        """The transpose of `project`."""
        return self.fine.controls.l2.gram(self.prolong(self.coarse.controls.l2.riesz(derivative, rtol=rtol)))

    def growth_of_dual_norm(self) -> float:
        """From the coarse level to the fine, for a smooth derivative. A norm such as l2 changes with the mesh."""
        if all(block.is_number or block.control.norm in ("L2", "H1") for block in self.fine.controls.blocks):
            return 1.0
        coarse = self.coarse.controls
        smooth = coarse.l2.gram(
            Primal(np.repeat([0.0 if b.is_number else 1.0 for b in coarse.blocks], coarse.space.sizes), self.comm)
        )
        return self.fine.controls.space.dual_norm(self.lift(smooth)) / coarse.space.dual_norm(smooth)

    def prolong_point(self, point: Primal) -> Primal:
        return self.fine.controls.snap(self.prolong(point, background=True))

    @cached_property
    def _priors(self) -> dict[int, tuple[PriorTerm, PriorTerm]]:
        """Those that would see the kinks of a prolonged field, by control."""
        low, high = self.coarse.priors, self.fine.priors
        if not high:
            return {}
        pairs = zip(self.coarse.controls.blocks, self.fine.controls.blocks, strict=True)
        sizes = [self.comm.allreduce(many.size - few.size) for few, many in pairs]
        return {i: (low[i], each) for i, each in high.items() if i in low and each.masses is not None and sizes[i]}

    def prolong_smoothly(self, vector: Primal, is_point: bool = False) -> Primal:
        """Under a Matérn prior, the field that has the same slope of the prior."""
        if self._priors and not self.fine.controls.l1:
            return self.under_priors(vector, is_point, SMOOTH)
        return self.prolong(vector, background=is_point)

    def under_priors(self, vector: Primal, is_point: bool, rtol: float) -> Primal:
        found = self.prolong(vector, background=is_point)
        for index, (low, high) in self._priors.items():
            below, above = (each.controls.space.blocks[index] for each in (self.coarse, self.fine))
            slope = low.precision.apply(vector.array[below] - is_point * low.mean)
            lifted = high.masses * self.transfers[index].prolong(slope / low.masses, False)
            found.array[above] = is_point * high.mean + high.precision.solve(lifted, rtol)
        return found

    @cached_property
    def states(self) -> Transfer:
        return self.fine.context.prolongations.between(self.coarse.state_space, self.fine.state_space)

    @cached_property
    def multipliers(self) -> list[MultiplierTransfer]:
        pairs = zip(self.coarse.limits, self.fine.limits, strict=True)
        return [MultiplierTransfer(low, high, self.fine.context.prolongations) for low, high in pairs]

    def penalties(self, below: Solution, frozen: bool = False) -> list[Penalty]:
        """With `frozen`, the finer level's objective becomes the Lagrangian with the multipliers from below."""
        pairs = zip(self.multipliers, below.constraints, strict=True)
        return [transfer.freeze(each) if frozen else transfer.spread(each) for transfer, each in pairs]

    @cached_property
    def experiments(self) -> list["LevelPair[Any]"]:
        return [LevelPair(*pair) for pair in zip(self.coarse.experiments, self.fine.experiments, strict=True)]

    def prolong_guess(self, guess: Guess) -> Guess:
        """Not a time integration's stages: a step's own extrapolation is as good."""
        if not self.fine.experiments:  # a tape knows its solves, and prolongs theirs
            return guess
        if isinstance(guess, Guesses):
            pairs = zip(self.experiments, guess.parts, strict=True)
            return Guesses(parts=[each and pair.prolong_guess(each) for pair, each in pairs])
        state, adjoint = (None if part is None else self.states.prolong(part) for part in (guess.state, guess.adjoint))
        return Guess(state, adjoint)

    def carried_up(self, below: Solution, point: Primal | None = None, looseness: float = 0.0) -> Solution:
        """The finer level's solution, from the coarse control, state, adjoint and multipliers."""
        point = point or self.fine.controls.snap(self.prolong_smoothly(below.point, is_point=True))
        return self.fine.evaluate(point, self.prolong_guess(below.guess), self.penalties(below), looseness)

    def linearise(self, here: Solution) -> Solution:
        """The coarse level at the projection of a fine solution."""
        penalties = [transfer.gather(each) for transfer, each in zip(self.multipliers, here.constraints, strict=True)]
        return self.coarse.linearised(self.coarse.controls.space.clip(self.project(here.point)), penalties, here)

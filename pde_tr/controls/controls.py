"""Between the user's controls and the optimiser's vectors."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from pde_tr.controls.block import Block
from pde_tr.errors import ProblemError
from pde_tr.optimize.box import Box
from pde_tr.optimize.coupled import Coupled
from pde_tr.optimize.feasible import FeasibleSet
from pde_tr.optimize.orthants import Orthants
from pde_tr.optimize.polytope import Polytope
from pde_tr.optimize.space import Space
from pde_tr.optimize.vectors import Array, Dual, Primal, count, largest
from pde_tr.problem.types import Taped


class Controls:
    """All the controls of a problem on one mesh, as one vector."""

    def __init__(self, blocks: Sequence[Block], listed: bool) -> None:
        self.blocks, self.listed, self.comm = blocks, listed, blocks[0].comm
        self.ends = np.cumsum([block.size for block in blocks])[:-1]
        self.are_numbers = all(block.is_number for block in blocks)
        self.l1: Orthants | Coupled | None = None

    def restrict(self, polytope: Polytope | None = None, l1: Orthants | Coupled | None = None) -> None:
        """Add the `L1` terms, and then the linear constraints."""
        self.l1 = l1 or self.l1
        self.feasible = FeasibleSet(polytope or self.feasible.polytope, self.l1)
        if "space" in self.__dict__:
            self.space = replace(self.space, feasible=self.feasible)

    @cached_property
    def feasible(self) -> FeasibleSet:
        return FeasibleSet.of_box(self.comm, self.box)

    @cached_property
    def box(self) -> Box:
        bounds = [_ordered(block, *block.bounds()) for block in self.blocks]
        return Box(*(np.concatenate(side) for side in zip(*bounds, strict=True)))

    @cached_property
    def space(self) -> Space:
        sizes, metrics = [block.size for block in self.blocks], [block.metric for block in self.blocks]
        components = [block.components for block in self.blocks]
        return Space(self.comm, sizes, metrics, [1.0] * len(sizes), self.feasible, components)

    @cached_property
    def regular(self) -> Space:
        return replace(self.space, metrics=[block.regular for block in self.blocks])

    @cached_property
    def l2(self) -> Space:
        return replace(self.space, metrics=[block.mass for block in self.blocks])

    @cached_property
    def unclipped_start(self) -> Primal:
        parts = [block.start() for block in self.blocks]
        for block, part in zip(self.blocks, parts, strict=True):
            if count(self.comm, ~np.isfinite(part)):
                raise ProblemError(f"{block.name}: its starting value is not finite everywhere. Give a finite one.")
        return self.primal(parts)

    @property
    def start(self) -> Primal:
        return self.box.clip(self.unclipped_start)

    def tidy(self, point: Primal) -> Primal:
        return self.box.clip(self.tidy_direction(point))

    def tidy_direction(self, direction: Primal) -> Primal:
        return self.primal([block.tidy(part) for block, part in self.split(direction)])

    def tidy_transposed(self, dual: Dual) -> Dual:
        return dual.like(np.concatenate([block.tidy_transposed(part) for block, part in self.split(dual)]))

    def snap(self, point: Primal) -> Primal:
        """Feasible, and back on the bounds and kinks that the round-off of an interpolation has moved it off."""
        sizes = self.primal([np.full(part.size, largest(self.comm, part)) for _, part in self.split(point)])
        point = self.box.snap(point, 1e-13 * sizes.array)
        return point if self.feasible.is_box else self.feasible.snap(self.space, point, sizes)

    def split(self, vector: Primal | Dual) -> list[tuple[Block, Array]]:
        return list(zip(self.blocks, np.split(vector.array, self.ends), strict=True))

    def primal(self, parts: Sequence[Array]) -> Primal:
        return Primal(np.concatenate(parts), self.comm)

    def dual(self, parts: Sequence[Array | None]) -> Dual:
        """From derivatives by all the entries of each `Function`."""
        pairs = zip(self.blocks, parts, strict=True)
        return Dual(
            np.concatenate([np.zeros(b.size) if part is None else part[b.index] for b, part in pairs]), self.comm
        )

    def to_user(self, point: Primal, background: bool = True) -> list[Taped]:
        return [block.to_user(part, background) for block, part in self.split(point)]

    def from_user(self, values: Sequence[Taped]) -> Array:
        return np.concatenate([block.from_user(value) for block, value in zip(self.blocks, values, strict=True)])


def _ordered(block: Block, lower: Array, upper: Array) -> tuple[Array, Array]:
    wrong = ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)
    if count(block.comm, wrong) == 0:
        return lower, upper
    first = int(np.argmax(wrong)) if wrong.any() else -1
    place = block.place(first)
    found = f"lower={lower[first]:g} is not at or below upper={upper[first]:g}{place}" if first >= 0 else None
    found = next(filter(None, block.comm.allgather(found)))
    raise ProblemError(f"{block.name}: {found}, so no control is feasible. Correct or swap the bounds.")

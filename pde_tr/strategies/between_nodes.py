"""Bounds hold at the nodes. A design of a higher degree may pass them in between, and then the run says so."""

from collections.abc import Iterator

import firedrake as fd
import numpy as np

from pde_tr.controls.block import Block
from pde_tr.fem.nodal import nodal_values
from pde_tr.objective.model import Solution
from pde_tr.optimize.plan import Reviser
from pde_tr.optimize.state import State
from pde_tr.optimize.vectors import Array, largest
from pde_tr.problem.types import FunctionSpace
from pde_tr.terms.constraints import FIELD_TOLERANCE

SAMPLES = 3  # for each interval between nodes, which finds all but a ninth of a parabola's overshoot


class BetweenNodes(Reviser[Solution]):
    def remarks(self, state: State[Solution]) -> list[str]:
        controls, box = state.here.model.controls, state.here.space.box
        parts = (controls.split(state.here.point.like(each)) for each in (state.here.point.array, box.lower, box.upper))
        return [
            f"The {block.name} keeps its bounds at its nodes, but passes them by {excess:.2g} in between. If the forms "
            "need them everywhere, use DG0 or CG1."
            for (block, values), (_, lower), (_, upper) in zip(*parts, strict=True)
            if (excess := max(_excesses(block, values, lower, upper), default=0.0))
            > FIELD_TOLERANCE * largest(block.comm, upper - lower)
        ]


def _excesses(block: Block, values: Array, lower: Array, upper: Array) -> Iterator[float]:
    for beyond in (lower - values, values - upper):
        for field in block.to_user(beyond, background=False).subfunctions if _is_curved(block) else ():
            yield largest(block.comm, np.maximum(nodal_values(field, _finer(field.function_space()), block.name), 0.0))


def _degree(space: FunctionSpace) -> int:
    return int(np.max(space.ufl_element().degree()))


def _is_curved(block: Block) -> bool:
    """The nodes of a discontinuous linear element may lie inside the cell, too."""
    return any(_degree(each) > (each.ufl_element().family() in ("Lagrange", "Q")) for each in block.space)


def _finer(space: FunctionSpace) -> FunctionSpace:
    element = fd.FunctionSpace(space.mesh(), "DG", SAMPLES * _degree(space), variant="equispaced").ufl_element()
    shape = space.value_shape
    return (
        fd.TensorFunctionSpace(space.mesh(), element, shape=shape) if shape else fd.FunctionSpace(space.mesh(), element)
    )

"""The unknowns of a `Shape`: the displacements of the nodes that are not fixed."""

from functools import cached_property

import firedrake as fd
import numpy as np

from pde_tr.backend.interface import local_nodes, owned_nodes
from pde_tr.fem.context import Context
from pde_tr.fem.gram import cell_volumes
from pde_tr.fem.motion import at_rest
from pde_tr.models.control_block import Block
from pde_tr.problem.displacement import Displacement
from pde_tr.problem.statement import Control
from pde_tr.trust_region.vectors import Mask, total


class ShapeBlock(Block):
    def __init__(self, control: Control, context: Context) -> None:
        space = control.function.function_space()
        is_fixed = np.zeros(local_nodes(space), dtype=bool)
        for marker in control.function.fixed:
            is_fixed[fd.DirichletBC(space, 0, marker).nodes] = True
        self.is_fixed = is_fixed[: owned_nodes(space)]
        """By node."""
        super().__init__(control, context, np.repeat(self.is_fixed, space.block_size))
        self.name = "the shape"

    @cached_property
    def extent(self) -> float:
        """The mesh's size, as a length."""
        with at_rest(self.mesh):
            return float(total(self.comm, cell_volumes(self.mesh).sum()) ** (1 / self.mesh.geometric_dimension))

    @cached_property
    def components(self) -> list[Mask]:
        """They all are lengths."""
        return []


def block_for(control: Control, context: Context) -> Block:
    return (ShapeBlock if isinstance(control.function, Displacement) else Block)(control, context)

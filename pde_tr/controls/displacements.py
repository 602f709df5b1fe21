"""The unknowns of a `Shape`: the displacements of the nodes that are not fixed."""

from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np

from pde_tr.backend.interface import owned_nodes
from pde_tr.controls.block import Block
from pde_tr.errors import ProblemError
from pde_tr.fem.coarsening.renewal import renewal_of
from pde_tr.fem.context import Context
from pde_tr.fem.gram import cell_volumes
from pde_tr.fem.motion import at_rest
from pde_tr.fem.planes import Planes, nodes_on, normal_of
from pde_tr.optimize.vectors import Array, Mask, total
from pde_tr.problem.displacement import Displacement, Marker
from pde_tr.problem.expressions import mesh_of
from pde_tr.problem.statement import Control
from pde_tr.problem.types import Given


@dataclass(frozen=True, eq=False, kw_only=True)
class HeldShape(Control):
    is_held: Mask
    """By node: those that stay besides the fixed ones."""


class ShapeBlock(Block):
    def __init__(self, control: Control, context: Context) -> None:
        space = control.function.function_space()
        self.is_fixed = np.zeros(owned_nodes(space), dtype=bool)
        """By node."""
        for marker in control.function.fixed:
            self.is_fixed |= nodes_on(space, marker)
        self.is_held = ~self.is_fixed & (isinstance(control, HeldShape) and control.is_held)
        self.is_fixed |= self.is_held
        super().__init__(control, context, np.repeat(self.is_fixed, space.block_size))
        self.name = "the shape"
        self.normals: dict[Marker, Array] = {}
        """Of the boundaries along which nodes slide, by label."""
        for label in control.function.sliding:
            if (normal := normal_of(self.mesh, label)) is None:
                raise ProblemError(
                    f"Shape: sliding: the facets with the label {label} are no flat part of the boundary. Give each flat "
                    "part a label of its own, and put curved ones into fixed."
                )
            self.normals[label] = normal

    @cached_property
    def planes(self) -> Planes:
        return Planes(self.space, self.normals, ~self.is_fixed)

    def carried(self, value: Given, what: str) -> Array:
        """A new mesh has the shape that was reached before it was made, so an earlier displacement is spent."""
        origin = renewal_of(self.mesh)
        is_spent = origin and isinstance(value, fd.Function) and renewal_of(mesh_of(value)) != origin
        return np.zeros(self.size) if is_spent else super().carried(value, what)

    def filled(self, unknowns: Array, background: bool = True) -> Array:
        """The unknowns of a node that slides have a component that nothing reads."""
        return super().filled(self.planes.within(unknowns), background)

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

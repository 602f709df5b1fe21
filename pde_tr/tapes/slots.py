"""The values, tangents and adjoints that a tape's block variables hold, as arrays, and the kind of the present sweep."""

from collections.abc import Collection, Hashable

import firedrake as fd
import numpy as np
from firedrake.adjoint_utils.checkpointing import disk_checkpointing
from pyadjoint.block_variable import BlockVariable

from pde_tr.backend.interface import Field
from pde_tr.backend.internals.tapes import ArrayCheckpoint, source_of, stored
from pde_tr.optimize.vectors import Array
from pde_tr.problem.expressions import is_number_space, mesh_of


class Slots:
    """The tape's own `+=` builds a kernel at each call, and on a small mesh a new `Function` costs more than a solve.

    So stand-ins hand each other plain arrays, which none of them changes.
    """

    def __init__(self, reached: Collection[int], keeps: bool) -> None:
        """`reached` has the ids of the variables that depend on a control."""
        self.reached, self.keeps = reached, keeps
        """Whether anything may be kept for each block. A tape with checkpoints has no room for that."""
        self.shared: set[int] = set()
        """The ids of the variables whose derivatives Firedrake's own blocks or the user read."""
        self.visible: set[int] = set()
        """Those whose checkpoints a user's callback finds through their `Function`s."""
        self.accuracy = 0.0
        """Of the present sweep's solves."""
        self.expects_actions = False
        """Whether Hessian actions are likely at the next point, so that its factors will be made in any case."""
        self.is_gradient = True
        """Otherwise an adjoint sweep is one of many with other sources, and leaves nothing for a Hessian action."""
        self.has_offsets = True
        """Whether the integrals of a coarse tape add theirs."""
        self.fields: dict[int, Field] = {}
        self.made: dict[tuple[int, str], Field] = {}
        """By variable and slot: the last `Function` that was made for a shared derivative."""
        self.layouts: dict[Hashable, Field] = {}

    def layout(self, variable: BlockVariable) -> Field:
        if (space := variable.output.function_space()) not in self.layouts:
            self.layouts[space] = Field(fd.Function(space))
        return self.layouts[space]

    def value(self, variable: BlockVariable) -> Array:
        source = source_of(variable)
        if source is not variable and is_number_space(source.output.function_space()):  # a number, assigned to a field
            return np.full(self.layout(variable).size, self.number(source))
        if type(checkpoint := source.checkpoint) is ArrayCheckpoint:
            return checkpoint.values
        if (field := self.fields.get(id(source))) is None or field.function is not checkpoint:
            field = Field(source.saved_output)
            if self.keeps:
                self.fields[id(source)] = field
        return field.read()

    def number(self, variable: BlockVariable) -> np.float64:
        """On all ranks."""
        if not isinstance(variable.output, fd.Function):
            return np.float64(float(variable.saved_output))
        values, comm = self.value(variable), mesh_of(variable.output).comm
        return np.float64((values if comm.size == 1 else comm.bcast(values))[0])

    def store(self, variable: BlockVariable, values: Array) -> None:
        is_read = id(variable) in self.visible or disk_checkpointing()
        variable.checkpoint = (stored if is_read else ArrayCheckpoint)(values, variable.output)

    def read(self, variable: BlockVariable, slot: str) -> Array | None:
        value = getattr(variable, slot)
        if value is None or type(value) is np.ndarray:
            return value
        return (self._made_for(variable, slot) or Field(value)).read()

    def _made_for(self, variable: BlockVariable, slot: str) -> Field | None:
        field = self.made.get((id(variable), slot))
        return field if field and field.function is getattr(variable, slot) else None

    def take(self, variable: BlockVariable, slot: str) -> Array | None:
        """An adjoint has one reader, the block that has made its variable."""
        values = self.read(variable, slot)
        if id(variable) not in self.shared:
            setattr(variable, slot, None)
        return values

    def add(self, variable: BlockVariable, slot: str, values: Array | None) -> None:
        if values is None:
            return
        if (earlier := self.read(variable, slot)) is not None:
            values = earlier + values
        if id(variable) not in self.shared:
            setattr(variable, slot, values)
        elif field := self._made_for(variable, slot):
            field.write(values)
        else:  # each sweep begins with none, and gets a new one, since a user's callback may keep the last
            space = variable.output.function_space()
            (field := Field(fd.Function(space if slot == "tlm_value" else space.dual()))).write(values)
            setattr(variable, slot, field.function)
            if self.keeps:
                self.made[id(variable), slot] = field

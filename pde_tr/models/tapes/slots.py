"""The tangents and adjoints that a tape's block variables hold, as arrays, and the accuracy of the present sweep."""

from collections.abc import Collection

import firedrake as fd
from pyadjoint.block_variable import BlockVariable

from pde_tr.backend.interface import Field
from pde_tr.trust_region.vectors import Array


class Slots:
    """The tape's own `+=` builds a kernel at each call, and on a small mesh a new `Function` costs more than a solve."""

    def __init__(self, controls: Collection[int]) -> None:
        """`controls` has the ids of their block variables. Those get new objects, since a user's callback may keep them."""
        self.controls, self.accuracy = controls, 0.0
        self.fields: dict[tuple[int, str], Field] = {}

    def read(self, variable: BlockVariable, slot: str) -> Array | None:
        if (value := getattr(variable, slot)) is None:
            return None
        own = self.fields.get((id(variable), slot))
        return (own if own and own.function is value else Field(value)).read()

    def add(self, variable: BlockVariable, slot: str, values: Array | None) -> None:
        if values is None:
            return
        key, earlier = (id(variable), slot), self.read(variable, slot)
        if key not in self.fields or id(variable) in self.controls:
            space = variable.output.function_space()
            self.fields[key] = Field(fd.Function(space if slot == "tlm_value" else space.dual()))
        self.fields[key].write(values if earlier is None else earlier + values)
        setattr(variable, slot, self.fields[key].function)

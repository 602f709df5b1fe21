"""A form's kernels, run on values that were gathered from a few entities."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from pyop2 import op2
from pyop2.datatypes import IntType
from pyop2.global_kernel import compile_global_kernel

from pde_tr.backend.fast.loops import checked_assembler
from pde_tr.backend.fast.storage import Field, is_global
from pde_tr.backend.numbers import AS_ONE
from pde_tr.optimize.vectors import Array, Indices


def can_sample(integral: ufl.Integral) -> bool:
    return True


def storage_keys(field: Field) -> list[int]:
    return [dat._kernel_args_[0] for dat in field.dats]


class Gatherer:
    """Reads what a form's kernel would read on some entities."""

    def __init__(self, loop: Any, entities: Indices) -> None:
        self.sources: dict[int, tuple[Any, Any]] = {}
        for argument in loop.arguments[1:]:
            dat, nodes = getattr(argument.data, "_parent", argument.data), getattr(argument, "map_", None)
            rows = slice(None) if is_global(dat) else entities if nodes is None else nodes.values_with_halo[entities]
            self.sources[dat._kernel_args_[0]] = dat, rows

    @staticmethod
    def _read(dat: Any, rows: Indices) -> Array:
        if not is_global(dat) and dat.comm.size > 1:
            dat.global_to_local_begin(op2.READ)
            dat.global_to_local_end(op2.READ)
        return dat._data[rows].flatten()

    def __call__(self) -> dict[int, Array]:
        return {key: self._read(*source) for key, source in self.sources.items()}

    def like(self, read: Field, other: Field) -> dict[int, Array]:
        """By field, the values of another function where those of one that the form contains are read."""
        pairs = enumerate(zip(storage_keys(read), other.dats, strict=True))
        return {field: self._read(dat, self.sources[key][1]) for field, (key, dat) in pairs if key in self.sources}

    def width(self, key: int) -> int:
        dat, rows = self.sources[key]
        return int(rows.shape[1] * dat.cdim)


class LocalLoops:
    """The kernels of one integral, run on gathered values instead of on the mesh."""

    def __init__(self, form: ufl.Form) -> None:
        assembler = checked_assembler(form)
        spaces = [each.function_space() for each in form.arguments()]
        self.vector_size = sum(len(space) for space in spaces if space.name == AS_ONE)
        """Of a vector of numbers. That is one field, though its test function has one for each."""
        self.parloops = assembler.parloops(assembler.allocate())
        self.fields = [(kernel.indices or (0,))[0] or 0 for kernel, _ in assembler.local_kernels]
        self.kernels = [compile_global_kernel(loop.global_kernel, loop.comm) for loop in self.parloops]

    def entities(self) -> Indices:
        """This rank's."""
        entities = self.parloops[0].iterset
        return entities.indices[: entities.size] if isinstance(entities, op2.Subset) else np.arange(entities.size)

    def gatherer(self, entities: Indices) -> Gatherer:
        return Gatherer(self.parloops[0], entities)

    def run(self, tables: Mapping[int, Array], count: int) -> dict[int, Array]:
        """Each table has a row of gathered values for each evaluation, and so has each field of the result."""
        rows, results = len(next(iter(tables.values()))), dict[int, Array]()
        for loop, kernel, field in zip(self.parloops, self.kernels, self.fields, strict=True):
            output, *inputs = loop.arguments
            is_sum = is_global(output.data)
            width = output.data.cdim * (1 if is_sum else count * output.map_.arity)
            arrays = [results.setdefault(field, np.zeros((rows, width)))]
            arrays += [np.ascontiguousarray(tables[each.data._kernel_args_[0]]) for each in inputs]
            # A number is the same for all the entities of one call.
            numbers = [array for each, array in zip(inputs, arrays[1:], strict=True) if is_global(each.data)]
            calls = rows if is_sum or any((array != array[0]).any() for array in numbers) else 1
            maps = {each.map_._kernel_args_: each.map_.arity for each in loop.arguments if getattr(each, "map_", None)}
            entities = rows * count // calls
            identity = np.arange(entities * max(maps.values(), default=1), dtype=IntType)
            subset, same = [identity.ctypes.data] * len(loop.iterset._kernel_args_), [identity.ctypes.data] * len(maps)
            starts = np.array([[array.ctypes.data] + array.strides[0] * np.arange(calls) for array in arrays])
            for pointers in starts.T.tolist():
                kernel(0, entities, *subset, *pointers, *same)
        if self.vector_size:
            return {0: np.hstack([results.get(index, np.zeros((rows, 1))) for index in range(self.vector_size)])}
        return results

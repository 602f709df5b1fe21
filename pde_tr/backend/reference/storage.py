"""The values of `Function`s and `Constant`s, by their public accessors."""

from itertools import accumulate, pairwise

import firedrake as fd
import numpy as np

from pde_tr.optimize.vectors import Array, lengths
from pde_tr.problem.expressions import is_number_space, mesh_of


class Field:
    """A `Function` or `Cofunction` as a flat array of this rank's entries, in PETSc's order. Rank 0 owns `R` values."""

    def __init__(self, function: fd.Function) -> None:
        self.function = function
        self.space = function.function_space()
        self.comm = mesh_of(function).comm
        self.dats = list(function.dat)
        self.views = self._owned()
        """For each field: this rank's entries, to be read only. They follow the function's values."""
        self.parts = [slice(*ends) for ends in pairwise(accumulate(map(len, self.views), initial=0))]
        self.size = self.parts[-1].stop
        self.components = [
            slice(part.start + index, part.stop, dat.cdim)
            for dat, part in zip(self.dats, self.parts, strict=True)
            for index in range(dat.cdim)
        ]

    def _owned(self) -> list[Array]:
        return [
            dat.data_ro.reshape(-1)[: 0 if self.comm.rank and is_number_space(field) else None]
            for field, dat in zip(self.space, self.dats, strict=True)
        ]

    def read(self) -> Array:
        return np.concatenate(self._owned())

    def lengths(self, values: Array) -> Array:
        """Of each component of each field: they may have any units."""
        return lengths(self.comm, values, self.components)

    def write(self, values: Array) -> None:
        """Collective."""
        for field, dat, part in zip(self.space, self.dats, self.parts, strict=True):
            own = self.comm.bcast(values[part]) if is_number_space(field) else values[part]
            dat.data_wo[...] = np.reshape(own, dat.data_ro.shape)


def constant_setter(constant: fd.Constant) -> Array:
    """The storage of a `Constant` or `R` function of our own: writing to it is `assign` without the overhead."""
    return constant.dat.data.reshape(-1)

"""The memory behind `Function`s and `Constant`s."""

from typing import Any

import firedrake as fd
import numpy as np
from pyop2 import op2

from pde_tr.backend.reference import storage as reference
from pde_tr.optimize.vectors import Array


class Field(reference.Field):
    """Reads and writes through views that are taken once."""

    def __init__(self, function: fd.Function) -> None:
        super().__init__(function)
        self.targets = list(zip(self.dats, self.views, self.parts, strict=True))
        self.is_serial = self.comm.size == 1
        self.distributed = [dat for dat in self.dats if not is_global(dat)]
        self.numbers = [dat._data for dat in self.dats if is_global(dat)]

    def _owned(self) -> list[Array]:
        return [
            dat._data.reshape(-1)[
                : int(self.comm.rank == 0) * dat.cdim if is_global(dat) else dat.dataset.size * dat.cdim
            ]
            for dat in self.dats
        ]

    def read(self) -> Array:
        return self.views[0].copy() if len(self.views) == 1 else np.concatenate(self.views)

    def write(self, values: Array) -> None:
        for dat, view, part in self.targets:
            view[:] = values[part]
            dat.increment_dat_version()
        if self.is_serial:
            return
        for dat in self.distributed:
            dat.halo_valid = False
        if self.numbers:
            for number, value in zip(self.numbers, self.comm.bcast(self.numbers), strict=True):
                number[:] = value


def is_global(dat: Any) -> bool:
    return isinstance(dat, op2.Global | op2.Constant)


def constant_setter(constant: fd.Constant) -> Array:
    return constant.dat._data.reshape(-1)

"""Tells whether `Function`s and `Constant`s have changed."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import firedrake as fd
import numpy as np
from ufl.domain import extract_domains

from pde_tr.backend.numbers import is_uniform
from pde_tr.optimize.vectors import Array, total
from pde_tr.problem.expressions import constants_in, functions_in
from pde_tr.problem.types import Comm, Symbolic


def version(data: Any) -> Hashable:
    """Something that changes whenever a `Function` or `Constant` is written to."""
    return data.dat.data_ro.tobytes() if isinstance(data, fd.Constant) else data.dat.dat_version


class _Watched:
    """A field that is written to need not change."""

    def __init__(self, dat: Any) -> None:
        self.dat, self.version, self.values = dat, None, b""

    def has_changed(self) -> bool:
        if self.version == (version := self.dat.dat_version):
            return False
        before, self.version, self.values = self.values, version, self.dat.data_ro.tobytes()
        return before != self.values


def remembered(
    compute: Callable[[], Array], source: Symbolic, comm: Comm, also_read: Sequence[fd.Cofunction] = ()
) -> Callable[[], Array]:
    """Computes again only when a `Function` or `Constant` in a form or expression, or its mesh, has changed."""
    read = [*functions_in(source), *constants_in(source), *(mesh.coordinates for mesh in extract_domains(source))]
    parts = [part for each in (*read, *also_read) for part in each.subfunctions]
    numbers = [np.zeros(0), *(part.dat.data_ro.reshape(-1) for part in parts if is_uniform(part))]
    fields = [_Watched(part.dat) for part in parts if not is_uniform(part)]
    seen, result = None, np.zeros(0)

    def recall() -> Array:
        nonlocal seen, result
        present = b"".join(numbers)
        if total(comm, sum(each.has_changed() for each in fields) + (present != seen)):
            seen = None  # in case it fails
            seen, result = present, compute()
        return result

    return recall

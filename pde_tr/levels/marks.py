"""Which cells were refined on the way to a mesh, in a form that means the same on any number of ranks.

A `CheckpointFile` holds no hierarchy, so a save holds these marks, and a resumed run refines by them again.
"""

from base64 import b64decode, b64encode
from typing import TypeAlias
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from pde_tr.backend.interface import owned_cells
from pde_tr.optimize.vectors import Indices
from pde_tr.problem.types import Mesh

Names: TypeAlias = NDArray[np.uint64]
Marks: TypeAlias = str | None
"""Of one refinement: each cell's name once for each time that it was refined, in base 64. `None` for all cells once."""
LOST_BITS = 12  # last bits of a coordinate, which may depend on the order of a sum
MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, as in Knuth's multiplicative hashing

_OWN: WeakKeyDictionary[Mesh, tuple[Names | None, ...]] = WeakKeyDictionary()


def _cell_names(mesh: Mesh) -> Names:
    """A hash of the corners of each of this rank's cells. It belongs to the stored format."""
    points = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension) + 0.0  # not -0.0
    names = np.zeros(len(points), dtype=np.uint64)
    for bits in (points.view(np.uint64).T + np.uint64(2 ** (LOST_BITS - 1))) >> np.uint64(LOST_BITS):
        names ^= bits
        for _ in range(2):
            names *= MIXER
            names ^= names >> np.uint64(32)
    return np.asarray(names[mesh.coordinates.function_space().cell_node_list[: owned_cells(mesh)]].sum(axis=1))


def remember_marks(coarse: Mesh, rounds: Indices | None, fine: Mesh) -> None:
    _OWN[fine] = (*_OWN.get(coarse, ()), None if rounds is None else np.repeat(_cell_names(coarse), rounds))


def copy_marks(mesh: Mesh, copy: Mesh) -> None:
    _OWN[copy] = _OWN.get(mesh, ())


def marks_between(coarse: Mesh, fine: Mesh) -> list[Marks]:
    return [
        None if own is None else b64encode(b"".join(fine.comm.allgather(own.astype("<u8").tobytes()))).decode()
        for own in _OWN.get(fine, ())[len(_OWN.get(coarse, ())) :]
    ]


def rounds_from(marks: Marks, mesh: Mesh) -> Indices | None:
    if marks is None:
        return None
    marked, names = np.sort(np.frombuffer(b64decode(marks), "<u8")), _cell_names(mesh)
    return np.asarray(np.searchsorted(marked, names, side="right") - np.searchsorted(marked, names))


def have_same_cells(one: Mesh, other: Mesh) -> bool:
    first, second = (each.comm.allreduce(int(_cell_names(each).sum())) % 2**64 for each in (one, other))
    return bool(first == second)

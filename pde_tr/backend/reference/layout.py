"""How cells and nodes are shared out among the ranks. Those that a rank owns come before its halo."""

import firedrake as fd
import numpy as np

from pde_tr.optimize.vectors import Indices
from pde_tr.problem.types import FunctionSpace, Mesh


def owned_cells(mesh: Mesh) -> int:
    """On an extruded mesh, the columns. Collective."""
    return owned_nodes(fd.FunctionSpace(mesh, "DG", 0)) // (int(mesh.layers) - 1 if mesh.extruded else 1)


def owned_nodes(space: FunctionSpace) -> int:
    """Of an unmixed space other than `R`. A node holds `block_size` unknowns."""
    return len(space.make_dat().data_ro)


def local_nodes(space: FunctionSpace) -> int:
    """With the halo. The space is not restricted."""
    return space.node_count


def global_nodes(space: FunctionSpace) -> Indices:
    """The number that all ranks know each of the `local_nodes` by. Collective."""
    numbers, count = space.make_dat(), owned_nodes(space)
    numbers.data_wo.T[...] = (space.comm.exscan(count) or 0) + np.arange(count)
    return numbers.data_ro_with_halos.reshape(-1)[:: space.block_size].astype(fd.PETSc.IntType)


def is_component(function: fd.Function) -> bool:
    """Whether it is a view of one component of a vector or tensor field."""
    return function.function_space().component is not None

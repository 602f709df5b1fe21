"""How cells and nodes are shared out among the ranks, as PyOP2's sets have it."""

import firedrake as fd
from pyop2 import op2

from pde_tr.optimize.vectors import Indices
from pde_tr.problem.types import FunctionSpace, Mesh


def owned_cells(mesh: Mesh) -> int:
    return mesh.cell_set.size


def owned_nodes(space: FunctionSpace) -> int:
    return space.dof_dset.size


def local_nodes(space: FunctionSpace) -> int:
    return space.dof_dset.total_size


def global_nodes(space: FunctionSpace) -> Indices:
    return space.dof_dset.lgmap.block_indices


def is_component(function: fd.Function) -> bool:
    return isinstance(function.dat, op2.DatView)

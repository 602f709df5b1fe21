"""A mesh on rank 0, and a density as one value at each of its vertices."""

import firedrake as fd
import numpy as np
import ufl

from pde_tr.backend.interface import owned_cells
from pde_tr.fem.coarsening.arrays import MeshArrays
from pde_tr.fem.coarsening.extraction import gathered
from pde_tr.fem.corners import corner_space
from pde_tr.problem.expressions import functions_in
from pde_tr.problem.types import Expr, Mesh
from pde_tr.trust_region.vectors import Array

MASS_SOLVER = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12}


def with_values(mesh: Mesh, density: Expr) -> tuple[MeshArrays, Array] | None:
    """A density that jumps is projected, since an average would erase every member that is one cell thick. The
    projection overshoots, so it is held between the values round each vertex."""
    corners = fd.Function(corner_space(mesh)).interpolate(density)
    fields = [corners]
    is_finite = all(mesh.comm.allgather(np.isfinite(corners.dat.data_ro).all()))
    if is_finite and any(each.ufl_element().sobolev_space == ufl.L2 for each in functions_in(density)):
        fields.append(fd.project(corners, fd.FunctionSpace(mesh, "CG", 1), solver_parameters=MASS_SOLVER))
        fields[1] = fd.Function(corners.function_space()).interpolate(fields[1])
    nodes = corners.function_space().cell_node_list[: owned_cells(mesh)]
    tables = mesh.comm.gather(np.array([each.dat.data_ro_with_halos[nodes] for each in fields]))
    if (arrays := gathered(mesh)) is None:
        return None
    table, values = np.concatenate(tables, axis=1), np.empty(len(arrays.points))
    least, most = np.full_like(values, np.inf), np.full_like(values, -np.inf)
    np.minimum.at(least, arrays.cells, table[0])
    np.maximum.at(most, arrays.cells, table[0])
    values[arrays.cells] = table[-1]
    return arrays, np.clip(values, least, most)

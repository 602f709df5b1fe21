"""A mesh on rank 0, and a density as one value at each of its vertices."""

import firedrake as fd
import numpy as np
import ufl

from pde_tr.backend.interface import owned_cells
from pde_tr.backend.internals.objects import base_of
from pde_tr.fem.coarsening.arrays import MeshArrays, whole
from pde_tr.fem.coarsening.extraction import gathered
from pde_tr.fem.coarsening.splitting import into_simplices
from pde_tr.fem.corners import corner_space
from pde_tr.fem.cross_mesh import cell_nodes
from pde_tr.fem.hierarchy import layers_of
from pde_tr.optimize.vectors import Array, Indices
from pde_tr.problem.expressions import functions_in
from pde_tr.problem.types import Expr, Mesh
from pde_tr.safeguards import EXACT_SOLVE

MASS_SOLVER = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": EXACT_SOLVE}


def with_values(mesh: Mesh, density: Expr) -> tuple[MeshArrays, Array] | None:
    """A density that jumps is projected, since an average would erase every member that is one cell thick. The
    projection overshoots, so it is held between the values round each vertex."""
    corners = fd.Function(corner_space(mesh)).interpolate(density)
    fields = [corners]
    is_finite = all(mesh.comm.allgather(np.isfinite(corners.dat.data_ro).all()))
    if is_finite and any(each.ufl_element() not in ufl.H1 for each in functions_in(density)):
        fields.append(fd.project(corners, fd.FunctionSpace(mesh, "CG", 1), solver_parameters=MASS_SOLVER))
        fields[1] = fd.Function(corners.function_space()).interpolate(fields[1])
    space = corners.function_space()
    positions = fd.Function(fd.VectorFunctionSpace(mesh, space.ufl_element())).interpolate(fd.SpatialCoordinate(mesh))
    columns = [each.dat.data_ro_with_halos for each in (corners, fields[-1], positions)]
    tables = mesh.comm.gather(np.column_stack(columns)[cell_nodes(space)[: owned_cells(mesh)]])
    if (arrays := gathered(base_of(mesh))) is None:
        return None
    table, vertices = np.concatenate(tables), arrays.cells[:, None]
    if mesh.extruded:
        vertices = _stacked(arrays.cells, layers_of(mesh)).reshape(table.shape[:3])
    rows = np.empty((vertices.max() + 1, table.shape[3]))
    least, most, rows[vertices] = np.full(len(rows), np.inf), np.full(len(rows), -np.inf), table
    np.minimum.at(least, vertices, table[..., 0])
    np.maximum.at(most, vertices, table[..., 0])
    return _extruded(arrays, layers_of(mesh), rows[:, 2:]) if mesh.extruded else arrays, np.clip(
        rows[:, 1], least, most
    )


def _stacked(entities: Indices, layers: int) -> Indices:
    """By entity of the base, layer, vertex, and bottom or top."""
    return (layers + 1) * entities[:, None, :, None] + np.arange(layers)[:, None, None] + np.arange(2)


def _extruded(base: MeshArrays, layers: int, points: Array) -> MeshArrays:
    """In simplices. A prism's vertices rise one after another, in the order of their numbers, so neighbours agree."""
    base = base if base.is_simplicial else into_simplices(base)

    def split(simplices: Indices, regions: Indices) -> tuple[Indices, Indices]:
        prisms, count = _stacked(np.sort(simplices, axis=1), layers), simplices.shape[1]
        pieces = [np.concatenate([prisms[:, :, : at + 1, 0], prisms[:, :, at:, 1]], axis=2) for at in range(count)]
        return np.stack(pieces, axis=2).reshape(-1, count + 1), np.repeat(regions, layers * count)

    sides, labels = split(base.facets, base.facet_regions)
    ends = np.concatenate([(layers + 1) * base.cells + height for height in (0, layers)])
    facets = np.concatenate([sides, ends]), np.pad(labels, (0, len(ends)))
    return whole(base.dimension + 1, points, *split(base.cells, base.cell_regions), *facets)

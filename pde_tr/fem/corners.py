"""The straight cells that a mesh's vertices span."""

import firedrake as fd
import numpy as np
from finat.element_factory import as_fiat_cell

from pde_tr.fem.reference_element import basis_at
from pde_tr.optimize.vectors import Array, Indices
from pde_tr.problem.types import FunctionSpace, Mesh


def corners_of(mesh: Mesh, nodes: Indices | None = None) -> Array:
    """By cell, halo included, the coordinates of its vertices. On a periodic mesh they differ from cell to cell.

    The cells may be given by their coordinates' `nodes`.
    """
    space = mesh.coordinates.function_space()
    points = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    nodes = space.cell_node_list if nodes is None else nodes
    table = basis_at(space, np.array(as_fiat_cell(mesh.ufl_cell()).get_vertices()))
    if np.allclose(table.max(axis=1), 1):
        return np.asarray(points.take(nodes[:, table.argmax(axis=1)], axis=0))
    return np.asarray(table @ points.take(nodes, axis=0))


def corner_space(mesh: Mesh) -> FunctionSpace:
    """Its unknowns are each cell's values at its vertices."""
    family = "DG" if mesh.ufl_cell().is_simplex else "DQ"
    return fd.FunctionSpace(mesh, family, 1, variant="equispaced")


def simplex_axes(dimension: int, vertices: int) -> int:
    """A cell is a simplex along so many axes, times an interval along each further one."""
    return next(each for each in range(dimension, -1, -1) if (each + 1) * 2 ** (dimension - each) == vertices)


def vertex_weights(reference: Array, vertices: int) -> Array:
    """The linear or multilinear basis at points of the reference cell. A cube's vertices count in binary."""
    if vertices == reference.shape[-1] + 1:
        return np.concatenate([1 - reference.sum(axis=-1, keepdims=True), reference], axis=-1)
    if (axes := simplex_axes(reference.shape[-1], vertices)) > 1:  # a prism
        base, height = vertex_weights(reference[..., :axes], axes + 1), vertex_weights(reference[..., axes:], 2)
        return (base[..., :, None] * height[..., None, :]).reshape(*reference.shape[:-1], vertices)
    weights = np.ones((*reference.shape[:-1], 1))
    for along in np.moveaxis(reference, -1, 0)[::-1, ..., None]:
        weights = np.concatenate([weights * (1 - along), weights * along], axis=-1)
    return weights


def mean_of(corners: Array) -> Array:
    """`mean` is slow along a short axis."""
    return np.asarray(sum(corners[:, index] for index in range(corners.shape[1])) / corners.shape[1])

"""Mesh hierarchies that keep the shape of a mesh whose coordinates were moved. Firedrake's own lose it silently."""

from itertools import pairwise
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.mesh import MeshGeometry

from pde_tr.discrete.internals import Field
from pde_tr.discrete.transfer import Prolongations, meshes_up_to
from pde_tr.errors import ProblemError
from pde_tr.trust_region.vectors import Array


def meshes_for(mesh: Any) -> list[Any]:
    """The levels of a mesh or hierarchy, from the coarsest to the one to optimise on."""
    if isinstance(mesh, fd.HierarchyBase):
        meshes = meshes_up_to(mesh[-1])
    elif isinstance(mesh, MeshGeometry):
        meshes = meshes_up_to(mesh)
    else:
        cure = "Call it: mesh()." if callable(mesh) else "Give a Firedrake mesh or a MeshHierarchy."
        raise ProblemError(f"mesh is a {type(mesh).__name__}. {cure}")
    if len(meshes) > 1 and is_moved(meshes[0]) and not is_moved(meshes[-1]):
        raise ProblemError(
            "the coarsest mesh's coordinates were moved, but MeshHierarchy has given the finer meshes the old shape. "
            "Move the coordinates of every mesh in the hierarchy, after building it."
        )
    return meshes


def _plex_coordinates(mesh: Any) -> Array | None:
    """The coordinates that refinement starts from, in the order of `mesh.coordinates`, if that is piecewise linear."""
    space = mesh.coordinates.function_space()
    if mesh.extruded or space.ufl_element().family() not in ("Lagrange", "Q") or space.ufl_element().degree() != 1:
        return None
    plex = mesh.topology_dm
    first = plex.getDepthStratum(0)[0]
    nodes = space.cell_node_list
    vertices = np.empty(space.dof_dset.total_size, dtype=int)
    vertices[nodes] = mesh.cell_closure[:, : nodes.shape[1]] - first
    stored = plex.getCoordinatesLocal().array.reshape(-1, mesh.geometric_dimension)
    return np.asarray(stored[vertices[: space.dof_dset.size]].reshape(-1))


def is_moved(mesh: Any) -> bool:
    stored = _plex_coordinates(mesh)
    return stored is not None and any(mesh.comm.allgather(not np.array_equal(stored, Field(mesh.coordinates).read())))


def refine(mesh: Any, levels: int) -> Any:
    """The mesh refined uniformly, as the finest level of a hierarchy."""
    if levels == 0:
        return mesh
    if mesh.extruded or mesh.coordinates.ufl_element().degree() not in (1, (1, 1)):
        raise ProblemError("an extruded or curved mesh cannot be refined here. Let mesh() return its MeshHierarchy.")
    if not is_moved(mesh):
        return fd.MeshHierarchy(mesh, levels)[-1]
    coordinates, stored = Field(mesh.coordinates), _plex_coordinates(mesh)
    assert stored is not None
    moved = coordinates.read()
    coordinates.write(stored)
    hierarchy = fd.MeshHierarchy(mesh, levels)
    prolongations = Prolongations()
    spaces = [each.coordinates.function_space() for each in hierarchy]
    transfers = [prolongations.between(coarse, fine) for coarse, fine in pairwise(spaces)]
    coordinates.write(moved)
    for fine, transfer in zip(list(hierarchy)[1:], transfers, strict=True):
        moved = transfer.prolong(moved)
        Field(fine.coordinates).write(moved)
    for each in hierarchy:
        each.clear_rtree()
    return hierarchy[-1]

"""Mesh hierarchies that keep the shape of a mesh whose coordinates were moved. Firedrake's own lose it silently."""

from typing import Any

import firedrake as fd
import numpy as np
from firedrake.mesh import MeshGeometry
from firedrake.mg.utils import get_level
from mpi4py import MPI

from pde_tr.discrete.internals.storage import Field
from pde_tr.discrete.machine import memory_here
from pde_tr.discrete.multilevel.hierarchy import Refinements, cell_count, meshes_up_to, vertex_points
from pde_tr.discrete.multilevel.refinement import refined
from pde_tr.errors import ProblemError
from pde_tr.trust_region.vectors import Array

BYTES_PER_CELL = 1000  # a hierarchy with linear elements and one solver on it, rounded down


def meshes_for(mesh: Any) -> list[Any]:
    """The levels of a mesh or hierarchy, from the coarsest to the one to optimise on."""
    if isinstance(mesh, fd.HierarchyBase):
        meshes = meshes_up_to(mesh[-1])
    elif isinstance(mesh, MeshGeometry):
        meshes = meshes_up_to(mesh)
    else:
        cure = "Call it: mesh()." if callable(mesh) else "Give a Firedrake mesh or a MeshHierarchy."
        raise ProblemError(f"mesh is a {type(mesh).__name__}. {cure}")
    is_ours = isinstance(get_level(meshes[-1])[0], Refinements)
    if len(meshes) > 1 and not is_ours and is_moved(meshes[0]) and not is_moved(meshes[-1]):
        raise ProblemError(
            "the coarsest mesh's coordinates were moved, but MeshHierarchy has given the finer meshes the old shape. "
            "Move the coordinates of every mesh in the hierarchy, after building it."
        )
    return meshes


def _plex_coordinates(mesh: Any) -> Array | None:
    """The coordinates that refinement starts from, in the order of `mesh.coordinates`, if that is piecewise linear."""
    points, plex = vertex_points(mesh.coordinates.function_space()), mesh.topology_dm
    if points is None:
        return None
    stored = plex.getCoordinatesLocal().array.reshape(-1, mesh.geometric_dimension)
    return np.asarray(stored[points - plex.getDepthStratum(0)[0]].reshape(-1))


def is_moved(mesh: Any) -> bool:
    stored = _plex_coordinates(mesh)
    return stored is not None and any(mesh.comm.allgather(not np.array_equal(stored, Field(mesh.coordinates).read())))


def refine(mesh: Any, levels: int) -> Any:
    """The mesh refined uniformly, as the finest level of a hierarchy."""
    meshes_for(mesh)
    if levels == 0:
        return mesh
    if isinstance(mesh, fd.HierarchyBase):
        raise ProblemError("mesh() returns a hierarchy, which is not refined further. Leave out --levels.")
    needed = cell_count(mesh) * 2 ** (mesh.topological_dimension * min(levels, 64)) * BYTES_PER_CELL
    machines = len(set(mesh.comm.allgather(MPI.Get_processor_name())))
    if needed > machines * mesh.comm.bcast(memory_here()):
        raise ProblemError(f"{levels} levels need at least {needed / 1e9:.3g} GB, more than there is. Ask for fewer.")
    if mesh.extruded or mesh.coordinates.ufl_element().degree() not in (1, (1, 1)):
        raise ProblemError("an extruded or curved mesh cannot be refined here. Let mesh() return its MeshHierarchy.")
    if not is_moved(mesh):
        return fd.MeshHierarchy(mesh, levels)[-1]
    for _ in range(levels):
        mesh = refined(mesh)
    return mesh

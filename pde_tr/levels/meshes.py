"""Mesh hierarchies that keep the shape of a mesh whose coordinates were moved. Firedrake's own lose it silently."""

from itertools import pairwise
from math import ceil, log2

import firedrake as fd
import numpy as np
from firedrake.mesh import MeshGeometry
from firedrake.mg.utils import get_level
from mpi4py import MPI

from pde_tr.backend.interface import Field
from pde_tr.backend.internals.objects import writable_coordinates
from pde_tr.errors import ProblemError
from pde_tr.fem.hierarchy import Refinements, cell_count, meshes_up_to, vertex_points
from pde_tr.fem.orientation import Orientation
from pde_tr.levels.refinement import balanced, excess_share, refined
from pde_tr.machine import BYTES_PER_CELL, memory_here
from pde_tr.optimize.vectors import Array
from pde_tr.problem.statement import is_list
from pde_tr.problem.types import Mesh

CELLS_TO_SHARE = 20  # for each rank: one more or less is then 5%


def meshes_for(mesh: Mesh) -> list[Mesh]:
    """The levels of a mesh, a hierarchy or a list, from the coarsest to the one to optimise on."""
    if is_list(mesh):
        return _listed(list(mesh))
    if isinstance(mesh, fd.HierarchyBase):
        meshes = list(mesh)
    elif isinstance(mesh, MeshGeometry):
        meshes = meshes_up_to(mesh)
    else:
        cure = "Call it: mesh()." if callable(mesh) else "Give a Firedrake mesh, a list of them or a MeshHierarchy."
        raise ProblemError(f"mesh is a {type(mesh).__name__}. {cure}")
    if not getattr(mesh, "nested", True):
        return _listed(meshes)
    is_ours = isinstance(get_level(meshes[-1])[0], Refinements)
    if len(meshes) > 1 and not is_ours and is_moved(meshes[0]) and not is_moved(meshes[-1]):
        raise ProblemError(
            "the coarsest mesh's coordinates were moved, but MeshHierarchy has given the finer meshes the old shape. "
            "Move the coordinates of every mesh in the hierarchy, after building it."
        )
    if _degree(meshes[0]) > _degree(meshes[-1]):
        raise ProblemError(
            f"the coarsest mesh has curved cells of degree {_degree(meshes[0])}, but MeshHierarchy has made the finer "
            "meshes flat, which is another domain. Pass one curved mesh that is fine enough; or give a mesh with "
            "straight cells and Adaptive(boundary=...)."
        )
    return meshes


def _listed(meshes: list[Mesh]) -> list[Mesh]:
    if not meshes or not all(isinstance(each, MeshGeometry) for each in meshes):
        raise ProblemError("mesh is a list, but not of meshes. Give one or more, from coarse to fine.")
    if len({(each.ufl_cell(), each.geometric_dimension, each.comm.size) for each in meshes}) > 1:
        raise ProblemError("the meshes differ in their kind of cell, their dimension or their ranks. Make them agree.")
    cells = [cell_count(each) for each in meshes]
    if any(one >= other for one, other in pairwise(cells)):
        raise ProblemError(f"the meshes have {cells} cells. List them from coarse to fine.")
    return meshes


def _degree(mesh: Mesh) -> int:
    return int(np.max(mesh.coordinates.ufl_element().degree()))


def check_untangled(mesh: Mesh) -> None:
    """Firedrake integrates over a cell that has turned over as if nothing had happened."""
    if (unmoved := _plex_coordinates(mesh)) is None or not is_moved(mesh):
        return
    coordinates = Field(writable_coordinates(mesh))
    moved = coordinates.read()
    try:
        coordinates.write(unmoved)
        before = Orientation(mesh)
    finally:
        coordinates.write(moved)
    if before.is_lost() and before.is_lost(mirrored=True):
        raise ProblemError(
            "moving the mesh's coordinates has turned cells inside out, so it covers parts of the domain twice. "
            "Move them less, or more smoothly."
        )


def _plex_coordinates(mesh: Mesh) -> Array | None:
    """The coordinates that refinement starts from, in the order of `mesh.coordinates`, if that is piecewise linear."""
    points, plex = vertex_points(mesh.coordinates.function_space()), mesh.topology_dm
    if points is None:
        return None
    stored = plex.getCoordinatesLocal().array.reshape(-1, mesh.geometric_dimension)
    return np.asarray(stored[points - plex.getDepthStratum(0)[0]].reshape(-1))


def is_moved(mesh: Mesh) -> bool:
    stored = _plex_coordinates(mesh)
    return stored is not None and any(mesh.comm.allgather(not np.array_equal(stored, Field(mesh.coordinates).read())))


def advice_on_partition(mesh: Mesh) -> str | None:
    """For the log. The user's own mesh cannot be shared out anew, since their data and the answer live on it."""
    if mesh is None or not (share := excess_share(mesh)):
        return None
    return (
        f"One rank has {share:.1f} times its share of the cells, and the others wait for it. A MeshHierarchy keeps the "
        "shares of its first mesh: begin it with a finer one, or make the finest mesh directly and give that alone."
    )


def refine(mesh: Mesh, levels: int) -> Mesh:
    """The mesh refined uniformly, as the finest level of a hierarchy; or a list of the levels, if one is shared out anew."""
    meshes_for(mesh)
    if levels == 0:
        return mesh
    if not isinstance(mesh, MeshGeometry):
        raise ProblemError("mesh() returns a list or a hierarchy, which is not refined further. Leave out --levels.")
    needed = cell_count(mesh) * 2 ** (mesh.topological_dimension * min(levels, 64)) * BYTES_PER_CELL
    machines = len(set(mesh.comm.allgather(MPI.Get_processor_name())))
    if needed > machines * mesh.comm.bcast(memory_here()):
        raise ProblemError(f"{levels} levels need at least {needed / 1e9:.3g} GB, more than there is. Ask for fewer.")
    if mesh.extruded or _degree(mesh) > 1:
        raise ProblemError("an extruded or curved mesh cannot be refined here. Let mesh() return its MeshHierarchy.")
    # Refinement keeps each rank's share, however uneven. The first level with enough cells to even that out gets its own.
    first = max(ceil(log2(CELLS_TO_SHARE * mesh.comm.size / cell_count(mesh)) / mesh.topological_dimension), 0)
    if first > levels or not excess_share(mesh, 0) or not _is_plain(mesh):
        return _uniformly_refined(mesh, levels)
    *below, uneven = meshes_up_to(_uniformly_refined(mesh, first))
    above = _uniformly_refined(balanced(uneven, spare_cells=0), levels - first)
    return [*below, *meshes_up_to(above)] if below else above


def _is_plain(mesh: Mesh) -> bool:
    """A copy of another would lose its periods, or the curved surface onto which it is refined."""
    is_flat = mesh.geometric_dimension == mesh.topological_dimension and not hasattr(mesh, "netgen_mesh")
    return is_flat and _plex_coordinates(mesh) is not None


def _uniformly_refined(mesh: Mesh, levels: int) -> Mesh:
    if levels and not is_moved(mesh):
        return fd.MeshHierarchy(mesh, levels)[-1]
    for _ in range(levels):
        mesh = refined(mesh)
    return mesh

"""What nullspaces, meshes and Riesz maps keep to themselves."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial

import firedrake as fd
import numpy as np
import ufl

from pde_tr.backend.interface import Field
from pde_tr.optimize.vectors import Array
from pde_tr.problem.types import FunctionSpace, Mesh


def basis_vectors(basis: fd.VectorSpaceBasis) -> list[fd.Function]:
    return list(basis._vecs)


def has_constants(basis: fd.VectorSpaceBasis) -> bool:
    return bool(basis._constant)


def null_vectors(basis: fd.VectorSpaceBasis, space: FunctionSpace) -> list[Array]:
    """The vectors that span a `VectorSpaceBasis` or `MixedVectorSpaceBasis`."""
    layout = Field(fd.Function(space))
    vectors = []
    is_mixed = isinstance(basis, fd.MixedVectorSpaceBasis)
    for each, part in zip(basis, layout.parts if is_mixed else [slice(None)], strict=True):
        if isinstance(each, fd.VectorSpaceBasis):
            for values in [Field(vector).read() for vector in basis_vectors(each)] + [1.0] * has_constants(each):
                vectors.append(np.zeros(layout.size))
                vectors[-1][part] = values
    return vectors


def writable_coordinates(mesh: Mesh) -> fd.Function:
    """A `RelabeledMesh` holds a read-only view of its parent's, whose halos could not be exchanged."""
    if hasattr(mesh.coordinates.dat, "_data"):  # the reference back end does not depend on PyOP2
        mesh.coordinates.dat._data.setflags(write=True)
    return mesh.coordinates


def redistributed(mesh: Mesh) -> Mesh:
    """A copy of a mesh with a new partition, and the coordinates of its DMPlex."""
    plex = mesh.topology_dm.clone()
    for ownership in ("pyop2_core", "pyop2_owned", "pyop2_ghost"):  # Firedrake would believe the old ones
        plex.removeLabel(ownership)
    halo = {"overlap_type": mesh._distribution_parameters["overlap_type"]}
    return fd.Mesh(
        plex, dim=mesh.geometric_dimension, distribution_parameters=halo, comm=mesh.comm, tolerance=mesh.tolerance
    )


@contextmanager
def named_apart(meshes: Sequence[Mesh]) -> Iterator[None]:
    """A `CheckpointFile` takes meshes of one name for the same mesh. The first of each name keeps it.

    Names are rank 0's: automatic ones are counted on each rank, and a file written under several cannot be read.
    """
    bases = [mesh._base_mesh for mesh in meshes if mesh.extruded and mesh._base_mesh is not None]
    geometries = {id(each): each for each in (*meshes, *bases)}.values()
    topologies = {id(each.topology): each.topology for each in geometries}.values()
    taken: set[str] = set()
    with ExitStack() as undo:

        def rename(own: str, *setters: Callable[[str], None]) -> None:
            name = meshes[0].comm.bcast(own)
            free = next(
                each for each in (name, *(f"{name}_{i}" for i in range(1, len(taken) + 1))) if each not in taken
            )
            taken.add(free)
            for setter in setters if free != own else ():
                setter(free)
                undo.callback(setter, own)

        for mesh in geometries:
            rename(mesh.name, partial(setattr, mesh, "name"))
            rename(mesh._coordinates.name(), mesh._coordinates.rename)
            if orientations := getattr(mesh, "_cell_orientations", None):
                rename(orientations.name(), orientations.rename)
        for each in topologies:
            of_plex = [] if hasattr(each, "_base_mesh") else [each.topology_dm.setName]
            rename(each.name, partial(setattr, each, "name"), *of_plex)
        yield


def riesz_form(riesz_map: fd.RieszMap) -> tuple[ufl.Form, Sequence[fd.DirichletBC]]:
    """The inner product of a `RieszMap`, a form or "l2", and its boundary conditions."""
    return riesz_map._inner_product, riesz_map._bcs


def base_of(mesh: Mesh) -> Mesh:
    """What a mesh is extruded from, or else the mesh itself."""
    return mesh._base_mesh if mesh.extruded else mesh


def is_oriented(mesh: Mesh) -> bool:
    """Whether `init_cell_orientations` has been called."""
    return hasattr(mesh, "_cell_orientations")


def parent_mesh_of(points: Mesh) -> Mesh:
    """The one in which a `VertexOnlyMesh` lies."""
    return points._parent_mesh

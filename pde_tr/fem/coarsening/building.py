"""From arrays on rank 0 to a distributed Firedrake mesh."""

from dataclasses import replace

import firedrake as fd
import numpy as np
from firedrake.mesh import plex_from_cell_list
from firedrake.petsc import PETSc

from pde_tr.fem.coarsening.arrays import CUT, MeshArrays, unique_rows
from pde_tr.fem.corners import mean_of
from pde_tr.fem.regions import CELLS, FACETS, MATERIALS, regions_of
from pde_tr.optimize.vectors import Array, Indices
from pde_tr.problem.types import Mesh

PETSC_ORDER = {(2, 4): [0, 2, 3, 1], (3, 8): [0, 2, 6, 4, 1, 5, 7, 3]}  # of a cube's vertices: round its faces


def mesh_from(
    arrays: MeshArrays | None, like: Mesh, title: str = "", materials: Indices | None = None, ranks: int | None = None
) -> Mesh:
    """With the labels of the mesh whose regions the arrays have. Only the first `ranks` get cells; by default, all."""
    comm, cells, points = like.comm, None, None
    is_periodic = comm.bcast(arrays is not None and bool(arrays.is_shared.any()))
    if arrays is not None:
        cells = arrays.names[arrays.cells][:, PETSC_ORDER.get((arrays.dimension, arrays.cells.shape[1]), slice(None))]
        points = np.zeros((arrays.names.max() + 1, arrays.points.shape[1]))
        points[arrays.names] = arrays.names[:, None] if is_periodic else arrays.points
    plex = plex_from_cell_list(like.topological_dimension, cells, points, comm)
    for name in (CELLS, FACETS):
        plex.createLabel(name)
        labels = regions_of(like, name).labels
        if arrays is not None:
            _label(plex, name, arrays, labels)
    if comm.bcast(materials is not None):
        plex.createLabel(MATERIALS)
    if arrays is not None and materials is not None:
        _label(
            plex, MATERIALS, replace(arrays, cell_regions=materials), [(each,) for each in range(materials.max() + 1)]
        )
    if is_on_few := ranks is not None and ranks < comm.size:
        _share_out(plex, [] if arrays is None else _bisected(mean_of(arrays.points[arrays.cells]), ranks or 1))
    name, options = title or f"{like.name}_coarser", {"partition": not is_on_few}
    mesh = fd.Mesh(plex, dim=like.geometric_dimension, comm=comm, name=name, distribution_parameters=options)
    return _folded(mesh, comm.bcast(arrays)) if is_periodic else mesh


def _bisected(centres: Array, count: int) -> list[Indices]:
    """The cells in so many equal parts, by recursive coordinate bisection. PETSc's partitioners make one for each rank."""
    if count == 1:
        return [np.arange(len(centres))]
    order, half = np.argsort(centres[:, np.ptp(centres, axis=0).argmax()], kind="stable"), count // 2
    sides = zip(np.split(order, [len(order) * half // count]), (half, count - half), strict=True)
    return [side[part] for side, parts in sides for part in _bisected(centres[side], parts)]


def _share_out(plex: PETSc.DMPlex, parts: list[Indices]) -> None:
    """Given a partition, Firedrake would put it into the names in a saved file, which must be the same on all ranks."""
    sizes, partitioner = np.zeros(plex.comm.size, dtype=PETSc.IntType), plex.getPartitioner()
    sizes[: len(parts)] = [len(each) for each in parts]
    partitioner.setType(partitioner.Type.SHELL)
    partitioner.setShellPartition(len(sizes), sizes, np.concatenate([sizes[:0], *parts]).astype(PETSc.IntType))
    plex.distribute(overlap=0)


def _label(plex: PETSc.DMPlex, name: str, arrays: MeshArrays, labels: list[tuple[int, ...]]) -> None:
    entities, regions = np.arange(len(arrays.cells)), arrays.cell_regions
    if name == FACETS:
        is_labelled = (arrays.facet_regions != CUT) & (arrays.facet_regions != 0)
        vertices = len(arrays.cells) + arrays.names[arrays.facets[is_labelled]]
        regions = arrays.facet_regions[is_labelled]
        entities = np.array([plex.getFullJoin(each)[0] if len(each) > 1 else each[0] for each in vertices.tolist()])
    for label in sorted(set().union(*labels)):
        members = entities[np.array([label in each for each in labels])[regions]]
        if members.size:
            plex.getLabel(name).setStratumIS(
                label, PETSc.IS().createGeneral(np.unique(members).astype(PETSc.IntType), PETSc.COMM_SELF)
            )


def _folded(named: Mesh, arrays: MeshArrays) -> Mesh:
    """`named` has its vertices' names for coordinates. Each cell gets those of its own points."""
    own = named.coordinates.dat.data_ro_with_halos.reshape(-1, named.geometric_dimension)[:, 0].round().astype(int)
    own, all_names = own[named.coordinates.function_space().cell_node_list], arrays.names[arrays.cells]
    _, numbers = unique_rows(np.sort(np.concatenate([all_names, own]), axis=1))
    matches = np.argsort(numbers[: len(all_names)])[numbers[len(all_names) :]]
    places = (own[:, :, None] == all_names[matches][:, None, :]).argmax(axis=2)
    element = fd.FiniteElement("DG" if arrays.is_simplicial else "DQ", named.ufl_cell(), 1, variant="equispaced")
    coordinates = fd.Function(fd.VectorFunctionSpace(named, element))
    values = coordinates.dat.data_with_halos.reshape(-1, named.geometric_dimension)
    values[coordinates.function_space().cell_node_list] = arrays.points[arrays.cells[matches[:, None], places]]
    return fd.Mesh(coordinates, name=named.name)

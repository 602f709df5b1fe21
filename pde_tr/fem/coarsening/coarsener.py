"""The next coarser mesh of any kind, with the same cells and labels."""

from math import factorial

import firedrake as fd
import numpy as np
import ufl

from pde_tr.backend.internals.objects import base_of, is_oriented
from pde_tr.fem.coarsening.arrays import CUT, MeshArrays, joined
from pde_tr.fem.coarsening.building import mesh_from
from pde_tr.fem.coarsening.curves import coarser_curve
from pde_tr.fem.coarsening.extraction import own_part
from pde_tr.fem.coarsening.grids import coarser_grid
from pde_tr.fem.coarsening.remeshing import remeshed
from pde_tr.fem.coarsening.splitting import into_cubes, into_simplices
from pde_tr.fem.coarsening.store import MeshStore, fingerprint
from pde_tr.fem.coarsening.thinning import thinned
from pde_tr.fem.hierarchy import cell_count, layers_of
from pde_tr.fem.transfer import Prolongations
from pde_tr.problem.types import Comm, Mesh

LEAST_GAIN = 2.0  # [tuned] in cells: a level that is nearer than this costs more than it saves
FEWEST_CELLS = 4  # [tuned] a partitioner needs so many for a rank, and a plane mesh about as many for an inner vertex


class Coarsener:
    def __init__(self, prolongations: Prolongations) -> None:
        self.prolongations = prolongations
        self.store = MeshStore()
        self.made: dict[tuple[Mesh, float], Mesh | None] = {}
        self.grids: set[Mesh] = set()
        """Those that have only left out lines, and so have the shape and the quality of the mesh above."""
        self.least_share = 0.0
        """The cells that are worth a rank. A mesh with too few for all leaves the last ranks without any."""

    def source_of(self, mesh: Mesh) -> Mesh:
        """The user's mesh from which this one stems, or else the mesh itself."""
        above = next((key[0] for key, each in self.made.items() if each is mesh), None)
        return mesh if above is None else self.source_of(above)

    def reproducibly(self, mesh: Mesh) -> Mesh | None:
        """A coarser mesh that is the same on any number of ranks up to 16, if there is one."""
        if mesh.geometric_dimension == 2 and mesh.coordinates.ufl_element().sobolev_space == ufl.H1:
            return self.coarser(mesh, 4.0)
        return None

    def coarser(self, mesh: Mesh, ratio: float) -> Mesh | None:
        """With cells that are about `ratio` times as wide, or wider if rank 0 would hold more than its share."""
        if (mesh, ratio) not in self.made:
            wanted = max(ratio, mesh.comm.size ** (1 / mesh.topological_dimension))
            coarse = self._extruded(mesh, wanted) if mesh.extruded else self._flat(mesh, wanted)
            if coarse is not None and is_oriented(mesh):
                normals = [fd.Function(fd.VectorFunctionSpace(each, "DG", 0)) for each in (mesh, coarse)]
                coarse.init_cell_orientations(
                    self.prolongations.fit(normals[0].interpolate(fd.CellNormal(mesh)), normals[1])
                )
            self.made[mesh, ratio] = coarse
        return self.made[mesh, ratio]

    def _extruded(self, mesh: Mesh, ratio: float) -> Mesh | None:
        fine = base_of(mesh)
        layers = max(round(layers_of(mesh) / ratio), min(layers_of(mesh), 3 if mesh.extruded_periodic else 1))
        base = self._flat(fine, ratio, layers)
        if base is None and layers * LEAST_GAIN > layers_of(mesh):
            return None
        kind = "radial" if mesh.geometric_dimension == fine.geometric_dimension else "uniform"
        coarse = fd.ExtrudedMesh(
            base or fine, layers, extrusion_type=kind, periodic=mesh.extruded_periodic, name=f"{mesh.name}_coarser"
        )
        self.prolongations.fit(mesh.coordinates, coarse.coordinates, is_limited=False)
        return coarse

    def _flat(self, mesh: Mesh, ratio: float, layers: int = 1) -> Mesh | None:
        comm, cells = mesh.comm, cell_count(mesh)
        if cells < FEWEST_CELLS * ratio**mesh.topological_dimension:
            return None
        part = own_part(mesh)
        name = self.store.folders and f"{fingerprint(part, comm):016x}-{ratio:.3g}.npz"
        is_grid, arrays = self.store.read(name) if name and not comm.rank else (False, None)
        if comm.bcast(arrays is None):
            is_grid, arrays = coarser_grid(part, ratio, comm)
            if not (is_grid := comm.bcast(arrays is not None and len(arrays.cells) * LEAST_GAIN <= cells)):
                arrays = _unstructured(part, ratio, comm)
            if name and arrays is not None:
                self.store.add(name, is_grid, arrays)
        if not comm.bcast(arrays is not None and FEWEST_CELLS <= len(arrays.cells) <= cells / LEAST_GAIN):
            return None
        share = max(self.least_share / layers, FEWEST_CELLS)
        coarse = mesh_from(arrays, mesh, ranks=comm.bcast(arrays and max(int(len(arrays.cells) / share), 1)))
        self.grids.update([coarse] * comm.bcast(is_grid))
        return coarse


def _unstructured(part: MeshArrays, ratio: float, comm: Comm) -> MeshArrays | None:
    """On rank 0. Each rank first coarsens its own part, up to the points that it shares."""
    size = part.dimension
    if size == 1:
        parts = comm.gather(part)
        return parts and joined([coarser_curve(joined(parts)[0], ratio)])[0]
    if not part.is_simplicial:
        simplices = _unstructured(into_simplices(part), ratio * factorial(size + 1) ** (1 / size), comm)
        return simplices and into_cubes(simplices)
    is_plane = part.points.shape[1] == 2 and not any(
        comm.allgather(len(np.unique(part.names[part.is_shared])) < part.is_shared.sum())
    )
    found = thinned(part, ratio, comm) if is_plane and any(comm.allgather((part.facet_regions != CUT).any())) else None
    if comm.bcast(found is None):
        found = (part, ratio * part.at_points(part.widths())) if len(part.cells) else None
        if comm.size > 1:
            pieces = [each for each in comm.gather(found and (remeshed(*found) or found)) or () if each]
            found = None
            if pieces:
                mesh, places = joined([each for each, _ in pieces])
                found = mesh, np.concatenate([each for _, each in pieces])[places]
    found = found and remeshed(*found)
    return found and joined([found[0]])[0]

"""The next coarser mesh of any kind, with the same cells and labels."""

from dataclasses import fields
from math import factorial
from pathlib import Path
from zipfile import BadZipFile

import firedrake as fd
import numpy as np
import ufl

from pde_tr.fem.coarsening.arrays import CUT, MeshArrays, joined
from pde_tr.fem.coarsening.building import mesh_from
from pde_tr.fem.coarsening.curves import coarser_curve
from pde_tr.fem.coarsening.extraction import own_part
from pde_tr.fem.coarsening.grids import coarser_grid
from pde_tr.fem.coarsening.remeshing import remeshed
from pde_tr.fem.coarsening.splitting import into_cubes, into_simplices
from pde_tr.fem.coarsening.thinning import thinned
from pde_tr.fem.hierarchy import cell_count, layers_of
from pde_tr.fem.internals.objects import base_of, is_oriented
from pde_tr.fem.transfer import Prolongations
from pde_tr.problem.types import Comm, Mesh
from pde_tr.trust_region.vectors import Indices

FORMAT = 1
LEAST_GAIN = 2.0  # in cells: a level that is nearer than this costs more than it saves
FEWEST_CELLS = 4  # for each rank, which a partitioner needs to leave none without


class Coarsener:
    def __init__(self, prolongations: Prolongations) -> None:
        self.prolongations = prolongations
        self.folder: Path | None = None
        """Where meshes that were made before are looked for."""
        self.made: dict[tuple[Mesh, float], Mesh | None] = {}
        self.unstored: dict[str, dict[str, object]] = {}
        """On rank 0, by the name of its file, the arrays of each mesh that is not in the folder yet."""
        self.grids: set[Mesh] = set()
        """Those that have only left out lines, and so have the shape and the quality of the mesh above."""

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
        fine, layers = (
            base_of(mesh),
            max(round(layers_of(mesh) / ratio), min(layers_of(mesh), 3 if mesh.extruded_periodic else 1)),
        )
        base = self._flat(fine, ratio)
        if base is None and layers * LEAST_GAIN > layers_of(mesh):
            return None
        kind = "radial" if mesh.geometric_dimension == fine.geometric_dimension else "uniform"
        coarse = fd.ExtrudedMesh(
            base or fine, layers, extrusion_type=kind, periodic=mesh.extruded_periodic, name=f"{mesh.name}_coarser"
        )
        self.prolongations.fit(mesh.coordinates, coarse.coordinates, is_limited=False)
        return coarse

    def _flat(self, mesh: Mesh, ratio: float) -> Mesh | None:
        comm, cells = mesh.comm, cell_count(mesh)
        if cells < FEWEST_CELLS * comm.size * ratio**mesh.topological_dimension:
            return None
        part = own_part(mesh)
        name = self.folder and f"{_fingerprint(part, comm):016x}-{ratio:.3g}.npz"
        is_grid, arrays = _stored(self.folder / name) if self.folder and name and not comm.rank else (False, None)
        if comm.bcast(arrays is None):
            is_grid, arrays = coarser_grid(part, ratio, comm)
            if not (is_grid := comm.bcast(arrays is not None and len(arrays.cells) * LEAST_GAIN <= cells)):
                arrays = _unstructured(part, ratio, comm)
            if name and arrays is not None:
                self.unstored[name] = {"format": FORMAT, "is_grid": is_grid, **vars(arrays)}
        if not comm.bcast(arrays is not None and FEWEST_CELLS * comm.size <= len(arrays.cells) <= cells / LEAST_GAIN):
            return None
        coarse = mesh_from(arrays, mesh)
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
            mesh, places = joined([each for each, _ in pieces]) if pieces else (None, None)
            found = mesh and (mesh, np.concatenate([each for _, each in pieces])[places])
    found = found and remeshed(*found)
    return found and joined([found[0]])[0]


def _fingerprint(part: MeshArrays, comm: Comm) -> int:
    """Of the cells, the features and their regions, whatever their order and the number of ranks."""
    unit = 2.0 ** (np.frexp(max(comm.allgather(np.abs(part.points).max(initial=0.0))))[1] - 36)
    factors = np.random.default_rng(0).integers(2**63, size=part.points.shape[1], dtype=np.uint64)
    keys = np.round(part.points / unit).astype(np.int64).astype(np.uint64) @ factors

    def hashes(entities: Indices, regions: Indices) -> Indices:
        sums = sum(keys[each] for each in entities.T) + regions.astype(np.uint64)
        return np.asarray(sums * (sums >> np.uint64(32)))

    is_labelled = part.facet_regions > 0  # one between two ranks is listed by both
    facets = np.unique(
        np.concatenate(comm.allgather(hashes(part.facets[is_labelled], part.facet_regions[is_labelled])))
    )
    return int(comm.allreduce(int(hashes(part.cells, part.cell_regions).sum())) + int(facets.sum())) % 2**64


def _stored(path: Path) -> tuple[bool, MeshArrays | None]:
    """A file that is missing, damaged or of another format is made anew."""
    try:
        with np.load(path) as file:
            if file["format"] == FORMAT:
                found = {each.name: file[each.name] for each in fields(MeshArrays)}
                return bool(file["is_grid"]), MeshArrays(**found | {"dimension": int(found["dimension"])})
    except (OSError, BadZipFile, KeyError, ValueError, EOFError):
        pass
    return False, None

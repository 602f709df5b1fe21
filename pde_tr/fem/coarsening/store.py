"""Coarse meshes on disk, each under a fingerprint of the mesh that it was made from. Only rank 0 touches the files."""

from dataclasses import fields
from io import BytesIO
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from pde_tr.fem.coarsening.arrays import MeshArrays
from pde_tr.optimize.vectors import Indices
from pde_tr.problem.types import Comm

FORMAT = 1


class MeshStore:
    def __init__(self) -> None:
        self.folders: list[Path] = []
        """Where meshes that were made before are looked for."""
        self.used: dict[str, bytes] = {}
        """The files of this run's meshes, by name."""

    def read(self, name: str) -> tuple[bool, MeshArrays | None]:
        """Whether it is a grid, and its arrays. A file that is damaged or of another format is passed over."""
        for folder in self.folders:
            try:
                with np.load(BytesIO(content := (folder / name).read_bytes())) as file:
                    if file["format"] == FORMAT:
                        found = {each.name: file[each.name] for each in fields(MeshArrays)}
                        self.used[name] = content
                        return bool(file["is_grid"]), MeshArrays(int(found.pop("dimension")), **found)
            except (OSError, BadZipFile, KeyError, ValueError, EOFError):
                continue
        return False, None

    def add(self, name: str, is_grid: bool, arrays: MeshArrays) -> None:
        np.savez(content := BytesIO(), format=FORMAT, is_grid=is_grid, **vars(arrays))
        self.used[name] = content.getvalue()


def fingerprint(part: MeshArrays, comm: Comm) -> int:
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

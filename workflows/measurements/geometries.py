"""Labelled meshes as a mesher leaves them: a plate of 2 by 1, or a slab of it, with holes, slits and other materials."""

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path

import firedrake as fd
import numpy as np
from numpy.typing import NDArray
from scipy.spatial import Delaunay, KDTree

from pde_tr.problem.types import Comm, Mesh

from .generated_oracle import Array

Indices = NDArray[np.int64]
MATRIX, INCLUSION, LAYER, VOID = 1, 2, 3, 0
LEFT, RIGHT, FREE = 11, 12, 13
REGIONS = {"hole": VOID, "slit": VOID, "inclusion": INCLUSION, "layer": LAYER}
THIN = 0.3  # of a cell's width, across a slit or a layer


@dataclass(frozen=True)
class Feature:
    """A disc of this radius, or an upright strip of twice this length."""

    kind: str
    x: float
    y: float
    size: float

    def rim(self, width: float) -> Array:
        if self.kind in ("hole", "inclusion"):
            angles = np.linspace(0, 2 * np.pi, max(round(2 * np.pi * self.size / width), 6), endpoint=False)
            return np.column_stack([self.x + self.size * np.cos(angles), self.y + self.size * np.sin(angles)])
        heights = self.y + np.linspace(-self.size, self.size, round(2 * self.size / width) + 2)
        return np.array([(self.x + side * THIN * width / 2, each) for side in (-1, 1) for each in heights])

    def holds(self, points: Array, width: float) -> NDArray[np.bool_]:
        offsets = np.abs(points - (self.x, self.y))
        if self.kind in ("hole", "inclusion"):
            return np.asarray(np.hypot(*offsets.T) < self.size)
        return np.asarray((offsets < (THIN * width / 2, self.size)).all(axis=1))


def triangulated(across: int, features: Sequence[Feature], seed: int = 0) -> tuple[Array, Indices, Indices]:
    """Points, triangles and their regions, with this many cells across the plate."""
    width, random = 1 / across, np.random.default_rng(seed)
    x, y = np.meshgrid(np.linspace(0, 2, 2 * across + 1), np.linspace(0, 1, round(across / 0.866) + 1))
    is_inside = (x > 0) & (x < 2) & (y > 0) & (y < 1)
    x += is_inside * width * (np.arange(len(x))[:, None] % 2 - 0.5) / 2
    lattice = np.stack([x, y], axis=2) + is_inside[..., None] * width * random.uniform(-0.15, 0.15, (*x.shape, 2))
    points, rims = lattice.reshape(-1, 2), np.concatenate([np.zeros((0, 2)), *(each.rim(width) for each in features)])
    is_clear = KDTree(rims).query(points, distance_upper_bound=width)[0] > 0.75 * width
    points = np.concatenate([points[is_clear | ~is_inside.ravel()], rims])
    cells = Delaunay(points).simplices
    regions = np.full(len(cells), MATRIX)
    for each in features:
        regions[each.holds(points[cells].mean(axis=1), width)] = REGIONS[each.kind]
    used, cells = np.unique(cells[regions != VOID], return_inverse=True)
    return points[used], cells.reshape(-1, 3), regions[regions != VOID]


def stacked(points: Array, cells: Indices, regions: Indices, heights: Array) -> tuple[Array, Indices, Indices]:
    """Tetrahedra, three to a prism. An inclusion fills the lower half."""
    random, layers = np.random.default_rng(0), len(heights) - 1
    levels = heights[:, None] + np.zeros(len(points))
    levels[1:-1] += np.diff(heights).min() * random.uniform(-0.2, 0.2, levels[1:-1].shape)
    levels[layers // 2] = heights[layers // 2]
    prisms = np.hstack([np.sort(cells), np.sort(cells) + len(points)])
    pieces = np.concatenate([prisms[:, start : start + 4] for start in range(3)])
    upper = np.where(regions == INCLUSION, MATRIX, regions)
    return (
        np.column_stack([np.tile(points, (layers + 1, 1)), levels.ravel()]),
        np.concatenate([pieces + layer * len(points) for layer in range(layers)]),
        np.concatenate([np.tile(regions if layer < layers // 2 else upper, 3) for layer in range(layers)]),
    )


def _write_gmsh(path: Path, points: Array, cells: Indices, regions: Indices) -> None:
    size = points.shape[1]
    sides = np.sort(np.concatenate([cells[:, each] for each in combinations(range(size + 1), size)]))
    sides, count = np.unique(sides, axis=0, return_counts=True)
    facets = sides[count == 1]
    x = points[facets, 0]
    labels = np.select([(x == 0).all(axis=1), (x == 2).all(axis=1)], [LEFT, RIGHT], FREE)
    with path.open("w") as file:
        file.write(f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n{len(points)}\n")
        numbered = np.column_stack([1 + np.arange(len(points)), np.pad(points, ((0, 0), (0, 3 - size)))])
        np.savetxt(file, numbered, "%.17g")
        file.write(f"$EndNodes\n$Elements\n{len(facets) + len(cells)}\n")
        for first, kind, entities, tags in (
            (1, size - 1, facets, labels),
            (1 + len(facets), 2 * size - 2, cells, regions),
        ):
            heads = np.broadcast_arrays(first + np.arange(len(tags)), kind, 2, tags, tags)
            np.savetxt(file, np.column_stack([*heads, 1 + entities]), "%d")
        file.write("$EndElements\n")


def plate(across: int, features: Sequence[Feature], layers: int = 0, seed: int = 0, comm: Comm = fd.COMM_WORLD) -> Mesh:
    """Read from a Gmsh file. With `layers` it is a slab, whose cells are as high as they are wide."""
    with tempfile.TemporaryDirectory() as folder:
        path = comm.bcast(Path(folder, "plate.msh"))
        if comm.rank == 0:
            arrays = triangulated(across, features, seed)
            _write_gmsh(path, *(stacked(*arrays, np.arange(layers + 1) / across) if layers else arrays))
        comm.barrier()
        return fd.Mesh(str(path), comm=comm)


def random_features(random: np.random.Generator) -> list[Feature]:
    """One in each quarter of the plate. The first is a material, so that every plate has two."""
    features = []
    for quarter in range(4):
        kind = str(random.choice([*REGIONS] if quarter else ["inclusion", "layer"]))
        size = random.uniform(0.05, 0.15) if kind in ("hole", "inclusion") else random.uniform(0.1, 0.38)
        features.append(Feature(kind, 0.25 + 0.5 * quarter, 0.5 + (0.38 - size) * random.uniform(-1, 1), size))
    return features

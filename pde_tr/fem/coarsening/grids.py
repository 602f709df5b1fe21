"""A mesh whose vertices are a product of lines is coarsened by leaving lines out. Its levels are then nested."""

from dataclasses import replace
from functools import reduce
from itertools import pairwise, permutations, product
from math import factorial, prod

import numpy as np

from pde_tr.fem.coarsening.arrays import CUT, MeshArrays, whole
from pde_tr.fem.coarsening.curves import FEWEST_IN_RING
from pde_tr.optimize.vectors import Array, Indices, total
from pde_tr.precision import FILE_PRECISION
from pde_tr.problem.types import Comm

Planes = dict[tuple[int, int], Indices]
"""By axis and line: the region of each facet in that plane, or `CUT` where it has no feature."""


def coarser_grid(part: MeshArrays, ratio: float, comm: Comm) -> tuple[bool, MeshArrays | None]:
    """Whether the mesh is a grid whose labels follow its lines and, on rank 0, the coarser one."""
    if (lines := _lines(part, comm)) is None:
        return False, None
    places = np.column_stack(
        [np.searchsorted((each[1:] + each[:-1]) / 2, along) for each, along in zip(lines, part.points.T, strict=True)]
    )
    boxes, is_feature = _least(places, part.cells), part.facet_regions != CUT
    spans = -_least(-places, part.facets[is_feature]) - (facets := _least(places, part.facets[is_feature]))
    # Refined tetrahedra may reach over two boxes, which matters only if those could differ in their regions.
    is_boxed = (
        np.ptp(part.cell_regions if part.cell_regions.size else 0) == 0
        or (-_least(-places, part.cells) - boxes == 1).all()
    )
    if not all(comm.allgather(bool(is_boxed and (spans.sum(axis=1) == part.dimension - 1).all()))):
        return False, None
    features = comm.gather(np.column_stack([spans.argmin(axis=1), facets, part.facet_regions[is_feature]]))
    planes = {} if features is None else _planes(np.concatenate(features), lines)
    kept = comm.bcast(features and [_kept_lines(axis, len(each), planes, ratio) for axis, each in enumerate(lines)])
    coarse = np.ravel_multi_index(
        [np.searchsorted(each, along, side="right") - 1 for each, along in zip(kept, boxes.T, strict=True)],
        shape := [len(each) - 1 for each in kept],
    )
    regions = np.zeros(prod(shape), dtype=np.int64)
    regions[coarse] = part.cell_regions
    regions = comm.reduce(regions, op=np.maximum)
    is_flipped = _diagonals(part, places, comm) if part.is_simplicial else None
    if comm.rank:
        return True, None
    return True, _grid(lines, kept, regions, planes, is_flipped)


def _least(places: Indices, entities: Indices) -> Indices:
    return np.asarray(reduce(np.minimum, [places.take(each, axis=0) for each in entities.T]))


def _lines(part: MeshArrays, comm: Comm) -> list[Array] | None:
    def distinct(values: Array) -> Array:
        values = np.unique(values)
        return values[np.diff(values, prepend=-np.inf) > FILE_PRECISION * np.ptp(values)] if values.size else values

    boxes = total(comm, len(part.cells)) / (factorial(part.dimension) if part.is_simplicial else 1)
    own = [distinct(each) for each in part.points.T] if part.points.shape[1] == part.dimension else []
    if not all(comm.allgather(bool(own) and prod(len(each) - 1 for each in own) <= boxes)):
        return None
    lines = [distinct(np.concatenate(comm.allgather(each))) for each in own]
    return lines if prod(len(each) - 1 for each in lines) == boxes else None


def _diagonals(part: MeshArrays, places: Indices, comm: Comm) -> Array:
    """For each axis, whether most simplices' long edges run against it as they run along the first."""
    first = places.take(part.cells[:, 0], axis=0)
    edges = [places.take(each, axis=0) - first for each in part.cells.T[1:]]
    sums = reduce(np.add, edges)
    moments = (part.dimension + 1) * sum(each[:, 0] @ each for each in edges) - sums[:, 0] @ sums
    return np.asarray(total(comm, moments.astype(float)) < 0)


def _planes(features: Indices, lines: list[Array]) -> Planes:
    """Each row of `features` has a facet's axis, its least line along each axis, and its region."""
    planes, axes = {}, features[:, 0]
    for axis, line in np.unique(np.column_stack([axes, features[np.arange(len(axes)), 1 + axes]]), axis=0).tolist():
        rows = features[(axes == axis) & (features[:, 1 + axis] == line), 1:]
        rows[:, axis] = 0
        planes[axis, line] = np.full([1 if index == axis else len(each) - 1 for index, each in enumerate(lines)], CUT)
        planes[axis, line][tuple(rows[:, :-1].T)] = rows[:, -1]
    return planes


def _kept_lines(axis: int, count: int, planes: Planes, ratio: float) -> Indices:
    """Those at which a feature lies or ends, and evenly between them."""
    needed = {0, count - 1, *(line for normal, line in planes if normal == axis)}
    for regions in planes.values():
        needed.update((1 + np.nonzero(np.diff(regions, axis=axis))[axis]).tolist())
    ratio = ratio if (axis, 0) in planes else min(ratio, (count - 1) / FEWEST_IN_RING)
    runs = [
        np.linspace(one, other, max(round((other - one) / ratio), 1) + 1) for one, other in pairwise(sorted(needed))
    ]
    return np.unique(np.concatenate(runs).round().astype(int))


def _grid(
    lines: list[Array], kept: list[Indices], regions: Indices, planes: Planes, is_flipped: Array | None
) -> MeshArrays:
    """Of cubes; or, if it is known where their diagonals run, of simplices."""
    shape, size = [len(each) for each in kept], len(kept)
    numbers = np.arange(prod(shape)).reshape(shape)

    def entities(block: Indices, axes: list[int]) -> Indices:
        """By box of a block of points, its cube or its simplices along these axes."""
        paths = [list(product([0, 1], repeat=len(axes)))]
        if is_flipped is not None:  # Kuhn's: each goes along the axes in another order
            ranks = [np.array(each, dtype=int) for each in permutations(range(len(axes)))]
            paths = [
                [tuple(np.logical_xor(each < step, is_flipped[axes])) for step in range(len(axes) + 1)]
                for each in ranks
            ]
        ends = [slice(None, -1), slice(1, None)]
        corners = [[block[tuple(ends[int(bit)] for bit in bits)].ravel() for bits in path] for path in paths]
        return np.transpose(corners, (2, 0, 1))

    cells = entities(numbers, list(range(size)))
    facets, labels = [np.zeros((0, size if is_flipped is not None else 2 ** (size - 1)), dtype=int)], [regions[:0]]
    for (axis, line), painted in planes.items():
        others = [each for each in range(size) if each != axis]
        own = painted[np.ix_(*([0] if each == axis else kept[each][:-1] for each in range(size)))].ravel()
        pieces = entities(np.take(numbers, np.searchsorted(kept[axis], [line]), axis).squeeze(axis), others)[own != CUT]
        facets.append(pieces.reshape(-1, pieces.shape[2]))
        labels.append(np.repeat(own[own != CUT], pieces.shape[1]))
    points = np.stack(np.meshgrid(*(each[own] for each, own in zip(lines, kept, strict=True)), indexing="ij"), axis=-1)
    cell_regions = np.repeat(regions, cells.shape[1])
    mesh = whole(
        size,
        points.reshape(-1, size),
        cells.reshape(-1, cells.shape[2]),
        cell_regions,
        *map(np.concatenate, (facets, labels)),
    )
    periods = [count - ((axis, 0) not in planes) for axis, count in enumerate(shape)]
    names = np.ravel_multi_index(np.unravel_index(numbers.ravel(), shape), periods, mode="wrap")
    return replace(mesh, names=names, is_shared=np.bincount(names)[names] > 1)

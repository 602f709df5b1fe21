"""Flat outlines of meshes and fields, from which a report draws its pictures without Firedrake.

Each entry is named "kind:title". A "line" has a row of x and a row of y. A "mesh" or "field" has, for each corner of each
polygon, its two coordinates and the value there. In one dimension a polygon is a segment; in three, the cut of a cell
by the middle plane.
"""

import re
from collections.abc import Hashable
from itertools import combinations
from typing import Any

import firedrake as fd
import numpy as np

from pde_tr.fem.corners import corner_space
from pde_tr.fem.fitting import ranges
from pde_tr.fem.hierarchy import Refinements, meshes_up_to
from pde_tr.fem.trajectory import Trajectory
from pde_tr.optimize.vectors import Array
from pde_tr.problem.expressions import is_number_space
from pde_tr.problem.types import Mesh
from pde_tr.results.types import Fields, Json

MOST_POLYGONS, FRAMES = 60_000, 3
MOST_STATES, MOST_LINES = 2, 8  # of many experiments, and of a vector of numbers: more would crowd out all else


def sketch_of(fields: Fields, mesh: Mesh) -> Json:
    """Collective. The entries are whole on rank 0 alone."""
    if mesh is None:
        return {}
    sketch, outlines = {}, _Outlines()
    for key, value in fields.items():
        if (experiment := re.fullmatch(r"state_(\d+)", key)) and int(experiment[1]) >= MOST_STATES:
            continue
        if isinstance(value, Trajectory):
            times, lengths = value.times, np.diff(value.times)
            if lengths.max() > 1.01 * lengths.min():
                sketch["line:length of the time steps"] = np.array([np.repeat(times, 2)[1:-1], np.repeat(lengths, 2)])
            if is_number_space(value[0].function_space()):
                columns = np.array([each.dat.data_ro.ravel() for each in value]).T
                for index, column in enumerate(columns[:MOST_LINES]):
                    sketch[f"line:{key}" + f", component {index}" * (len(columns) > 1)] = np.array([times, column])
                continue
            chosen = np.unique(
                np.searchsorted(times, np.linspace(times[0], times[-1], FRAMES + 1)[1:]).clip(max=len(times) - 1)
            )
            frames = {f"{key} at t = {times[index]:.3g}": value[int(index)] for index in chosen}
        else:
            frames = {key: value} if isinstance(value, fd.Function) else {}
        for title, function in frames.items():
            for part in function.subfunctions:
                if not is_number_space(part.function_space()):
                    index = part.function_space().index
                    name = title if index is None else f"{title}, field {index}"
                    sketch[f"field:{name}{', magnitude' * bool(part.ufl_shape)}"] = outlines(
                        part.function_space().mesh(), part
                    )
    levels = meshes_up_to(mesh)
    is_adapted = isinstance(fd.mg.utils.get_level(mesh)[0], Refinements)
    for index in sorted({0, len(levels) // 2, len(levels) - 1}) if is_adapted else [len(levels) - 1]:
        sketch[f"mesh:mesh of level {index}"] = outlines(levels[index], None)
    return sketch


class _Outlines:
    def __init__(self) -> None:
        self.corners: dict[Hashable, Array] = {}

    def __call__(self, mesh: Mesh, function: fd.Function) -> Any:
        space, dimension = corner_space(mesh), mesh.geometric_dimension
        count = space.finat_element.space_dimension()
        if mesh not in self.corners:
            points = fd.Function(fd.VectorFunctionSpace(mesh, space.ufl_element())).interpolate(
                fd.SpatialCoordinate(mesh)
            )
            self.corners[mesh] = points.dat.data_ro.reshape(-1, count, dimension)
        corners, values = self.corners[mesh], fd.Function(space)
        if function is not None:
            values.interpolate(fd.sqrt(fd.inner(function, function)) if function.ufl_shape else function)
        table = np.dstack(
            [
                corners,
                np.zeros_like(corners)[:, :, : 2 - dimension] if dimension < 2 else corners[:, :, :0],
                values.dat.data_ro.reshape(-1, count),
            ]
        )
        if mesh.topological_dimension == 3:
            least, most = ranges(mesh.comm, corners[:, :, 2], 1)
            table = _cut(table, 0.4999 * least[0] + 0.5001 * most[0])
        table = table[:, :, [0, 1, -1]]
        # Too fine a mesh is thinned out, so that little is gathered. Its cells are then drawn as dots.
        stride = 1 + mesh.comm.allreduce(len(table)) // MOST_POLYGONS
        table = table if stride == 1 else table[::stride].mean(axis=1, keepdims=True)
        return np.concatenate(mesh.comm.gather(table.astype(np.float32)) or [table[:0]])


def _cut(table: Array, height: float) -> Array:
    """Each pair of corners gives a point of the polygon, or repeats the first that does."""
    above = table[:, :, 2] - height
    table, above = (each[(above.min(axis=1) < 0) & (above.max(axis=1) > 0)] for each in (table, above))
    first, second = np.array(list(combinations(range(table.shape[1]), 2))).T
    crosses = above[:, first] * above[:, second] < 0
    share = above[:, first] / np.where(crosses, above[:, first] - above[:, second], 1.0)
    points = table[:, first] + share[:, :, None] * (table[:, second] - table[:, first])
    return np.asarray(
        np.where(crosses[:, :, None], points, points[np.arange(len(points)), crosses.argmax(axis=1)][:, None])
    )

"""Pictures of fields and meshes, from the outlines in a result folder."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure

from pde_tr.optimize.vectors import Array
from pde_tr.results.folder import READINGS, reading
from pde_tr.results.plots import as_image


def pictures_in(path: Path) -> list[tuple[str, str]]:
    """Each picture's title and image."""
    if not path.is_file():
        return []
    with reading(path, "Delete it, and the report does without pictures."), np.load(path) as file:
        entries = [(*name.split(":", 1), file[name]) for name in file.files if name != READINGS]
    return [(title, as_image(draw(kind, title, table))) for kind, title, table in entries if table.size]


def draw(kind: str, title: str, table: Array) -> Figure:
    figure = Figure(figsize=(3.6, 3.0), layout="constrained")
    axes = figure.add_subplot()
    axes.set_title(title, fontsize="medium", parse_math=False)
    if kind == "line":
        axes.plot(*table)
        axes.set(xlabel="t", yscale="log" if title.startswith("length") else "linear")
    elif np.ptp(table[:, :, 1]) == 0:
        _along_a_line(axes, table, kind == "mesh")
    else:
        _in_the_plane(figure, axes, table, kind == "mesh")
    axes.autoscale_view()
    return figure


def _along_a_line(axes: Axes, table: Array, is_mesh: bool) -> None:
    x = table[:, :, 0]
    heights = np.broadcast_to(np.ptp(x, axis=1, keepdims=True), x.shape) if is_mesh else table[:, :, 2]
    axes.add_collection(LineCollection(list(np.dstack([x, heights]))))
    axes.set(xlabel="x", ylabel="cell length" if is_mesh else "")


def _in_the_plane(figure: Figure, axes: Axes, table: Array, is_mesh: bool) -> None:
    points, values = table[:, :, :2], table[:, :, 2].mean(axis=1)
    offsets = points - points.mean(axis=1, keepdims=True)
    order = np.arctan2(offsets[:, :, 1], offsets[:, :, 0]).argsort(axis=1)
    polygons: Any = np.take_along_axis(points, order[:, :, None], axis=1)
    if table.shape[1] == 1:
        drawn: ScalarMappable = axes.scatter(
            points[:, 0, 0], points[:, 0, 1], c="black" if is_mesh else values, s=0.1 if is_mesh else 3, linewidths=0
        )
    elif is_mesh:
        width = min(0.6, 12 / len(table) ** 0.5)
        axes.add_collection(PolyCollection(polygons, facecolors="none", edgecolors="black", linewidths=width))
    else:
        drawn = axes.add_collection(PolyCollection(polygons, array=values, antialiased=False, linewidths=0))
    if not is_mesh:
        figure.colorbar(drawn, ax=axes)
    axes.set_aspect("equal")
    axes.margins(0.01)

"""Line plots, as images that can stand inside a page."""

from base64 import b64encode
from collections.abc import Mapping, Sequence
from io import BytesIO
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pde_tr.results.types import Json, Row


def line_plot(plot: Mapping[str, Any]) -> str:
    """`plot` has the axis names `x` and `y`, `log` (which axes), and `series`: each label's x and y values.

    Instead of `series` it may have `bars`: each label's length. Or `intervals`: a label, a centre and a reach for each. Or
    `dots`: x and y values, of which some are `marked` as outliers, with a line of some `slope` through the origin.
    """
    figure = Figure(figsize=(4.4, 3.0), layout="constrained")
    axes = figure.add_subplot()
    if "bars" in plot:
        axes.barh(list(plot["bars"])[::-1], list(plot["bars"].values())[::-1])
    if "dots" in plot:
        dots, slope = np.asarray(plot["dots"]), plot.get("slope", 1)
        axes.scatter(dots[0], dots[1], s=6, linewidths=0)
        axes.axline((dots[0].mean(), slope * dots[0].mean()), slope=slope, color="grey", linewidth=0.5)
        if len(marked := plot.get("marked", ())):
            axes.scatter(dots[0, marked], dots[1, marked], s=24, marker="x", color="#b3261e", label="outlier")
            axes.legend(fontsize="small")
    if "intervals" in plot:
        labels, centres, reaches = zip(*plot["intervals"], strict=True)
        axes.errorbar(centres, range(len(labels)), xerr=reaches, fmt="o", capsize=3)
        axes.set_yticks(range(len(labels)), [each[-24:] for each in labels], parse_math=False)
        axes.set_ylim(len(labels) - 0.5, -0.5)
    for label, (xs, ys) in plot.get("series", {}).items():
        points = [
            (x, y) for x, y in zip(xs, ys, strict=True) if y is not None and (y > 0 or "y" not in plot.get("log", ""))
        ]
        if points:
            axes.plot(*zip(*points, strict=True), marker="o" if len(points) < 40 else None, markersize=3, label=label)
    for name, axis, scale in (("x", axes.xaxis, axes.set_xscale), ("y", axes.yaxis, axes.set_yscale)):
        axis.set_label_text(plot[name], parse_math=False)
        if name in plot.get("log", "") and axes.lines:
            scale("log")
        elif plot[name] in ("iteration", "iterations", "level", "levels", "ranks"):
            axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.grid(alpha=0.3)
    if len(axes.lines) > 1 and "series" in plot:
        for text in axes.legend(fontsize="small").get_texts():
            text.set_parse_math(False)
    return as_image(figure)


def as_image(figure: Figure) -> str:
    buffer = BytesIO()
    figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    return "data:image/png;base64," + b64encode(buffer.getvalue()).decode()


def history_plots(history: Sequence[Row], tolerance: float) -> list[Json]:
    iterations = [row["iteration"] for row in history]

    def column(key: str) -> tuple[list[int], list[Any]]:
        return iterations, [row.get(key) for row in history]

    limit = [iterations[0], iterations[-1]], [tolerance] * 2
    plots = [
        {"y": "criticality", "log": "y", "series": {"criticality": column("criticality"), "tolerance": limit}},
        {"y": "length", "log": "y", "series": {"radius": column("radius"), "step": column("step")}},
        {"y": "level", "series": {"objective": column("level"), "Hessian": column("hessian_level")}},
    ]
    if any(row.get("violation") for row in history):
        plots.append({"y": "violation", "log": "y", "series": {"violation": column("violation")}})
    if any(row.get("basis") for row in history):
        plots.append({"y": "size", "series": {"basis": column("basis"), "samples": column("samples")}})
    plots = [{"x": "iteration", **plot} for plot in plots]
    # The last estimate on each grid.
    grids = {row["dofs"] * (row.get("steps") or 1): row for row in history if row.get("error_estimate")}
    if len(grids) > 1:
        parts = {"estimate": "error_estimate", "of the mesh": "space_error", "of the time grid": "time_error"}
        series = {
            label: (list(grids), [abs(row.get(key) or 0) for row in grids.values()]) for label, key in parts.items()
        }
        unknowns = "unknowns in space and time" if history[-1].get("steps") else "unknowns"
        plots.append({"x": unknowns, "y": "error in the objective", "log": "xy", "series": series})
    return plots


def posterior_plots(posterior: Json) -> list[Json]:
    values, plots = posterior["eigenvalues"], list[Json]()
    if values:
        series = {"the data": (range(1, len(values) + 1), values), "the prior": ([1, len(values)], [1, 1])}
        plots.append({"x": "direction", "y": "eigenvalue of the posterior", "log": "y", "series": series})
    return plots

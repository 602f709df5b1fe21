"""Makes the manual's pictures and its live table, from coarse runs: ./run python docs/draw.py [NAME]..."""

import re
import sys
from contextlib import redirect_stdout
from dataclasses import dataclass, field
from functools import partial
from importlib import import_module
from io import BytesIO, StringIO
from pathlib import Path
from typing import NamedTuple

import firedrake as fd
import irksome  # noqa: F401  (it refuses to be imported once something has been assembled)
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import pde_tr as tr
from pde_tr.results.sketch import sketch_of

DOCS = Path(__file__).parent


@dataclass
class Case:
    levels: int
    panels: object
    """From the result and the example's module, to each panel's title and field."""
    keywords: dict = field(default_factory=dict)
    rtol: float | None = 1e-4


class Scaled(NamedTuple):
    function: fd.Function
    limits: tuple


class Cells(NamedTuple):
    mesh: object
    window: tuple


class Curves(NamedTuple):
    label: str
    abscissae: object
    values: dict
    scale: str = "linear"


def control_and_state(result, example):
    return {"control": result.control, "state": result.state}


def state_alone(result, example):
    return {"state, for q = ({:.3g}, {:.3g})".format(*map(float, result.control)): result.state}


def boundary_control(result, example):
    side = np.linspace(0, 1, 33)
    points = fd.PointEvaluator(result.mesh, np.column_stack([side, 0 * side]))
    curves = {f"x = {side[at]:g}": [points.evaluate(each)[at] for each in result.control] for at in (0, 16)}
    return {"control on a side": Curves("t", result.control.times, curves), "state at t = 0.5": result.state.at(0.5)}


def number_in_time(result, example):
    curve = Curves("t", result.control.times, {None: [float(each) for each in result.control]})
    return {"control": curve, "final temperature": result.state[-1].subfunctions[0]}


def flow(result, example):
    return {"force at t = 0.5": result.control.at(0.5), "speed at t = 0.75": result.state.at(0.75).subfunctions[0]}


def recovered(result, example):
    truth = fd.Function(result.control.function_space()).interpolate(example.truth(result.mesh))
    limits = truth.dat.data_ro.min(), truth.dat.data_ro.max()
    return {"truth": Scaled(truth, limits), "recovered": Scaled(result.control, limits)}


def pumping(result, example):
    posterior = tr.posterior(example.problem, result.mesh, result.control)
    spectrum = Curves("index", range(1, len(posterior.eigenvalues) + 1), {None: posterior.eigenvalues}, "log")
    panels = {"standard deviation": posterior.deviation, "a sample": posterior.sample(1)[0], "eigenvalues": spectrum}
    save(panels, DOCS / "inverse" / "posterior.png")
    return recovered(result, example)


def sounding(result, example):
    return {**recovered(result, example), "first shot at t = 1.2": result.state[0].at(1.2)}


def material(result, example):
    return {result.control.name(): result.control}


def conductor(result, example):
    return {**material(result, example), "temperature": result.state.subfunctions[1]}


def channel(result, example):
    return {**material(result, example), "speed": result.state.subfunctions[0]}


def body(result, example):
    return {"speed": result.state.subfunctions[0], "the mesh near the body": Cells(result.mesh, (-1.2, 1.2, -0.8, 0.8))}


CASES = {
    "semilinear": Case(5, control_and_state),
    "bilinear": Case(5, control_and_state),
    "neumann": Case(4, state_alone),
    "convection": Case(4, state_alone),
    "ginzburg_landau": Case(5, control_and_state),
    "corner": Case(3, control_and_state),
    "cube": Case(3, control_and_state),
    "sparse_control": Case(5, control_and_state),
    "heat_flux": Case(0, number_in_time, {"bounded": True}),
    "radiation": Case(0, boundary_control),
    "radiation_cubic": Case(0, boundary_control),
    "navier_stokes": Case(1, flow, rtol=1e-2),
    "glass_cooling": Case(1, number_in_time),
    "thermistor": Case(1, number_in_time),
    "cantilever": Case(2, material),
    "bracket": Case(2, lambda result, example: {"filtered density": result.state.subfunctions[0]}, rtol=None),
    "heat_sink": Case(2, conductor, rtol=1e-3),
    "diffuser": Case(1, channel),
    "obstacle": Case(2, body),
    "aquifer": Case(3, pumping, rtol=1e-6),
    "tank": Case(0, lambda result, example: {"recovered": result.control}),
    "tsunami": Case(0, lambda result, example: {"first height": result.control, "at 30 min": result.state.at(1800)}),
    "seismic": Case(2, sounding, rtol=3e-3),
}


def paint(axes, function, limits=None):
    """The magnitude of a vector; in three dimensions, on the middle plane."""
    mesh = function.function_space().mesh()
    alone = fd.Function(function.function_space().collapse(), val=function.dat)
    table = next(iter(sketch_of({"field": alone}, mesh).values()))
    if mesh.geometric_dimension == 1:
        axes.plot(*table[:, :, [0, 2]].T, color="C0")
        axes.set_xlabel("x")
        return
    offsets = table[:, :, :2] - table[:, :, :2].mean(axis=1, keepdims=True)
    table = np.take_along_axis(table, np.arctan2(offsets[:, :, 1], offsets[:, :, 0]).argsort(axis=1)[:, :, None], 1)
    x, y, values = np.concatenate([table[:, [0, k, k + 1]] for k in range(1, table.shape[1] - 1)]).reshape(-1, 3).T
    low, high = limits or (values.min(), values.max())
    reach = max(-low, high)
    is_signed = min(-low, high) > reach / 10
    colours = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach} if is_signed else {"vmin": low, "vmax": high}
    drawn = axes.tripcolor(x, y, np.arange(x.size).reshape(-1, 3), values, shading="gouraud", **colours)
    axes.figure.colorbar(drawn, ax=axes, shrink=0.8)
    axes.set_aspect("equal")
    axes.set_axis_off()


def plot(axes, curves):
    for label, values in curves.values.items():
        axes.plot(curves.abscissae, values, label=label)
    axes.set(xlabel=curves.label, yscale=curves.scale)
    if len(curves.values) > 1:
        axes.legend(frameon=False)


def save(panels, path):
    figure = Figure(figsize=(2.8 * len(panels), 2.2), layout="constrained")
    for axes, (title, shown) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True):
        axes.set_title(title, fontsize="medium")
        if isinstance(shown, Curves):
            plot(axes, shown)
        elif isinstance(shown, Cells):
            points = shown.mesh.coordinates
            axes.triplot(*points.dat.data_ro.T, points.cell_node_map().values, color="black", linewidth=0.25)
            axes.axis(shown.window)
            axes.set_aspect("equal")
            axes.set_axis_off()
        else:
            paint(axes, *(shown if isinstance(shown, Scaled) else [shown]))
    write(figure, path)


def write(figure, path):
    figure.savefig(image := BytesIO(), format="png", dpi=90)
    Image.open(image).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


def draw_tutorial():
    page, scope = DOCS / "tutorials" / "first.md", {}
    text = page.read_text()
    for code in re.findall(r"```python\n(.*?)```", text, re.S):
        with redirect_stdout(printed := StringIO()):
            exec(code, scope)
        if "tr.minimize" in code:
            text = re.sub(r"(?<=```text\n).*?(?=```)", printed.getvalue(), text, count=1, flags=re.S)
    page.write_text(text)
    result = scope["result"]
    save({"heat source q": result.control, "temperature u": result.state}, page.with_suffix(".png"))


def draw_trust_region():
    def objective(q):
        return np.cos(2 * q) + q**2 / 5

    q, here, radius = np.linspace(0.2, 3.2, 200), 0.95, 0.45
    slope, curvature = -2 * np.sin(2 * here) + 0.4 * here, -4 * np.cos(2 * here) + 0.4

    def model(q):
        return objective(here) + slope * (q - here) + curvature / 2 * (q - here) ** 2

    trial = here + min(-slope / curvature, radius)
    figure = Figure(figsize=(5.6, 2.4), layout="constrained")
    axes = figure.subplots()
    axes.axvspan(here - radius, here + radius, color="0.92", label="trust region")
    axes.plot(q, objective(q), label="objective")
    axes.plot(q, model(q), "--", label="model")
    axes.plot(here, objective(here), "ko", label="current control")
    axes.plot(trial, model(trial), "o", color="C1", label="proposed step")
    axes.set(xlabel="control", xticks=[], yticks=[], xlim=q[[0, -1]], ylim=(-0.9, 1.4))
    figure.legend(frameon=False, loc="outside right center")
    write(figure, DOCS / "tutorials" / "trust_region.png")


def draw_example(name):
    case, example = CASES[name], import_module(f"pde_tr.examples.{name}")
    hierarchy = fd.MeshHierarchy(example.mesh(), case.levels)
    result = tr.minimize(partial(example.problem, **case.keywords), hierarchy, rtol=case.rtol)
    assert result.converged, result.message
    save(case.panels(result, example), DOCS / "gallery" / f"{name}.png")


if __name__ == "__main__":
    drawings = {"first": draw_tutorial, "trust_region": draw_trust_region}
    drawings |= {name: partial(draw_example, name) for name in CASES}
    for name in sys.argv[1:] or drawings:
        print(name, flush=True)
        drawings[name]()

"""Where, and how far, did an earthquake lift the sea? The first height of a tsunami, from the records of gauges.

`data` is a folder with the files below, in metres and seconds. Without it, the sea and the records are simulated.

sea.msh      a mesh of triangles, on which the label `open_sea` marks where waves leave
depth.csv    the columns x, y and depth
gauges.csv   the columns name, x and y
records.csv  the column seconds, and the sea level under each gauge's name. An empty cell is missing.
"""

import csv
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from firedrake import *
from irksome import Dt
from scipy.spatial import KDTree

import pde_tr as tr

GRAVITY, OPEN_SEA, EPICENTRE = 9.81, 100, (690e3, 4240e3)


class Observed(NamedTuple):
    gauges: np.ndarray
    times: np.ndarray
    levels: np.ndarray
    """A row for each time, and a column for each gauge."""


def mesh(data: str = "", cells: int = 48, comm: object = COMM_WORLD) -> MeshGeometry:
    """The simulated sea has a straight coast in the west."""
    if data:
        if not (path := Path(data, "sea.msh")).is_file():
            raise tr.ProblemError(f"{path} is missing. Give data= a folder with a mesh of that name.")
        return Mesh(str(path), comm=comm)
    sea = RectangleMesh(cells, cells, 1500e3, 4740e3, originX=500e3, originY=3740e3, comm=comm)
    is_open = conditional(SpatialCoordinate(sea)[0] > 500e3 + 1, 1, 0)
    return RelabeledMesh(sea, [Function(FunctionSpace(sea, "HDiv Trace", 0)).interpolate(is_open)], [OPEN_SEA])


def columns(path: Path, *needed: str) -> dict[str, list[str]]:
    """The cells of a CSV file, by the names in its first row."""
    try:
        text = path.read_text("utf-8-sig")
    except (OSError, UnicodeError) as error:
        raise tr.ProblemError(f"{path} cannot be read ({error}). Give a CSV file in UTF-8.") from None
    lines = [line for line in text.splitlines() if line.strip(" ,;\t") and not line.startswith("# ")]
    delimiter = max(",;\t", key="".join(lines[:1]).count)
    names, *rows = [
        [cell.strip() for cell in row] for row in csv.reader(lines or [""], delimiter=delimiter, skipinitialspace=True)
    ]
    keys = [name.casefold() for name in names]
    if not rows or any(keys.count(name.casefold()) != 1 for name in needed):
        raise tr.ProblemError(
            f"{path} begins with {names}. Let its first row name each of {list(needed)} once, with the data below."
        )
    for row in rows:
        if len(row) < len(names) or any(row[len(names) :]):
            raise tr.ProblemError(f"{path}: the row {row} does not have {len(names)} cells. Give one for each column.")
    return {name: [row[keys.index(name.casefold())] for row in rows] for name in needed}


def numbers(path: Path, *names: str, gaps_from: int | None = None) -> np.ndarray:
    """These columns side by side. From the one with the index `gaps_from`, a cell may be empty."""
    table = []
    for index, (name, cells) in enumerate(columns(path, *names).items()):
        may_miss = gaps_from is not None and index >= gaps_from
        try:
            table.append([float("nan" if cell.upper() in ("", "NA", "N/A", "#N/A") else cell) for cell in cells])
        except ValueError as error:
            raise tr.ProblemError(f"{path}, column {name}: {error}. Write numbers such as -1234.5.") from None
        if np.isinf(table[-1]).any() or (np.isnan(table[-1]).any() and not may_miss):
            raise tr.ProblemError(
                f"{path}, column {name}: a number is missing or infinite. Give it, or remove its row."
            )
    return np.transpose(table)


def read(folder: Path, V: Any) -> tuple[Function, Observed]:
    """Each node takes the depth of the nearest sounding."""
    soundings, names = numbers(folder / "depth.csv", "x", "y", "depth"), columns(folder / "gauges.csv", "name")["name"]
    if soundings[:, 2].min() <= 0:
        raise tr.ProblemError(f"{folder / 'depth.csv'} has the depth {soundings[:, 2].min():g}. Give positive depths.")
    if len({"seconds", *map(str.casefold, names)}) <= len(names):
        raise tr.ProblemError(f"{folder / 'gauges.csv'} has a name twice. Give each gauge its own.")
    nodes, depth = (
        Function(VectorFunctionSpace(V.mesh(), "CG", 1)).interpolate(SpatialCoordinate(V.mesh())),
        Function(V),
    )
    depth.dat.data_wo[:] = soundings[KDTree(soundings[:, :2]).query(nodes.dat.data_ro)[1], 2]
    table = numbers(folder / "records.csv", "seconds", *names, gaps_from=1)
    return depth, Observed(numbers(folder / "gauges.csv", "x", "y"), table[:, 0], table[:, 1:])


def waves(source: Function, depth: Any, end: float, step: float, open_sea: int) -> dict[str, Any]:
    h, v, t = Function(source.function_space(), name="sea level"), TestFunction(source.function_space()), Constant(0)
    inside = Dt(h, 2) * v + GRAVITY * depth * inner(grad(h), grad(v))
    return {
        "state": h,
        "control": source,
        "residual": inside * dx + sqrt(GRAVITY * depth) * Dt(h) * v * ds(open_sea),
        "time": tr.Time(t, end=end, steps=max(round(end / step), 1), initial=source),
    }


def shelf(V: Any) -> Function:
    return Function(V).interpolate(200 + 5000 * tanh((SpatialCoordinate(V.mesh())[0] - 500e3) / 250e3))


@cache
def made_up() -> Observed:
    """A ridge beside a trough, on a finer mesh and with noise. Each rank simulates them for itself."""
    V = FunctionSpace(mesh(cells=96, comm=COMM_SELF), "CG", 1)
    x, y = SpatialCoordinate(V.mesh()) - Constant(EPICENTRE)
    source = Function(V).interpolate((3 + x / 15e3) * exp(-(((x - y / 4) / 70e3) ** 2) - (y / 150e3) ** 2))
    stated = waves(source, shelf(V), 3600, 20, OPEN_SEA)
    sea = tr.simulate(tr.Problem(**stated, objective=stated["state"] * dx)).state
    gauges = np.array([(x, y) for x in (560e3, 900e3, 1200e3) for y in (4000e3, 4250e3, 4500e3)])
    times, evaluator = np.arange(60.0, 3601, 60), PointEvaluator(V.mesh(), gauges)
    levels = np.array([evaluator.evaluate(sea.at(each)) for each in times])
    return Observed(
        gauges, times, levels + np.random.default_rng(0).normal(0, 0.2 * abs(levels).max(axis=0), levels.shape)
    )


def problem(
    mesh: MeshGeometry,
    data: str = "",
    noise: float = 0.2,
    sigma: float = 4.0,
    length: float = 80e3,
    epicentre: tuple[float, float] = EPICENTRE,
    extent: tuple[float, float] = (70e3, 150e3),
    step: float = 20.0,
    open_sea: int = OPEN_SEA,
) -> tr.Problem:
    """`noise` is a share of each gauge's largest record. The prior's deviation falls from `sigma` over the `extent`."""
    V = FunctionSpace(mesh, "CG", 1)
    source, (depth, records) = Function(V, name="source"), read(Path(data), V) if data else (shelf(V), made_up())
    peaks = np.nan_to_num(abs(records.levels)).max(axis=0)
    weights = np.divide(1, (noise * peaks) ** 2, out=np.zeros(peaks.size), where=peaks > 0)
    x, y = SpatialCoordinate(mesh) - Constant(epicentre)
    fault = exp(-(((x - y / 4) / Constant(extent[0])) ** 2) / 2 - (y / Constant(extent[1])) ** 2 / 2)
    stated = waves(source, depth, records.times.max(), step, open_sea)
    return tr.Problem(
        **stated,
        objective=[
            tr.Observation(stated["state"], records.levels, points=records.gauges, times=records.times, weight=weights),
            tr.Prior(source, sigma=0.001 + Constant(sigma) * fault, length=length),
        ],
        outputs={"volume": source * dx},
    )

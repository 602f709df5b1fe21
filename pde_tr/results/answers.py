"""What a report shows of an inversion: the outputs with their error bars, and the data against the fit."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pde_tr.optimize.vectors import Array
from pde_tr.results.folder import READINGS, SKETCH, path_of, reading
from pde_tr.results.types import Json

MOST_LISTED = 20  # outliers; the plots show all
BARS = 2  # deviations each way


def answers_of(cases: Sequence[Json]) -> Json:
    """A table with a row for each run that has outputs or fitted values, and a plot for each output with a posterior."""
    rows = [(case["name"], own) for case in cases if (own := _row(case))]
    keys = list(dict.fromkeys(key for _, own in rows for key in own))
    bars: dict[str, list[tuple[str, float, float]]] = {}
    for case in cases:
        for name, each in case.get("posterior", {}).get("outputs", {}).items():
            bars.setdefault(name, []).append((case["name"], each["mean"], BARS * each["deviation"]))
    return {
        "columns": ["run", *map("".join, keys)],
        "rows": [[name, *map(own.get, keys)] for name, own in rows],
        "plots": [
            {"x": f"{name}: mean ± {BARS} deviations", "y": "run", "intervals": own} for name, own in bars.items()
        ],
    }


def _row(case: Json) -> dict[tuple[str, str], float]:
    values, moments = case.get("outputs", {}), case.get("posterior", {}).get("outputs", {})
    found = {}
    for name in {**values, **moments}:
        found[name, ""] = values.get(name)
        found |= {(name, f": {key}"): each for key, each in moments.get(name, {}).items()}
    return found | {(name, ", fitted"): each for name, each in case.get("fitted", {}).items()}


def readings_in(folder: Path) -> Array | None:
    """For each datum: its number, its value, the fit, the residual in units of the noise, and whether it is an outlier."""
    if not (path := path_of(folder, SKETCH)).is_file():
        return None
    with reading(path, "Delete it, and the report does without pictures."), np.load(path) as file:
        return np.reshape(file[READINGS], (5, -1)) if READINGS in file.files else None


def fit_of(readings: Array | None, posterior: Json) -> Json:
    """Its plots, and the worst outliers. Earlier releases kept data and fit only with a posterior."""
    if readings is None:
        dots = [posterior.get("data"), posterior.get("fit")]
        return {"plots": [{"x": "data", "y": "fit", "dots": dots}] * bool(dots[0]), "text": "", "outliers": []}
    numbers, data, fit, residuals, flags = readings
    outliers = np.flatnonzero(flags)
    worst = outliers[np.argsort(-np.abs(residuals[outliers]))][:MOST_LISTED]
    text = (
        f"The median residual of the {data.size} data is {np.median(np.abs(residuals)):.2g} times their noise; Gaussian "
        f"noise alone would give 0.67. Outliers, which are further off than it would put any datum: {outliers.size}."
    )
    plots = [
        {"x": "data", "y": "fit", "dots": (data, fit), "marked": outliers},
        {
            "x": "datum",
            "y": "residual in units of the noise",
            "dots": (numbers, residuals),
            "marked": outliers,
            "slope": 0,
        },
    ]
    return {
        "plots": plots,
        "text": text,
        "outliers": [[int(each[0]), *each[1:4]] for each in readings[:, worst].T.tolist()],
    }

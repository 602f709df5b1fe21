"""Plots of runs against the parameter in which they differ."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from operator import itemgetter

from pde_tr.results.types import Json

FIGURES = ("objective", "seconds", "iterations")
MOST_CURVES = 12  # more cannot be told apart
WIDE = 30  # a range of positive values that calls for a logarithmic axis


def sweeps_in(cases: Sequence[Json]) -> Iterator[Json]:
    """For each script and each number that its runs vary: a title, and plots with a curve for each other choice."""
    by_script: dict[str, list[tuple[Json, Json]]] = defaultdict(list)
    for case in cases:
        if "script" in (settings := case.get("settings", {})):
            choices = {key: settings[key] for key in ("method", "levels")} | {"ranks": case["ranks"]}
            by_script[settings["script"]].append((choices | settings["options"] | settings["set"], case))
    for script, runs in by_script.items():
        keys = dict.fromkeys(key for choices, _ in runs for key in choices)
        varied = [key for key in keys if len({repr(choices.get(key)) for choices, _ in runs}) > 1]
        for key in varied:
            if curves := _curves(runs, key, varied):
                plots = [_plot(curves, key, each, itemgetter(each)) for each in FIGURES]
                for name in dict.fromkeys(name for _, case in runs for name in case.get("outputs", ())):
                    plots.append(_plot(curves, key, name, partial(_output, name)))
                yield {"title": f"{script}, against {key}", "plots": plots}


def _output(name: str, case: Json) -> float | None:
    return case.get("outputs", {}).get(name)


def _curves(runs: list[tuple[Json, Json]], key: str, varied: list[str]) -> dict[str, dict[float, Json]]:
    curves: dict[str, dict[float, Json]] = defaultdict(dict)
    for choices, case in runs:
        if type(choices.get(key)) in (int, float):
            label = ", ".join(f"{other}={choices[other]}" for other in varied if other != key and other in choices)
            curves[label][choices[key]] = case
    return dict(
        [(label, dict(sorted(points.items()))) for label, points in curves.items() if len(points) > 1][:MOST_CURVES]
    )


def _plot(curves: dict[str, dict[float, Json]], key: str, figure: str, read: Callable[[Json], float | None]) -> Json:
    series = {label: (list(points), list(map(read, points.values()))) for label, points in curves.items()}
    values = [[value for each in series.values() for value in each[axis] if value is not None] for axis in (0, 1)]
    log = "".join(name for name, each in zip("xy", values, strict=True) if each and 0 < WIDE * min(each) <= max(each))
    return {"x": key, "y": figure, "log": log, "series": series}

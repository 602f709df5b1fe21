"""One self-contained HTML page on some result folders. It needs no Firedrake."""

import shlex
from collections.abc import Sequence
from math import isfinite
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from pde_tr.errors import ProblemError
from pde_tr.results.answers import answers_of, fit_of, readings_in
from pde_tr.results.folder import (
    FAILURE,
    FINDING,
    POSTERIOR,
    SKETCH,
    SUMMARY,
    path_of,
    read_history,
    read_json,
    read_posterior,
    read_summary,
    reading,
)
from pde_tr.results.layout import Finding, Reported, check_layout
from pde_tr.results.pictures import pictures_in
from pde_tr.results.plots import history_plots, line_plot, posterior_plots
from pde_tr.results.sweeps import sweeps_in
from pde_tr.results.types import Json


def write_report(folders: Sequence[Path], out: Path) -> None:
    if out.suffix.lower() not in (".html", ".htm") and out.exists():
        raise ProblemError(f"{out} exists and is no page, so it is not overwritten. Give --out a name ending in .html.")
    findings = [_finding(folder) for folder in folders if (folder / FINDING).is_file()]
    cases = [_case(folder) for folder in folders if not (folder / FINDING).is_file()]
    environment = Environment(
        loader=FileSystemLoader(Path(__file__).parent), autoescape=True, undefined=StrictUndefined
    )
    environment.filters["cell"] = _cell
    environment.tests["finite"] = lambda value: type(value) in (int, float) and isfinite(value)
    environment.filters["plot"] = line_plot
    page = environment.get_template("report.html.jinja").render(
        findings=findings,
        cases=cases,
        papers=_scorecard(findings),
        sweeps=list(sweeps_in(cases)),
        answers=answers_of(cases),
    )
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        out.write_text(page, encoding="utf-8")
    except OSError as error:
        raise ProblemError(f"{out} cannot be written: {error.strerror}. Choose another --out.") from None


def _scorecard(findings: list[Json]) -> dict[str, list[Json]]:
    """The claims by paper, each with the number of the finding that shows it."""
    papers: dict[str, list[Json]] = {}
    for number, finding in enumerate(findings, start=1):
        for claim in finding.get("claims", ()):
            papers.setdefault(finding["paper"], []).append({**claim, "finding": number})
    return papers


def _finding(folder: Path) -> Json:
    with reading(folder / FINDING, "Delete its folder, and run again."):
        return read_json(folder / FINDING, Finding)


def _case(folder: Path) -> Json:
    name = folder.resolve().name
    if (folder / FAILURE).is_file():
        log = (folder / FAILURE).read_text(encoding="utf-8", errors="replace").strip().splitlines()
        return {"name": name, "status": "failed", "converged": False, "log": "\n".join(log[-25:])}
    summary = read_summary(folder)
    with reading(path_of(folder, SUMMARY)):
        check_layout(Reported, summary)
    history = read_history(folder, summary)
    plots = history_plots(history, summary["tolerance"])
    if spent := summary.get("time_spent"):
        rest = {"adjoints and the rest": max(summary["seconds"] - sum(spent.values()), 0.0)}
        plots.append({"x": "seconds", "y": "where the time went", "bars": {**spent, **rest}})
    pictures = pictures_in(path_of(folder, SKETCH))
    if posterior := read_posterior(folder):
        plots += posterior_plots(posterior)
        pictures += pictures_in(path_of(folder / POSTERIOR, SKETCH))
    return {
        **summary,
        "name": name,
        "posterior": posterior or {},
        "fit": fit_of(readings_in(folder), posterior or {}),
        "history": history,
        "plots": plots,
        "pictures": pictures,
        "command": _command(summary, posterior),
        "finest_solves": summary["counts"].get(f"state_solves_level_{history[-1]['level']}"),
    }


def _command(summary: Json, posterior: Json | None) -> str | None:
    settings = summary["settings"]
    if "script" not in settings:
        return None
    words = ["mpiexec", "-n", str(summary["ranks"])] if summary["ranks"] > 1 else []
    words += ["pde-tr", "run", settings["script"], "--method", settings["method"], "--levels", str(settings["levels"])]
    for flag, values in (("--set", settings["set"]), ("--option", settings["options"])):
        words += [word for key, value in values.items() for word in (flag, f"{key}={value!r}")]
    return shlex.join(
        words
        + (["--option", f"samples={posterior['samples']}"] if posterior and posterior.get("samples") else [])
        + ["--posterior", "--out", "DIR"] * bool(posterior)
        + (["--start", settings["start"]] if "start" in settings else [])
    )


def _cell(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.3g}"
    return "" if value is None else str(value)

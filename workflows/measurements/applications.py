"""The three applications of Ulbrich's slides: their cost in simulations, beside the slides' figures."""

from functools import partial
from typing import Any

import firedrake as fd

import pde_tr as tr
from pde_tr.results.pictures import draw
from pde_tr.results.plots import as_image
from pde_tr.results.sketch import sketch_of

from .timing import example, peak_so_far

SLIDES = {
    "navier_stokes": "The slides give no cost for it, and expect five simulations or fewer for such problems.",
    "glass_cooling": "The slides go from 25,000 to 1,755,000 unknowns in space and time.",
    "thermistor": "The slides' temperature is still 17 over its limit at a penalty of 1e6.",
}
COLUMNS = ["method", "status", "first grid", "last grid", "unknowns in space and time", "objective", "estimated error"]
COLUMNS += ["violation", "penalty", "seconds", "simulations"]


def measure(name: str, methods: dict[str, dict[str, Any]], steps: int, rtol: float = 1e-4) -> dict[str, Any]:
    """Each of `methods` has its `levels`, or else the options of an `Adaptive`."""
    mesh, problem = example(name, steps=steps)
    rows = []
    for label, settings in methods.items():
        method: Any = label
        if "levels" not in settings:
            method = tr.Adaptive(**settings) if label == "adaptive" else tr.ROM(adaptive=tr.Adaptive(**settings))
        else:  # compiles the kernels
            tr.minimize(example(name, steps=4)[1], mesh(), method=method, max_iterations=2, verbose=False)
        result = tr.minimize(problem, fd.MeshHierarchy(mesh(), settings.get("levels", 0)), method=method, rtol=rtol)
        simulate = partial(tr.simulate, example(name, steps=result.state.times)[1], result.mesh, result.control)
        first, last = result.history[0], result.history[-1]
        grids = [f"{row['dofs']} × {row['steps']}" for row in (first, last)]
        figures = [f"{result.objective:.7g}", result.error_estimate, result.violation, last.get("penalty")]
        cost = [result.seconds, result.seconds / simulate().seconds]
        title = label if "levels" in settings or label == "adaptive" else f"{label}, adaptive"
        rows.append([title, result.status, *grids, last["dofs"] * last["steps"], *figures, *cost])
    sketch = sketch_of({"control": result.control, "state": result.state}, result.mesh)
    entries = [(*key.partition(":"), table) for key, table in sketch.items()]
    pictures = [(title, as_image(draw(kind, title, table))) for kind, _, title, table in entries]
    text = f"Our own data, to a relative criticality of {rtol:g}, run once. {SLIDES[name]} Peak memory: {peak_so_far():.0f} MB."
    return {
        "title": f"{name}, beside Ulbrich's slides",
        "sections": [{"text": text, "columns": COLUMNS, "rows": rows, "pictures": pictures}],
    }

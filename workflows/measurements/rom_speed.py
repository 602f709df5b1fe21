"""`rom` on `radiation_cubic`: against one simulation, against `newton`, and the cost of a reduced step."""

from functools import partial
from typing import Any

import firedrake as fd

import pde_tr as tr
from pde_tr.fem.context import Context
from pde_tr.levels.levels import forms_of, objective_of
from pde_tr.reduction.reducer import Reducer

from .limits import limit_of
from .timing import example, median_times, timed

MATCHING = 3e-3  # what this leaves of the objective is shown beside the discretisation's own error


def step_costs(problem: Any) -> list[Any]:
    """Microseconds for each time step: of a full simulation, and of the reduced sweeps."""
    (model,) = forms_of(objective_of(problem, Context(accuracy=1e-10)))
    here, reducer = model.evaluate(model.controls.start), Reducer(model, tr.ROM())
    reduced = reducer.about(here, 1e-4)
    direction = model.controls.space.riesz(here.derivative)
    point = model.controls.box.clip(here.point - direction)
    there = reduced.evaluate(point)
    there.hessian(direction)
    actions: dict[str, Any] = {
        "full": partial(model.evaluate, point),
        "state and adjoint": lambda: reduced.evaluate(point).derivative,
        "Hessian action": partial(there.hessian, direction),
    }
    times = median_times({name: partial(timed, action) for name, action in actions.items()})
    return [model.dofs, *reducer.sizes.values(), *(round(1e6 * each / (model.steps or 1)) for each in times.values())]


def measure(level: int = 3, steps: int = 256, repeats: int = 3) -> dict[str, Any]:
    mesh, problem = example("radiation_cubic", steps=steps)
    hierarchy, results = fd.MeshHierarchy(mesh(), level), {}

    def optimise(method: str, rtol: float) -> float:
        results[method, rtol] = tr.minimize(problem, hierarchy, method=method, rtol=rtol, verbose=False)
        assert results[method, rtol].converged
        return float(results[method, rtol].seconds)

    for method in ("rom", "newton"):  # compiles the kernels
        tr.minimize(example("radiation_cubic", steps=4)[1], hierarchy[min(level, 2)], method=method, verbose=False)
    runs = [("rom", MATCHING), ("rom", 1e-3), ("rom", 1e-6), ("newton", 1e-6)]
    field = {f"{method}, {rtol:g}": partial(optimise, method, rtol) for method, rtol in runs}
    times = median_times(
        field | {"simulate": lambda: tr.simulate(problem, hierarchy, results[runs[0]].control).seconds}, repeats
    )
    best = results["rom", 1e-6].objective
    return {
        "title": f"The cost of radiation_cubic with {results[runs[0]].dofs} unknowns and {steps} steps",
        "sections": [
            {
                "text": f"The discrete optimum is {abs(best - limit_of(problem, mesh())[0]):.1e} from the limit. "
                f"One simulation takes {times['simulate']:.2f} s.",
                "columns": ["method, tolerance", "seconds", "simulations", "above the discrete optimum"],
                "rows": [
                    [name, times[name], times[name] / times["simulate"], results[run].objective - best]
                    for name, run in zip(field, runs, strict=True)
                ],
            },
            {
                "text": "Microseconds for each time step. The reduced figures include the control's way to and from its modes.",
                "columns": [
                    "unknowns",
                    "basis",
                    "samples",
                    "full state",
                    "reduced state and adjoint",
                    "reduced Hessian action",
                ],
                "rows": [step_costs(problem(each)) for each in list(hierarchy)[-3:]],
            },
        ],
    }

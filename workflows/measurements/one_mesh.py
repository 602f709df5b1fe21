"""The cost from one mesh: of bare problems on a mesher's mesh, and of the examples beside their hierarchies."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import firedrake as fd

import pde_tr as tr
from pde_tr.fem.context import Context
from pde_tr.levels.levels import Levels
from pde_tr.methods.plans import add_coarse_levels
from pde_tr.problem.options import Auto
from pde_tr.problem.statement import as_list
from pde_tr.problem.types import Mesh

from .geometries import Feature, plate
from .plate_problems import PROBLEMS
from .timing import example, median_times, timed

FEATURES = [Feature("hole", 0.25, 0.4, 0.14), Feature("inclusion", 0.75, 0.6, 0.15), Feature("hole", 1.75, 0.55, 0.12)]


def _mesh(across: int, layers: int = 0, extruded: int = 0) -> Mesh:
    mesh = plate(across, FEATURES, layers)
    return fd.ExtrudedMesh(mesh, extruded, 1 / across) if extruded else mesh


def _forward(problem: Any, mesh: Mesh) -> Any:
    """Without the priors, whose set-up is no part of a simulation."""
    stated = problem(mesh) if callable(problem) else problem
    bare = [
        replace(each, objective=[term for term in as_list(each.objective) if not isinstance(term, tr.Prior)])
        for each in as_list(stated)
    ]
    return bare if isinstance(stated, list) else bare[0]


def _coarsening(problem: Any, mesh: Mesh) -> float:
    """Making the meshes, and finding each one's vertices in the next: a hierarchy brings both along."""
    levels = Levels(problem, mesh, None, Context())
    _ = levels.finest

    def coarsen() -> None:
        add_coarse_levels(Auto(), levels)
        prolongations = levels.context.prolongations
        for each in prolongations.below:
            prolongations.onto(each, fd.FunctionSpace(each, "CG", 1).ufl_element())

    try:
        return timed(coarsen)
    finally:
        levels.close()


def _costs(problem: Any, mesh: Mesh, other: Any, rtol: float, repeats: int) -> list[Any]:
    run = partial(tr.minimize, problem, rtol=rtol, verbose=False)
    result, _ = run(mesh), other and run(other)  # compiles the kernels
    assert result.converged
    contestants: dict[str, Callable[[], float]] = {
        "simulate": partial(timed, partial(tr.simulate, partial(_forward, problem), mesh, result.control)),
        "one mesh": partial(timed, partial(run, mesh)),
        "coarsening": partial(_coarsening, problem, mesh),
    }
    times = median_times(contestants | ({"other": partial(timed, partial(run, other))} if other else {}), repeats)
    simulation = times["simulate"]
    ratio = (times["one mesh"] - times["coarsening"]) / times["other"] if other else None
    return [result.dofs, simulation, times["one mesh"] / simulation, times["coarsening"] / simulation, ratio]


def measure(plates: dict[str, dict[str, Any]], examples: dict[str, dict[str, Any]], repeats: int = 3) -> dict[str, Any]:
    """A plate has its `problem` and the keywords of its mesh. An example has `levels`, and may have `set` and `rtol`."""
    rows = []
    for name, case in plates.items():
        mesh = _mesh(**{key: value for key, value in case.items() if key != "problem"})
        rows.append([name, *_costs(PROBLEMS[case["problem"]](mesh), mesh, None, 1e-6, repeats)])
        print(rows[-1], flush=True)
    for name, case in examples.items():
        coarsest, problem = example(name, **case.get("set", {}))
        hierarchy = fd.MeshHierarchy(coarsest(), case["levels"])
        alone = fd.Mesh(hierarchy[-1].topology_dm.clone())  # as if it had been read from a file
        rows.append([name, *_costs(problem, alone, hierarchy, case.get("rtol", 1e-6), repeats)])
        print(rows[-1], flush=True)
    section = {
        "text": "The last column is the time from one mesh, less the coarsening, over that with the whole hierarchy.",
        "columns": ["problem", "unknowns", "simulation, s", "simulations", "of which coarsening", "over the hierarchy"],
        "rows": rows,
    }
    return {"title": f"The cost from one mesh; median of {repeats}", "sections": [section]}

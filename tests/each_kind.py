"""Optimises one small problem of each kind, and prints what it finds as JSON. test_backend_selection.py runs it."""

import json
from functools import partial

import pyadjoint
import shape_problems
import steady_problems
import time_problems
from firedrake import *
from firedrake import adjoint  # noqa: F401
from helpers import poisson, solve_quietly, triangles

from pde_tr.backend.selection import chosen


def taped():
    with pyadjoint.stop_annotating(), pyadjoint.set_working_tape():
        problem = poisson(triangles(1)[-1])
        pyadjoint.continue_annotation()
        control = pyadjoint.Control(problem.control.function)
        solve(problem.residual == 0, problem.state, problem.bcs)
        return solve_quietly(pyadjoint.ReducedFunctional(assemble(problem.objective), control))


KINDS = {
    "steady": lambda: solve_quietly(partial(poisson, upper=5), triangles(2), method="hierarchical"),
    "reduced": lambda: solve_quietly(poisson, triangles(3)[-1:], method="rom"),
    "numbers": lambda: solve_quietly(steady_problems.mean_value_multiplier(triangles(1)[-1])),
    "extruded": lambda: solve_quietly(steady_problems.mean_value_multiplier(ExtrudedMesh(UnitIntervalMesh(4), 3))),
    "in time": lambda: solve_quietly(time_problems.heat(UnitIntervalMesh(8), steps=3)),
    "tape": taped,
    "shape": lambda: solve_quietly(shape_problems.torsion(shape_problems.discs(0)[0]), rtol=1e-4),
}

if __name__ == "__main__":
    results = {kind: run() for kind, run in KINDS.items()}
    found = {
        kind: {"converged": each.converged, "objective": each.objective, "notes": each._record["notes"]}
        for kind, each in results.items()
    }
    PETSc.Sys.Print(json.dumps({"backend": chosen().name, "results": found}))

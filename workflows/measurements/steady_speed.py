"""`auto` on `semilinear`, against one simulation and against the peers on the stock tape."""

import json
import sys
from collections.abc import Sequence
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
from firedrake.petsc import PETSc

import pde_tr as tr

from . import peers
from .timing import example, in_own_process, median_times, peak_so_far, timed

RTOL = 1e-6
KRYLOV = {"ksp_type": "cg", "snes_rtol": 1e-9, "snes_ksp_ew": None}
SIMULATIONS: dict[str, dict[str, Any]] = {
    "hypre": {**KRYLOV, "pc_type": "hypre"},
    "hypre, set up once": {**KRYLOV, "pc_type": "hypre", "snes_lag_preconditioner": -2},
    "multigrid": {
        **KRYLOV,
        "pc_type": "mg",
        "mg_levels": {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor"},
    },
    "CHOLMOD": {"snes_rtol": 1e-9, "pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod"},
}
mesh, problem = example("semilinear")


class SharedHypre:
    """One set-up of hypre for all the state and adjoint solves of a run."""

    cycle: Any = None

    def setUp(self, pc: Any) -> None:
        if SharedHypre.cycle is None:
            SharedHypre.cycle = PETSc.PC().create(pc.comm)
            SharedHypre.cycle.setOperators(pc.getOperators()[1].copy())
            SharedHypre.cycle.setType("hypre")

    def apply(self, pc: Any, source: Any, target: Any) -> None:
        SharedHypre.cycle.apply(source, target)


def plain_simulation(hierarchy: Any, control: Any, parameters: dict[str, Any]) -> None:
    stated = problem(hierarchy[-1])
    stated.control.assign(control)
    fd.solve(stated.residual == 0, stated.state, stated.bcs, solver_parameters=parameters)
    fd.assemble(stated.objective)


def stock_functional(hierarchy: Any) -> Any:
    """Tuned: one hypre set-up, a cached Riesz map, and Newton's method started from the last state."""
    SharedHypre.cycle = None
    parameters = {"ksp_type": "cg", "pc_type": "python", "pc_python_type": f"{__name__}.SharedHypre"}
    forward = {**parameters, "snes_rtol": 1e-7, "snes_atol": 1e-11, "snes_stol": 1e-7, "ksp_rtol": 1e-4}
    stated = problem(hierarchy[-1])
    mass_solver = {"ksp_type": "cg", "pc_type": "sor", "ksp_rtol": 1e-6}
    riesz = fd.RieszMap(stated.control.function_space(), "L2", solver_parameters=mass_solver, constant_jacobian=True)
    with pyadjoint.stop_annotating(), pyadjoint.set_working_tape() as tape:
        pyadjoint.continue_annotation()
        control, guess = pyadjoint.Control(stated.control, riesz_map=riesz), stated.state.block_variable
        equation = fd.NonlinearVariationalProblem(stated.residual, stated.state, stated.bcs)
        adjoint = {"solver_parameters": {**parameters, "ksp_rtol": 1e-8}}
        fd.NonlinearVariationalSolver(equation, solver_parameters=forward).solve(adj_kwargs=adjoint)
        value = fd.assemble(stated.objective)

    def keep_state(*_: Any) -> None:
        guess.checkpoint = stated.state.block_variable.saved_output.copy(deepcopy=True)

    return pyadjoint.ReducedFunctional(value, control, tape=tape, eval_cb_post=keep_state)


def peer_seconds(name: str, hierarchy: Any, limit: float) -> float:
    space = fd.FunctionSpace(hierarchy[-1], "CG", 1)
    mass = fd.assemble(fd.TrialFunction(space) * fd.TestFunction(space) * fd.dx).petscmat
    solver, (rhs, gradient) = PETSc.KSP().create(mass.comm), mass.createVecs()
    solver.setOperators(mass)
    solver.setType("cg")

    def criticality(point: Any, derivative: Any) -> float:
        rhs.array[:] = derivative
        solver.solve(rhs, gradient)
        return float(np.sqrt(rhs.dot(gradient)))

    def optimise() -> None:
        functional = stock_functional(hierarchy)
        with pyadjoint.set_working_tape(functional.tape):
            if name == "SciPy":
                peers.scipy_lbfgsb(functional, referee, peers.flat(fd.assemble(fd.TestFunction(space) * fd.dx)))
            else:
                {"ROL": peers.rol, "TAO": peers.tao}[name](functional, referee)

    referee = peers.Referee(criticality, RTOL, limit)
    return referee.time(optimise)


def optimise(hierarchy: Any) -> Any:
    result = tr.minimize(problem, hierarchy, rtol=RTOL, verbose=False)
    assert result.converged
    return result


def contestants(hierarchy: Any) -> dict[str, Any]:
    control = optimise(hierarchy).control
    limit = 30 * timed(partial(tr.simulate, problem, hierarchy, control)) + 5
    return {
        "auto": partial(timed, partial(optimise, hierarchy)),
        "simulate": partial(timed, partial(tr.simulate, problem, hierarchy, control)),
        **{
            name: partial(timed, partial(plain_simulation, hierarchy, control, each))
            for name, each in SIMULATIONS.items()
        },
        **{name: partial(peer_seconds, name, hierarchy, limit) for name in ("SciPy", "ROL", "TAO")},
    }


def measure(levels: Sequence[int]) -> dict[str, Any]:
    median_times(contestants(fd.MeshHierarchy(mesh(), 6)), repeats=1)  # compiles the kernels
    summary, details, memory = [], [], []
    for level in levels:
        hierarchy = fd.MeshHierarchy(mesh(), level)
        times = median_times(contestants(hierarchy))
        simulation = min(times[name] for name in ["simulate", *SIMULATIONS])
        peer = min(("SciPy", "ROL", "TAO"), key=times.__getitem__)
        unknowns = (2 ** (level + 1) + 1) ** 2
        summary.append(
            [level, unknowns, simulation, times["auto"], times["auto"] / simulation, peer, times[peer] / times["auto"]]
        )
        details += [
            [
                level,
                name,
                *(each if np.isfinite(each) else "did not finish" for each in (seconds, seconds / simulation)),
            ]
            for name, seconds in times.items()
        ]
        (_, simulated), (base, optimised) = (in_own_process(__name__, what, level) for what in ("simulate", "auto"))
        memory.append([level, round(base), round(simulated), round(optimised), optimised / simulated])
    return {
        "title": "The cost of semilinear, to a relative criticality of 1e-6",
        "sections": [
            {
                "text": "One simulation is the fastest forward solve at the optimal control, from a cold start. Median of three.",
                "columns": [
                    "level",
                    "unknowns",
                    "simulation, s",
                    "auto, s",
                    "auto, simulations",
                    "fastest peer",
                    "times faster",
                ],
                "rows": summary,
            },
            {
                "text": "All contestants. A peer is stopped after 30 simulations and 5 seconds.",
                "columns": ["level", "what", "seconds", "simulations"],
                "rows": details,
            },
            {
                "text": "Peak memory of a whole process, in MB.",
                "columns": ["level", "imports and meshes", "simulate", "auto", "ratio"],
                "rows": memory,
            },
        ],
    }


if __name__ == "__main__":
    meshes = fd.MeshHierarchy(mesh(), int(sys.argv[2]))
    before = peak_so_far()
    _ = optimise(meshes) if sys.argv[1] == "auto" else tr.simulate(problem, meshes, 100.0)
    print(json.dumps([before, peak_so_far()]))

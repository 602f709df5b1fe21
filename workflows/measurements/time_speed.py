"""`auto` on `radiation`, against one simulation and against the peers on the stock tape with the same scheme."""

from functools import partial
from math import sqrt
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
from scipy import sparse
from scipy.sparse.linalg import splu

import pde_tr as tr

from . import peers
from .timing import example, median_times, timed

GAMMA, LOWER, UPPER = 1 - 1 / sqrt(2), -0.2, 0.3
LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "petsc", "snes_rtol": 1e-6}
LAGGED = {**LU, "snes_rtol": 1e-8, "snes_lag_jacobian": 40, "snes_lag_jacobian_persists": None}


def integrate(space: Any, controls: list[Any], parameters: dict[str, Any]) -> Any:
    """`radiation` with the default scheme, as a Firedrake user would write it."""
    y, known, old, u = (fd.Function(space) for _ in range(4))
    v, step, t = fd.TestFunction(space), 1 / (len(controls) - 1), fd.Function(fd.FunctionSpace(space.mesh(), "R", 0))
    rate = (y - known) / fd.Constant(GAMMA * step)
    residual = (rate * v + fd.inner(fd.grad(y), fd.grad(v))) * fd.dx + (y**3 * abs(y) - u) * v * fd.ds
    solver = fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(residual, y), solver_parameters=parameters)
    running = (y - (1 - 0.8 * t)) ** 2 / 2 * fd.dx + 0.005 * u**2 * fd.ds
    value = 0.0
    y.assign(1.0)
    for index in range(len(controls) - 1):
        old.assign(y)
        for share, weight in ((GAMMA, 1 - GAMMA), (1.0, GAMMA)):
            known.assign(old if share < 1 else old + (1 - GAMMA) / GAMMA * (y - old))
            u.assign((1 - share) * controls[index] + share * controls[index + 1])
            t.assign((index + share) * step)
            solver.solve()
            value += step * weight * fd.assemble(running)
    return value + fd.assemble((y - 0.2) ** 2 / 2 * fd.dx)


def peer_seconds(name: str, mesh: Any, steps: int, rtol: float, limit: float) -> float:
    """The peers work in variables scaled by the lumped boundary mass, so that their Euclidean metric is the right one."""
    space = fd.FunctionSpace(mesh, "CG", 2)
    mass = fd.assemble(fd.TrialFunction(space) * fd.TestFunction(space) * fd.ds).petscmat
    mass = sparse.csr_matrix(mass.getValuesCSR()[::-1])
    lumped = np.asarray(mass.sum(axis=1)).ravel()
    edge = lumped > 1e-12
    in_time = (
        sparse.diags([[1 / 6] * steps, [1 / 3] + [2 / 3] * (steps - 1) + [1 / 3], [1 / 6] * steps], [-1, 0, 1]) / steps
    )
    gram = splu(sparse.kron(in_time, mass[edge][:, edge]).tocsc())
    scale = fd.Function(space)
    scale.dat.data_wo[:] = np.where(edge, (np.maximum(lumped, 1e-12) / steps) ** -0.5, 1.0)
    factors, unknown = np.tile(scale.dat.data_ro, steps + 1), np.tile(edge, steps + 1)

    def criticality(point: Any, derivative: Any) -> float:
        point, derivative = (point * factors)[unknown], (derivative / factors)[unknown]
        derivative[((point <= LOWER + 1e-12) & (derivative > 0)) | ((point >= UPPER - 1e-12) & (derivative < 0))] = 0
        return float(np.sqrt(derivative @ gram.solve(derivative)))

    def optimise() -> None:
        scaled = [fd.Function(space) for _ in range(steps + 1)]
        bounds = [tuple(fd.Function(space).interpolate(side / scale) for side in (LOWER, UPPER))] * (steps + 1)
        with pyadjoint.stop_annotating(), pyadjoint.set_working_tape() as tape:
            pyadjoint.continue_annotation()
            handles = [pyadjoint.Control(each, riesz_map="l2") for each in scaled]
            controls = (
                [fd.assemble(fd.interpolate(scale * each, space)) for each in scaled] if name != "SciPy" else scaled
            )
            functional = pyadjoint.ReducedFunctional(integrate(space, controls, LU), handles, tape=tape)
            pyadjoint.pause_annotation()
            if name == "SciPy":  # it can scale outside the tape
                referee.criticality = lambda point, derivative: criticality(point / factors, derivative * factors)
                peers.scipy_lbfgsb(functional, referee, factors**-2, (LOWER, UPPER))
            elif name == "ROL":
                peers.rol(functional, referee, bounds, "l2")
            else:
                peers.tao(functional, referee, bounds)

    referee = peers.Referee(criticality, rtol, limit)
    return referee.time(optimise)


def on_own_tape(mesh: Any, steps: int, rtol: float) -> None:
    """The tape that SciPy gets, with the boundary's inner product."""
    space = fd.FunctionSpace(mesh, "CG", 2)
    controls, edge = [fd.Function(space) for _ in range(steps + 1)], fd.Function(space)
    fd.DirichletBC(space, 1, "on_boundary").apply(edge)
    bounds = [tuple(fd.Function(space).assign(side * edge) for side in (LOWER, UPPER))] * (steps + 1)
    riesz = fd.RieszMap(fd.TrialFunction(space) * fd.TestFunction(space) * (fd.ds(mesh) + fd.dx(mesh)))
    with pyadjoint.stop_annotating(), pyadjoint.set_working_tape() as tape:
        pyadjoint.continue_annotation()
        handles = [pyadjoint.Control(each, riesz_map=riesz) for each in controls]
        functional = pyadjoint.ReducedFunctional(integrate(space, controls, LU), handles, tape=tape)
    assert tr.minimize(functional, bounds=bounds, rtol=rtol, verbose=False).converged


def contestants(level: int, steps: int) -> dict[str, Any]:
    mesh, problem = example("radiation", steps=steps)
    hierarchy = fd.MeshHierarchy(mesh(), level)

    def optimise(rtol: float) -> Any:
        result = tr.minimize(problem, hierarchy, rtol=rtol, verbose=False)
        assert result.converged
        return result

    result = optimise(1e-3)
    plain = partial(integrate, result.control[0].function_space(), list(result.control), LAGGED)
    assert abs(plain() / result.objective - 1) < 1e-5, "the peers would solve another problem"
    return {
        "auto, 1e-3": partial(timed, partial(optimise, 1e-3)),
        "auto, 1e-6": partial(timed, partial(optimise, 1e-6)),
        "simulate": partial(timed, partial(tr.simulate, problem, hierarchy, result.control)),
        "plain Firedrake": partial(timed, plain),
    }


def measure() -> dict[str, Any]:
    rows = []
    for level, steps in ((0, 32), (2, 128)):
        field = contestants(level, steps)
        if level == 0:
            mesh = example("radiation")[0]()
            for name in ("SciPy", "ROL", "TAO"):
                peer_seconds(name, mesh, 2, 0.5, 60)  # compiles the kernels
            on_own_tape(mesh, 2, 0.5)
            field["minimize(Jhat), 1e-3"] = partial(timed, partial(on_own_tape, mesh, steps, 1e-3))
            limit = 1.2 * peer_seconds("SciPy", mesh, steps, 1e-3, 600)
            field |= {
                f"{name}, 1e-3": partial(peer_seconds, name, mesh, steps, 1e-3, limit * (1 + 9 * (name == "SciPy")))
                for name in ("SciPy", "ROL", "TAO")
            }
        times = median_times(field)
        simulation = min(times["simulate"], times["plain Firedrake"])
        for name, seconds in times.items():
            figures = [seconds, seconds / simulation, seconds / times["auto, 1e-3"]]
            rows.append([level, steps, name, *(figures if np.isfinite(seconds) else ["stopped", None, None])])
    return {
        "title": "The cost of radiation",
        "sections": [
            {
                "text": "Median of three. ROL and TAO are stopped once they have taken 1.2 times as long as SciPy.",
                "columns": ["level", "steps", "what", "seconds", "simulations", "times auto's, to 1e-3"],
                "rows": rows,
            }
        ],
    }

"""`auto` on the density examples, against optimality criteria, MMA and IPOPT: the time to come within 1% of the best."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from importlib import import_module
from math import inf, isfinite
from time import perf_counter
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
import ufl
from firedrake.formmanipulation import ExtractSubBlock

import pde_tr as tr
from pde_tr.fem.context import private_tape
from pde_tr.problem.expressions import boundary_value
from pde_tr.problem.statement import as_list

from .design_peers import SETTINGS, Density
from .ipopt_peer import interpreter
from .peers import Reached
from .timing import REPEATS, example, median_times, timed

NEAR = 0.01
LEAST_SECONDS = 10.0  # we look for our best objective for half of MMA's time, or this long
PATIENCE = 1.5  # IPOPT, whose own work for each evaluation may be large, gets so many times MMA's time
TUNING_DEPTH = 2  # each peer's settings are tried so many levels below the finest
Trace = Sequence[tuple[float, int, float]]
CHOLESKY = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod"}
PIVOTING = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_24": 1}


def measure(
    cases: Mapping[str, Mapping[str, Any]], repeats: int = REPEATS, defaults: Mapping[str, int] | None = None
) -> Any:
    """A case has `levels`, and may have `script`, `mesh` and `set` for keywords, and `most` evaluations for each peer.

    `defaults` has the levels of the examples that are also run to their own end.
    """
    rows = [row for name, case in cases.items() for row in _rows(name, repeats, **case)]
    text = (
        f"Until the objective on the finest mesh is within {NEAR:.0%} of the best that any contestant finds. Ours is the "
        f"median of {repeats}. Each peer runs once, with the best of three settings on a coarser mesh, and on pde_tr's own "
        "values and derivatives. The last column is an estimate: its evaluations times one on the stock tape."
    )
    columns = ["problem", "unknowns", "contestant", "its best objective", "fine evaluations", "seconds", "simulations"]
    columns += ["times auto's", "the same on the stock tape"]
    by_default = {
        "text": "Whole runs from one mesh, with default settings.",
        "columns": ["problem", "unknowns", "objective", "fine evaluations", "seconds", "simulations"],
        "rows": [_by_default(name, levels, repeats) for name, levels in (defaults or {}).items()],
    }
    sections = [{"text": text, "columns": columns, "rows": rows}, by_default]
    return {"title": "Density designs", "sections": [each for each in sections if each["rows"]]}


def _by_default(name: str, levels: int, repeats: int) -> list[Any]:
    coarsest, problem = example(name)
    mesh = fd.Mesh(fd.MeshHierarchy(coarsest(), levels)[-1].topology_dm.clone())  # as if read from a file
    run = partial(tr.minimize, problem, mesh, verbose=False)
    result = run()  # compiles the kernels
    assert result.converged, result.message
    contestants: dict[str, Callable[[], float]] = {
        "auto": partial(timed, run),
        "simulate": partial(timed, partial(tr.simulate, problem, mesh, result.control)),
        "plain Firedrake": partial(timed, Plain(problem, mesh, result.control).simulate),
    }
    own, *simulations = median_times(contestants, repeats).values()
    evaluations = result.counts["state_solves_level_0"]
    return [name, result.dofs, f"{result.objective:.5g}", evaluations, own, own / min(simulations)]


def _rows(name: str, repeats: int, levels: int, most: int = 150, **case: Any) -> list[list[Any]]:
    module = import_module(f"pde_tr.examples.{case.get('script', name)}")
    problem = partial(module.problem, **case.get("set", {}))
    hierarchy, coarse = (
        fd.MeshHierarchy(module.mesh(**case.get("mesh", {})), each) for each in (levels, max(levels - TUNING_DEPTH, 0))
    )
    traces: dict[str, Trace] = {}
    limits = [inf, inf]  # on the two hierarchies
    for peer in list(SETTINGS)[: None if interpreter() else -1]:
        tried = {each: _trace(peer, each, problem, coarse, most, limits[0]) for each in SETTINGS[peer][1]}
        goal = (1 + NEAR) * min(map(_best, tried.values()))
        setting = min(tried, key=lambda each: (_first(tried[each], goal)[1], _best(tried[each])))
        traces[peer] = trace = _trace(peer, setting, problem, hierarchy, most, limits[1])
        limits = [PATIENCE * each[-1][0] + 1 for each in (tried[setting], trace) if each]
        print(f"{name}, {peer} {setting}: {_best(trace):.6g} in {len(trace)} evaluations", flush=True)

    def ours(goal: float, limit: float = inf) -> tr.Result:
        def stop(row: Any) -> None:
            if row["level"] == levels and (row["objective"] <= goal or row["seconds"] > limit):
                raise StopIteration

        return tr.minimize(problem, hierarchy, rtol=1e-6, callback=stop, verbose=False)

    tr.minimize(problem, coarse, rtol=1e-2, verbose=False)  # compiles the kernels
    longest = ours(-inf, max(traces["MMA"][-1][0] / 2, LEAST_SECONDS))
    goal = (1 + NEAR) * min(longest.objective, *map(_best, traces.values()))
    print(f"{name}, auto: {longest.objective:.6g} in {longest.seconds:.0f} s", flush=True)
    result, plain = ours(goal, 2 * longest.seconds), Plain(problem, hierarchy[-1], longest.control)
    assert abs(plain.simulate() / longest.objective - 1) < 1e-6, "plain Firedrake would solve another problem"
    contestants: dict[str, Callable[[], float]] = {
        "auto": lambda: inf if result.objective > goal else _arrival(ours(goal), goal),
        "simulate": partial(timed, partial(tr.simulate, problem, hierarchy, longest.control)),
        "plain Firedrake": partial(timed, plain.simulate),
    }
    times = median_times(contestants, repeats)
    own, simulation, stock = times["auto"], min(times["simulate"], times["plain Firedrake"]), plain.seconds_on_tape()
    found: dict[str, tuple[float, float, float]] = {
        "auto": (longest.objective, own, result.counts[f"state_solves_level_{levels}"])
    }
    found |= {peer: (_best(trace), *_first(trace, goal)) for peer, trace in traces.items()}
    rows = []
    for who, (best, seconds, evaluations) in found.items():
        cells = [
            evaluations,
            seconds,
            seconds / simulation,
            seconds / own,
            "" if who == "auto" else evaluations * stock / own,
        ]
        rows.append([name, longest.dofs, who, f"{best:.5g}", *(cells if isfinite(seconds) else ["not reached"] * 5)])
    return rows


def _trace(peer: str, setting: tuple[float, float], problem: Any, hierarchy: Any, most: int, limit: float) -> Trace:
    with private_tape(annotate=False), suppress(Reached):
        density = Density(problem, hierarchy, most, limit)
        SETTINGS[peer][0](density, *setting)
    return density.trace


def _arrival(result: tr.Result, goal: float) -> float:
    return float(
        min(row["seconds"] for row in result.history if row["dofs"] == result.dofs and row["objective"] <= goal)
    )


def _best(trace: Trace) -> float:
    return min((value for *_, value in trace), default=inf)


def _first(trace: Trace, goal: float) -> tuple[float, float]:
    return next(((seconds, count) for seconds, count, value in trace if value <= goal), (inf, inf))


class Plain:
    """As a script would do it: the filter and then the physics, each by one sparse Cholesky factorisation."""

    def __init__(self, problem: Any, mesh: Any, control: fd.Function) -> None:
        self.problem, self.mesh, self.control = problem, mesh, control

    def simulate(self) -> Any:
        stated = self.problem(self.mesh)
        self.density, space = stated.control.function.assign(self.control), stated.state.function_space()
        self.handle = pyadjoint.Control(self.density)
        if stated.solver_options:  # a saddle point, with no filter
            parameters = PIVOTING | {"snes_type": "ksponly"}
            fd.solve(
                stated.residual == 0, stated.state, stated.bcs, solver_parameters=parameters, **stated.solver_options
            )
            return fd.assemble(stated.objective)
        fields = [fd.Function(each.collapse()) for each in space]
        joined = {stated.state: ufl.as_vector([each[index] for each in fields for index in np.ndindex(each.ufl_shape)])}
        for index, field in enumerate(fields):
            form = ufl.replace(ExtractSubBlock().split(stated.residual, (index,)), joined)
            form = ufl.replace(
                ufl.algorithms.expand_derivatives(form), {field: fd.TrialFunction(field.function_space())}
            )
            own = [each for each in as_list(stated.bcs) if each.function_space().index == index]
            bcs = [fd.DirichletBC(field.function_space(), boundary_value(each), each.sub_domain) for each in own]
            fd.solve(fd.lhs(form) == fd.rhs(form), field, bcs, solver_parameters=CHOLESKY)
        return fd.assemble(ufl.replace(stated.objective, joined))

    def seconds_on_tape(self) -> float:
        """Of a value and a derivative."""
        with private_tape(annotate=True):
            functional = pyadjoint.ReducedFunctional(self.simulate(), self.handle)
        functional.derivative()  # compiles the kernels
        began = perf_counter()
        functional(self.control)
        functional.derivative()
        return perf_counter() - began

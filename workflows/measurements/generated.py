"""Generated problems against an oracle that shares no code with pde_tr: `converged` must mean the oracle's optimum."""

from functools import partial
from typing import Any

import firedrake as fd
import numpy as np

import pde_tr as tr

from .findings import Finding, judged, tally, watch
from .generated_cases import Case, case_of
from .generated_kinds import KINDS, Draw
from .generated_oracle import Array, Limits, Oracle
from .generated_problems import bounds_of, control_units, meshes_of, problem, taped

SHARE = 1e-3  # of the objective's fall from the control 0, and of the constrained values' range
OPTIONS = {"limited-memory": tr.Newton(hessian="limited-memory"), "hand-over": tr.SpaceMapping(hand_over=True)}


def tried(case: Case, verbose: bool = False) -> Finding:
    meshes = meshes_of(case, fd.COMM_SELF)
    space = fd.FunctionSpace(meshes[-1], "CG", case.degree)
    nodes = fd.Function(fd.VectorFunctionSpace(meshes[-1], "CG", case.degree)).interpolate(
        fd.SpatialCoordinate(meshes[-1])
    )
    oracle = Oracle(case, nodes.dat.data_ro.reshape(-1, case.dimension) / case.units.length, space.cell_node_list)
    limits = oracle.limits()

    run = partial(
        tr.minimize, mesh=meshes, method=OPTIONS.get(case.method, case.method), callback=watch, verbose=verbose
    )
    return judged(
        partial(run, partial(taped, case=case), bounds=bounds_of(case, limits))
        if case.tape
        else partial(run, partial(problem, case=case, limits=limits)),
        lambda result: _fault(
            oracle, limits, _plain_control(case, oracle, result), result.objective / case.units.objective
        ),
    )


def _plain_control(case: Case, oracle: Oracle, result: tr.Result) -> Array:
    times = zip(*result.control, strict=True) if case.varies_in_time else [result.control]
    rows = [
        np.concatenate([each.dat.data_ro.reshape(len(each.dat.data_ro), -1).T for each in functions])
        for functions in times
    ]
    table = np.array(rows) / control_units(case)[:, None] - case.units.control_offset
    return np.ravel(table[..., oracle.edge] if case.control == "flux" else table)


def _fault(oracle: Oracle, limits: Limits, control: Array, claimed: float) -> str:
    """The oracle goes on from the result, since a nonconvex problem may have other minima too."""
    value, _, limited, _ = oracle.solve(control)
    at_zero, _, limited_at_zero, _ = oracle.solve(np.clip(0 * control, limits.lower, limits.upper))
    least, offset = oracle.solve(oracle.optimum(limits, control))[0], oracle.case.units.objective_offset
    allowed = SHARE * max(at_zero - least, 0.01 * least)
    if abs(claimed - offset - value) > 1e-3 * allowed + 1e-13 * abs(offset):
        return f"the objective is {value:.9g} at the result, which claims {claimed - offset:.9g}"
    if limited.max() - limits.level > SHARE * np.ptp([*limited, *limited_at_zero, limits.level]):
        return f"the constraint is violated by {limited.max() - limits.level:.3g}"
    return f"the objective is {value:.9g}, and the least is {least:.9g}" if abs(value - least) > allowed else ""


def trial(seed: int, kind: str | None = None) -> tuple[int, str, Finding]:
    """Half the seeds try units, offsets and starts, and half the other kinds of fault."""
    draw = Draw(np.random.default_rng([seed, 1]))
    if (kind := kind or draw.pick("kind", *KINDS, *["units"] * len(KINDS))) == "units":
        return seed, str(case := case_of(seed)), tried(case)
    finding = KINDS[kind](draw)
    return seed, " ".join(draw.made), finding


def measure(count: int = 500, first: int = 0) -> dict[str, Any]:
    return tally(f"{count} generated problems", map(trial, range(first, first + count)))

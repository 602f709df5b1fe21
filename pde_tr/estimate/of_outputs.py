"""The errors of the outputs at the optimum, from the optimum on richer grids.

An output errs at a fixed control, and through the control's own error. The first part is laid on cells and steps by the
output's own adjoint. The second is laid where the misfit errs, and where the control is not resolved.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from pde_tr.estimate.errors import Errors, Request, normalised
from pde_tr.estimate.estimator import Estimate, Estimator, Reading
from pde_tr.estimate.in_space import control_by_cell, space_errors
from pde_tr.estimate.in_time import control_by_step, halved_in_time, order_of, time_errors
from pde_tr.estimate.richer import Richer, richer_in_space
from pde_tr.fem.context import Context
from pde_tr.levels.level_pair import LevelPair
from pde_tr.objective.model import Model, Solution
from pde_tr.objective.of_controls import NOTHING
from pde_tr.optimize.vectors import Array
from pde_tr.problem.problem import Problem, changed
from pde_tr.problem.statement import AtPoints, Observation, is_list

SAFETY = 2.0  # [tuned] a value at a point converges erratically, as the point's place in its cell changes
FAR = 1e6  # times its error: a datum so far from a value makes their misfit linear in it, and keeps ten digits


@dataclass(frozen=True)
class OutputEstimate(Estimate):
    """The `objective` of each part is the largest error of an output."""

    changes: Array
    """Each output's true value less its present one."""

    @cached_property
    def limits(self) -> Array:
        return np.asarray(list(self.here.outputs().values()) + self.changes)

    @property
    def change(self) -> float:
        return float(np.abs(self.changes).max())

    @property
    def safety(self) -> float:
        return SAFETY

    @property
    def drift(self) -> float | None:
        before = self.earlier[-1].outputs if self.earlier else None
        return SAFETY * float(np.abs(self.limits - before).max()) if before else None

    @property
    def error(self) -> float:
        return max(self.bound, self.drift or 0.0)

    @property
    def readings(self) -> list[Reading]:
        return [Reading(self.here.objective, self.here.objective, self.limits.tolist())]


def of_outputs(estimator: Estimator, estimate: Estimate, optimum: Callable[[Solution], Solution]) -> OutputEstimate:
    """`estimate` is the objective's. `optimum` gives that on a richer model, from a start there."""
    here, levels, model = estimate.here, estimator.levels, estimator.model
    if estimator.strided or estimator.richer is None:  # that of the objective has longer steps
        richer = richer_in_space(levels, model, estimator.curves)
    else:
        richer = estimator.richer
    grids = {"space": (richer.pair.fine, richer.saturation)}
    if model.steps:
        grids["time"] = estimator.halved.fine, 1 / (1 - 2.0 ** -order_of(model))
    values, parts, changes = here.outputs(), {}, []
    for kind, (rich, saturation) in grids.items():
        # The estimator's own model is linearised in time, and does not hold the linear constraints.
        pair = LevelPair(model, levels.held(levels.build(rich.statement, 1, rich.times, model.context)))
        same, best = pair.carried_up(here, pair.prolong_point(here.point)), optimum(pair.carried_up(here))
        direct, whole = (
            saturation * (np.array(list(each.outputs().values())) - list(values.values())) for each in (same, best)
        )
        errors, comm = estimate.parts[kind], model.mesh.comm if kind == "space" else fd.COMM_SELF
        # The objective's own shares of the control's error cancel between neighbours, and grow where a prior's mesh is graded.
        surplus = best.point - pair.prolong(pair.project(best.point), background=True)
        shares = surplus.array**2 * np.concatenate([each.mass.diagonal for each in pair.fine.controls.blocks])
        of_control = (
            control_by_cell(replace(richer, pair=pair), shares, None)
            if kind == "space"
            else control_by_step(pair, shares)
        )
        of_state = np.abs(errors.for_objective - errors.local["control"])
        indicators = normalised(
            comm, of_state + normalised(comm, of_control, abs(errors.control.gain)), np.abs(whole - direct).max()
        )
        if largest := np.abs(direct).max():
            weights = dict(zip(values, direct / largest**2, strict=True))
            own = _direct_errors(
                estimator, here, weights, FAR * largest, replace(richer, pair=pair) if kind == "space" else None
            )
            indicators = indicators + normalised(comm, own.for_objective, largest)
        control = replace(errors.control, gain=0.0)
        parts[kind] = replace(
            errors, objective=float(np.abs(whole).max()), control=control, for_objective=indicators, between_nodes=0.0
        )
        changes.append(whole)
    return OutputEstimate(here, parts, estimate.earlier, True, np.sum(changes, axis=0))


def _direct_errors(
    estimator: Estimator, here: Solution, weights: Mapping[str, float], far: float, richer: Richer | None
) -> Errors:
    """Of the weighted sum of the outputs as the objective, at a fixed control. Without `richer`, those in time."""

    def for_outputs(model: Model, depth: int, context: Context) -> Model:
        stated: Any = model.statement
        own = [_summing(each, weights, far) for each in stated] if is_list(stated) else _summing(stated, weights, far)
        return estimator.levels.build(own, depth, model.times, context)

    model = for_outputs(here.model, 0, here.model.context)
    point = LevelPair(here.model, model).prolong(here.point, background=True)  # the data's points may have held a shape
    request = Request(model.evaluate(point), None, (), with_fields=False)
    if richer is None:
        return time_errors(halved_in_time(estimator.levels, model), request)
    rich = for_outputs(richer.pair.fine, 1, model.context.for_errors())
    return space_errors(replace(richer, pair=LevelPair(model, rich)), request)


def _summing(problem: Problem, weights: Mapping[str, float], far: float) -> Problem:
    terms: list[object] = [NOTHING]
    for name, output in (problem.outputs or {}).items():
        if isinstance(output, ufl.Form):
            terms.append(fd.Constant(weights[name]) * output)
        elif isinstance(output, AtPoints):
            datum = -np.copysign(far, weights[name])
            terms.append(Observation(output.expression, datum, points=output.points, weight=abs(weights[name]) / far))
    parts = {"objective": [], "final_objective": terms} if problem.time else {"objective": terms}
    return changed(problem, constraints=(), **parts)

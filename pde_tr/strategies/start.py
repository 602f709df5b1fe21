"""Where a run starts: at the controls' own values, or at an earlier result from any mesh."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import nan
from numbers import Real

import firedrake as fd
import numpy as np

from pde_tr.backend.interface import Field
from pde_tr.errors import ProblemError, SolveError
from pde_tr.fem.hierarchy import cell_count
from pde_tr.levels.multipliers import from_user
from pde_tr.objective.model import Model, Solution
from pde_tr.optimize.goal import Criticality
from pde_tr.optimize.state import State
from pde_tr.optimize.vectors import Primal, count
from pde_tr.problem.arrays import as_given
from pde_tr.problem.expressions import is_trajectory, mesh_of
from pde_tr.problem.statement import as_list, is_list
from pde_tr.safeguards import STATE_ERROR
from pde_tr.strategies.certificate import check_derivative, probe_near
from pde_tr.terms.constraints import Penalty

SAME_CRITICALITY = 0.01  # [tuned] what the solves of two runs may differ by
AS_FINE = 0.75  # of the unknowns that its cells suggest: the next coarser level has about half at most


@dataclass(frozen=True)
class Earlier:
    """What a run takes from the result that it starts at. Plain fields give no more than the control."""

    control: object
    state: object = None
    multipliers: Sequence[object] = ()
    weights: Sequence[float] = ()
    objective: float = nan
    criticality: float | None = None
    tolerance: float = 0.0
    reference: float | None = None
    converged: bool = False
    size: tuple[int, int] = (0, 0)
    """Its unknowns and its time steps."""

    def is_continued_by(self, here: Solution) -> bool:
        """Whether these values show the same problem on the same grids."""
        if self.criticality is None or abs(here.objective - self.objective) > STATE_ERROR * abs(here.objective):
            return False
        if here.constraints:  # the multipliers have been updated once more since
            return True
        return abs(here.criticality - self.criticality) <= SAME_CRITICALITY * here.criticality + self.tolerance


@dataclass(frozen=True)
class Start:
    earlier: Earlier | None = None

    def point(self, model: Model) -> Primal:
        controls = model.controls
        return (
            origin_of(model)
            if self.earlier is None
            else controls.snap(point_from(model, self.earlier.control, "start"))
        )

    def solution(self, model: Model, with_derivative: bool = True) -> Solution:
        point, guess = self.point(model), model.guess_from(self.earlier.state) if self.earlier else None
        try:
            if model.limits and with_derivative:
                model.check_recording()
                model.check_constraints(point, "At the start")
            # A tape holds one point at a time, so the probe comes first.
            probe = None if model.is_derived or not with_derivative else probe_near(model, point, guess)
            if not model.is_derived and count(point.comm, point.array != model.controls.unclipped_start.array):
                model.check_recording()
            here = model.evaluate(point, guess, self._penalties(model))
            _ = with_derivative and here.derivative
        except SolveError as error:
            raise SolveError(
                f"the problem cannot be solved at the starting control: {error}. Try another start, a better first guess "
                "in the state Function, or other solver_parameters."
            ) from None
        if probe is not None:
            check_derivative(here.unpenalised(), probe, "At the start")
        return here

    def state(self, model: Model, goal: Criticality[Solution], radius: float | None = None) -> State[Solution]:
        """A run that goes on from an earlier one keeps that one's reference."""
        state, earlier = goal.open(self.solution(model), radius), self.earlier
        if earlier is None or not earlier.reference or not earlier.is_continued_by(state.here):
            return state
        # The plain criticality may show one control alone, and have fallen while the others are still far off.
        criterion = state.criterion.rebased(earlier.reference) if earlier.converged else state.criterion
        return replace(state, criterion=replace(criterion, reference=earlier.reference), origin=origin_of(model))

    def _penalties(self, model: Model) -> list[Penalty]:
        if self.earlier is None or not len(self.earlier.multipliers) == len(self.earlier.weights) == len(model.limits):
            return []
        given = zip(model.limits, self.earlier.weights, self.earlier.multipliers, strict=True)
        return [
            Penalty(np.full(limit.components, weight), from_user(limit, multiplier))
            for limit, weight, multiplier in given
        ]


def origin_of(model: Model) -> Primal:
    """The controls' own values, made feasible."""
    controls = model.controls
    return controls.snap(controls.start) if any(each.row for each in model.limits) else controls.start


def earlier_from_fields(start: object, finest: Model) -> Earlier:
    """A run from fields begins on the first level that is as fine as they are, unless they are uniform."""
    values = as_list(start := as_given(start, "start"))
    for value in values:
        is_number = is_list(start) and isinstance(value, Real)  # for a control that is one
        if not (isinstance(value, fd.Function) or is_number or is_trajectory(value)):
            raise ProblemError(
                f"start is a {type(value).__name__}, not an earlier result, its folder, or a Function for each "
                "control. A number or an expression goes into tr.Control(q, start=...)."
            )
    if count(finest.controls.comm, ~np.isfinite(point_from(finest, values, "start").array)):
        raise ProblemError("start is not finite everywhere. Give a finite one.")
    fields = [Field(each) for each in values if isinstance(each, fd.Function) and finest.mesh is not None]
    cells = [cell_count(mesh_of(each.function)) for each in fields if _varies(each)]
    share = min(max(cells) / cell_count(finest.mesh), 1.0) if cells else 0.0
    return Earlier(values, size=(int(AS_FINE * share * finest.dofs), 0))


def _varies(field: Field) -> bool:
    parts = [field.read()[each] for each in field.components]
    ends = field.comm.allgather([[each.max(initial=-np.inf), -each.min(initial=np.inf)] for each in parts])
    return bool((np.max(ends, axis=0).sum(axis=1) > 0).any())


def point_from(model: Model, values: object, what: str) -> Primal:
    """Values for the controls, as numbers, expressions or `Function`s on any mesh."""
    controls = model.controls
    if hasattr(values, "history"):
        raise ProblemError(f"{what} is a whole Result. Give result.control.")
    values = as_list(as_given(values, what)) if controls.listed or isinstance(values, list) else [values]
    if len(values) != len(controls.blocks):
        raise ProblemError(
            f"{what} has {len(values)} controls, but the problem has {len(controls.blocks)}. Make them agree."
        )
    for value, block in zip(values, controls.blocks, strict=True):
        if is_trajectory(value) and block.times is None:
            raise ProblemError(
                f"{what} varies in time, but the {block.name} does not. Give one time of it, such as [0]."
            )
    return controls.primal([block.carried(value, what) for value, block in zip(values, controls.blocks, strict=True)])

"""Where a run starts: at the controls' own values, or at an earlier result from any mesh."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pde_tr.errors import ProblemError, SolveError
from pde_tr.levels.multipliers import from_user
from pde_tr.models.constraints import Penalty
from pde_tr.models.model import Model, Solution
from pde_tr.problem.expressions import is_trajectory
from pde_tr.problem.statement import as_list
from pde_tr.strategies.certificate import check_derivative, probe_near
from pde_tr.trust_region.goal import Criticality
from pde_tr.trust_region.state import State
from pde_tr.trust_region.vectors import Primal, count

SAME_OBJECTIVE, SAME_CRITICALITY = 1e-9, 0.01  # what the solves of two runs may differ by


@dataclass(frozen=True)
class Earlier:
    """What a run takes from the result that it starts at."""

    control: object
    state: object
    multipliers: Sequence[object]
    weights: Sequence[float]
    objective: float
    criticality: float | None
    tolerance: float
    reference: float | None
    converged: bool
    size: tuple[int, int]
    """Its unknowns and its time steps."""

    def is_continued_by(self, here: Solution) -> bool:
        """Whether these values show the same problem on the same grids."""
        if self.criticality is None or abs(here.objective - self.objective) > SAME_OBJECTIVE * abs(here.objective):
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
            controls.start if self.earlier is None else controls.snap(point_from(model, self.earlier.control, "start"))
        )

    def solution(self, model: Model, with_derivative: bool = True) -> Solution:
        point, guess = self.point(model), model.guess_from(self.earlier.state) if self.earlier else None
        try:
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
        yardstick = state.yardstick.rebased(earlier.reference) if earlier.converged else state.yardstick
        return replace(state, yardstick=replace(yardstick, reference=earlier.reference), origin=model.controls.start)

    def _penalties(self, model: Model) -> list[Penalty]:
        if self.earlier is None or not len(self.earlier.multipliers) == len(self.earlier.weights) == len(model.limits):
            return []
        given = zip(model.limits, self.earlier.weights, self.earlier.multipliers, strict=True)
        return [
            Penalty(np.full(limit.components, weight), from_user(limit, multiplier))
            for limit, weight, multiplier in given
        ]


def point_from(model: Model, values: object, what: str) -> Primal:
    """Values for the controls, as numbers, expressions or `Function`s on any mesh."""
    controls = model.controls
    values = as_list(values) if controls.listed or isinstance(values, list) else [values]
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

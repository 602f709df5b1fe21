"""The subproblem within bounds, if its Hessian's actions are dear and a cheap model of that Hessian is at hand.

The cheap model finds each move and its active set. One action then gives the move's length, and a secant that corrects the
cheap model. Where no bound acts, that is CG with the cheap model as its preconditioner.
"""

from dataclasses import replace
from math import inf
from typing import Protocol

from pde_tr.optimize.bounded import DESCENT, solve_subproblem
from pde_tr.optimize.model import Evaluation, Quadratic, Step
from pde_tr.optimize.radius import LOOSEST_FORCING
from pde_tr.optimize.steihaug import distance_to_boundary
from pde_tr.optimize.vectors import Dual, Primal


class CheapModel(Protocol):
    def add_secant(self, direction: Primal, action: Dual) -> None: ...

    def damping(self, direction: Primal) -> Dual:
        """A multiple of the norm, which stands for the ball."""

    def quadratic(self, slope: Dual) -> Quadratic:
        """Damped, and with all secants so far."""


def step_by_cheap_model(model: Quadratic, cheap: CheapModel, here: Evaluation, radius: float, forcing: float) -> Step:
    """It ends when what is left of the decrease is the square of the `forcing`.

    Stiff directions hold little of that and much of the criticality. So a step that hardly changes the value cuts both.
    """
    step, room = model.standstill(), model.space.feasible.polytope.seen_from(here.point.array)
    for iteration in range(DESCENT):
        slope, point = step.slope + cheap.damping(step.vector), model.space.advance(here.point, step.vector)
        found = solve_subproblem(cheap.quadratic(slope), point, inf, LOOSEST_FORCING)
        is_enough = found.predicted <= forcing**2 * step.predicted and (
            step.predicted > LOOSEST_FORCING**2 * abs(here.value)
            or here.space.criticality(point, slope) <= forcing * here.criticality
        )
        if is_enough or not slope(move := found.vector) < 0:
            return replace(step, iterations=iteration)
        cheap.add_secant(move, action := model.hessian(move))
        curvature, limit = (action + cheap.damping(move))(move), distance_to_boundary(model, step.vector, move, radius)
        share = min(-slope(move) / curvature if curvature > 0 else inf, limit)
        if share == inf or (share > 1 and not room.contains((step.vector + share * move).array)):
            share = 1.0
        step = model.step(room.box.clip(step.vector + share * move), step.slope + share * action, iteration + 1)
        if share == limit:
            return replace(step, on_boundary=True)
    return step

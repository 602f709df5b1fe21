"""The trust-region subproblem with pointwise bounds.

Semismooth Newton rounds change the whole active set at once, so their number does not grow with the mesh. With a weak
regulariser they grow long and may cycle. Then a projected descent goes on from the best of them.
"""

from dataclasses import replace

from pde_tr.trust_region.box import Box
from pde_tr.trust_region.faces import gradient_search
from pde_tr.trust_region.model import Quadratic, Step
from pde_tr.trust_region.projected_descent import ProjectedDescent
from pde_tr.trust_region.steihaug import Residual, steihaug
from pde_tr.trust_region.vectors import Primal, count

NEWTON_ROUNDS, PATIENCE = 60, 3  # rounds can cycle, which shows in several that gain nothing
LOOSE = 0.03  # the accuracy of a round whose active set may still change
LONG_ROUND, DESCENT = 15, 60  # in Hessian actions. After a descent, a new model is worth more than going on.
EXACT = 1e-6  # a forcing that is only asked of models whose actions cost nothing


def solve_subproblem(model: Quadratic, point: Primal, radius: float, forcing: float) -> Step:
    """A step inside the ball and the bounds, which cuts the model's criticality by `forcing` if the ball allows."""
    return (model.space.feasible.step if model.space.feasible else within_bounds)(model, point, radius, forcing)


def within_bounds(model: Quadratic, point: Primal, radius: float, forcing: float) -> Step:
    if not model.space.bounded:
        return steihaug(model, radius, Residual(forcing))
    room, effort = model.space.room(point), 10 if forcing < EXACT else 1
    best, is_answer = _newton_rounds(model, room, radius, Residual(forcing), effort * LONG_ROUND)
    if is_answer:
        return best
    descent = ProjectedDescent(model, room, radius)
    step = descent.run(best, forcing * descent.criticality(model.standstill()), effort * DESCENT)
    return replace(step, iterations=best.iterations + step.iterations)


def cauchy_step(model: Quadratic, point: Primal, radius: float) -> Step:
    """Along the projected gradient, which gains a fixed share of the best first-order decrease."""
    if feasible := model.space.feasible:
        room = feasible.polytope.seen_from(point.array)
        face = feasible.face(model.space, point, model.derivative)
        return gradient_search(model, room, model.standstill(), face, radius) or model.standstill()
    return ProjectedDescent(model, model.space.room(point), radius).gradient_search(model.standstill())


def _newton_rounds(model: Quadratic, room: Box, radius: float, goal: Residual, long_round: int) -> tuple[Step, bool]:
    """The best feasible step, and whether it is the answer."""
    best = step = model.standstill()
    comm, fixed = model.space.comm, room.binding(step.vector, step.slope)
    iterations, idle, was_feasible, last, is_answer = 0, 0, False, 0.0, False

    def is_astray(iteration: int, vector: Primal) -> bool:
        return iteration >= long_round and count(comm, room.clip(vector).array != vector.array) > 0

    for _ in range(NEWTON_ROUNDS):
        free = steihaug(model, radius, goal.at_most(0.0 if was_feasible else LOOSE), step, ~fixed, stop=is_astray)
        iterations += free.iterations
        clipped = room.clip(free.vector)
        crossed = clipped.array != free.vector.array
        feasible = count(comm, crossed) == 0
        step = free if feasible else model.move(free, clipped)
        held = fixed & room.binding(free.vector, free.slope)
        if step.predicted >= best.predicted:
            best = replace(step, on_boundary=free.on_boundary)
            is_settled = count(comm, fixed & ~held) == 0 and goal.was_met
            is_answer = free.on_boundary and step.predicted >= free.predicted / 2
            is_answer |= feasible and (is_settled or (was_feasible and free.iterations == 0))
        else:
            idle += PATIENCE if iterations >= long_round else step.predicted < last
        if is_answer or idle >= PATIENCE or (not feasible and free.iterations >= long_round):
            break
        fixed, was_feasible, last = held | crossed, feasible, step.predicted
    return replace(best, iterations=iterations), is_answer

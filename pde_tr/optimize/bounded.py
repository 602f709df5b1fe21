"""The trust-region subproblem within bounds and linear constraints.

Semismooth Newton rounds change the whole active set at once, so their number does not grow with the mesh. With a weak
regulariser they grow long and may cycle. Then a projected descent goes on from the best of them.
"""

from dataclasses import replace
from math import inf

import numpy as np

from pde_tr.optimize.box import Box
from pde_tr.optimize.faces import Face, face_of, on_face, tangential
from pde_tr.optimize.model import Quadratic, Step
from pde_tr.optimize.polytope import Polytope
from pde_tr.optimize.projected_descent import ProjectedDescent
from pde_tr.optimize.radius import LOOSEST_FORCING
from pde_tr.optimize.steihaug import Residual, steihaug
from pde_tr.optimize.vectors import Array, Primal, count
from pde_tr.safeguards import DEFAULT_RTOL, MOST_ITERATIONS

IDLE_ROUNDS = 3  # [tuned] rounds can cycle, which shows in several that gain nothing
LONG_ROUND, DESCENT = 15, 60  # [tuned] in Hessian actions. After a descent, a new model is worth more than going on.


def solve_subproblem(model: Quadratic, point: Primal, radius: float, forcing: float) -> Step:
    """A feasible step inside the ball, which cuts the model's criticality by `forcing` if the ball allows."""
    step = model.minimiser(radius, forcing) if model.minimiser else None
    return step or model.space.feasible.step(model, point, radius, forcing)


def cauchy_step(model: Quadratic, point: Primal, radius: float) -> Step:
    """Along the projected gradient, which gains a fixed share of the best first-order decrease."""
    room = model.space.feasible.polytope.seen_from(point.array)
    return ProjectedDescent(model, room, radius).gradient_search(model.standstill())


def step_within(model: Quadratic, room: Polytope, radius: float, forcing: float) -> Step:
    """`room` holds the steps that are allowed, and zero is one of them."""
    effort = 10 if forcing < DEFAULT_RTOL else 1  # only free actions are asked for a whole run's digits
    best, is_answer = _newton_rounds(model, room, radius, Residual(forcing), effort * LONG_ROUND)
    if is_answer:
        return best
    descent = ProjectedDescent(
        replace(model, precondition=model.precondition_descent or model.precondition), room, radius
    )
    step = descent.run(best, forcing * descent.criticality(descent.face(model.standstill())), effort * DESCENT)
    return replace(step, iterations=best.iterations + step.iterations)


def _newton_rounds(
    model: Quadratic, room: Polytope, radius: float, goal: Residual, long_round: int
) -> tuple[Step, bool]:
    """The best feasible step, and whether it is the answer."""
    best = step = model.standstill()
    diagonal = model.space.diagonal
    face = face_of(room, diagonal, step.vector, step.slope)
    iterations, idle, was_feasible, last, is_answer = 0, 0, False, 0.0, False

    def is_astray(iteration: int, vector: Primal) -> bool:
        return iteration >= long_round and not room.contains(vector.array)

    for _ in range(MOST_ITERATIONS):
        along = tangential(model, room, face)
        loose = 0.0 if was_feasible else LOOSEST_FORCING  # the active set may still change
        free = steihaug(along, radius, goal.at_most(loose), step, face.free, stop=is_astray)
        iterations += free.iterations
        feasible = room.contains(free.vector.array)
        kept = _still_held(room, diagonal, face, free)
        if feasible:
            step, following = free, kept
        else:
            nearest, forces = on_face(room, face, step.vector.array).nearest(free.vector.array, diagonal)
            step = model.move(free, free.vector.like(nearest))
            crossed = face.free & (nearest != free.vector.array) & room.box.touches(nearest)
            following = replace(kept, free=kept.free & ~crossed, active=kept.active | ((forces != 0) & ~face.active))
        if step.predicted >= best.predicted:
            best = replace(step, on_boundary=free.on_boundary)
            is_settled = count(room.comm, kept.free != face.free) == 0 and (kept.active == face.active).all()
            is_answer = free.on_boundary and step.predicted >= free.predicted / 2
            is_answer |= feasible and ((is_settled and goal.was_met) or (was_feasible and free.iterations == 0))
        else:
            idle += IDLE_ROUNDS if iterations >= long_round else step.predicted < last
        if is_answer or idle >= IDLE_ROUNDS or (not feasible and free.iterations >= long_round):
            break
        face, was_feasible, last = following, feasible, step.predicted
    return replace(best, iterations=iterations), bool(is_answer)


def _still_held(room: Polytope, diagonal: Array, face: Face, end: Step) -> Face:
    """Those of the face's bounds and constraints that hold back a step along it, which may have passed others."""
    box = Box(np.where(face.free, -inf, room.box.lower), np.where(face.free, inf, room.box.upper))
    lower, upper = np.where(face.active, room.lower, -inf), np.where(face.active, room.upper, inf)
    return face_of(replace(room, box=box, lower=lower, upper=upper), diagonal, end.vector, end.slope, face)

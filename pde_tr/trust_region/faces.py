"""The bounds, kinks and linear constraints that hold a point back, and steps along them."""

from dataclasses import dataclass, replace
from math import inf, sqrt

import numpy as np

from pde_tr.trust_region.model import Quadratic, Step
from pde_tr.trust_region.orthants import Orthants
from pde_tr.trust_region.polytope import ACTIVE, DRIFT, Normals, Polytope, inverse_of
from pde_tr.trust_region.space import FOR_NORMS, Space
from pde_tr.trust_region.steihaug import Residual, steihaug
from pde_tr.trust_region.vectors import Array, Dual, Mask, Primal, count, total

FACES, ACTIONS = 30, 100  # for one step: by then a new model is worth more than going on
LOOSE, LONG_ROUND = 0.03, 10  # on a face that may still change: its accuracy, and its actions once it is left
BACKTRACKS, SUFFICIENT = 12, 0.01  # each quarters the step; Armijo's share


@dataclass(frozen=True)
class Face:
    """What holds a point back, for one derivative."""

    multipliers: Array
    free: Mask
    """The unknowns that neither a bound nor a kink of their own holds."""
    active: Mask
    """Of the constraints."""
    slope: Dual
    """What is left of the derivative."""
    slopes: tuple[Array, Array]
    """Just below and just above each unknown, without the constraints' forces. They are infinite beyond a bound."""


def face_of(
    polytope: Polytope,
    diagonal: Array,
    point: Primal,
    derivative: Dual,
    near: Face | None = None,
    kinks: Orthants | None = None,
) -> Face:
    """From the steepest feasible direction in a diagonal metric."""
    x, box = point.array, polytope.box
    below, above = (derivative.array + each for each in kinks.slopes(x)) if kinks else [derivative.array] * 2
    slopes = np.where(x > box.lower, below, -inf), np.where(x < box.upper, above, inf)

    def response(force: Array) -> tuple[Array, Array]:
        below, above = slopes[0] + force, slopes[1] + force
        return -_least(below, above) / diagonal, ((below >= 0) | (above <= 0)) / diagonal

    if not polytope.size:
        return _face_with(np.zeros(0), polytope, slopes)
    multipliers = polytope.cone(x).balance(response, 1 / diagonal, near.multipliers if near else None)[1]
    return _face_with(multipliers, polytope, slopes)


def _least(below: Array, above: Array) -> Array:
    """The value between the two that is nearest to zero."""
    return np.maximum(below, 0.0) + np.minimum(above, 0.0)


def _face_with(multipliers: Array, polytope: Polytope, slopes: tuple[Array, Array]) -> Face:
    force = multipliers @ polytope.rows
    slope, active = _least(slopes[0] + force, slopes[1] + force), (multipliers != 0) | (polytope.lower == polytope.upper)
    return Face(multipliers, (slope != 0) | (slopes[0] == slopes[1]), active, Dual(slope, polytope.comm), slopes)


def in_norm(polytope: Polytope, space: Space, face: Face) -> Face:
    """With better multipliers for a norm with derivatives, which is far from its diagonal. That takes a solve for each."""
    if not isinstance(polytope.rows, np.ndarray):
        return face
    rows, multipliers = polytope.rows[face.active] * face.free, face.multipliers.copy()
    normals = np.array([space.riesz(face.slope.like(row), rtol=FOR_NORMS**2).array for row in rows])
    inverse = inverse_of(total(space.comm, rows @ normals.T))
    multipliers[face.active] -= inverse(total(space.comm, normals @ face.slope.array))
    if ((multipliers * face.multipliers < 0) & (polytope.lower != polytope.upper)).any():
        return face
    return min(face, _face_with(multipliers, polytope, face.slopes), key=lambda each: space.dual_norm(each.slope))


def along_faces(model: Quadratic, room: Polytope, radius: float, forcing: float) -> Step:
    """Conjugate gradients along one face after another, each followed by a projected search, as in Lin and Moré."""
    space, step = model.space, model.standstill()
    goal, actions, target, was_inside = Residual(forcing), 0, None, False
    for _ in range(FACES):
        face = face_of(room, space.diagonal, step.vector, step.slope)
        target = forcing * size_of(space, face.slope) if target is None else target
        if size_of(space, face.slope) <= target or actions >= ACTIONS:
            break

        def is_astray(iteration: int, vector: Primal) -> bool:
            return iteration >= LONG_ROUND and not _is_inside(room, vector)

        along = tangential(model, room.rows[face.active], face.free)
        end = steihaug(along, radius, goal.at_most(0.0 if was_inside else LOOSE), step, face.free, stop=is_astray)
        actions += end.iterations + 1
        if was_inside := _is_inside(room, end.vector):
            step = end
            if end.on_boundary or not end.iterations:
                break
            continue
        found = _searched(model, on_face(room, face, step), step, end.vector - step.vector, radius)
        found = found or gradient_search(model, room, step, face, radius)
        if found is None:
            break
        # The ball has ended the step, unless the bounds have taken most of it away.
        on_boundary = end.on_boundary and space.norm(found.vector) >= min(radius, space.norm(end.vector)) / 2
        step = replace(found, on_boundary=on_boundary)
        if on_boundary and radius < inf:
            break
    return replace(step, iterations=actions)


def size_of(space: Space, dual: Dual) -> float:
    """In the norm's diagonal."""
    return sqrt(total(space.comm, dual.array**2 @ (1 / space.diagonal)))


def _is_inside(room: Polytope, vector: Primal) -> bool:
    return count(room.comm, room.box.clip(vector).array != vector.array) == 0 and room.holds(vector.array, ACTIVE)


def on_face(room: Polytope, face: Face, step: Step) -> Polytope:
    """The part of the room that stays on this face."""
    values = np.clip(room.values(step.vector.array), room.lower, room.upper)
    lower, upper = (np.where(face.active, values, each) for each in (room.lower, room.upper))
    return replace(room.pinned(step.vector.array, ~face.free), lower=lower, upper=upper)


def tangential(model: Quadratic, rows: Normals, free: Mask) -> Quadratic:
    """With a preconditioner whose directions leave these constraints' values as they are."""
    if not rows.shape[0]:
        return model
    comm = model.space.comm
    if isinstance(rows, np.ndarray):
        normals = np.array([model.precondition(Dual(row * free, comm), free).array for row in rows])
    else:  # a solve for each node in time would be dear, and its result dense
        normals = rows * (free / model.space.diagonal)
    inverse = inverse_of(total(comm, rows @ normals.T))

    def precondition(residual: Dual, free: Mask | None) -> Primal:
        # The multipliers' part goes first: an inexact solve would leave more of it than there is of the rest.
        rest = residual - residual.like(inverse(total(comm, normals @ residual.array)) @ rows).only(free)
        direction = model.precondition(rest, free).array
        return Primal(direction - inverse(total(comm, rows @ direction)) @ normals, comm)

    return replace(model, precondition=precondition)


def gradient_search(model: Quadratic, room: Polytope, step: Step, face: Face, radius: float) -> Step | None:
    """A projected gradient step, which guarantees convergence."""
    space = model.space
    direction = Primal(-face.slope.array / space.diagonal, space.comm)
    if not (size := space.norm(direction)):
        return None
    curvature = abs(model.hessian(direction)(direction))
    distance = min(-face.slope(direction) / curvature if curvature else inf, radius / size)
    return _searched(model, room, step, (distance if distance < inf else 1 / size) * direction, radius)


def _searched(model: Quadratic, room: Polytope, step: Step, direction: Primal, radius: float) -> Step | None:
    for share in 0.25 ** np.arange(BACKTRACKS):
        target = direction.like(room.nearest((step.vector + share * direction).array, model.space.diagonal)[0])
        descent = -step.slope(target - step.vector)
        if descent > 0 and (radius == inf or model.space.norm(target) <= radius * (1 + DRIFT)):
            trial = model.move(step, target)
            if trial.predicted - step.predicted >= SUFFICIENT * descent:
                return trial
    return None

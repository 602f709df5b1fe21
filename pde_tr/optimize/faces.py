"""The bounds, kinks and linear constraints that hold a point back, and the directions along them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf, sqrt

import numpy as np

from pde_tr.optimize.model import Quadratic
from pde_tr.optimize.orthants import Orthants
from pde_tr.optimize.polytope import Polytope, inverse_of
from pde_tr.optimize.space import FOR_NORMS, Space
from pde_tr.optimize.vectors import Array, Dual, Mask, Primal, total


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
    """From the steepest feasible direction in a diagonal metric. The derivative's signs decide, and not a gradient's."""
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
    slope = _least(slopes[0] + force, slopes[1] + force)
    active = (multipliers != 0) | (polytope.lower == polytope.upper)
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


def size_of(space: Space, dual: Dual) -> float:
    """In the norm's diagonal."""
    return sqrt(total(space.comm, dual.array**2 @ (1 / space.diagonal)))


def on_face(room: Polytope, face: Face, x: Array) -> Polytope:
    """The part of the room that stays on this face, on which `x` lies."""
    values = np.clip(room.values(x), room.lower, room.upper)
    lower, upper = (np.where(face.active, values, each) for each in (room.lower, room.upper))
    return replace(room.pinned(x, ~face.free), lower=lower, upper=upper)


def tangents(room: Polytope, face: Face, diagonal: Array) -> Callable[[Primal], Primal]:
    """The projection onto the directions along this face, in a diagonal metric."""
    if not face.active.any():
        return lambda move: move.only(face.free)
    rows = room.rows[face.active] * face.free
    normals = rows / diagonal
    inverse = inverse_of(total(room.comm, rows @ normals.T))
    return lambda move: move.only(face.free) - move.like(inverse(total(room.comm, rows @ move.array)) @ normals)


def tangential(model: Quadratic, room: Polytope, face: Face) -> Quadratic:
    """With a preconditioner whose directions leave the values of the face's constraints as they are."""
    if not face.active.any():
        return model
    comm, rows = room.comm, room.rows[face.active]
    if isinstance(rows, np.ndarray):
        normals = np.array([model.precondition(Dual(row * face.free, comm), face.free).array for row in rows])
    else:  # a solve for each node in time would be dear, and its result dense
        normals = rows * (face.free / model.space.diagonal)
    inverse = inverse_of(total(comm, rows @ normals.T))

    def precondition(residual: Dual, free: Mask | None) -> Primal:
        # The multipliers' part goes first: an inexact solve would leave more of it than there is of the rest.
        rest = residual - residual.like(inverse(total(comm, normals @ residual.array)) @ rows).only(free)
        direction = model.precondition(rest, free).array
        return Primal(direction - inverse(total(comm, rows @ direction)) @ normals, comm)

    return replace(model, precondition=precondition)

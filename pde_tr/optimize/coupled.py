"""`Lengths` that couple their unknowns, as total variation and group sparsity do.

A subgradient is that of vectors which differ from ours by a `NUMERICAL_ZERO` of the controls' sizes. The two steps before
it, levelling and solving, each keep a digit below the next.
"""

from dataclasses import replace
from math import inf

import numpy as np
from scipy import sparse

from pde_tr.optimize.augmented_lagrangian import PENALTY_GROWTH
from pde_tr.optimize.faces import Face, face_of
from pde_tr.optimize.lengths import Lengths, ratio
from pde_tr.optimize.method_of_multipliers import STEPS_IN_ROUND, MethodOfMultipliers, NoMinimum
from pde_tr.optimize.model import Quadratic, Step
from pde_tr.optimize.plateaus import Anchors, levelled
from pde_tr.optimize.polytope import Polytope, inverse_of
from pde_tr.optimize.space import Space
from pde_tr.optimize.vectors import Array, Dual, Primal, count, largest, total
from pde_tr.precision import BACKWARD_ERROR, EPSILON, NUMERICAL_ZERO, ROUND_OFF
from pde_tr.safeguards import DEFAULT_RTOL, MOST_HALVINGS, MOST_ITERATIONS

NARROWEST = EPSILON / DEFAULT_RTOL  # of the rounded kinks: round-off then moves a multiplier by the usual tolerance
FIRST_SHIFT = 0.01  # [tuned] of the curvature, which hardly shortens a step
INSIDE = 0.8  # [tuned] of the radius: a shift aims at that, so that few are needed
RUNAWAY = 1e3  # [tuned] of the controls' sizes: a step that is still growing there has found no minimum
SHARP = 0.01  # [tuned] a distance to the subdifferential is known well enough when it changes by less


class Coupled:
    def __init__(self, lengths: Lengths, anchors: Anchors) -> None:
        self.lengths, self.anchors = lengths, anchors
        self.multipliers = 0 * lengths.offset
        """The last that were found. Searches start from them, and any would do."""

    def _vectors(self, space: Space, point: Primal) -> tuple[Array, Array]:
        """With zero for those that are round-off, and the round-off of each."""
        lengths = self.lengths
        vectors, noise = lengths.at(point.array), NUMERICAL_ZERO * lengths.reach(space.largest(point.array))
        return vectors * (lengths.of(vectors) > noise)[lengths.owners], noise

    def change(self, space: Space, old: Primal, new: Primal) -> float:
        lengths, (before, _), (after, _) = self.lengths, self._vectors(space, old), self._vectors(space, new)
        first, second = lengths.of(before), lengths.of(after)
        along = ratio(lengths.dot(before + after, lengths.rows.multiply((new - old).array)), first + second)
        return float(total(space.comm, lengths.weights @ np.where((first > 0) & (second > 0), along, second - first)))

    def snap(self, space: Space, point: Primal, before: Primal) -> Primal:
        lengths = self.lengths
        slack = BACKWARD_ERROR * space.largest(np.maximum(np.abs(point.array), np.abs(before.array)))
        is_zero = lengths.of(lengths.at(point.array)) <= lengths.reach(slack)
        return levelled(space, point, slack, lengths.rows, is_zero[lengths.owners], self.anchors)

    def mended(self, polytope: Polytope, space: Space, x: Array) -> Array:
        """Back on the constraints that round-off has missed, by a change that keeps plateaus, zeros and bounds."""
        lengths, room = self.lengths, polytope.seen_from(x)
        is_zero = lengths.of(self._vectors(space, Primal(x, space.comm))[0]) == 0
        stiffness = ratio(is_zero / NARROWEST, lengths.reach(space.diagonal**-0.5) ** 2)[lengths.owners]
        rows, columns, starts = lengths.pairs
        blocks = sparse.csr_matrix((stiffness[rows] * (rows == columns), columns, starts), (stiffness.size,) * 2)
        is_free = (space.box.lower < x) & (x < space.box.upper)
        inverse = lengths.rows.inverse(blocks, space.diagonal / np.where(is_free, 1.0, NARROWEST))
        active = np.flatnonzero((room.lower == 0) | (room.upper == 0))
        normals = np.array([inverse(np.eye(1, polytope.size, row)[0] @ polytope.rows) for row in active])
        shares = inverse_of(total(space.comm, polytope.rows[active] @ normals.T))(polytope.misses(x)[active])
        return np.asarray(x - shares @ normals)

    def face(self, polytope: Polytope, space: Space, point: Primal, derivative: Dual, near: Face | None) -> Face:
        """Away from its kink a length has one subgradient. Those at kinks follow from the steepest way down."""
        lengths, owners, (vectors, noise) = self.lengths, self.lengths.owners, self._vectors(space, point)
        sizes = lengths.of(vectors)
        # The direction of a short vector is known only to its round-off, within which the last multiplier's is taken.
        vectors = vectors + lengths.shortened(self.multipliers * ratio(sizes, lengths.weights)[owners] - vectors, noise)
        known = vectors * ratio(lengths.weights, lengths.of(vectors))[owners]
        smooth = derivative + derivative.like(lengths.rows.multiply(known, transpose=True))
        at_kinks = replace(lengths, weights=np.where(sizes > 0, 0.0, lengths.weights))
        ours = smooth if space.confined is None else smooth.only(~space.confined)
        face, found = _least_slope(polytope, space, point, ours, at_kinks, self.multipliers, near)
        self.multipliers = known + found
        return replace(face, slope=face.slope + (smooth - ours))

    def step(
        self, polytope: Polytope, face: Face, model: Quadratic, point: Primal, radius: float, forcing: float
    ) -> Step:
        """A multiple of the norm, added to the model, keeps the step inside the ball and the model convex."""
        space, slope, whole = model.space, model.space.felt(face.slope), model.hessian
        model = replace(model, derivative=space.felt(model.derivative), hessian=lambda each: space.felt(whole(each)))
        if not (steepness := _norm(space, slope.array)):
            return model.standstill()
        smooth = _norm(space, model.derivative.array)
        curvature = _curvature(model, model.derivative if smooth else slope)
        curvature = max(curvature, steepness / radius) or steepness / (space.norm(point) or 1.0)
        # The lengths pull no further than to their kinks, so it is the smooth slope that may make a control larger.
        sizes = np.maximum(space.largest(point.array), _evenly(space, min(smooth or inf, steepness) / curvature))
        width = min(largest(space.comm, _evenly(space, steepness / curvature) / sizes), 1.0)
        vectors, room = self.lengths.at(point.array), polytope.seen_from(point.array)
        shift, iterations, guesses = 0.0, 0, (self.multipliers, face.multipliers)
        for _ in range(MOST_HALVINGS):  # each shift at least doubles the last
            shifted = _shifted(model, shift) if shift else model
            solver = MethodOfMultipliers(shifted, self.lengths, vectors, room, guesses, sizes, curvature + shift)
            try:
                self._solve(solver, point, width, radius, forcing * steepness)
            except NoMinimum:
                shift, iterations = max(4 * shift, FIRST_SHIFT * curvature), iterations + solver.iterations
                continue
            raw, iterations = point.like(solver.step), iterations + solver.iterations
            # Near zero, it is the last bit of the solver's own sizes that limits how well kinks are met.
            there, distance = space.advance(point, raw, EPSILON / ROUND_OFF * sizes), space.norm(raw)
            step = model.step(
                there - point, Dual(solver.slope, space.comm) - shift * space.gram(raw), iterations, shift > 0
            )
            step = replace(step, predicted=step.predicted - space.nonsmooth_change(point, there))
            if distance <= radius and (step.predicted > 0 or not distance):
                self.multipliers = solver.multipliers
                return step
            along = abs((Dual(solver.slope, space.comm) - model.derivative)(raw)) / distance**2
            shift = max(2 * shift, shift + along * max(distance / (INSIDE * radius) - 1, 0.0)) or along or curvature
        return replace(model.standstill(), iterations=iterations)

    def _solve(self, solver: MethodOfMultipliers, point: Primal, width: float, radius: float, target: float) -> None:
        """Until kinks and limits are met to round-off, or the step has left the ball."""
        space = solver.model.space
        for _ in range(MOST_ITERATIONS):
            miss, is_met = solver.round(width := max(width, NARROWEST), target)
            sizes = space.largest(np.maximum(np.abs(point.array), np.abs(point.array + solver.step)))
            enough = max(ROUND_OFF / (largest(space.comm, ratio(solver.sizes, sizes)) or 1.0), EPSILON)
            if (is_met and miss <= enough) or (radius < inf and space.norm(point.like(solver.step)) > radius):
                return
            if solver.newton_steps < STEPS_IN_ROUND:
                width /= PENALTY_GROWTH
            elif largest(space.comm, solver.step / solver.sizes) > RUNAWAY:
                raise NoMinimum


def _least_slope(
    polytope: Polytope,
    space: Space,
    point: Primal,
    smooth: Dual,
    at_kinks: Lengths,
    multipliers: Array,
    near: Face | None,
) -> tuple[Face, Array]:
    """The multipliers of the steepest feasible direction, in the norm's diagonal. Any that are found give an upper bound."""
    rows, comm = at_kinks.rows, space.comm

    def left_by(multipliers: Array, near: Face | None) -> tuple[float, Face, Array]:
        whole = smooth + smooth.like(rows.multiply(multipliers, transpose=True))
        face = face_of(polytope, space.diagonal, point, whole, near)
        return _norm(space, face.slope.array), face, multipliers

    def is_round_off(size: float, face: Face, multipliers: Array) -> bool:
        forces = rows.magnitudes().multiply(np.abs(multipliers), transpose=True)
        return size <= ROUND_OFF * _norm(space, forces + np.abs(face.multipliers) @ polytope.magnitudes)

    best = left_by(at_kinks.shortened(multipliers, at_kinks.weights), near)
    if best[0] and count(comm, at_kinks.weights > 0):
        model = Quadratic(space, smooth, lambda d: Dual(space.diagonal * d.array, comm), space.riesz)
        cone, guesses = polytope.cone(point.array), (best[2], best[1].multipliers)
        solver = MethodOfMultipliers(model, at_kinks, 0 * multipliers, cone, guesses, _evenly(space, best[0]), 1.0)
        width = SHARP
        while width >= NARROWEST and not is_round_off(*best):
            # The solver's own slope follows by increments, and gathers the round-off of forces far larger than itself.
            solver.slope, solver.forgiven = smooth.array + space.diagonal * solver.step, 0 * solver.forgiven
            _, is_met = solver.round(width, SHARP * best[0])
            before, best = best[0], min(best, left_by(solver.multipliers, best[1]), key=lambda each: each[0])
            if best[0] > (1 - SHARP) * before and is_met and width < SHARP:
                break
            width /= PENALTY_GROWTH**2
        if is_round_off(*best):
            is_inside = (space.box.lower < point.array) & (point.array < space.box.upper)
            return replace(best[1], slope=0.0 * smooth, free=is_inside), best[2]
    return best[1], best[2]


def _evenly(space: Space, norm: float) -> Array:
    """For each control, the constant that has this norm."""
    return space.spread(
        [norm / (total(space.comm, each.of(space.diagonal).sum()) ** 0.5 or 1.0) for each in space.groups]
    )


def _norm(space: Space, dual: Array) -> float:
    return float(total(space.comm, dual**2 @ (1 / space.diagonal))) ** 0.5


def _curvature(model: Quadratic, dual: Dual) -> float:
    direction = model.space.preconditioned(dual, dual.array / model.space.diagonal)
    return abs(model.hessian(direction)(direction)) / dual(direction)


def _shifted(model: Quadratic, shift: float) -> Quadratic:
    return replace(model, hessian=lambda direction: model.hessian(direction) + shift * model.space.gram(direction))

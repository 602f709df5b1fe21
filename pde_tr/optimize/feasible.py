"""All that is convex and not smooth: bounds, linear constraints and `L1` terms.

An objective's value includes the `L1` terms, and its derivatives do not. Every point that the loop sees is feasible.
"""

from dataclasses import replace

import numpy as np

from pde_tr.optimize.bounded import step_within
from pde_tr.optimize.box import Box
from pde_tr.optimize.coupled import Coupled
from pde_tr.optimize.faces import Face, face_of, in_norm, size_of
from pde_tr.optimize.model import Quadratic, Step
from pde_tr.optimize.orthants import Orthants
from pde_tr.optimize.polytope import Polytope
from pde_tr.optimize.space import Space
from pde_tr.optimize.steihaug import Residual, steihaug
from pde_tr.optimize.vectors import Array, Communicator, Dual, Primal, total
from pde_tr.precision import BACKWARD_ERROR, HALF_DIGITS, NUMERICAL_ZERO
from pde_tr.safeguards import MOST_ITERATIONS


class FeasibleSet:
    def __init__(self, polytope: Polytope, l1: Orthants | Coupled | None = None) -> None:
        self.polytope, self.l1 = polytope, l1
        self.latest: tuple[Primal, Dual, Face] | None = None

    @classmethod
    def of_box(cls, comm: Communicator, box: Box) -> "FeasibleSet":
        return cls(Polytope.of_box(comm, box))

    @property
    def is_box(self) -> bool:
        return self.l1 is None and not self.polytope.size

    @property
    def is_everything(self) -> bool:
        return self.is_box and not self.polytope.is_bounded

    def face(self, space: Space, point: Primal, derivative: Dual) -> Face:
        """Any subgradient, and any multipliers of the right signs, bound the criticality. These give about the least."""
        if self.latest is None or self.latest[0] is not point or self.latest[1] is not derivative:
            polytope, l1, near = self.polytope, self.l1, self.latest[2] if self.latest else None
            if isinstance(l1, Coupled):
                face = l1.face(polytope, space, point, derivative, near)
            else:
                face = face_of(polytope, space.diagonal, point, derivative, near, l1)
            if face.active.any() and any(getattr(each, "stiff", False) for each in space.metrics):
                face = in_norm(polytope, space, face)
            if face.active.any():
                forces = face.slope.like(np.abs(face.multipliers) @ polytope.magnitudes).only(face.free)
                face = replace(face, slope=_without_round_off(space, face.slope, forces))
            self.latest = point, derivative, face
        return self.latest[2]

    def change(self, space: Space, old: Primal, new: Primal) -> float:
        """Of the `L1` terms, without cancellation, less what the objective seems to gain from a constraint's round-off."""
        change, polytope = self.l1.change(space, old, new) if self.l1 else 0.0, self.polytope
        if self.latest is None or not polytope.size:
            return change
        drift = polytope.values((new - old).array)
        is_drift = np.abs(drift) <= NUMERICAL_ZERO * polytope.terms(new.array)
        return change + float(self.latest[2].multipliers @ (drift * is_drift))

    def snap(self, space: Space, point: Primal, before: Primal) -> Primal:
        """Feasible, and exactly on the kinks that only round-off has missed on the way from `before`."""
        polytope, l1 = self.polytope, self.l1
        if not polytope.size:
            return l1.snap(space, point, before) if l1 else point
        sizes = space.largest(np.maximum(np.abs(point.array), np.abs(before.array)))

        def tidied(x: Array) -> Array:
            """A limit of zero on a sum of nothing but round-off is met, and is seen to bind, only with exact zeros."""
            x = l1.snap(space, point.like(x), before).array if l1 else x
            return space.clip(point.like(np.where(np.abs(x) <= BACKWARD_ERROR * sizes, 0.0, x))).array

        if polytope.holds(x := tidied(point.array), BACKWARD_ERROR):
            return point.like(x)
        is_drift = polytope.holds(x, HALF_DIGITS, sizes)  # it is mended without lifting an unknown off a bound or kink
        if is_drift and polytope.holds(mended := tidied(self._mended(space, x)), NUMERICAL_ZERO):
            return point.like(mended)
        x = polytope.project(x, space.diagonal)
        return point.like(tidy if polytope.holds(tidy := tidied(x), NUMERICAL_ZERO) else x)

    def _mended(self, space: Space, x: Array) -> Array:
        """Back on the constraints that round-off has missed, without leaving a bound or a kink."""
        polytope, l1 = self.polytope, self.l1
        if isinstance(l1, Coupled):
            return l1.mended(polytope, space, x)
        is_held = polytope.box.touches(x) | (l1.is_at(x) if l1 else False)
        return polytope.pinned(x, is_held).nearest(x, space.diagonal)[0]

    def step(self, model: Quadratic, point: Primal, radius: float, forcing: float) -> Step:
        """As `solve_subproblem`, for the model plus the `L1` terms. The step's slope is the smooth part's."""
        if self.is_everything:
            return steihaug(model, radius, Residual(forcing))
        if self.l1 is None:
            return step_within(model, self.polytope.seen_from(point.array), radius, forcing)
        face = self.face(model.space, point, model.derivative)
        if isinstance(self.l1, Coupled):
            return self.l1.step(self.polytope, face, model, point, radius, forcing)
        return self._through_orthants(self.l1, face, model, point, radius, forcing)

    def _through_orthants(
        self, l1: Orthants, face: Face, model: Quadratic, point: Primal, radius: float, forcing: float
    ) -> Step:
        """From one orthant to the next, for as long as the slope beyond a kink is more than the forcing leaves."""
        space, polytope = model.space, self.polytope
        here, slope, predicted, iterations, room = point, model.derivative, 0.0, 0, radius
        target, on_boundary = forcing * size_of(space, face.slope), False
        last: Dual | None = None
        for _ in range(MOST_ITERATIONS):
            if last is not None:
                face = face_of(polytope, space.diagonal, here, slope, face, l1)
            box, linear = l1.orthant(space.box, here, slope + slope.like(face.multipliers @ polytope.rows))
            if last is not None and size_of(space, face.slope.only(linear.array != last.array)) <= target:
                break
            linearised, orthant = replace(model, derivative=slope + linear), replace(polytope, box=box)
            share = target / (size_of(space, face.slope) or 1.0)
            step = step_within(linearised, orthant.seen_from(here.array), room, share)
            here, slope, last = box.advance(here, step.vector), step.slope - linear, linear
            predicted, iterations = predicted + step.predicted, iterations + step.iterations
            room = radius - space.norm(here - point) if radius < np.inf else radius
            if on_boundary := step.on_boundary or room <= 0:
                break
        return Step(here - point, slope, predicted, iterations, on_boundary)


def _without_round_off(space: Space, slope: Dual, forces: Dual) -> Dual:
    """Each group is held against its own forces, or the round-off of one with large units would hide another's slope."""
    squares = np.array([slope.array, forces.array]) ** 2 / space.diagonal
    sums = total(space.comm, np.array([[group.of(each).sum() for group in space.groups] for each in squares]))
    return slope.like(slope.array * space.spread(sums[0] > BACKWARD_ERROR**2 * sums[1]))

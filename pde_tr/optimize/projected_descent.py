"""Limited-memory BFGS on a quadratic model within bounds and linear constraints.

It changes the active set at every step, for one Hessian action, and so suits models that are nearly singular: there an
unbounded solve goes far outside the bounds, and says little about where they bind.
"""

from dataclasses import dataclass, replace
from math import inf, sqrt

import numpy as np

from pde_tr.optimize.faces import Face, face_of, on_face, tangential, tangents
from pde_tr.optimize.lbfgs import LBFGS
from pde_tr.optimize.model import Quadratic, Step
from pde_tr.optimize.polytope import Polytope
from pde_tr.optimize.steihaug import distance_to_boundary
from pde_tr.optimize.vectors import Primal
from pde_tr.safeguards import MOST_HALVINGS


@dataclass(frozen=True)
class ProjectedDescent:
    model: Quadratic
    room: Polytope
    radius: float

    def face(self, step: Step) -> Face:
        return face_of(self.room, self.model.space.diagonal, step.vector, step.slope)

    def criticality(self, face: Face) -> float:
        return sqrt(abs(face.slope(self.model.space.riesz(face.slope))))

    def run(self, step: Step, target: float, max_iterations: int) -> Step:
        """From a feasible step, until the model's criticality is the target or the ball ends."""
        bfgs = LBFGS()
        step = replace(step, on_boundary=False)
        for iteration in range(max_iterations):
            if step.on_boundary or self.criticality(face := self.face(step)) <= target:
                return replace(step, iterations=iteration)
            found = self._quasi_newton_search(step, face, bfgs) or self.gradient_search(step)
            if found is step:
                return replace(step, iterations=iteration)
            bfgs, step = bfgs.updated([(found.vector - step.vector, found.slope - step.slope)]), found
        return replace(step, iterations=max_iterations)

    def _direction(self, face: Face, bfgs: LBFGS) -> Primal | None:
        """From the secants' parts along the face."""
        tangent, free = tangents(self.room, face, self.model.space.diagonal), face.free
        along = LBFGS().updated((tangent(move), change.only(free)) for move, change in bfgs.secants)
        if not along.secants:
            return None
        (move, change), precondition = along.secants[-1], tangential(self.model, self.room, face).precondition
        if not (square := change(precondition(change, free))) > 0:  # the face is a vertex, and the move is round-off
            return None
        return along.solve(-face.slope, lambda residual: change(move) / square * precondition(residual, free))

    def _nearest(self, room: Polytope, target: Primal) -> Primal:
        return target.like(room.project(target.array, self.model.space.diagonal))

    def _quasi_newton_search(self, step: Step, face: Face, bfgs: LBFGS) -> Step | None:
        if (direction := self._direction(face, bfgs)) is None:
            return None
        within = on_face(self.room, face, step.vector.array)
        targets = (self._nearest(within, step.vector + 0.5**each * direction) for each in range(MOST_HALVINGS // 3))
        if (target := next((each for each in targets if face.slope(each - step.vector) < 0), None)) is None:
            return None
        move = target - step.vector
        change = self.model.hessian(move)
        curvature, limit = change(move), distance_to_boundary(self.model, step.vector, move, self.radius)
        share = min(-face.slope(move) / curvature if curvature > 0 else 1.0, 1.0, limit)
        vector = target if share == 1 else self.room.box.clip(step.vector + share * move)
        return self.model.step(vector, step.slope + share * change, on_boundary=share == limit)

    def gradient_search(self, step: Step) -> Step:
        """A projected gradient step in the norm's diagonal, which guarantees convergence."""
        space, face = self.model.space, self.face(step)
        direction = Primal(-face.slope.array / space.diagonal, space.comm)
        if (descent := -face.slope(direction)) == 0:
            return step
        curvature, size = abs(self.model.hessian(direction)(direction)), space.norm(direction)
        distance = min(descent / curvature if curvature else inf, self.radius / size)
        distance = distance if np.isfinite(distance) else 1 / size
        within = on_face(self.room, face, step.vector.array)
        for halvings in range(MOST_HALVINGS):
            target = self._nearest(within, step.vector + 0.5**halvings * distance * direction)
            if (length := space.norm(target)) <= self.radius * (1 + 1e-10):
                trial = self.model.move(step, target)
                if trial.predicted - step.predicted >= -0.01 * face.slope(target - step.vector):
                    return replace(trial, on_boundary=length >= 0.99 * self.radius)
        return step

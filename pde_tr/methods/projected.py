"""The projected trust region of Kelley and Sachs, with its smoothing step (Algorithms 2.1 to 2.5).

Clipping is the L2 projection only for a diagonal mass matrix, so gradients and radii are those of the lumped one.
The paper has bounds alone. With linear constraints, P projects onto those too, and CG runs along the active ones.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from math import inf, sqrt
from typing import ClassVar

import numpy as np

from pde_tr.controls.controls import Controls
from pde_tr.errors import NoHessian, SolveError
from pde_tr.methods.setting import Setting
from pde_tr.objective.model import Solution
from pde_tr.optimize.faces import Face, face_of, on_face, tangential
from pde_tr.optimize.loop import reduction
from pde_tr.optimize.model import Hessian, Quadratic, Step
from pde_tr.optimize.plan import Plan, Source, Try
from pde_tr.optimize.roundoff import magnitudes
from pde_tr.optimize.space import Diagonal, Metric, lumped
from pde_tr.optimize.state import Columns, State, Trial, Verdict
from pde_tr.optimize.steihaug import Residual, steihaug
from pde_tr.optimize.vectors import Array, Dual, Mask, Primal, count, largest, total
from pde_tr.problem.options import Projected
from pde_tr.safeguards import MOST_HALVINGS
from pde_tr.terms.regulariser import preconditioning_space

ACTIVE_MARGIN = 1e-3  # of the control's size: about the paper's h / 2
SHORTEST_SMOOTHING = 0.01  # [tuned] of a plain gradient step: a shorter one smooths nothing


def projected(options: Projected, setting: Setting) -> Plan[Solution]:
    source = ProjectedSteps(setting.levels.finest.controls, options)
    goal = setting.goal(source.hessian)
    return Plan(setting.on_finest(goal, options.radius), [source], goal)


@dataclass
class Units:
    """The paper's unit step suits a Hessian near 1. In other units, the Hessian's own size takes its place."""

    key: ClassVar[str] = "projected"
    curvature: float = 0.0
    first_sigma: float = 1.0
    reference: float = 0.0
    """That of the criticality, when these were measured."""


class ProjectedSteps(Source[Solution]):
    name = "newton"
    memory: Units

    def __init__(self, controls: Controls, options: Projected) -> None:
        self.options, self.memory, self.uses_differences = options, Units(), options.hessian == "differences"
        diagonals = [Diagonal(lumped(controls.comm, mass.diagonal, mass.apply)) for mass in controls.l2.metrics]
        self.space = self.lumped = replace(controls.space, metrics=diagonals)
        self.polytope = controls.feasible.polytope
        self.inverse_alpha: Array | None = None

    def hessian(self, here: Solution) -> Hessian:
        def action(direction: Primal) -> Dual:
            if not self.uses_differences:
                try:
                    return here.hessian(direction)
                except NoHessian as error:
                    here.model.context.note(f"Differences of gradients stand in for the Hessian: {error}.")
                    self.uses_differences = True
            if (size := self.space.norm(direction)) == 0:
                return 0.0 * here.derivative
            step = self.options.increment * (self.space.norm(here.point) or 1.0) / size  # (2.9)
            return 1 / step * (here.nearby(here.point + step * direction).derivative - here.derivative)

        return action

    def _measure(self, state: State[Solution]) -> Array:
        """Returns 1 / alpha for each unknown. The units are measured again if the start has turned out too steep."""
        here, memory, criterion = state.here, self.memory, state.criterion
        reference = criterion.balanced_reference or criterion.reference
        if not memory.curvature or memory.reference != reference:
            self.space, self.inverse_alpha = self.lumped.balanced(criterion.weights), None
            memory.curvature, memory.reference = self.options.curvature or 1.0, reference
            if self.options.curvature is None and state.criticality > 0:
                gradient = self.space.riesz(here.slope)
                memory.curvature = self.space.dual_norm(self.hessian(here)(gradient)) / self.space.norm(gradient) or 1.0
                memory.first_sigma = self.sigma(here) * criterion.reference / state.criticality
        if self.inverse_alpha is None:
            self.space = self.lumped.balanced(criterion.weights)
            self.inverse_alpha = np.concatenate(list(self._smoothing_lengths(here)))
        return self.inverse_alpha

    def _smoothing_lengths(self, here: Solution) -> Iterator[Array]:
        """Without an L2 regulariser there is no smoother, and a plain gradient step is tried."""
        blocks, multiples = here.model.controls.blocks, None
        with suppress(NoHessian):
            multiples = (
                [self.options.alpha] * len(blocks)
                if self.options.alpha
                else here.without_priors().regulariser.multiples
            )
        for block, weight, alpha in zip(blocks, self.space.weights, multiples or [0.0] * len(blocks), strict=True):
            is_smoother = alpha > 0 and (block.control.norm == "L2" or block.is_number)
            yield np.ones(block.size) * (weight / alpha if is_smoother else 1 / self.memory.curvature)

    def _projected_step(self, here: Solution, length: float | Array) -> Primal:
        """P(u - length * gradient) - u, free of cancellation."""
        face, room = self._face(here), self.polytope.seen_from(here.point.array)
        if stiff := here.stiff_metrics():  # a longer step would magnify the rough modes, and no decrease would suffice
            length = np.minimum(length, self._stable_lengths(stiff))
        target, diagonal = -length * self.space.riesz(here.derivative).array, self.space.diagonal / length
        return here.point.like(room.nearest(target, diagonal, face.multipliers)[0])

    def _stable_lengths(self, stiff: dict[int, Metric]) -> Array:
        """Those of Jacobi's iteration, for the controls whose regulariser has derivatives."""
        lengths = np.full(self.space.diagonal.size, inf)
        for index, metric in stiff.items():
            at = self.space.blocks[index]
            lengths[at] = self.space.diagonal[at] / metric.diagonal
        return lengths

    def _face(self, here: Solution) -> Face:
        return face_of(self.polytope, self.space.diagonal, here.point, here.derivative)

    def _slope(self, here: Solution) -> Dual:
        """With the linear constraints' forces."""
        return here.derivative + here.derivative.like(self._face(here).multipliers @ self.polytope.rows)

    def sigma(self, here: Solution) -> float:
        """The paper's measure of nonstationarity (2.8)."""
        return self.space.norm(self._projected_step(here, 1 / self.memory.curvature))

    def _root_of_sigma(self, here: Solution) -> float:
        return sqrt(self.sigma(here) / (self.memory.first_sigma or 1.0))

    def active(self, state: State[Solution]) -> Mask:
        """The ε-active set (2.3): on a bound, and pushed past it by more than ε by a full smoothing step."""
        inverse_alpha, here = self._measure(state), state.here
        size = magnitudes(self.space, here.point) if self.options.epsilon is None else 1.0
        epsilon = min(self._root_of_sigma(here), self.options.epsilon or ACTIVE_MARGIN) * size
        push, room = -inverse_alpha * self.space.riesz(self._slope(here)).array, self.space.room(here.point)
        at_upper, at_lower = room.upper <= 0, room.lower >= 0
        return (at_upper & (push >= epsilon)) | (at_lower & (push <= -epsilon)) | (at_upper & at_lower)

    def columns(self, state: State[Solution]) -> Columns:
        comm, active = self.space.comm, self.active(state)
        smoothing = state.last.columns.get("smoothing") if state.last else None
        return {
            "sigma": self.sigma(state.here),
            "active": count(comm, active) / total(comm, active.size),
            "smoothing": smoothing,
        }

    def attempt(self, state: State[Solution], try_step: Try[Solution]) -> Verdict[Solution]:
        """Algorithm 2.5, steps 2 to 6."""
        options, inactive, widest = self.options, ~self.active(state), self.options.max_radius or inf
        acceptable, poor, good = options.thresholds
        radius, has_shrunk, iterations = min(state.radius, widest) if options.globalise else inf, False, 0
        for retries_left in reversed(range(MOST_HALVINGS)):
            step, unclipped = self._step(state.here, inactive, radius, has_shrunk)
            iterations += step.iterations
            trial = replace(try_step(state, replace(step, iterations=iterations)), length=self.space.norm(step.vector))
            radius = unclipped if radius == inf else radius
            if abs(trial.actual) < options.ftol or not unclipped:  # (2.20)
                return Verdict(trial, None, radius, is_spent=True)
            if not options.globalise and trial.there is not None:
                return self._smoothed(state, trial, inf)
            if trial.ratio < acceptable or not self._is_sufficient(state.here, trial, radius):
                # A step inside the ball would be proposed again, so the radius shrinks from its length.
                radius, has_shrunk = options.shrink * min(radius, unclipped), True
                if not options.globalise and step.predicted > 0:  # otherwise the projection has undone the decrease
                    break
            elif trial.ratio < poor:
                return self._smoothed(state, trial, options.shrink * radius)
            elif trial.ratio < good or has_shrunk or radius >= widest or not retries_left:
                return self._smoothed(state, trial, radius)
            else:
                radius = min(widest, options.grow * radius)
                if not step.on_boundary:  # only a step that the ball has cut short would change with a larger one
                    return self._smoothed(state, trial, radius)
        return Verdict(trial, None, radius)

    def _step(self, here: Solution, inactive: Mask, radius: float, is_retry: bool) -> tuple[Step, float]:
        """Algorithms 2.3 and 2.4: Steihaug's CG on the inactive set, and then the projection. Also the length before that."""
        # A preconditioner's first direction need not be one of descent once it is clipped, so retries go without.
        conditioner = self.space if is_retry else preconditioning_space(self.space, here.stiff_metrics())
        model = Quadratic(self.space, here.derivative, self.hessian(here), conditioner.riesz)
        goal = Residual(min(self._root_of_sigma(here), self.options.forcing))
        face, room = replace(self._face(here), free=inactive), self.polytope.seen_from(here.point.array)
        along = tangential(model, room, face)
        free = steihaug(along, radius, goal, free=inactive, max_iterations=self.options.max_cg_iterations)
        within = on_face(room, face, model.standstill().vector.array)
        clipped = free.vector.like(within.nearest(free.vector.array, self.space.diagonal)[0])
        step = model.move(free, clipped) if count(self.space.comm, clipped.array != free.vector.array) else free
        step = replace(step, iterations=free.iterations, on_boundary=free.on_boundary, heeds_constraints=True)
        return step, self.space.norm(free.vector)

    def _is_sufficient(self, here: Solution, trial: Trial[Solution], radius: float) -> bool:
        """The sufficient decrease (2.18)."""
        curvature = self.memory.curvature
        length = min(radius / self.space.dual_norm(self._slope(here)), 1 / curvature)
        bound = curvature * self.sigma(here) * self.space.norm(self._projected_step(here, length))
        return trial.actual >= self.options.sufficient * bound

    def _smoothed(self, state: State[Solution], trial: Trial[Solution], radius: float) -> Verdict[Solution]:
        """Step 6: the longest smoothing step that gives back no more than a share of the decrease."""
        half, options, inverse_alpha, share = trial.there, self.options, self._measure(state), 1.0
        assert half is not None
        level = {"hessian_level": half.model.level}
        while share * largest(self.space.comm, inverse_alpha) * self.memory.curvature >= SHORTEST_SMOOTHING:
            with suppress(SolveError):
                smoothed = half.nearby(
                    self.space.advance(half.point, self._projected_step(half, share * inverse_alpha))
                )
                if (
                    not options.globalise
                    or -reduction(half, smoothed, state.value_noise) < options.give_back * trial.actual
                ):
                    _ = smoothed.derivative
                    return Verdict(trial, smoothed, radius, {"smoothing": share, **level})
            share *= options.backtrack
        return Verdict(trial, half, radius, level)

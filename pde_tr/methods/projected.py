"""The projected trust region of Kelley and Sachs, with its smoothing step (Algorithms 2.1 to 2.5).

Clipping is the L2 projection only for a diagonal mass matrix, so gradients and radii are those of the lumped one.
"""

from dataclasses import replace
from math import inf, sqrt
from typing import Any

import numpy as np

from pde_tr.errors import SolveError
from pde_tr.fem.recording import NoHessian
from pde_tr.levels.levels import Levels
from pde_tr.methods.newton import NewtonMethod
from pde_tr.models.model import Solution
from pde_tr.models.regulariser import multiples_of_norm, preconditioning_space, stiff_metrics
from pde_tr.problem.options import Projected, Stopping
from pde_tr.results.result import Result
from pde_tr.trust_region.loop import State, Trial, Verdict, reduction
from pde_tr.trust_region.model import Evaluation, Hessian, Quadratic, Step
from pde_tr.trust_region.roundoff import magnitudes
from pde_tr.trust_region.space import Diagonal, Space, lumped
from pde_tr.trust_region.status import Status
from pde_tr.trust_region.steihaug import Goal, steihaug
from pde_tr.trust_region.vectors import Mask, Primal, count, total

MOST_RETRIES = 40


class ProjectedMethod(NewtonMethod):
    remembered = (*NewtonMethod.remembered, "curvature", "first_sigma", "is_in_noise")

    def __init__(self, levels: Levels, options: Projected, stopping: Stopping, earlier: Result | None) -> None:
        super().__init__(levels, options, stopping, earlier)
        plain = self.model.controls.space
        masses = self.model.controls.l2.metrics
        self.lumped = replace(
            plain, metrics=[Diagonal(lumped(plain.comm, mass.diagonal, mass.apply)) for mass in masses]
        )
        self.uses_differences = options.hessian == "differences"
        self.retries, self.has_shrunk, self.is_in_noise = 0, False, False
        self.smoothing: float | None = None

    @property
    def space(self) -> Space:
        return self.lumped if len(self.weights) == 1 else self.lumped.weighted(self.weights)

    def first_state(self, here: Solution) -> State:
        state = super().first_state(here)
        gradient = self.gradient(here).only(self.space.free(here.point, here.derivative))
        self.curvature = self.options.curvature or 1.0
        if self.options.curvature is None and state.criticality > 0:
            # The paper's unit step suits a Hessian near 1. In other units, the Hessian's own size takes its place.
            self.curvature = self.space.dual_norm(self.hessian(here)(gradient)) / self.space.norm(gradient) or 1.0
        self.first_sigma = self.sigma(here) if self.options.curvature is None else 1.0
        self.inverse_alpha = np.repeat(self._smoothing_lengths(here), self.space.sizes)
        self.stiff = stiff_metrics(here)
        return replace(state, radius=min(state.radius, self.options.max_radius or inf))

    def _smoothing_lengths(self, here: Solution) -> list[float]:
        """1 / alpha for each control. Without an L2 regulariser there is no smoother, and a plain gradient step is tried."""
        try:
            multiples = [self.options.alpha] * len(self.weights) if self.options.alpha else multiples_of_norm(here)
        except NoHessian:
            multiples = None
        lengths = []
        for block, weight, alpha in zip(
            self.model.controls.blocks, self.weights, multiples or [0.0] * len(self.weights), strict=True
        ):
            is_smoother = alpha > 0 and (block.control.norm == "L2" or block.is_number)
            lengths.append((weight if len(self.weights) > 1 else 1.0) / alpha if is_smoother else 1 / self.curvature)
        return lengths

    def gradient(self, here: Evaluation) -> Primal:
        return self.space.riesz(here.derivative)

    def _projected_step(self, here: Evaluation, length: Any) -> Primal:
        """P(u - length * gradient) - u, free of cancellation."""
        return self.space.box.seen_from(here.point).clip(here.point.like(-length * self.gradient(here).array))

    def sigma(self, here: Evaluation) -> float:
        """The paper's measure of nonstationarity (2.8)."""
        return self.space.norm(self._projected_step(here, 1 / self.curvature))

    def active(self, here: Evaluation) -> Mask:
        """The ε-active set (2.3): on a bound, and pushed past it by more than ε by a full smoothing step."""
        space, point = self.space, here.point.array
        size = magnitudes(space, here.point) if self.options.epsilon is None else 1.0
        epsilon = min(sqrt(self.sigma(here) / (self.first_sigma or 1.0)), self.options.epsilon or 1e-3) * size
        push = -self.inverse_alpha * self.gradient(here).array
        at_upper, at_lower = point >= space.box.upper, point <= space.box.lower
        return (at_upper & (push >= epsilon)) | (at_lower & (push <= -epsilon)) | (at_upper & at_lower)

    def hessian(self, here: Any) -> Hessian:
        def action(direction: Primal) -> Any:
            if not self.uses_differences:
                try:
                    return here.hessian(direction)
                except NoHessian as error:
                    self.context.note(f"Differences of gradients stand in for the Hessian: {error}.")
                    self.uses_differences = True
            if (size := self.space.norm(direction)) == 0:
                return 0.0 * here.derivative
            step = self.options.increment * (self.space.norm(here.point) or 1.0) / size  # (2.9)
            return (
                1 / step * (self.model.evaluate(here.point + step * direction, here.guess).derivative - here.derivative)
            )

        return action

    def row(self, state: State) -> dict[str, Any]:
        comm, active = self.space.comm, self.active(state.here)
        share = count(comm, active) / total(comm, active.size)
        return {**super().row(state), "sigma": self.sigma(state.here), "active": share, "smoothing": self.smoothing}

    def propose(self, state: State) -> Step:
        """Algorithms 2.3 and 2.4: Steihaug's CG on the inactive set, without bounds, and then the projection."""
        here, radius, iterations = state.here, state.radius if self.options.globalise else inf, 0
        inactive, room = ~self.active(here), self.space.box.seen_from(here.point)
        forcing = min(sqrt(self.sigma(here) / (self.first_sigma or 1.0)), self.options.forcing)
        # A preconditioner's first direction need not be one of descent once it is clipped, so retries go without.
        conditioner = self.space if self.has_shrunk else preconditioning_space(self.space, self.stiff or {})
        model = Quadratic(self.space, here.derivative, self.hessian(here), conditioner.riesz)
        for _ in range(MOST_RETRIES):
            free = steihaug(model, radius, Goal(forcing), free=inactive, max_iterations=self.options.max_cg_iterations)
            clipped, iterations = room.clip(free.vector), iterations + free.iterations
            step = model.move(free, clipped) if count(self.space.comm, clipped.array != free.vector.array) else free
            self.unclipped = self.space.norm(free.vector)
            if step.predicted > 0 or not self.unclipped:
                break
            # The projection has undone the decrease, so the ratio could only reject the step.
            radius, self.has_shrunk = self.options.shrink * self.unclipped, True
            model = replace(model, precondition=self.space.riesz)
        self.radius = radius
        return replace(step, iterations=iterations, on_boundary=free.on_boundary)

    def _is_sufficient(self, state: State, trial: Trial, radius: float) -> bool:
        """The sufficient decrease (2.18)."""
        length = min(radius / self.space.norm(self.gradient(state.here)), 1 / self.curvature)
        bound = self.curvature * self.sigma(state.here) * self.space.norm(self._projected_step(state.here, length))
        return bool(trial.actual >= self.options.sufficient * bound)

    def judge(self, state: State, trial: Trial) -> Verdict:
        """Step 5 of Algorithm 2.5."""
        options, largest = self.options, self.options.max_radius or inf
        radius = self.unclipped if self.radius == inf else self.radius
        acceptable, poor, good = options.thresholds
        self.retries += 1
        self.is_in_noise, self.smoothing = abs(trial.actual) < options.ftol, None
        if self.is_in_noise:  # (2.20)
            verdict = Verdict(False, radius)
        elif not options.globalise and trial.there is not None:
            verdict = Verdict(True, inf)
        elif trial.ratio < acceptable or not self._is_sufficient(state, trial, radius):
            # A step inside the ball would be proposed again, so the radius shrinks from its length.
            verdict = Verdict(
                False, options.shrink * min(radius, self.unclipped), options.globalise and self.retries < MOST_RETRIES
            )
            self.has_shrunk = True
        elif trial.ratio < poor:
            verdict = Verdict(True, options.shrink * radius)
        elif trial.ratio < good or self.has_shrunk or radius >= largest or self.retries >= MOST_RETRIES:
            verdict = Verdict(True, radius)
        else:
            # Only a step that the ball has cut short would change with a larger one.
            wider = min(largest, options.grow * radius)
            verdict = Verdict(not trial.step.on_boundary, wider, retry=trial.step.on_boundary)
        if not verdict.retry:
            self.retries, self.has_shrunk = 0, False
        return verdict

    def polish(self, state: State, trial: Trial) -> Evaluation:
        """Step 6: the longest smoothing step that gives back no more than a share of the decrease."""
        half, options = trial.there, self.options
        assert half is not None
        share = 1.0
        while share * np.max(self.space.comm.allgather(self.inverse_alpha.max(initial=0.0))) * self.curvature >= 0.01:
            point = self.space.box.advance(half.point, self._projected_step(half, share * self.inverse_alpha))
            try:
                smoothed = self.model.evaluate(point, half.guess)
                if (
                    not options.globalise
                    or -reduction(half, smoothed, state.value_noise) < options.give_back * trial.actual
                ):
                    _, self.smoothing = smoothed.derivative, share
                    return smoothed
            except SolveError:
                pass
            share *= options.backtrack
        return half

    def ending(self, state: State) -> Status | None:
        return super().ending(state) or (Status.stalled if self.is_in_noise else None)

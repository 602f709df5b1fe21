"""The adaptive multilevel trust region of Ulbrich and Ziems (Algorithm 3.3).

The levels of a hierarchy that the user gives are passed as by `auto`. From the last of them on, `assess` estimates the
errors (S1, S2), `review` refines (S3, S4), and `judge` may reject a step in favour of a refinement (S8, S9).
"""

from dataclasses import replace
from math import inf, sqrt
from typing import Any

import numpy as np

from pde_tr.errors import ProblemError, SolveError
from pde_tr.estimate.errors import Request
from pde_tr.estimate.estimator import Estimate, Estimator, check_estimable
from pde_tr.fem.hierarchy import number_as
from pde_tr.levels.level_pair import LevelPair, are_levels_of_one_problem
from pde_tr.levels.levels import Levels
from pde_tr.methods.auto import AutoMethod
from pde_tr.methods.conditions import Conditions, FieldConditions, GoalConditions
from pde_tr.methods.grids import finer_model
from pde_tr.methods.newton import NewtonMethod
from pde_tr.models.in_time.continuous_adjoint import InexactSolution, check_integrable
from pde_tr.models.regulariser import multiples_of_norm
from pde_tr.problem.options import Adaptive, Stopping
from pde_tr.results.result import Result
from pde_tr.results.saves import Save
from pde_tr.trust_region.bounded import cauchy_step
from pde_tr.trust_region.loop import State, Trial, Verdict
from pde_tr.trust_region.model import Step
from pde_tr.trust_region.status import Status

CAUCHY = 1e-4  # κ1 of (14)
LOOSEST_TOLERANCE = 1e-3  # relative to the start
PATIENCE = 6  # idle iterations after which a finer grid is tried
HESSIAN_RATIO = 4  # in unknowns times steps, between a level and the one that lends it a Hessian


class AdaptiveMethod(AutoMethod):
    def __init__(self, levels: Levels, options: Any, stopping: Stopping, earlier: Result | None) -> None:
        check_estimable(levels)
        super().__init__(levels, options, stopping, earlier)
        self.adaptive: Adaptive = getattr(options, "adaptive", options)
        adaptive, model = self.adaptive, self.model
        if model.dofs > adaptive.max_dofs or (model.steps or 0) > adaptive.max_steps:
            raise ProblemError(
                f"the first grids have {model.dofs} unknowns and {model.steps or 0} steps, which is above max_dofs or "
                "max_steps already. Start from coarser ones, or raise the limit."
            )
        self.is_inexact = adaptive.adjoint == "continuous" and model.steps is not None
        if self.is_inexact:
            check_integrable(model.problem)
        self.conditions: Conditions = (
            GoalConditions(adaptive)
            if adaptive.error
            else FieldConditions(adaptive, model, stopping.gtol or stopping.rtol)
        )
        if len(self.ahead) > 1 and len(levels.meshes) == 1 and not adaptive.error:
            self.ahead = self.ahead[-1:]  # the paper's conditions hold from the first iterate on
        self.estimator = Estimator(levels, model, adaptive.boundary)
        self.estimate: Estimate | None = None
        self.passed: list[Any] = []
        self.demanded: list[str] = []
        self.exhausted: set[str] = set()
        self.refined: str | None = None
        self.matched: float | None = None

    def solve_on(self, model: Any, point: Any, guess: Any) -> Any:
        solution = model.evaluate(point, guess)
        return InexactSolution(solution) if self.is_inexact and not self.ahead else solution

    def is_estimated(self, state: State) -> bool:
        return self.estimate is not None and self.estimate.here is state.here

    def assess(self, state: State) -> State:
        state = NewtonMethod.assess(self, state)
        if self.ahead:
            return state
        state = replace(state, tolerance=max(state.tolerance, self._tolerance(state.here)))
        is_done = self.is_done(state) or state.idle >= PATIENCE
        if self.is_estimated(state) and self.estimate and (self.estimate.is_whole or not is_done):
            return state
        if not (
            is_done
            or self.demanded
            or self.conditions.is_due(max(state.criticality, self.criticality_floor), self.reference)
        ):
            return state
        self._estimate(state.here, is_done)
        floor = state.tolerance if self.probed_at > -inf else 0.0  # it may be the measured round-off
        renewed = replace(state, tolerance=max(floor, self._tolerance(state.here)))
        return renewed if is_done else self.assess(renewed)

    def _estimate(self, here: Any, is_done: bool) -> None:
        hessian = self.cheap_hessian(here) if is_done else None
        try:
            self.estimate = self.estimator(Request(here, hessian, self.weights, self.conditions.with_fields))
        except SolveError as error:
            raise SolveError(
                f"the error cannot be estimated, because on a finer grid {error}. Start from finer grids."
            ) from None
        self.conditions.observe(self.estimate)
        self.matched = None

    def _tolerance(self, here: Any) -> float:
        """A criticality that is small beside the discretisation's error, in the gradient and in the objective."""
        if self.matched is None:
            multiples, self.matched = multiples_of_norm(here), 0.0
            # Only a regulariser bounds what a small gradient can still gain.
            if self.adaptive.relative and multiples is not None and min(multiples) > 0:
                self.matched = LOOSEST_TOLERANCE * self.reference
                if self.estimate is not None:
                    fall = 1 if self.estimate.here.model is self.model else 1 / 3
                    gradient = sum(part.control.criticality for part in self.estimate.parts.values())
                    objective = sqrt(0.02 * min(multiples) * self.estimate.error)
                    self.matched = min(self.matched, fall * 0.2 * gradient, fall * objective)
        return max(self.asked_tolerance, self.matched)

    def row(self, state: State) -> dict[str, Any]:
        row: dict[str, Any] = super().row(state) | {"refined": self.refined, "error_estimate": None}
        self.refined = None
        if self.estimate is not None and self.is_estimated(state):
            row |= {"error_estimate": self.estimate.error, **self.conditions.row()}
            row |= {
                f"{kind}_error": float(part.objective - part.control.gain) for kind, part in self.estimate.parts.items()
            }
        return row

    def _wanted(self, state: State) -> list[str]:
        is_done = self.is_done(state) or state.idle >= PATIENCE
        if not self.is_estimated(state) or not (is_done or self.conditions.with_fields):
            return []
        criticality = 0.0 if is_done else max(state.criticality, self.criticality_floor)
        return self.demanded or self.conditions.violated(criticality, self.reference)

    def review(self, state: State) -> State:
        if self.ahead:
            return super().review(state)
        wanted, self.demanded = self._wanted(state), []
        kinds = [kind for kind in wanted if kind not in self.exhausted]
        if kinds and self.estimate is not None and (moved := self._refined(state, self.estimate, kinds)):
            return moved
        if self.is_inexact and not kinds and (self.is_done(state) or state.idle >= 2):
            self.is_inexact = False  # the result's criticality is that of the discrete objective
            return self._made_exact(state)
        return state

    def _made_exact(self, state: State) -> State:
        here = getattr(state.here, "exact", state.here)
        if self.estimate is not None and self.is_estimated(state):
            self.estimate = replace(self.estimate, here=here)
        return replace(state, here=here, criticality=self.criticality(here), radius=inf, idle=0, report={})

    def _refined(self, state: State, estimate: Estimate, kinds: list[str]) -> State | None:
        indicators = {kind: self.conditions.indicators(estimate.parts[kind]) for kind in kinds}
        fine, done = finer_model(self.estimator, self.adaptive, indicators, self.conditions.fraction())
        self.exhausted |= set(kinds) - set(done)
        if not done:
            return None
        if not are_levels_of_one_problem(self.model, fine, nested=False):
            raise ProblemError(
                "the problem function changes its elements or controls with the mesh. Keep them the same."
            )
        pair = LevelPair(self.model, fine)
        moved = self.moved_up(pair, state, self.carried_up(pair, state.here))
        self.estimator.close()
        self.estimator, self.refined, self.matched = (
            Estimator(self.levels, fine, self.adaptive.boundary, estimate.limit),
            " and ".join(done),
            None,
        )
        self.passed.append(state.here)
        while len(self.passed) > 1 and HESSIAN_RATIO * _size(self.passed[1].model) <= _size(fine):
            del self.passed[0]
        if self.passed[0] is not state.here:
            self.below, self.pair = self.passed[0], LevelPair(self.passed[0].model, fine)
        return moved

    def propose(self, state: State) -> Step:
        """S6. If a step should miss the Cauchy decrease (14), the projected gradient supplies it."""
        step, here, space = super().propose(state), state.here, self.space
        length = space.norm(step.vector)
        if (
            self.memory is None
            and not step.predicted >= CAUCHY * space.criticality(here.point, here.derivative) * length
        ):
            cauchy = cauchy_step(self.quadratic(here, self.cheap_hessian(here)), here.point, state.radius)
            return max(step, cauchy, key=lambda each: each.predicted)
        return step

    def judge(self, state: State, trial: Trial) -> Verdict:
        verdict = super().judge(state, trial)
        if self.ahead or trial.there is None:
            return verdict
        if not verdict.accept and isinstance(state.here, InexactSolution):
            error = abs((state.here.exact.derivative - state.here.derivative)(trial.step.vector))
            if (
                error
                > self.adaptive.gradient_ratio * state.criticality * min(1, state.radius / trial.length) * trial.length
            ):  # (18)
                self.demanded = [kind for kind in self.conditions.violated(0.0, self.reference) if kind == "time"]
        elif verdict.accept:
            reduction = trial.actual / (abs(state.value_scale) or inf)
            if self.conditions.is_insufficient(reduction, trial.length / (self.space.norm(trial.there.point) or inf)):
                self.demanded = self.conditions.violated(0.0, self.reference)
        self.demanded = [kind for kind in self.demanded if kind not in self.exhausted]
        return Verdict(False, state.radius) if self.demanded else verdict

    def is_solved(self, state: State) -> bool:
        is_met = self.is_estimated(state) and not self.conditions.violated(0.0, self.reference)
        return is_met and super().is_solved(state)

    def ending(self, state: State) -> Status | None:
        if self.ahead or self.is_inexact or not self.is_done(state):
            return None
        return Status.converged if self.is_solved(state) else Status.refinement_limit

    def conclude(self, state: State) -> State:
        state = super().conclude(state)
        return self._made_exact(state) if isinstance(state.here, InexactSolution) else state

    def error_estimate(self, state: State) -> float | None:
        is_known = self.is_estimated(state) and self.estimate and self.estimate.is_whole
        return self.estimate.error if self.estimate and is_known else None

    def memory_of_run(self, state: State) -> dict[str, Any]:
        return super().memory_of_run(state) | {
            "times": getattr(self.model, "times", None),
            "level": self.model.level,
            "is_mesh_adapted": self.model.mesh is not self.levels.meshes[-1],
            "is_inexact": self.is_inexact,
            "earlier_limit": self.estimator.earlier_limit,
            "first_adjoint": getattr(self.conditions, "first_adjoint", None),
        }

    def returned_to(self, save: Save) -> NewtonMethod:
        memory = save.record["method"]
        super().returned_to(save)
        if memory["model"] is None:
            number_as(save.mesh, memory["level"])
            stated = (
                self.levels.statement(save.mesh)
                if memory["is_mesh_adapted"]
                else self.levels.stated(len(self.levels.meshes) - 1)
            )
            self.model = self.levels.build(stated, 0, memory["times"] and np.array(memory["times"]))
            self.estimator = Estimator(self.levels, self.model, self.adaptive.boundary, memory["earlier_limit"])
        self.hessian_level = self.model.level
        self.is_inexact = memory["is_inexact"]
        if isinstance(self.conditions, FieldConditions) and memory["first_adjoint"] is not None:
            self.conditions.first_adjoint = np.array(memory["first_adjoint"])
        return self


def _size(model: Any) -> int:
    return int(model.dofs * (model.steps or 1))

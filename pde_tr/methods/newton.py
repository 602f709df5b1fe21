"""Steihaug's trust region on one level. The other methods change its model, its level or its judgement."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from math import inf, sqrt
from typing import Any

from pde_tr.errors import SolveError
from pde_tr.fem.recording import NoHessian
from pde_tr.levels.levels import Levels
from pde_tr.levels.two_level import TwoLevel
from pde_tr.methods.start import evaluate_start
from pde_tr.models.hessians import hessian_at, should_assemble
from pde_tr.models.model import Solution
from pde_tr.models.regulariser import preconditioning_space, stiff_metrics
from pde_tr.problem.options import Stopping
from pde_tr.results.result import Result, reference_of
from pde_tr.results.saves import Save
from pde_tr.trust_region.balance import balancing_weights
from pde_tr.trust_region.bounded import solve_subproblem
from pde_tr.trust_region.loop import PATIENCE, State, Trial, Verdict
from pde_tr.trust_region.model import Evaluation, Hessian, Quadratic, Step
from pde_tr.trust_region.quasi_newton import LimitedMemory
from pde_tr.trust_region.radius import classical_verdict
from pde_tr.trust_region.roundoff import is_tiny, noise_floor
from pde_tr.trust_region.space import FOR_NORMS, FOR_PRECONDITIONING, ROUGH, Space
from pde_tr.trust_region.status import Status
from pde_tr.trust_region.steep_start import Origin
from pde_tr.trust_region.vectors import Dual, Primal


class NewtonMethod:
    remembered: tuple[str, ...] = (
        "reference",
        "balanced_reference",
        "weights",
        "probed_at",
        "criticality_floor",
        "doubts_start",
    )
    """The attributes that a save holds. Their names are part of its format."""

    def __init__(self, levels: Levels, options: Any, stopping: Stopping, earlier: Result | None) -> None:
        self.levels, self.options, self.stopping, self.earlier = levels, options, stopping, earlier
        self.context = levels.context
        self.model: Any = levels.finest
        self.hessian_level = self.model.level
        self.assemble = should_assemble(self.model.controls, getattr(options, "hessian", None))
        self.weights = [1.0] * len(self.model.controls.blocks)
        self.reference = self.balanced_reference = 0.0
        self.origin: Origin | None = None
        self.doubts_start = False
        self.memory: LimitedMemory | None = None
        self.probed_at = -inf
        self.exact: tuple[Any, Hessian] | None = None
        self.last_gradient: tuple[Any, Dual, Primal] | None = None
        self.stiff: dict[int, Any] | None = None
        self.tightest_forcing = 1.0
        self.criticality_floor = 0.0
        """While constraints are far from met, no accuracy is worth more than at this criticality."""

    @property
    def space(self) -> Space:
        """The current level's controls, weighted so that all of them count."""
        plain = self.model.controls.space
        return plain if len(self.weights) == 1 else plain.weighted(self.weights)

    @property
    def asked_tolerance(self) -> float:
        return max(self.stopping.gtol, self.stopping.rtol * self.reference)

    def begin(self) -> State:
        return self.first_state(evaluate_start(self.model, self.earlier))

    def first_state(self, here: Solution) -> State:
        criticality = self.criticality(here)
        self.reference, self.origin = criticality, Origin.of(here)
        self.doubts_start = not self.model.limits  # penalties change the objective on the way
        if self.earlier is not None:
            self.reference = reference_of(self.earlier, here.value, criticality) or criticality
        wants_memory = getattr(self.options, "hessian", None) == "limited-memory"
        if len(self.weights) > 1 and criticality > 0:
            self.weights = self._balance(here, uses_hessian=not wants_memory)
            # The plain criticality may show one control alone, and have fallen while the others are still far off.
            progress = self.reference / criticality if self.earlier is not None and self.earlier.converged else 1.0
            self.balanced_reference = self.space.criticality(here.point, here.derivative) * progress
        if wants_memory:
            self.memory = LimitedMemory(self.space, here)
        radius = getattr(self.options, "radius", None) or inf
        return State(here, criticality, self.asked_tolerance, radius, abs(here.value))

    def rebase(self, reference: float) -> None:
        """Measure the tolerance against another criticality than the first."""
        self.balanced_reference *= reference / (self.reference or inf)
        self.reference = reference

    def first_hessian(self, here: Solution) -> Hessian:
        return self.exact_hessian(here)

    def _balance(self, here: Solution, uses_hessian: bool) -> list[float]:
        if uses_hessian:
            with suppress(NoHessian, SolveError):
                return balancing_weights(self.model.controls.space, here, self.first_hessian(here))
        return balancing_weights(self.model.controls.space, here, None)

    def row(self, state: State) -> dict[str, Any]:
        return {
            "level": self.model.level,
            "hessian_level": self.hessian_level,
            "dofs": self.model.dofs,
            "steps": self.model.steps,
        }

    def criticality(self, here: Evaluation) -> float:
        return self.model.controls.space.dual_norm(*self.free_gradient(here))

    def free_gradient(self, here: Evaluation) -> tuple[Dual, Primal]:
        """The derivative less the bounds' multipliers, and its gradient. That solve serves the next step too."""
        if self.last_gradient is None or self.last_gradient[0] is not here:
            space = self.model.controls.space
            derivative = here.derivative.only(space.free(here.point, here.derivative))
            self.last_gradient = here, derivative, space.riesz(derivative, rtol=FOR_NORMS)
        return self.last_gradient[1:]

    def shortfall(self, state: State) -> float:
        """By what factor the criticality must still fall. In a list, a control with large units may not be left behind."""
        factor = state.criticality / state.tolerance if state.tolerance else inf if state.criticality else 0.0
        if self.balanced_reference and state.tolerance and not state.is_at_rest:
            balanced = self.space.criticality(state.here.point, state.here.derivative)
            factor = max(factor, balanced / self.balanced_reference * self.reference / state.tolerance)
        return factor

    def assess(self, state: State) -> State:
        return self.checked_against_start(state) if self.doubts_start and self.is_done(state) else state

    def checked_against_start(self, state: State) -> State:
        """The state with a lower tolerance and new weights, if the start has turned out too steep to measure against."""
        origin = self.origin or Origin.of(evaluate_start(self.model, self.earlier))
        here: Any = state.here
        plain, self.doubts_start = self.model.controls.space, False
        evaluate = partial(self.solve_on, self.model, guess=here.guess)
        modelled = origin.milder_derivative(here, state.value_noise, (plain, self.space), evaluate)
        if modelled is None:
            return state
        self.context.note("The start is far steeper than the objective near the optimum, so the tolerance is lowered.")
        reference, radius = min(self.reference, plain.dual_norm(modelled)), self.first_state(here).radius
        self.origin, self.reference = origin, reference
        self.balanced_reference = self.balanced_reference and self.space.dual_norm(modelled)
        self.objective_changed(here)
        scale = min(state.value_scale, max(abs(here.value), abs(modelled(origin.point - here.point)) / 2))
        state = replace(state, tolerance=self.asked_tolerance, radius=radius, value_scale=scale, idle=0)
        self.doubts_start = not self.is_done(state)
        return state

    def review(self, state: State) -> State:
        return state

    def is_solved(self, state: State) -> bool:
        return state.criticality <= state.tolerance and self.is_done(state)

    def is_feasible(self, here: Any) -> bool:
        pairs = zip(here.model.limits, here.constrained, strict=True)
        return all(limit.defect(values) <= self.allowed_violation(limit, values) for limit, values in pairs)

    def allowed_violation(self, limit: Any, values: Any) -> float:
        return float(limit.penalty.tolerance)

    def is_done(self, state: State) -> bool:
        """On this level."""
        return self.shortfall(state) <= 1 and self.is_feasible(state.here)

    def objective_changed(self, here: Any) -> None:
        """A penalty or a multiplier has."""
        self.memory = self.memory and LimitedMemory(self.space, here)

    def distrust_model(self) -> None:
        """Its step has run into constraints."""

    def is_reduced_step(self) -> bool:
        """Whether the last step came from a model that knows the constraints."""
        return False

    def give_up_level(self, state: State) -> State:
        """The constraints cannot be met here. The same state, unless there is a finer level to try."""
        return state

    def ending(self, state: State) -> Status | None:
        return Status.converged if self.is_done(state) else None

    def exact_hessian(self, here: Any) -> Hessian:
        if self.exact is None or self.exact[0] is not here:
            self.exact = here, hessian_at(here, self.assemble)
        return self.exact[1]

    def quadratic(self, here: Any, hessian: Hessian) -> Quadratic:
        if self.stiff is None:
            self.stiff = stiff_metrics(here)
        rtol = ROUGH if isinstance(hessian, TwoLevel) and not self.model.steps else FOR_PRECONDITIONING
        precondition = partial(preconditioning_space(self.space, self.stiff).riesz, rtol=rtol)
        return Quadratic(self.space, here.derivative, hessian, precondition)

    def forcing(self, state: State) -> float:
        """Superlinear, but no tighter than the tolerance needs, or than the last model turned out to be right."""
        if self.assemble:
            return 1e-10
        mismatch = min(abs(1 - (state.report.get("ratio") or 1)), 0.1)
        usual = max(min(0.03, sqrt(state.criticality / self.reference)), 0.3 / self.shortfall(state), mismatch)
        return min(usual, max(self.tightest_forcing, 1e-3 * usual))

    def newton_step(self, state: State) -> Step:
        return self.step_with(self.exact_hessian(state.here), state.here, state.radius, self.forcing(state))

    def aim_for(self, forcing: float) -> None:
        """Hessian actions need be no more accurate than the step. A penalty magnifies their errors."""
        self.context.hessian_accuracy = 1e-8 if self.model.limits else min(max(0.01 * forcing, 1e-8), 1e-3)

    def step_with(self, hessian: Hessian, here: Any, radius: float, forcing: float) -> Step:
        self.aim_for(forcing)
        if isinstance(hessian, TwoLevel) and (
            step := hessian.free_step(self.free_gradient(here)[1], self.space.weights, radius, forcing)
        ):
            return step
        return solve_subproblem(self.quadratic(here, hessian), here.point, radius, forcing)

    def propose(self, state: State) -> Step:
        if self.memory is None:
            try:
                return self.newton_step(state)
            except (NoHessian, SolveError) as error:
                self.context.note(f"A limited-memory model stands in for the Hessian: {error}.")
                self.memory = LimitedMemory(self.space, state.here)
        model = Quadratic(self.space, state.here.derivative, self.memory, self.space.riesz)
        return solve_subproblem(model, state.here.point, state.radius, 1e-3)

    def reconsider(self, state: State, step: Step) -> State | None:
        """When steps vanish or stop helping, the criticality may be round-off. Then that is the tolerance."""
        space, here = self.model.controls.space, state.here
        is_last_chance = state.idle == PATIENCE - 1 or not step.predicted > 0
        is_suspect = state.idle >= 3 or is_tiny(space, here.point, step.vector)
        if state.iteration - self.probed_at < (1 if is_last_chance else 10) or not (is_suspect or is_last_chance):
            return None
        self.probed_at = state.iteration
        floor = noise_floor(space, here, lambda point: self.solve_on(self.model, point, here.guess))
        return replace(state, tolerance=floor) if floor > state.tolerance else None

    def evaluate(self, state: State, step: Step) -> Evaluation:
        return self.solve_on(self.model, self.space.box.advance(state.here.point, step.vector), state.here.guess)

    def solve_on(self, model: Any, point: Primal, guess: Any) -> Any:
        return model.evaluate(point, guess)

    def length(self, step: Step) -> float:
        return self.space.norm(step.vector)

    def judge(self, state: State, trial: Trial) -> Verdict:
        return classical_verdict(trial, state.radius)

    def polish(self, state: State, trial: Trial) -> Evaluation:
        assert trial.there is not None
        if self.memory is not None:
            self.memory.learn(state.here, trial.there)
        return trial.there

    def conclude(self, state: State) -> State:
        return state

    def successor(self, state: State) -> "tuple[NewtonMethod, State] | None":
        """The method that goes on from where this one has ended, and its first state."""
        return None

    def error_estimate(self, state: State) -> float | None:
        return None

    def full_solution(self, state: State) -> Any:
        return state.here

    def memory_of_run(self, state: State) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.remembered}

    def fields_of_run(self) -> dict[str, Any]:
        return {}

    def returned_to(self, save: Save) -> "NewtonMethod":
        """The method that was at work, with the model that it was on."""
        return self

    def state_at(self, here: Any, save: Save) -> State:
        """The state at the saved control, with all that was remembered."""
        state = self.first_state(here)
        self.recall(save)
        return state

    def recall(self, save: Save) -> None:
        self.origin = None
        for name in self.remembered:
            setattr(self, name, save.record["method"].get(name, getattr(self, name)))

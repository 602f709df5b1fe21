"""Aggressive space mapping, after Hintermüller and Vicente (Algorithm 6.1). The fine model is asked for states alone."""

from dataclasses import replace
from math import inf, nan
from typing import Any

from pde_tr.errors import SolveError
from pde_tr.levels.level_pair import LevelPair, are_levels_of_one_problem
from pde_tr.levels.levels import Levels
from pde_tr.mapping.alignment import Alignment
from pde_tr.mapping.choice import check_mappable, level_pairs, models_for
from pde_tr.mapping.surrogate import Merit, Surrogate
from pde_tr.methods.nested import NestedMethod
from pde_tr.methods.newton import NewtonMethod
from pde_tr.methods.start import evaluate_start, point_from
from pde_tr.models.regulariser import multiples_of_norm
from pde_tr.problem.options import Auto, SpaceMapping, Stopping
from pde_tr.results.result import Result
from pde_tr.results.saves import Save
from pde_tr.trust_region.loop import State, Trial, Verdict
from pde_tr.trust_region.model import Step
from pde_tr.trust_region.plain import Descent
from pde_tr.trust_region.status import Status
from pde_tr.trust_region.vectors import count, largest, total

PATIENCE = 6  # rejected steps in a row, each of which costs a fine solve
HELD = 0.01  # with active bounds, a rejected step that promised this share of the first one's decrease ends the run
VALUE_WEIGHT = 1e-7  # the paper's α3 over its α1


class SpaceMappingMethod(NewtonMethod):
    remembered = (*NewtonMethod.remembered, "first_decrease", "is_settled")

    def __init__(self, levels: Levels, options: SpaceMapping, stopping: Stopping, earlier: Result | None) -> None:
        check_mappable(levels, options)
        super().__init__(levels, options, stopping, earlier)
        self.ahead = level_pairs(levels, options)
        self.first_decrease, self.is_settled = 0.0, False
        self._choose_models()

    def _choose_models(self) -> None:
        self.pair, self.about = models_for(self.levels, self.options, *self.ahead.pop(0))
        self.model, self.hessian_level, self.alignment = self.pair.fine, self.pair.coarse.level, Alignment(self.pair)

    def begin(self) -> State:
        fine = evaluate_start(self.model, self.earlier, with_derivative=False)
        here = self._set_up(fine)
        self.reference = self.criticality(here)
        if self.earlier is not None:  # the start may be the surrogate's optimum already
            start = evaluate_start(self.pair.coarse, None)
            self.reference = max(
                self.reference, self.pair.coarse.controls.space.criticality(start.point, start.derivative)
            )
        return self._first_on_pair(here, 0, abs(here.value))

    def _first_on_pair(self, here: Merit, iteration: int, value_scale: float) -> State:
        self.is_settled, tolerance = False, max(self.stopping.gtol, self.options.tolerance * self.reference)
        return State(here, self.criticality(here), tolerance, self.options.radius or inf, value_scale, iteration)

    def _set_up(self, fine: Any, weights: Any = None) -> Merit:
        """The coarse optimum gives the reference control, and the units of the alignment's weights."""
        options, pair, space = self.options, self.pair, self.pair.coarse.controls.space
        self._linearise_at(fine)
        try:
            start = pair.coarse.evaluate(space.box.clip(pair.project(fine.point)))
            best: Any = Descent(space, pair.coarse.evaluate, space.riesz, 1e-6).run(start, 100).here
            sizes = [max(self.alignment.restriction.square(each.state) for each in (start, best))]
            sizes += [max(space.norm(each.point) for each in (start, best)) ** 2, start.value**2 / VALUE_WEIGHT]
            self.alignment.weights = weights or options.weights or tuple(1 / (size or inf) for size in sizes)
            reference = pair.prolong_point(best.point)
            if options.reference is not None:
                given = options.reference(self.model.mesh) if _is_function(options.reference) else options.reference
                reference = point_from(self.model, given, "reference")
            self.surrogate = Surrogate(pair, self._penalty(best), reference, options.remedy == "coarse-step")
            return Merit(self.surrogate, fine.point, self.alignment(fine), fine)
        except SolveError as error:
            raise SolveError(f"the coarse model cannot be solved at the start: {error}. Choose a better one.") from None

    def _penalty(self, coarse: Any) -> float:
        """γ = c (1 - h / H)."""
        sizes = [total(self.space.comm, each.controls.box.lower.size) for each in (self.pair.coarse, self.model)]
        if self.options.remedy == "coarse-step" or sizes[0] >= sizes[1]:
            return 0.0
        constant = (
            self.options.penalty
            if self.options.penalty is not None
            else max(min(multiples_of_norm(coarse) or [0.0]), 0.0)
        )
        return float(constant * (1 - (sizes[0] / sizes[1]) ** (1 / self.model.mesh.topological_dimension)))

    def _linearise_at(self, fine: Any) -> None:
        if self.about is not None:
            self.about.write(self.alignment.restriction(fine.state))
            self.pair.coarse.notice_new_data()

    def criticality(self, here: Any) -> float:
        return self.surrogate.criticality(here)

    def propose(self, state: State) -> Step:
        here: Any = state.here
        return self.surrogate.step(
            here, state.radius, max(0.1 * state.tolerance / state.criticality, 1e-7), state.value_scale
        )

    def reconsider(self, state: State, step: Step) -> State | None:
        """A step that promises next to nothing is not worth a fine solve."""
        self.first_decrease = self.first_decrease or step.predicted
        is_near = state.criticality <= self.options.tolerance**0.5 * self.reference
        self.is_settled = is_near and step.predicted <= self.options.tolerance**1.5 * self.first_decrease
        return state if self.is_settled else None

    def evaluate(self, state: State, step: Step) -> Merit:
        here: Any = state.here
        fine = self.model.evaluate(self.space.box.advance(here.point, step.vector), here.fine.guess)
        coarse = self.alignment(fine, here.coarse.point + self.surrogate.broyden(step.vector), here.coarse.guess)
        return Merit(self.surrogate, fine.point, coarse, fine)

    def length(self, step: Step) -> float:
        return largest(self.space.comm, step.vector.array)

    def judge(self, state: State, trial: Trial) -> Verdict:
        (acceptable, good), radius = self.options.thresholds, trial.length if state.radius == inf else state.radius
        if trial.ratio < acceptable:
            is_small = trial.there is not None and trial.step.predicted <= HELD * self.first_decrease
            self.is_settled = is_small and self._is_held(state.here)
            return Verdict(False, self.options.shrink * min(radius, trial.length))
        return Verdict(True, self.options.grow * radius if trial.ratio >= good else radius)

    def _is_held(self, here: Any) -> bool:
        """At a bound the coarse gradient does not vanish, so any error in Broyden's matrix is felt to the end."""
        return count(self.space.comm, self.space.box.binding(here.point, here.derivative)) > 0

    def polish(self, state: State, trial: Trial) -> Merit:
        old, new = state.here, trial.there
        assert isinstance(old, Merit) and isinstance(new, Merit)
        self.surrogate.learn(old, new, 0.0 if self._is_held(new) else self.options.sigma)
        self._linearise_at(new.fine)
        coarse = new.coarse if self.about is None else self.alignment(new.fine, new.coarse.point, new.coarse.guess)
        return replace(new, coarse=coarse)

    def _status(self, state: State) -> Status | None:
        if self.is_settled or state.criticality <= state.tolerance:
            return Status.surrogate_converged
        return Status.stalled if state.idle >= PATIENCE else None

    def ending(self, state: State) -> Status | None:
        status = None if self.ahead else self._status(state)
        if status is Status.stalled:
            self.context.note("The coarse model does not follow the fine one. Choose a closer one, or hand_over=True.")
        return status

    def is_solved(self, state: State) -> bool:
        return False

    def review(self, state: State) -> State:
        if not (self.ahead and self._status(state)):
            return state
        return self._first_on_pair(self._set_up(self._carried(state)), state.iteration, state.value_scale)

    def _carried(self, state: State) -> Any:
        below = self.full_solution(state)
        self._choose_models()
        pair = LevelPair(below.model, self.model)
        return self.model.evaluate(pair.prolong_point(below.point), pair.prolong_guess(below.guess))

    def row(self, state: State) -> dict[str, Any]:
        row, here = super().row(state), state.here
        if not isinstance(here, Merit):
            return row | {"merit": None, "approximate_criticality": None}
        return row | {
            "objective": here.fine.value,
            "merit": here.value,
            "approximate_criticality": self._approximate(here),
        }

    def _approximate(self, here: Merit) -> float | None:
        """The fine criticality by section 7.2: from the coarse gradient (7.6), or a fine adjoint at the coarse state (7.7)."""
        try:
            coarse = self.pair.coarse.evaluate(self.pair.project(here.point), here.coarse.guess)
            if self.options.gradient == "coarse":
                return float(self.pair.coarse.controls.space.criticality(coarse.point, coarse.derivative))
            hybrid = self.model.linearise(here.point, self.alignment.restriction.prolong(coarse.state), None)
            return self.space.criticality(here.point, hybrid.derivative)
        except SolveError:
            return None

    def conclude(self, state: State) -> State:
        self.ahead = self.ahead[-1:]
        fine = self._carried(state) if self.ahead else self.full_solution(state)
        criticality = nan if self.options.fine else super().criticality(fine)
        return State(fine, criticality, self.asked_tolerance, inf, abs(fine.value), state.iteration)

    def successor(self, state: State) -> tuple[NewtonMethod, State] | None:
        if not self.options.hand_over:
            return None
        method = NestedMethod(self.levels, Auto(), self.stopping, None)
        first = method.first_state(state.here)  # type: ignore[arg-type]
        if self.options.coarse is None and are_levels_of_one_problem(self.pair.coarse, self.model):
            method.pair, method.trusts_below = self.pair, True
        # The tolerance is relative to the full model's criticality at the start, whatever the coarse model made of it.
        start = evaluate_start(self.model, self.earlier)
        method.rebase(self.model.controls.space.criticality(start.point, start.derivative))
        return method, replace(first, tolerance=method.asked_tolerance, iteration=state.iteration)

    def full_solution(self, state: State) -> Any:
        return state.here.fine  # type: ignore[attr-defined]

    def memory_of_run(self, state: State) -> dict[str, Any]:
        return super().memory_of_run(state) | {
            "pairs_ahead": len(self.ahead),
            "alignment_weights": self.alignment.weights,
            "is_settled": self._status(state) is Status.surrogate_converged,
        }

    def returned_to(self, save: Save) -> NewtonMethod:
        if "pairs_ahead" not in save.record["method"]:  # it had handed over
            return NestedMethod(self.levels, Auto(), self.stopping, None).returned_to(save)
        while len(self.ahead) > save.record["method"]["pairs_ahead"]:
            self._choose_models()
        return self

    def state_at(self, here: Any, save: Save) -> State:
        """Broyden's matrix starts afresh."""
        state = self._first_on_pair(self._set_up(here, tuple(save.record["method"]["alignment_weights"])), 0, 0.0)
        self.recall(save)
        return state


def _is_function(value: Any) -> bool:
    return callable(value) and not hasattr(value, "ufl_shape")

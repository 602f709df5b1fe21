"""Newton's method on a level that has a coarser one below it.

That level's Hessian is the model for as long as it cuts the criticality fast. After that it preconditions this level's.
"""

from dataclasses import replace
from math import inf
from typing import Any

from pde_tr.errors import SolveError
from pde_tr.levels.level_pair import LevelPair
from pde_tr.levels.levels import Levels
from pde_tr.levels.two_level import PRECONDITIONING, CoarseHessian, TwoLevel
from pde_tr.methods.newton import NewtonMethod
from pde_tr.methods.start import evaluate_start
from pde_tr.models.constraints import is_constrained
from pde_tr.models.hessians import hessian_at
from pde_tr.models.regulariser import multiples_of_norm
from pde_tr.models.tapes.model import TapedModel
from pde_tr.problem.options import Stopping
from pde_tr.results.result import Result
from pde_tr.results.saves import Save
from pde_tr.trust_region.bounded import solve_subproblem
from pde_tr.trust_region.loop import State, Trial, Verdict
from pde_tr.trust_region.model import Evaluation, Step
from pde_tr.trust_region.steihaug import Goal, steihaug
from pde_tr.trust_region.vectors import Dual, Mask, Primal, count

GOOD_CONTRACTION = 0.1
OVERHEAD = 1000  # a solve on a tiny mesh costs as much as this many unknowns
DEAREST_PRECONDITIONER = 3.0  # in fine Hessian actions: it seldom saves more


class NestedMethod(NewtonMethod):
    remembered = (*NewtonMethod.remembered, "trusts_below", "entered_at", "before")

    def __init__(self, levels: Levels, options: Any, stopping: Stopping, earlier: Result | None) -> None:
        super().__init__(levels, options, stopping, earlier)
        self.pair: LevelPair | None = None
        self.below: Any = None
        self.coarse_hessian: CoarseHessian | None = None
        self.multiples: list[float] | None = None
        self.trusts_below, self.preconditions = False, True
        self.entered_at, self.before = 0, inf
        self.first: Any = None

    def first_point(self, pair: LevelPair, below: Any) -> Primal:
        return pair.prolong_point(below.point)

    def carried_up(self, pair: LevelPair, below: Any) -> Any:
        """The finer level's first solution, with its derivative."""
        pair.prolong_multipliers(below)
        here = self.solve_on(pair.fine, self.first_point(pair, below), pair.prolong_guess(below.guess))
        _ = here.derivative
        return here

    def enter(self, pair: LevelPair, state: State) -> None:
        self.model, self.pair, self.below, self.trusts_below = pair.fine, pair, state.here, True
        self.entered_at, self.probed_at, self.stiff, self.memory = state.iteration, -inf, None, None
        self.origin, self.doubts_start, self.preconditions = None, False, True

    def moved_up(self, pair: LevelPair, state: State, here: Any) -> State:
        self.enter(pair, state)
        self._carry_reference(pair)
        return State(here, self.criticality(here), self.asked_tolerance, inf, state.value_scale, state.iteration)

    def _carry_reference(self, pair: LevelPair) -> None:
        """A norm such as l2 changes with the mesh, so the derivative at the start is measured again in the new one."""
        if all(block.is_number or block.control.norm in ("L2", "H1") for block in self.model.controls.blocks):
            return
        if self.first is None:  # the run was resumed
            self.first = evaluate_start(pair.coarse, self.earlier)
        if not isinstance(self.first, Dual):
            self.first = self.first.derivative.only(
                pair.coarse.controls.space.free(self.first.point, self.first.derivative)
            )
        before = pair.coarse.controls.space.dual_norm(self.first)
        self.first = pair.lift(self.first)
        self.reference *= self.model.controls.space.dual_norm(self.first) / before

    def two_level(self, here: Any) -> TwoLevel:
        assert self.pair is not None
        if self.below is None:
            self.below = self.pair.linearise(here)
        self.multiples = multiples_of_norm(self.below if isinstance(self.model, TapedModel) else here)
        if self.coarse_hessian is None or self.coarse_hessian.below is not self.below:
            self.coarse_hessian = CoarseHessian(self.below, hessian_at(self.below, self.assemble))
        return TwoLevel(self.pair, here, self.coarse_hessian, self.multiples)

    def newton_step(self, state: State) -> Step:
        self.hessian_level = self.model.level
        # A coarser level has other active constraints, and makes a poor preconditioner for their penalty.
        if self.pair is not None and (self.trusts_below or not is_constrained(state.here)):
            try:
                return self._two_level_step(state)
            except SolveError:
                self.pair = None
        return super().newton_step(state)

    def _two_level_step(self, state: State) -> Step:
        assert self.pair is not None
        here = state.here
        if not self.trusts_below and (self.assemble or not self.preconditions):
            return super().newton_step(state)
        two_level = self.two_level(here)
        if self.trusts_below:
            self.hessian_level = self.pair.coarse.level
            forcing = 1e-10 if self.assemble else max(1e-4, 0.2 / self.shortfall(state))
            return self.step_with(two_level, here, state.radius, forcing)
        exact, cheap = self.quadratic(here, here.hessian), self.quadratic(here, two_level)

        def precondition(residual: Dual, free: Mask | None) -> Primal:
            # The coarse level does not resolve the edges of an active set, and would cost more than it saves.
            if free is not None and count(self.space.comm, ~free):
                return exact.precondition(residual, free)
            if two_level.splits:
                return two_level.inverse(residual, self.space.weights)
            return steihaug(replace(cheap, derivative=-residual), inf, Goal(PRECONDITIONING)).vector

        # Without a regulariser the cheap model is singular, and no preconditioner.
        is_definite = self.multiples is None or all(
            multiple > 0 or block.is_number
            for multiple, block in zip(self.multiples, self.model.controls.blocks, strict=True)
        )
        self.aim_for(forcing := self.forcing(state))
        model = replace(exact, precondition=precondition) if is_definite else exact
        before = self._hessian_work()
        step = solve_subproblem(model, here.point, state.radius, forcing)
        coarse, fine = (now - then for now, then in zip(self._hessian_work(), before, strict=True))
        self.preconditions &= coarse <= DEAREST_PRECONDITIONER * fine
        return step

    def _hessian_work(self) -> list[float]:
        """So far, on the level below and on this one."""
        assert self.pair is not None
        return [
            self.context.counts[f"hessian_actions_level_{model.level}"] * (model.dofs + OVERHEAD) * (model.steps or 1)
            for model in (self.pair.coarse, self.model)
        ]

    def objective_changed(self, here: Any) -> None:
        super().objective_changed(here)
        self.below, self.before = None, inf

    def distrust_model(self) -> None:
        self.trusts_below = False

    def judge(self, state: State, trial: Trial) -> Verdict:
        verdict = super().judge(state, trial)
        if self.trusts_below and not verdict.accept:
            self.trusts_below = False
            return Verdict(False, min(state.radius, trial.length))  # the model was at fault, not the radius
        self.preconditions &= verdict.accept  # its steps are not the shortest in the control's norm
        return verdict

    def polish(self, state: State, trial: Trial) -> Evaluation:
        there = super().polish(state, trial)
        if self.pair is not None and trial.length > 0.05 * self.space.norm(there.point):
            self.below = None  # linearised too far from here
        self.before = state.criticality
        return there

    def propose(self, state: State) -> Step:
        if state.report.get("accepted") and state.criticality > GOOD_CONTRACTION * self.before:
            self.trusts_below = False
        return super().propose(state)

    def memory_of_run(self, state: State) -> dict[str, Any]:
        models = {"model": self.model, "coarse_model": self.pair and self.pair.coarse}
        rungs = {key: self.levels.rung_of(model) for key, model in models.items()}
        return super().memory_of_run(state) | rungs | {"is_first": state.here is self.first}

    def returned_to(self, save: Save) -> NewtonMethod:
        memory = save.record["method"]
        if memory["model"] is not None:
            self.model = self.levels[memory["model"]]
            if memory["coarse_model"] is not None:
                self.pair = LevelPair(self.levels[memory["coarse_model"]], self.model)
        return self

    def state_at(self, here: Any, save: Save) -> State:
        self.first = here if save.record["method"]["is_first"] else None
        return super().state_at(here, save)

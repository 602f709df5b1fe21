"""Estimates the errors of the grids, and refines them: steps S1 to S4, S8 and S9 of Ulbrich and Ziems's Algorithm 3.3."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from math import inf, sqrt
from typing import ClassVar

import numpy as np

from pde_tr.equations.in_time.budget import OverBudget
from pde_tr.errors import ProblemError, SolveError
from pde_tr.estimate.errors import Errors, Request
from pde_tr.estimate.estimator import Estimate, Estimator, Reading
from pde_tr.estimate.of_outputs import of_outputs
from pde_tr.estimate.step_control import deepened
from pde_tr.levels.level_pair import LevelPair, are_levels_of_one_problem
from pde_tr.levels.levels import CHEAPER, Levels
from pde_tr.levels.marks import Marks
from pde_tr.objective.linear_limits import lagrangian_of
from pde_tr.objective.model import Model, Solution
from pde_tr.optimize.model import Hessian
from pde_tr.optimize.plan import Attempt, Guard, Reviser, Try
from pde_tr.optimize.radius import MARGIN
from pde_tr.optimize.state import Columns, State, Verdict
from pde_tr.optimize.status import Ending, Status
from pde_tr.optimize.vectors import Array
from pde_tr.problem.options import Adaptive
from pde_tr.problem.outputs import output_owners
from pde_tr.problem.types import Mesh
from pde_tr.safeguards import PATIENCE
from pde_tr.strategies.adaptivity.conditions import Conditions
from pde_tr.strategies.adaptivity.grids import finer_grids, refined_again
from pde_tr.strategies.adaptivity.richer_optimum import NEAR_OPTIMUM, richer_optimum

# [tuned] Of the grids' errors: what an unfinished optimisation adds to the gradient's, or a violation to the objective's.
# The second is what the optimisation may add to the objective's.
ERROR_SHARE, OBJECTIVE_SHARE = 0.2, 0.01
NEXT_ERROR = 1 / 3  # [tuned] of the last grid's, until there is a new estimate


@dataclass
class Refinement:
    key: ClassVar[str] = "refine"
    is_inexact: bool
    """Whether gradients come from the continuous adjoint."""
    earlier: list[Reading] = field(default_factory=list)
    first_adjoint: list[float] | None = None


class Refine(Reviser[Solution], Guard[Solution]):
    memory: Refinement

    def __init__(
        self,
        levels: Levels,
        options: Adaptive,
        conditions: Conditions,
        hessians: Sequence[Callable[[State[Solution]], Hessian | None]],
    ) -> None:
        """`hessians` are for the estimate of what a richer control could gain, from the cheapest."""
        self.levels, self.options, self.conditions, self.hessians = levels, options, conditions, hessians
        self.memory = Refinement(options.adjoint == "continuous" and levels.finest.steps is not None)
        self.has_outputs = bool(options.error and output_owners(levels.finest.statement))
        """Whether their error is the goal."""
        self.estimator: Estimator | None = None
        self.estimate: Estimate | None = None
        self.estimated_at: Solution | None = None
        self.passed: list[Solution] = []
        self.demanded: list[str] = []
        self.exhausted: set[str] = set()
        self.inherited: dict[str, Errors] = {}
        self.independent: dict[str, float] = {}
        """The errors that refining the other grid has once left as they were, and what steps had gained meanwhile."""
        self.entry = 0, 0.0
        """The iteration and the value with which these grids were entered."""
        self.is_first = True
        self.refined: tuple[int, str] | None = None
        self.rise = inf
        """What a finer mesh is expected to add to the criticality."""

    def _current(self, state: State[Solution]) -> Estimate | None:
        return self.estimate if self.estimate and self.estimated_at is state.here.full else None

    def _is_finished(self, state: State[Solution]) -> bool:
        return (state.is_done and not state.criterion.is_doubted) or state.idle >= PATIENCE

    def _is_new_in_time(self, state: State[Solution]) -> bool:
        """The errors are then still those of the last time grid."""
        return self.refined == (state.revision, "time") and state.last is None

    def _spares_next_mesh(self, state: State[Solution]) -> bool:
        """Whether a finer mesh will follow that needs no step, if this one is finished. Steps cost less here."""
        if not (self.conditions.with_fields and state.here.model.steps) or state.is_spent or "space" in self.exhausted:
            return False
        return self.rise < state.tolerance and self.conditions.violated(0.0, state.criterion.reference) == ["space"]

    def assess(self, state: State[Solution]) -> State[Solution]:
        if state.is_coarse:
            return state
        if self.memory.is_inexact and state.here.full is state.here:
            state = replace(state, here=state.here.inexact())
        if not state.criterion.discretisation:
            state = self._with_tolerance(state)
        if is_finishing := self._spares_next_mesh(state):
            state = replace(state, leeway=max(1 - self.rise / state.tolerance, MARGIN))
        is_finished, estimate = self._is_finished(state), self._current(state)
        is_about_to_finish = state.is_done and not is_finished and not self.is_first  # once the goal has had its look
        if is_about_to_finish or (estimate and (estimate.is_whole or not is_finished)):
            return state
        # The control still has the kinks of the last time grid, whose errors a step takes away for less than a refinement.
        is_due = not self._is_new_in_time(state) and self.conditions.is_due(
            max(state.criticality, state.milestone), state.criterion.reference
        )
        if (
            is_finished
            or self.demanded
            or (self.is_first and self.conditions.with_fields)
            or (is_due and not is_finishing)
        ):
            estimate = self._estimate(state, is_finished)
            # The first state solve chooses its own steps (S1).
            grids = list(self.conditions.first_times(estimate)) if self.is_first and state.here.model.steps else []
            if grids and (moved := self._refined(state, estimate, [], grids)):
                self.passed, self.refined = [], None
                return replace(moved, below=state.below, radius=state.radius)
            self.is_first = False
            return self._with_defect_cost(self._with_tolerance(state), estimate)
        return state

    def _estimate(self, state: State[Solution], is_whole: bool) -> Estimate:
        here = lagrangian_of(state.here.full)
        if self.estimator is None or self.estimator.model is not here.model:
            self.estimator = Estimator(self.levels, here.model, self.options.boundary, self.memory.earlier)
        hessian = cache(lambda: next(filter(None, (each(state) for each in self.hessians)))) if is_whole else None
        inherited, self.inherited = self.inherited, {}
        gained = 0.0 if state.iteration == self.entry[0] else abs(self.entry[1] - state.here.value)
        is_same = self.estimate is not None and self.estimate.is_whole >= is_whole
        lasting = [kind for kind in inherited if self.is_first or gained <= self.independent.get(kind, -inf)]
        known = {kind: inherited[kind] for kind in lasting if is_same}
        try:
            request = Request(here, hessian, state.criterion.weights, self.conditions.with_fields)
            estimate = self.estimator(request, {} if self.has_outputs else known)
            if self.has_outputs and is_whole:
                estimate = of_outputs(
                    self.estimator, replace(estimate, here=state.here.full), partial(richer_optimum, self.levels, state)
                )
            self.estimate = estimate
            self.estimated_at = state.here.full
        except SolveError as error:
            raise SolveError(
                f"the error cannot be estimated, because on a finer grid {error}. Start from finer grids."
            ) from None
        if self.memory.first_adjoint is None:
            self.memory.first_adjoint = estimate.parts["space"].adjoint.field.tolist()
        self.conditions.observe(estimate, np.array(self.memory.first_adjoint))
        for kind in inherited.keys() - lasting:
            if self.conditions.agree(kind, inherited[kind], estimate.parts[kind]):
                self.independent[kind] = gained
        self.rise = estimate.parts["space"].control.criticality
        return estimate

    def _with_tolerance(self, state: State[Solution]) -> State[Solution]:
        """A criticality that is small beside the discretisation's error, in the gradient and in the objective."""
        multiples = state.here.regulariser.multiples if self.options.relative and not self.has_outputs else None
        if not multiples or min(multiples) <= 0:  # only a regulariser bounds what a small gradient can still gain
            return state
        enough = NEAR_OPTIMUM * state.criterion.reference
        if self.estimate is not None:
            share = 1 if self.estimate.here.model is state.here.model else NEXT_ERROR
            gradient = sum(part.control.criticality for part in self.estimate.parts.values())
            objective = sqrt(2 * OBJECTIVE_SHARE * min(multiples) * self.estimate.error)
            enough = min(enough, share * ERROR_SHARE * gradient, share * objective)
        return replace(state, criterion=replace(state.criterion, discretisation=enough))

    def _with_defect_cost(self, state: State[Solution], estimate: Estimate) -> State[Solution]:
        """What penalties leave of the violations may cost a share of the grids' errors, whose estimates it would
        otherwise keep from falling. On the last grids it gets what those errors have left of the goal."""
        goal = self.options.error
        if goal is None or estimate.error <= goal:
            return state
        is_last = not self.conditions.violated(0.0, state.criterion.reference)
        cost = max(goal - estimate.bound, OBJECTIVE_SHARE * goal) if is_last else ERROR_SHARE * estimate.bound
        return replace(state, defect_cost=cost / estimate.safety)

    def revise(self, state: State[Solution]) -> State[Solution] | None:
        if state.is_coarse:
            return None
        estimate, wanted, is_finished = self._current(state), [], self._is_finished(state)
        criticality = 0.0 if is_finished else max(state.criticality, state.milestone)
        reference = state.criterion.reference
        if estimate and "space" not in self.conditions.violated(0.0, reference):  # an earlier mesh's errors have asked
            self.demanded = [kind for kind in self.demanded if kind != "space"]
        if estimate and (is_finished or self.conditions.with_fields or self.demanded):
            wanted = self.demanded or self.conditions.violated(criticality, reference)
        if self._spares_next_mesh(state) and wanted == ["space"] and not (is_finished or self.demanded):
            return None
        self.demanded = []
        while estimate and (kinds := [kind for kind in wanted if kind not in self.exhausted]):
            kinds = kinds[:1] if self.conditions.with_fields else kinds
            grids = self.conditions.times(estimate, criticality, reference) if "time" in kinds else ()
            if moved := self._refined(state, estimate, kinds, grids, self.conditions.halvings(criticality, reference)):
                return moved
        if self.memory.is_inexact and (state.is_done or state.idle >= PATIENCE):
            return self.conclude(state)
        return None

    def _refined(
        self, state: State[Solution], estimate: Estimate, kinds: list[str], grids: Iterable[Array], halvings: int = 1
    ) -> State[Solution] | None:
        assert self.estimator is not None
        here, conditions = state.here.full, self.conditions
        cells = conditions.indicators(estimate.parts["space"], here.model.mesh.comm) if "space" in kinds else None
        stated, times, done = finer_grids(self.estimator, self.options, cells, conditions.fraction(), halvings, grids)
        self.exhausted |= set(kinds) - set(done)
        if not done:
            return None
        if times is not None and done == ["space"] and self.conditions.with_fields:
            times = deepened(times, self.options.max_steps)
        # A tolerance in the problem's own units tells only now how accurate the solves must be.
        size = max(state.criterion.reference, here.space.dual_norm(here.regulariser.action(here.point)))
        context = self.levels.context.for_tolerance(max(state.criterion.rtol, state.criterion.gtol / (size or inf)))
        try:
            fine = self.levels.build(stated, 0, times, context)
        except OverBudget as error:
            context.note(f"The next grids do not fit, so the run keeps these: {error}")
            self.exhausted.add(done[0])
            return None
        if not are_levels_of_one_problem(here.model, fine, nested=False):
            raise ProblemError(
                "the problem function changes its elements or controls with the mesh. Keep them the same."
            )
        pair = LevelPair(here.model, self.levels.held(fine))
        moved = state.moved_up(pair.carried_up(here), pair.prolong_point(state.origin))
        self.estimator.close()
        self.memory.earlier, self.estimator = estimate.readings, None
        self.refined = moved.revision, " and ".join(done)
        self.inherited = {kind: part for kind, part in estimate.parts.items() if kind not in done}
        if "space" in done and fine.steps:
            share = NEXT_ERROR ** (np.log2(fine.dofs / here.model.dofs) / fine.mesh.topological_dimension)
            self.rise *= share
            conditions.expect(share)
        self.entry = moved.iteration, moved.here.value
        self.passed.append(here)
        while len(self.passed) > 1 and CHEAPER * _size(self.passed[1].model) <= _size(fine):
            del self.passed[0]
        criterion = moved.criterion.rebased(pair.growth_of_dual_norm() * moved.criterion.reference)
        return replace(moved, below=self.passed[0], criterion=criterion)

    def attempt(
        self, sources: Attempt[Solution], state: State[Solution], try_step: Try[Solution]
    ) -> Verdict[Solution] | None:
        """A step may be rejected in favour of a refinement."""
        verdict, here, reference = sources(state, try_step), state.here, state.criterion.reference
        if verdict is None or state.is_coarse or verdict.trial.there is None:
            return verdict
        trial, kinds = verdict.trial, []
        if verdict.onward:
            reduction = trial.actual / (state.criterion.value_scale or inf)
            length = trial.length / (state.space.norm(verdict.onward.point) or inf)
            if not self._is_new_in_time(state) and self.conditions.is_insufficient(reduction, length):
                kinds = self.conditions.violated(0.0, reference)
        elif here.full is not here:
            error = abs((here.full.derivative - here.derivative)(trial.step.vector))
            # Relative to the start and to the control, a criticality and a radius can be compared.
            units = reference / (state.space.norm(verdict.trial.there.point) or inf) if self.options.relative else 1.0
            if (
                error > self.options.gradient_ratio * min(state.criticality, units * state.radius) * trial.length
            ):  # (18)
                kinds = (
                    ["time"]
                    if self.conditions.with_fields or "time" in self.conditions.violated(0.0, reference)
                    else []
                )
        self.demanded = [kind for kind in kinds if kind not in self.exhausted]
        return replace(verdict, onward=None, radius=state.radius) if self.demanded else verdict

    def conclude(self, state: State[Solution]) -> State[Solution]:
        """The result's criticality is that of the discrete objective."""
        self.memory.is_inexact = False
        if state.here.full is state.here:
            return state
        exact = state.revised(state.here.full)
        if exact.shortfall > 1:
            exact.here.model.context.note(
                f"The continuous adjoint ends at a criticality of {state.criticality:.1e}, where the discrete "
                f"objective's is {exact.criticality:.1e}. Any further steps take the discrete adjoint."
            )
        return exact

    def resume(self, state: State[Solution], fields: Mapping[str, object]) -> State[Solution]:
        self.is_first = False
        self.passed = [state.below] if state.below and self.levels.index_of(state.here.model) is None else []
        return state

    def meshes_of(self, marks: list[Marks]) -> list[Mesh]:
        return refined_again(self.levels.finest, marks, self.options)

    def objection(self, state: State[Solution]) -> Ending | None:
        is_met = self._current(state) and not self.conditions.violated(0.0, state.criterion.reference)
        return None if is_met else Ending(Status.refinement_limit)

    def columns(self, state: State[Solution]) -> Columns:
        is_new = self.refined and self.refined[0] == state.revision and state.last is None
        row: dict[str, float | str | None] = {
            "refined": self.refined[1] if self.refined and is_new else None,
            "error_estimate": None,
        }
        if estimate := self._current(state):
            row |= {"error_estimate": estimate.error, **self.conditions.row()}
            row |= {f"{kind}_error": float(part.objective - part.control.gain) for kind, part in estimate.parts.items()}
        return row

    def error_estimate(self, state: State[Solution]) -> float | None:
        return estimate.error if (estimate := self._current(state)) and estimate.is_whole else None


def _size(model: Model) -> int:
    return model.dofs * (model.steps or 1)

"""Aggressive space mapping, after Hintermüller and Vicente (Algorithm 6.1). The fine model is asked for states alone."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from math import inf
from typing import Any, ClassVar, cast

from pde_tr.backend.interface import Field
from pde_tr.curvature.coarse_hessian import CoarseHessian
from pde_tr.curvature.exact import Exact
from pde_tr.curvature.sources import best_of
from pde_tr.errors import SolveError
from pde_tr.fem.trajectory import from_rows
from pde_tr.levels.level_pair import LevelPair
from pde_tr.levels.levels import forms_of
from pde_tr.mapping.alignment import Alignment
from pde_tr.mapping.choice import check_mappable, level_pairs, models_for
from pde_tr.mapping.constraints import needs_penalties
from pde_tr.mapping.first_surrogate import first_merit
from pde_tr.mapping.models import BlackBox
from pde_tr.mapping.surrogate import InBox, Merit
from pde_tr.methods.setting import Setting
from pde_tr.objective.model import Model, Solution, should_assemble
from pde_tr.objective.objective import Objective
from pde_tr.optimize.augmented_lagrangian import ENOUGH_PROGRESS
from pde_tr.optimize.model import Step
from pde_tr.optimize.plan import Goal, Plan, Reviser, Source, Try
from pde_tr.optimize.radius import MARGIN
from pde_tr.optimize.state import Columns, Criterion, State, Verdict
from pde_tr.optimize.status import Ending, Status
from pde_tr.optimize.vectors import Primal, largest
from pde_tr.problem.options import SpaceMapping
from pde_tr.safeguards import CHEAP_FORCING, DEFAULT_RTOL, PATIENCE
from pde_tr.strategies.constraints.inner_problem import constrained_minimum
from pde_tr.strategies.constraints.multipliers import Multipliers
from pde_tr.strategies.start import Start, point_from

USUAL_STEPS = 4  # the paper's, each of which assembles the fine objective
# [tuned] with active bounds, a rejected step that promised this share of the first one's decrease ends the run
HELD = 0.01


def space_mapping(options: SpaceMapping, setting: Setting) -> Plan[Any]:
    levels = setting.levels
    check_mappable(levels, options)
    if options.fine is not None:
        levels.models[len(levels) - 1] = levels.held(
            BlackBox(cast(Objective, levels.finest), levels.grids(-1), options.fine)
        )
    mapping = MappedSteps(options, setting)
    plan: Plan[Any] = Plan(mapping.begin, [mapping], mapping, [mapping])
    if not options.hand_over:
        return plan
    assemble, goal = should_assemble(levels.finest.controls, None), setting.goal()

    def hand_over(state: State[Solution]) -> State[Solution]:
        # The tolerance is relative to the full model's criticality at the start, whatever the coarse model made of it.
        first, below = setting.start.state(levels.finest, goal), None
        if (
            options.coarse is None
            and options.mesh is None
            and (coarse := level_pairs(levels, options)[-1][0]) < len(levels) - 1
        ):
            with suppress(SolveError):
                below = LevelPair(levels[coarse], levels.finest).linearise(state.here)
        return replace(first, here=state.here, iteration=state.iteration, below=below)

    sources = best_of(CoarseHessian(assemble), Exact(assemble))
    return replace(plan, successor=(hand_over, Plan(setting.on_finest(goal), sources, goal)))


def _optimum(start: Solution) -> Solution:
    return constrained_minimum(start, start.point, DEFAULT_RTOL, 0.0)[0]


@dataclass
class Mapped:
    key: ClassVar[str] = "space_mapping"
    pairs_ahead: int
    alignment_weights: tuple[float, float, float] | None = None
    first_decrease: float = 0.0


class MappedSteps(Source[Merit], Reviser[Merit], Goal[Merit]):
    name = "surrogate"
    memory: Mapped

    def __init__(self, options: SpaceMapping, setting: Setting) -> None:
        self.options, self.setting, self.pairs = options, setting, level_pairs(setting.levels, options)
        self.memory = Mapped(len(self.pairs) - 1)
        self.about: list[Field] = []
        self.multipliers = Multipliers(setting.levels.finest.limits, setting.probe)
        """Of the last subproblem, which has measured the constraints' tolerances."""

    def _pair(self) -> LevelPair[Model]:
        pair, self.about = models_for(self.setting.levels, self.options, *self.pairs[-1 - self.memory.pairs_ahead])
        for each in forms_of(pair.fine):
            each.formulation.tables.passes = USUAL_STEPS
        return pair

    def _merit(
        self, pair: LevelPair[Model], fine: Solution, weights: tuple[float, float, float] | None = None
    ) -> Merit:
        alignment = Alignment(pair)
        self._linearise_at(alignment, fine)
        weights, constrained = weights or self.options.weights, _optimum if needs_penalties(pair.coarse) else None
        merit = first_merit(alignment, fine, self.options, weights, self._reference(pair.fine), constrained)
        self.memory.alignment_weights = alignment.weights
        return merit

    def _reference(self, fine: Model) -> Primal | None:
        given = self.options.reference
        given = given(fine.mesh) if callable(given) and not hasattr(given, "ufl_shape") else given
        return None if given is None else point_from(fine, given, "reference")

    def _linearise_at(self, alignment: Alignment, fine: Solution) -> None:
        if self.about:
            for about, state, each in zip(self.about, alignment.restricted(fine), alignment.experiments, strict=True):
                about.write(state[0])
                if each.times is not None:
                    about.function.trajectory = from_rows(each.times, about.space, "about", state)
                each.notice_new_data()

    def begin(self) -> State[Merit]:
        pair, start = self._pair(), self.setting.start
        here = self._merit(pair, start.solution(pair.fine, with_derivative=False))
        # A start from an earlier result may be the surrogate's optimum already.
        reference = max(here.criticality, Start().solution(pair.coarse).criticality if start.earlier else 0.0)
        criterion = Criterion(self.options.tolerance, self.setting.stopping.gtol, reference, abs(here.value))
        return State(here, criterion, here.point, self.options.radius or inf)

    def resume(self, state: State[Any], fields: Mapping[str, object]) -> State[Merit]:
        """Broyden's matrix starts afresh."""
        here = self._merit(self._pair(), state.here, self.memory.alignment_weights)
        return replace(state, here=here, criterion=replace(state.criterion, rtol=self.options.tolerance))

    def attempt(self, state: State[Merit], try_step: Try[Merit]) -> Verdict[Merit] | None:
        here, options, memory, criterion = state.here, self.options, self.memory, state.criterion
        # No step is more accurate than the alignment, or than Broyden's matrix between two levels.
        forcing = max(0.1 / state.shortfall, CHEAP_FORCING if here.surrogate.penalty else DEFAULT_RTOL)
        if here.limits.met:
            here, step = self._constrained_step(state)
            state = self.assess(replace(state, here=here))
        else:
            step = here.surrogate.step(here, state.radius, forcing, criterion.value_scale)
        memory.first_decrease = memory.first_decrease or step.predicted
        if state.is_feasible and self._promises_too_little(state, step.predicted):
            return None
        trial = replace(try_step(state, step), length=largest(here.space.comm, step.vector.array))
        (acceptable, good), radius = options.thresholds, trial.length if state.radius == inf else state.radius
        level = {"hessian_level": here.coarse.model.level}
        # Near the end, the errors of Broyden's matrix outweigh what the merit gains from a smaller violation.
        restores = not state.is_feasible and trial.there and trial.there.violation <= ENOUGH_PROGRESS * here.violation
        if trial.there is None or (trial.ratio < acceptable and not restores):
            # Where the coarse gradient does not vanish, any error in Broyden's matrix is felt to the end.
            is_small = trial.there is not None and step.predicted <= HELD * memory.first_decrease
            is_spent = is_small and here.is_held and state.is_feasible
            return Verdict(trial, None, options.shrink * min(radius, trial.length), level, is_spent=is_spent)
        return Verdict(
            trial, self._learnt(here, trial.there), options.grow * radius if trial.ratio >= good else radius, level
        )

    def _constrained_step(self, state: State[Merit]) -> tuple[Merit, Step]:
        """All multipliers are found on the model, so that the fine one is solved once. They give the merit its terms."""
        here, surrogate = state.here, state.here.surrogate
        start, origin = surrogate.subproblem(here, state.radius), surrogate.coordinates(state.origin)
        guess = start
        if state.last is None:  # penalties are calibrated where they act: at the start a constraint may have no slope
            with suppress(SolveError):
                way = surrogate.coordinates(surrogate.reference) - start.point
                guess = start.nearby(start.space.advance(start.point, way))
        end, self.multipliers = constrained_minimum(guess, origin, DEFAULT_RTOL, MARGIN * state.tolerance)
        penalties = self.multipliers.mildest(end)
        if self.remarks(replace(cast(State[Any], state), here=end)):  # the multipliers have grown without bound
            penalties = [replace(each, multipliers=0 * each.multipliers) for each in penalties]
        start, end = start.under(penalties), cast(InBox, end).under(penalties)
        return start.merit, start.step_to(end, state.radius, state.criterion.value_scale)

    def assess(self, state: State[Any]) -> State[Any]:
        return replace(state, is_feasible=not self.remarks(state))

    def _promises_too_little(self, state: State[Merit], predicted: float) -> bool:
        """To be worth a fine solve: next to nothing, or a digit before the end less than the last promise was off by."""
        tolerance, last = self.options.tolerance, state.last
        missed = abs(last.reduction - last.reduction / last.ratio) if last and last.reduction and last.ratio else 0.0
        if state.shortfall <= 10 and predicted <= missed:
            return True
        is_near = state.criticality <= tolerance**0.5 * state.criterion.reference
        return is_near and predicted <= tolerance**1.5 * self.memory.first_decrease

    def _learnt(self, old: Merit, new: Merit) -> Merit:
        surrogate = new.surrogate
        surrogate.learn(old, new, 0.0 if new.is_held else self.options.sigma)
        self._linearise_at(surrogate.alignment, new.full)
        coarse = surrogate.alignment(new.full, new.coarse.point, new.coarse.guess) if self.about else new.coarse
        return replace(new, limits=replace(new.limits, coarse=coarse))

    def is_met(self, state: State[Merit]) -> bool:
        """The surrogate's optimum is in general not the fine one."""
        return False

    def revise(self, state: State[Merit]) -> State[Merit] | Ending | None:
        has_settled = state.is_spent or state.is_done
        if not has_settled and state.idle < PATIENCE:
            return None
        if self.memory.pairs_ahead:
            here = self._merit(*self._carried(state.here, self.memory.pairs_ahead - 1))
            return State(here, state.criterion, here.point, self.options.radius or inf, state.iteration)
        if not has_settled:
            state.here.full.model.context.note(
                "The coarse model does not follow the fine one. Choose a closer one, or hand_over=True."
            )
        return Ending(Status.surrogate_converged if has_settled else Status.stalled)

    def _carried(self, here: Merit, pairs_ahead: int) -> tuple[LevelPair[Model], Solution]:
        self.memory.pairs_ahead = pairs_ahead
        pair = self._pair()
        return pair, LevelPair(here.full.model, pair.fine).carried_up(here.full)

    def conclude(self, state: State[Merit]) -> State[Any]:
        here = state.here
        fine = self._carried(here, 0)[1] if self.memory.pairs_ahead else here.full
        fine = fine.under(here.limits.penalties) if here.limits.met and fine is here.full else fine
        fine = fine.model.concluded(fine) if isinstance(fine.model, BlackBox) else fine
        return State(
            fine, replace(state.criterion, rtol=self.setting.stopping.rtol), fine.point, iteration=state.iteration
        )

    def remarks(self, state: State[Any]) -> list[str]:
        """Where the fine model violates its constraints."""
        if not (state.here.constraints and needs_penalties(self.setting.levels.finest)):
            return []
        # Beside a large multiplier, a mild weight would loosen the tolerance.
        unweighted = [replace(each.penalty, weights=0 * each.penalty.weights) for each in state.here.constraints]
        return self.multipliers.remarks(replace(state, here=state.here.under(unweighted)))

    def columns(self, state: State[Any]) -> Columns:
        if not isinstance(here := state.here, Merit):
            return {"merit": None, "approximate_criticality": None}
        return {
            "merit": here.value,
            "approximate_criticality": here.fine_criticality(self.options.gradient == "hybrid"),
        }

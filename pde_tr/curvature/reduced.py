"""Steps from a reduced model, as in Ulbrich's slides (ROM.1 to ROM.5 and ROM.R).

The trust region iterates on the reduced model until that has converged, or its estimated error has grown too large.
The full model then judges the whole way, and its state and adjoint there enrich the bases.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from math import inf
from typing import ClassVar

from pde_tr.curvature.exact import quadratic
from pde_tr.errors import SolveError
from pde_tr.levels.levels import OVERHEAD, cost_of, forms_of
from pde_tr.objective.model import Model, Solution
from pde_tr.optimize.choice import Candidate, Offer
from pde_tr.optimize.descent import Descent, Within
from pde_tr.optimize.loop import reduction
from pde_tr.optimize.model import Hessian, Step
from pde_tr.optimize.plan import Try, numbered
from pde_tr.optimize.radius import MARGIN, classical_verdict
from pde_tr.optimize.remaining_gain import DEAREST_DIGIT
from pde_tr.optimize.state import Columns, State, Verdict
from pde_tr.problem.options import ROM
from pde_tr.problem.statement import as_list
from pde_tr.problem.time_grid import is_wave
from pde_tr.reduction.objective import ReducedPoint, Reduction
from pde_tr.reduction.stages import NotReducible
from pde_tr.safeguards import DEFAULT_RTOL, MOST_ITERATIONS

# [tuned] Enough snapshots for a basis to be a saving: if the control is fixed in time, and if not.
MANY_STEPS, FEWEST_STEPS = 32, 16
# [tuned] After a step that leaves this share of the criticality, the basis may miss less.
SLOW, TIGHTENING, TIGHTEST = 0.2, 0.3, 1e-6
COLUMNS = ("basis", "samples", "reduced_iterations", "reduced_error")


@dataclass
class Experience:
    key: ClassVar[str] = "reduced"
    is_promising: bool = True
    """Until a reduced model fails or another is preferred, which is mostly on the coarsest level if at all."""
    has_given_up: bool = False
    progress: list[float] = field(default_factory=list)
    """The criticality before each step on this objective."""
    basis_tolerance: float | None = None


def may_be_reduced(model: Model) -> bool:
    """Unasked. A travelling wave has no small basis, and a steady problem has too few snapshots to make one pay."""
    return any(each.time and not is_wave(each) for each in as_list(model.statement))


class Reduced(Candidate[Solution]):
    name = "reduced"
    memory: Experience

    def __init__(self, finest: Model, options: ROM | None, trusts_below: Callable[[State[Solution]], bool]) -> None:
        """Without `options` it has not been asked for, and steps only where it may pay."""
        self.is_asked, self.options, self.memory = options is not None, options or ROM(), Experience()
        # Numbers are served as well by their assembled Hessian, and an initial value needs a basis as large as the mesh.
        keeps_states = all(finest.joined(lambda: [each.keeps_states for each in forms_of(finest)]))
        self.may_pay = any(block.times is not None for block in finest.controls.blocks) and keeps_states
        self.is_worth_trying = self.may_pay and (finest.steps or 0) >= FEWEST_STEPS
        self.reduction: Reduction | None = None
        self.seen: tuple[Model | None, int] = None, 0
        self.trusts_below, self.offered_at = trusts_below, -1

    def _is_willing(self, state: State[Solution]) -> bool:
        """Unasked, in time: also with penalties, or where the alternative is Hessian actions on a mesh as fine as this."""
        model, memory = state.here.model, self.memory
        if self.seen[0] is not model:
            memory.has_given_up, memory.basis_tolerance = False, None
            if self.reduction and self.reduction.model.mesh is not model.mesh:
                self.reduction = None
            self.is_worth_trying |= self.may_pay and (model.steps or 0) >= FEWEST_STEPS
        if self.seen != (model, state.revision):
            self.seen, memory.progress = (model, state.revision), []
        has_coarse_mesh = state.below is not None and self.trusts_below(state) and state.below.model.dofs < model.dofs
        is_large = model.dofs >= OVERHEAD and (model.steps or 0) >= MANY_STEPS
        is_wanted = memory.is_promising and (self.is_worth_trying or (is_large and not has_coarse_mesh))
        is_penalised = not all(each.is_exact for each in model.limits)
        return not memory.has_given_up and bool(self.is_asked or (model.steps and (is_penalised or is_wanted)))

    def _give_up(self, model: Model, reason: object) -> None:
        self.reduction, self.memory = None, Experience(is_promising=False, has_given_up=True)
        if self.is_asked:
            model.context.note(f"On a level with {model.dofs} unknowns the full model takes over: {reason}.")

    def _reduced_at(self, state: State[Solution]) -> ReducedPoint | None:
        if not self._is_willing(state):
            return None
        try:
            self.memory.basis_tolerance = tolerance = self.memory.basis_tolerance or self.options.tolerance
            if not self.reduction or self.reduction.model is not state.here.model:
                self.reduction = Reduction(state.here.model, self.options, self.reduction)
            found = self.reduction.about(state.here, tolerance)
        except (NotReducible, SolveError) as error:
            self._give_up(state.here.model, error)
            return None
        for index, reason in self.reduction.kept_full.items() if self.is_asked else ():
            model = state.here.model
            model.context.note(
                f"On a level with {model.dofs} unknowns experiment {index} keeps its full model: {reason}."
            )
        return found

    def hessian(self, state: State[Solution]) -> Hessian | None:
        return reduced.hessian if (reduced := self._reduced_at(state)) else None

    def offers(self, state: State[Solution], iterations: int) -> Iterable[Offer]:
        was_offered = self._is_willing(state) and self.memory.progress and self.offered_at == state.iteration - 1
        if was_offered and state.last and state.last.columns.get("model", self.name) != self.name:
            self._give_up(state.here.model, "the reduced model does not predict the full one")
        if self._is_willing(state):
            self.offered_at = state.iteration
            yield Offer(self.name, 0.0, rivals=DEAREST_DIGIT if self.is_asked else 0.0)

    def attempt(self, state: State[Solution], try_step: Try[Solution]) -> Verdict[Solution] | None:
        model = state.here.model
        if (reduced := self._reduced_at(state)) is None or self.reduction is None:
            return None
        try:
            self.memory.progress.append(state.criticality)
            step, columns = self._descent(state, self.reduction, reduced)
            if self.options.enrichment == "greedy" and self._enriched(state, self.reduction, step):
                if (reduced := self._reduced_at(state)) is None:
                    return None
                step, columns = self._descent(state, self.reduction, reduced)
        except SolveError as error:
            self._give_up(model, f"the reduced model is unstable ({error})")
            return None
        if not step.predicted > 0:
            self._give_up(model, "the reduced model finds no descent")
            return None
        verdict = classical_verdict(try_step(state, step), state.radius, columns)
        return self._learnt_from(state, verdict, self.reduction)

    def _enriched(self, state: State[Solution], models: Reduction, step: Step) -> bool:
        """With the snapshots of the control that the reduced model serves worst, if the basis misses too much there."""
        error, point = models.worst_within(state.space, step.vector)
        if error <= self.options.tolerance**2 * step.predicted:  # the error is a product of two residuals
            return False
        try:
            models.learn_from(state.here.full.nearby(point))
        except SolveError:
            return False
        return True

    def _descent(self, state: State[Solution], models: Reduction, reduced: ReducedPoint) -> tuple[Step, Columns]:
        here, space, errors, scale = state.here, state.space, [0.0], state.criterion.value_scale
        allowed = self.options.error_share * scale / 4 ** len(self.memory.progress)  # κ Tol², with Tol halved each time

        def is_inaccurate(inner: Within[ReducedPoint]) -> bool:
            """ROM.R. The secant along the way so far turns the squared criticality into a decrease still to come."""
            way = inner.point - here.point
            curvature = (inner.derivative - here.derivative)(way) / space.norm(way) ** 2
            errors.append(models.error_at(inner.inner))
            return errors[-1] > min(
                self.options.error_ratio * inner.criticality**2 / curvature if curvature > 0 else inf, allowed
            )

        precondition = quadratic(state, reduced.hessian).precondition
        descent = Descent(
            space, precondition, min(max(MARGIN / state.shortfall, DEFAULT_RTOL), MARGIN), state.radius, is_inaccurate
        )
        end = descent.run(reduced, MOST_ITERATIONS, scale)
        predicted = reduction(Within(reduced, space), end.here, state.value_noise)
        step = Step(
            end.here.point - here.point, end.here.derivative, predicted, descent.cg_iterations, descent.is_at_reach(end)
        )
        # The projection and each iteration fill dense matrices, whose entries count as a sparse system's unknowns.
        size = 0 if self.is_asked else models.sizes["basis"] / len(as_list(here.model.statement))
        self.work_elsewhere += (1 + end.iteration) * size**2 / cost_of(here.model.dofs, 1)
        found = {"reduced_iterations": end.iteration, "reduced_error": errors[-1], "hessian_level": here.model.level}
        return replace(step, heeds_constraints=True), {**models.sizes, **found}

    def _learnt_from(self, state: State[Solution], verdict: Verdict[Solution], models: Reduction) -> Verdict[Solution]:
        memory, rejected = self.memory, None if verdict.onward else verdict.trial.there
        if rejected is not None:
            models.learn_from(rejected)
        if verdict.onward and verdict.onward.criticality > SLOW * state.criticality and memory.basis_tolerance:
            memory.basis_tolerance = max(TIGHTENING * memory.basis_tolerance, TIGHTEST)
        # A first miss is likely a missing mode, which is now known.
        is_first_miss = rejected and len(memory.progress) == 1 and not self.is_asked
        return replace(verdict, radius=state.radius) if is_first_miss else verdict

    def columns(self, state: State[Solution]) -> Columns:
        if not self.is_asked and not (state.last and "basis" in state.last.columns):
            return {}
        own = {key: state.last.columns.get(key) if state.last else None for key in COLUMNS}
        return {**own, "full_solves": state.here.model.context.counts["state_solves"]}

    def fields(self, state: State[Solution]) -> Mapping[str, object]:
        is_current = self.reduction and self.reduction.model is state.here.model
        return {
            f"{_prefix(experiment)}_{field}_{index}": mode
            for experiment, reducer in (self.reduction.reducers.items() if self.reduction and is_current else ())
            for field, modes in enumerate(reducer.snapshots.as_functions())
            for index, mode in enumerate(modes)
        }

    def resume(self, state: State[Solution], fields: Mapping[str, object]) -> State[Solution]:
        self.seen = state.here.model, state.revision
        # Only the first member of an ensemble saves, so the others start their bases afresh.
        if any(name.startswith("basis") for name in fields):
            self.reduction = Reduction(state.here.model, self.options)
            for experiment, reducer in self.reduction.reducers.items():
                names = [f"{_prefix(experiment)}_{field}" for field in range(len(reducer.snapshots.fields))]
                reducer.snapshots.add_functions([numbered(fields, name) for name in names])
        return state


def _prefix(experiment: int) -> str:
    return f"basis{experiment or ''}"

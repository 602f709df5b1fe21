"""A coarser level's Hessian: the model for as long as it cuts the criticality fast, and then the preconditioner."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from math import inf
from typing import ClassVar

from pde_tr.curvature.exact import ASSEMBLED_FORCING, Exact, action_accuracy, quadratic
from pde_tr.errors import SolveError
from pde_tr.levels.level_pair import LevelPair
from pde_tr.levels.levels import cost_of
from pde_tr.levels.two_level import PRECONDITIONING, CoarseSolver, TwoLevel
from pde_tr.objective.model import Model, Solution
from pde_tr.optimize.curvature import Curvature, Subproblem
from pde_tr.optimize.model import Hessian, Quadratic, Step
from pde_tr.optimize.radius import MARGIN, forcing
from pde_tr.optimize.space import FOR_PRECONDITIONING, ROUGH
from pde_tr.optimize.state import State, Verdict
from pde_tr.optimize.steihaug import Residual, steihaug
from pde_tr.optimize.vectors import Dual, Mask, Primal, count, total

FAST = 0.1  # a step with the level's own Hessian costs several of these, and gains two digits or more
BEST_FORCING = 1e-4  # a coarse model is never more accurate than this
FEW_HELD = 0.02  # of the unknowns: bounds that hold no more, as at corners, hardly change the smooth modes
DEAREST_PRECONDITIONER = 3.0  # in fine Hessian actions: it seldom saves more


def two_level_quadratic(state: State[Solution], hessian: TwoLevel) -> Quadratic:
    model = quadratic(state, hessian, FOR_PRECONDITIONING if state.here.model.steps else ROUGH)
    return replace(model, minimiser=partial(hessian.free_step, state.criterion.weights))


@dataclass
class CoarseTrust:
    key: ClassVar[str] = "coarse_hessian"
    has_failed: bool = False
    """As a model, on this level."""


class CoarseHessian(Curvature[Solution]):
    name = "coarse"
    memory: CoarseTrust

    def __init__(self, assemble: bool) -> None:
        self.assemble, self.revision, self.memory = assemble, -1, CoarseTrust()
        self.level: Model | None = None
        self.pair: LevelPair[Model] | None = None
        self.solver: CoarseSolver | None = None
        self.preconditions = True
        self.error = 0.0
        """The share of the criticality that the coarse model is expected to leave."""
        self.work_before = 0.0, 0.0

    def is_trusted(self, state: State[Solution]) -> bool:
        """Until its step disappoints, or another model's leaves the optimum below, about which it was made."""
        if self.level is not state.here.model:
            self.level, self.memory = state.here.model, CoarseTrust()
        self.memory.has_failed |= state.last is not None and state.last.columns.get("model", self.name) != self.name
        return state.below is not None and not self.memory.has_failed

    def resume(self, state: State[Solution], fields: Mapping[str, object]) -> State[Solution]:
        self.level = state.here.model
        return state

    def hessian(self, state: State[Solution]) -> Hessian | None:
        return self._two_level(state, 1.0) if self.is_trusted(state) else None

    def subproblem(self, state: State[Solution]) -> Subproblem | None:
        if state.below is None:
            return None
        self._follow(state, state.below)
        if self.is_trusted(state):
            share = min(max(BEST_FORCING, 0.2 / state.shortfall, MARGIN * self.error), 0.2)
            share = ASSEMBLED_FORCING if self.assemble else share
            model = two_level_quadratic(state, self._two_level(state, share))
            return Subproblem(model, share, {"hessian_level": state.below.model.level})
        # A coarser level has other active constraints, and makes a poor preconditioner for their penalty.
        if self.assemble or not self.preconditions or state.here.is_penalised:
            return None
        return self._preconditioning(state)

    def completed(self, state: State[Solution], step: Step) -> Step | None:
        if self.memory.has_failed:
            coarse, fine = (now - then for now, then in zip(self._work(), self.work_before, strict=True))
            self.preconditions &= coarse <= DEAREST_PRECONDITIONER * fine
        return step if step.predicted > 0 else None

    def learn(self, state: State[Solution], verdict: Verdict[Solution]) -> Verdict[Solution]:
        if self.memory.has_failed:
            self.preconditions &= verdict.onward is not None  # its steps are not the shortest in the control's norm
            return verdict
        if verdict.onward:
            self.error = min(verdict.onward.criticality / state.criticality, 1.0)
            if verdict.onward.criticality <= FAST * state.criticality:
                return verdict
        # The model was at fault. Only a step that went too far says anything about the radius.
        self.memory.has_failed, went_too_far = True, verdict.trial.actual < -state.value_noise
        return replace(verdict, radius=min(state.radius, verdict.trial.length if went_too_far else inf))

    def fail(self, state: State[Solution], error: SolveError) -> None:
        self.preconditions = False

    def _follow(self, state: State[Solution], below: Solution) -> LevelPair[Model]:
        if self.pair is None or self.pair.fine is not state.here.model:
            self.error *= below.model.dofs / state.here.model.dofs if self.pair else 0.0
            self.pair, self.preconditions = LevelPair(below.model, state.here.model), True
            self.solver = None if below.is_penalised else CoarseSolver(below)
        elif state.revision != self.revision and state.here.is_penalised:
            self.solver = None
        self.revision = state.revision
        return self.pair

    def _two_level(self, state: State[Solution], step_forcing: float) -> TwoLevel:
        assert state.below is not None
        here, pair = state.here, self._follow(state, state.below)
        self.solver = self.solver or CoarseSolver(pair.linearise(here))
        below = self.solver.below
        # Finding a tape's regulariser takes a Hessian action.
        multiples = (below if here.model.state_space is None else here).regulariser.multiples
        return TwoLevel(
            pair, here, self.solver, below.curvature(action_accuracy(here, step_forcing), self.assemble), multiples
        )

    def _preconditioning(self, state: State[Solution]) -> Subproblem:
        here, share = state.here, forcing(state)
        two_level = self._two_level(state, share)
        exact, cheap = (
            quadratic(state, here.curvature(action_accuracy(here, share), False)),
            quadratic(state, two_level),
        )

        def precondition(residual: Dual, free: Mask | None) -> Primal:
            # The coarse level does not resolve the edges of an active set, and would cost more than it saves.
            held, comm = free is not None and count(here.space.comm, ~free), here.space.comm
            if free is not None and held > (FEW_HELD * total(comm, free.size) if two_level.splits else 0):
                return exact.precondition(residual, free)
            if two_level.splits:
                return two_level.inverse(residual, state.criterion.weights).only(free)
            return steihaug(replace(cheap, derivative=-residual), inf, Residual(PRECONDITIONING)).vector

        self.work_before = self._work()
        if not two_level.is_definite:
            return Subproblem(exact, share, {"model": Exact.name})
        columns = {"model": Exact.name, "preconditioner": self.name}
        return Subproblem(replace(exact, precondition=precondition), share, columns)

    def _work(self) -> tuple[float, float]:
        """Of the Hessian actions so far, on the level below and on this one."""
        assert self.pair is not None
        return _hessian_work(self.pair.coarse), _hessian_work(self.pair.fine)


def _hessian_work(model: Model) -> float:
    return model.context.counts[f"hessian_actions_level_{model.level}"] * cost_of(model.dofs, model.steps)

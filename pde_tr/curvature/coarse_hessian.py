"""A coarser level's Hessian: as the model, or as the preconditioner of the level's own."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from math import inf, sqrt

from pde_tr.curvature.exact import ASSEMBLED_FORCING, Exact, action_accuracy, quadratic
from pde_tr.levels.level_pair import LevelPair
from pde_tr.levels.levels import cost_of
from pde_tr.levels.two_level import CoarseSolver, TwoLevel
from pde_tr.objective.model import Model, Solution
from pde_tr.optimize.choice import Offer
from pde_tr.optimize.curvature import Curvature, Subproblem
from pde_tr.optimize.model import Hessian, Quadratic, Step
from pde_tr.optimize.radius import LOOSEST_FORCING, MARGIN, POOR, forcing
from pde_tr.optimize.space import ONE_CYCLE
from pde_tr.optimize.state import State, Verdict
from pde_tr.optimize.steihaug import Residual, steihaug
from pde_tr.optimize.vectors import Dual, Mask, Primal, count, total
from pde_tr.safeguards import DEFAULT_RTOL, ROUGH_SOLVE

FEW_HELD = 0.02  # [tuned] of the unknowns: bounds that hold no more, as at corners, hardly change the smooth modes
PRECONDITIONED = "newton by coarse"


def two_level_quadratic(state: State[Solution], hessian: TwoLevel) -> Quadratic:
    model = quadratic(state, hessian, ROUGH_SOLVE if state.here.model.steps else ONE_CYCLE)
    return replace(model, minimiser=partial(hessian.free_step, state.criterion.weights))


class CoarseHessian(Curvature[Solution]):
    name = "coarse"

    def __init__(self, assemble: bool) -> None:
        self.assemble, self.revision = assemble, -1
        self.has_failed_on: Model | None = None
        self.pair: LevelPair[Model] | None = None
        self.solver: CoarseSolver | None = None
        self.is_model = True
        self.error = 0.0
        """The share of the criticality that the coarse model is expected to leave."""

    def is_trusted(self, state: State[Solution]) -> bool:
        """Until its step is rejected or far too short, or another model's leaves the optimum below, about which it was made."""
        if state.last and (state.last.columns.get("model", self.name) != self.name or not state.last.accepted):
            self.has_failed_on = state.here.model
        return state.below is not None and self.has_failed_on is not state.here.model

    def hessian(self, state: State[Solution]) -> Hessian | None:
        """If it has proved accurate enough to stand for the level's own."""
        return self._two_level(state, 1.0) if self.is_trusted(state) and self.error <= MARGIN else None

    def offers(self, state: State[Solution], iterations: int) -> Iterable[Offer]:
        if state.below is None:
            return
        work = iterations * _cost_below(state)
        if self.is_trusted(state):
            yield Offer(self.name, work)
        # A coarser level has other active constraints, and makes a poor preconditioner for their penalty.
        if not (self.assemble or state.here.is_penalised) and state.here.model.has_hessian:
            yield Offer(PRECONDITIONED, work + sqrt(iterations))  # a preconditioner leaves about their root

    def set_up(self, state: State[Solution], offer: Offer) -> None:
        self.is_model = offer.name == self.name

    def subproblem(self, state: State[Solution]) -> Subproblem | None:
        assert state.below is not None
        self._follow(state, state.below)
        if not self.is_model:
            return self._preconditioning(state)
        share = min(max(DEFAULT_RTOL, 0.2 / state.shortfall, MARGIN * self.error), 0.2)
        share = ASSEMBLED_FORCING if self.assemble else share
        model = two_level_quadratic(state, self._two_level(state, share))
        return Subproblem(model, share, {"hessian_level": state.below.model.level})

    def completed(self, state: State[Solution], step: Step) -> Step | None:
        return step if step.predicted > 0 else None

    def learn(self, state: State[Solution], verdict: Verdict[Solution]) -> Verdict[Solution]:
        if not self.is_model:
            return verdict
        if verdict.onward:
            self.error = min(verdict.onward.criticality / state.criticality, 1.0)
        # A model that is far too stiff gains twice what it predicts, with steps that only creep.
        if not verdict.onward or verdict.trial.ratio > 2 - POOR:
            self.has_failed_on = state.here.model
        # The model may be at fault. Only a step that went too far says anything against the radius.
        went_too_far = verdict.trial.actual < -state.value_noise
        return replace(verdict, radius=verdict.trial.length if went_too_far else max(state.radius, verdict.radius))

    def _follow(self, state: State[Solution], below: Solution) -> LevelPair[Model]:
        if self.pair is None or self.pair.fine is not state.here.model:
            self.error *= below.model.dofs / state.here.model.dofs if self.pair else 0.0
            self.pair = LevelPair(below.model, state.here.model)
            self.solver = None if below.is_penalised else CoarseSolver(below)
        elif state.revision != self.revision and self.solver:
            self.solver = None if state.here.is_penalised or self.solver.below.is_penalised else self.solver
        self.revision = state.revision
        return self.pair

    def _two_level(self, state: State[Solution], step_forcing: float) -> TwoLevel:
        assert state.below is not None
        here, pair = state.here, self._follow(state, state.below)
        self.solver = self.solver or CoarseSolver(pair.linearise(here))
        below = self.solver.below
        # Finding a tape's regulariser takes a Hessian action.
        multiples = (below if here.model.state_space is None else here).regulariser.multiples
        hessian = below.curvature(action_accuracy(here, step_forcing), self.assemble)
        # With longer time steps on the same mesh, an action is counted as one of this level's.
        cost = _cost_below(state) - (below.model.level == here.model.level and not self.assemble)

        def counted(direction: Primal) -> Dual:
            self.work_elsewhere += cost
            return hessian(direction)

        return TwoLevel(pair, here, self.solver, counted, multiples)

    def _preconditioning(self, state: State[Solution]) -> Subproblem:
        here, share = state.here, forcing(state)
        two_level = self._two_level(state, share)
        exact = quadratic(state, here.curvature(action_accuracy(here, share), False))
        cheap = quadratic(state, two_level)

        def precondition(residual: Dual, free: Mask | None) -> Primal:
            # The coarse level does not resolve the edges of an active set, and would cost more than it saves.
            held, comm = free is not None and count(here.space.comm, ~free), here.space.comm
            if free is not None and held > (FEW_HELD * total(comm, free.size) if two_level.splits else 0):
                return exact.precondition(residual, free)
            if two_level.splits:
                return two_level.inverse(residual, state.criterion.weights).only(free)
            return steihaug(replace(cheap, derivative=-residual), inf, Residual(LOOSEST_FORCING)).vector

        if not two_level.is_definite:
            return Subproblem(exact, share, {"model": Exact.name})
        columns = {"model": Exact.name, "preconditioner": self.name}
        return Subproblem(replace(exact, precondition=precondition), share, columns)


def _cost_below(state: State[Solution]) -> float:
    """Of a solve, in solves on this level."""
    assert state.below is not None
    coarse, fine = (cost_of(each.model.dofs, each.model.steps) for each in (state.below, state.here))
    return coarse / fine

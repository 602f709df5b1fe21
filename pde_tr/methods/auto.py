"""The fastest route that we know to the finest level's optimum: nested iteration, with coarse Hessians.

Each level starts from the optimum of the one below, with its state and adjoint. That level's Hessian is the model for as
long as it cuts the criticality fast. After that it preconditions the level's own Hessian.
"""

from dataclasses import replace
from math import inf
from typing import Any

from pde_tr.discrete.level_pair import LevelPair, are_levels_of_one_problem
from pde_tr.discrete.levels import Levels
from pde_tr.discrete.regulariser import multiples_of_norm
from pde_tr.discrete.taped import TapedModel
from pde_tr.errors import SolveError
from pde_tr.methods.hessians import TwoLevel
from pde_tr.methods.newton import NewtonMethod
from pde_tr.methods.options import Auto, Stopping
from pde_tr.methods.start import evaluate_start
from pde_tr.results.result import Result
from pde_tr.trust_region.bounded import solve_subproblem
from pde_tr.trust_region.loop import State, Trial, Verdict
from pde_tr.trust_region.model import Evaluation, Hessian, Quadratic, Step
from pde_tr.trust_region.status import Status
from pde_tr.trust_region.steihaug import Goal, steihaug
from pde_tr.trust_region.vectors import Dual, Mask, Primal, count

LEVEL_RATIO = 7.0  # levels closer in size than this cost more to set up than they save
SMALLEST_LEVEL, WORTH_COARSENING = 60.0, 1000.0  # in unknowns
TIME_LEVEL_RATIO, STEP_OVERHEAD = 2.5, 1000  # a time step on a tiny mesh costs as much as this many unknowns
GOOD_CONTRACTION = 0.1
# A coarse level is left after so many idle iterations, so many in all, or this share of the limit on iterations.
COARSE_PATIENCE, COARSE_ITERATIONS, COARSE_SHARE = 6, 60, 0.6


class AutoMethod(NewtonMethod):
    def __init__(self, levels: Levels, options: Auto, stopping: Stopping, earlier: Result | None) -> None:
        super().__init__(levels, options, stopping, earlier)
        self.ahead = _schedule(levels)
        self.pair: LevelPair | None = None
        self.below: Any = None
        self.multiples: list[float] | None = None
        self.trusts_below = False
        self.entered_at, self.before = 0, inf
        self.first: Any = None

    def begin(self) -> State:
        _ = self.model.controls.start  # mistakes in the finest level's bounds come before any solve
        while len(self.ahead) > 1:
            coarse = self._usable(self.ahead.pop(0))
            if coarse is None or (self.earlier is not None and (coarse.dofs, coarse.steps or 0) < _size(self.earlier)):
                above = self._usable(self.ahead[0])
                self.pair = coarse and above and LevelPair(coarse, above)
                continue
            try:
                self.first = evaluate_start(coarse, self.earlier)
            except SolveError:
                self.pair = None
                continue
            self.model = coarse
            break
        else:
            self.ahead = []
            self.first = evaluate_start(self.model, self.earlier)
        self.hessian_level = self.model.level
        self.trusts_below = self.pair is not None
        return self.first_state(self.first)

    def _usable(self, level: int) -> Any:
        """A level may be too coarse to state the problem on: a label may be empty there, or a point outside."""
        try:
            model = self.levels[level]
            _ = model.controls.space, model.controls.start
        except Exception as error:  # the problem function is the user's, and may have been meant for one mesh
            self.context.note(
                f"A coarse level is left out: {str(error).splitlines()[0] if str(error) else repr(error)}"
            )
            return None
        return model if are_levels_of_one_problem(model, self.levels.finest) else None

    def review(self, state: State) -> State:
        if not self.ahead:
            return state
        is_spent = state.idle >= COARSE_PATIENCE or state.iteration - self.entered_at >= COARSE_ITERATIONS
        is_spent |= state.iteration >= COARSE_SHARE * self.stopping.max_iterations
        return self._refine(state) if is_spent or self.shortfall(state) <= 1 else state

    def ending(self, state: State) -> Status | None:
        return None if self.ahead else super().ending(state)

    def conclude(self, state: State) -> State:
        self.ahead = self.ahead[-1:]
        return self._refine(state) if self.ahead else state

    def _refine(self, state: State) -> State:
        level, below = self.ahead.pop(0), state.here
        fine = self._usable(level) if self.ahead else self.levels.finest
        if fine is None:
            return self._refine(state)
        pair = LevelPair(self.model, fine)
        here = None
        # With no progress below, this level's own start is the better one, and the one to measure the tolerance at.
        if below is not self.first:
            try:
                here = fine.evaluate(pair.prolong_point(below.point), pair.prolong_guess(below.guess))
                _ = here.derivative
            except SolveError:
                here = None
        if here is None:
            try:
                self.first = evaluate_start(fine, self.earlier)
            except SolveError:
                if not self.ahead:
                    raise
                return self._refine(state)
        self.model, self.pair, self.below, self.trusts_below = fine, pair, below, True
        self.entered_at, self.probed_at, self.stiff, self.memory = state.iteration, -inf, None, None
        if here is None:
            self.below = None
            return replace(self.first_state(self.first), iteration=state.iteration)
        self._carry_reference(pair)
        tolerance = max(self.stopping.gtol, self.stopping.rtol * self.reference)
        return State(here, self.criticality(here), tolerance, inf, state.value_scale, state.iteration)

    def _carry_reference(self, pair: LevelPair) -> None:
        """A norm such as l2 changes with the mesh, so the derivative at the start is measured again in the new one."""
        if all(block.is_number or block.control.norm in ("L2", "H1") for block in self.model.controls.blocks):
            return
        if not isinstance(self.first, Dual):
            self.first = self.first.derivative.only(
                pair.coarse.controls.space.free(self.first.point, self.first.derivative)
            )
        before = pair.coarse.controls.space.dual_norm(self.first)
        self.first = pair.lift(self.first)
        self.reference *= self.model.controls.space.dual_norm(self.first) / before

    def _two_level(self, here: Any) -> Hessian:
        assert self.pair is not None
        if self.below is None:
            self.below = self.pair.linearise(here)
        self.multiples = multiples_of_norm(self.below if isinstance(self.model, TapedModel) else here)
        return TwoLevel(self.pair, here, self.below, self.multiples, self.assemble)

    def newton_step(self, state: State) -> Step:
        self.hessian_level = self.model.level
        if self.pair is not None:
            try:
                return self._two_level_step(state)
            except SolveError:
                self.pair = None
        return super().newton_step(state)

    def _two_level_step(self, state: State) -> Step:
        assert self.pair is not None
        here = state.here
        cheap = self.quadratic(here, self._two_level(here))
        if self.trusts_below:
            self.hessian_level = self.pair.coarse.level
            forcing = 1e-10 if self.assemble else max(1e-4, 0.2 / self.shortfall(state))
            return self.step_with(cheap.hessian, here, state.radius, forcing)
        if self.assemble:
            return super().newton_step(state)

        def precondition(residual: Dual, free: Mask | None) -> Primal:
            # The coarse level does not resolve the edges of an active set, and would cost more than it saves.
            if free is not None and count(self.space.comm, ~free):
                return cheap.precondition(residual, free)
            return steihaug(replace(cheap, derivative=-residual), inf, Goal(0.02)).vector

        # Without a regulariser the cheap model is singular, and no preconditioner.
        is_definite = self.multiples is None or all(
            multiple > 0 or block.is_number
            for multiple, block in zip(self.multiples, self.model.controls.blocks, strict=True)
        )
        model = Quadratic(
            self.space, here.derivative, here.hessian, precondition if is_definite else cheap.precondition
        )
        return solve_subproblem(model, here.point, state.radius, self.forcing(state))

    def judge(self, state: State, trial: Trial) -> Verdict:
        verdict = super().judge(state, trial)
        if self.trusts_below and not verdict.accept:
            self.trusts_below = False
            return Verdict(False, min(state.radius, trial.length))  # the model was at fault, not the radius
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


def _schedule(levels: Levels) -> list[int]:
    """The levels to visit, from the coarsest."""
    finest = levels.finest
    cells = [1 if mesh is None else mesh.comm.allreduce(mesh.cell_set.size) for mesh in levels.meshes]
    dofs = [finest.dofs * cells[mesh] / cells[-1] for mesh, _ in levels.rungs]
    costs, ratio, smallest = dofs, LEVEL_RATIO, SMALLEST_LEVEL
    if finest.steps:
        costs = [(size + STEP_OVERHEAD) / 2**halvings for size, (_, halvings) in zip(dofs, levels.rungs, strict=True)]
        ratio, smallest = TIME_LEVEL_RATIO, min(SMALLEST_LEVEL / 4, finest.dofs)
    chosen = [len(levels) - 1]
    usable = [level for level in range(len(levels) - 1) if dofs[level] >= smallest]
    for level in reversed(usable):
        above = costs[chosen[0]]
        if above < WORTH_COARSENING and not finest.steps:
            break
        if costs[level] * (ratio / 2 if level == usable[0] else ratio) <= above:
            chosen.insert(0, level)
    return chosen


def _size(result: Result) -> tuple[int, int]:
    return result.dofs, result.history[-1].get("steps") or 0

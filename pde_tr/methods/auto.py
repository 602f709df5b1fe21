"""The fastest route that we know to the finest level's optimum: nested iteration, with coarse Hessians.

Each level starts from the optimum of the one below, with its state and adjoint.
"""

from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

from pde_tr.errors import SolveError
from pde_tr.estimate.extrapolation import Optimum, extrapolated_error, extrapolated_numbers
from pde_tr.fem.hierarchy import cell_count
from pde_tr.levels.level_pair import LevelPair, are_levels_of_one_problem
from pde_tr.levels.levels import Levels
from pde_tr.methods.nested import OVERHEAD
from pde_tr.methods.newton import NewtonMethod
from pde_tr.methods.reducing import ReducingMethod
from pde_tr.methods.start import evaluate_start
from pde_tr.problem.options import Stopping
from pde_tr.results.result import Result
from pde_tr.results.saves import Save
from pde_tr.trust_region.loop import State
from pde_tr.trust_region.status import Status
from pde_tr.trust_region.vectors import Primal

LEVEL_RATIO = 7.0  # levels closer in size than this cost more to set up than they save
SMALLEST_LEVEL, WORTH_COARSENING = 60.0, 1000.0  # in unknowns
TIME_LEVEL_RATIO = 2.5
COARSE_REDUCTION = 3e-3  # of the criticality with which a coarse level was entered
EXTRAPOLATED_SHARE = 0.3  # of the tolerance, for numbers: an optimum extrapolated from these may need no step at all
CHEAP_LEVEL_SHARE = 0.3  # the same in time, two levels or more below the finest: what is left there reaches the finest
COARSE_VIOLATION = 1e-3  # of a constraint's size: the next level will be off by more
# A coarse level is left after so many idle iterations, so many in all, or this share of the limit on iterations.
COARSE_PATIENCE, COARSE_ITERATIONS, COARSE_SHARE = 6, 60, 0.6


class AutoMethod(ReducingMethod):
    remembered = (*ReducingMethod.remembered, "on_entry")

    def __init__(self, levels: Levels, options: Any, stopping: Stopping, earlier: Result | None) -> None:
        super().__init__(levels, options, stopping, earlier)
        self.ahead = _schedule(levels)
        self.optima: list[Optimum] = []
        self.on_entry = 0.0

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
            return self.in_full(state) if state.idle >= 2 else state
        is_spent = state.idle >= COARSE_PATIENCE or state.iteration - self.entered_at >= COARSE_ITERATIONS
        is_spent |= state.iteration >= COARSE_SHARE * self.stopping.max_iterations
        return self._refine(state) if is_spent or self.is_done(state) else state

    def first_point(self, pair: LevelPair, below: Any) -> Primal:
        point = super().first_point(pair, below)
        if pair.fine.mesh is None or not self.optima or self.optima[-1].cells != cell_count(pair.coarse.mesh):
            return point
        numbers = extrapolated_numbers(self.optima, cell_count(pair.fine.mesh))
        return point if numbers is None else pair.fine.controls.box.clip(point.like(numbers[: point.array.size]))

    def enter(self, pair: LevelPair, state: State) -> None:
        super().enter(pair, state)
        self.on_entry = 0.0

    def moved_up(self, pair: LevelPair, state: State, here: Any) -> State:
        moved = super().moved_up(pair, state, here)
        self.on_entry = moved.criticality
        return moved

    def shortfall(self, state: State) -> float:
        """The next level will undo a share of what this one did, so the last digits are not worth having."""
        factor = super().shortfall(state)
        if self.ahead and self.assemble and not self.model.limits and not self.model.steps and state.idle < 1:
            return factor / EXTRAPOLATED_SHARE
        if len(self.ahead) > 1 and self.model.steps and not self.model.limits and state.idle < 1:
            factor /= CHEAP_LEVEL_SHARE
        if self.ahead and self.on_entry and not self.model.limits and len(self.weights) == 1:
            return min(factor, state.criticality / (COARSE_REDUCTION * self.on_entry))
        return factor

    def allowed_violation(self, limit: Any, values: Any) -> float:
        allowed = super().allowed_violation(limit, values)
        return max(allowed, COARSE_VIOLATION * limit.size(values)) if self.ahead else allowed

    def give_up_level(self, state: State) -> State:
        """A finer level starts afresh: multipliers that have grown without limit say nothing about it."""
        if not self.ahead:
            return state
        self.first, self.ahead = state.here, self.ahead[-1:]
        return self._refine(state)

    def ending(self, state: State) -> Status | None:
        return None if self.ahead else super().ending(state)

    def conclude(self, state: State) -> State:
        self.ahead, self.may_loosen = self.ahead[-1:], False
        return self.in_full(self._refine(state) if self.ahead else state)

    def _refine(self, state: State) -> State:
        state = self.checked_against_start(state) if self.doubts_start else state
        is_done = self.is_done(state)  # by a coarse level's standard, so before the next is taken
        level, below = self.ahead.pop(0), state.here
        fine = self._usable(level) if self.ahead else self.levels.finest
        if fine is None:
            return self._refine(state)
        pair = LevelPair(self.model, fine)
        if is_done and fine.mesh is not None:
            self.optima.append(Optimum.of(below))
        # With no progress below, this level's own start is the better one, and the one to measure the tolerance at.
        if below is not self.first:
            with suppress(SolveError):
                return self.entered(pair, state, self.on_entry * self.model.dofs / fine.dofs)
        try:
            self.first = evaluate_start(fine, self.earlier)
        except SolveError:
            if not self.ahead:
                raise
            return self._refine(state)
        self.enter(pair, state)
        self.below = None
        return replace(self.first_state(self.first), iteration=state.iteration)

    def error_estimate(self, state: State) -> float | None:
        if not self.is_done(state) or self.model.mesh is None:
            return None
        return extrapolated_error([*self.optima, Optimum.of(state.here)])

    def memory_of_run(self, state: State) -> dict[str, Any]:
        return super().memory_of_run(state) | {"ahead": self.ahead, "optima": [asdict(each) for each in self.optima]}

    def returned_to(self, save: Save) -> NewtonMethod:
        self.ahead = save.record["method"]["ahead"]
        self.optima = [Optimum(**each) for each in save.record["method"]["optima"]]
        return super().returned_to(save)


def _schedule(levels: Levels) -> list[int]:
    """The levels to visit, from the coarsest."""
    finest = levels.finest
    cells = [1 if mesh is None else cell_count(mesh) for mesh in levels.meshes]
    dofs = [finest.dofs * cells[mesh] / cells[-1] for mesh, _ in levels.rungs]
    costs, ratio, smallest = dofs, LEVEL_RATIO, SMALLEST_LEVEL
    if finest.steps:
        costs = [(size + OVERHEAD) / 2**halvings for size, (_, halvings) in zip(dofs, levels.rungs, strict=True)]
        ratio, smallest = TIME_LEVEL_RATIO, min(SMALLEST_LEVEL / 4, finest.dofs)
    chosen = [len(levels) - 1]
    usable = [level for level in range(len(levels) - 1) if dofs[level] >= smallest]
    for level in reversed(usable):
        above = costs[chosen[0]]
        # Three levels give an error estimate, which is worth a little time.
        if above < WORTH_COARSENING and not finest.steps and len(chosen) != 2:
            break
        if costs[level] * (ratio / 2 if level == usable[0] else ratio) <= above:
            chosen.insert(0, level)
    return chosen


def _size(result: Result) -> tuple[int, int]:
    return result.dofs, result.history[-1].get("steps") or 0

"""The hierarchical trust region of Kirchner, Meidner and Vexler (Algorithms 4.1 and 4.2).

Values and gradients are the finest level's. The Hessian is a coarser level's, and its level is chosen with the radius.
"""

from dataclasses import dataclass, replace
from math import inf
from typing import ClassVar

from pde_tr.curvature.coarse_hessian import two_level_quadratic
from pde_tr.curvature.exact import ASSEMBLED_FORCING, Exact, action_accuracy, quadratic
from pde_tr.errors import NoHessian, ProblemError, SolveError
from pde_tr.levels.level_pair import LevelPair, are_levels_of_one_problem
from pde_tr.levels.levels import OVERHEAD, Levels
from pde_tr.levels.two_level import CoarseSolver, TwoLevel
from pde_tr.methods.setting import Setting
from pde_tr.objective.model import Model, Solution, should_assemble
from pde_tr.optimize.bounded import solve_subproblem
from pde_tr.optimize.model import Hessian, Step
from pde_tr.optimize.plan import Plan, Source, Try
from pde_tr.optimize.quasi_newton import LimitedMemory
from pde_tr.optimize.radius import FAST, MARGIN, forcing
from pde_tr.optimize.state import Columns, State, Trial, Verdict
from pde_tr.problem.options import Hierarchical
from pde_tr.safeguards import CHEAP_FORCING
from pde_tr.terms.regulariser import Regulariser

# [tuned] Of the finest level's cost. A subproblem takes tens of solves on its level, and one more step takes two fine ones.
NEGLIGIBLE = 0.02


def hierarchical(options: Hierarchical, setting: Setting) -> Plan[Solution]:
    levels = setting.levels
    if len(levels) == 1:
        raise ProblemError(
            'method="hierarchical" needs coarser levels, and none is made of so small a mesh or for this problem. Give '
            'a function of the mesh with a MeshHierarchy (or --levels 1 or more), or use method="newton".'
        )
    if options.level >= len(levels.meshes):
        raise ProblemError(
            f"level={options.level} is above the finest level, {len(levels.meshes) - 1}. Choose a lower one."
        )
    source = HessianOnSomeLevel(levels, options)
    # A two-level Hessian has one regulariser for all of a control's components, which would hide their units.
    goal = setting.goal(None if any(levels.finest.controls.space.components) else source.hessian)
    return Plan(setting.on_finest(goal, options.radius), [source, LimitedMemory()], goal)


@dataclass
class HessianLevel:
    key: ClassVar[str] = "hierarchical"
    level: int
    lowest: int


class HessianOnSomeLevel(Source[Solution]):
    name = "coarse"
    memory: HessianLevel

    def __init__(self, levels: Levels, options: Hierarchical) -> None:
        self.levels, self.options, self.top = levels, options, len(levels) - 1
        self.assemble = should_assemble(levels.finest.controls, options.hessian)
        # Time grids coarser than that of the coarsest mesh are used only where there is no other mesh.
        lowest = len(levels) - len(levels.meshes) if len(levels.meshes) > 1 else 0
        first = lowest + options.level
        if options.by_cost and not options.level:
            first = lowest = max(lowest, _finest_cheap_level(levels))
        self.memory, self.has_no_hessian = HessianLevel(first, lowest), False
        self.pairs: dict[int, LevelPair[Model]] = {}
        self.solvers: tuple[Solution | None, dict[int, CoarseSolver]] = None, {}
        self.regulariser: Regulariser | None = None
        self.is_trying = False
        self._pair(min(self.memory.level, self.top - 1))

    def _pair(self, level: int) -> LevelPair[Model]:
        if level not in self.pairs:
            if not are_levels_of_one_problem(self.levels[level], self.levels.finest):
                raise ProblemError(
                    'method="hierarchical" needs the same elements on every level, on the mesh that the problem '
                    'function is given. Use method="newton".'
                )
            self.pairs[level] = LevelPair(self.levels[level], self.levels.finest)
        return self.pairs[level]

    def _two_level(self, here: Solution, level: int, accuracy: float) -> TwoLevel:
        if self.solvers[0] is not here:
            self.solvers = here, {}
        if self.regulariser is None or here.model.state_space is not None:  # a tape's takes a fine Hessian action
            self.regulariser = here.regulariser
        if level not in self.solvers[1]:
            self.solvers[1][level] = CoarseSolver(self._pair(level).linearise(here))
        solver = self.solvers[1][level]
        return TwoLevel(
            self._pair(level), here, solver, solver.below.curvature(accuracy, self.assemble), self.regulariser.multiples
        )

    def hessian(self, here: Solution, level: int | None = None) -> Hessian:
        level, accuracy = self.memory.level if level is None else level, action_accuracy(here, CHEAP_FORCING)
        return here.curvature(accuracy, self.assemble) if level == self.top else self._two_level(here, level, accuracy)

    def attempt(self, state: State[Solution], try_step: Try[Solution]) -> Verdict[Solution] | None:
        memory = self.memory
        if (
            self.is_trying
        ):  # asked from the end of its own step, which has run into constraints that its model did not see
            self._raise_for_good()
        while not self.has_no_hessian:
            level = memory.level
            try:
                step = self._step(replace(state, radius=min(state.radius, self.options.max_radius or inf)), level)
            except SolveError as error:
                self.has_no_hessian = level == self.top or isinstance(error, NoHessian)
                if self.has_no_hessian:
                    state.here.model.context.note(f"A limited-memory model stands in for the Hessian: {error}.")
                self._raise_for_good()  # it is too coarse to carry the equation
            else:
                was_trying, self.is_trying = self.is_trying, True
                trial, self.is_trying = try_step(state, step), was_trying
                return self._judged(state, trial, level)
        return None

    def _step(self, state: State[Solution], level: int) -> Step:
        here = state.here
        share = (
            ASSEMBLED_FORCING
            if self.assemble
            else forcing(state)
            if level == self.top
            else max(CHEAP_FORCING, MARGIN / max(state.shortfall, 1))
        )
        accuracy = action_accuracy(here, share)
        if level < self.top:
            model = two_level_quadratic(state, self._two_level(here, level, accuracy))
        else:
            model = quadratic(state, here.curvature(accuracy, self.assemble))
        return solve_subproblem(model, here.point, state.radius, share)

    def _ratio_on(self, level: int, state: State[Solution], trial: Trial[Solution]) -> float | None:
        """The ratio that another level's model would have had for the same step."""
        if not self.memory.lowest <= level <= self.top or trial.there is None:
            return None
        step = trial.step.vector
        try:
            predicted = -state.here.derivative(step) - self.hessian(state.here, level)(step)(step) / 2
        except SolveError:
            return None
        predicted -= state.space.nonsmooth_change(state.here.point, trial.there.point)
        return trial.actual / predicted if predicted else None

    def _judged(self, state: State[Solution], trial: Trial[Solution], used: int) -> Verdict[Solution]:
        """Algorithm 4.2."""
        options, level, ratio = self.options, used, trial.ratio
        radius = trial.length if state.radius == inf else state.radius
        very_successful, successful, acceptable, bad = options.thresholds
        if ratio > very_successful:
            coarser = self._ratio_on(level - 1, state, trial)
            is_as_good = coarser is not None and coarser > options.coarsen * ratio
            level, radius = (level - 1, radius) if is_as_good else (level, options.grow[0] * radius)
        elif ratio > successful:
            radius *= options.grow[1]
        elif ratio <= acceptable:
            finer = self._ratio_on(level + 1, state, trial)
            is_better = finer is not None and finer > options.refine[ratio <= bad] * ratio
            level += is_better
            # A step inside the ball would be proposed again, so the radius shrinks from its length.
            if ratio > bad:
                radius = radius if is_better else options.shrink[0] * min(radius, trial.length)
            else:
                radius = options.shrink[1] * radius if is_better else options.shrink[2] * min(radius, trial.length)
        self.memory.level = max(level, self.memory.lowest)
        if ratio > bad and options.by_cost and self._holds_back(used, state, trial):
            self.memory.level = used
            self._raise_for_good()
        model = Exact.name if used == self.top else self.name
        columns: Columns = {"model": model, "hessian_level": self.levels[used].level}
        return Verdict(trial, trial.there if ratio > bad else None, min(radius, options.max_radius or inf), columns)

    def _holds_back(self, level: int, state: State[Solution], trial: Trial[Solution]) -> bool:
        """Whether a step gained little, and the next level's model would have foretold much of the slope that it left.

        The ratio cannot show that: a model that is too stiff keeps it high while it crawls.
        """
        there, step = trial.there, trial.step
        if there is None or level == self.top or step.on_boundary or there.criticality <= FAST * state.criticality:
            return False
        kinks = state.space.nonsmooth_change(state.here.point, there.point)
        slopes = state.here.derivative(step.vector) + kinks, there.derivative(step.vector) + kinks
        if 12 * abs(trial.actual + sum(slopes) / 2) > abs(slopes[1]):  # the objective's third derivative explains half
            return False
        try:
            change = self.hessian(state.here, level + 1)(step.vector) - self.hessian(state.here, level)(step.vector)
        except SolveError:
            return False
        return (
            there.space.dual_norm(change.only(there.space.free(there.point, there.derivative))) > there.criticality / 4
        )

    def _raise_for_good(self) -> None:
        self.memory.level = self.memory.lowest = min(self.memory.level + 1, self.top)


def _finest_cheap_level(levels: Levels) -> int:
    """Two below the finest at least. The coarser ones would save next to nothing, and cost steps."""
    is_cheap = (
        levels.unknowns(level) <= 2 * OVERHEAD or levels.cost(level) <= NEGLIGIBLE * levels.cost(-1)
        for level in range(1, len(levels) - 2)
    )
    return sum(is_cheap)

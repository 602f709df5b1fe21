"""The hierarchical trust region of Kirchner, Meidner and Vexler (Algorithms 4.1 and 4.2).

Values and gradients are the finest level's. The Hessian is a coarser level's, and its level is chosen with the radius.
"""

from math import inf
from typing import Any

from pde_tr.errors import ProblemError, SolveError
from pde_tr.levels.level_pair import LevelPair, are_levels_of_one_problem
from pde_tr.levels.levels import Levels
from pde_tr.levels.two_level import CoarseHessian, TwoLevel
from pde_tr.methods.newton import NewtonMethod
from pde_tr.models.hessians import hessian_at
from pde_tr.models.regulariser import multiples_of_norm
from pde_tr.models.tapes.model import TapedModel
from pde_tr.problem.options import Hierarchical, Stopping
from pde_tr.results.result import Result
from pde_tr.trust_region.loop import State, Trial, Verdict
from pde_tr.trust_region.model import Hessian, Step

# The paper's rule only looks at the ratio, which stays high while too stiff a model crawls. Past the paper: after this
# many accepted steps that have not cut the criticality tenfold, the level goes up for good.
CRAWL = 6


class HierarchicalMethod(NewtonMethod):
    remembered = (*NewtonMethod.remembered, "rung", "next_level", "bottom", "progress")

    def __init__(self, levels: Levels, options: Hierarchical, stopping: Stopping, earlier: Result | None) -> None:
        if len(levels) == 1:
            raise ProblemError(
                'method="hierarchical" needs coarser levels. Give the problem as a function of the mesh, with a '
                'MeshHierarchy (or --levels 1 or more), or use method="newton".'
            )
        if options.level >= len(levels.meshes):
            raise ProblemError(
                f"level={options.level} is above the finest level, {len(levels.meshes) - 1}. Choose a lower one."
            )
        super().__init__(levels, options, stopping, earlier)
        # Time grids coarser than that of the coarsest mesh are used only where there is no other mesh.
        self.top, self.bottom = len(levels) - 1, len(levels) - len(levels.meshes) if len(levels.meshes) > 1 else 0
        self.rung = self.next_level = self.bottom + options.level
        self.pairs: dict[int, LevelPair] = {}
        self.hessians: tuple[Any, dict[int, Hessian]] = None, {}
        self.multiples: list[float] | None = None
        self.progress: list[float] = []
        self._pair(min(self.rung, self.top - 1))

    def _pair(self, level: int) -> LevelPair:
        if level not in self.pairs:
            if not are_levels_of_one_problem(self.levels[level], self.model):
                raise ProblemError(
                    'method="hierarchical" needs the same elements on every level, on the mesh that the problem '
                    'function is given. Use method="newton".'
                )
            self.pairs[level] = LevelPair(self.levels[level], self.model)
        return self.pairs[level]

    def hessian_on(self, level: int, here: Any) -> Hessian:
        if level == self.top:
            return self.exact_hessian(here)
        if self.hessians[0] is not here:
            self.hessians = here, {}
            if self.multiples is None or not isinstance(self.model, TapedModel):
                self.multiples = multiples_of_norm(here)
        if level not in self.hessians[1]:
            pair = self._pair(level)
            below = pair.linearise(here)
            self.hessians[1][level] = TwoLevel(
                pair, here, CoarseHessian(below, hessian_at(below, self.assemble)), self.multiples
            )
        return self.hessians[1][level]

    def first_hessian(self, here: Any) -> Hessian:
        return self.hessian_on(self.rung, here)

    def newton_step(self, state: State) -> Step:
        self.rung = self.next_level
        self.hessian_level = self.levels[self.rung].level
        try:
            radius = min(state.radius, self.options.max_radius or inf)
            return self.step_with(self.hessian_on(self.rung, state.here), state.here, radius, self.forcing(state))
        except SolveError:
            if self.rung == self.top:
                raise
        self.next_level = self.bottom = self.rung + 1  # too coarse to carry the equation
        return self.newton_step(state)

    def forcing(self, state: State) -> float:
        if self.rung == self.top or self.assemble:
            return super().forcing(state)
        return max(1e-3, 0.3 / self.shortfall(state))  # coarse actions are cheap beside a fine evaluation

    def _ratio_on(self, level: int, state: State, trial: Trial) -> float | None:
        """The ratio that another level's model would have had for the same step."""
        if not self.bottom <= level <= self.top or trial.there is None:
            return None
        step = trial.step.vector
        try:
            predicted = -state.here.derivative(step) - self.hessian_on(level, state.here)(step)(step) / 2
        except SolveError:
            return None
        return trial.actual / predicted if predicted else None

    def judge(self, state: State, trial: Trial) -> Verdict:
        if self.memory is not None:
            return super().judge(state, trial)
        options, level, ratio = self.options, self.rung, trial.ratio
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
        self.next_level = level
        if ratio > bad and not trial.step.on_boundary:
            self._watch_for_crawling(state.criticality)
        return Verdict(ratio > bad, min(radius, options.max_radius or inf))

    def distrust_model(self) -> None:
        self.next_level = self.bottom = min(self.rung + 1, self.top)

    def objective_changed(self, here: Any) -> None:
        super().objective_changed(here)
        self.progress = []

    def _watch_for_crawling(self, criticality: float) -> None:
        self.progress.append(criticality)
        if len(self.progress) > CRAWL and criticality > self.progress[-CRAWL - 1] / 10:
            self.next_level = self.bottom = min(max(self.rung, self.next_level) + 1, self.top)
            self.progress = []

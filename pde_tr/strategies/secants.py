"""Limited-memory steps for a wave, with the secants of the level below, for as long as they gain digits fast enough.

A wave's Hessian has many large eigenvalues, and holds only within a fraction of a wavelength. So a Newton step takes
dozens of actions, each as dear as a gradient, and the first may leap into another valley.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar

import numpy as np

from pde_tr.levels.level_pair import LevelPair
from pde_tr.models.model import Model, Solution
from pde_tr.models.regulariser import preconditioning_space
from pde_tr.trust_region.bounded import solve_subproblem
from pde_tr.trust_region.model import Quadratic
from pde_tr.trust_region.plan import Source, Try
from pde_tr.trust_region.quasi_newton import BFGS, FORCING, MEMORY
from pde_tr.trust_region.radius import classical_verdict
from pde_tr.trust_region.space import Metric
from pde_tr.trust_region.state import State, Verdict
from pde_tr.trust_region.vectors import Dual, Primal

# Once a digit takes twice as many steps as the model can remember, CG does better: it forgets nothing.
DIGIT, PATIENCE = 0.1, 2 * MEMORY


@dataclass
class Pace:
    key: ClassVar[str] = "secants"
    revision: int = -1
    best: list[float] = field(default_factory=list)
    """The least criticality so far, before each step on this level."""


class Cautious(BFGS):
    """Shanno and Phua's scale: what no secant has seen is taken to be as stiff as the last change of slope shows."""

    def learn_from(self, pairs: list[tuple[Primal, Dual]]) -> None:
        convex = [(step, change) for step, change in pairs if change(step) > 0]
        if not convex:
            self.scale /= 4  # the objective is flatter than the model
        else:
            self.pairs, (step, change) = [*self.pairs, *convex][-MEMORY:], convex[-1]
            self.scale = self.space.dual_norm(change) ** 2 / change(step)
        self.updates = []
        for step, change in self.pairs:
            action = self(step)
            self.updates += [(action, -1 / action(step)), (change, 1 / change(step))]


class Secants(Source[Solution]):
    memory: Pace

    def __init__(self, max_iterations: int) -> None:
        self.memory = Pace()
        self.last_iteration = max_iterations // 2  # Newton's method must have iterations left to finish
        self.learnt: tuple[Model, tuple[float, ...], Cautious] | None = None

    def attempt(self, state: State[Solution], try_step: Try[Solution]) -> Verdict[Solution] | None:
        if self.memory.revision != state.revision:
            self.memory = Pace(state.revision)
        best = self.memory.best
        is_slow = len(best) > PATIENCE and best[-1] > DIGIT * best[-1 - PATIENCE]
        if is_slow or state.iteration >= self.last_iteration:
            return None
        best.append(min([state.criticality, *best[-1:]]))
        here, space, hessian = state.here, state.space, self._hessian(state)
        known = partial(_of_priors, here)  # its curvature grows with the mesh, so no secants could learn it
        conditioner = preconditioning_space(space, _priors(here))
        model = Quadratic(
            space, here.derivative, lambda direction: hessian(direction) + known(direction), conditioner.riesz
        )
        trial = try_step(state, solve_subproblem(model, here.point, state.radius, FORCING))
        if (there := trial.there) and trial.actual > 0:  # then its derivative is known
            step = there.point - here.point
            change = there.derivative - here.derivative - known(step)
            hessian.learn_from([(step, change.only(space.free(there.point, there.derivative)))])
        return classical_verdict(trial, state.radius)

    def _hessian(self, state: State[Solution]) -> Cautious:
        model, weights = state.here.model, state.yardstick.weights
        if self.learnt is None or self.learnt[0] is not model or self.learnt[1] != weights:
            hessian = Cautious(state.space, state.here)
            if self.learnt and state.below is not None and self.learnt[0] is state.below.model and self.learnt[2].pairs:
                pair = LevelPair(state.below.model, model)
                hessian.learn_from([(pair.prolong(step), pair.lift(change)) for step, change in self.learnt[2].pairs])
            self.learnt = model, weights, hessian
        return self.learnt[2]


def _priors(here: Solution) -> dict[int, Metric]:
    return {index: term.precision for index, term in here.model.priors.items()}


def _of_priors(here: Solution, direction: Primal) -> Dual:
    action = np.zeros_like(direction.array)
    for index, precision in _priors(here).items():
        action[here.space.blocks[index]] = precision.apply(direction.array[here.space.blocks[index]])
    return Dual(action, direction.comm)

"""Limited-memory steps for a wave, with the secants of the level below.

A wave's Hessian has many large eigenvalues, and holds only within a fraction of a wavelength. So a Newton step takes
dozens of actions, each as dear as a gradient, and the first may leap into another valley.
"""

from collections.abc import Iterable
from dataclasses import replace
from math import inf

import numpy as np

from pde_tr.fits.least_squares import LeastSquares, is_linear_fit
from pde_tr.levels.data_kernel import KRYLOV_SWEEPS
from pde_tr.levels.level_pair import LevelPair
from pde_tr.objective.model import Model, Solution, should_assemble
from pde_tr.optimize.choice import Offer
from pde_tr.optimize.curvature import Subproblem
from pde_tr.optimize.lbfgs import Secant
from pde_tr.optimize.quasi_newton import LimitedMemory
from pde_tr.optimize.space import Metric, Space
from pde_tr.optimize.state import State, Verdict
from pde_tr.optimize.vectors import Dual, Primal
from pde_tr.problem.statement import as_list
from pde_tr.problem.time_grid import is_wave
from pde_tr.safeguards import DEFAULT_RTOL
from pde_tr.terms.regulariser import preconditioning_space


def suits_secants(model: Model) -> bool:
    """A wave with many controls and no constraints, whose forms do not show it to be a linear fit."""
    is_plain = bool(model.steps) and not (model.limits or should_assemble(model.controls, None))
    return is_plain and any(map(is_wave, as_list(model.statement))) and not is_linear_fit(model, with_losses=True)


class WaveSecants(LimitedMemory[Solution]):
    def __init__(self, max_iterations: int) -> None:
        super().__init__()
        self.last_iteration = max_iterations // 2  # Newton's method must have iterations left to finish
        self.level: Model | None = None
        self.is_linear_fit: bool | None = None

    def offers(self, state: State[Solution], iterations: int) -> Iterable[Offer]:
        if not self.is_linear_fit and state.iteration < self.last_iteration:
            yield Offer(self.name, 0.0, rivals=KRYLOV_SWEEPS / 2)

    def subproblem(self, state: State[Solution]) -> Subproblem | None:
        here, asked = state.here, super().subproblem(state)
        assert asked is not None
        model = replace(
            asked.model,
            hessian=lambda direction: asked.model.hessian(direction) + _of_priors(here, direction),
            precondition=preconditioning_space(state.space, _priors(here)).riesz,
        )
        return replace(asked, model=model)

    def learn(self, state: State[Solution], verdict: Verdict[Solution]) -> Verdict[Solution]:
        """The first step shows whether the data are linear in the controls. Then the Hessian holds everywhere."""
        here, there, verdict = state.here, verdict.trial.there, super().learn(state, verdict)
        if self.is_linear_fit is None and there and verdict.trial.actual > state.value_noise:
            trapezoid = (here.derivative + there.derivative)(step := there.point - here.point) / 2
            defect = verdict.trial.actual + trapezoid + here.space.nonsmooth_change(here.point, there.point)
            is_quadratic = abs(defect) <= DEFAULT_RTOL * (there.derivative - here.derivative)(step)
            self.is_linear_fit = is_quadratic and LeastSquares.of(here) is not None
        return replace(verdict, radius=inf) if self.is_linear_fit else verdict

    def units(self, state: State[Solution]) -> tuple[float, ...]:
        return state.criterion.weights

    def restart(self, state: State[Solution]) -> None:
        secants, below, self.level = self.bfgs.secants, self.level, state.here.model
        super().restart(state)
        if secants and state.below is not None and below is state.below.model:
            pair = LevelPair(below, self.level)
            self.update(state.space, [(pair.prolong(step), pair.lift(change)) for step, change in secants])

    def secant(self, old: Solution, new: Solution) -> Secant:
        """Without the priors. Their curvature grows with the mesh, so no secants could learn it."""
        step, change = super().secant(old, new)
        return step, (change - _of_priors(old, step)).only(new.space.free(new.point, new.derivative))

    def curvature_of(self, space: Space, latest: Secant) -> float:
        """Shanno and Phua's scale: what no secant has seen is taken to be as stiff as the last change of slope shows."""
        step, change = latest
        return space.dual_norm(change) ** 2 / change(step)


def _priors(here: Solution) -> dict[int, Metric]:
    return {index: term.precision for index, term in here.model.priors.items()}


def _of_priors(here: Solution, direction: Primal) -> Dual:
    action = np.zeros_like(direction.array)
    for index, precision in _priors(here).items():
        action[here.space.blocks[index]] = precision.apply(direction.array[here.space.blocks[index]])
    return Dual(action, direction.comm)

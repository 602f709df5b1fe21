"""The merit function (6.15), and its model (6.14) in which Broyden's matrix stands for the space mapping's derivative."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pde_tr.levels.level_pair import LevelPair
from pde_tr.trust_region.box import Box
from pde_tr.trust_region.broyden import Broyden
from pde_tr.trust_region.loop import noise_in, reduction
from pde_tr.trust_region.model import Step
from pde_tr.trust_region.plain import Descent
from pde_tr.trust_region.vectors import Dual, Primal, largest

MAX_ITERATIONS = 50


class Surrogate:
    def __init__(self, pair: LevelPair, penalty: float, reference: Primal, is_coarse_step: bool) -> None:
        """`penalty` and `reference` are γ and u_d. A coarse step is the other remedy, (6.16)."""
        self.pair, self.penalty, self.reference, self.is_coarse_step = pair, penalty, reference, is_coarse_step
        self.space = pair.fine.controls.space
        self.broyden = Broyden(self.space, pair.project, pair.lift)

    def learn(self, old: "Merit", new: "Merit", sigma: float) -> None:
        """(6.9) and (6.11)."""
        change, slope, coarse = (
            new.coarse.point - old.coarse.point,
            old.coarse.derivative,
            self.pair.coarse.controls.space,
        )
        gradient = coarse.riesz(slope, rtol=1e-10)
        if sigma and slope(gradient) > 0:
            change = change + sigma * (new.coarse.value - old.coarse.value - slope(change)) / slope(gradient) * gradient
        self.broyden.learn(new.point - old.point, change)

    def criticality(self, here: "Merit") -> float:
        if self.is_coarse_step:
            return float(self.pair.coarse.controls.space.dual_norm(self.pair.restrict(here.derivative)))
        return float(self.space.criticality(here.point, here.derivative))

    def step(self, here: "Merit", radius: float, forcing: float, value_scale: float) -> Step:
        """The model's minimum in a box of this half-width."""
        space = self.pair.coarse.controls.space if self.is_coarse_step else self.space
        zero = Primal(np.zeros(space.box.lower.size), space.comm)
        room = Box(zero.array - np.inf, zero.array + np.inf) if self.is_coarse_step else space.box.seen_from(here.point)
        space = replace(space, box=Box(np.maximum(room.lower, -radius), np.minimum(room.upper, radius)))

        def solve(step: Primal, guess: Any) -> _Shifted:
            moved = self.lengthened(step)
            coarse = self.pair.coarse.evaluate(here.coarse.point + self.broyden(moved), guess)
            return _Shifted(step, Merit(self, here.point + moved, coarse, None))

        start, descent = _Shifted(zero, here), Descent(space, solve, space.riesz, forcing)
        end = descent.run(start, MAX_ITERATIONS, value_scale).here
        predicted = reduction(start, end, noise_in(here.value, value_scale))
        is_limited = largest(space.comm, end.point.array) >= radius
        return Step(self.lengthened(end.point), here.derivative, predicted, descent.cg_iterations, is_limited)

    def lengthened(self, step: Primal) -> Primal:
        return self.pair.prolong(step) if self.is_coarse_step else step

    def shortened(self, derivative: Dual) -> Dual:
        return self.pair.restrict(derivative) if self.is_coarse_step else derivative


@dataclass(eq=False)
class Merit:
    """At a fine control and the coarse solution that it is mapped to. The derivatives are the model's."""

    surrogate: Surrogate
    point: Primal
    coarse: Any
    fine: Any

    @property
    def guess(self) -> Any:
        return self.coarse.guess

    @cached_property
    def _pull(self) -> Dual:
        return self.surrogate.penalty * self.surrogate.space.gram(self.point - self.surrogate.reference)

    @cached_property
    def value(self) -> float:
        return float(self.coarse.value + self._pull(self.point - self.surrogate.reference) / 2)

    @cached_property
    def derivative(self) -> Dual:
        return self.surrogate.broyden.transposed(self.coarse.derivative) + self._pull

    def hessian(self, direction: Primal) -> Dual:
        broyden = self.surrogate.broyden
        return broyden.transposed(
            self.coarse.hessian(broyden(direction))
        ) + self.surrogate.penalty * self.surrogate.space.gram(direction)


@dataclass(eq=False)
class _Shifted:
    """The model as a function of the step."""

    point: Primal
    merit: Merit

    @property
    def value(self) -> float:
        return self.merit.value

    @property
    def guess(self) -> Any:
        return self.merit.guess

    @cached_property
    def derivative(self) -> Dual:
        return self.merit.surrogate.shortened(self.merit.derivative)

    def hessian(self, direction: Primal) -> Dual:
        surrogate = self.merit.surrogate
        return surrogate.shortened(self.merit.hessian(surrogate.lengthened(direction)))

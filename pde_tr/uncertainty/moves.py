"""Steps of Markov chains that are built on the Gaussian, so that they are accepted as often on any mesh."""

from collections.abc import Callable, Iterator
from math import ceil, cos, exp, inf, pi, sin
from typing import Protocol

import numpy as np

from pde_tr.errors import SolveError
from pde_tr.optimize.vectors import Array, total
from pde_tr.uncertainty.density import Density, Visit
from pde_tr.uncertainty.laplace import Gaussian

# [tuned] on a Gaussian 0.65 costs least, but elsewhere a chain then sticks where the posterior is stiffer
ACCEPTED = 0.9
SHORTEST = 0.5  # [tuned] of the step: its length is drawn for each trajectory, for the same reason
MOST_LEAPS = 200  # [tuned] a longer trajectory gains less than a new velocity would
DIVERGED = 1000.0  # above the objective's usual values, as in Stan


class Move(Protocol):
    """It is reversible for its `density`."""

    density: Density
    solves: float = 1.0
    """In one step, with an adjoint counted like a state."""

    def __call__(self, here: Visit, shared: np.random.Generator) -> Visit:
        """`here` itself if the step is rejected. `shared` draws the same on all ranks."""

    def visit(self, point: Array, below: Array) -> Visit:
        """From a save."""
        return self.density(point)


def accepts(log_ratio: float, shared: np.random.Generator) -> bool:
    return bool(log_ratio > -shared.exponential())


class IndependentMove(Move):
    """`energy` is minus the logarithm of the density of the draws."""

    def __init__(
        self, density: Density, draw: Callable[[np.random.Generator], Array], energy: Callable[[Array], float]
    ) -> None:
        self.density, self.draw, self.energy = density, draw, energy

    @classmethod
    def of_gaussian(
        cls, density: Density, gaussian: Gaussian, centre: Array, draws: Iterator[Array] | None = None
    ) -> "IndependentMove":
        """`draws` are those within some limits."""

        def draw(shared: np.random.Generator) -> Array:
            return next(draws) if draws else centre + gaussian.deviates(1)[0]

        return cls(density, draw, lambda point: gaussian.energy(point - centre))

    def __call__(self, here: Visit, shared: np.random.Generator) -> Visit:
        there = self.density(self.draw(shared))
        gain = here.value - self.energy(here.point) - there.value + self.energy(there.point)
        return there if self.density.is_allowed(there) and accepts(gain, shared) else here


class HamiltonianMove(Move):
    """The Gaussian's part of the motion is solved exactly, and only the rest gives kicks (Beskos and others 2011).

    Beyond a bound there is no solve, and the velocity is mirrored instead (Skilling 2012).
    """

    def __init__(self, density: Density, gaussian: Gaussian, step: float) -> None:
        self.density, self.gaussian, self.step, self.centre = density, gaussian, step, density.centre.point.array
        self.ceiling = density.centre.value + total(density.comm, self.centre.size) + DIVERGED
        self.chance = 0.0
        """Of the last trajectory, to be accepted."""

    @property
    def solves(self) -> float:  # type: ignore[override]
        return 2.0 * min(ceil(pi / 2 / self.step), MOST_LEAPS)

    def tuned(self, here: Visit, shared: np.random.Generator, rounds: range) -> Visit:
        """By Robbins and Monro's iteration on the step's length."""
        for number in rounds:
            here = self(here, shared)
            self.step = min(self.step * exp(2 * (self.chance - ACCEPTED) / (1 + number) ** 0.6), pi / 2)
        return here

    def __call__(self, here: Visit, shared: np.random.Generator) -> Visit:
        """About a quarter of an ellipse, after which the Gaussian has forgotten its start."""
        velocity = self.gaussian.deviates(1)[0]
        step = self.step * shared.uniform(SHORTEST, 2 - SHORTEST)
        duration = min(pi / 2, MOST_LEAPS * step) * shared.uniform(0.7, 1.3)
        try:
            there, last = self._trajectory(here, velocity, duration, ceil(duration / step))
            gain = here.value + self.gaussian.energy(velocity) - there.value - self.gaussian.energy(last)
        except SolveError:
            there, gain = here, -inf
        self.chance = exp(min(gain, 0.0)) if self.density.is_allowed(there) else 0.0
        return there if shared.random() < self.chance else here

    def _trajectory(self, visit: Visit, velocity: Array, duration: float, leaps: int) -> tuple[Visit, Array]:
        box, offset = self.density.box, visit.point - self.centre
        step = duration / leaps
        velocity = velocity - step / 2 * self._force(visit)
        for left in reversed(range(leaps)):
            offset, velocity = cos(step) * offset + sin(step) * velocity, cos(step) * velocity - sin(step) * offset
            point = self.centre + offset
            if left and not self.density.is_inside(point):
                velocity = self._mirrored(velocity, point - np.clip(point, box.lower, box.upper))
                continue
            if not (visit := self.density(point, visit)).value < self.ceiling:
                raise SolveError("the trajectory has diverged")
            velocity = velocity - (step if left else step / 2) * self._force(visit)
        return visit, velocity

    def _force(self, visit: Visit) -> Array:
        assert visit.solution is not None
        return np.asarray(
            self.gaussian.covariance(visit.solution.derivative.array[None])[0] - (visit.point - self.centre)
        )

    def _mirrored(self, velocity: Array, excess: Array) -> Array:
        normal = excess / np.maximum(self.gaussian.variance, np.finfo(float).tiny)
        direction = self.gaussian.covariance(normal[None])[0]
        along, square = total(self.density.comm, np.array([normal @ velocity, normal @ direction]))
        return np.asarray(velocity - 2 * along / square * direction)

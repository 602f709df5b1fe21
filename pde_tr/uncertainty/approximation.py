"""The Gaussian posterior on the finest level, within its bounds and constraints."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pde_tr.levels.level_pair import LevelPair
from pde_tr.objective.model import Guess
from pde_tr.objective.objective import Objective, ObjectiveSolution
from pde_tr.optimize.vectors import Array, Dual, Primal, count, total
from pde_tr.uncertainty.laplace import Gaussian, OnLevel, Priors, on_level
from pde_tr.uncertainty.limited_values import bounds_of
from pde_tr.uncertainty.restricted import Restricted, is_limited


class Approximation:
    def __init__(
        self,
        model: Objective,
        point: Primal,
        guess: Guess | None,
        found: OnLevel,
        rtol: float,
        generator: np.random.Generator,
    ) -> None:
        self.model, self.point, self.guess, self.rtol, self.generator = model, point, guess, rtol, generator
        self.found = self.lowest = found
        """`found` is on the finest level if there are limits to heed."""
        self.pair = None if found.model is model else LevelPair(found.model, model)
        self.deviation, self.prior_deviation = (
            self.pair.prolong(each) if self.pair else each for each in (found.deviation, found.prior_deviation)
        )
        self.mean, self.output_covariance, self.restricted = point, found.output_covariance, None
        self.output_means = np.array(list(self.here.outputs().values()) if len(found.output_rows) else [])
        if is_limited(model, point, self.deviation.array, rtol):
            self.found = self.on_finest  # values that are nearly alike are told apart only by its own covariance
            self.restricted = restricted = Restricted(Gaussian(self.found, generator), self.here, rtol)
            self.mean, self.deviation = point.like(restricted.mean), point.like(np.sqrt(restricted.variance))
            self.output_means += total(model.comm, self.found.output_rows @ (self.mean - point).array)
            self.output_covariance = restricted.output_covariance

    @cached_property
    def here(self) -> ObjectiveSolution:
        return self.model.evaluate(self.point, self.guess) if self.pair else self.lowest.here

    @cached_property
    def on_finest(self) -> OnLevel:
        return on_level(self.model, self.point, self.lowest, self.rtol, self.generator) if self.pair else self.lowest

    @cached_property
    def _prior(self) -> Priors:
        return Priors(self.model, self.generator)

    def samples(self) -> Iterator[Array]:
        """Without `restricted`, the bounds are so far away that few have to be rejected."""
        if self.restricted:
            yield from self.restricted.samples()
        box = bounds_of(self.model)
        while True:
            drawn = self.point + self._deviate()
            if not count(drawn.comm, (drawn.array < box.lower) | (drawn.array > box.upper)):
                yield drawn.array

    def _deviate(self) -> Primal:
        comm, pair = self.model.comm, self.pair
        drawn = Primal(self._prior.sample(), comm)
        excess = Dual(self.found.low_rank.shrinking(comm, (pair.project(drawn) if pair else drawn).array), comm)
        return drawn - drawn.like(self._prior.covariance((pair.lift(excess) if pair else excess).array))

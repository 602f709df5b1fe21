"""Delayed acceptance: a chain on a coarse level proposes, and one solve on the finest decides (arXiv 2012.05668).

Under its prior a control is white noise, smoothed. The fine noise is the coarse one, spread by an isometry, plus detail
that the coarse level cannot hold, and which is drawn anew. So the fine posterior is sampled exactly.
"""

from dataclasses import replace

import numpy as np

from pde_tr.levels.level_pair import LevelPair
from pde_tr.objective.model import Model
from pde_tr.optimize.vectors import Array, Dual, Primal, length, total
from pde_tr.solvers.spectra import inverse_root
from pde_tr.uncertainty.density import Density, Visit
from pde_tr.uncertainty.laplace import Priors
from pde_tr.uncertainty.moves import Move, accepts

ISOMETRY = 1e-7  # far below what any chain could detect


class Isometry:
    """B (BᵀB)^(-1/2), where B is the prolongation between the roots of the two levels' lumped masses."""

    def __init__(self, pair: LevelPair[Model]) -> None:
        self.pair, self.comm = pair, pair.comm
        self.low, self.high = (
            np.concatenate(
                [np.ones(p.mean.size) if p.masses is None else p.masses**0.5 for _, p in sorted(each.priors.items())]
            )
            for each in (pair.coarse, pair.fine)
        )

    def _up(self, values: Array) -> Array:
        return np.asarray(self.high * self.pair.prolong(Primal(values / self.low, self.comm)).array)

    def _down(self, values: Array) -> Array:
        return np.asarray(self.pair.restrict(Dual(self.high * values, self.comm)).array / self.low)

    def spread(self, coarse: Array) -> Array:
        return self._up(self._inverse_root(coarse))

    def gather(self, fine: Array) -> Array:
        """The transpose, which undoes `spread`."""
        return self._inverse_root(self._down(fine))

    def _inverse_root(self, values: Array) -> Array:
        """Of BᵀB. That is singular if the finest level cannot hold all controls of the coarse one."""
        if not length(self.comm, values):
            return values
        return inverse_root(self.comm, lambda each: self._down(self._up(each)), values, ISOMETRY)


class DelayedMove(Move):
    def __init__(self, density: Density, coarse: Move, steps: int, generator: np.random.Generator) -> None:
        """`steps` of the `coarse` chain make one proposal."""
        self.density, self.coarse, self.steps, self.generator = density, coarse, steps, generator
        below, above = coarse.density.centre, density.centre
        self.isometry = Isometry(LevelPair(below.model, above.model))
        self.low, self.high = (Priors(each.model, generator) for each in (below, above))  # type: ignore[arg-type]
        self.shift: Array | float = 0.0
        """It takes the coarse mode to the fine one, which removes most of the coarse level's error. Bounds must stay put."""
        if not total(density.comm, np.isfinite([density.box.lower, density.box.upper]).sum()):
            self.shift = self.isometry.gather(self.high.noise_of(above.point.array)) - self._noise(below.point.array)

    def _noise(self, below: Array) -> Array:
        return self.low.noise_of(below) + self.shift

    def lifted(self, below: Visit) -> Visit:
        detail = self.generator.normal(size=self.high.size)
        noise = detail + self.isometry.spread(self._noise(below.point) - self.isometry.gather(detail))
        return replace(self.density(self.high.control_of(noise)), below=below)

    def visit(self, point: Array, below: Array) -> Visit:
        return replace(self.density(point), below=self.coarse.density(below))

    def error(self, visit: Visit) -> float:
        """Of the coarse objective. The detail's part of the prior is drawn exactly, and does not count."""
        if not self.density.is_allowed(visit):
            return np.inf
        assert visit.solution is not None and visit.below is not None
        prior = length(self.density.comm, self._noise(visit.below.point)) ** 2 / 2
        return visit.solution.without_priors().value + prior - visit.below.value

    def __call__(self, here: Visit, shared: np.random.Generator) -> Visit:
        below = here.below
        assert below is not None
        for _ in range(self.steps):
            below = self.coarse(below, shared)
        if below is here.below:
            return here
        there = self.lifted(below)
        return there if accepts(self.error(here) - self.error(there), shared) else here

"""Newton's step for a level's multipliers, with the response to them taken from a cheaper model.

The constraints' values and the Lagrangian's slope are the level's own, so that model's error only slows the iteration.
Its quadratic program is solved in a subspace, which grows by the residual and serves every later step.
"""

from collections.abc import Sequence
from math import inf

import numpy as np

from pde_tr.objective.model import Solution
from pde_tr.optimize.quadratic_program import QuadraticProgram
from pde_tr.optimize.radius import MARGIN
from pde_tr.optimize.subspace import MOST_DIRECTIONS, Response, Subspace
from pde_tr.optimize.vectors import Array, Dual, Mask, count, largest
from pde_tr.terms.regulariser import preconditioning_space

GAIN = 0.1  # [tuned] of the defect: aiming lower makes the multipliers rougher than a coarse level can follow


class MultiplierForecast:
    def __init__(self, response: Response, about: Solution, balance: Sequence[float]) -> None:
        """`about` has the response's controls. Those that a bound holds there stay as they are."""
        self.subspace, self.about = Subspace(response), about
        self.conditioner = preconditioning_space(about.space.balanced(balance), about.stiff_metrics())
        self.free, self.shares = about.space.free(about.point, about.derivative), np.zeros(0)

    def multipliers(
        self, here: Solution, defect: float, tolerances: Sequence[Array], first_weights: Sequence[Array]
    ) -> list[Array]:
        """`defect` is in `tolerances`. Components without a weight are left out. Raises `SolveError` if there is none."""
        parts = []
        for met, tolerance, weight in zip(here.constraints, tolerances, first_weights, strict=True):
            limit, values = met.limit, met.values
            tables = limit.lower - values, limit.upper - values, np.outer(limit.durations, limit.weights), met.estimates
            parts.append([each.reshape(-1) for each in tables])
            parts[-1] += [np.tile(each, values.size // limit.components) for each in (weight, tolerance)]
        lower, upper, masses, first, weights, units = map(np.concatenate, zip(*parts, strict=True))
        aim, comm = max(GAIN * defect, MARGIN), here.space.comm
        # What a coarse level's last forecast has missed shows its error for each unit of length. No step aims below its own.
        length = float(np.linalg.norm(self.shares)) * (self.about.model is not here.model)
        doubt, slope = defect / aim / (length or inf), self.subspace.response.restrict(here.slope).only(self.free)
        room, near = np.where(weights > 0, np.minimum(upper, -lower), inf), (first != 0) & (weights > 0)
        while True:
            near = near | (room < defect * units)  # those further from their bounds are only checked afterwards
            rows = (each[near] for each in (lower, upper, masses, weights, first, aim * units))
            self._solve(program := QuadraticProgram(comm, MOST_DIRECTIONS, *rows), slope, near, doubt)
            change = self.subspace.change(program.shares) if self.subspace.size else 0.0
            room = np.where(weights > 0, np.minimum(upper - change, change - lower), inf)
            if not count(comm, ~near & (room < -aim * units)):
                break
        self.shares, found = program.shares, np.zeros_like(first)
        found[near] = program.multipliers()
        pairs = zip(here.constraints, np.split(found, np.cumsum([len(each[0]) for each in parts])[:-1]), strict=True)
        return [each.reshape(met.values.shape) for met, each in pairs]

    def _solve(self, program: QuadraticProgram, slope: Dual, near: Mask, doubt: float) -> None:
        subspace, forces = self.subspace, np.zeros(near.size)
        for index, gain in enumerate(subspace.along(slope)):
            program.add(subspace.column(index)[near], gain)
        while True:
            program.solve()
            forces[near] = program.forces()
            left, error = (slope + subspace.slope(program.shares, forces)).only(self.free), 0.0
            if subspace.grow(self.conditioner.riesz(left, self.free)):
                program.add(column := subspace.column(subspace.size - 1)[near], subspace.along(slope)[-1])
                error = abs(subspace.along(left)[-1]) * largest(program.comm, column / program.goal)
            if max(error, program.defect) <= max(1.0, doubt * float(np.linalg.norm(program.shares))):
                return
            if error <= program.defect:
                program.tighten()

"""A time integration's states between its nodes, by cubic Lagrange interpolation.

Debrabant and Lang's Hermite interpolant needs rates, which algebraic fields and rough initial values lack.
"""

import numpy as np

from pde_tr.equations.in_time.stages import TimeStep, combine
from pde_tr.equations.in_time.sweeps import Slots
from pde_tr.objective.in_time.transient import TransientSolution
from pde_tr.optimize.vectors import Array

NODES = 4


class Reconstruction:
    """As the slots of each step of another grid, for a solution whose states are kept."""

    def __init__(self, solution: TransientSolution, grid: list[TimeStep], times: Array) -> None:
        self.grid, self.times, self.nodes = grid, times, solution.model.times
        self.states = list(solution.states())

    def __getitem__(self, index: int) -> Slots:
        start, end = self.times[index : index + 2]
        first = int(
            np.clip(np.searchsorted(self.nodes, start, "right") - NODES // 2, 0, max(len(self.nodes) - NODES, 0))
        )
        nodes, states = (self.nodes[first : first + NODES] - start) / (end - start), self.states[first : first + NODES]
        powers, table = np.linalg.inv(np.vander(nodes, increasing=True)), np.array(states)

        def rate(share: float) -> Array:
            return (
                np.polynomial.polynomial.polyval(share, np.polynomial.polynomial.polyder(powers))
                / (end - start)
                @ table
            )

        slots = [powers[0] @ table, rate(0.0)][: len(self.grid[index - 1].outputs) if index else 1]
        for stage in self.grid[index].stages:
            if stage.shift:
                slots.append((rate(stage.share) - combine(stage.rate, slots)) / stage.shift[1])
        return slots

"""A time integration's states between its nodes, by cubic Lagrange interpolation.

Debrabant and Lang's Hermite interpolant needs rates, which algebraic fields and rough initial values lack.
"""

import numpy as np

from pde_tr.equations.stages import Slots, TimeStep, combine
from pde_tr.objective.in_time.transient import TransientSolution
from pde_tr.optimize.vectors import Array

NODES = 4


class Reconstruction:
    """As the slots of each step of another grid, for a solution whose states are kept."""

    def __init__(self, solution: TransientSolution, grid: list[TimeStep], times: Array) -> None:
        self.grid, self.states, nodes = grid, list(solution.states()), solution.model.times
        self.degrees, starts, lengths = np.arange(min(NODES, len(nodes))), times[:-1, None], np.diff(times)[:, None]
        firsts = np.clip(np.searchsorted(nodes, starts, "right") - NODES // 2, 0, len(nodes) - len(self.degrees))
        shares, self.firsts = (nodes[firsts + self.degrees] - starts) / lengths, firsts[:, 0].tolist()
        self.powers = np.linalg.inv(shares[:, :, None] ** self.degrees)
        """By step and power of the share of that step: the weights of the nodes nearby."""
        self.rates = (self.degrees / lengths)[:, 1:, None] * self.powers[:, 1:]

    def __getitem__(self, index: int) -> Slots:
        first, rates = self.firsts[index], self.rates[index]
        weights = [self.powers[index, 0], rates[0]][: len(self.grid[index - 1].outputs) if index else 1]
        for stage in self.grid[index].stages:
            if stage.shift:
                rate = (stage.share ** self.degrees[:-1]).dot(rates)
                weights.append((rate - combine(stage.rate, weights)) / stage.shift[1])
        return list(np.dot(weights, self.states[first : first + NODES]))

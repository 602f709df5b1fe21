"""Fields that are coupled one way, such as a density and its filter, are solved one after the other."""

from collections.abc import Callable, Iterable, Sequence
from graphlib import TopologicalSorter

import numpy as np
from scipy.sparse.csgraph import connected_components

from pde_tr.optimize.vectors import Array, Indices
from pde_tr.solvers.blocks import System
from pde_tr.solvers.linear import Accuracy, LinearSolver

Turn = tuple[Sequence[int], Indices, Callable[[Array, Accuracy, bool], Array]]
"""Some fields, their rows, and a solve with their diagonal block."""


def groups_in_order(size: int, couplings: Iterable[Sequence[int]]) -> list[list[int]]:
    """Each after those that it reads. A coupling is an equation's field, and a field that it contains."""
    reads = np.zeros((size, size), dtype=bool)
    for equation, field in couplings:
        reads[equation, field] = True
    count, labels = connected_components(reads, connection="strong")
    needs = {group: set(labels[reads[labels == group].any(axis=0)].tolist()) - {group} for group in range(count)}
    return [np.flatnonzero(labels == group).tolist() for group in TopologicalSorter(needs).static_order()]


class OneAfterAnother:
    name, is_direct = "one field after another", True  # each part has said why it failed

    def __init__(self, system: System, groups: list[list[int]], solver_for: Callable[[System], LinearSolver]) -> None:
        self.system, self.groups, self.is_fresh = system, groups, True
        self.parts, self.rows = [system.part(each) for each in groups], [system.rows_of(each) for each in groups]
        self.solvers = [solver_for(each) for each in self.parts]

    def update(self, slightly: bool) -> None:
        for group, part, solver in zip(self.groups, self.parts, self.solvers, strict=True):
            if not self.is_fresh:
                self.system.block(group, group, into=part.matrix)
            solver.update(slightly)
        self.is_fresh = False

    def solve(self, rhs: Array, accuracy: Accuracy, transpose: bool) -> Array:
        turns = list(zip(self.groups, self.rows, (each.solve for each in self.solvers), strict=True))
        return in_turn(self.system, turns, rhs, accuracy, transpose)


def in_turn(system: System, turns: Sequence[Turn], rhs: Array, accuracy: Accuracy, transpose: bool) -> Array:
    """Block substitution, forwards or for the transpose backwards."""
    solution = np.zeros_like(rhs)
    field_of = np.repeat(np.arange(len(system.space)), [each.block_size for each in system.space])
    for place, (fields, rows, solve) in enumerate(turns[:: -1 if transpose else 1]):
        own = np.isin(field_of, fields)
        limits = (np.broadcast_to(each, own.shape)[own] for each in (accuracy.floor, accuracy.ceiling, accuracy.scale))
        left = rhs - system.matrix.multiply(solution, transpose) if place else rhs
        solution[rows] = solve(left[rows], Accuracy(accuracy.relative, *limits), transpose)
    return solution

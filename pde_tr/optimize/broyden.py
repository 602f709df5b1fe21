"""Broyden's approximation of a map between two spaces, held as a first guess and a few updates of rank one."""

from collections.abc import Callable

from pde_tr.optimize.lbfgs import MEMORY
from pde_tr.optimize.space import Space
from pde_tr.optimize.vectors import Dual, Primal


class Broyden:
    def __init__(self, space: Space, first: Callable[[Primal], Primal], transposed: Callable[[Dual], Dual]) -> None:
        """`space` is the domain, in whose inner product the updates are the least."""
        self.space, self.first, self.first_transposed = space, first, transposed
        self.pairs: list[tuple[Primal, Primal]] = []
        self.updates: list[tuple[Primal, Dual]] = []

    def learn(self, step: Primal, change: Primal) -> None:
        """From now on, `step` is mapped to `change`."""
        self.pairs.append((step, change))
        if len(self.pairs) > MEMORY:
            self.pairs, self.updates = self.pairs[MEMORY // 2 :], []
        for step, change in self.pairs[len(self.updates) :]:
            weighted = self.space.gram(step)
            self.updates.append((change - self(step), 1 / weighted(step) * weighted))

    def __call__(self, direction: Primal) -> Primal:
        return sum((weighted(direction) * defect for defect, weighted in self.updates), self.first(direction))

    def transposed(self, derivative: Dual) -> Dual:
        return sum(
            (derivative(defect) * weighted for defect, weighted in self.updates), self.first_transposed(derivative)
        )

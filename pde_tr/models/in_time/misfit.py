"""The misfit at points of one experiment in time: its residuals, their tangent and its transpose."""

from collections.abc import Hashable, Iterator
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from pde_tr.models.in_time.stages import TimeStep
from pde_tr.models.in_time.sweeps import Slots
from pde_tr.models.in_time.transient import TransientSolution
from pde_tr.models.point_term import PointTerm
from pde_tr.models.terms import Sum
from pde_tr.trust_region.vectors import Array, Dual, Primal


class TransientMisfit:
    def __init__(self, here: TransientSolution) -> None:
        self.here, self.model = here, here.model
        samples = (sample for step in self.model.grid for stage in step.stages for sample in stage.terms)
        # By term and then by time, so that the same observations have the same order on every time grid.
        squares = sorted((each for each in samples if isinstance(each.term, PointTerm)), key=lambda each: each.index)
        squares = [each for each in squares if each.weight > 0]  # some schemes have a negative weight
        ends = list(accumulate((each.term.size for each in squares), initial=0))
        self.places = {
            each.term: (slice(*at), each.weight**0.5) for each, at in zip(squares, pairwise(ends), strict=True)
        }
        self.others, self.size = Sum([term for term in self.model.terms if term not in self.places]), ends[-1]

    def residual(self) -> Array:
        return self._read(((step, slots, None) for step, slots in self.here.forwards()))

    def forward(self, direction: Primal, accuracy: float) -> Array:
        return self._read(self.here.tangents(direction, accuracy))

    def _read(self, steps: Iterator[tuple[TimeStep, Slots, Slots | None]]) -> Array:
        found = np.zeros(self.size)
        for step, slots, changes in steps:
            for stage in step.stages:
                if terms := [each.term for each in stage.terms if each.term in self.places]:
                    self.model.stepper.load(stage, slots, changes)
                for term in terms:
                    at, scale = self.places[term]
                    found[at] = scale * (term.residual() if changes is None else term.residual_change())
        return found

    def backward(self, weights: Array, accuracy: float) -> Dual:
        gradients = {
            term: partial(term.pull_back, weights=scale * weights[at])
            for term, (at, scale) in self.places.items()
            if weights[at].any()
        }
        return self.here.derivative_of(gradients, accuracy)

    def rows(self, known: dict[Hashable, Any], accuracy: float) -> Iterator[Dual]:
        """Each residual's derivative, by a sweep back from its time."""
        return (self.backward(np.eye(1, self.size, index)[0], accuracy) for index in range(self.size))

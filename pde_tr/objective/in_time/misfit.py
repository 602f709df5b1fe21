"""The misfit at points of one experiment in time: its residuals, their tangent and its transpose."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from pde_tr.equations.stages import Slots, TimeStep
from pde_tr.objective.in_time.transient import TransientSolution
from pde_tr.operators.operator import Partials
from pde_tr.optimize.vectors import Array, Dual, Indices, Primal
from pde_tr.terms.point_term import PointTerm
from pde_tr.terms.term import Sum, Term


class TransientMisfit:
    def __init__(self, here: TransientSolution) -> None:
        self.here, self.model = here, here.model
        self.data = self.model.data_rows
        self.places, self.size = self.data.places, self.data.size
        self.others = Sum(self.data.others)

    def residual(self) -> Array:
        return self._read(((step, slots, None) for step, slots in self.here.forwards()), PointTerm.residual)

    def forward(self, direction: Primal, accuracy: float) -> Array:
        return self._read(self.here.tangents(direction, accuracy), PointTerm.residual_change)

    def _read(self, steps: Iterator[tuple[TimeStep, Slots, Slots | None]], read: Callable[[PointTerm], Array]) -> Array:
        found = np.zeros(self.size)
        for step, slots, changes in steps:
            for stage in step.stages:
                if terms := [each.term for each in stage.terms if each.term in self.places]:
                    self.model.stepper.load(stage, slots, changes)
                for term in terms:
                    at, scale = self.places[term]
                    found[at] = scale * read(term)
        return found

    def backward(self, weights: Array, accuracy: float) -> Dual:
        gradients: dict[Term, Partials] = {
            term: partial(term.adjoint, weights=scale * weights[at])
            for term, (at, scale) in self.places.items()
            if weights[at].any()
        }
        return self.here.derivative_of(gradients, self.here.solver(accuracy))

    def tables(self, accuracy: float) -> Iterator[tuple[Indices, Array]]:
        """Some residuals' indices, and their derivatives. Those of missing data do not come."""
        if self.data.has_losses:
            scales = self._read(((step, slots, None) for step, slots in self.here.forwards()), lambda term: term.scales)
        else:
            scales = np.concatenate([np.zeros(0), *(share * term.scales for term, (_, share) in self.places.items())])
        self.model.load(self.here)
        for indices, table in self.data.tables(self.here.backwards, accuracy):
            table *= scales[indices, None]
            yield indices, table

    def regularisation(self, direction: Primal) -> Dual:
        """The Hessian's action of the other terms."""
        return self.here.curvature_of(self.model.terms_of_controls.difference(self.places), direction)

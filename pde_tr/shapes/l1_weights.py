"""`L1` terms on a mesh that moves. Their kinks stay where they are among the unknowns, and their weights follow the shape.

Each is the integral of its weight times the nodal absolute values, which is a form in the shape and in those values.
"""

from itertools import groupby

import firedrake as fd
import numpy as np

from pde_tr.errors import ProblemError
from pde_tr.fem.forms import Variable
from pde_tr.fem.nodal import or_zeros
from pde_tr.objective.objective import Objective
from pde_tr.optimize.coupled import Coupled
from pde_tr.optimize.vectors import Array, Dual, Indices, Primal
from pde_tr.terms.l1_terms import L1Terms
from pde_tr.terms.term import FormTerm


class L1Weights:
    """Everything is on the mesh as it is now."""

    def __init__(self, model: Objective, terms: L1Terms, place: int) -> None:
        """`place` is that of the shape among the controls."""
        if isinstance(model.controls.l1, Coupled):
            raise ProblemError(
                "Shape: an L1 term couples its unknowns, as total variation does, and its solver would move the nodes "
                "freely. Write a smooth regulariser as a form."
            )
        self.terms, self.controls, self.place, forms = terms, model.controls, place, model.formulation
        self.shape = forms.controls[place]
        self.integrals: list[tuple[FormTerm, Variable, slice, Indices, Array]] = []
        """Each with its absolute values, its samples, and their nodes and durations."""
        first = 0
        for moving, group in groupby(terms.pieces, lambda each: each.moving):
            pieces = list(group)
            own = slice(first, first := first + sum(each.nodes.size for each in pieces))
            if moving:
                values = Variable(fd.Function(moving.space))
                forms.replacements[values.value.function] = values.value.function
                term = FormTerm(forms.form(moving.integral_of(values.value.function)), [self.shape, values])
                durations = np.concatenate([np.full(each.nodes.size, each.duration) for each in pieces])
                self.integrals.append((term, values, own, np.concatenate([each.nodes for each in pieces]), durations))

    def reweighted(self) -> L1Terms:
        weights = self.terms.lengths.weights.copy()
        for term, values, own, nodes, durations in self.integrals:
            weights[own] = durations * or_zeros(term.gradient(values), values.value.size)[nodes]
        return self.terms.with_weights(np.maximum(weights, 0.0))

    def derivative(self, point: Primal) -> Dual:
        """By the shape alone. That by the other controls is the feasible set's."""
        self._load(point)
        return self._by_shape([term.gradient(self.shape) for term, *_ in self.integrals])

    def hessian(self, point: Primal, direction: Primal) -> Dual:
        signs, rows = np.sign(self._load(point)), self.terms.lengths.rows
        block, motion = self.controls.split(direction)[self.place]
        self.shape.change.write(block.filled(motion, background=False))
        changes, forces = signs * rows.multiply(direction.array), np.zeros(signs.size)
        for term, values, own, nodes, durations in self.integrals:
            values.change.write(np.bincount(nodes, durations * changes[own], values.value.size))
            forces[own] = signs[own] * durations * or_zeros(term.hessian(values), values.value.size)[nodes]
        by_shape = self._by_shape([term.hessian(self.shape) for term, *_ in self.integrals])
        return by_shape + by_shape.like(rows.multiply(forces, transpose=True))

    def _load(self, point: Primal) -> Array:
        samples = self.terms.lengths.at(point.array)
        for _, values, own, nodes, durations in self.integrals:
            values.value.write(np.bincount(nodes, durations * np.abs(samples[own]), values.value.size))
        return samples

    def _by_shape(self, parts: list[Array | None]) -> Dual:
        whole = sum((or_zeros(each, self.shape.value.size) for each in parts), np.zeros(self.shape.value.size))
        return self.controls.dual(
            [whole if index == self.place else None for index in range(len(self.controls.blocks))]
        )

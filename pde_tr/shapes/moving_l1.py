"""`L1` terms on a mesh that moves. Their kinks stay where they are among the unknowns, and their sizes follow the shape.

A length is its vector's product with a unit vector. For fixed unit vectors, each term is a form in the shape. These
classes give all its derivatives but those by the other controls alone, which are the feasible set's.
"""

from collections.abc import Iterator, Sequence
from itertools import groupby

import firedrake as fd
import numpy as np
import ufl

from pde_tr.controls.block import Block
from pde_tr.fem.forms import Variable
from pde_tr.fem.nodal import add, or_zeros
from pde_tr.objective.objective import Objective
from pde_tr.optimize.lengths import ratio
from pde_tr.optimize.vectors import Array, Dual, Primal
from pde_tr.precision import NUMERICAL_ZERO
from pde_tr.problem.types import FunctionSpace
from pde_tr.terms.formulation import Formulation
from pde_tr.terms.l1_terms import L1Terms, MovingMeasure, MovingMoments, Piece
from pde_tr.terms.term import FormTerm


class MovingL1:
    """Everything is on the mesh as it is now."""

    def __init__(self, model: Objective, terms: L1Terms, place: int) -> None:
        """`place` is that of the shape among the controls."""
        self.terms, self.controls, self.place = terms, model.controls, place
        self.shape = model.formulation.controls[place]
        self.weighted: list[_Weighted] = []
        self.moments: list[tuple[_Moments, Piece, slice]] = []
        """For each piece, with its rows."""
        first = row = 0
        for moving, group in groupby(terms.pieces, lambda each: each.moving):
            pieces = list(group)
            own = slice(first, first := first + sum(each.nodes.size for each in pieces))
            if isinstance(moving, MovingMeasure):
                self.weighted.append(_Weighted(moving, pieces, own, model.formulation, self.shape))
            moments = _Moments(moving, model, self.shape) if isinstance(moving, MovingMoments) else None
            for piece in pieces:
                rows = slice(row, row := row + piece.offset.size)
                self.moments += [(moments, piece, rows)] if moments else []

    def terms_now(self) -> L1Terms:
        weights = self.terms.lengths.weights.copy()
        for each in self.weighted:
            weights[each.own] = each.at_samples(each.term.gradient(each.sizes))
        return self.terms.on_moved_mesh(np.maximum(weights, 0.0))

    def _units(self, terms: L1Terms, point: Primal) -> tuple[Array, Array]:
        """By row, with the reciprocal lengths. Both are zero at a kink. The nodal lengths are loaded."""
        lengths = terms.lengths
        sizes = lengths.of(vectors := lengths.at(point.array))
        for each in self.weighted:
            each.sizes.value.write(each.at_nodes(sizes))
        is_smooth = sizes > NUMERICAL_ZERO * lengths.reach(self.controls.space.largest(point.array))
        inverses = ratio(is_smooth.astype(float), sizes)[lengths.owners]
        return inverses * vectors, inverses

    def derivative(self, terms: L1Terms, point: Primal) -> Dual:
        units, _ = self._units(terms, point)
        parts = [each.term.gradient(self.shape) for each in self.weighted]
        for each, piece, rows in self.moments:
            each.load(piece, point, units[rows])
            parts = [add(*parts, each.term.gradient(self.shape))]
        return self._by_shape(add(*parts))

    def hessian(self, terms: L1Terms, point: Primal, direction: Primal) -> Dual:
        lengths, (units, inverses) = terms.lengths, self._units(terms, point)
        block, motion = self.controls.split(direction)[self.place]
        self.shape.change.write(block.filled(motion, background=False))
        changes, reweighted, parts = lengths.rows.multiply(direction.array), np.zeros(lengths.weights.size), []
        for each in self.weighted:
            each.sizes.change.write(each.at_nodes(lengths.dot(units, changes)))
            reweighted[each.own] = each.at_samples(each.term.hessian(each.sizes))
            parts.append(each.term.hessian(self.shape))
        found = Dual(lengths.rows.multiply(units * reweighted[lengths.owners], transpose=True), point.comm)
        for own, piece, rows in self.moments:
            own.load(piece, point, units[rows])
            by_shape, by_controls = own.hessian(piece, direction, changes[rows], units[rows], inverses[rows])
            parts, found = [add(*parts, by_shape)], found + by_controls
        return found + self._by_shape(add(*parts))

    def _by_shape(self, part: Array | None) -> Dual:
        return self.controls.dual([part if index == self.place else None for index in range(len(self.controls.blocks))])


def _variable(forms: Formulation, space: FunctionSpace) -> Variable:
    found = Variable(fd.Function(space))
    forms.replacements[found.value.function] = found.value.function
    return found


class _Weighted:
    """Samples at nodes, of which only the weights move: the integral of the weight times the nodal lengths."""

    def __init__(
        self, moving: MovingMeasure, pieces: Sequence[Piece], own: slice, forms: Formulation, shape: Variable
    ) -> None:
        self.sizes, self.own = _variable(forms, moving.space), own
        self.term = FormTerm(forms.form(moving.integral_of(self.sizes.value.function)), [shape, self.sizes])
        self.nodes = np.concatenate([each.nodes for each in pieces])
        self.durations = np.concatenate([np.full(each.nodes.size, each.instant.duration) for each in pieces])

    def at_nodes(self, by_sample: Array) -> Array:
        return np.bincount(self.nodes, self.durations * by_sample[self.own], self.sizes.value.size)

    def at_samples(self, by_node: Array | None) -> Array:
        return np.asarray(self.durations * or_zeros(by_node, self.sizes.value.size)[self.nodes])


class _Moments:
    """Samples that are integrals, as of a gradient or a jump: their form, tested with the unit vectors."""

    def __init__(self, moving: MovingMoments, model: Objective, shape: Variable) -> None:
        forms, (test,) = model.formulation, moving.form.arguments()
        self.moving, self.controls, self.shape = moving, model.controls, shape
        self.units = _variable(forms, test.function_space())
        self.variables = {each.value.function: _variable(forms, each.value.space) for each, *_ in moving.reads}
        ours = {old: new.value.function for old, new in (self.variables | {test: self.units}).items()}
        forms.replacements[moving.clock] = moving.clock
        self.term = FormTerm(forms.form(ufl.replace(moving.form, ours)), [shape, self.units, *self.variables.values()])

    def _reads(self, piece: Piece, vector: Primal | Dual) -> Iterator[tuple[Variable, Block, bool, Array, Array]]:
        """With the shares of the control's nodes in time, and a view of the vector that has a row for each."""
        for given, block, is_slope in self.moving.reads:
            shares = piece.instant.in_slope if is_slope else piece.instant.in_value
            by_node = np.bincount(np.minimum(list(shares), block.nodes - 1), list(shares.values()), block.nodes)
            table = dict(self.controls.split(vector))[block].reshape(block.nodes, block.spatial.size)
            yield self.variables[given.value.function], block.spatial, is_slope, by_node, table

    def _spread(self, piece: Piece, rows: Array) -> Array:
        whole = np.zeros(piece.kept.size)
        whole[piece.kept] = piece.instant.duration * rows
        return whole

    def load(self, piece: Piece, point: Primal, units: Array) -> None:
        self.moving.clock.assign(self.moving.time_of(piece.instant))
        self.units.value.write(self._spread(piece, units))
        for variable, block, is_slope, shares, table in self._reads(piece, point):
            variable.value.write(block.filled(shares @ table, background=not is_slope))
            variable.change.write(np.zeros(variable.change.size))

    def hessian(
        self, piece: Piece, direction: Primal, changes: Array, units: Array, inverses: Array
    ) -> tuple[Array | None, Dual]:
        """By the shape, and by the other controls. `changes` are the samples' on a mesh that stays."""
        owners = np.repeat(np.arange(piece.widths.size), piece.widths)

        def turn(moves: Array) -> None:
            along = np.bincount(owners, units * moves, piece.widths.size)[owners]
            self.units.change.write(self._spread(piece, inverses * (moves - along * units)))

        turn(moves := or_zeros(self.term.hessian(self.units), piece.kept.size)[piece.kept])
        by_controls = Dual(0 * direction.array, direction.comm)
        for variable, block, _, shares, table in self._reads(piece, by_controls):
            table += np.outer(shares, or_zeros(self.term.hessian(variable), variable.value.size)[block.index])
        turn(moves + changes)
        for variable, block, _, shares, table in self._reads(piece, direction):
            variable.change.write(block.filled(shares @ table, background=False))
        return self.term.hessian(self.shape), by_controls

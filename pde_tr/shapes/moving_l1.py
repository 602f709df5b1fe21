"""`L1` terms on a mesh that moves. Their kinks stay where they are among the unknowns, and their sizes follow the shape.

A length is its vector's product with a unit vector. For fixed unit vectors, each term is a form in the shape. These
classes give all its derivatives but those by the other controls alone, which are the feasible set's.
"""

from collections.abc import Iterator, Sequence
from itertools import groupby

import firedrake as fd
import numpy as np
import ufl

from pde_tr.backend.interface import Field
from pde_tr.controls.block import Block
from pde_tr.fem.affine import weighting_functions
from pde_tr.fem.forms import Variable
from pde_tr.fem.nodal import add, or_zeros
from pde_tr.objective.objective import Objective
from pde_tr.operators.operator import Composition
from pde_tr.optimize.lengths import ratio
from pde_tr.optimize.vectors import Array, Dual, Indices, Primal, total
from pde_tr.precision import NUMERICAL_ZERO
from pde_tr.problem.expressions import depends_on
from pde_tr.problem.types import FunctionSpace
from pde_tr.terms.chained_term import ChainedTerm
from pde_tr.terms.formulation import Formulation
from pde_tr.terms.l1_terms import L1Terms, MovingMeasure, MovingMoments, Piece
from pde_tr.terms.term import FormTerm, Term


class MovingL1:
    """Everything is on the mesh as it is now."""

    def __init__(self, model: Objective, terms: L1Terms, place: int) -> None:
        """`place` is that of the shape among the controls."""
        self.terms, self.controls, self.place = terms, model.controls, place
        self.shape, self.links = model.formulation.controls[place], model.links
        self.weighted: list[_Weighted] = []
        self.moments: list[tuple[_Moments, Piece, slice]] = []
        """For each piece, with its rows."""
        first = row = 0
        for moving, group in groupby(terms.pieces, lambda each: each.moving):
            pieces = list(group)
            own = slice(first, first := first + sum(each.nodes.size for each in pieces))
            if isinstance(moving, MovingMeasure):
                self.weighted.append(_Weighted(moving, pieces, own, model, self.shape))
            moments = _Moments(moving, model, self.shape) if isinstance(moving, MovingMoments) else None
            for piece in pieces:
                rows = slice(row, row := row + piece.offset.size)
                self.moments += [(moments, piece, rows)] if moments else []

    def terms_now(self, point: Primal) -> L1Terms:
        self.links.load(point)
        weights = self.terms.lengths.weights.copy()
        for each in self.weighted:
            weights[each.own] = each.weights()
        return self.terms.on_moved_mesh(np.maximum(weights, 0.0))

    def _units(self, terms: L1Terms, point: Primal) -> tuple[Array, Array, Array]:
        """By row, with the reciprocal lengths. Both are zero at a kink. And the lengths, by sample."""
        self.links.load(point)
        lengths = terms.lengths
        sizes = lengths.of(vectors := lengths.at(point.array))
        is_smooth = sizes > NUMERICAL_ZERO * lengths.reach(self.controls.space.largest(point.array))
        inverses = ratio(is_smooth.astype(float), sizes)[lengths.owners]
        return inverses * vectors, inverses, sizes

    def derivative(self, terms: L1Terms, point: Primal) -> Dual:
        units, _, sizes = self._units(terms, point)
        parts = [each.derivative(sizes[each.own]) for each in self.weighted]
        for each, piece, rows in self.moments:
            each.load(piece, point, units[rows])
            parts = [add(*parts, each.term.gradient(self.shape))]
        return self._by_shape(add(*parts))

    def hessian(self, terms: L1Terms, point: Primal, direction: Primal) -> Dual:
        lengths, (units, inverses, sizes) = terms.lengths, self._units(terms, point)
        block, motion = self.controls.split(direction)[self.place]
        self.shape.change.write(block.filled(motion, background=False))
        changes, reweighted, parts = lengths.rows.multiply(direction.array), np.zeros(lengths.weights.size), []
        for each in self.weighted:
            by_shape, reweighted[each.own] = each.hessian(sizes[each.own], lengths.dot(units, changes)[each.own])
            parts.append(by_shape)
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


def _term(model: Objective, form: ufl.Form, variables: Sequence[Variable], clock: fd.Constant) -> Term:
    """Data in the weight stay in space."""
    data = [(each, operator) for each, operator in model.links.still if depends_on(form, each.value.function)]
    model.formulation.replacements |= {each: each for each in (clock, *model.links.stand_ins.values())}
    outer = FormTerm(model.formulation.form(form), [*variables, *(each for each, _ in data)])
    return ChainedTerm(outer, Composition(data))


class _Weighted:
    """Samples at nodes, of which only the weights move.

    These share out the weight's integral as its integrals against some functions do: the basis, or the squares of that.
    So the term is that whole integral, times the mean of the nodal lengths by those shares.
    """

    def __init__(
        self, moving: MovingMeasure, pieces: Sequence[Piece], own: slice, model: Objective, shape: Variable
    ) -> None:
        space, self.functions = weighting_functions(moving.space)
        self.field, self.own, self.shape, self.clock = _variable(model.formulation, space), own, shape, moving.clock
        self.term = _term(model, moving.integral_of(self.field.value.function), [shape, self.field], moving.clock)
        self.nodes = np.concatenate([each.nodes for each in pieces])
        self.durations = np.concatenate([np.full(each.nodes.size, each.instant.duration) for each in pieces])
        is_timed = depends_on(moving.weight, moving.clock)
        times = [each.instant.value * is_timed for each in pieces]
        by_sample = np.repeat(times, [each.nodes.size for each in pieces])
        self.instants = {time: np.flatnonzero(by_sample == time) for time in times}
        self.size = Field(fd.Function(moving.space)).size
        self.sum = self._combined(np.ones(self.size))

    def _combined(self, by_node: Array, transpose: bool = False) -> Array:
        return by_node if self.functions is None else self.functions.multiply(by_node, transpose)

    def _field_of(self, by_sample: Array, at: Indices) -> Array:
        return self._combined(np.bincount(self.nodes[at], (self.durations * by_sample)[at], self.size).astype(float))

    def _by_sample(self, integrals: Array, at: Indices) -> Array:
        return np.asarray(self.durations[at] * self._combined(integrals, transpose=True)[self.nodes[at]])

    def _total(self, values: Array) -> float:
        return float(total(self.field.value.comm, values.sum()))

    def _each_time(self) -> Iterator[tuple[Indices, Array, float, float]]:
        """Its samples, the weight's integrals against the field's basis, the sum of the shares, and the whole over that."""
        for time, at in self.instants.items():
            self.clock.assign(time)
            integrals = or_zeros(self.term.gradient(self.field), self.sum.size)
            shares = self._total(integrals * self.sum) or 1.0
            yield at, integrals, shares, self._total(integrals) / shares

    def weights(self) -> Array:
        found = np.zeros(self.nodes.size)
        for at, integrals, _, scale in self._each_time():
            found[at] = scale * self._by_sample(integrals, at)
        return found

    def _load(self, lengths: Array, integrals: Array, shares: float, scale: float) -> Array:
        """Loads the term's derivative by the integrals. Returns the lengths less their mean."""
        mean = self._total(integrals * lengths) / shares
        self.field.value.write(scale * (surplus := lengths - mean * self.sum) + mean)
        return surplus

    def derivative(self, sizes: Array) -> Array | None:
        found = None
        for at, integrals, shares, scale in self._each_time():
            self._load(self._field_of(sizes, at), integrals, shares, scale)
            found = add(found, self.term.gradient(self.shape))
        return found

    def hessian(self, sizes: Array, changes: Array) -> tuple[Array | None, Array]:
        """By the shape, and the change of the `weights`."""
        found, reweighted = None, np.zeros(self.nodes.size)
        for at, integrals, shares, scale in self._each_time():
            surplus, growth = (
                self._load(self._field_of(sizes, at), integrals, shares, scale),
                self._field_of(changes, at),
            )
            moves = or_zeros(self.term.hessian(self.field), self.sum.size)
            of_scale = self._total(moves * (1 - scale * self.sum)) / shares
            of_mean = self._total(moves * surplus + integrals * growth) / shares
            self.field.change.write(of_scale * surplus + scale * (growth - of_mean * self.sum) + of_mean)
            reweighted[at] = self._by_sample(of_scale * integrals + scale * moves, at)
            found = add(found, self.term.hessian(self.shape))
        return found, reweighted


class _Moments:
    """Samples that are integrals, as of a gradient or a jump: their form, tested with the unit vectors."""

    def __init__(self, moving: MovingMoments, model: Objective, shape: Variable) -> None:
        forms, (test,) = model.formulation, moving.form.arguments()
        self.moving, self.controls, self.shape = moving, model.controls, shape
        self.units = _variable(forms, test.function_space())
        self.variables = {each.value.function: _variable(forms, each.value.space) for each, *_ in moving.reads}
        ours = {old: new.value.function for old, new in (self.variables | {test: self.units}).items()}
        self.term = _term(
            model, ufl.replace(moving.form, ours), [shape, self.units, *self.variables.values()], moving.clock
        )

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

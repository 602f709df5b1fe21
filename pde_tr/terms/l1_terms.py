"""A problem's `L1` terms, as lengths of vectors that are affine in the optimiser's unknowns."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cache

import firedrake as fd
import numpy as np
import ufl
from scipy import sparse

from pde_tr.controls.block import Block
from pde_tr.controls.controls import Controls
from pde_tr.errors import ProblemError
from pde_tr.fem.affine import Samples, sampler
from pde_tr.fem.forms import Variable, along, differentiate, on_mesh, rate_of
from pde_tr.fem.gram import measures
from pde_tr.operators.shape_data import with_stand_ins
from pde_tr.optimize.coupled import Coupled
from pde_tr.optimize.lengths import Lengths
from pde_tr.optimize.orthants import Orthants
from pde_tr.optimize.plateaus import Anchors
from pde_tr.optimize.vectors import Array, Indices, Mask, Primal, count, total
from pde_tr.problem.expressions import as_expression, depends_on, functions_in, time_derivatives
from pde_tr.problem.shape_checks import is_held, shape_of
from pde_tr.problem.statement import L1, Statement, as_list
from pde_tr.problem.time_grid import own_grid, trapezoid_weights
from pde_tr.problem.types import Expr, FunctionSpace, Mesh, Sparse
from pde_tr.solvers.rows import SparseRows


@dataclass(frozen=True, eq=False)
class MovingMeasure:
    """Of a term on a `Shape`'s mesh, with the space at whose nodes it is sampled."""

    weight: Expr
    measure: ufl.Measure
    space: FunctionSpace
    clock: fd.Constant

    def integral_of(self, values: fd.Function) -> ufl.Form:
        is_inner = self.measure.integral_type().startswith("interior_facet")
        return self.weight * (values("+") if is_inner else values) * self.measure


@dataclass(frozen=True, eq=False)
class MovingMoments:
    """Of a term on a `Shape`'s mesh whose samples are integrals, and so change with the cells."""

    form: ufl.Form
    reads: Sequence[tuple[Variable, Block, bool]]
    """Its variables, each with its control, and whether it is that one's slope."""
    clock: fd.Constant
    sample: Callable[[], Samples]

    def time_of(self, instant: "Instant") -> float:
        return instant.value * depends_on(self.form, self.clock)

    def at(self, time: float) -> Samples:
        self.clock.assign(time)
        return self.sample()


@dataclass(frozen=True)
class Piece:
    """Of one term, on one measure, at one time."""

    place: int
    rows: Sparse
    offset: Array
    widths: Indices
    weights: Array
    nodes: Indices
    """The numbers of the samples that count."""
    kept: Mask
    """Their rows."""
    instant: "Instant"
    columns: Sequence[tuple[int, float, Indices]]
    """For each of the controls' nodes in time that it reads: which of the samples' matrices, its share and its unknowns."""
    moving: MovingMeasure | MovingMoments | None = None


@dataclass(frozen=True)
class Instant:
    """A point of the quadrature in time, with the shares of the grid's nodes in a control's value and in its slope."""

    value: float
    duration: float
    in_value: dict[int, float]
    in_slope: dict[int, float] = field(default_factory=dict)


class L1Terms:
    def __init__(
        self, controls: Controls, problems: Sequence[Statement], stand_ins: Mapping[fd.Function, fd.Function]
    ) -> None:
        """The `stand_ins` of some data hold their values at the nodes of a mesh that moves."""
        self.controls, self.comm, self.stand_ins = controls, controls.comm, stand_ins
        sizes = self.comm.allgather(sum(block.size for block in controls.blocks))
        self.first, self.size, self.columns = sum(sizes[: self.comm.rank]), sizes[self.comm.rank], sum(sizes)
        listed = [
            (problem, term, is_final)
            for problem in problems
            for is_final, terms in enumerate((problem.objective, problem.final_objective))
            for term in as_list(terms)
        ]
        self.count = len(listed)
        self.pieces = [
            piece
            for place, (problem, term, is_final) in enumerate(listed)
            if isinstance(term, L1)
            for piece in self._pieces(place, problem, term, bool(is_final))
        ]
        self._stack(self.pieces)

    def _stack(self, pieces: Sequence[Piece]) -> None:
        self.rows = sparse.vstack([each.rows for each in pieces], format="csr").sorted_indices()
        self.places = np.concatenate([np.full(each.widths.size, each.place) for each in pieces])
        tables = (np.concatenate([getattr(each, name) for each in pieces]) for name in ("offset", "widths", "weights"))
        self.lengths = Lengths(SparseRows(self.rows, self.size, self.comm), *tables)

    def values(self, point: Primal) -> Array:
        """For each term of the objective, and zero for those of other kinds."""
        lengths = self.lengths
        return np.asarray(
            total(
                self.comm, np.bincount(self.places, lengths.weights * lengths.of(lengths.at(point.array)), self.count)
            )
        )

    def on_moved_mesh(self, weights: Array) -> "L1Terms":
        """With these weights, and with the moments as they are now."""
        found, sampled = copy(self), cache(MovingMoments.at)

        def renewed(piece: Piece) -> Piece:
            if not isinstance(piece.moving, MovingMoments):
                return piece
            samples = sampled(piece.moving, piece.moving.time_of(piece.instant))
            return replace(
                piece, rows=self._rows(samples, piece.columns)[piece.kept], offset=samples.values[piece.kept]
            )

        if any(isinstance(each.moving, MovingMoments) for each in self.pieces):
            found._stack(list(map(renewed, self.pieces)))
        found.lengths = replace(found.lengths, weights=weights)
        return found

    def nonsmooth(self) -> Orthants | Coupled:
        rows, lengths, entries = self.rows, self.lengths, np.diff(self.rows.indptr)
        alone = np.flatnonzero(entries == 1)
        unknowns = rows.indices[rows.indptr[alone]] - self.first
        alone, unknowns = (each[(unknowns >= 0) & (unknowns < self.size)] for each in (alone, unknowns))
        factors = rows.data[rows.indptr[alone]]
        anchors = Anchors(alone, unknowns, -lengths.offset[alone] / factors + 0.0)
        is_coupling = entries > 0
        is_coupling[alone] = lengths.widths[lengths.owners[alone]] > 1
        if count(self.comm, is_coupling):
            return Coupled(lengths, anchors)
        return Orthants.of(
            self.size, unknowns, anchors.values, lengths.weights[lengths.owners[alone]] * np.abs(factors)
        )

    def _pieces(self, place: int, problem: Statement, term: L1, is_final: bool) -> Iterator[Piece]:
        blocks = [block for block in self.controls.blocks if block.control.function in functions_in(term.expression)]
        mesh, clock = _mesh_of(term, blocks), fd.Constant(0.0)
        rates = time_derivatives(term.expression)
        values = {Variable(block.control.function): block for block in blocks}
        slopes = {Variable(block.control.function): block for block in blocks if rates and block.times is not None}
        for variable, block in (values | slopes).items():
            variable.value.write(block.spatial.filled(np.zeros(block.spatial.size), variable in values))
        own = {each.original: each.value.function for each in values} | (
            {problem.time.t: clock} if problem.time else {}
        )
        chain = [(each.original, each.value.function) for each in slopes]
        rated = {each: rate_of(each.ufl_operands[0], chain, problem.time.t, mesh) for each in rates}
        expression = _moved(ufl.replace(term.expression, rated), own | {each: each for _, each in chain}, mesh)
        weight = (
            _moved(term.weight, own, mesh) if isinstance(term.weight, ufl.core.expr.Expr) else fd.Constant(term.weight)
        )
        pairs = [pair for pair in (values | slopes).items() if differentiate(expression, along(pair[:1])) is not None]
        varies = depends_on(expression, clock) or depends_on(weight, clock)
        numbering = [self._numbering(block) for _, block in pairs]
        for measure in measures(term.measure, mesh):
            if measure.subdomain_id() != "everywhere" and not fd.assemble(fd.Constant(1.0) * measure):
                raise ProblemError("L1's measure is empty. Check its label against the mesh's.")
            # A node whose weight is zero here may move to where it is not.
            moves = (shape := shape_of(problem)) is not None and not is_held(measure, shape)
            moving: MovingMeasure | MovingMoments | None = None
            at_rest = fd.Constant(1.0) if moves else weight
            variables = [variable for variable, _ in pairs]
            sample, samples = sampler(expression, at_rest, measure, variables), None
            for time in _steps(blocks, is_final) if rates else _times(problem, blocks, varies, is_final):
                if samples is None or varies:
                    clock.assign(time.value)
                    samples = sample()
                    self._check(samples, weight, measure)
                if moves and moving is None:
                    now = (
                        _moved(with_stand_ins(term.weight, self.stand_ins), own, mesh)
                        if functions_in(term.weight)
                        else weight
                    )
                    if samples.nodes is not None:
                        moving = MovingMeasure(now, measure, samples.nodes, clock)
                    else:
                        weighted = sampler(expression, now, measure, variables)
                        reads = [(*each, each[0] in slopes) for each in pairs]
                        moving = MovingMoments(weighted().moments, reads, clock, weighted)
                columns = [
                    (index, share, first + node * stride)
                    for index, (variable, (first, stride)) in enumerate(zip(variables, numbering, strict=True))
                    for node, share in (time.in_value if variable in values else time.in_slope).items()
                ]
                yield replace(self._piece(place, samples, columns, time), moving=moving)

    def _numbering(self, block: Block) -> tuple[Indices, Indices]:
        """For all ranks' entries of a control's `Function`: the unknown at the first time or -1, and the stride in time."""
        spatial, blocks = block.spatial, list(self.controls.blocks)
        table = np.zeros((2, spatial.values.size), dtype=int) - [[1], [0]]
        start = self.first + sum(each.size for each in blocks[: blocks.index(block)])
        table[0, spatial.index], table[1, spatial.index] = (
            start + np.arange(spatial.size),
            spatial.size * (block.nodes > 1),
        )
        first, stride = np.concatenate(self.comm.allgather(table), axis=1)
        return first, stride

    def _check(self, samples: Samples, weight: Expr, measure: ufl.Measure) -> None:
        tables = [samples.values, samples.weights, *(each.data for each in samples.matrices)]
        if count(self.comm, ~np.isfinite(np.concatenate(tables))):
            raise ProblemError("L1's expression or weight is not finite everywhere. Check its data.")
        if not isinstance(weight, fd.Constant) and fd.assemble(ufl.max_value(-weight, 0.0) * measure) > 0:
            raise ProblemError("L1's weight is negative somewhere. Give one of at least 0, so that the term is convex.")

    def _rows(self, samples: Samples, columns: Sequence[tuple[int, float, Indices]]) -> Sparse:
        rows = sparse.csr_matrix((samples.values.size, self.columns))
        for index, share, unknowns in columns:
            entries = (share * samples.matrices[index]).tocoo()
            kept = (unknowns[entries.col] >= 0) & (entries.data != 0)
            rows = rows + sparse.csr_matrix(
                (entries.data[kept], (entries.row[kept], unknowns[entries.col[kept]])), rows.shape
            )
        return rows

    def _piece(
        self, place: int, samples: Samples, columns: Sequence[tuple[int, float, Indices]], time: Instant
    ) -> Piece:
        """Samples that count for nothing are left out."""
        rows = self._rows(samples, columns)
        owners = np.repeat(np.arange(samples.weights.size), samples.values.size // max(samples.weights.size, 1))
        kept = (samples.weights[owners] > 0) & ((np.diff(rows.indptr) > 0) | (samples.values != 0))
        widths = np.bincount(owners[kept], minlength=samples.weights.size)
        nodes = np.flatnonzero(widths)
        weights = time.duration * samples.weights[nodes]
        return Piece(place, rows[kept], samples.values[kept], widths[nodes], weights, nodes, kept, time, columns)


def _mesh_of(term: L1, blocks: Sequence[Block]) -> Mesh:
    """That of the fields. Numbers belong to any mesh."""
    fields = [block.mesh for block in blocks if not block.spatial.is_number]
    return next(iter(fields), None) or measures(term.measure, blocks[0].mesh)[0].ufl_domain()


def _moved(expression: Expr, own: dict[Expr, Expr], mesh: Mesh) -> Expr:
    data = {each: on_mesh(each, mesh) for each in functions_in(expression) if each not in own}
    return ufl.replace(as_expression(expression), data | own)


def _times(problem: Statement, blocks: Sequence[Block], varies: bool, is_final: bool) -> list[Instant]:
    """The nodes in time that count, with their times and their weights in the scheme's own quadrature."""
    if problem.time is None:
        return [Instant(0.0, 1.0, {0: 1.0})]
    in_time = next((block for block in blocks if block.times is not None), None)
    times = own_grid(problem.time) if in_time is None or in_time.times is None else in_time.times
    if is_final or not (in_time or varies):
        return [Instant(times[-1], 1.0 if is_final else times[-1] - times[0], {len(times) - 1: 1.0})]
    durations = in_time.durations if in_time else trapezoid_weights(times)
    if durations.min() < 0:  # a scheme with negative weights would make the term concave
        durations = trapezoid_weights(times)
    return [Instant(times[node], each, {node: 1.0}) for node, each in enumerate(durations) if each > 0]


def _steps(blocks: Sequence[Block], is_final: bool) -> list[Instant]:
    """The middle of each step, which is exact for a control's slope."""
    times = next(block.times for block in blocks if block.times is not None)
    steps = [
        Instant(times[n] + length / 2, length, {n: 0.5, n + 1: 0.5}, {n: -1 / length, n + 1: 1 / length})
        for n, length in enumerate(np.diff(times))
    ]
    return [Instant(times[-1], 1.0, {len(steps): 1.0}, steps[-1].in_slope)] if is_final else steps

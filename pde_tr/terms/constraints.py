"""A constraint on one level: its bounds at each node in space and time, and the terms that stand for it in the objective."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import ufl
from scipy import sparse
from ufl.algorithms import extract_type

from pde_tr.controls.block import Block
from pde_tr.controls.controls import Controls
from pde_tr.errors import ProblemError
from pde_tr.fem.forms import Variable
from pde_tr.fem.gram import form_matrix, norm_form, support
from pde_tr.fem.matrices import Matrix
from pde_tr.fem.nodal import add, nodal_reader, node_namer, or_zeros
from pde_tr.operators.operator import Chained
from pde_tr.optimize.augmented_lagrangian import AugmentedLagrangian
from pde_tr.optimize.polytope import Normals
from pde_tr.optimize.space import lumped
from pde_tr.optimize.vectors import Array, Indices, Mask, count, total
from pde_tr.problem.expressions import depends_on, is_number_space
from pde_tr.problem.parts import constrained
from pde_tr.problem.statement import Constraint, Control, Statement, as_list, controls_of
from pde_tr.problem.time_grid import trapezoid_weights
from pde_tr.problem.types import Comm
from pde_tr.terms.constrained_values import Integral, Observed, at_nodes
from pde_tr.terms.formulation import Formulation
from pde_tr.terms.term import FormTerm, Term

FIELD_TOLERANCE, NUMBER_TOLERANCE = 1e-4, 1e-6  # the defaults, of how much the constrained quantity varies
# [tuned] A value within a step is an order less accurate than one at a node, and nearly depends on its neighbours. Its last
# digit would take the stiffest penalties, and mean nothing.
INNER_STRICTNESS = 0.1

if TYPE_CHECKING:
    from pde_tr.equations.in_time.formulation import TimeFormulation


@dataclass(frozen=True, eq=False)
class Penalty:
    """How a constraint enters the objective. Without weights, it is the Lagrangian's own term."""

    weights: Array
    """One for each component."""
    multipliers: Array
    """Densities, positive at an upper bound and negative at a lower one."""
    is_asked: bool = False
    """Whether it is to enter even if the constraint is held exactly, and so needs no term."""


@dataclass(frozen=True, eq=False)
class Row:
    """A number that is `offset` plus `normal` times the controls' unknowns. If it varies in time, a row for each time;
    for a field, one for each time and each of all ranks' nodes."""

    normal: Normals
    offset: Any


class Limit:
    row: Row | None = None
    """If it is linear and held exactly, with no penalty."""
    is_geometric = False
    """Whether it is an integral of a shape's geometry alone, or keeps a boundary in its plane. That too is held exactly."""
    nodes: Indices | slice = slice(None)
    """Those of its times that are nodes of the time grid."""
    grid: Array | None = None
    """The time grid, if it has a control's slope. Its times are then the middles of the steps."""
    strictness: Array | float = 1.0
    """By time: the share of a defect that counts."""

    @property
    def is_exact(self) -> bool:
        return self.row is not None or self.is_geometric

    def __init__(self, stated: Constraint, name: str, forms: Formulation, times: Array | None = None) -> None:
        self.stated, self.name, self.times, self.comm = stated, name, times, forms.mesh.comm
        self.is_cubic = stated.penalty == "moreau-yosida"
        target, inner = forms.lowered(constrained(stated))
        variables = [*forms.variables, *inner.outputs]
        if isinstance(target, ufl.Form):
            outer: Observed = Integral(forms.form(target), variables, forms.mesh)
        else:
            outer = at_nodes(forms.at_nodes(target), stated.measure, variables, forms.mesh)
        self.observed = Chained(outer, inner) if inner else outer
        self.forms = forms
        self.space = self.observed.space
        self.is_number = is_number_space(self.space)
        self.weights = self._weights()
        self.lower, self.upper = (
            self._bound(forms, key, missing) for key, missing in (("lower", -np.inf), ("upper", np.inf))
        )
        if count(self.comm, ~(self.lower <= self.upper)):
            raise ProblemError(f"{name}: lower is not at or below upper everywhere. Correct or swap the bounds.")
        self.durations = np.ones(1) if times is None else trapezoid_weights(times)
        self.components = 1 if self.is_number else self.space.block_size
        self.unpenalised = Penalty(np.zeros(self.components), np.zeros((len(self.durations), self.weights.size)))
        self.terms = [LimitTerm(self, node) for node in range(len(self.durations))]

    @cached_property
    def controls_read(self) -> list[Control]:
        forms = getattr(self, "forms", None)  # a tape's constraint may have none
        controls = controls_of(forms.problem) if forms else []
        return [each for each in controls if depends_on(constrained(self.stated), each.function)]

    @cached_property
    def mass(self) -> Matrix:
        return form_matrix(norm_form("L2", self.space, self.stated.measure))

    def _weights(self) -> Array:
        if self.is_number:
            return np.ones(int(self.comm.rank == 0))
        diagonal = self.mass.diagonal() * support(self.mass)
        if count(self.comm, diagonal > 0) == 0:
            raise ProblemError(f"{self.name}: its measure is empty. Check the label against the mesh's.")
        return lumped(self.comm, diagonal, self.mass.multiply)

    def _bound(self, forms: Formulation, key: str, missing: float) -> Array:
        value, what = getattr(self.stated, key), f"{self.name}: {key}"
        times = np.zeros(1) if self.times is None else self.times
        table = forms.over_time(value, times, lambda each: nodal_reader(each, self.space, what, missing))
        return np.where(self.weights > 0, table, missing)

    def maxima(self, table: Array) -> Array:
        """Of each component, over all nodes."""
        return np.max(self.comm.allgather(table.reshape(-1, self.components).max(axis=0, initial=-np.inf)), axis=0)

    def integrals(self, table: Array) -> Array:
        """Of each component, over space and time."""
        return total(self.comm, (self.durations @ table * self.weights).reshape(-1, self.components).sum(axis=0))

    def pieces(self, penalty: Penalty, values: Array, at: int | slice = slice(None)) -> tuple[Array, Array, Array]:
        """The penalty's density at these values of the nodes `at` in time, and its first two derivatives."""
        lower, upper, multipliers = self.lower[at], self.upper[at], penalty.multipliers[at]
        if not penalty.weights.any():
            return multipliers * _slack(values, multipliers, lower, upper), multipliers, 0 * values
        weight = np.tile(penalty.weights, self.weights.size // self.components)
        if self.is_cubic:
            excess = values - np.clip(values, lower, upper)
            return weight * np.abs(excess) ** 3, 3 * weight * excess * np.abs(excess), 6 * weight * np.abs(excess)
        term = AugmentedLagrangian(values, lower, upper, multipliers, weight)
        return term.density, term.estimates, term.curvature

    def affine_term(self) -> FormTerm | None:
        """Its form, if that is one number with no second derivative by the state and the controls."""
        if not isinstance(self.observed, Integral):
            return None
        term, variables = self.observed.term, self.observed.variables
        # A step function has no second derivative either.
        parts = [*map(term.gradient_form, variables), *extract_type(term.form, ufl.classes.Condition)]
        return None if any(depends_on(part, each.value.function) for part in parts for each in variables) else term

    def linear_in(self, controls: Controls, originals: Sequence[object]) -> Row | None:
        """From its form, if that is affine and has no other variable than these controls of the user."""
        if (term := self.affine_term()) is None:
            return None
        blocks = {id(each): block for each, block in zip(originals, controls.blocks, strict=True)}
        read = {each: blocks.get(id(each.original)) for each in term.variables if term.gradient_form(each) is not None}
        if None in read.values():
            return None
        own = {variable: block for variable, block in read.items() if block is not None}
        if self.times is None or not cast("TimeFormulation", self.forms).varies(term.form):
            parts, offset = self._linearised(term, own)
            by_block = {own[variable]: part for variable, part in parts.items()}
            return Row(controls.dual([by_block.get(block) for block in controls.blocks]).array, offset)
        normals, offsets = [], []
        for node, time in enumerate(self.times):
            self.set_time(time)
            parts, offset = self._linearised(term, own)
            rows = {block: sparse.csr_array((1, block.size)) for block in controls.blocks}
            for variable, block in own.items():
                for at, share in self.shares(variable, node).items():
                    rows[block] += _at_node(block, at, share * parts[variable])
            normals.append(sparse.hstack(list(rows.values())))
            offsets.append(offset)
        return Row(sparse.vstack(normals, format="csr"), np.array(offsets))

    def set_time(self, time: float) -> None:
        cast("TimeFormulation", self.forms).clock[0] = time

    def shares(self, variable: Variable, index: int) -> dict[int, float]:
        """Of the nodes in time, in a control's value or slope at one of our times."""
        if self.grid is None:
            return {index: 1.0}
        if variable in self.forms.controls:
            return {index: 0.5, index + 1: 0.5}
        return {index: -1 / self.durations[index], index + 1: 1 / self.durations[index]}

    def _linearised(self, term: FormTerm, blocks: dict[Variable, Block]) -> tuple[dict[Variable, Array], float]:
        """Its derivative by each control's `Function` or slope, and its value where the unknowns are zero."""
        saved = {variable: variable.value.read() for variable in blocks}
        for variable, block in blocks.items():
            variable.value.write(block.spatial.filled(np.zeros(block.spatial.size), variable in self.forms.controls))
        parts = {each: or_zeros(term.gradient(each), each.value.size) for each in blocks}
        offset = term.value()
        for variable, values in saved.items():
            variable.value.write(values)
        return parts, offset

    def load(self, penalty: Penalty) -> None:
        """Let the terms see it, as the forms see a control."""
        for term in self.terms:
            term.penalty = penalty

    def met(self, penalty: Penalty) -> "Constrained":
        """What the last evaluation found."""
        return Constrained(self, penalty, np.array([term.values for term in self.terms]))

    def set_nodes(self, is_node: Mask) -> None:
        """Says which times are nodes of the grid. An equality at the others too would ask more than a control can meet."""
        self.nodes, self.strictness = np.flatnonzero(is_node), np.where(is_node, 1.0, INNER_STRICTNESS)[:, None]
        is_spared = (self.lower == self.upper) & ~is_node[:, None]
        self.lower[is_spared], self.upper[is_spared] = -np.inf, np.inf

    def set_steps(self, grid: Array) -> None:
        """Says that it holds once on each step of this grid. Each node counts with the step that ends there."""
        self.grid, self.durations, self.nodes = grid, np.diff(grid), np.append(0, np.arange(len(grid) - 1))

    def leave_out_start(self) -> None:
        """A limit on the controls alone stays, since the first step reads their values there."""
        if depends_on(constrained(self.stated), self.forms.problem.state):
            self.lower[0], self.upper[0] = -np.inf, np.inf


def _at_node(block: Block, node: int, derivative: Array) -> sparse.csr_array:
    """As a row on the block's unknowns. A control that is fixed in time has one node."""
    values = derivative[block.spatial.index]
    columns = np.flatnonzero(values)
    first = node * block.spatial.size * (block.times is not None)
    return sparse.csr_array((values[columns], first + columns, [0, columns.size]), (1, block.size))


class NumberLimit(Limit):
    """On a number that no form gives, and that may have no mesh."""

    def __init__(self, stated: Constraint, name: str, comm: Comm) -> None:
        self.stated, self.name, self.times, self.comm, self.space = stated, name, None, comm, None
        self.is_cubic, self.is_number, self.components = stated.penalty == "moreau-yosida", True, 1
        self.weights, self.durations = self._weights(), np.ones(1)
        lower, upper = (
            missing if each is None else float(cast(float, each))
            for each, missing in ((stated.lower, -np.inf), (stated.upper, np.inf))
        )
        if not lower <= upper:
            raise ProblemError(f"{name}: lower is not at or below upper. Correct or swap the bounds.")
        self.lower, self.upper = (np.full((1, self.weights.size), each) for each in (lower, upper))
        self.unpenalised, self.terms = Penalty(np.zeros(1), np.zeros_like(self.lower)), []


@dataclass(frozen=True, eq=False)
class Constrained:
    """A constraint at one solution."""

    limit: Limit
    penalty: Penalty
    values: Array

    @cached_property
    def estimates(self) -> Array:
        """The multipliers for which the penalised objective's derivative is the Lagrangian's."""
        return self.limit.pieces(self.penalty, self.values)[1]

    @cached_property
    def excess(self) -> Array:
        return self.limit.strictness * np.abs(self.values - np.clip(self.values, self.limit.lower, self.limit.upper))

    @cached_property
    def violations(self) -> Array:
        """By component, as are the `defects` and `sizes`."""
        return np.maximum(self.limit.maxima(self.excess), 0.0)

    @cached_property
    def defects(self) -> Array:
        """The violation; or, if that is more, the distance from a bound that has a multiplier."""
        return np.maximum(self.violations, self.limit.maxima(self.limit.strictness * np.abs(self._slack)))

    @cached_property
    def sizes(self) -> Array:
        """Of the bounds."""
        bounds = np.concatenate([self.limit.lower, self.limit.upper])
        return self.limit.maxima(np.where(np.isfinite(bounds), np.abs(bounds), 0.0))

    @property
    def misses(self) -> Array:
        """How far each value is beyond its bound, or short of one that has a multiplier; signed as a multiplier."""
        beyond = self.values - np.clip(self.values, self.limit.lower, self.limit.upper)
        return np.where(beyond != 0, beyond, -self._slack)

    @property
    def penalised(self) -> Array:
        """The penalty's term at each node in time."""
        limit = self.limit
        return total(limit.comm, limit.durations * (limit.pieces(self.penalty, self.values)[0] @ limit.weights))

    @property
    def priced(self) -> Array:
        """The Lagrangian's term at each node in time."""
        return total(self.limit.comm, self.limit.durations * (self.estimates * self._slack @ self.limit.weights))

    @property
    def _slack(self) -> Array:
        return _slack(self.values, self.estimates, self.limit.lower, self.limit.upper)

    def worst_place(self, component: int) -> str:
        limit, worst, place = self.limit, self.violations[component], None
        excess = self.excess[:, component :: limit.components]
        describe = (lambda entry: "") if limit.is_number else node_namer(limit.space)
        if excess.size and excess.max() == worst:
            node, entry = np.unravel_index(excess.argmax(), excess.shape)
            place = describe(int(entry) * limit.components) + (
                "" if limit.times is None else f" at t = {limit.times[node]:g}"
            )
        place = next(each for each in limit.comm.allgather(place) if each is not None)
        return f"{limit.name} is violated by {worst:.3g}{place}"


def _slack(values: Array, multipliers: Array, lower: Array, upper: Array) -> Array:
    return np.where(multipliers > 0, values - upper, np.where(multipliers < 0, values - lower, 0.0))


class LimitTerm(Term):
    """A constraint's penalty at one time."""

    def __init__(self, limit: Limit, node: int) -> None:
        self.limit, self.node, self.observed, self.penalty = limit, node, limit.observed, limit.unpenalised
        self.values, self.is_pointwise = np.zeros(limit.weights.size), not limit.is_number

    def _pieces(self, values: Array) -> list[Array]:
        return [self.limit.weights * piece for piece in self.limit.pieces(self.penalty, values, self.node)]

    def value(self) -> float:
        self.values = self.observed.value()
        return float(total(self.limit.comm, self._pieces(self.values)[0].sum()))

    def gradient(self, variable: Variable) -> Array | None:
        slope = self._pieces(self.observed.value())[1]
        return self.observed.adjoint(variable, slope) if count(self.limit.comm, slope != 0) else None

    def hessian(self, variable: Variable) -> Array | None:
        _, slope, curvature = self._pieces(self.observed.value())
        if not count(self.limit.comm, (slope != 0) | (curvature != 0)):
            return None
        return add(
            self.observed.adjoint(variable, curvature * self.observed.tangent()),
            self.observed.second_adjoint(variable, slope),
        )


def named_constraints(problem: Statement) -> list[tuple[str, Constraint]]:
    stated = as_list(problem.constraints)
    return [
        (f"constraints[{index}]" if len(stated) > 1 else "the constraint", each) for index, each in enumerate(stated)
    ]


def limits_of(forms: Formulation, problem: Statement | None = None) -> list[Limit]:
    """The forms' own, or those of an experiment that shares them."""
    return [Limit(each, name, forms) for name, each in named_constraints(problem or forms.problem)]


def loaded(limits: Sequence[Limit], penalties: Sequence[Penalty]) -> Sequence[Penalty]:
    """Loads the penalties, or none, and returns them."""
    pairs = zip(limits, penalties or [limit.unpenalised for limit in limits], strict=True)
    penalties = [limit.unpenalised if limit.row and not each.is_asked else each for limit, each in pairs]
    for limit, penalty in zip(limits, penalties, strict=True):
        limit.load(penalty)
    return penalties

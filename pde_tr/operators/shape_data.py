"""Data in `Function`s, beside a `Shape`. Materials move with their cells, and all other data stay where they are in space."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_type

from pde_tr.backend.changes import version
from pde_tr.backend.interface import Field, interpolator, owned_nodes
from pde_tr.errors import ProblemError
from pde_tr.fem.data import has_gaps
from pde_tr.fem.fitting import ranges
from pde_tr.fem.forms import Variable
from pde_tr.fem.gram import cell_volumes
from pde_tr.fem.nodal import add
from pde_tr.fem.reference_element import has_point_values
from pde_tr.fem.sampling import LinearSamples, SmoothSamples
from pde_tr.fem.transfer import Prolongations
from pde_tr.operators.operator import Operator
from pde_tr.optimize.vectors import Array, Mask, count, largest
from pde_tr.precision import CELL_ROUND_OFF
from pde_tr.problem.expressions import boundary_value, mesh_of
from pde_tr.problem.shape_checks import data_fields, is_held, shape_of, symbolic_parts
from pde_tr.problem.statement import Statement, as_list

MOST_MATERIALS = 64  # each costs a pass over the facets at every step
SOURCES: WeakKeyDictionary[fd.Function, fd.Function] = WeakKeyDictionary()
"""For data that have been carried to a new mesh, the user's own. They reach further, and have lost nothing."""


@dataclass(frozen=True)
class ShapeData:
    materials: list[fd.Function]
    """Constant in each cell, with few values."""
    still: list[fd.Function]
    """Those that stay in space. Data that are uniform, or are read only where nothing moves, are in neither list."""

    @classmethod
    def of(cls, problems: Sequence[Statement]) -> "ShapeData":
        found = cls([], [])
        for function in dict.fromkeys(each for problem in problems for each in _read_where_nodes_move(problem)):
            is_ours = function not in SOURCES and mesh_of(function) is mesh_of(problems[0].state)
            if is_ours and all(_is_uniform(each) or len(_values(each)) for each in function.subfunctions):
                found.materials.extend([function] * (not all(map(_is_uniform, function.subfunctions))))
            else:
                found.still.append(function)
        return found

    def pieces(self) -> Iterator[Mask]:
        """The cells of each value of each material."""
        for field in (each for function in self.materials for each in function.subfunctions if not _is_uniform(each)):
            yield from ((_rows(field) == each).all(axis=1) for each in _values(field))


def _read_where_nodes_move(problem: Statement) -> list[fd.Function]:
    if (shape := shape_of(problem)) is None:
        return []
    fixed, mesh = set(shape.fixed), mesh_of(shape)
    parts = [
        each
        for part in symbolic_parts(problem)
        for each in (part.integrals() if isinstance(part, ufl.Form) else [part])
    ]
    held = [boundary_value(bc) for bc in as_list(problem.bcs) if set(bc.sub_domain) <= fixed or "on_boundary" in fixed]
    read = [
        each.integrand() if isinstance(each, ufl.Integral) else each
        for each in parts
        if not (is_held(each, shape) if isinstance(each, ufl.Integral) else any(each is value for value in held))
    ]
    read += [each for part in parts for each in extract_type(part, ufl.classes.Derivative)]  # they reach inside
    foreign = [
        each for part in symbolic_parts(problem) for each in data_fields(problem, part) if mesh_of(each) is not mesh
    ]
    return sorted(
        {*foreign, *(each for part in read for each in data_fields(problem, part))}, key=lambda each: each.count()
    )


def _rows(field: fd.Function) -> Array:
    return Field(field).read().reshape(-1, field.function_space().block_size)


def _is_uniform(field: fd.Function) -> bool:
    rows, comm = _rows(field), mesh_of(field).comm
    least, most = ranges(comm, rows, rows.shape[1])
    return bool((most - least).max() <= CELL_ROUND_OFF * largest(comm, rows))


def _values(field: fd.Function) -> Array:
    """The distinct ones, if it is a material, and else none."""
    if field.function_space().cell_node_list.shape[1] != 1:
        return np.empty(0)
    own = np.unique(_rows(field), axis=0)[: MOST_MATERIALS + 1]
    found = np.unique(np.concatenate(mesh_of(field).comm.allgather(own)), axis=0)
    return found if len(found) <= MOST_MATERIALS else found[:0]


def check_still(data: fd.Function) -> None:
    space, mesh = data.function_space(), mesh_of(data)
    is_plain = not mesh.extruded and mesh.topological_dimension == mesh.geometric_dimension
    if len(space) > 1 or not is_plain or not has_point_values(space) or has_gaps(data):
        raise ProblemError(
            f'Shape: the values of "{data.name()}" cannot be read where the nodes move to. Give them as one '
            "Function without gaps, in a Lagrange or DG space on a plain mesh; data may also be an expression in x."
        )


class StillData(Operator):
    """The values of some data at the nodes of a moved mesh."""

    sampled = SmoothSamples

    def __init__(self, data: fd.Function, target: fd.Function, shape: Variable) -> None:
        self.source, self.shape, space = SOURCES.get(data, data), shape, target.function_space()
        mesh, self.size = space.mesh(), space.mesh().geometric_dimension
        positions = fd.VectorFunctionSpace(mesh, (space.sub(0) if space.value_shape else space).ufl_element())
        self.to_nodes = Prolongations().between(shape.value.space, positions)
        self.origins = interpolator(fd.SpatialCoordinate(mesh), positions)().reshape(-1, self.size).copy()
        widths = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
        Field(widths).write(cell_volumes(mesh) ** (1 / self.size))
        spacings = np.full(space.cell_node_list.max(initial=-1) + 1, np.inf)
        np.minimum.at(
            spacings, space.cell_node_list, widths.dat.data_ro_with_halos[widths.function_space().cell_node_list]
        )
        # Half the distance between nodes blurs less than interpolation does. A step needs a whole cell to become a slope.
        spacings = spacings[: owned_nodes(space)] / max(2 * int(np.max(space.ufl_element().degree())), 1)
        self.samples, self.seen = self.sampled(self.source, self.origins, spacings), (np.full(0, np.nan), object())

    def _at_nodes(self, field: Field) -> Array:
        return self.to_nodes.prolong(field.read()).reshape(-1, self.size)

    def _refresh(self) -> None:
        now = self.shape.value.read(), version(self.source)
        if any(self.shape.value.comm.allgather(not np.array_equal(now[0], self.seen[0]) or now[1] != self.seen[1])):
            self.points, self.seen = self.origins + self._at_nodes(self.shape.value), now
            self.samples.move_to(self.points)
            self.values, self.gradients, self.hessians = (
                self.samples.derivatives(self.samples.samples, order) for order in range(3)
            )

    def value(self) -> Array:
        self._refresh()
        return self.values.ravel()

    def tangent(self) -> Array:
        return np.asarray(np.einsum("nci,ni->nc", self.gradients, self._at_nodes(self.shape.change)).ravel())

    def adjoint(self, variable: Variable, weights: Array) -> Array | None:
        return self._transposed(self.gradients, weights) if variable is self.shape else None

    def second_adjoint(self, variable: Variable, weights: Array) -> Array | None:
        if variable is not self.shape:
            return None
        return self._transposed(np.einsum("ncij,nj->nci", self.hessians, self._at_nodes(self.shape.change)), weights)

    def _transposed(self, slopes: Array, weights: Array) -> Array:
        return self.to_nodes.restrict(np.einsum("nci,nc->ni", slopes, weights.reshape(slopes.shape[:2])).ravel())

    def is_left_behind(self) -> bool:
        """Whether some node is over a cell away from the data's mesh."""
        self._refresh()
        return count(self.shape.value.comm, self.samples.read(self.points)[1] > 1) > 0


class StillControl(StillData):
    """The same for a control on a mesh of its own."""

    sampled = LinearSamples
    samples: LinearSamples

    def __init__(self, control: Variable, target: fd.Function, shape: Variable) -> None:
        super().__init__(control.value.function, target, shape)
        self.control = control

    def _change(self, order: int) -> Array:
        return self.samples.derivatives(self.samples.of(self.control.change.read()), order)

    def _by_control(self, splines: Array, weights: Array) -> Array:
        return self.samples.transposed(splines[:, :, None] * weights.reshape(len(splines), 1, self.values.shape[1]))

    def tangent(self) -> Array:
        return super().tangent() + self._change(0).ravel()

    def adjoint(self, variable: Variable, weights: Array) -> Array | None:
        if variable is self.control:
            return self._by_control(self.samples.splines[0], weights)
        return super().adjoint(variable, weights)

    def second_adjoint(self, variable: Variable, weights: Array) -> Array | None:
        if variable is self.control:
            motion = self._at_nodes(self.shape.change)
            return self._by_control(np.einsum("nki,ni->nk", self.samples.splines[1], motion), weights)
        if variable is self.shape:
            return add(super().second_adjoint(variable, weights), self._transposed(self._change(1), weights))
        return None

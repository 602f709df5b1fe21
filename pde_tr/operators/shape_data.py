"""Data in `Function`s, beside a `Shape`. Materials move with their cells, and all other data stay where they are in space."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_type

from pde_tr.backend.changes import version
from pde_tr.backend.interface import Field, interpolator, local_nodes, owned_nodes
from pde_tr.backend.numbers import components, shaped_as
from pde_tr.errors import ProblemError
from pde_tr.fem.cross_mesh import cell_nodes
from pde_tr.fem.data import has_gaps
from pde_tr.fem.fitting import ranges
from pde_tr.fem.forms import Variable
from pde_tr.fem.gram import cell_volumes
from pde_tr.fem.hierarchy import own_cell_count
from pde_tr.fem.motion import at_rest
from pde_tr.fem.nodal import add
from pde_tr.fem.reference_element import has_point_values
from pde_tr.fem.sampling import LinearSamples, SmoothSamples
from pde_tr.fem.transfer import Prolongations
from pde_tr.operators.operator import Operator
from pde_tr.optimize.vectors import Array, Mask, count, largest
from pde_tr.precision import CELL_ROUND_OFF
from pde_tr.problem.displacement import is_among, is_periodic
from pde_tr.problem.expressions import boundary_value, fields_of, functions_in, is_number_space, mesh_of
from pde_tr.problem.shape_checks import data_fields, is_held, mapping_of, shape_of, symbolic_parts
from pde_tr.problem.statement import Statement, as_list
from pde_tr.problem.types import Expr, FunctionSpace, Mesh

MOST_MATERIALS = 64  # each costs a pass over the facets at every step
SOURCES: WeakKeyDictionary[fd.Function, fd.Function] = WeakKeyDictionary()
"""For data that have been carried to a new mesh, the user's own. They reach further, and have lost nothing."""


@dataclass(frozen=True)
class ShapeData:
    """Each field of a mixed `Function` counts for itself."""

    materials: list[fd.Function]
    """Constant in each cell, with few values."""
    still: list[fd.Function]
    """Those that stay in space. Data that are uniform, or are read only where nothing moves, are in neither list."""

    @classmethod
    def of(cls, problems: Sequence[Statement]) -> "ShapeData":
        found = cls([], [])
        read = [each for problem in problems for each in _read_where_nodes_move(problem) if not has_gaps(each)]
        for field in dict.fromkeys(each for function in read for each in fields_of(function)):
            is_ours = field not in SOURCES and mesh_of(field) is mesh_of(problems[0].state)
            if not is_number_space(field.function_space()) and not (is_ours and _is_uniform(field)):
                (found.materials if is_ours and len(_values(field)) else found.still).append(field)
        return found

    def pieces(self) -> Iterator[Mask]:
        """The cells of each value of each material."""
        for field in self.materials:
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
    held = [boundary_value(bc) for bc in as_list(problem.bcs) if all(is_among(each, fixed) for each in bc.sub_domain)]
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
    if np.isinf([least, most]).any():
        return bool((least == most).all())
    is_level = (most - least).max() <= CELL_ROUND_OFF * largest(comm, rows)
    return bool(is_level and (mapping_of(field.function_space()) == "identity" or not most.any()))


def _values(field: fd.Function) -> Array:
    """The distinct ones, if it is a material, and else none."""
    if field.function_space().cell_node_list.shape[1] != 1 or mapping_of(field.function_space()) != "identity":
        return np.empty(0)
    own = np.unique(_rows(field), axis=0)[: MOST_MATERIALS + 1]
    found = np.unique(np.concatenate(mesh_of(field).comm.allgather(own)), axis=0)
    return found if len(found) <= MOST_MATERIALS else found[:0]


def stand_in_space(data: fd.Function, mesh: Mesh) -> FunctionSpace:
    """At whose nodes the data are read: their own element, if its unknowns are values at points."""
    space, own = data.function_space(), mesh_of(data)
    if own.topological_dimension != own.geometric_dimension or (is_periodic(own) and is_periodic(mesh)):
        raise ProblemError(
            f'Shape: the values of "{data.name()}" cannot be read where the nodes move to, since their mesh is '
            "periodic or a surface. Give them on a plain mesh, or as an expression in x."
        )
    if count(own.comm, np.isinf(Field(data).read())):
        raise ProblemError(
            f'Shape: "{data.name()}" is infinite in places, so it cannot be read between its nodes. Give finite values, '
            "or a bound a measure= of its own."
        )
    if len(space) == 1 and has_point_values(space) and not (own.extruded and own.ufl_cell() != mesh.ufl_cell()):
        return space.collapse().reconstruct(mesh=mesh)
    return _of_shape(mesh, fd.FunctionSpace(mesh, "CG", max(_degree(space), 1)).ufl_element(), data.ufl_shape)


def _degree(space: FunctionSpace) -> int:
    elements = [each.ufl_element() for each in space]
    return max(int(np.max(each.degree() if space[0].extruded else each.embedded_superdegree)) for each in elements)


def _of_shape(mesh: Mesh, scalar: Any, shape: tuple[int, ...]) -> FunctionSpace:
    return fd.TensorFunctionSpace(mesh, scalar, shape=shape) if shape else fd.FunctionSpace(mesh, scalar)


def with_stand_ins(value: Any, stand_ins: Mapping[fd.Function, fd.Function]) -> Any:
    """A form or expression in which these fields are replaced, also where they are parts of a mixed `Function`."""
    found = {}
    for function in functions_in(value) if stand_ins else ():
        if any(each in stand_ins for each in fields_of(function)):
            parts = [stand_ins.get(each, each) for each in fields_of(function)]
            found[function] = parts[0] if len(parts) == 1 else ufl.as_vector([c for p in parts for c in components(p)])
    return ufl.replace(value, found) if found else value


class StillData(Operator):
    """The values of some data at the nodes of a moved mesh."""

    sampled = SmoothSamples

    def __init__(self, data: fd.Function, target: fd.Function, shape: Variable) -> None:
        self.source, self.shape, space = SOURCES.get(data, data), shape, target.function_space()
        self.copy: Field | None = None
        if (expression := self._to_copy()) is not None:
            own = mesh_of(self.source)
            element = fd.FunctionSpace(own, "DG", _degree(self.source.function_space())).ufl_element()
            self.copy = Field(fd.Function(_of_shape(own, element, expression.ufl_shape)))
            self.interpolate = interpolator(expression, self.copy.space)
        mesh, self.size = space.mesh(), space.mesh().geometric_dimension
        positions = fd.VectorFunctionSpace(mesh, (space.sub(0) if space.value_shape else space).ufl_element())
        self.to_nodes = Prolongations().between(shape.value.space, positions)
        self.origins = interpolator(fd.SpatialCoordinate(mesh), positions)().reshape(-1, self.size).copy()
        widths = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
        Field(widths).write(cell_volumes(mesh) ** (1 / self.size))
        spacings = np.full(local_nodes(space), np.inf)
        np.minimum.at(spacings, cell_nodes(space), widths.dat.data_ro_with_halos[cell_nodes(widths.function_space())])
        # Half the distance between nodes blurs less than interpolation does. A step needs a whole cell to become a slope.
        spacings = spacings[: owned_nodes(space)] / max(2 * int(np.max(space.ufl_element().degree())), 1)
        self.samples = self.sampled(self.copy.function if self.copy else self.source, self.origins, spacings)
        self.seen = np.full(0, np.nan), object()

    def _to_copy(self) -> Expr | None:
        """What is sampled through a discontinuous copy, since only values at points can be."""
        return None if has_point_values(self.source.function_space()) else self.source

    def _copied(self) -> Array:
        with at_rest(mesh_of(self.source)):
            return self.interpolate()

    def _at_nodes(self, field: Field) -> Array:
        return self.to_nodes.prolong(field.read()).reshape(-1, self.size)

    def _refresh(self) -> None:
        now = self.shape.value.read(), version(self.source)
        if any(self.shape.value.comm.allgather(not np.array_equal(now[0], self.seen[0]) or now[1] != self.seen[1])):
            if self.copy and any(self.shape.value.comm.allgather(now[1] != self.seen[1])):
                self.copy.write(self._copied())
            self.seen = now
            self.samples.move_to(self.origins + self._at_nodes(self.shape.value))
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

    def is_left_behind(self, displacement: Array) -> bool:
        """Whether some node is over a cell away from the data's mesh."""
        points = self.origins + self.to_nodes.prolong(displacement).reshape(-1, self.size)
        return count(self.shape.value.comm, self.samples.read(points)[1] > 1) > 0


class StillReadings(StillData):
    """The same for an `Observation`'s data, which may have gaps, and change from one time to the next.

    `data` is zero in a cell with a gap. Both are blurred alike, so that `known * observed - data` vanishes for a fit.
    """

    sampled = LinearSamples

    def __init__(self, data: fd.Function, has_gaps: bool, shape: Variable) -> None:
        self.has_gaps, space = has_gaps, stand_in_space(data, mesh := mesh_of(shape.original))
        scalar = (space.sub(0) if space.value_shape else space).ufl_element()
        self.output = Variable(fd.Function(_of_shape(mesh, scalar, (space.value_size + has_gaps,))))
        super().__init__(data, self.output.value.function, shape)
        parts = components(self.output.value.function)
        self.known, self.data = parts.pop() if has_gaps else 1, shaped_as(parts, data.ufl_shape)

    def _to_copy(self) -> Expr:
        return ufl.as_vector(components(self.source) + [1.0] * self.has_gaps)

    def _copied(self) -> Array:
        values, cells = super()._copied(), own_cell_count(mesh_of(self.source))
        if not (self.has_gaps and cells):
            return values
        by_cell = values.reshape(cells, -1)
        return np.where(np.isnan(by_cell).any(axis=1, keepdims=True), 0.0, by_cell).ravel()


class StillControl(StillData):
    """The same for a control on a mesh of its own."""

    sampled = LinearSamples
    samples: LinearSamples

    def __init__(self, control: Variable, target: fd.Function, shape: Variable) -> None:
        if (
            len(control.value.space) > 1
            or stand_in_space(control.original, mesh_of(control.original)) != control.value.space
        ):
            raise ProblemError(
                f'Shape: the control "{control.original.name()}" cannot be read where the nodes move to. On a mesh of its '
                "own, give it a Lagrange or DG space."
            )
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

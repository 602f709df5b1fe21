"""The user's problem on a mesh that has replaced a `Shape`'s. It is always restated from their own, which keeps all data."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any, cast

import firedrake as fd
import numpy as np

from pde_tr.backend.interface import Field, owned_cells, scalar_assembler
from pde_tr.errors import ProblemError
from pde_tr.fem.coarsening.arrays import unique_rows
from pde_tr.fem.coarsening.renewal import Renewal, renewal_of
from pde_tr.fem.data import has_gaps
from pde_tr.fem.hierarchy import cell_count
from pde_tr.fem.regions import FACETS, MATERIALS, cell_regions, regions_of
from pde_tr.fem.transfer import Prolongations
from pde_tr.levels.levels import Levels
from pde_tr.levels.restate import Carry, Restatement, obstacle_to_restating
from pde_tr.levels.statements import Stated
from pde_tr.operators.shape_data import SOURCES, ShapeData
from pde_tr.optimize.vectors import Array, Indices
from pde_tr.precision import FILE_PRECISION
from pde_tr.problem.displacement import is_periodic
from pde_tr.problem.expressions import fields_of, is_history, is_trajectory, mesh_of
from pde_tr.problem.shape_checks import moving_bounds, observed_data
from pde_tr.problem.statement import Statement, as_list
from pde_tr.problem.types import Mesh
from pde_tr.shapes.model import ShapeModel
from pde_tr.shapes.surfaces import label_kinds


class Materials:
    """Each set of values that the materials have in some cell of the user's mesh has a number."""

    def __init__(self, data: ShapeData, mesh: Mesh) -> None:
        self.fields = data.materials
        cells = fd.FunctionSpace(mesh, "DG", 0).cell_node_list[: owned_cells(mesh), 0]
        columns = [Field(each).read().reshape(len(cells), -1)[cells] for each in self.fields]
        rows = np.column_stack([np.zeros(len(cells)), *columns])
        self.table = np.unique(np.concatenate(mesh.comm.allgather(np.unique(rows, axis=0))), axis=0)
        self.mesh, self.numbers = mesh, unique_rows(np.concatenate([self.table, rows]))[1][len(self.table) :]

    def on(self, mesh: Mesh) -> Indices:
        if mesh is self.mesh:
            return self.numbers
        found = cell_regions(mesh, MATERIALS)
        if len(self.table) != sum(map(len, found.labels)):
            raise ProblemError(
                "the earlier shape has other materials than this problem. Start from a mesh of that shape."
            )
        return np.array([sum(each) for each in found.labels])[found.numbers[: owned_cells(mesh)]]

    def fill(self, field: fd.Function, copy: fd.Function) -> None:
        place = next(index for index, each in enumerate(self.fields) if each is field)
        first, space = 1 + sum(each.function_space().block_size for each in self.fields[:place]), copy.function_space()
        numbers = self.on(space.mesh())
        values = np.empty((len(numbers), space.block_size))
        values[space.cell_node_list[: len(numbers), 0]] = self.table[numbers, first : first + space.block_size]
        Field(copy).write(values.ravel())


class _OnNewMesh(Restatement):
    def __init__(self, source: Mesh, target: Mesh, problems: Sequence[Statement]) -> None:
        super().__init__(source, target, Prolongations(), is_finer=True)
        self.data = ShapeData.of(problems)
        self.materials = Materials(self.data, source)
        self.readings = [
            data for each in problems for data in observed_data(each) if is_history(data) or has_gaps(data)
        ]
        self.readings += [bound for each in problems for bound in moving_bounds(each) if is_trajectory(bound)]

    def __call__(self, value: Any, carry: Carry | None = None) -> Any:  # type: ignore[override]
        """These data are read on the mesh that they have."""
        return value if any(value is each for each in self.readings) else super().__call__(value, carry)

    def function(self, function: fd.Function, role: Hashable = None, **how: Any) -> fd.Function:
        is_known, found = (function, None) in self.functions, super().function(function, role, **how)
        for field, copy in zip(fields_of(function), fields_of(found), strict=True):
            if found is not function and any(field is each for each in self.data.still):
                SOURCES[copy] = field
            if not is_known and any(field is each for each in self.data.materials):
                self.materials.fill(field, copy)
        return found


def can_be_renewed(levels: Levels) -> bool:
    mesh, stated = levels.users_own
    is_plain = np.max(mesh.coordinates.ufl_element().degree()) == 1 and not (mesh.extruded or is_periodic(mesh))
    return bool(is_plain and mesh.topological_dimension > 1 and not obstacle_to_restating(stated, mesh))


def renewed(levels: Levels, mesh: Mesh, displacement: Array, keeps_nodes: bool = True) -> Mesh | None:
    (own, stated), block = levels.users_own, cast(ShapeModel, levels.finest).block
    renewal = Renewal(
        cell_count(own),
        block.control.function.fixed,
        list(map(int, block.normals)),
        label_kinds(as_list(stated), "facet"),
        keeps_nodes,
    )
    return renewal.of(mesh, displacement, Materials(ShapeData.of(as_list(stated)), own).on(mesh))


def restated_on(levels: Levels, mesh: Mesh) -> Stated:
    own, stated = levels.users_own
    return cast(Stated, _OnNewMesh(own, mesh, as_list(stated))(stated))


def go_to_mesh_of(levels: Levels, control: object, is_start: bool) -> None:
    """A displacement on a new mesh means nothing on the user's. A start is meshed once more, if theirs has other cells."""
    if not isinstance(model := levels.finest, ShapeModel) or len(as_list(control)) != len(model.controls.blocks):
        return
    displacement = as_list(control)[model.place]
    if not isinstance(displacement, fd.Function) or (origin := renewal_of(mesh := mesh_of(displacement))) is None:
        return
    _check_fits(model, mesh)
    if is_start and origin[1] != cell_count(model.mesh):
        if (found := renewed(levels, mesh, Field(displacement).read(), keeps_nodes=False)) is None:
            raise ProblemError("start: Mmg cannot mesh that shape anew. State the problem on the result's mesh.")
        mesh = found
    levels.move_to(mesh, partial(restated_on, levels))


def _check_fits(model: ShapeModel, mesh: Mesh) -> None:
    def areas(each: Mesh) -> list[float]:
        parts = [fd.ds(each) if label == "on_boundary" else fd.ds(label, domain=each) for label in fixed]
        return [scalar_assembler(1 * part)() for part in parts]

    own, fixed = model.mesh, model.block.control.function.fixed
    kinds = [(each.ufl_cell(), regions_of(each, FACETS).labels) for each in (own, mesh)]
    if kinds[0] != kinds[1] or not np.allclose(areas(own), areas(mesh), rtol=FILE_PRECISION, atol=0):
        raise ProblemError(
            "the earlier shape was meshed anew, and has other cells, labels or fixed boundaries than this mesh. Give the "
            "mesh that it began from, or state the problem on the result's mesh."
        )

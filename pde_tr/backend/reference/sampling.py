"""An integral on a few cells, for values that were gathered from those.

The form is restated on broken spaces, in which each cell has its own copy of the values. A cell stands for its facets
on the boundary too.
"""

from collections.abc import Mapping

import firedrake as fd
import numpy as np
import ufl
from ufl.domain import extract_domains

from pde_tr.backend.numbers import AS_ONE, components, is_uniform, shaped_as, substituted_form
from pde_tr.backend.reference.assembly import vector_assembler
from pde_tr.backend.reference.layout import owned_cells
from pde_tr.backend.reference.storage import Field, constant_setter
from pde_tr.optimize.vectors import Array, Indices
from pde_tr.problem.expressions import constants_in, has_numbers
from pde_tr.problem.types import Expr, FunctionSpace

CELLS = 0  # the key of the table that says where the others were gathered


def can_sample(integral: ufl.Integral) -> bool:
    """Whether `LocalLoops` takes it. An interior facet would need copies of its own of two cells."""
    return not integral.integral_type().startswith("interior") and len(extract_domains(ufl.Form([integral]))) == 1


def storage_keys(field: Field) -> list[int]:
    """What the tables know each field of a function by."""
    return [id(dat) for dat in field.dats]


def _inputs(form: ufl.Form) -> list[Expr]:
    return [*form.coefficients(), *constants_in(form)]


def _parts(form: ufl.Form) -> dict[int, Expr]:
    return {id(part.dat): part for each in _inputs(form) for part in each.subfunctions}


def _copy(part: Expr) -> Expr:
    return fd.Constant(np.zeros(part.ufl_shape)) if is_uniform(part) else fd.Function(_broken(part.function_space()))


def _joined(parts: list[Expr], shape: tuple[int, ...]) -> Expr:
    return parts[0] if len(parts) == 1 else shaped_as([each for part in parts for each in components(part)], shape)


def _broken(space: FunctionSpace) -> FunctionSpace:
    return space.collapse() if space.finat_element.is_dg() else space.collapse().broken_space()


class Gatherer:
    """Reads what a form reads on some entities: by key, the values of one entity after another. Numbers come once."""

    def __init__(self, form: ufl.Form, entities: Indices) -> None:
        self.parts, self.cells = _parts(form), entities

    def _read(self, part: Expr) -> Array:
        if is_uniform(part):
            return part.dat.data_ro.flatten()
        return part.dat.data_ro_with_halos[part.function_space().cell_node_list[self.cells]].flatten()

    def __call__(self) -> dict[int, Array]:
        return {CELLS: self.cells.astype(float)} | {key: self._read(part) for key, part in self.parts.items()}

    def like(self, read: Field, other: Field) -> dict[int, Array]:
        """By field, the values of another function where those of one that the form contains are read."""
        pairs = enumerate(zip(storage_keys(read), other.function.subfunctions, strict=True))
        return {field: self._read(part) for field, (key, part) in pairs if key in self.parts}

    def width(self, key: int) -> int:
        """How many values each entity has of a field."""
        space = self.parts[key].function_space()
        return int(space.cell_node_list.shape[1] * space.block_size)


class LocalLoops:
    """One integral of a form with a test function or none, evaluated on gathered values instead of on the mesh."""

    def __init__(self, form: ufl.Form) -> None:
        self.form, self.mesh, tests = form, form.integrals()[0].ufl_domain(), form.arguments()
        self.copies = {key: _copy(part) for key, part in _parts(form).items()}
        replacements = {
            each: _joined([self.copies[id(part.dat)] for part in each.subfunctions], each.ufl_shape)
            for each in _inputs(form)
        }
        fields = [fd.FunctionSpace(self.mesh, "R", 0)]
        if tests:
            space = tests[0].function_space()
            fields = [space] if space.name == AS_ONE else list(space)
        self.is_sum = [has_numbers(field) for field in fields]
        self.spaces = [
            fd.VectorFunctionSpace(self.mesh, "DG", 0, dim=field.value_size) if is_sum else _broken(field)
            for field, is_sum in zip(fields, self.is_sum, strict=True)
        ]
        test = fd.TestFunction(fd.MixedFunctionSpace(self.spaces) if len(self.spaces) > 1 else self.spaces[0])
        replacements |= {each: shaped_as(components(test), each.ufl_shape) for each in tests}
        integrals = substituted_form(form, replacements).integrals()
        tested = integrals if tests else [each.reconstruct(test[0] * each.integrand()) for each in integrals]
        self.assemble, self.layout = vector_assembler(ufl.Form(tested)), Field(fd.Function(test.function_space()))

    def entities(self) -> Indices:
        """This rank's."""
        space = fd.FunctionSpace(self.mesh, "DG", 0)
        sizes = vector_assembler(ufl.Form([self.form.integrals()[0].reconstruct(fd.TestFunction(space))]))()
        return np.flatnonzero(sizes[space.cell_node_list[: owned_cells(self.mesh), 0]])

    def gatherer(self, entities: Indices) -> Gatherer:
        return Gatherer(self.form, entities)

    def run(self, tables: Mapping[int, Array], count: int) -> dict[int, Array]:
        """Each table has a row of gathered values for each evaluation, and so has each field of the result.

        A field's result is laid out as its gathered values are. That for numbers, or without a test function, is the
        sum over this rank's `count` entities. All ranks call this together.
        """
        results: dict[int, list[Array]] = {field: [] for field in range(len(self.spaces))}
        for row, cells in enumerate(tables[CELLS].astype(int)):
            for key, copy in self.copies.items():
                if isinstance(copy, fd.Constant):
                    constant_setter(copy)[:] = tables[key][row]
                else:
                    nodes = copy.function_space().cell_node_list[cells]
                    copy.dat.data_wo[nodes] = tables[key][row].reshape(*nodes.shape, *copy.dat.data_ro.shape[1:])
            vector = self.assemble()
            for field, (space, part) in enumerate(zip(self.spaces, self.layout.parts, strict=True)):
                local = vector[part].reshape(-1, space.block_size)[space.cell_node_list[cells]]
                results[field].append(local.sum(axis=(0, 1)) if self.is_sum[field] else local.reshape(-1))
        return {field: np.array(rows) for field, rows in results.items()}

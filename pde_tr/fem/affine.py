"""The integral of an affine expression's length, as a weighted sum of the lengths of its samples."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import firedrake as fd
import numpy as np
import ufl
from scipy import sparse
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_type

from pde_tr.backend.interface import interpolator, vector_assembler
from pde_tr.errors import ProblemError
from pde_tr.fem.forms import Variable, along, differentiate
from pde_tr.fem.matrices import Matrix, squared
from pde_tr.fem.nodal import is_nodal
from pde_tr.optimize.vectors import Array, Indices, total
from pde_tr.problem.expressions import depends_on, functions_in, is_number_space
from pde_tr.problem.types import Expr, FunctionSpace, Mesh, Sparse


@dataclass(frozen=True)
class Samples:
    """This rank's. Each has a row for each component of the expression."""

    matrices: Sequence[Sparse]
    """The rows' derivatives by each variable, whose entries are numbered across the ranks."""
    values: Array
    """Of the rows, at the variables' present values."""
    weights: Array
    nodes: FunctionSpace | None = None
    """If the samples are values at this space's nodes."""
    moments: ufl.Form | None = None
    """If the values are what this form assembles."""


def sampler(
    expression: Expr, weight: Expr, measure: ufl.Measure, variables: Sequence[Variable]
) -> Callable[[], Samples]:
    """At the controls' own nodes where the expression has values there, so that their zeros are its zeros."""
    vector = ufl.as_vector([expression[index] if index else expression for index in np.ndindex(expression.ufl_shape)])
    vector, mesh = expand_derivatives(vector), measure.ufl_domain()
    fields = [field for each in variables for field in _fields_read(vector, each) if not is_number_space(field)]
    data = [each.function_space() for each in functions_in(vector) if not _is_among(each, variables)]
    data = [field for space in data for field in space if not is_number_space(space)]
    geometry = extract_type(vector, classes.GeometricQuantity)
    if not (fields or data or geometry):
        return _as_one(vector, weight * measure, variables)
    has_values = not extract_type(vector, classes.Derivative) and not extract_type(vector, classes.Restricted)
    has_values &= all(isinstance(each, classes.SpatialCoordinate) for each in geometry)
    if has_values and fields and (nodes := _shared_nodes(fields, data, measure)):
        return _at_nodes(vector, nodes, _nodal_weights(nodes, weight, measure), variables)
    linear = differentiate(vector, along(variables))
    degree = min(int(np.max(estimate_total_polynomial_degree(linear))), max(map(_degree, fields), default=0))
    return _moments(weight * vector, _broken_space(mesh, measure, degree, len(vector)), measure, variables)


def _is_among(function: fd.Function, variables: Sequence[Variable]) -> bool:
    return any(function is each.value.function for each in variables)


def _degree(space: FunctionSpace) -> int:
    return int(np.max(space.ufl_element().degree()))


def _is_continuous(space: FunctionSpace) -> bool:
    return bool(space.ufl_element().sobolev_space == ufl.H1)


def _fields_read(vector: Expr, variable: Variable) -> list[FunctionSpace]:
    function, space = variable.value.function, variable.value.space
    if len(space) == 1:
        return [space]
    owners = np.repeat(np.arange(len(space)), [field.value_size for field in space])
    alone = (
        ufl.as_vector([function[i] if own == index else 0 for i, own in enumerate(owners)])
        for index in range(len(space))
    )
    pairs = zip(space, alone, strict=True)
    return [
        field
        for field, each in pairs
        if depends_on(expand_derivatives(ufl.replace(vector, {function: each})), function)
    ]


def _scalar_element(space: FunctionSpace) -> object:
    element = space.ufl_element()
    return element.sub_elements[0] if space.value_shape and element.sub_elements else element


def _shared_nodes(fields: list[FunctionSpace], data: list[FunctionSpace], measure: ufl.Measure) -> FunctionSpace | None:
    first = fields[0]
    if not all(
        is_nodal(each) and not each.boundary_set and _scalar_element(each) == _scalar_element(first) for each in fields
    ):
        return None
    is_inside = _degree(first) == 0 and not measure.integral_type().startswith("interior_facet")
    if all(map(_is_continuous, [first, *data])) or (
        not _is_continuous(first) and (is_inside or measure.integral_type() == "cell")
    ):
        return fd.FunctionSpace(first.mesh(), _scalar_element(first))
    return None


def _one_valued(test: Expr, measure: ufl.Measure) -> Expr:
    return test("+") if measure.integral_type().startswith("interior_facet") else test


def _nodal_weights(nodes: FunctionSpace, weight: Expr, measure: ufl.Measure) -> Callable[[], Array]:
    """The basis functions' integrals. Above degree 1 those may vanish, so their squares share out the whole instead."""
    test, trial = (_one_valued(each, measure) for each in (fd.TestFunction(nodes), fd.TrialFunction(nodes)))
    integrals = vector_assembler(weight * test * measure)

    def shared_out() -> Array:
        squares = fd.assemble(weight * test * trial * measure, diagonal=True).dat.data_ro
        return np.asarray(squares * total(nodes.comm, integrals().sum()) / (total(nodes.comm, squares.sum()) or 1.0))

    return integrals if _degree(nodes) <= 1 else shared_out


def weighting_functions(nodes: FunctionSpace) -> tuple[FunctionSpace, Matrix | None]:
    """Those whose integrals share out the nodal weights: a space that holds them, and their values in it, by column."""
    if _degree(nodes) <= 1:
        return nodes, None
    degree = 2 * nodes.ufl_element().embedded_superdegree
    space = fd.FunctionSpace(nodes.mesh(), "CG" if _is_continuous(nodes) else "DG", degree)
    return space, squared(Matrix(fd.assemble(fd.interpolate(fd.TrialFunction(nodes), space), mat_type="aij").petscmat))


def _components(variable: Variable) -> Iterator[tuple[Indices, bool]]:
    """Sets the variable's change to 1 in each component in turn. Yields its entries' numbers, and whether it is one number."""
    layout, comm = variable.change, variable.change.comm
    numbers = sum(comm.allgather(layout.size)[: comm.rank]) + np.arange(layout.size)
    kinds = [
        is_number_space(field) for field, dat in zip(layout.space, layout.dats, strict=True) for _ in range(dat.cdim)
    ]
    for component, is_number in zip(layout.components, kinds, strict=True):
        unit = np.zeros(layout.size)
        unit[component] = 1.0
        layout.write(unit)
        yield comm.bcast(numbers[component]) if is_number else numbers[component], is_number


def _probed(read: Callable[[], Array], variable: Variable, width: int, size: int) -> Sparse:
    """The matrix of a linear map whose samples each read their own node, and numbers."""
    matrix = sparse.csr_matrix((size, total(variable.value.comm, variable.value.size)))
    for numbers, is_number in _components(variable):
        rows = np.flatnonzero(entries := read())
        columns = numbers[0 * rows if is_number else rows // width]
        matrix = matrix + sparse.csr_matrix((entries[rows], (rows, columns)), matrix.shape)
    return matrix


def _slope(vector: Expr, variable: Variable) -> Expr:
    return differentiate(vector, along([variable]))


def _sampled(
    reader: Callable[[Expr], Callable[[], Array]],
    vector: Expr,
    weights: Callable[[], Array],
    variables: Sequence[Variable],
    nodes: FunctionSpace | None,
) -> Callable[[], Samples]:
    values, slopes = reader(vector), [reader(_slope(vector, each)) for each in variables]

    def sample() -> Samples:
        found = values()
        pairs = zip(slopes, variables, strict=True)
        return Samples([_probed(read, each, len(vector), found.size) for read, each in pairs], found, weights(), nodes)

    return sample


def _at_nodes(
    vector: Expr, nodes: FunctionSpace, weights: Callable[[], Array], variables: Sequence[Variable]
) -> Callable[[], Samples]:
    target = fd.VectorFunctionSpace(nodes.mesh(), nodes.ufl_element(), dim=len(vector))
    return _sampled(partial(interpolator, target=target), vector, weights, variables, nodes)


def _as_one(vector: Expr, weight: ufl.Form, variables: Sequence[Variable]) -> Callable[[], Samples]:
    """An expression that is the same everywhere has one sample, which is rank 0's as numbers are."""
    mesh, width = weight.ufl_domain(), len(vector)
    cells, ours = fd.VectorFunctionSpace(mesh, "DG", 0, dim=width), int(mesh.comm.rank == 0)

    def reader(expression: Expr) -> Callable[[], Array]:
        read = interpolator(expression, cells)
        return lambda: np.concatenate(mesh.comm.allgather(read()[:width]))[: ours * width]

    return _sampled(
        reader, vector, lambda: np.full(ours, float(fd.assemble(weight))), variables, fd.FunctionSpace(mesh, "R", 0)
    )


def _broken_space(mesh: Mesh, measure: ufl.Measure, degree: int, width: int) -> FunctionSpace:
    """With basis functions of their own on each cell or facet."""
    family = "DG" if measure.integral_type() == "cell" else "HDiv Trace"
    try:
        space = fd.VectorFunctionSpace(mesh, family, degree, dim=width)
    except (ValueError, NotImplementedError, AssertionError) as error:
        raise ProblemError(
            f"L1 cannot be integrated over the facets of these cells, which have no trace element ({error}). Use grad(q) "
            "of a continuous control, or a mesh of simplices."
        ) from None
    return space


def _moments(
    vector: Expr, space: FunctionSpace, measure: ufl.Measure, variables: Sequence[Variable]
) -> Callable[[], Samples]:
    """The expression's integrals against a basis that sums to 1. For a constant one that is exact."""
    form = ufl.inner(vector, _one_valued(fd.TestFunction(space), measure)) * measure
    values = vector_assembler(form)

    def matrix(variable: Variable, size: int) -> Sparse:
        if is_number_space(variable.value.space):
            return _probed(vector_assembler(differentiate(form, along([variable]))), variable, len(vector), size)
        slope = differentiate(form, [(variable.value.function, fd.TrialFunction(variable.value.space))])
        petsc = fd.assemble(slope, mat_type="aij").petscmat
        return sparse.csr_matrix(petsc.getValuesCSR()[::-1], (size, petsc.getSize()[1]))

    def sample() -> Samples:
        found = values()
        return Samples(
            [matrix(each, found.size) for each in variables], found, np.ones(found.size // len(vector)), moments=form
        )

    return sample

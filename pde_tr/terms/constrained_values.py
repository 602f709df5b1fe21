"""The values that a constraint bounds: those of an expression at nodes, or one integral."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.algorithms.analysis import has_type

from pde_tr.backend.interface import Field, constant_setter, vector_assembler
from pde_tr.fem.forms import Variable
from pde_tr.fem.gram import measures
from pde_tr.operators.interpolant import Nodal
from pde_tr.operators.operator import Operator
from pde_tr.optimize.vectors import Array, total
from pde_tr.problem.displacement import Displacement
from pde_tr.problem.expressions import functions_in, is_number_space
from pde_tr.problem.types import Expr, Mesh
from pde_tr.terms.term import FormTerm


class Integral(Operator):
    """Like a value in R, it belongs to rank 0."""

    def __init__(self, form: ufl.Form, variables: Sequence[Variable], mesh: Mesh) -> None:
        self.term, self.variables, self.comm = FormTerm(form, variables), variables, mesh.comm
        self.space = fd.FunctionSpace(mesh, "R", 0)

    def _owned(self, value: float) -> Array:
        return np.full(int(self.comm.rank == 0), value)

    def value(self) -> Array:
        return self._owned(self.term.value())

    def tangent(self) -> Array:
        gradients = [(self.term.gradient(each), each) for each in self.variables]
        return self._owned(total(self.comm, sum(g @ each.change.read() for g, each in gradients if g is not None)))

    def _weighted(self, part: Array | None, weights: Array) -> Array | None:
        return None if part is None else total(self.comm, weights.sum()) * part

    def adjoint(self, variable: Variable, weights: Array) -> Array | None:
        return self._weighted(self.term.gradient(variable), weights)

    def second_adjoint(self, variable: Variable, weights: Array) -> Array | None:
        return self._weighted(self.term.hessian(variable), weights)


class OfNumbers(Integral):
    """An expression of numbers alone, as its mean. A `Shape` changes the volume, and leaves that mean as it is."""

    def __init__(self, expression: Expr, variables: Sequence[Variable], mesh: Mesh) -> None:
        self.volume = FormTerm(1 * fd.dx(mesh), ())
        self.divisor = fd.Constant(self.volume.value())
        still = [each for each in variables if not isinstance(each.original, Displacement)]
        self.is_moving = len(still) < len(variables)
        super().__init__(expression / self.divisor * fd.dx(mesh, degree=0), still, mesh)

    def _follow_mesh(self) -> None:
        if self.is_moving:
            constant_setter(self.divisor)[0] = self.volume.value()

    def value(self) -> Array:
        self._follow_mesh()
        return super().value()

    def tangent(self) -> Array:
        self._follow_mesh()
        return super().tangent()

    def adjoint(self, variable: Variable, weights: Array) -> Array | None:
        self._follow_mesh()
        return None if isinstance(variable.original, Displacement) else super().adjoint(variable, weights)

    def second_adjoint(self, variable: Variable, weights: Array) -> Array | None:
        self._follow_mesh()
        return None if isinstance(variable.original, Displacement) else super().second_adjoint(variable, weights)


class StateField(Operator):
    """One field of the state itself, which needs no kernel."""

    def __init__(self, state: Variable, index: int) -> None:
        self.state, self.part, self.space = state, state.value.parts[index], state.value.space[index].collapse()

    def value(self) -> Array:
        return self.state.value.read()[self.part]

    def tangent(self) -> Array:
        return self.state.change.read()[self.part]

    def adjoint(self, variable: Variable, weights: Array) -> Array | None:
        if variable is not self.state:
            return None
        result = np.zeros(self.state.value.size)
        result[self.part] = weights
        return result

    def second_adjoint(self, variable: Variable, weights: Array) -> None:
        return None


Observed = Integral | StateField | Nodal


def at_nodes(expression: Expr, measure: ufl.Measure | None, variables: Sequence[Variable], mesh: Mesh) -> Observed:
    """The expression in Lagrange nodes of its own degree; in each cell's own nodes if it is discontinuous."""
    state = variables[0]
    parts = ufl.split(state.value.function) if len(state.value.space) > 1 else [state.value.function]
    for index, (field, space) in enumerate(zip(parts, state.value.space, strict=True)):
        if ufl.algorithms.expand_derivatives(field) == expression and space.ufl_element().family() in ("Lagrange", "Q"):
            return StateField(state, index)
    if has_type(expression, ufl.FacetNormal):
        expression = ufl.replace(expression, {fd.FacetNormal(mesh): _normal_by_cell(measure, mesh)})
    fields = [
        field
        for function in functions_in(expression)
        for field in function.function_space()
        if not is_number_space(field)
    ]
    if not fields and not has_type(expression, ufl.SpatialCoordinate) and not expression.ufl_shape:
        return OfNumbers(expression, variables, mesh)
    highest = max((int(np.max(field.ufl_element().degree())) for field in fields), default=1)
    estimate = estimate_total_polynomial_degree(ufl.algorithms.expand_derivatives(expression))
    degree = min(max(highest, 1), int(np.max(estimate)))
    is_broken = has_type(expression, ufl.classes.Derivative) or any(
        f.ufl_element().sobolev_space != ufl.H1 for f in fields
    )
    # Equally spaced nodes include the vertices, where a linear function has its extremes.
    options = {"variant": "equispaced"} if is_broken and degree else {}
    element = fd.FunctionSpace(mesh, "DG" if is_broken or not degree else "CG", degree, **options).ufl_element()
    shape = expression.ufl_shape
    return Nodal(
        expression,
        fd.TensorFunctionSpace(mesh, element, shape=shape) if shape else fd.FunctionSpace(mesh, element),
        variables,
    )


def _normal_by_cell(measure: ufl.Measure | None, mesh: Mesh) -> fd.Function:
    """The mean normal of each cell's facets in the measure."""
    normal = Field(fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)))
    product = ufl.inner(fd.FacetNormal(mesh), fd.TestFunction(normal.space))
    facets = [each for each in measures(measure, mesh) if each.integral_type().startswith("exterior")] or [fd.ds(mesh)]
    sums = sum(vector_assembler(product * each)() for each in facets)
    rows = np.reshape(sums, (-1, mesh.geometric_dimension))
    normal.write((rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)).reshape(-1))
    return normal.function

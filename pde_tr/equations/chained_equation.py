"""A steady equation whose residual contains interpolants of the state. Its Jacobian is a sum of products of matrices."""

from collections.abc import Callable
from functools import cached_property, partial

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.algorithms import extract_arguments

from pde_tr.backend.interface import vector_assembler
from pde_tr.backend.numbers import components, shaped_as, substituted
from pde_tr.equations.state_equation import StateEquation
from pde_tr.errors import ProblemError
from pde_tr.fem.context import Context
from pde_tr.fem.forms import Variable, along, differentiate
from pde_tr.fem.matrices import Matrix, from_rows
from pde_tr.fem.nodal import add, or_zeros
from pde_tr.operators.boundary import Boundary
from pde_tr.operators.interpolant import Nodal
from pde_tr.optimize.vectors import Array
from pde_tr.problem.expressions import has_numbers
from pde_tr.problem.residual import form_of
from pde_tr.problem.types import Expr, PetscMatrix
from pde_tr.terms.formulation import Formulation
from pde_tr.terms.term import run, vector_part


class ChainedEquation(StateEquation):
    """Its `form` takes each interpolant for one more variable."""

    def __init__(self, forms: Formulation, boundary: Boundary, context: Context) -> None:
        if forms.problem.solver_parameters or forms.options.get("Jp") is not None:
            raise ProblemError(
                "residual: with interpolate(...) of the state its Jacobian is no form, which solver_parameters and Jp "
                "need. Leave them out."
            )
        stated, forms.chained = forms.lowered(form_of(forms.problem))
        spaces = [each.value.space for each in (forms.state, *forms.chained.outputs)]
        if any(has_numbers(each) or any(field.mesh() is not forms.mesh for field in each) for each in spaces):
            raise ProblemError(
                "residual: interpolate(...) of the state needs fields on one mesh, and no number in R among them. Make "
                "it a field of a mixed state, with an equation of its own."
            )
        # The matrix needs a diagonal, even if the state stands in interpolants alone.
        stated += fd.Constant(0.0) * ufl.inner(forms.problem.state, stated.arguments()[0]) * fd.dx(forms.mesh, degree=0)
        super().__init__(forms, boundary, context, stated=stated)
        self.inputs, self.is_linear, self.has_controlled_operator = (
            [each.value for each in forms.variables],
            False,
            True,
        )
        self.jacobian.new_matrix = partial(_Products, forms, self.form)

    @cached_property
    def _residual(self) -> Callable[[], Array]:
        assemble = vector_assembler(self.form)

        def residual() -> Array:
            self.forms.chained.write_values()
            return assemble()

        return residual

    @cached_property
    def _whole_change(self) -> Callable[[], Array] | None:
        return vector_part(differentiate(self.form, along([*self.forms.variables, *self.forms.chained.outputs])))

    def response_to_controls(self) -> Array:
        self.forms.state.change.write(self.boundary.tangent())
        self.forms.chained.write_values()
        self.forms.chained.write_tangents()
        return or_zeros(add(run(self._whole_change), self.loads.change()), self.state.size)


class _Products(Matrix):
    """By the chain rule, from the matrices of the form and of each interpolation."""

    def __init__(self, forms: Formulation, form: ufl.Form) -> None:
        self.inner, variables = forms.chained, [forms.state, *forms.chained.outputs]
        self.forms = {each: differentiate(form, _by_trial(each)) for each in variables}
        self.factors = {
            output: [(source, *part) for source in variables for part in _by_field(operator, source)]
            for output, operator in self.inner
            if isinstance(operator, Nodal)
        }
        self.state = forms.state
        super().__init__(self._total())
        self.petsc.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)

    def _total(self) -> PetscMatrix:
        self.inner.write_values()
        slopes: dict[Variable, PetscMatrix] = {}
        for output, factors in self.factors.items():
            for source, expression, selection in factors:
                part = _assembled(fd.interpolate(expression, output.value.space)).matMult(selection)
                if source is self.state or source in slopes:
                    part = part if source is self.state else part.matMult(slopes[source])
                    slopes[output] = _sum(slopes.get(output), part)
        total = _assembled(self.forms[self.state])
        for output, slope in slopes.items():
            if self.forms[output] is not None:
                total = _sum(total, _assembled(self.forms[output]).matMult(slope))
        return total

    def assemble(self) -> "_Products":
        self.petsc.zeroEntries()
        self.petsc.axpy(1.0, self._total(), PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        vars(self).pop("scipy", None)
        return self


def _by_trial(variable: Variable) -> list[tuple[Expr, Expr]]:
    return [(variable.value.function, fd.TrialFunction(variable.value.space))]


def _by_field(operator: Nodal, variable: Variable) -> list[tuple[Expr, PetscMatrix]]:
    """The derivative by each field that it reads, and the matrix that picks that field's unknowns."""
    layout, found = variable.value, []
    if (derivative := differentiate(operator.expression, direction := _by_trial(variable))) is None:
        return []
    fields, first = [each.collapse() for each in layout.space], layout.comm.exscan(layout.size) or 0
    for index, part in enumerate(layout.parts):
        trials = [
            fd.TrialFunction(each) if at == index else ufl.zero(each.value_shape) for at, each in enumerate(fields)
        ]
        whole = shaped_as([entry for each in trials for entry in components(each)], layout.space.value_shape)
        if extract_arguments(own := substituted(derivative, {direction[0][1]: whole})):
            columns = first + np.arange(layout.size)[part]
            starts = np.arange(len(columns) + 1)
            found.append((own, from_rows(starts, columns, np.ones(len(columns)), layout.size, layout.comm)))
    return found


def _assembled(target: ufl.BaseForm) -> PetscMatrix:
    return fd.assemble(target, mat_type="aij").petscmat


def _sum(total: PetscMatrix | None, part: PetscMatrix) -> PetscMatrix:
    if total is None:
        return part
    total.axpy(1.0, part, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    return total

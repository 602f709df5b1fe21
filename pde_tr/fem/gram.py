"""Inner products of fields, as forms and as Gram matrices on their unknowns."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.algorithms.analysis import has_type

from pde_tr.backend.interface import vector_assembler
from pde_tr.backend.numbers import argument_for
from pde_tr.fem.bordered import matrix_for
from pde_tr.fem.forms import prepare
from pde_tr.fem.matrices import Matrix
from pde_tr.optimize.vectors import Array, Mask, count, largest, total
from pde_tr.problem.expressions import is_number_space
from pde_tr.problem.types import Expr, FunctionSpace, Mesh, Patterns


def norm_form(
    norm: str | Callable[[Expr, Expr], ufl.Form], space: FunctionSpace, measure: ufl.Measure | None
) -> ufl.Form:
    """The bilinear form of "L2", "H1" or a function `(a, b) -> form`."""
    trial, test = argument_for(space, 1), argument_for(space, 0)
    if callable(norm):
        return norm(trial, test)
    mesh = space[0].mesh()
    form = 0
    for each in measures(measure, mesh):
        integrand = ufl.inner(trial, test)
        if norm == "H1":
            integrand += ufl.inner(*(_gradient_along(each, argument, mesh) for argument in (trial, test)))
        form += (ufl.avg(integrand) if each.integral_type().startswith("interior_facet") else integrand) * each
    return form


def measures(measure: ufl.Measure | None, mesh: Mesh) -> list[ufl.Measure]:
    if measure is None:
        return [fd.dx(mesh)]
    if isinstance(measure, ufl.Measure):
        return [measure if measure.ufl_domain() is not None else measure.reconstruct(domain=mesh)]
    # A sum of measures keeps its parts to itself, but a form gives them back.
    integrals = (ufl.SpatialCoordinate(mesh)[0] * measure).integrals()
    return [ufl.Measure(i.integral_type(), mesh, i.subdomain_id(), i.metadata()) for i in integrals]


def _gradient_along(measure: ufl.Measure, function: fd.Function, mesh: Mesh) -> Expr:
    gradient = ufl.grad(function)
    if measure.integral_type() == "cell":
        return gradient
    normal = fd.FacetNormal(mesh)
    return gradient - ufl.outer(ufl.dot(gradient, normal), normal)


def support(matrix: Matrix) -> Mask:
    """Where a mass matrix's basis functions do not vanish. Off a boundary they are zero only to round-off."""
    diagonal = matrix.diagonal()
    return diagonal > 1e-22 * largest(matrix.comm, diagonal)


def form_matrix(form: ufl.Form, patterns: Patterns | None = None) -> Matrix:
    return matrix_for(prepare(form, {}), patterns).assemble()


def energy_gram(field: FunctionSpace, gradients: bool = True) -> Callable[[Array], Array]:
    """Multiplies by the H1 Gram matrix of one field, or the L2 one if it is discontinuous. It is free of units of length."""
    if is_number_space(field):
        return lambda values: values
    space, mesh = field.collapse(), field.mesh()
    trial, test = fd.TrialFunction(space), fd.TestFunction(space)
    integrand = ufl.inner(trial, test)
    if gradients and space.ufl_element().sobolev_space == ufl.H1:
        volume = total(mesh.comm, cell_volumes(mesh).sum())
        integrand += fd.Constant(volume ** (2 / mesh.topological_dimension)) * ufl.inner(
            ufl.grad(trial), ufl.grad(test)
        )
    return form_matrix(integrand * fd.dx(mesh)).multiply


def cell_volumes(mesh: Mesh) -> Array:
    return vector_assembler(fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0)) * fd.dx(mesh))()


def has_derivatives(form: ufl.Form) -> bool:
    return any(
        has_type(integral.integrand(), ufl.classes.Derivative) or integral.integral_type().startswith("interior")
        for integral in form.integrals()
    )


def submatrix(matrix: Matrix, keep: Mask) -> Matrix:
    if count(matrix.comm, ~keep) == 0:
        return matrix
    rows = (np.flatnonzero(keep) + matrix.petsc.getOwnershipRange()[0]).astype(PETSc.IntType)
    indices = PETSc.IS().createGeneral(rows, comm=matrix.petsc.comm)
    return Matrix(matrix.petsc.createSubMatrix(indices, indices))

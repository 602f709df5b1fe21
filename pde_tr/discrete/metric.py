"""Inner products of fields, as Gram matrices on their unknowns."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from scipy.sparse.linalg import splu
from ufl.algorithms.analysis import has_type

from pde_tr.discrete.forms import prepare
from pde_tr.discrete.internals.kernels import vector_assembler
from pde_tr.discrete.matrices import FormMatrix, Matrix
from pde_tr.discrete.solvers.direct import PLAIN_LU_LIMIT, ZERO_PIVOT, direct_solvers
from pde_tr.discrete.solvers.linear import (
    Accuracy,
    Backend,
    LinearSolver,
    apply,
    petsc_options,
)
from pde_tr.discrete.solvers.multigrid import multigrid_for
from pde_tr.errors import SolveError
from pde_tr.problem.expressions import is_number_space
from pde_tr.trust_region.space import ROUGH
from pde_tr.trust_region.vectors import Array, Mask, count, largest, total

POOR_CYCLE = 0.75


def norm_form(norm: Any, space: Any, measure: Any) -> Any:
    """The bilinear form of "L2", "H1" or a function `(a, b) -> form`."""
    trial, test = fd.TrialFunction(space), fd.TestFunction(space)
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


def measures(measure: Any, mesh: Any) -> list[Any]:
    if measure is None:
        return [fd.dx(mesh)]
    if isinstance(measure, ufl.Measure):
        return [measure if measure.ufl_domain() is not None else measure.reconstruct(domain=mesh)]
    # A sum of measures keeps its parts to itself, but a form gives them back.
    integrals = (ufl.SpatialCoordinate(mesh)[0] * measure).integrals()
    return [ufl.Measure(i.integral_type(), mesh, i.subdomain_id(), i.metadata()) for i in integrals]


def _gradient_along(measure: Any, function: Any, mesh: Any) -> Any:
    gradient = ufl.grad(function)
    if measure.integral_type() == "cell":
        return gradient
    normal = fd.FacetNormal(mesh)
    return gradient - ufl.outer(ufl.dot(gradient, normal), normal)


def support(matrix: Matrix) -> Mask:
    """Where a mass matrix's basis functions do not vanish. Off a boundary they are zero only to round-off."""
    diagonal = matrix.diagonal()
    return diagonal > 1e-22 * largest(matrix.comm, diagonal)


def form_matrix(form: Any, patterns: dict[Any, Any] | None = None) -> FormMatrix:
    return FormMatrix(prepare(form, {}), patterns).assemble()


def energy_gram(field: Any, gradients: bool = True) -> Callable[[Array], Array]:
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


def cell_volumes(mesh: Any) -> Array:
    return vector_assembler(fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0)) * fd.dx(mesh))()


def has_derivatives(form: Any) -> bool:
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


class MatrixMetric:
    """`stiff` says that the matrix has derivatives in it, so that its condition number grows with the mesh.

    With `prolongations`, its rows are all the unknowns of the space, and geometric multigrid can serve it.
    """

    def __init__(self, matrix: Matrix, space: Any, stiff: bool = False, prolongations: Any = None) -> None:
        self.matrix, self.space, self.stiff, self.prolongations = matrix, space, stiff, prolongations
        self.comm = matrix.comm
        self.diagonal = matrix.diagonal()
        self.solver = LinearSolver(self.comm, self._backends, notify=lambda message: None)
        self.reduced: tuple[Mask, MatrixMetric] | None = None

    def _backends(self) -> Iterator[Backend]:
        size = self.matrix.petsc.getSize()[0]
        if not self.stiff and size > PLAIN_LU_LIMIT:
            yield _MassSolver(self.matrix)
        multigrid = multigrid_for(self.matrix, self.space, [], self.prolongations) if self.stiff else None
        # Norms come from loose solves, and only a good cycle can tell their error.
        if multigrid and multigrid.contraction() < POOR_CYCLE:
            yield multigrid
        yield from direct_solvers(self.matrix)

    @cached_property
    def _factors(self) -> Any:
        return splu(self.matrix.scipy.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0)

    def apply(self, values: Array) -> Array:
        return self.matrix.multiply(values)

    def solve(self, values: Array, rtol: float, free: Mask | None = None) -> Array:
        if values.ndim == 2 and self.comm.size == 1:
            return np.ascontiguousarray(self._factors.solve(values.T).T)
        if values.ndim == 2:
            return np.array([self.solve(row.copy(), rtol) for row in values])
        if free is None or count(self.comm, ~free) == 0:
            return self.solver.solve(values, Accuracy(rtol))
        if not self.stiff:  # a mass matrix is close enough to diagonal for the whole inverse to stand in
            return np.where(free, self.solve(np.where(free, values, 0.0), rtol), 0.0)
        return self.solve_part(values, rtol, free)

    def solve_part(self, values: Array, rtol: float, free: Mask) -> Array:
        """Solve with the free rows and columns alone."""
        solution = np.zeros_like(values)
        if total(self.comm, np.count_nonzero(free)):
            if self.reduced is None or count(self.comm, self.reduced[0] != free):
                self.reduced = free.copy(), MatrixMetric(submatrix(self.matrix, free), self.space, self.stiff)
            solution[free] = self.reduced[1].solve(values[free], rtol)
        return solution


class _MassSolver:
    """An incomplete factorisation of a mass matrix is within a few per cent of its inverse."""

    name, is_direct = "conjugate gradients", False

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix
        self.ksp = PETSc.KSP().create(matrix.petsc.comm)
        self.ksp.setOperators(matrix.petsc)

    def update(self, slightly: bool) -> None:
        options = {"ksp_type": "cg", "ksp_norm_type": "natural", "pc_type": "bjacobi", "sub_pc_type": "icc"}
        with petsc_options(self.ksp, options | {"sub_pc_factor_zeropivot": ZERO_PIVOT}):
            self.ksp.setUp()
            self.ksp.setUpOnBlocks()

    def solve(self, rhs: Array, accuracy: Accuracy, transpose: bool) -> Array:
        if accuracy.relative >= ROUGH:
            return apply(self.ksp.pc.apply, self.matrix, rhs)
        self.ksp.setTolerances(rtol=accuracy.relative, atol=0.0, max_it=200)
        solution = apply(self.ksp.solve, self.matrix, rhs)
        if self.ksp.getConvergedReason() <= 0:
            raise SolveError("the matrix is not a mass matrix")
        return solution


def mass_metric(space: Any) -> MatrixMetric:
    return MatrixMetric(form_matrix(norm_form("L2", space, None)), space)

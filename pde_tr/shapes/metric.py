"""The inner product of displacements, and the subspace in which a shape is searched.

The mesh is an elastic body, and only normal forces on its surfaces may move it (Etling, Herzog, Loayza and Wachsmuth,
arXiv 1810.10313). Such motions are orthogonal to those that leave the surfaces where they are. So the gradient is the
body's response to the derivative, less its response when the surfaces may only slide.
"""

from collections.abc import Callable
from functools import cached_property, partial

import firedrake as fd
import numpy as np
import ufl
from scipy import sparse

from pde_tr.backend.interface import Field, scalar_assembler
from pde_tr.controls.displacements import ShapeBlock
from pde_tr.fem.forms import prepare
from pde_tr.fem.gram import cell_volumes, submatrix
from pde_tr.fem.matrices import FormMatrix, Matrix, from_rows
from pde_tr.fem.motion import at_rest, moved
from pde_tr.optimize.vectors import Array, Indices, Mask, count
from pde_tr.shapes.cells import Deformation
from pde_tr.shapes.surfaces import Surfaces
from pde_tr.solvers.direct import direct_solvers
from pde_tr.solvers.linear import Accuracy, LinearSolver

BULK = 0.1  # [tuned] the stiffness against swelling over that against shear: cells keep their angles before their size
ANCHOR = 0.01  # [tuned] of the stiffness: it holds a body that nothing fixes, and hardly bends it


class Body:
    """The elastic body on one level."""

    def __init__(self, block: ShapeBlock, surfaces: Surfaces, is_stiff: bool = False) -> None:
        """If it `is_stiff`, its holes and interfaces resist as much as a layer that is as thick as the body."""
        self.block, self.surfaces, mesh = block, surfaces, block.mesh
        self.stiffness, dimension = Field(fd.Function(fd.FunctionSpace(mesh, "DG", 0))), mesh.geometric_dimension
        self.anchor, self.volume = (
            fd.Constant(0.0),
            scalar_assembler(prepare(fd.Constant(1.0) * fd.dx(mesh), {}, moves=True)),
        )
        trial, test = fd.TrialFunction(block.space), fd.TestFunction(block.space)
        strains = ufl.inner(ufl.sym(ufl.grad(trial)), ufl.sym(ufl.grad(test)))
        energy = self.stiffness.function * (
            strains + fd.Constant((BULK - 1) / dimension) * ufl.div(trial) * ufl.div(test)
        )
        form = (energy + self.anchor * ufl.inner(trial, test)) * fd.dx(mesh)
        if is_stiff:
            form += fd.Constant(block.extent) * surfaces.membranes(trial, test)
        self.matrix = FormMatrix(prepare(form, {}, moves=True), block.context.patterns)

    def energy_roots(self, gradients: Array, deformation: Deformation) -> Array:
        """Of a motion with these gradients, in each cell."""
        strains = (gradients + gradients.swapaxes(2, 3)) / 2
        densities = (strains**2).sum(axis=(2, 3)) + (BULK - 1) / strains.shape[2] * np.trace(strains, 0, 2, 3) ** 2
        return np.sqrt(
            self.volumes * (densities * deformation.volumes).mean(axis=1) / deformation.qualities.min(axis=1)
        )

    @cached_property
    def volumes(self) -> Array:
        with at_rest(self.block.mesh):
            return cell_volumes(self.block.mesh).copy()

    def matrix_at(self, displacement: Array, deformation: Deformation) -> Matrix:
        """A cell that has been distorted resists further distortion."""
        self.stiffness.write(1 / deformation.qualities.min(axis=1))
        with moved(self.block.mesh, displacement):
            self.anchor.assign(ANCHOR / self.volume() ** (2 / self.block.mesh.geometric_dimension))
            free = submatrix(self.matrix.assemble(), self.block.unknown)
        return Matrix(free.petsc.copy()) if free is self.matrix else free


class ShapeMetric:
    """At one shape. `solve` gives the Riesz representative in the subspace."""

    is_confining = True

    def __init__(self, body: Callable[[], Body], displacement: Array, deformation: Deformation) -> None:
        self.body, self.displacement, self.deformation = body, displacement, deformation

    @cached_property
    def matrix(self) -> Matrix:
        return self.body().matrix_at(self.displacement, self.deformation)

    @cached_property
    def diagonal(self) -> Array:
        return self.matrix.diagonal()

    def apply(self, values: Array) -> Array:
        return self.matrix.multiply(values) if count(self.body().block.comm, values != 0) else values

    def _projector(self, nodes: Indices, blocks: Array) -> Matrix:
        entries, size = nodes[:, None] * blocks.shape[1] + np.arange(blocks.shape[1]), self.diagonal.size
        rows, columns = np.broadcast_arrays(entries[:, :, None], entries[:, None, :])
        local = sparse.csr_matrix((blocks.ravel(), (rows.ravel(), columns.ravel())), (size, size))
        first = self.matrix.petsc.getOwnershipRange()[0]
        return Matrix(from_rows(local.indptr, local.indices + first, local.data, size, self.matrix.petsc.comm))

    @cached_property
    def across(self) -> Matrix:
        """The projector onto the directions in which the nodes change the shape, or would leave their planes."""
        body, planes = self.body(), self.body().block.planes
        with moved(body.block.mesh, self.displacement):
            nodes, blocks = body.surfaces.projectors(self.deformation)
        return self._projector(np.concatenate([nodes, planes.nodes]), np.concatenate([blocks, planes.projectors]))

    def _holding(self, directions: Matrix) -> LinearSolver:
        """For the body that cannot move in these directions."""
        along = directions.petsc.copy()
        along.setOption(along.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        along.scale(-1.0)
        along.shift(1.0)
        held = self.matrix.petsc.ptap(along)
        held.axpy(self.matrix.petsc.getDiagonal().max()[1], directions.petsc)
        return _factored(Matrix(held))

    @cached_property
    def _whole(self) -> LinearSolver:
        planes = self.body().block.planes
        return (
            self._holding(self._projector(planes.nodes, planes.projectors)) if planes.labels else _factored(self.matrix)
        )

    @cached_property
    def _sliding(self) -> LinearSolver:
        return self._holding(self.across)

    def sliding(self, values: Array) -> Array:
        """The response to a derivative, among the motions that leave the shape as it is."""
        return self._sliding.solve(values - self.across.multiply(values), Accuracy(0.0))

    def forces(self, values: Array) -> Array:
        """The normal forces that do the same work as a derivative, on every motion of the subspace."""
        return self.across.multiply(values - self.matrix.multiply(self.sliding(values)))

    def solve(self, values: Array, rtol: float, free: Mask | None = None) -> Array:
        within = self.body().block.planes.within
        return within(self._whole.solve(within(self.forces(values)), Accuracy(0.0)))


class BoundaryMetric(ShapeMetric):
    """That of L2 on the boundary. Each facet moves at the speed of its own force, so a notch keeps its angle."""

    def solve(self, values: Array, rtol: float, free: Mask | None = None) -> Array:
        body = self.body()
        with moved(body.block.mesh, self.displacement):
            mobilities = np.repeat(body.surfaces.mobilities(), body.surfaces.dimension)
        motion = mobilities * body.block.planes.within(self.forces(values))
        return np.asarray(motion - self.sliding(self.matrix.multiply(motion)))


def _factored(matrix: Matrix) -> LinearSolver:
    """The gradient is a small difference of large responses, so they must be exact."""
    return LinearSolver(matrix.comm, partial(direct_solvers, matrix), notify=lambda message: None)

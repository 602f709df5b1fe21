"""The inverse covariance of a Matérn field: D⁻¹ A M⁻¹ A D⁻¹, with A = κ² - Δ under a Robin condition and the lumped mass M.

Without D, the variance would depend on the mesh and on the distance from the boundary. D divides by the deviation that the
discrete field really has, and multiplies by the one that is asked for.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property
from math import sqrt

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from scipy import sparse

from pde_tr.controls.block import Block
from pde_tr.fem.context import Context
from pde_tr.fem.gram import form_matrix, measures, norm_form, submatrix
from pde_tr.fem.hierarchy import cell_count, meshes_up_to, numbered_level
from pde_tr.fem.matrices import Matrix, from_rows
from pde_tr.optimize.space import lumped
from pde_tr.optimize.vectors import Array, Mask, count, largest, total
from pde_tr.problem.statement import Control
from pde_tr.problem.time_grid import trapezoid_weights
from pde_tr.problem.types import Mesh, Sparse
from pde_tr.solvers.product_metrics import stiffness_in_time
from pde_tr.solvers.variance import variances

# By dimension, in κ: the Robin coefficient that gives a flat boundary the variance of the interior.
ROBIN = {1: sqrt(2) - 1, 2: 0.5509, 3: 1.0}
# [tuned] In unknowns times the bandwidth squared: work on the variances of a fraction of a second, and of a few seconds.
CHEAP, AFFORDABLE = 3e7, 1e9
RESOLVED = 0.5  # [tuned] κh: a level with larger cells has another variance than finer ones, by several per cent


class Elliptic:
    """A and M on one control's unknowns."""

    def __init__(self, block: Block, length: float) -> None:
        self.block, self.length, self.comm, measure = block, length, block.comm, block.control.measure
        is_on_facets = measures(measure, block.mesh)[0].integral_type() != "cell"
        self.dimension = block.mesh.topological_dimension - is_on_facets
        self.kappa = _kappa(self.dimension, length)
        trial, test = fd.TrialFunction(block.space), fd.TestFunction(block.space)
        form = norm_form("H1", block.space, measure) - norm_form("L2", block.space, measure)
        if measure is None and not block.mesh.extruded:
            form += fd.Constant(ROBIN[self.dimension] * self.kappa) * ufl.inner(trial, test) * fd.ds(block.mesh)
        self.masses = lumped(self.comm, block.mass.diagonal, block.mass.apply)
        self.matrix: Matrix = submatrix(form_matrix(form, block.context.patterns), block.unknown)
        self.matrix.left.array[:] = self.kappa**2 * self.masses
        self.matrix.petsc.setDiagonal(self.matrix.left, PETSc.InsertMode.ADD_VALUES)
        self.metric = block.metric_of(self.matrix, stiff=True)
        self.condition = 2 * largest(self.comm, self.metric.diagonal / self.masses) / self.kappa**2

    def covariance(self, values: Array, rtol: float, free: Mask | None = None) -> Array:
        """A⁻¹ M A⁻¹. Applying A twice magnifies what the solves leave, so they go further than `rtol`."""
        first = self.metric.solve(values, max(rtol / sqrt(self.condition), 1e-13), free)
        return self.metric.solve(self.masses * first, max(rtol / self.condition, 1e-13), free)

    @cached_property
    def variances(self) -> Array:
        return variances(self.matrix, self.masses)

    def variance_at(self, marks: Array) -> float:
        """At the unknown with the largest mark."""
        is_there = marks >= np.max(self.comm.allgather(marks.max(initial=-np.inf)))
        unit = np.zeros(marks.size)
        if self.comm.rank == self.comm.allgather(is_there.any()).index(True):
            unit[is_there.argmax()] = 1.0
        return float(total(self.comm, self.masses @ self.metric.solve(unit, 1e-6) ** 2))

    def work(self, share: float = 1.0) -> float:
        """For the exact variances, with this share of the unknowns."""
        nodes = share * total(self.comm, self.block.size) / self.block.space.block_size
        return float(nodes ** (3 - 2 / self.dimension))


class Matern:
    """A `Metric`."""

    def __init__(self, block: Block, sigma: Array, length: float) -> None:
        self.elliptic, self.sigma = Elliptic(block, length), sigma
        block.context.revised_levels.add(numbered_level(block.mesh))
        self.scales = sigma / np.sqrt(_nearly_the_variances(self.elliptic))
        self.diagonal = self.elliptic.metric.diagonal**2 / self.elliptic.masses / self.scales**2

    def apply(self, values: Array) -> Array:
        operator = self.elliptic.metric.apply
        return operator(operator(values / self.scales) / self.elliptic.masses) / self.scales

    def solve(self, values: Array, rtol: float, free: Mask | None = None) -> Array:
        return self.scales * self.elliptic.covariance(self.scales * values, rtol, free)

    def sample(self, noise: Array) -> Array:
        """From independent standard normal numbers."""
        return self.scales * self.elliptic.metric.solve(np.sqrt(self.elliptic.masses) * noise, 1e-8)

    def noise_of(self, sample: Array) -> Array:
        """The inverse of `sample`."""
        return self.elliptic.metric.apply(sample / self.scales) / np.sqrt(self.elliptic.masses)

    @property
    def variances(self) -> Array:
        """Exactly, whatever that costs."""
        return self.scales**2 * self.elliptic.variances


def root_in_time(times: Array, duration: float) -> Sparse:
    """M^(-1/2) A D⁻¹ on a time grid, for the variance 1. Its square is the inverse covariance."""
    kappa, masses = _kappa(1, duration), trapezoid_weights(times)
    diagonal = kappa**2 * masses
    diagonal[[0, -1]] += ROBIN[1] * kappa
    operator = (stiffness_in_time(times) + sparse.diags(diagonal)).tocsr().sorted_indices()
    own = Matrix(from_rows(operator.indptr, operator.indices, operator.data, len(times), fd.COMM_SELF))
    return (sparse.diags(masses**-0.5) @ operator @ sparse.diags(variances(own, masses) ** 0.5)).tocsc()


def _kappa(dimension: int, length: float) -> float:
    return sqrt(8 * (2 - dimension / 2)) / length


def _nearly_the_variances(own: Elliptic) -> Array:
    """Exact where that is cheap. Otherwise those of a coarser level, since they converge as the mesh is refined."""
    if own.work() <= CHEAP:
        return own.variances
    mesh, context = own.block.mesh, own.block.context
    source = context.coarsener.source_of(mesh)  # a level of ours follows the user's mesh, to be a model of it
    below = _cheap_level(own, reversed(meshes_up_to(source)[:-1]))
    if below is None and own.work(cell_count(source) / cell_count(mesh)) > AFFORDABLE:
        below = _cheap_level(own, _coarsened(source, context))
    if below:
        return context.prolongations.between(below.block.space, own.block.space).prolong(below.variances)
    if own.work() <= AFFORDABLE:
        return own.variances
    # The Robin condition leaves only a few per cent between the boundary and the innermost node.
    return np.full(own.masses.size, own.variance_at(own.metric.solve(own.masses, 1e-10)))


def _coarsened(mesh: Mesh, context: Context) -> Iterator[Mesh]:
    """The variances define the objective, so these meshes must not depend on the ranks, nor on the run's levels."""
    while mesh := context.coarsener.reproducibly(mesh):
        yield mesh


def _cheap_level(own: Elliptic, meshes: Iterable[Mesh]) -> Elliptic | None:
    block = own.block
    for mesh in () if count(own.comm, ~block.unknown) else meshes:
        share = cell_count(mesh) / cell_count(block.mesh)
        if own.kappa * (largest(own.comm, own.masses) / share) ** (1 / own.dimension) > RESOLVED:
            return None
        if own.work(share) <= CHEAP:
            return _elliptic_on(mesh, own, block.context)
    return None


def _elliptic_on(mesh: fd.MeshGeometry, own: Elliptic, context: Context) -> Elliptic:
    element = own.block.space.ufl_element()
    if (key := ("matern", mesh, element, own.length)) not in context.kept:
        context.kept[key] = Elliptic(Block(Control(fd.Function(fd.FunctionSpace(mesh, element))), context), own.length)
    found: Elliptic = context.kept[key]
    return found

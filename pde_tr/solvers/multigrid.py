"""Geometric multigrid with Galerkin coarse matrices, so that it needs no coarse forms or coefficients."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from pde_tr.fem.hierarchy import cell_count
from pde_tr.fem.matrices import Matrix, squared
from pde_tr.fem.transfer import Prolongations
from pde_tr.optimize.vectors import Array
from pde_tr.problem.types import FunctionSpace, PetscMatrix, SolverOptions
from pde_tr.solvers.blocks import System
from pde_tr.solvers.direct import PLAIN_LU_LIMIT, ZERO_PIVOT, has_positive_diagonal
from pde_tr.solvers.krylov import AlgebraicCycle, Cycle, Krylov, algebraic_options
from pde_tr.solvers.linear import petsc_options

# [tuned] By the mesh's dimension: the number of unknowns beyond which multigrid beats a factorisation.
GEOMETRIC_FROM = {1: np.inf, 2: 8000, 3: 2000}
ALGEBRAIC_FROM = {1: np.inf, 2: 100_000, 3: 10_000}  # [tuned] the same for algebraic multigrid
CONTINUOUS, DISCONTINUOUS = ("Lagrange", "Q"), ("Discontinuous Lagrange", "DQ")
# Smoothed aggregation takes the rigid motions, which elasticity's coarse levels must hold.
AGGREGATION = {
    "pc_type": "gamg",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
WIDEST_STEP = 3.0  # in the cells' width: one sweep of the smoother removes only the waves that a step of two misses
OVERLAP = 0.25  # of a coarse unknown's squared weights: a node on a coarse boundary has over this on fixed rows
SLOWEST = 0.5  # [tuned] what a cycle through unnested levels may leave of the error, and still beat algebraic multigrid
# [tuned] a smaller level, or one so close to the next, costs more calls than it saves
COARSEST_SIZE, LEVEL_RATIO = 1200, 1.8


def multigrid_for(system: System, prolongations: Prolongations | None, solves: float = 1) -> Krylov | None:
    """`None` if a factorisation is faster for so many solves, or if point smoothing stands no chance."""
    size, space = system.matrix.petsc.getSize()[0] / solves, system.space
    if size <= GEOMETRIC_FROM[system.dimension] or not has_positive_diagonal(system.matrix):
        return None
    # With no `prolongations`, the rows are only some of the space's.
    fields = system.layout.components if prolongations else [slice(None)]
    is_large = size > ALGEBRAIC_FROM[system.dimension]
    is_geometric = prolongations is not None and has_coarser_levels(space, prolongations) and not _is_algebraic(space)
    cycle = cycle_for(system, prolongations) if is_geometric or is_large else None
    found = cycle and Krylov(system.matrix, "multigrid" if is_geometric else "algebraic multigrid", cycle, fields)
    if found and prolongations and space[0].mesh() in prolongations.below and not _contracts(found):
        return multigrid_for(system, Prolongations(), solves)
    return found


def _is_algebraic(space: FunctionSpace) -> bool:
    """Whether it is discontinuous, and has no way down to the continuous elements that coarser meshes serve."""
    is_discontinuous = space.value_size == 1 and space[0].ufl_element().family() in DISCONTINUOUS
    return is_discontinuous and (space[0].mesh().extruded or not space[0].ufl_element().degree())


def _contracts(solver: Krylov) -> bool:
    """Levels that the user has not made may miss a thin part, or the direction of stretched cells."""
    try:
        return solver.contraction() <= SLOWEST
    except PETSc.Error:
        return False


def cycle_for(system: System, prolongations: Prolongations | None) -> Callable[[PetscMatrix], Cycle] | None:
    """For Lagrange elements: through the hierarchy, or else algebraic. Discontinuous ones start with the continuous."""
    space, mesh = system.space, system.space[0].mesh()
    families = {field.ufl_element().family() for field in space}
    if any(field.mesh() is not mesh for field in space):
        return None
    if families <= set(DISCONTINUOUS) and space.value_size == 1:
        if prolongations is None or _is_algebraic(space):
            return partial(AlgebraicCycle, algebraic_options(system.dimension), None)
        prolongations.raise_degree(fd.FunctionSpace(mesh, "CG", 1), space)
    elif not families <= set(CONTINUOUS):
        return None
    if prolongations is not None and has_coarser_levels(space, prolongations):
        return _geometric_cycle(system, prolongations)
    if space.value_size == 1:
        return partial(AlgebraicCycle, algebraic_options(system.dimension), None)
    if prolongations is None or space.value_shape != (mesh.geometric_dimension,) or len(space) > 1:
        return None
    nodes = fd.Function(space).interpolate(fd.SpatialCoordinate(mesh))
    with nodes.dat.vec_ro as coordinates:
        return partial(AlgebraicCycle, AGGREGATION, PETSc.NullSpace().createRigidBody(coordinates))


def _geometric_cycle(system: System, prolongations: Prolongations) -> Callable[[PetscMatrix], Cycle]:
    space, is_fixed = system.space, np.zeros(system.layout.size)
    is_fixed[system.fixed] = 1.0
    steps, size, skipped = [], space.dim(), None
    for prolongation in _descending(space, prolongations):
        # Local refinement makes levels of nearly one size, each of which would cost as much as the finest.
        skipped = prolongation if skipped is None else Matrix(skipped.petsc.matMult(prolongation.petsc))
        if skipped.petsc.getSize()[1] * LEVEL_RATIO <= size:
            step, is_fixed = _interior_part(skipped, is_fixed)
            steps.append(step)
            size, skipped = step.getSize()[1], None
            if size <= COARSEST_SIZE:
                break
    if not steps and skipped is not None:
        steps.append(_interior_part(skipped, is_fixed)[0])
    return partial(GeometricCycle, steps, _coarsest_solver(steps[-1], space))


def _coarsest_solver(prolongation: PetscMatrix, space: FunctionSpace) -> SolverOptions:
    """The user's first mesh may be large itself. A factorisation there would be the one serial part of the cycle."""
    size, dimension = prolongation.getSize()[1], space[0].mesh().topological_dimension
    if space.value_size == 1 and size > GEOMETRIC_FROM[dimension]:
        return algebraic_options(dimension)
    package = "petsc" if space.comm.size == 1 and size <= PLAIN_LU_LIMIT else "mumps"
    return {"pc_type": "lu", "pc_factor_mat_solver_type": package, "pc_factor_zeropivot": ZERO_PIVOT}


def has_coarser_levels(space: FunctionSpace, prolongations: Prolongations) -> bool:
    return (
        len(prolongations.meshes_up_to(space[0].mesh())) > 1
        or (space[0].mesh(), space.ufl_element()) in prolongations.raised
    )


def _descending(space: FunctionSpace, prolongations: Prolongations) -> Iterator[Matrix]:
    finest, elements = space[0].mesh(), [field.ufl_element() for field in space]
    if (finest, space.ufl_element()) in prolongations.raised:
        elements[0], embedding = prolongations.raised[finest, space.ufl_element()]
        yield embedding
    for below, mesh in reversed(list(pairwise(prolongations.meshes_up_to(finest)))):
        ratio = (cell_count(mesh) / cell_count(below)) ** (1 / mesh.topological_dimension)
        if ratio > WIDEST_STEP and mesh in prolongations.below and not mesh.extruded:
            yield from map(_by_field, zip(*(prolongations.halfway(mesh, each) for each in elements), strict=True))
        else:
            yield _by_field([prolongations.onto(mesh, each) for each in elements])


def _by_field(fields: Sequence[Matrix]) -> Matrix:
    if len(fields) == 1:
        return fields[0]
    blocks = [[each.petsc if i == j else None for j in range(len(fields))] for i, each in enumerate(fields)]
    return Matrix(PETSc.Mat().createNest(blocks, comm=fields[0].petsc.comm).convert("aij"))


class GeometricCycle:
    def __init__(self, steps: Sequence[PetscMatrix], coarsest: SolverOptions, operator: PetscMatrix) -> None:
        """`steps` are the prolongations, from the finest. `coarsest` has the options of the last level."""
        self.steps, self.coarsest, self.operator = steps, coarsest, operator
        self.coarse: list[PetscMatrix | None] = [None] * len(steps)
        self.pc = PETSc.PC().create(operator.comm)
        self.pc.setOperators(operator)
        self.pc.setType("mg")
        self.pc.setMGLevels(len(steps) + 1)
        for level, step in enumerate(reversed(steps), start=1):
            self.pc.setMGInterpolation(level, step)
            # One sweep each way keeps the cycle symmetric. Two each way cost half as much again, and save less.
            for smoother, way in (
                (self.pc.getMGSmootherDown(level), "forward"),
                (self.pc.getMGSmootherUp(level), "backward"),
            ):
                smoother.setType("richardson")
                smoother.setTolerances(max_it=1)
                with petsc_options(smoother.pc, {"pc_type": "sor", f"pc_sor_local_{way}": None}):
                    pass

    def set_up(self) -> None:
        operator = self.operator
        self.pc.getMGSmoother(len(self.steps)).setOperators(operator)
        for depth, step in enumerate(self.steps):
            operator = self.coarse[depth] = operator.ptap(step, result=self.coarse[depth])
            self.pc.getMGSmoother(len(self.steps) - depth - 1).setOperators(operator)
        coarsest = self.pc.getMGCoarseSolve().pc
        with petsc_options(coarsest, self.coarsest):
            coarsest.setUp()
        self.pc.setUp()


def _interior_part(prolongation: Matrix, fixed: Array) -> tuple[PetscMatrix, Array]:
    """The prolongation that does not mix free and fixed unknowns, and which coarse unknowns are fixed."""
    coarse_fixed = (squared(prolongation).multiply(fixed, transpose=True) > OVERLAP).astype(float)

    def masked(rows: Array, columns: Array) -> PetscMatrix:
        part = prolongation.petsc.copy()
        prolongation.left.array[:], prolongation.right.array[:] = rows, columns
        part.diagonalScale(prolongation.left, prolongation.right)
        return part

    result = masked(1 - fixed, 1 - coarse_fixed)
    result.axpy(1.0, masked(fixed, coarse_fixed), structure=PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    return result, coarse_fixed

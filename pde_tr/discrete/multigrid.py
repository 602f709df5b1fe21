"""Geometric multigrid with Galerkin coarse matrices, so that it needs no coarse forms or coefficients."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from pde_tr.discrete.krylov import Krylov
from pde_tr.discrete.linear import ZERO_PIVOT
from pde_tr.discrete.matrices import Matrix
from pde_tr.discrete.transfer import Prolongations, meshes_up_to
from pde_tr.trust_region.vectors import Array

COARSEST_SIZE, LEVEL_RATIO = 1200, 1.8


def geometric_multigrid(matrix: Matrix, space: Any, fixed: Any, prolongations: Prolongations) -> Krylov:
    """`fixed` lists the rows that boundary conditions have replaced by the identity's."""
    is_fixed = np.zeros(matrix.right.getLocalSize())
    is_fixed[fixed] = 1.0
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
    return Krylov(matrix, "multigrid", partial(GeometricCycle, steps))


def has_coarser_levels(space: Any, prolongations: Prolongations) -> bool:
    return len(meshes_up_to(space[0].mesh())) > 1 or (space[0].mesh(), space.ufl_element()) in prolongations.raised


def _descending(space: Any, prolongations: Prolongations) -> Iterator[Matrix]:
    finest, elements = space[0].mesh(), [field.ufl_element() for field in space]
    if (finest, space.ufl_element()) in prolongations.raised:
        elements[0], embedding = prolongations.raised[finest, space.ufl_element()]
        yield embedding
    for mesh in reversed(meshes_up_to(finest)[1:]):
        fields = [prolongations.onto(mesh, element) for element in elements]
        blocks = [[each.petsc if i == j else None for j in range(len(fields))] for i, each in enumerate(fields)]
        yield (
            fields[0]
            if len(fields) == 1
            else Matrix(PETSc.Mat().createNest(blocks, comm=fields[0].petsc.comm).convert("aij"))
        )


class GeometricCycle:
    def __init__(self, steps: Sequence[Any], operator: Any) -> None:
        """`steps` are the prolongations, from the finest."""
        self.steps, self.operator = steps, operator
        self.coarse: list[Any] = [None] * len(steps)
        self.pc = PETSc.PC().create(operator.comm)
        self.pc.setOperators(operator)
        self.pc.setType("mg")
        self.pc.setMGLevels(len(steps) + 1)
        for level, step in enumerate(reversed(steps), start=1):
            self.pc.setMGInterpolation(level, step)
            smoother = self.pc.getMGSmoother(level)
            smoother.setType("richardson")
            smoother.setTolerances(max_it=1)
            smoother.pc.setType("sor")
        coarsest = self.pc.getMGCoarseSolve().pc
        coarsest.setType("lu")
        coarsest.setFactorSolverType("petsc" if operator.comm.size == 1 else "mumps")
        coarsest.setFactorPivot(zeropivot=ZERO_PIVOT)

    def set_up(self) -> None:
        operator = self.operator
        self.pc.getMGSmoother(len(self.steps)).setOperators(operator)
        for depth, step in enumerate(self.steps):
            operator = self.coarse[depth] = operator.ptap(step, result=self.coarse[depth])
            self.pc.getMGSmoother(len(self.steps) - depth - 1).setOperators(operator)
        self.pc.setUp()


def _interior_part(prolongation: Matrix, fixed: Array) -> tuple[Any, Array]:
    """The prolongation that does not mix free and fixed unknowns, and which coarse unknowns are fixed."""
    weights = fixed * np.random.default_rng(0).uniform(1, 2, fixed.size)  # random, so that they do not cancel
    coarse_fixed = (prolongation.multiply(weights, transpose=True) != 0).astype(float)

    def masked(rows: Array, columns: Array) -> Any:
        part = prolongation.petsc.copy()
        prolongation.left.array[:], prolongation.right.array[:] = rows, columns
        part.diagonalScale(prolongation.left, prolongation.right)
        return part

    result = masked(1 - fixed, 1 - coarse_fixed)
    result.axpy(1.0, masked(fixed, coarse_fixed), structure=PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    return result, coarse_fixed

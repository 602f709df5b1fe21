"""Geometric multigrid with Galerkin coarse matrices, so that it needs no coarse forms or coefficients."""

from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from pde_tr.discrete.linear import Krylov, petsc_options
from pde_tr.discrete.matrices import Matrix, from_rows
from pde_tr.discrete.transfer import Prolongations, meshes_up_to

COARSEST_SIZE = 1200
SMOOTHING = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "mg_coarse_ksp_type": "preonly",
    "mg_coarse_pc_type": "lu",
}


class Multigrid(Krylov):
    def __init__(self, matrix: Matrix, space: Any, fixed: Any, prolongations: Prolongations) -> None:
        """`fixed` lists the rows that boundary conditions have replaced by the identity's."""
        coarse_solver = "petsc" if matrix.comm.size == 1 else "mumps"
        super().__init__(matrix, "multigrid", {**SMOOTHING, "mg_coarse_pc_factor_mat_solver_type": coarse_solver})
        is_fixed = np.zeros(matrix.right.getLocalSize())
        is_fixed[fixed] = 1.0
        self.steps: list[Any] = []
        for mesh in reversed(meshes_up_to(space.mesh())[1:]):
            step, is_fixed = _interior_part(prolongations.onto(mesh, space.ufl_element()), is_fixed)
            self.steps.append(step)
            if step.getSize()[1] <= COARSEST_SIZE:
                break
        self.coarse: list[Any] = [None] * len(self.steps)
        cycle = self.ksp.pc
        cycle.setType("mg")
        cycle.setMGLevels(len(self.steps) + 1)
        for depth, step in enumerate(self.steps):
            cycle.setMGInterpolation(len(self.steps) - depth, step)

    def set_up(self) -> None:
        operator, cycle = self.matrix.petsc, self.ksp.pc
        cycle.getMGSmoother(len(self.steps)).setOperators(operator)
        for depth, step in enumerate(self.steps):
            operator = self.coarse[depth] = operator.ptap(step, result=self.coarse[depth])
            cycle.getMGSmoother(len(self.steps) - depth - 1).setOperators(operator)
        with petsc_options(self.ksp, self.options):
            self.ksp.setUp()
            cycle.setUpOnBlocks()


def _interior_part(prolongation: Matrix, fixed: Any) -> tuple[Any, Any]:
    """The prolongation that does not mix free and fixed unknowns, and which coarse unknowns are fixed."""
    indptr, indices, values = prolongation.petsc.getValuesCSR()
    magnitudes = Matrix(
        from_rows(indptr, indices, np.abs(values), prolongation.right.getLocalSize(), prolongation.petsc.comm)
    )
    coarse_fixed = (magnitudes.multiply(fixed, transpose=True) > 0).astype(float)

    def masked(rows: Any, columns: Any) -> Any:
        part = prolongation.petsc.copy()
        prolongation.left.array[:], prolongation.right.array[:] = rows, columns
        part.diagonalScale(prolongation.left, prolongation.right)
        return part

    result = masked(1 - fixed, 1 - coarse_fixed)
    result.axpy(1.0, masked(fixed, coarse_fixed), structure=PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    return result, coarse_fixed

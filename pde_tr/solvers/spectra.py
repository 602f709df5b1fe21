"""Eigenvalues and functions of an operator that is known by its action on each rank's entries, from PETSc and SLEPc.

Many builds of Firedrake have no SLEPc, so no answer depends on it.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from pde_tr.errors import SolveError
from pde_tr.optimize.vectors import Array
from pde_tr.precision import NUMERICAL_ZERO
from pde_tr.problem.types import Comm
from pde_tr.safeguards import MOST_ITERATIONS
from pde_tr.solvers.linear import Shell, petsc_options

Action = Callable[[Array], Array]
RESTART = 4  # [tuned] convergence shows only at a restart; on a well-conditioned operator, fewer save no action
# One pass of Gram-Schmidt does not keep the basis orthogonal, and none does beyond an invariant subspace.
ARNOLDI = {"ksp_orthogonalization_cgs_refinement_type": "refine_always", "ksp_gmres_haptol": NUMERICAL_ZERO}


def has_slepc() -> bool:
    return find_spec("slepc4py") is not None


@contextmanager
def _solving(solver: Any, comm: Comm, action: Action, values: Array) -> Iterator[tuple[Any, Any, Any]]:
    """The operator, a vector of these values, and one for the result. All ranks destroy them and the solver together."""
    matrix = PETSc.Mat().createPython([(values.size, None)] * 2, Shell(action), comm=comm)
    given, result = matrix.createVecs()
    given.array_w[:] = values
    try:
        yield matrix, given, result
    finally:
        for each in (solver, given, result, matrix):
            each.destroy()


def highest_eigenvalue(
    comm: Comm, action: Action, start: Array, most: int, is_enough: Callable[[int, Callable[[], float]], bool]
) -> tuple[int, float]:
    """The number of Arnoldi steps taken, and the largest real part of their Ritz values. That is NaN if an action is.

    The eigenvalues that matter must be near 1. `is_enough` is given both numbers after each step.
    SLEPc's eigensolvers would show only values that have converged.
    """
    gmres = PETSc.KSP().create(comm)

    def highest() -> float:
        return float(gmres.computeEigenvalues().real.max(initial=0.0))

    with _solving(gmres, comm, action, start) as (matrix, given, result):
        gmres.setOperators(matrix)
        gmres.setType("gmres")
        gmres.getPC().setType("none")
        gmres.setGMRESRestart(most)
        gmres.setTolerances(max_it=most)
        gmres.setComputeEigenvalues(True)
        gmres.setConvergenceTest(lambda _, steps, residual: bool(steps and is_enough(steps, highest)))
        given.scale(0.5 / given.norm())  # PETSc sees an invariant subspace only while the residual is below 1
        with petsc_options(gmres, ARNOLDI):
            gmres.solve(given, result)
        is_finite = gmres.getConvergedReason() != gmres.ConvergedReason.DIVERGED_NANORINF
        return gmres.getIterationNumber(), highest() if is_finite else np.nan


def inverse_root(comm: Comm, action: Action, values: Array, rtol: float) -> Array:
    """Of a symmetric positive definite operator near the identity, times the values."""
    if not has_slepc():
        raise SolveError("slepc4py is not installed")
    slepc = import_module("slepc4py.SLEPc")
    solver = slepc.MFN().create(comm)
    shift = slepc.FN().create(PETSc.COMM_SELF)
    root = slepc.FN().create(PETSc.COMM_SELF)
    # In an invariant subspace SLEPc pads its small matrix with zeros, where the function must be finite.
    with _solving(solver, comm, lambda each: action(each) - each, values) as (matrix, given, result):
        shift.setType("rational")
        shift.setRationalNumerator([1.0, 1.0])
        root.setType("invsqrt")
        solver.setOperator(matrix)
        solver.getFN().setType("combine")
        solver.getFN().setCombineChildren(slepc.FN.CombineType.COMPOSE, shift, root)
        solver.setDimensions(RESTART)
        solver.setTolerances(rtol, MOST_ITERATIONS)
        try:
            solver.solve(given, result)
        except (PETSc.Error, SystemError):  # slepc4py wraps the first in the second
            raise SolveError("the operator is singular") from None
        if solver.getConvergedReason() <= 0:
            raise SolveError("the operator is nearly singular")
        return np.array(result.array_r)

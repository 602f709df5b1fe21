"""Names for the stack's objects that have no class of their own at its top level. The stack ships too few types to check."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import firedrake as fd
import ufl
from firedrake.functionspaceimpl import WithGeometryBase
from firedrake.petsc import PETSc
from mpi4py import MPI
from pyadjoint import AdjFloat
from scipy import sparse

Mesh: TypeAlias = fd.MeshGeometry
FunctionSpace: TypeAlias = WithGeometryBase
Element: TypeAlias = ufl.AbstractFiniteElement
Expr: TypeAlias = ufl.core.expr.Expr
Symbolic: TypeAlias = ufl.Form | Expr
Comm: TypeAlias = MPI.Comm
PetscMatrix: TypeAlias = PETSc.Mat
Given: TypeAlias = float | Expr | Sequence["Given"] | None
"""Data as a user gives it: a number, `Constant`, `Function` or expression, or one for each component."""


SolverOptions: TypeAlias = Mapping[str, Any]
"""Those of a solver, as Firedrake and PETSc take them."""
Sparse: TypeAlias = sparse.csr_matrix
Patterns: TypeAlias = dict[tuple[FunctionSpace, Hashable], PetscMatrix]
"""Matrices by their space and couplings, whose sparsity later ones share."""
Direction: TypeAlias = tuple[fd.Function, Expr]
"""What to differentiate by, and along what."""
Taped: TypeAlias = fd.Function | fd.Cofunction | AdjFloat

"""Names for the stack's objects that have no class of their own at its top level. The stack ships too few types to check."""

from collections.abc import Sequence
from typing import TypeAlias

import firedrake as fd
import ufl
from firedrake.functionspaceimpl import WithGeometryBase
from firedrake.petsc import PETSc
from mpi4py import MPI

Mesh: TypeAlias = fd.MeshGeometry
FunctionSpace: TypeAlias = WithGeometryBase
Element: TypeAlias = ufl.AbstractFiniteElement
Expr: TypeAlias = ufl.core.expr.Expr
Symbolic: TypeAlias = ufl.Form | Expr
Comm: TypeAlias = MPI.Comm
PetscMatrix: TypeAlias = PETSc.Mat
Given: TypeAlias = float | Expr | Sequence["Given"] | None
"""Data as a user gives it: a number, `Constant`, `Function` or expression, or one for each component."""

"""The factors of each step's Jacobian, so that all the Hessian actions at one point pay for them once."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

from pde_tr.equations.in_time.budget import factors_that_fit, plan
from pde_tr.fem.context import Context
from pde_tr.fem.matrices import Matrix
from pde_tr.problem.types import Comm
from pde_tr.solvers.direct import direct_solvers
from pde_tr.solvers.jacobian import Jacobian
from pde_tr.solvers.linear import LinearSolver


@dataclass
class SpareMemory:
    """The bytes that each rank has left for factors, on all levels. The coarse ones ask first, and gain most."""

    size: float

    @classmethod
    def of(cls, context: Context, comm: Comm) -> "SpareMemory":
        if cls.__name__ not in context.kept:
            context.kept[cls.__name__] = cls(plan(None, comm, size=0, slots=0, carried=0, depth=0).spare)
        found: SpareMemory = context.kept[cls.__name__]
        return found


class KeptFactors:
    def __init__(self, jacobian: Jacobian, uses: int) -> None:
        self.jacobian, self.uses = jacobian, uses
        self.kept: dict[int, tuple[Matrix, LinearSolver]] = {}
        """By the block's id."""
        self.exact_for: dict[int, object] = {}
        """The block's checkpoint, which each replay makes anew, whose Jacobian they are."""

    @cached_property
    def capacity(self) -> int:
        jacobian = self.jacobian
        spare, mesh = SpareMemory.of(jacobian.context, jacobian.comm), jacobian.space[0].mesh()
        fitting = factors_that_fit(spare.size, jacobian.matrix.petsc, max(mesh.topological_dimension, 1))
        spare.size *= 1 - min(self.uses / fitting, 1.0) if fitting else 1.0
        return fitting

    def of(self, block: int, checkpoint: object) -> LinearSolver | None:
        is_exact = checkpoint is not None and self.exact_for.get(block) is checkpoint
        return self.earlier(block) if is_exact else None

    def earlier(self, block: int) -> LinearSolver | None:
        """From whichever point."""
        return self.kept[block][1] if block in self.kept else None

    def renewed(self, block: int, checkpoint: object, refresh: Callable[[], None]) -> LinearSolver | None:
        """`refresh` brings the Jacobian up to date. `None` if there is no room or no use for them."""
        jacobian = self.jacobian
        if self.uses == 1 or not jacobian.is_factored or (block not in self.kept and len(self.kept) >= self.capacity):
            return None
        refresh()
        if block in self.kept:
            matrix, solver = self.kept[block]
            jacobian.matrix.petsc.copy(matrix.petsc, structure=True)
            solver.update()
        else:
            matrix = Matrix(jacobian.matrix.petsc.copy())
            backends = partial(direct_solvers, matrix, jacobian.right_nullspace, jacobian.has_numbers)
            solver = LinearSolver(jacobian.comm, backends, jacobian.context.note)
        self.kept[block], self.exact_for[block] = (matrix, solver), checkpoint
        return solver

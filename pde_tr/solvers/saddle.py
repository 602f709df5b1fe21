"""GMRES for a saddle point, with a block triangular preconditioner that is made from the matrix alone.

With the blocks [[A, B], [C, D]], the Schur complement is S = D - C A⁻¹ B. Where A is a mass matrix, as in mixed Poisson,
S is like L = D - C diag(A)⁻¹ B. Where A is elliptic, S is like the multiplier's mass matrix over a viscosity that may
vary, and A's skew part adds a least-squares commutator (Elman and others, 2006). The commutator of the whole of A takes
more iterations, but also suits a strong drag or a short time step.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from petsc4py import PETSc

from pde_tr.errors import SolveError
from pde_tr.fem.gram import form_matrix, norm_form
from pde_tr.fem.matrices import Matrix
from pde_tr.fem.transfer import Prolongations
from pde_tr.optimize.vectors import Array, total
from pde_tr.precision import BACKWARD_ERROR, HALF_DIGITS
from pde_tr.solvers.blocks import System
from pde_tr.solvers.direct import ZERO_PIVOT
from pde_tr.solvers.krylov import AlgebraicCycle, Cycle, algebraic_options
from pde_tr.solvers.linear import Accuracy, Shell, apply, is_symmetric
from pde_tr.solvers.multigrid import cycle_for

Operation = Callable[[Array], Array]

# [tuned] By the mesh's dimension: the unknowns from which this beats a factorisation, or that no longer fits into memory.
SADDLE_FROM = {1: np.inf, 2: 400_000, 3: 12_000}
RESTART = 100  # [tuned] a restart slows GMRES, but each iteration keeps two vectors
# [tuned] by `is_viscous`: beyond that, the next solver is the better bet
ITERATIONS = {True: 2 * RESTART, False: 4 * RESTART}
FIRST_PASS = 0.01  # [tuned] it shows the sizes of the fields, by which the accuracy is given
MAGNIFICATION = 10  # [tuned] from the scaled residual to the error
SHIFT = HALF_DIGITS  # of its diagonal: it makes an enclosed flow's L definite, far below its other eigenvalues
SWEEP = {"pc_type": "bjacobi", "sub_pc_type": "ilu", "sub_pc_factor_zeropivot": ZERO_PIVOT}


class Saddle:
    is_direct = False

    def __init__(self, system: System, multipliers: list[int], prolongations: Prolongations, is_viscous: bool) -> None:
        self.is_viscous, self.name = is_viscous, "a block preconditioner" + " with a commutator" * (not is_viscous)
        self.system, self.comm = system, system.matrix.comm
        self.fields = [field for field in range(len(system.space)) if field not in multipliers], multipliers
        self.rows = [system.rows_of(each) for each in self.fields]
        self.primal, self.dual = (system.part(each) for each in self.fields)
        multigrid = cycle_for(self.primal, prolongations)
        self.is_elliptic, self.make_cycle = multigrid is not None, multigrid or partial(AlgebraicCycle, SWEEP, None)
        self.mass = form_matrix(norm_form("L2", self.dual.space, None))
        self.sides: dict[bool, tuple[Matrix, Cycle]] = {}
        self.ready: dict[bool, Operation] = {}
        self.sweep = AlgebraicCycle(SWEEP, None, self.mass.petsc)
        self.sweep.set_up()
        self.is_fresh = True

    def update(self, slightly: bool) -> None:
        if slightly and not self.is_fresh:
            return
        system, (primal, dual) = self.system, self.fields
        if not self.is_fresh:
            system.block(primal, primal, into=self.primal.matrix)
            system.block(dual, dual, into=self.dual.matrix)
        self.is_fresh, self.ready, self.symmetric = False, {}, is_symmetric(self.primal.matrix)
        self.upper, self.lower = system.block(primal, dual), system.block(dual, primal)
        self.inverse = 1 / self.primal.matrix.diagonal()
        scaled = self.upper.petsc.copy()
        self.upper.left.array[:] = -self.inverse
        scaled.diagonalScale(self.upper.left)
        self.laplacian = Matrix(self.lower.petsc.matMult(scaled))
        self.laplacian.petsc.axpy(1.0, self.dual.matrix.petsc)
        diagonal = self.laplacian.diagonal()
        self.laplacian.left.array[:] = (1 + SHIFT) * diagonal
        self.laplacian.petsc.setDiagonal(self.laplacian.left)
        self.signs, self.weights = np.sign(diagonal), np.empty(system.layout.size)
        with np.errstate(divide="ignore"):
            self.weights[self.rows[0]], self.weights[self.rows[1]] = np.sqrt(self.inverse), np.abs(diagonal) ** -0.5
        if not np.isfinite(total(self.comm, self.weights.sum())):
            raise SolveError("a multiplier binds no unknown")
        self.laplacian.left.array[:] = self.signs
        self.laplacian.petsc.diagonalScale(self.laplacian.left)
        self.smooth = AlgebraicCycle(algebraic_options(system.dimension), None, self.laplacian.petsc)
        self.smooth.set_up()

    def _cycle(self, transpose: bool) -> Operation:
        """PETSc cannot transpose a cycle with Gauss-Seidel smoothing, so the transposed block gets its own."""
        block = self.primal.matrix
        if transpose not in self.sides:
            own = Matrix(block.petsc.transpose(PETSc.Mat())) if transpose else block
            self.sides[transpose] = own, self.make_cycle(own.petsc)
        elif transpose:
            block.petsc.transpose(self.sides[True][0].petsc)
        own, cycle = self.sides[transpose]
        cycle.set_up()
        return partial(apply, cycle.pc.apply, own)

    def _preconditioner(self, transpose: bool) -> Operation:
        cycle = self._cycle(transpose and not self.symmetric)
        upper, lower = (
            partial(each.multiply, transpose=transpose) for each in (self.upper, self.lower)[:: -1 if transpose else 1]
        )
        schur = self._schur(cycle, upper, lower, transpose)

        def precondition(residual: Array) -> Array:
            found = np.empty_like(residual)
            found[self.rows[1]] = multiplier = schur(residual[self.rows[1]])
            found[self.rows[0]] = cycle(residual[self.rows[0]] - upper(multiplier))
            return found

        return precondition

    def _schur(self, cycle: Operation, upper: Operation, lower: Operation, transpose: bool) -> Operation:
        def smooth(values: Array) -> Array:
            return apply(self.smooth.pc.apply, self.laplacian, self.signs * values)

        def commuted(values: Array) -> Array:
            moved = self.inverse * upper(smooth(values))
            acted = self.primal.matrix.multiply(moved, transpose)
            if self.is_viscous:
                acted = (acted - self.primal.matrix.multiply(moved, not transpose)) / 2
            return smooth(-lower(self.inverse * acted))

        if not (self.is_elliptic and self.is_viscous):
            return smooth if self.is_viscous else commuted
        # L's diagonal follows the viscosity, and one random vector gives the constant factor.
        scale = self.weights[self.rows[1]] * np.sqrt(self.mass.diagonal())
        probe = np.random.default_rng(self.comm.rank).normal(size=scale.size)
        probe[self.dual.fixed] = 0.0
        image = self.dual.matrix.multiply(scale * probe) - lower(cycle(upper(scale * probe)))
        ours, true = total(self.comm, np.array([probe @ self.mass.multiply(probe), self.signs * scale * probe @ image]))

        def viscous(values: Array) -> Array:
            return np.asarray(ours / true * scale * apply(self.sweep.pc.apply, self.mass, self.signs * scale * values))

        return viscous if self.symmetric else lambda values: viscous(values) + commuted(values)

    def solve(self, rhs: Array, accuracy: Accuracy, transpose: bool) -> Array:
        """Rows and columns are scaled by the diagonals of A and L, so that the residual is free of units."""
        if transpose not in self.ready:
            self.ready[transpose] = self._preconditioner(transpose)
        matrix, weights, most = self.system.matrix, self.weights, ITERATIONS[self.is_viscous]
        operator = Shell(lambda values: weights * matrix.multiply(weights * values, transpose))
        ksp = PETSc.KSP().create(matrix.petsc.comm)
        ksp.setOperators(PETSc.Mat().createPython(matrix.petsc.getSizes(), operator, matrix.petsc.comm))
        ksp.setType("fgmres")
        ksp.setGMRESRestart(RESTART)
        ksp.setTolerances(max_it=most)
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(Shell(lambda values: self.ready[transpose](values / weights) / weights))
        source, scaled = matrix.petsc.createVecs()
        source.array[:], wanted = weights * rhs, FIRST_PASS
        first = source.norm()

        def verdict(ksp: PETSc.KSP, iteration: int, residual: float) -> int:
            nonlocal wanted
            if wanted == FIRST_PASS >= residual / first:
                sizes = self.system.layout.lengths(weights * ksp.buildSolution().array_r)
                allowed = accuracy.allowed(sizes)[sizes > 0] / sizes[sizes > 0]
                wanted = max(min(allowed.min() / MAGNIFICATION, FIRST_PASS / 2), BACKWARD_ERROR)
            reasons = PETSc.KSP.ConvergedReason
            return int(reasons.CONVERGED_RTOL if residual / first <= wanted else reasons.ITERATING)

        ksp.setConvergenceTest(verdict)
        try:
            ksp.solve(source, scaled)
            if ksp.getConvergedReason() <= 0:
                raise SolveError("it does not converge")
        finally:
            ksp.destroy()  # its vectors would wait for the next collection on all ranks
        return np.asarray(weights * scaled.array_r)

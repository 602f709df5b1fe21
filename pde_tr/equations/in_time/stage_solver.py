"""Solves the equation of a stage, its linearisation, or the transpose of that, with as few factorisations as it can.

An operator that is the same at every stage is factored once. Any other is factored now and then, and those factors
drive an iteration on the exact residual; or, for Hessian actions, each stage keeps its own while memory allows.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Collection
from functools import cached_property, partial
from math import inf

import firedrake as fd
import numpy as np
import ufl
from firedrake.formmanipulation import split_form
from ufl.algorithms import preprocess_form

from pde_tr.backend.interface import Field, constant_setter, vector_assembler
from pde_tr.backend.internals.objects import null_vectors
from pde_tr.equations.in_time.budget import factors_that_fit
from pde_tr.equations.in_time.formulation import TimeFormulation
from pde_tr.equations.moving_nullspace import MovingNullspace, varies_in_space
from pde_tr.equations.stages import Stage
from pde_tr.errors import ProblemError, SolveError
from pde_tr.fem.context import Context
from pde_tr.fem.forms import differentiate
from pde_tr.fem.matrices import Matrix
from pde_tr.optimize.vectors import Array, Indices, length
from pde_tr.precision import HALF_DIGITS
from pde_tr.problem.expressions import depends_on
from pde_tr.problem.residual import loads_of
from pde_tr.problem.solver_checks import unfinished_newton
from pde_tr.problem.statement import as_list
from pde_tr.problem.types import Expr
from pde_tr.safeguards import LOOSEST_SOLVE, MOST_CORRECTIONS, MOST_ITERATIONS
from pde_tr.solvers.direct import Direct, direct_solvers
from pde_tr.solvers.jacobian import Jacobian
from pde_tr.solvers.linear import Accuracy, LinearSolver
from pde_tr.solvers.nonlinear import KEEP_JACOBIAN, Contraction, newton
from pde_tr.solvers.user_newton import UserNewton
from pde_tr.solvers.user_solver import has_nonlinear_parameters

# [tuned] Beyond this many unknowns a factorisation costs so many back-substitutions that slower iterations are worth it.
CHEAP_FACTORS, KEEP_DEAR_FACTORS = 2000, 0.1
# [tuned] The linearisation misses the square of a correction's relative size. A guess that is off by more is corrected again.
LINEAR_RANGE = 1e-3
CHECK_EVERY = 8  # [tuned] stages: checking then adds an eighth to the cost
Residual = Callable[[Array], Array]


class StageSolver:
    def __init__(
        self, forms: TimeFormulation, residual: ufl.Form, fixed: Indices, context: Context, spare: float
    ) -> None:
        self.forms, self.fixed, self.context, self.spare = forms, fixed, context, spare
        self.layout, self.comm = forms.state.value, forms.mesh.comm
        is_moving = forms.shape is not None and varies_in_space(forms.options, self.layout)
        self.nullspace = MovingNullspace(forms.options, self.layout, context) if is_moving else None
        self.options = self.nullspace.options if self.nullspace else forms.options
        self.constants = forms.shift
        self.shift = [constant_setter(each) for each in self.constants]
        self.form, self.operator = residual, self.by_own_slot(residual, fd.TrialFunction(self.layout.space))
        self.is_controlled, self.is_constant = bool(forms.controls_in(self.operator)), not forms.varies(self.operator)
        self.is_linear = not any(depends_on(self.operator, each.value.function) for each in forms.unknowns)
        if not self.is_linear and (mistake := unfinished_newton(forms.problem.solver_parameters)):
            raise ProblemError(mistake)
        self.has_users_newton = not self.is_linear and has_nonlinear_parameters(forms.problem.solver_parameters)
        self.has_cheap_factors = self.layout.space.dim() <= CHEAP_FACTORS and self.comm.size == 1
        self.instead: Callable[[Array, bool], Array] | None = None
        """As a `Jacobian`'s, for `linear`."""
        self.jacobians: dict[float, Jacobian] = {}
        self.contractions: dict[float, Contraction] = defaultdict(Contraction)
        self.assembled_for: dict[float, tuple[float, ...] | None] = {}
        self.kept: dict[tuple[int, int], tuple[Matrix, LinearSolver]] = {}
        self.valid: set[tuple[int, int]] = set()
        self.unchecked, self.solves = 0, inf
        """The stages since the factors were last checked, and the solves that a matrix is likely to serve."""

    def by_own_slot(self, form: ufl.Form, direction: Expr) -> ufl.Form:
        """The derivative by the present stage's own unknown, which enters both its state and its rate."""
        parts = [differentiate(form, [(each.value.function, direction)]) for each in self.forms.unknowns]
        return ufl.Form(
            [i for c, part in zip(self.constants, parts, strict=True) if part for i in (c * part).integrals()]
        )

    def _by_highest_derivatives(self) -> ufl.Form:
        orders, trial = np.array(orders_of(self.forms, self.form)), fd.TrialFunction(self.layout.space)
        fields = {each: np.flatnonzero(orders == order) for order, each in enumerate(self.forms.unknowns)}
        directions = [(each.value.function, _only(trial, own)) for each, own in fields.items() if own.size]
        return differentiate(self.form, directions)

    def new_point(self) -> None:
        self.contractions.clear()
        self.valid.clear()
        if self.is_controlled and self.is_constant:
            self.assembled_for.clear()
        if self.nullspace:
            self.nullspace.follow()
            self.assembled_for.clear()
            self.kept.clear()
            for jacobian in self.jacobians.values():
                jacobian.forget_nullspaces()

    def forget(self) -> None:
        self.valid.clear()
        self.assembled_for.clear()
        self.contractions.clear()
        for jacobian in self.jacobians.values():
            jacobian.solver.retry()

    def select(self, stage: Stage) -> None:
        assert stage.shift is not None
        self.stage = stage
        for constant, share in zip(self.shift, stage.shift, strict=True):
            constant[0] = share
        if stage.kind not in self.jacobians:
            forms, bcs = self.forms, as_list(self.forms.problem.bcs)
            # The rate at the start solves a mass matrix, for which the user's preconditioner is not meant.
            parameters, options = (forms.problem.solver_parameters, self.options) if stage.kind else (None, {})
            operator = self._by_highest_derivatives() if stage.masks else self.operator
            self.jacobians[stage.kind] = Jacobian(
                operator, self.layout, bcs, self.fixed, parameters, options, self.context, self.solves
            )
        self.jacobian = self.jacobians[stage.kind]

    def normalised(self, values: Array) -> Array:
        return self.jacobian.normalised(values)

    def refresh(self) -> None:
        self.jacobian.update()
        self.assembled_for[self.stage.kind] = self.stage.shift

    def residual(self, unknown: Array) -> Array:
        return self.jacobian.compatible(self._residual(unknown), self._transpose)

    def solve(self, rhs: Array, accuracy: Accuracy) -> Array:
        return self.jacobian.solve(rhs, accuracy, self._transpose)

    def root(
        self,
        residual: Residual,
        guess: Array,
        tolerance: float,
        transpose: bool = False,
        origin: Array | None = None,
    ) -> Array:
        """Solve the selected stage's equation, or one whose matrix is its Jacobian."""
        self._residual, self._transpose = residual, transpose
        known = self.assembled_for.get(self.stage.kind)
        if self.is_constant:
            rhs = -residual(guess)
            if known != self.stage.shift:
                self.refresh()
            return guess + self.solve(rhs, Accuracy(tolerance))
        assert self.stage.shift is not None
        is_near = known is not None and abs(known[-1] / self.stage.shift[-1] - 1) < 0.1
        # Across a melting point the mass changes so fast that a small step with older factors proves nothing.
        is_transported = self.context.is_linearised and self.forms.differences is None
        if is_transported and (found := self._transported(guess, is_near)) is not None:
            return found
        known_rate = self.contractions[self.stage.kind] if is_near else None
        keep = KEEP_JACOBIAN if self.has_cheap_factors else KEEP_DEAR_FACTORS
        return newton(
            self, guess, self.layout, tolerance, fresh=not is_near, keep=keep, origin=origin, known=known_rate
        )

    @cached_property
    def _users_newton(self) -> UserNewton:
        forms, problem, state = self.forms, self.forms.problem, self.layout.function
        pairs = zip(self.constants[1:], forms.unknowns[1:], strict=True)
        rates = {each.value.function: each.value.function + share * state for share, each in pairs}
        options = dict(self.options)
        if options.get("Jp") is not None:
            options["Jp"] = ufl.replace(options["Jp"], rates)
        form, has_loads = ufl.replace(self.form, rates), bool(loads_of(problem))
        return UserNewton(form, self.layout, as_list(problem.bcs), has_loads, problem.solver_parameters, options)

    def as_given(self, guess: Array, loads: Array | None) -> Array:
        """By the user's nonlinear solver, for a stage that solves for a state. The rates hold their known parts."""
        try:
            return self._users_newton.solve(guess, loads)
        except SolveError as error:
            reason = re.search(r"DIVERGED_\w+", str(error))
            self.context.note(
                f"The nonlinear solver of the given solver_parameters failed ({reason[0] if reason else error}). "
                "Where it does, Newton's method with a line search takes over."
            )
            return guess

    def continued(self, residual: Residual, guess: Array, tolerance: float) -> Array:
        """`root`; and if that fails, by Newton's homotopy, which takes the guess's residual away in parts."""
        defect, left, part = residual(guess), 1.0, 1.0
        for _ in range(MOST_ITERATIONS):
            aim = max(left - part, 0.0)
            try:
                guess = self.root(partial(_less, residual, aim * defect), guess, tolerance)
            except SolveError as error:
                self.forget()
                failure, part = error, min(part, left) / 4
                continue
            if not aim:
                return guess
            left, part = aim, 2 * part
        raise failure

    def _transported(self, guess: Array, has_factors: bool) -> Array | None:
        """One linear solve for the error of the guess. Now and then a second shows whether the factors still serve."""
        self.unchecked += 1
        last = 0.0
        for _ in range(1 + MOST_CORRECTIONS):
            rhs = -self.residual(guess)
            if not has_factors:
                self.refresh()
            step = self.solve(rhs, Accuracy(LOOSEST_SOLVE))
            guess, size = guess + step, length(self.comm, step)
            has_factors = size <= KEEP_DEAR_FACTORS * last or not last
            if last and not has_factors:
                self.assembled_for[self.stage.kind] = None
            is_small = all(self.layout.lengths(step) <= LINEAR_RANGE * self.layout.lengths(guess))
            if is_small and (last or self.unchecked < CHECK_EVERY):
                self.unchecked *= not last
                return guess
            last = size or 1.0
        return None

    def linear(self, residual: Residual, guess: Array, tolerance: float, transpose: bool, keep: bool) -> Array:
        """`root` for a linearisation at the loaded stage. With `keep`, its factors are worth keeping."""
        if self.instead:
            return guess + self.instead(-residual(guess), transpose)
        if self.is_constant or (factors := self._kept_factors(keep)) is None:
            return self.root(residual, guess, tolerance, transpose, np.zeros_like(guess))
        return guess + self.jacobian.solve(-residual(guess), Accuracy(tolerance), transpose, factors)

    def many_transposed(self, table: Array, tolerance: float) -> Array:
        """Solves with the transpose of the loaded stage's own matrix, for each row."""
        factors = None if self.is_constant else self._kept_factors(keep=False)
        if factors is None and not (self.is_constant and self.assembled_for.get(self.stage.kind) == self.stage.shift):
            self.refresh()
        return self.jacobian.solve(table, Accuracy(tolerance), True, factors)

    @cached_property
    def capacity(self) -> int:
        if self.jacobian.is_users or not isinstance(self.jacobian.solver.backend, Direct | None):
            return 0
        return factors_that_fit(self.spare, self.jacobian.matrix.petsc, self.forms.mesh.topological_dimension)

    def _kept_factors(self, keep: bool) -> LinearSolver | None:
        key = self.stage.step, self.stage.slot
        if key in self.valid:
            return self.kept[key][1]
        if not keep or (key not in self.kept and len(self.kept) >= self.capacity):
            return None
        self.refresh()
        matrix = self.jacobian.matrix.petsc
        if key in self.kept:
            matrix.copy(self.kept[key][0].petsc, structure=True)
            self.kept[key][1].update()
        else:
            copy = Matrix(matrix.copy())
            backends = partial(direct_solvers, copy, self.jacobian.right_nullspace)
            self.kept[key] = copy, LinearSolver(self.comm, backends, self.context.note)
        self.valid.add(key)
        return self.kept[key][1]


def _less(residual: Residual, rest: Array, values: Array) -> Array:
    return residual(values) - rest


def _only(trial: Expr, fields: Collection[int]) -> Expr:
    """Of a mixed space."""
    owners = [index for index, field in enumerate(trial.function_space()) for _ in range(field.value_size)]
    return fd.as_vector([trial[entry] if owner in fields else 0 for entry, owner in enumerate(owners)])


def _blocks(forms: TimeFormulation, residual: ufl.Form, order: int) -> list[tuple[int, int]]:
    """Each equation of a mixed state, with each field whose derivative of this order in time it contains."""
    trial = fd.TrialFunction(forms.state.value.space)
    operator = differentiate(residual, [(forms.unknowns[order].value.function, trial)])
    blocks = [] if operator is None else split_form(operator)
    return [block.indices for block in blocks if not preprocess_form(block.form, False).empty()]


def orders_of(forms: TimeFormulation, residual: ufl.Form) -> list[int]:
    """For each field of the state, its highest derivative in time."""
    fields, highest = range(len(forms.state.value.space)), len(forms.unknowns) - 1
    if len(fields) == 1:
        return [highest]
    blocks = [_blocks(forms, residual, order) for order in range(highest + 1)]
    orders = [max((k for k, found in enumerate(blocks) if any(j == i for _, j in found)), default=0) for i in fields]
    determined = {row for order, found in enumerate(blocks) for row, column in found if orders[column] == order}
    if highest == 2 and (constraints := set(fields) - determined):
        raise ProblemError(
            f"residual: the equation of field {min(constraints)} has no field's highest derivative in time. Newmark's "
            "schemes are unstable with such a constraint. Use a penalty, or write a first-order system."
        )
    return orders


def check_nullspaces(forms: TimeFormulation, residual: ufl.Form) -> None:
    """A stage's matrix has the mass in it, so a nullspace of the stiffness alone would delete a part of the solution."""
    for key in (key for key in ("nullspace", "transpose_nullspace") if forms.options.get(key) is not None):
        operand, rate = Field(fd.Function(forms.state.value.space)), forms.rate.value.function
        mass = differentiate(residual, [(rate, fd.TrialFunction(operand.space))])
        if mass is None:
            return
        multiply = vector_assembler(ufl.action(mass if key == "nullspace" else fd.adjoint(mass), operand.function))
        for vector in null_vectors(forms.options[key], operand.space):
            sizes = []
            for each in (vector, vector * np.random.default_rng(0).uniform(1, 2, vector.size)):
                operand.write(each)
                sizes.append(length(operand.comm, multiply()))
            if sizes[0] > HALF_DIGITS * sizes[1]:
                raise ProblemError(
                    f"solver_options: the term with Dt does not vanish on {key}, so a time step is not singular there. "
                    "Remove it, or keep only its part for fields without Dt, such as a pressure."
                )


def check_index_one(forms: TimeFormulation, residual: ufl.Form, algebraic: list[int]) -> None:
    """A closing stage gives an algebraic field the value that its own equation asks for. A multiplier has none."""
    blocks = _blocks(forms, residual, 0)
    for field in algebraic:
        if not any((row, field) in blocks for row in algebraic):
            raise ProblemError(
                f"time: field {field} is a multiplier, such as a pressure. With that, only a stiffly accurate scheme "
                "can conserve what stands inside Dt. Use the default scheme."
            )

"""The steady state equation and its linearisation. It tracks whether the Jacobian at hand is still the right one."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial

import firedrake as fd
import numpy as np
import ufl

from pde_tr.backend.interface import vector_assembler
from pde_tr.equations.moving_nullspace import MovingNullspace, varies_in_space
from pde_tr.errors import ProblemError, SolveError
from pde_tr.fem.context import Context
from pde_tr.fem.forms import along, differentiate
from pde_tr.fem.nodal import Part, add, or_zeros
from pde_tr.operators.boundary import Boundary
from pde_tr.operators.loads import Loads
from pde_tr.optimize.vectors import Array, length
from pde_tr.problem.expressions import depends_on
from pde_tr.problem.residual import form_of
from pde_tr.problem.solver_checks import unfinished_newton
from pde_tr.problem.statement import as_list
from pde_tr.solvers.balance import Balance, share_unmet
from pde_tr.solvers.jacobian import Jacobian, correction_accuracy
from pde_tr.solvers.linear import Accuracy, LinearSolver
from pde_tr.solvers.nonlinear import newton
from pde_tr.solvers.self_adjoint import SelfAdjoint
from pde_tr.solvers.user_newton import UserNewton
from pde_tr.solvers.user_solver import has_nonlinear_parameters
from pde_tr.terms.formulation import Formulation
from pde_tr.terms.term import run, vector_part

# [tuned] A multigrid set-up outlives changes of this relative size in the state and the controls.
SLIGHT_CHANGE = 0.03
# [tuned] From this many unknowns on, iterating with the factors from so near a point is cheaper than making new ones.
DEAR_FACTORS, TINY_CHANGE = 10_000, 0.01


class StateEquation:
    def __init__(
        self, forms: Formulation, boundary: Boundary, context: Context, sharers: int = 0, stated: ufl.Form | None = None
    ) -> None:
        """`sharers` counts the experiments that use this Jacobian, if several take turns with the forms.

        A `stated` form takes the place of the problem's.
        """
        self.forms, self.boundary, self.context = forms, boundary, context
        self.state, self.comm = forms.state.value, forms.mesh.comm
        self.form = forms.equation(form_of(forms.problem) if stated is None else stated)
        self.loads, self.sharers = Loads(forms.variables) if sharers else forms.loads(), sharers
        operator = differentiate(self.form, [(self.state.function, fd.TrialFunction(self.state.space))])
        if operator is None:
            raise ProblemError("residual: it does not change with the state. Check which Function is the state.")
        self.inputs = [each.value for each in forms.variables if depends_on(operator, each.value.function)]
        self.is_linear = self.state not in self.inputs
        if not self.is_linear and (mistake := unfinished_newton(forms.problem.solver_parameters)):
            raise ProblemError(mistake)
        self.has_controlled_operator = any(each is not self.state for each in self.inputs)
        bcs, parameters = as_list(forms.problem.bcs), forms.problem.solver_parameters
        is_moving = forms.shape is not None and varies_in_space(forms.options, self.state)
        self.nullspace = MovingNullspace(forms.options, self.state, context) if is_moving else None
        self.options = self.nullspace.options if self.nullspace else forms.options
        self.jacobian = Jacobian(
            operator, self.state, bcs, boundary.fixed, parameters, self.options, context, max(sharers, 1)
        )
        self.self_adjoint = SelfAdjoint(self.jacobian)
        self.is_exact = False
        """Whether the Jacobian is still that of `taken_at`. It is assembled lazily, so a solve elsewhere spoils that."""
        self.is_current = False
        self.set_up_at: list[Array] | None = None
        self.taken_at: list[Array] = []
        self.forget_data()

    def forget_data(self) -> None:
        """The user's coefficients may have changed."""
        self.given_values = self.boundary.given_values()
        self.is_current, self.is_exact, self.set_up_at = False, False, None

    @cached_property
    def _residual(self) -> Callable[[], Array]:
        return vector_assembler(self.forms.tables(self.form))

    @cached_property
    def _residual_change(self) -> Part:
        changing = self.forms.variables if self.boundary.controlled else self.forms.controls
        return vector_part(self.forms.tables(differentiate(self.form, along(changing))))

    def controls_changed(self) -> None:
        self.is_current &= not self.has_controlled_operator
        if self.nullspace:
            self.nullspace.follow()
            self.jacobian.forget_nullspaces()

    def through_nullspace(self, adjoint: Array, source: Array) -> Array | None:
        """What a moving nullspace adds to the derivative by the shape."""
        if self.nullspace is None:
            return None
        return self.nullspace.derivative(self.jacobian, self._with_loads(), self.state.read(), adjoint, source)

    def state_changed(self) -> None:
        self.is_current &= self.is_linear

    def refresh(self) -> None:
        self.is_current = self.is_current or (self.is_exact and self._is_near(self.taken_at, 0.0))
        if self.is_current:
            return
        self.is_exact = self.sharers > 0
        slightly = self.set_up_at is not None and self._is_near(self.set_up_at, SLIGHT_CHANGE)
        self.jacobian.update(slightly)
        self.is_current, self.taken_at = True, [each.read() for each in self.inputs]
        if not slightly:
            self.set_up_at = self.taken_at

    def _is_near(self, earlier: list[Array], share: float) -> bool:
        pairs = zip(self.inputs, earlier, strict=True)
        return all(length(self.comm, new.read() - old) <= share * length(self.comm, old) for new, old in pairs)

    def _keeps_factors(self) -> bool:
        is_dear = not self.sharers and self.jacobian.is_factored and self.state.space.dim() >= DEAR_FACTORS
        is_stale = not self.is_current and self.set_up_at is not None
        return is_dear and is_stale and self._is_near(self.taken_at, TINY_CHANGE)

    def residual(self, state: Array) -> Array:
        self.state.write(state)
        self.state_changed()
        return self.jacobian.compatible(self._with_loads())

    def _with_loads(self) -> Array:
        return or_zeros(add(self._residual(), self.loads.residual()), self.state.size)

    def solve(self, rhs: Array, accuracy: Accuracy, factors: LinearSolver | None = None) -> Array:
        self.is_exact &= self.is_current
        return self.jacobian.solve(rhs, accuracy, kept=factors)

    @cached_property
    def _balance(self) -> Balance:
        return Balance(self._with_loads, self.state, self.boundary.fixed, partial(self.forms.data_error, self.form))

    def imbalance(self) -> float:
        """At the loaded solution."""
        nulls = self.jacobian.left_nullspace
        return share_unmet([self._balance(nulls)]) if nulls else 0.0

    def solve_state(self, guess: Array, accuracy: float) -> Array:
        try:
            return self._solve_state(guess, accuracy)
        except SolveError:
            self.jacobian.solver.retry()
            self.is_current, self.is_exact, self.set_up_at = False, False, None
            raise

    @np.errstate(over="ignore", invalid="ignore")  # a trial point that overflows is rejected, and needs no warning
    def _solve_state(self, guess: Array, accuracy: float) -> Array:
        state = self.boundary.impose(self.jacobian.normalised(guess), self.given_values)
        if has_nonlinear_parameters(self.forms.problem.solver_parameters) and not self.is_linear:
            state = self._solve_as_given(state)
        if not self.is_linear or self._keeps_factors():
            state = newton(self, state, self.state, accuracy, fresh=self.set_up_at is None)
            self.state_changed()
            return state
        self.refresh()
        return self.solve_linear(state, accuracy)

    def solve_linear(self, state: Array, accuracy: float, factors: LinearSolver | None = None) -> Array:
        """From a state that has the boundary values, with the present Jacobian or with these factors of it."""
        for _ in range(2):
            sizes = self.state.lengths(state)
            state = state + self.solve(-self.residual(state), correction_accuracy(accuracy, sizes), factors)
            if (self.state.lengths(state) >= 1e-2 * sizes).all():  # else the guess has cost the solution its digits
                break
        return state

    @cached_property
    def _users_solver(self) -> UserNewton:
        problem, has_loads = self.forms.problem, bool(self.loads)
        return UserNewton(
            self.form, self.state, as_list(problem.bcs), has_loads, problem.solver_parameters, self.options
        )

    def _solve_as_given(self, state: Array) -> Array:
        self.state_changed()
        try:
            return self._users_solver.solve(state, self.loads.residual())
        except SolveError as error:
            if "DIVERGED_LINEAR_SOLVE" not in str(error) and self.set_up_at is None:
                raise
            return state  # a relative tolerance cannot be met from a nearly exact guess

    def solve_adjoint(
        self, guess: Array | None, source: Array, transposed: Callable[[Array], Array], accuracy: float
    ) -> Array:
        """At the state that the forms see. `transposed` applies the transposed Jacobian there, without a matrix."""
        if guess is not None and self._keeps_factors():
            start = self.jacobian.normalised(self.jacobian.interior(guess), transpose=True)
            with suppress(SolveError):
                return newton(_Adjoint(self, source, transposed), start, self.state, accuracy)
        self.refresh()
        is_a_design = self.is_linear and self.has_controlled_operator
        mirrored = self.self_adjoint.solution(self.state.read(), -source, self._with_loads) if is_a_design else None
        return self.jacobian.correct(guess, -source, accuracy, transpose=True) if mirrored is None else mirrored

    def solve_tangent(self, accuracy: Accuracy) -> Array:
        """The state's change along the controls' changes."""
        on_boundary = self.boundary.tangent()
        if self.boundary.controlled:
            self.forms.state.change.write(on_boundary)
        return on_boundary + self.solve(-self.response_to_controls(), accuracy)

    def response_to_controls(self) -> Array:
        """The residual's change along their changes."""
        return or_zeros(add(run(self._residual_change), self.loads.change()), self.state.size)


class _Adjoint:
    def __init__(self, equation: StateEquation, source: Array, transposed: Callable[[Array], Array]) -> None:
        self.equation, self.jacobian, self.comm = equation, equation.jacobian, equation.comm
        self.source, self.transposed = source, transposed

    def refresh(self) -> None:
        self.equation.refresh()

    def residual(self, state: Array) -> Array:
        return self.jacobian.compatible(self.source + self.transposed(state), transpose=True)

    def solve(self, rhs: Array, accuracy: Accuracy) -> Array:
        return self.jacobian.solve(rhs, accuracy, transpose=True)

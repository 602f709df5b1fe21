"""A form on functions of our own, derived and compiled once for all the blocks that differ only in their coefficients."""

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.formmanipulation import split_form

from pde_tr.backend.interface import Field, constant_setter, vector_assembler
from pde_tr.equations.in_time.stage_solver import CHEAP_FACTORS, KEEP_DEAR_FACTORS
from pde_tr.equations.state_equation import DEAR_FACTORS, StateEquation
from pde_tr.errors import SolveError
from pde_tr.fem.context import Context
from pde_tr.fem.forms import Variable, along, differentiate, prepare
from pde_tr.fem.gram import has_derivatives
from pde_tr.fem.nodal import or_zeros
from pde_tr.operators.boundary import Boundary
from pde_tr.operators.interpolant import Nodal
from pde_tr.operators.receivers import fastest_reader
from pde_tr.optimize.vectors import Array, length, total
from pde_tr.problem.expressions import constants_in, depends_on, functions_in, mesh_of
from pde_tr.problem.statement import Statement
from pde_tr.problem.types import Expr, FunctionSpace, Taped
from pde_tr.safeguards import LOOSEST_SOLVE
from pde_tr.solvers.direct import SOLVES_FOR_FACTORS
from pde_tr.solvers.jacobian import REUSE
from pde_tr.solvers.linear import Accuracy, LinearSolver
from pde_tr.solvers.nonlinear import newton
from pde_tr.solvers.triangular import groups_in_order
from pde_tr.tapes.factors import KeptFactors
from pde_tr.tapes.squares import IntegrandParts
from pde_tr.terms.formulation import Formulation
from pde_tr.terms.term import FormTerm, weighted_by


class BlockTemplate:
    variables: Sequence[Variable]

    def __init__(self, inputs: Sequence[Taped], varies: Sequence[bool]) -> None:
        """`inputs` are the form's `Function`s and `Constant`s. Those that the controls reach in any of the blocks vary."""
        self.copies = [
            fd.Constant(each.values().reshape(each.ufl_shape))
            if isinstance(each, fd.Constant)
            else fd.Function(each.function_space().collapse())
            for each in inputs
        ]
        self.inputs, self.varies = inputs, varies
        self.varying = [each for each, is_varying in zip(self.copies, varies, strict=True) if is_varying]
        self.loaded: list[Any] = [None] * len(inputs)

    @cached_property
    def targets(self) -> list[Taped]:
        """What the compiled forms read, for each input."""
        own = {variable.original: variable.value.function for variable in self.variables}
        return [own.get(each, each) for each in self.copies]

    @cached_property
    def _fields(self) -> list[Field | None]:
        return [None if isinstance(each, fd.Constant) else Field(each) for each in self.targets]

    def load(self, values: Sequence[Array]) -> None:
        for target, field, own, before in zip(self.targets, self._fields, values, self.loaded, strict=True):
            if field is None:
                constant_setter(target)[:] = own
            elif own is not before:
                field.write(own)
        self.loaded = list(values)

    def aim(self, changes: Sequence[Array | None]) -> None:
        for variable, change in zip(self.variables, changes, strict=True):
            variable.change.write(or_zeros(change, variable.change.size))


class IntegralTemplate(BlockTemplate):
    def __init__(self, form: ufl.Form, inputs: Sequence[Taped], varies: Sequence[bool]) -> None:
        super().__init__(inputs, varies)
        self.variables, self.comm = [Variable(each) for each in self.varying], form.ufl_domain().comm
        self.term = FormTerm(prepare(form, dict(zip(inputs, self.targets, strict=True))), self.variables)

    @cached_property
    def summands(self) -> IntegrandParts:
        return IntegrandParts(self.term.form, self.variables)


class InterpolationTemplate(BlockTemplate):
    def __init__(self, operand: Expr, space: FunctionSpace, inputs: Sequence[Taped], varies: Sequence[bool]) -> None:
        super().__init__(inputs, varies)
        self.variables, self.comm = [Variable(each) for each in self.varying], space.mesh().comm
        self.nodal = Nodal(ufl.replace(operand, dict(zip(inputs, self.targets, strict=True))), space, self.variables)
        self.is_affine = not any(depends_on(self.nodal.change, each.value.function) for each in self.variables)
        if space.mesh().topological_dimension == 0 and ufl.domain.extract_unique_domain(operand) is not space.mesh():
            self.nodal = fastest_reader(self.nodal)


class EquationTemplate(BlockTemplate):
    def __init__(
        self,
        form: ufl.Form,
        state: fd.Function,
        inputs: Sequence[Taped],
        varies: Sequence[bool],
        context: Context,
        uses: int,
        **solver: Any,
    ) -> None:
        """It serves `uses` blocks. `solver` has `Problem`'s keywords `bcs`, `solver_parameters` and `solver_options`."""
        super().__init__(inputs, varies)
        own, options = fd.Function(state.function_space()), dict(solver["solver_options"])
        replacements = dict(zip(inputs, self.copies, strict=True)) | {state: own}
        if "Jp" in options:
            options["Jp"] = ufl.replace(options["Jp"], replacements)
        residual, solver["solver_options"] = ufl.replace(form, replacements), options
        forms = Formulation(Statement(state=own, control=self.varying, residual=residual, objective=(), **solver))
        self.context, self.comm, self.state, self.variables = context, mesh_of(state).comm, forms.state, forms.controls
        if "appctx" in options:  # a preconditioner must see the present step's coefficients, such as a viscosity
            read = dict(zip(inputs, self.targets, strict=True)) | {state: self.state.value.function}
            forms.options["appctx"] = {
                key: ufl.replace(each, read) if isinstance(each, ufl.Form | ufl.core.expr.Expr) else each
                for key, each in options["appctx"].items()
            }
        self.boundary = Boundary(solver["bcs"], self.state.value, [], forms.expression)
        self.equation = StateEquation(forms, self.boundary, context)
        self.jacobian, self.uses = self.equation.jacobian, uses
        self.jacobian.patience = min(uses, REUSE)
        self.multiplier, self.factors = Field(fd.Function(own.function_space())), KeptFactors(self.jacobian, uses)
        self.weighted = weighted_by(self.multiplier, self.equation.form, forms.variables)
        read_by_operator = {*map(id, functions_in(self.jacobian.form)), *map(id, constants_in(self.jacobian.form))}
        self.in_operator = [index for index, each in enumerate(self.targets) if id(each) in read_by_operator]
        self.has_new_operator = True
        """Since the block before."""
        self.latest_block = 0
        self.shown: tuple[int, object] = 0, None
        """A block's id and its checkpoint."""
        self.has_exact_factors = False
        """Whether the last solve has kept those of its solution's Jacobian."""
        self.lagged = self.refreshed = 0
        """The solves that have begun with an earlier step's factors, and those of them that then needed new ones."""
        self.iterations = Counter[int]()
        """By block: those of its linearised solves with another step's factors, at the present point."""
        self.have_paid = False
        """Whether a block has spent as much on those as its own factors cost."""
        self.latest = np.zeros(self.state.value.size)

    @cached_property
    def is_projection(self) -> bool:
        """Whether it takes nothing but solves with mass matrices, one field after another."""
        if not self.equation.is_linear or self.equation.has_controlled_operator:
            return False
        size, form = len(self.state.value.space), self.jacobian.form
        blocks = {each.indices: each.form for each in split_form(form)} if size > 1 else {(0, 0): form}
        blocks = {
            at: own for at, each in blocks.items() if not (own := ufl.algorithms.expand_derivatives(each)).empty()
        }
        are_masses = all((each, each) in blocks and not has_derivatives(blocks[each, each]) for each in range(size))
        return are_masses and len(groups_in_order(size, blocks)) == size

    def load(self, values: Sequence[Array]) -> None:
        pairs = [(values[index], self.loaded[index]) for index in self.in_operator]
        pairs = [(new, old) for new, old in pairs if new is not old]
        is_new = any(old is None or not np.array_equal(new, old) for new, old in pairs)
        self.has_new_operator = bool(self.in_operator) and bool(total(self.comm, int(is_new)))
        self.equation.is_current &= not self.has_new_operator
        super().load(values)

    @property
    def steps_differ(self) -> bool:
        """So much that most need factors of their own, as where an upwind flux turns round."""
        return self.lagged >= self.uses and 2 * self.refreshed > self.lagged

    @property
    def _lags(self) -> bool:
        """Whether the factors of an earlier step should drive an iteration, as they do in a `Problem` in time."""
        is_dear = self.uses > 1 and self.jacobian.is_factored and self.state.value.space.dim() > CHEAP_FACTORS
        is_stale = not self.equation.is_linear or (self.has_new_operator and not self.equation.is_current)
        return is_dear and is_stale and not self.steps_differ

    @property
    def _keeps_factors(self) -> bool:
        """Dear factors serve one point, where there may be few Hessian actions. So they wait until they would have paid."""
        return self.have_paid or not self._lags or self.state.value.space.dim() < DEAR_FACTORS

    def _start(self, guess: Array, boundary_values: Array) -> Array:
        self.shown, self.equation.given_values = (0, None), boundary_values
        return self.boundary.impose(self.jacobian.normalised(guess), boundary_values)

    def _iterated(self, equation: "_Lagged", start: Array, accuracy: float) -> Array | None:
        is_of_another_step, found = equation.factors is None, None
        with suppress(SolveError):
            found = newton(equation, start, self.state.value, accuracy, keep=KEEP_DEAR_FACTORS)
        self.lagged += is_of_another_step
        self.refreshed += is_of_another_step and equation.is_refreshed
        return found

    def solve(
        self, guess: Array, boundary_values: Array, accuracy: float, block: int = 0, is_due: bool = False
    ) -> Array:
        """The `block` with this id may keep factors. If those `is_due` in any case, a linear equation makes them now."""
        start, found, equation = self._start(guess, boundary_values), None, self.equation
        is_new = equation.is_linear and self.has_new_operator and not equation.is_current
        is_wanted = block and is_new and ((is_due and self._keeps_factors) or self.steps_differ)
        self.iterations.pop(block, None)
        exact = self.factors.renewed(block, None, equation.refresh) if is_wanted else None
        earlier = None if equation.is_linear else self.factors.earlier(block)
        if exact:
            found = equation.solve_linear(start, accuracy, exact)
        elif earlier or self._lags:
            found = self._iterated(_Lagged(self, earlier), start, accuracy)
            equation.state_changed()
        self.has_exact_factors = exact is not None
        self.latest = equation.solve_state(guess, accuracy) if found is None else found
        return self.latest

    def corrected(self, state: Array, boundary_values: Array) -> Array:
        """By one rough step of Newton's method, which is enough to show that a solution needs none."""
        residual = self.equation.residual(start := self._start(state, boundary_values))
        if not length(self.comm, residual):  # as at a control of zero
            return start
        if not self._lags:
            self.equation.refresh()
        return start + self.equation.solve(-residual, Accuracy(LOOSEST_SOLVE))

    def show(self, state: Array, block: int, checkpoint: object) -> None:
        if self.shown[0] != block or self.shown[1] is not checkpoint or checkpoint is None:
            self.state.value.write(state)
            self.equation.state_changed()
            self.shown = block, checkpoint

    @cached_property
    def _response(self) -> Callable[[], Array]:
        return vector_assembler(differentiate(self.equation.form, along([self.state])))

    def multiply(self, values: Array, transpose: bool = False) -> Array:
        """By the Jacobian at the shown state, without a matrix. The values need not vanish on the boundary."""
        (self.multiplier if transpose else self.state.change).write(values)
        return or_zeros(self.weighted.gradient(self.state), values.size) if transpose else self._response()

    def solve_linearised(
        self, rhs: Array, accuracy: float, transpose: bool, guess: Array | None = None, keep: bool = False
    ) -> Array:
        """At the shown state. With `keep`, more such solves will follow, so its factors are worth keeping."""
        equation, jacobian, kept = self.equation, self.jacobian, self.factors.of(*self.shown)
        if keep and not (kept or equation.is_current) and self._keeps_factors:
            kept = self.factors.renewed(*self.shown, equation.refresh)
        if kept:
            return jacobian.solve(rhs, Accuracy(accuracy), transpose, kept)
        if not equation.is_current:
            if self._lags:
                start = (
                    np.zeros_like(rhs) if guess is None else jacobian.normalised(jacobian.interior(guess), transpose)
                )
                found = self._iterated(lagged := _LaggedLinearised(self, rhs, transpose), start, accuracy)
                self.iterations[self.shown[0]] += keep * lagged.solves
                self.have_paid |= self.iterations[self.shown[0]] >= SOLVES_FOR_FACTORS
                if found is not None:
                    return found
            equation.refresh()
        return jacobian.correct(None if jacobian.is_factored else guess, rhs, accuracy, transpose)


class _Lagged:
    """The equation, for Newton's method with these `factors`, or else with the Jacobian at hand, until it asks for a new one."""

    transpose = is_refreshed = False
    solves = 0

    def __init__(self, template: EquationTemplate, factors: LinearSolver | None = None) -> None:
        self.template, self.factors, self.comm = template, factors, template.comm

    def refresh(self) -> None:
        self.factors, self.is_refreshed = None, True
        self.template.equation.refresh()

    def residual(self, state: Array) -> Array:
        return self.template.equation.residual(state)

    def solve(self, rhs: Array, accuracy: Accuracy) -> Array:
        self.solves += 1
        return self.template.jacobian.solve(rhs, accuracy, self.transpose, self.factors)


class _LaggedLinearised(_Lagged):
    """A linear equation with the exact Jacobian."""

    def __init__(self, template: EquationTemplate, rhs: Array, transpose: bool) -> None:
        super().__init__(template)
        self.rhs, self.transpose = rhs, transpose

    def residual(self, state: Array) -> Array:
        return self.template.jacobian.compatible(
            self.template.multiply(state, self.transpose) - self.rhs, self.transpose
        )

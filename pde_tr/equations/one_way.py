"""A state equation whose fields are coupled one way, such as a filter and the physics that reads it.

As a whole it is nonlinear, but each group of fields is often linear once those before it are known. So each has its own
matrix and solver, and a matrix that does not change is set up once.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import takewhile

import firedrake as fd
import numpy as np
import ufl
from firedrake.formmanipulation import ExtractSubBlock, split_form

from pde_tr.backend.interface import Field, vector_assembler
from pde_tr.equations.state_equation import StateEquation
from pde_tr.errors import SolveError
from pde_tr.fem.context import Context
from pde_tr.fem.forms import along, differentiate
from pde_tr.operators.boundary import Boundary
from pde_tr.optimize.vectors import Array, Mask, count
from pde_tr.problem.expressions import depends_on, has_numbers
from pde_tr.problem.statement import as_list
from pde_tr.solvers.blocks import System
from pde_tr.solvers.jacobian import REUSE, Jacobian, correction_accuracy
from pde_tr.solvers.linear import Accuracy, Backend, LinearSolver
from pde_tr.solvers.nonlinear import newton
from pde_tr.solvers.self_adjoint import SelfAdjoint
from pde_tr.solvers.triangular import groups_in_order, in_turn
from pde_tr.terms.formulation import Formulation


def equation_for(forms: Formulation, boundary: Boundary, context: Context, sharers: int = 0) -> StateEquation:
    whole = StateEquation(forms, boundary, context, sharers)
    space, problem = whole.state.space, forms.problem
    has_own_solver = problem.solver_parameters or set(forms.options) - {"form_compiler_parameters", "nullspace"}
    if (
        len(space) == 1
        or whole.is_linear
        or forms.shape
        or has_own_solver
        or has_numbers(space)
        or len({field.mesh() for field in space}) > 1
    ):
        return whole
    # Splitting forms takes longer than a solve on a coarse level, and all levels have the same structure.
    if (key := ("one way", whole.jacobian.form.signature())) not in context.kept:
        groups = groups_in_order(len(space), couplings := blocks_of(whole.jacobian.form))
        is_split = len(groups) > 1 and all(len(each) > 1 or (*each, *each) in couplings for each in groups)
        context.kept[key] = [(tuple(each), tuple(_reads(whole, each))) for each in groups] if is_split else None
    stages = context.kept[key] or ()
    spread = [sum(_touches(whole, each, fields) for fields, _ in stages) for each in whole.jacobian.right_nullspace]
    return OneWay(whole, stages) if stages and all(each == 1 for each in spread) else whole


def _touches(whole: StateEquation, vector: Array, fields: Sequence[int]) -> bool:
    return any(count(whole.comm, vector[whole.state.parts[field]] != 0) for field in fields)


def _reads(whole: StateEquation, fields: Sequence[int]) -> list[int]:
    """The fields that these fields' own matrix depends on."""
    state = whole.state
    entries = np.repeat(range(len(whole.state.space)), [each.value_size for each in whole.state.space])
    probe = fd.Function(state.space)
    own = ufl.as_vector([probe[index] if field in fields else 0 for index, field in enumerate(entries)])
    action = ufl.replace(whole.jacobian.form, dict.fromkeys(whole.jacobian.form.arguments(), own))
    return [each[0] for each in blocks_of(differentiate(action, [(state.function, whole.forms.state.test)]))]


def blocks_of(form: ufl.Form | None) -> list[tuple[int, ...]]:
    """The fields of its arguments, for each block that is not zero."""
    blocks = () if form is None else split_form(form)
    return [each.indices for each in blocks if isinstance(each.form, ufl.Form)]


class FieldGroup:
    """The equations of one group of fields, for those fields."""

    def __init__(self, whole: StateEquation, fields: Sequence[int], reads: Sequence[int]) -> None:
        self.whole, self.state, self.comm, self.fields = whole, whole.state, whole.comm, tuple(fields)
        entries = np.arange(self.state.size)
        self.rows = np.concatenate([entries[self.state.parts[field]] for field in fields])
        block = ExtractSubBlock().split(whole.jacobian.form, (self.fields, self.fields))
        self.layout = Field(fd.Function(block.arguments()[0].function_space()))
        fixed = np.flatnonzero(np.isin(self.rows, whole.boundary.fixed))
        self.is_linear = not set(reads) & set(fields)
        self.inputs = [self.state.views[field] for field in reads]
        self.inputs += [
            view for each in whole.forms.controls if depends_on(block, each.value.function) for view in each.value.views
        ]
        bcs, solves = as_list(whole.forms.problem.bcs), max(whole.sharers, 1) if self.inputs else REUSE
        self.jacobian = Jacobian(block, self.layout, bcs, fixed, None, {}, whole.context, solves)
        nullspace = whole.jacobian.right_nullspace
        self.jacobian.right_nullspace = [each[self.rows] for each in nullspace if _touches(whole, each, fields)]
        self.self_adjoint = SelfAdjoint(self.jacobian)
        self.factors: LinearSolver | None = None
        self.taken_at: list[Array] | None = None

    @cached_property
    def form(self) -> ufl.Form:
        return ExtractSubBlock().split(self.whole.form, (self.fields,))

    @cached_property
    def _residual(self) -> Callable[[], Array]:
        return vector_assembler(self.whole.forms.tables(self.form))

    @property
    def is_affine(self) -> bool:
        """In all the fields and the controls together."""
        variables = self.whole.forms.variables
        change = None if self.inputs else differentiate(self.form, along(variables))
        return change is not None and not any(depends_on(change, each.value.function) for each in variables)

    def refresh(self) -> None:
        pairs = zip(self.inputs, self.taken_at or (), strict=False)
        if self.taken_at is None or any(count(self.comm, now != before) for now, before in pairs):
            self.jacobian.update()
            _, self.taken_at = self.jacobian.matrix, [each.copy() for each in self.inputs]

    def present_residual(self) -> Array:
        loads = self.whole.loads.residual()
        return self.jacobian.compatible(self._residual() if loads is None else self._residual() + loads[self.rows])

    def residual(self, state: Array) -> Array:
        self.show(state)
        return self.present_residual()

    def show(self, own: Array) -> None:
        state = self.state.read()
        state[self.rows] = own
        self.state.write(state)

    def solve(self, rhs: Array, accuracy: Accuracy, transpose: bool = False) -> Array:
        return self.jacobian.solve(rhs, accuracy, transpose)

    def prepare_many_solves(self) -> None:
        self.refresh()
        self.factors = self.factors or self.jacobian.for_many_solves()
        if self.factors:
            self.factors.update()

    def solve_one_of_many(self, rhs: Array, accuracy: Accuracy, transpose: bool) -> Array:
        return self.jacobian.solve(rhs, accuracy, transpose, self.factors)

    def solve_state(self, accuracy: float) -> None:
        own = self.state.read()[self.rows]
        if not self.is_linear:
            self.show(newton(self, own, self.layout, accuracy, fresh=True))
            return
        self.refresh()
        for _ in range(2):
            sizes = self.layout.lengths(own)
            self.show(own := own + self.solve(-self.present_residual(), correction_accuracy(accuracy, sizes)))
            if (self.layout.lengths(own) >= 1e-2 * sizes).all():  # else the guess has cost the solution its digits
                break

    def solve_adjoint(self, guess: Array | None, rhs: Array, accuracy: float) -> Array:
        if not count(self.comm, rhs != 0):
            return rhs
        self.refresh()
        found = self.self_adjoint.solution(self.state.read()[self.rows], rhs, self.present_residual)
        return self.jacobian.correct(guess, rhs, accuracy, transpose=True) if found is None else found


class OneWay(StateEquation):
    def __init__(self, whole: StateEquation, groups: Sequence[tuple[Sequence[int], Sequence[int]]]) -> None:
        self.stages: list[FieldGroup] = []
        vars(self).update(vars(whole))
        self.stages, self.jacobian.preferred = [FieldGroup(self, *each) for each in groups], self._backends

    def _backends(self, system: System) -> Iterator[Backend]:
        yield _ByStages(system, self.stages)

    def forget_data(self) -> None:
        super().forget_data()
        for stage in self.stages:
            stage.taken_at = None

    @np.errstate(over="ignore", invalid="ignore")  # a trial point that overflows is rejected, and needs no warning
    def solve_state(self, guess: Array, accuracy: float) -> Array:
        self.state.write(self.boundary.impose(self.jacobian.normalised(guess), self.given_values))
        self.is_current = self.is_exact = False
        for stage in self.stages:
            try:
                stage.solve_state(accuracy)
            except SolveError:
                stage.jacobian.solver.retry()
                stage.taken_at = None
                raise
        return self.state.read()

    def solve_affine_fields(self, guess: Array, wanted: Mask, accuracy: float) -> bool:
        """The first stages alone, if they are affine in the controls and give the wanted entries of the state."""
        stages = list(takewhile(lambda each: each.is_affine, self.stages))
        others = np.delete(wanted, np.concatenate([np.zeros(0, dtype=int), *(each.rows for each in stages)]))
        if not stages or count(self.comm, others) or self.loads or self.boundary.controlled:
            return False
        self.state.write(self.boundary.impose(guess, self.given_values))
        self.is_current = self.is_exact = False
        for stage in stages:
            stage.solve_state(accuracy)
        return True

    def solve_adjoint(
        self, guess: Array | None, source: Array, transposed: Callable[[Array], Array], accuracy: float
    ) -> Array:
        adjoint = np.zeros_like(source)
        for stage in reversed(self.stages):
            rhs = -source - transposed(adjoint) if count(self.comm, adjoint != 0) else -source
            own = None if guess is None else guess[stage.rows]
            adjoint[stage.rows] = stage.solve_adjoint(own, rhs[stage.rows], accuracy)
        return adjoint


class _ByStages:
    """The whole Jacobian, for second derivatives. Its diagonal blocks have their solvers already."""

    name, is_direct = "one field after another", True  # each stage has said why it failed

    def __init__(self, system: System, stages: Sequence[FieldGroup]) -> None:
        self.system, self.stages = system, stages

    def update(self, slightly: bool) -> None:
        for stage in self.stages:
            stage.prepare_many_solves()

    def solve(self, rhs: Array, accuracy: Accuracy, transpose: bool) -> Array:
        turns = [(each.fields, each.rows, each.solve_one_of_many) for each in self.stages]
        return in_turn(self.system, turns, rhs, accuracy, transpose)

"""Time steps for a residual with a second derivative in time."""

from math import ceil

import numpy as np
import ufl

from pde_tr.controls.controls import Controls
from pde_tr.equations.in_time.formulation import TimeFormulation
from pde_tr.equations.in_time.lumping import Deferred, Lumped
from pde_tr.equations.in_time.matrices import is_switched_by, operators_of, without
from pde_tr.equations.in_time.stability import ROUNDS, stable_step
from pde_tr.equations.in_time.stage_solver import Residual, StageSolver
from pde_tr.equations.in_time.stepper import Stepper
from pde_tr.equations.integrals import Integrals
from pde_tr.equations.stage_controls import ControlSum
from pde_tr.equations.stages import Slots, Stage
from pde_tr.errors import ProblemError, SolveError
from pde_tr.fem.context import Context
from pde_tr.fem.forms import Variable
from pde_tr.optimize.vectors import Array, Primal, count
from pde_tr.problem.expressions import depends_on

WATCH_EVERY = ROUNDS[0]  # steps, if mass or stiffness vary: the usual check then costs as much as the steps between


class UnstableStep(SolveError):
    """The message gives the stable one."""


class Newmark(Stepper):
    def _transposed(self, stage: Stage, multiplier: Array) -> Array:
        """A first stage's shares may differ from field to field, and a lumped mass is no form."""
        return self._by_unknowns(stage, multiplier)


class Division(StageSolver):
    """A stage's equation is linear in its own slot, with a diagonal matrix."""

    lumps: dict[Variable, Lumped]
    known: tuple[object, Array] | None = None

    def select(self, stage: Stage) -> None:
        self.stage = stage

    def new_point(self) -> None:
        self.known = None

    forget = new_point

    def normalised(self, values: Array) -> Array:
        return values

    def inverse(self, diagonal: Array) -> Array:
        """Zero on the Dirichlet boundary."""
        free = np.ones(diagonal.size, dtype=bool)
        free[self.fixed] = False
        if count(self.comm, free & ~(diagonal > 0)):
            raise SolveError("the lumped mass is not positive at every node. Check its sign, or bound the control")
        return np.divide(1.0, diagonal, out=np.zeros(diagonal.size), where=free)

    def root(
        self, residual: Residual, guess: Array, tolerance: float, transpose: bool = False, origin: Array | None = None
    ) -> Array:
        defect, shift = residual(guess), self.stage.shift or ()
        if self.known is None or self.known[0] != shift or not all(each.is_steady for each in self.lumps.values()):
            shares = dict(zip(self.forms.unknowns, shift, strict=True))
            self.known = shift, self.inverse(np.sum([shares[rate] * of.sums() for rate, of in self.lumps.items()], 0))
        return guess - self.known[1] * defect

    def many_transposed(self, table: Array, tolerance: float) -> Array:
        return self.root(lambda _: -table, np.zeros(table.shape[1]), tolerance)


class CentralDifferences(Newmark):
    solver: Division

    def __init__(
        self, forms: TimeFormulation, residual: ufl.Form, controls: Controls, context: Context, spare: float
    ) -> None:
        rates, operators = forms.unknowns[1:], operators_of(forms, residual)
        is_nonlinear = any(depends_on(operators.get(one), other.value.function) for one in rates for other in rates)
        if is_nonlinear or is_switched_by(residual, rates):
            raise ProblemError(
                "time: the explicit scheme needs a residual that is linear in Dt(u) and Dt(u, 2). Use the default scheme."
            )
        super().__init__(forms, residual, controls, context, spare)
        self.solver = Division(forms, residual, self.boundary.fixed, context, spare)
        self.solver.is_constant = True  # no stage needs a first guess
        names = zip(rates, ("Dt(u)", "Dt(u, 2)"), strict=True)
        self.solver.lumps = {rate: Lumped(forms, residual, rate, name) for rate, name in names if rate in operators}
        self.lumps, self.mass = list(self.solver.lumps.values()), self.solver.lumps[rates[1]]
        self.parts += self.lumps
        stiffness = operators_of(forms, self.integrals.form).get(forms.state)
        self.has_steady_limit = self.mass.is_steady and not forms.varies(stiffness)
        self.is_limit_controlled = self.mass.is_controlled or bool(forms.controls_in(stiffness))
        self.is_stable = False

    def _integrals(self, residual: ufl.Form) -> Integrals:
        return super()._integrals(without(residual, self.forms.unknowns[1:]))

    def set_point(self, point: Primal) -> None:
        super().set_point(point)
        self.is_stable &= not self.is_limit_controlled
        for each in self.lumps:
            each.new_point()

    def set_direction(self, direction: Primal) -> None:
        super().set_direction(direction)
        for each in self.lumps:
            each.new_direction()

    def forget_data(self) -> None:
        super().forget_data()
        self.is_stable = False
        for each in self.lumps:
            each.forget()

    def check_step(self, stage: Stage, slots: Slots, times: Array) -> None:
        is_due = stage.step % WATCH_EVERY == 0 or stage.step == len(times) - 2
        if (self.is_stable and self.has_steady_limit) or not is_due:
            return
        self.load(stage, slots)
        length, inverse_mass = times[1] - times[0], self.solver.inverse(self.mass.sums())
        stable = stable_step(self.solver.comm, self.integrals.stiffness, inverse_mass, length)
        if not stable:
            raise SolveError("the stiffness is not finite")
        if stable < length * (1 - 1e-12):
            raise UnstableStep(
                f"the explicit scheme is unstable with steps of {length:.4g}: the stable step is {stable:.4g}. Use at "
                f"least {ceil((times[-1] - times[0]) / stable)} steps, or the default scheme, which is implicit"
            )
        self.is_stable = True

    def add_rest(
        self, stage: Stage, source: Array, multiplier: Array, adjoint: Array | None, total: ControlSum
    ) -> None:
        for each in self.lumps:
            each.defer(total.deferred.setdefault(each, Deferred()), multiplier, adjoint)

    def add_deferred(self, stage: Stage, total: ControlSum) -> None:
        for each in self.lumps:
            total.add(stage, each.deferred_parts(self.forms.controls, total.deferred.get(each, Deferred())))

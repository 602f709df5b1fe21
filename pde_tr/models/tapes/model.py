"""A user's own `ReducedFunctional` as a model."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import AdjFloat, set_working_tape, stop_annotating

from pde_tr.errors import ProblemError, SolveError, raise_mistakes
from pde_tr.fem.context import Context
from pde_tr.fem.hierarchy import numbered_level
from pde_tr.fem.internals.objects import riesz_form
from pde_tr.fem.internals.storage import Field
from pde_tr.fem.internals.tapes import has_checkpoint_schedule
from pde_tr.fem.recording import NoHessian, agreed, agreed_value, descendants, reaches
from pde_tr.models.control_block import Block, NumberBlock
from pde_tr.models.controls import Controls
from pde_tr.models.model import Guess
from pde_tr.models.tapes.swap import SwappedTape
from pde_tr.problem.expressions import boundary_value, functions_in, is_number_space, label, mesh_of
from pde_tr.problem.statement import Control, as_list
from pde_tr.trust_region.vectors import Dual, Primal, count

SAME_VALUE = 1e-3


class TapedModel:
    steps, limits = None, ()
    swaps = True
    """Whether cached blocks stand in for Firedrake's own."""

    def __init__(self, functional: Any, bounds: Sequence[tuple[Any, Any]], context: Context) -> None:
        self.functional, self.context = functional, context
        self.tape = getattr(functional, "tape", None)
        raise_mistakes([*_mistakes(functional, self.tape)], "this ReducedFunctional")
        fields = [c.control for c in functional.controls if isinstance(c.control, fd.Function)] + _fields_on(self.tape)
        self.mesh = mesh_of(fields[0]) if fields else None
        self.comm = fd.COMM_SELF if self.mesh is None else self.mesh.comm
        self.level = 0 if self.mesh is None else numbered_level(self.mesh)
        self.dofs = max((field.function_space().dim() for field in fields), default=0)
        varied = getattr(functional, "derivative_components", None) or range(len(bounds))
        blocks = [
            self._block(control, *(bounds[index] if index in varied else [control.tape_value()] * 2))
            for index, control in enumerate(functional.controls)
        ]
        self.controls = Controls(blocks, functional.controls.listed)
        self.original = self.controls.unclipped_start
        self.loaded: TapedSolution | None = None
        self.has_adjoint = self.is_moved = False

    def _block(self, handle: Any, lower: Any, upper: Any) -> Block:
        value = handle.tape_value()
        if not isinstance(value, fd.Function):
            return NumberBlock(Control(float(value), lower=lower, upper=upper, norm="l2"), self.comm)
        function = fd.Function(value, name=handle.control.name())
        control = Control(function, lower=lower, upper=upper)
        riesz_map = handle.riesz_map or "L2"
        if not isinstance(riesz_map, fd.RieszMap):
            if str(riesz_map) not in ("L2", "H1", "l2"):
                raise ProblemError(
                    f'{label(function)}: its riesz_map is not "L2", "H1", "l2" or a RieszMap. Use one of those.'
                )
            if str(riesz_map) == "l2" or not is_number_space(function.function_space()):
                return Block(replace(control, norm=str(riesz_map)), self.context)
            riesz_map = fd.RieszMap(function.function_space(), "L2")
        form, bcs = riesz_form(riesz_map)
        held = fd.Function(function.function_space())
        for bc in as_list(bcs):
            fd.DirichletBC(bc.function_space(), 1, bc.sub_domain).apply(held)

        def norm(a: Any, b: Any) -> Any:
            return ufl.replace(form, dict(zip(form.arguments(), (b, a), strict=True)))

        return Block(
            replace(control, norm="l2" if isinstance(form, str) else norm), self.context, held=Field(held).read() != 0
        )

    @cached_property
    def swapped(self) -> SwappedTape | None:
        if self.tape is None or not self.swaps:
            return None
        with stop_annotating():
            return SwappedTape(self.tape, [each.block_variable for each in self.functional.controls], self.context)

    def _run(self, action: Any) -> Any:
        with set_working_tape(self.tape), self.swapped.in_place() if self.swapped else nullcontext():
            return agreed(self.comm, action)

    def _values(self, point: Primal, background: bool = True) -> Any:
        return self.functional.controls.delist(self.controls.to_user(point, background))

    def _dual(self, values: Any) -> Dual:
        dual = Dual(self.controls.from_user(values if self.controls.listed else [values]), self.comm)
        if count(self.comm, ~np.isfinite(dual.array)):
            raise SolveError("a derivative is not finite")
        return dual

    def _replay(self, point: Primal) -> float:
        self.context.count("state_solves", self.level)
        self.loaded, self.has_adjoint, self.is_moved = None, False, True
        values = self._values(point)
        return agreed_value(self.comm, self._run(lambda: float(self.functional(values))))

    def evaluate(self, point: Primal, guess: Guess | None = None) -> "TapedSolution":
        recorded = None if self.is_moved or not self.swaps else self._recorded_at(point)
        value = self._replay(point)
        if recorded is not None and abs(value - recorded) > SAME_VALUE * max(abs(value), abs(recorded)):
            self.context.note(
                f"The tape recorded the objective {recorded:.6g}, but gives {value:.6g} when it is replayed. Unless you "
                "changed data on purpose, something was not taped: a Constant's assign is not, but an R Function's is."
            )
        self.loaded = TapedSolution(self, point, value)
        return self.loaded

    def _recorded_at(self, point: Primal) -> float | None:
        if self.tape is None or count(self.comm, point.array != self.original.array):
            return None
        return float(self.comm.bcast(self.functional.functional.block_variable.saved_output * self.functional.scale))

    def differentiate(self, solution: "TapedSolution") -> Dual:
        if self.loaded is not solution:
            self._replay(solution.point)
            self.loaded = solution
        self.context.count("adjoint_solves", self.level)
        derivative = self._dual(self._run(self.functional.derivative))
        self.has_adjoint = True
        return derivative

    def hessian(self, solution: "TapedSolution", direction: Primal) -> Dual:
        if self.tape is not None and has_checkpoint_schedule(self.tape):
            raise NoHessian("pyadjoint has no Hessian actions under a checkpoint schedule")
        # The tape's second-order sweep reads the adjoints that the last gradient left on it.
        if self.loaded is not solution or not self.has_adjoint:
            self.differentiate(solution)
        self.context.count("hessian_actions", self.level)
        change = self._values(direction, background=False)
        try:
            return self._dual(self._run(lambda: self.functional.hessian(change)))
        except (NotImplementedError, SolveError, TypeError, AttributeError) as error:
            raise NoHessian(f"the tape gives no Hessian actions ({type(error).__name__}: {error})") from error

    def state_at(self, point: Primal) -> Any:
        """A tape does not say which of its fields is the state."""
        return None

    def restore(self) -> None:
        """Leave the tape at the control where we found it."""
        if self.is_moved:
            if self.swapped:
                self.swapped.rewind()
            try:
                values = self._values(self.original)
                self._run(lambda: self.functional(values))
            except SolveError:
                pass  # it could not be evaluated there before, either


@dataclass(eq=False)
class TapedSolution:
    model: TapedModel
    point: Primal
    value: float
    guess, constrained = Guess(), ()

    @property
    def objective(self) -> float:
        return self.value

    @property
    def terms(self) -> list[float]:
        return [self.value]

    @cached_property
    def derivative(self) -> Dual:
        return self.model.differentiate(self)

    def hessian(self, direction: Primal) -> Dual:
        return self.model.hessian(self, direction)

    def user_state(self) -> Any:
        return self.model.state_at(self.point)


def _fields_on(tape: Any) -> list[Any]:
    outputs = [each.output for block in ([] if tape is None else tape.get_blocks()) for each in block.get_outputs()]
    inputs = [each.output for block in ([] if tape is None else tape.get_blocks()) for each in block.get_dependencies()]
    return [each for each in outputs + inputs if isinstance(each, fd.Function)]


def _mistakes(functional: Any, tape: Any) -> Any:
    if tape is not None and not isinstance(functional.functional, AdjFloat):
        yield f"the functional is a {type(functional.functional).__name__}. Minimise a number, such as assemble(form)."
        return
    for handle in functional.controls:
        control = handle.control
        if not isinstance(control, fd.Function | AdjFloat):
            yield f"control: a {type(control).__name__} cannot be optimised. Use a Function (in R for a number) or an AdjFloat."
        elif tape is not None and _in_unrecorded_boundary_value(tape, handle.block_variable):
            yield (
                f"{label(control)}: a DirichletBC's value is an expression of it, which the tape does not record. "
                "Interpolate the expression into a Function first, and give that to DirichletBC."
            )
        elif tape is not None and not reaches(tape, handle.block_variable, functional.functional.block_variable):
            yield (
                f"{label(control)}: it does not reach the objective on the tape. Call continue_annotation() before the "
                "simulation, and make the Control from the Function that the simulation reads, before it is overwritten."
            )


def _in_unrecorded_boundary_value(tape: Any, source: Any) -> bool:
    affected = descendants(tape, [source])
    outputs = [source.output] + [o.output for b in tape.get_blocks() for o in b.get_outputs() if id(o) in affected]
    affected_objects = set(map(id, outputs))
    for block in tape.get_blocks():
        for bc in getattr(block, "bcs", None) or ():
            value = boundary_value(bc) if isinstance(bc, fd.DirichletBC) else None
            if not isinstance(value, fd.Function) and any(id(each) in affected_objects for each in functions_in(value)):
                return True
    return False

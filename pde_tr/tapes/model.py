"""A user's own `ReducedFunctional` as a model."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeVar, cast

import firedrake as fd
import numpy as np
import pyadjoint
from firedrake.adjoint_utils.checkpointing import stop_disk_checkpointing
from pyadjoint import AdjFloat, set_working_tape, stop_annotating
from pyadjoint.block_variable import BlockVariable
from pyadjoint.reduced_functional import AbstractReducedFunctional

from pde_tr.backend.internals.tapes import blocks_replaced, finish_schedule, has_checkpoint_schedule, is_checkpointed
from pde_tr.controls.controls import Controls
from pde_tr.errors import NoHessian, ProblemError, SolveError, raise_mistakes
from pde_tr.fem.context import Context
from pde_tr.fem.hierarchy import numbered_level
from pde_tr.fem.orientation import Orientation
from pde_tr.fem.recording import agreed, agreed_value, ancestors
from pde_tr.objective.model import Guess, Model, Solution
from pde_tr.optimize.model import EXACT_ACTION, Hessian
from pde_tr.optimize.probes import own_hessian
from pde_tr.optimize.space import Metric
from pde_tr.optimize.vectors import Array, Dual, Primal, count, length
from pde_tr.problem.expressions import mesh_of
from pde_tr.problem.types import Given, Mesh
from pde_tr.tapes.blame import Audited, values_on, worst
from pde_tr.tapes.blocks import are_close, describe, is_interpolation, noise_of
from pde_tr.tapes.comparison import compare, tapes_in
from pde_tr.tapes.controls import TapedBlocks
from pde_tr.tapes.mistakes import CallbackInputs, control_mistakes, unrecorded_inputs
from pde_tr.tapes.objective import TapedObjective, TapedTerm
from pde_tr.tapes.recorded import Recording
from pde_tr.tapes.regularisers import metrics_of
from pde_tr.tapes.repairs import prepare_tape
from pde_tr.tapes.schedule import Visit
from pde_tr.tapes.script import Script
from pde_tr.tapes.singular import imbalance_of, is_singular
from pde_tr.tapes.slots import Slots
from pde_tr.tapes.solve import Solve, start_from
from pde_tr.tapes.swap import Snapshot, SwappedTape
from pde_tr.tapes.sweeps import Sweeps, replay_visiting
from pde_tr.tapes.wrappers import RestatedTape, unwrapped
from pde_tr.terms.constraints import Penalty
from pde_tr.terms.regulariser import Regulariser

T = TypeVar("T")
REWRITE = (
    "Write that step in another way, such as with solve(...) and assemble(...) of plain forms, correct its adjoint, or "
    "state the problem as a tr.Problem."
)
ON_A_MOVED_MESH = (
    "The tape does not differentiate it by the mesh's position. Write its expression into the forms, project it, or "
    "interpolate before the mesh is moved."
)
CHANGED_DATA = "Data have been changed since the tape was recorded. It is optimised with the new ones."


class TapedModel(Model):
    is_derived = False
    swaps = True
    """Whether cached blocks stand in for Firedrake's own."""
    added_terms = 0
    """How many places its solutions' `terms` keep for those of a sum round it."""

    def __init__(
        self, functional: AbstractReducedFunctional, bounds: Sequence[tuple[Given, Given]], context: Context
    ) -> None:
        found, self.context = unwrapped(functional), context
        self.functional, self.inner, self.global_comm, self.has_levels = (
            found.outer,
            found.inner,
            found.global_comm,
            found.has_levels,
        )
        self.tape = None if self.inner is None else self.inner.tape
        self.is_plain, self.is_recorded = found.is_plain, not isinstance(self.inner, RestatedTape)
        self.is_scheduled = self.tape is not None and has_checkpoint_schedule(self.tape)
        self.has_hessian = self.tape is None or not is_checkpointed(self.tape)
        handles = self.functional.controls
        with self._refusing_together():
            raise_mistakes([*_odd_controls(handles)], "this ReducedFunctional")
            if self.inner is not None and self.is_recorded:
                with set_working_tape(self.tape):
                    finish_schedule(self.tape)
                prepare_tape(self.inner)
                if mistakes := [*control_mistakes(self.inner)]:
                    raise_mistakes([*unrecorded_inputs(self.inner)] or mistakes, "this ReducedFunctional")
        fields = [each.control for each in handles if isinstance(each.control, fd.Function)] + fields_on(self.tape)
        self.mesh = mesh_of(fields[0]) if fields else None
        self.comm = fd.COMM_SELF if self.mesh is None else self.mesh.comm
        self.level = 0 if self.mesh is None else numbered_level(self.mesh)
        self.dofs = max((each.function_space().dim() for each in fields), default=0)
        varied = getattr(self.inner, "derivative_components", None) or range(len(bounds))
        block_for = TapedBlocks(self.comm, context)
        blocks = [
            block_for(control, *(bounds[index] if index in varied else [control.tape_value()] * 2))
            for index, control in enumerate(handles)
        ]
        self.controls = Controls(blocks, handles.listed)
        self.original = self.controls.unclipped_start
        self.loaded: Primal | None = None
        """The point at which the tape was last replayed, and how loosely."""
        self.looseness = 0.0
        self.is_moved = self.is_checked = self.has_new_data = False
        self.differentiated: TapedSolution | None = None
        """The one whose adjoints the tape holds."""
        self.is_matched = False
        """Whether its misfits have been shifted to those of the user's mesh."""
        self.as_found: Snapshot | None = None
        self.residuals: dict[int, Any] | None = None
        """What `TapedMisfit` has found. It serves the whole level."""
        self.script: Script | None = None
        """The user's function that has recorded the tape, if we hold it."""

    @contextmanager
    def _refusing_together(self) -> Iterator[None]:
        refusal = None
        try:
            yield
        except ProblemError as error:
            refusal = str(error)
        if refusal := next(filter(None, self.global_comm.allgather(refusal)), None) if self.global_comm else refusal:
            raise ProblemError(refusal)

    def _swapped(self, swaps: bool) -> SwappedTape:
        assert self.inner is not None
        with stop_annotating(), set_working_tape(self.tape), self._refusing_together():
            controls = [each.block_variable for each in self.inner.controls]
            swapped = SwappedTape(self.tape, controls, self.context, swaps, self.is_recorded)
            mistakes = unrecorded_inputs(self.inner, swapped.verified) if self.is_recorded else ()
            raise_mistakes([*mistakes], "this ReducedFunctional")
        return swapped

    @cached_property
    def swapped(self) -> SwappedTape | None:
        return None if self.inner is None else self._swapped(self.swaps)

    @cached_property
    def recording(self) -> Recording | None:
        if self.swapped is None or not self.is_recorded:
            return None
        with stop_annotating(), self._refusing_together():
            return Recording(self.inner, self.comm, self.swapped.verified)

    @cached_property
    def objective(self) -> TapedObjective | None:
        """To be asked after a replay."""
        return TapedObjective.of(self.inner, self.swapped) if self.swapped and self.is_plain else None

    @property
    def is_sum_of_squares(self) -> bool:
        return self.objective is not None and self.objective.is_sum_of_squares

    @cached_property
    def _sweeps(self) -> dict[str, Sweeps]:
        """A term of the controls alone reads few values, and is only a model, so it does without a replay."""
        assert self.objective is not None and self.swapped is not None
        objective, sweeps = self.objective, partial(Sweeps, self.inner, self.swapped)
        return {
            "misfits": sweeps(objective.misfits, replays=self.is_scheduled),
            "regularisers": sweeps(objective.regularisers, replays=False),
        }

    @cached_property
    def callback_inputs(self) -> CallbackInputs:
        return CallbackInputs(self.tape, self._blocks, self.comm)

    @cached_property
    def orientations(self) -> list[Orientation]:
        """Of the meshes that the tape moves, as they were before."""
        moved = {
            each.output
            for block in self._blocks
            for each in block.get_outputs()
            if isinstance(each.output, fd.MeshGeometry)
        }
        firsts: dict[Mesh, BlockVariable] = {}
        for block in self._blocks:
            for each in [*block.get_dependencies(), *block.get_outputs()]:
                if isinstance(each.output, fd.MeshGeometry) and each.output in moved:
                    firsts.setdefault(each.output, each)
        with stop_annotating():
            return [Orientation(each.saved_output) for each in firsts.values()]

    @property
    def _blocks(self) -> list[pyadjoint.Block]:
        return [] if self.tape is None else list(self.tape.get_blocks())

    def noise(self) -> float:
        return self.swapped.noise if self.swapped else 0.0

    def _run(self, action: Callable[[], T], accuracy: float = 0.0, is_whole: bool = True) -> T:
        """Unless `is_whole`, the action goes through the stand-ins by itself."""
        with ExitStack() as stack:
            stack.enter_context(set_working_tape(self.tape))
            stack.enter_context(nullcontext() if self.is_recorded else stop_disk_checkpointing())
            if self.swapped:
                self.swapped.slots.accuracy = accuracy or self.context.accuracy
                stack.enter_context(self.swapped.in_place() if is_whole else nullcontext())
            return agreed(self.comm, action)

    def _values(self, point: Primal, background: bool = True) -> object:
        return self.functional.controls.delist(self.controls.to_user(point, background))

    def _dual(self, values: Any) -> Dual:
        return self._finite(self.controls.from_user(values if self.controls.listed else [values]))

    def _finite(self, values: Array) -> Dual:
        if count(self.comm, ~np.isfinite(values)):
            raise SolveError("a derivative is not finite")
        return Dual(values, self.comm)

    def _value_at(self, point: Primal, looseness: float = 0.0) -> float:
        self.context.count("state_solves", self.level)
        return agreed_value(self.comm, self._run(lambda: float(self.functional(self._values(point))), looseness))

    def _confirmed_value(self) -> float:
        """At the recorded control. A schedule has kept only the objective, so the stand-ins are held to that."""
        assert self.inner is not None
        ours, found, held = self.swapped, np.nan, float(self.inner.functional.block_variable.saved_output)
        noise = max(map(noise_of, self._blocks), default=0.0)
        with suppress(SolveError):
            found = self._value_at(self.original)
        if not are_close(fd.COMM_SELF, np.array([found]), np.array([self.comm.bcast(held) * self.inner.scale]), noise):
            self.swapped = self._swapped(swaps=False)
            if are_close(fd.COMM_SELF, np.array([found]), np.array([found := self._value_at(self.original)]), noise):
                self.swapped = ours
            else:
                self.context.note("Firedrake's own blocks are kept, since the cached ones give another objective.")
        return found

    def _before_moving(self) -> None:
        _ = self.recording, self.orientations
        if not self.is_moved and self.swapped and self.is_plain:
            self.as_found = self.swapped.snapshot()
        self.is_moved = True

    def _replay(self, point: Primal, looseness: float = 0.0) -> float:
        is_original = not (looseness or count(self.comm, point.array != self.original.array))
        is_unconfirmed = self.is_scheduled and self.swaps and not self.is_moved
        if is_unconfirmed and not is_original:
            with suppress(SolveError):
                self._replay(self.original)
        self._before_moving()
        self.loaded = None
        if self.swapped and not self.swapped.can_restore:
            self.differentiated = None
        if self.swapped and is_original:
            self.swapped.rewind()
        unchanged = self.callback_inputs.watch()
        value = self._confirmed_value() if is_unconfirmed and is_original else self._value_at(point, looseness)
        with set_working_tape(self.tape), stop_annotating(), self._refusing_together():
            unchanged()
            if self.recording:
                self.recording.check_conditions()
                if is_original and not self.is_checked:
                    self.is_checked = True
                    self.has_new_data = self.recording.check()
                    if self.has_new_data:
                        self.context.note(CHANGED_DATA)
        if any(each.is_lost() for each in self.orientations):
            raise SolveError("the moved mesh has a cell that is turned inside out")
        self.loaded, self.looseness = point, looseness
        return value

    def evaluate(
        self, point: Primal, guess: Guess | None = None, penalties: Sequence[Penalty] = (), looseness: float = 0.0
    ) -> "TapedSolution":
        if not self.is_recorded and not self.is_moved:
            self._match_finest()
        if looseness and (recorded := self._as_recorded(point, looseness)):
            return recorded
        if isinstance(guess, TapedGuess) and guess.model is not self:
            start_from(self.solves, guess.model.solves, self.context.prolongations)
            self.differentiated = None
        value = self._replay(point, looseness)
        snapshot = self.swapped.snapshot() if self.swapped and self.is_plain else None
        return TapedSolution(self, point, value, looseness, snapshot)

    def _match_finest(self) -> None:
        with suppress(SolveError):
            self._replay(self.original)
            self.loaded = None
            is_changed = self.objective is not None and self.objective.match(cast(RestatedTape, self.inner).observed)
            self.is_matched = any(self.comm.allgather(is_changed))

    @contextmanager
    def unmatched(self) -> Iterator[None]:
        """For values that show this level's own error."""
        slots = self.swapped.slots if self.swapped else Slots((), keeps=False)
        slots.has_offsets = False
        try:
            yield
        finally:
            slots.has_offsets, self.loaded = True, None

    def _as_recorded(self, point: Primal, looseness: float) -> "TapedSolution | None":
        """A rough solution at the recorded control needs no replay."""
        is_near = length(self.comm, (point - self.original).array) <= looseness**2 * length(self.comm, point.array)
        if not (is_near and self.inner and self.swapped and self.is_checked) or self.has_new_data:
            return None
        self._before_moving()
        value = agreed_value(self.comm, float(self.inner.functional) * self.inner.scale)
        return self.as_found and TapedSolution(self, point, value, looseness, self.as_found)

    @cached_property
    def solves(self) -> list[Solve]:
        """Those on its mesh between the controls and the objective, if they may keep a guess."""
        if self.inner is None or self.swapped is None or not self.swapped.slots.keeps:
            return []
        needed = set(map(id, ancestors(self.tape, self.inner.functional.block_variable)))
        solves = [each for each in self.swapped.blocks if isinstance(each, Solve) and id(each.stock) in needed]
        return [each for each in solves if mesh_of(each.func) is self.mesh]

    def beside(self, point: Primal, action: Callable[[], T], follows_tape: bool) -> T:
        """Run other code of the user's, which may read the tape at this point, replay it or differentiate it."""
        if follows_tape and self.loaded is not point:
            self._replay(point)
        self._before_moving()
        self.differentiated, replays = None, self.tape and self.tape.recompute_count
        try:
            return self._run(action)
        finally:
            if self.loaded is not point or replays != (self.tape and self.tape.recompute_count):
                self.loaded = None

    def _hold(self, solution: "TapedSolution") -> None:
        """Let the tape have its values."""
        if self.loaded is solution.point and self.looseness <= solution.looseness:
            return
        if solution.snapshot is None or self.swapped is None:
            self._replay(solution.point, solution.looseness)
        else:
            self._before_moving()
            self.swapped.restore(solution.snapshot)
            self.loaded, self.looseness = solution.point, solution.looseness

    def replay_showing(self, visit: Callable[[pyadjoint.Block], None]) -> None:
        """Each of the user's blocks, at the recorded control, while a schedule holds its inputs."""
        assert self.swapped is not None
        self._before_moving()
        self._set_controls(self.original)
        replay = partial(replay_visiting, self.inner, self.swapped, lambda each: visit(getattr(each, "stock", each)))
        self._run(replay, is_whole=False)

    def _set_controls(self, point: Primal) -> None:
        """For a replay that is part of another sweep."""
        assert self.inner is not None
        self.context.count("state_solves", self.level)
        self.loaded = None
        with set_working_tape(self.tape):
            for control, value in zip(self.inner.controls, self.controls.to_user(point), strict=True):
                control.update(value)

    def check_script(self, point: Primal) -> None:
        tapes = [] if self.script is None else tapes_in(self.script.stated)
        if self.script is None or self.inner is None or not tapes or not all(map(self.script.can_vary, tapes)):
            return
        if self.loaded is not point or self.looseness:
            self._replay(point)
        for each in tapes:
            if each.tape is not self.tape:
                values = each.controls.delist([control.tape_value() for control in self.inner.controls])
                with set_working_tape(each.tape):
                    agreed(self.comm, partial(each, values))
        self.context.count("state_solves", self.level)
        with self._refusing_together(), ExitStack() as loans:
            stated = agreed(
                self.global_comm or self.comm, partial(loans.enter_context, self.script.run_again(self.inner))
            )
            for old, new in zip(tapes, tapes_in(stated), strict=True):
                compare(old, new, self.comm, self.has_new_data)

    def imbalance(self, solution: "TapedSolution") -> float:
        if self.inner is None or self.swapped is None or is_checkpointed(self.tape):
            return 0.0
        blocks = [each for each in ancestors(self.tape, self.inner.functional.block_variable) if is_singular(each)]
        if blocks:
            self._hold(solution)
        with stop_annotating():
            share = imbalance_of(blocks, self.swapped.reached)
        return max(self.global_comm.allgather(share)) if self.global_comm else share

    def check_recording(self) -> None:
        if self.is_checked or not self.recording or not (self.recording.is_intact or self.is_scheduled):
            return
        with set_working_tape(self.tape), stop_annotating(), self._refusing_together(), suppress(SolveError):
            unchanged = self.callback_inputs.watch()
            self.is_checked = not self.is_moved and self.is_plain and self.recording.holds_block_by_block()
            unchanged()
        if self.is_checked and self.swapped:
            self.swapped.skip_unreached(self.recording.suspects)
            return
        with suppress(SolveError):
            self._replay(self.original)

    def _announce(self, what: str) -> None:
        if self.swapped and self.swapped.templates:
            self.context.announce(f"Compiling the tape's {what}.")

    def differentiate(self, solution: "TapedSolution") -> Dual:
        self._hold(solution)
        self._announce("adjoint")
        self.context.count("adjoint_solves", self.level)
        self.differentiated = None
        try:
            derivative = self._dual(self._run(self.functional.derivative, solution.looseness))
        finally:
            self.loaded = None if self.is_scheduled else self.loaded  # a schedule uses up its checkpoints
        self.differentiated = solution
        return derivative

    def hold_with_adjoints(self, solution: "TapedSolution") -> None:
        self._hold(solution)
        if self.differentiated is not solution:
            self.differentiate(solution)

    def _sweep(
        self, sweeps: Sweeps, direction: Primal | None, at_terms: Visit, accuracy: float, goes_back: bool = True
    ) -> Dual:
        changes = None if direction is None else self.controls.to_user(direction, background=False)
        found = self._run(partial(sweeps.run, changes, at_terms, goes_back), accuracy, is_whole=False)
        pairs = zip(self.controls.blocks, found, strict=True)
        parts = [np.zeros(block.size) if each is None else block.from_user(each) for block, each in pairs]
        return self._finite(np.concatenate(parts))

    def sweep_misfits(
        self,
        solution: "TapedSolution",
        direction: Primal | None,
        at_terms: Visit,
        accuracy: float,
        goes_back: bool = True,
    ) -> Dual:
        """As `Sweeps.run`."""
        if direction is not None:
            self._announce("tangent")
        if self.is_scheduled:  # the replay must be as accurate as the solution was
            self._set_controls(solution.point)
            accuracy = min(accuracy, solution.looseness)
        else:
            self._hold(solution)
        return self._sweep(self._sweeps["misfits"], direction, at_terms, accuracy, goes_back)

    def regularisation(self, direction: Primal, accuracy: float = 0.0) -> Dual:
        """The Gauss-Newton Hessian of the terms of the controls alone, at whichever point the tape holds."""
        return self._sweep(self._sweeps["regularisers"], direction, _add_curvature, accuracy)

    def gauss_newton(self, solution: "TapedSolution", direction: Primal, accuracy: float) -> Dual:
        if self.objective is None:
            return self.hessian(solution, direction, accuracy)
        self.context.count("hessian_actions", self.level)
        return self.sweep_misfits(solution, direction, _add_curvature, accuracy) + self.regularisation(direction)

    def hessian(self, solution: "TapedSolution", direction: Primal, accuracy: float) -> Dual:
        if not self.has_hessian:
            raise NoHessian("a tape with checkpoints has no Hessian actions")
        # The tape's second-order sweep reads the adjoints that the last gradient left on it.
        self.hold_with_adjoints(solution)
        self._announce("second derivatives")
        self.context.count("hessian_actions", self.level)
        change = self._values(direction, background=False)
        try:
            return self._dual(self._run(lambda: self.functional.hessian(change), accuracy))
        except (NotImplementedError, SolveError, TypeError, AttributeError) as error:
            raise NoHessian(f"the tape gives no Hessian actions ({type(error).__name__}: {error})") from error

    def blame(self, here: Solution, step: Primal, defect: float) -> str:
        elsewhere = "Look at the functional's callbacks and its own derivative method, and run taylor_test."
        if self.swapped is None or is_checkpointed(self.tape):
            return elsewhere
        blocks = self.swapped.blocks
        with stop_annotating():
            self._replay(here.point + step)
            after = values_on(blocks)
            self._replay(here.point)
            changes = {each: after[each] - before for each, before in values_on(blocks).items() if each in after}
        if self.orientations and (index := self._unlinked_interpolation(changes)) is not None:
            return f"The fault is in {describe(self.tape, self._blocks[index])}. {ON_A_MOVED_MESH}"
        audited = [Audited(block, changes, self.comm, self.swapped.controls) for block in blocks]

        def differentiate() -> None:
            with blocks_replaced(self.tape, audited):
                self.functional.derivative()

        self._run(differentiate)
        place, found = worst(audited)
        if found < abs(defect) / 4:
            return f"Every block of the tape is right. {elsewhere}"
        block = self._blocks[place]
        cure = ON_A_MOVED_MESH if self.orientations and is_interpolation(block) else REWRITE
        return f"The fault is in {describe(self.tape, block)}. {cure}"

    def _unlinked_interpolation(self, changes: Mapping[BlockVariable, Array]) -> int | None:
        """One whose result has moved, though by the tape it does not depend on the controls."""
        assert self.inner is not None and self.swapped is not None
        needed = set(map(id, ancestors(self.tape, self.inner.functional.block_variable)))
        for index, block in enumerate(self._blocks):
            if id(block) in needed and is_interpolation(block):
                result = block.get_outputs()[0]
                if id(result) not in self.swapped.reached and count(self.comm, changes[result] != 0):
                    return index
        return None

    def outputs_at(self, point: Primal) -> dict[str, float]:
        return {}

    def state_at(self, point: Primal) -> fd.Function | None:
        """A tape does not say which of its fields is the state."""
        return None

    def close(self) -> None:
        if not self.is_moved or not self.is_recorded:
            return
        if self.swapped:
            self.swapped.forget()
        if self.swapped and self.as_found and not self.has_new_data:
            self.swapped.restore(self.as_found)
        else:
            with suppress(SolveError):  # it could not be evaluated there before, either
                values = self._values(self.original)
                self._run(lambda: self.functional(values))
        self.loaded = self.differentiated = None


@dataclass(frozen=True)
class TapedGuess(Guess):
    """Its solves have their own."""

    model: Any = None


@dataclass(eq=False)
class TapedSolution(Solution):
    model: TapedModel
    point: Primal
    value: float
    looseness: float = 0.0
    snapshot: Snapshot | None = None
    residual: Array | None = None

    @property
    def guess(self) -> Guess:
        return TapedGuess(model=self.model)

    @cached_property
    def terms(self) -> list[float]:
        return [self.value, *[0.0] * self.model.added_terms]

    @cached_property
    def derivative(self) -> Dual:
        return self.model.differentiate(self)

    def hessian(self, direction: Primal, accuracy: float = EXACT_ACTION) -> Dual:
        return self.model.hessian(self, direction, accuracy)

    def gauss_newton(self, direction: Primal, accuracy: float = EXACT_ACTION) -> Dual:
        return self.model.gauss_newton(self, direction, accuracy)

    def curvature(self, accuracy: float, assemble: bool) -> Hessian:
        if not self.model.has_hessian and self.model.is_sum_of_squares:
            return partial(self.gauss_newton, accuracy=accuracy)
        return super().curvature(accuracy, assemble)

    @cached_property
    def regulariser(self) -> Regulariser:
        """One that the tape does not show may yet be there, unless `terms` bring their own."""
        model = self.model
        if model.objective:
            found = Regulariser.of_action(model.controls, model.regularisation)
            if model.added_terms or found.multiples is None or any(found.multiples):
                return found
        return Regulariser.within(model.controls, own_hessian(self))

    def stiff_metrics(self) -> dict[int, Metric]:
        model = self.model
        if model.stiff is None:
            handles = [each.block_variable for each in model.functional.controls]
            model.stiff = metrics_of(model.objective, handles, model.controls, self.point) if model.objective else {}
        return model.stiff

    def imbalance(self) -> float:
        return self.model.imbalance(self)

    def user_state(self) -> fd.Function | None:
        return self.model.state_at(self.point)

    def outputs(self) -> dict[str, float]:
        return self.model.outputs_at(self.point)


def _add_curvature(term: TapedTerm) -> None:
    term.add_curvature()


def fields_on(tape: pyadjoint.Tape | None) -> list[fd.Function]:
    outputs = [each.output for block in ([] if tape is None else tape.get_blocks()) for each in block.get_outputs()]
    inputs = [each.output for block in ([] if tape is None else tape.get_blocks()) for each in block.get_dependencies()]
    return list({id(each): each for each in outputs + inputs if isinstance(each, fd.Function)}.values())


def _odd_controls(handles: Sequence[pyadjoint.Control]) -> Iterator[str]:
    for control in (each.control for each in handles):
        if not isinstance(control, fd.Function | AdjFloat):
            yield f"control: a {type(control).__name__} cannot be optimised. Use a Function (in R for a number) or an AdjFloat."

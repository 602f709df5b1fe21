"""Replays a user's tape at any control, holds that to the recording, and leaves the tape as it was found."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import cached_property, partial
from typing import TypeVar

import firedrake as fd
import numpy as np
import pyadjoint
from firedrake.adjoint_utils.checkpointing import stop_disk_checkpointing
from pyadjoint import AdjFloat, set_working_tape, stop_annotating
from pyadjoint.block_variable import BlockVariable
from pyadjoint.reduced_functional import AbstractReducedFunctional

from pde_tr.backend.internals.tapes import finish_schedule, has_checkpoint_schedule, is_checkpointed
from pde_tr.controls.controls import Controls
from pde_tr.errors import ProblemError, SolveError, raise_mistakes
from pde_tr.fem.context import Context
from pde_tr.fem.hierarchy import numbered_level
from pde_tr.fem.orientation import Orientation
from pde_tr.fem.recording import agreed, agreed_value, variables_of
from pde_tr.optimize.vectors import Primal, count
from pde_tr.problem.expressions import mesh_of
from pde_tr.problem.types import Given, Mesh
from pde_tr.tapes.blocks import are_close, noise_of
from pde_tr.tapes.controls import TapedBlocks
from pde_tr.tapes.mistakes import CallbackInputs, control_mistakes, unrecorded_inputs
from pde_tr.tapes.recorded import Recording
from pde_tr.tapes.repairs import prepare_tape
from pde_tr.tapes.swap import Snapshot, SwappedTape
from pde_tr.tapes.sweeps import replay_visiting
from pde_tr.tapes.wrappers import RestatedTape, unwrapped

T = TypeVar("T")
CHANGED_DATA = "Data have been changed since the tape was recorded. It is optimised with the new ones."


class ReplayedTape:
    swaps = True
    """Whether cached blocks stand in for Firedrake's own."""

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
        with self.refusing_together():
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
        # A block of the user's own keeps their mesh on a coarser level too.
        own = [each for each in fields if self.is_recorded or mesh_of(each) is self.mesh]
        self.dofs = max((each.function_space().dim() for each in own), default=0)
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
        self.differentiated: object = None
        """The solution whose adjoints the tape holds."""
        self.as_found: Snapshot | None = None

    @contextmanager
    def refusing_together(self) -> Iterator[None]:
        refusal = None
        try:
            yield
        except ProblemError as error:
            refusal = str(error)
        if refusal := next(filter(None, self.global_comm.allgather(refusal)), None) if self.global_comm else refusal:
            raise ProblemError(refusal) from None

    def _swapped(self, swaps: bool) -> SwappedTape:
        assert self.inner is not None
        with stop_annotating(), set_working_tape(self.tape), self.refusing_together():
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
        with stop_annotating(), self.refusing_together():
            return Recording(self.inner, self.comm, self.swapped.verified)

    @cached_property
    def callback_inputs(self) -> CallbackInputs:
        return CallbackInputs(self.tape, self.blocks, self.comm)

    @cached_property
    def orientations(self) -> list[Orientation]:
        """Of the meshes that the tape moves, as they were before."""
        moved = {
            each.output
            for block in self.blocks
            for each in block.get_outputs()
            if isinstance(each.output, fd.MeshGeometry)
        }
        firsts: dict[Mesh, BlockVariable] = {}
        for block in self.blocks:
            for each in variables_of(block):
                if isinstance(each.output, fd.MeshGeometry) and each.output in moved:
                    firsts.setdefault(each.output, each)
        with stop_annotating():
            return [Orientation(each.saved_output) for each in firsts.values()]

    @property
    def blocks(self) -> list[pyadjoint.Block]:
        return [] if self.tape is None else list(self.tape.get_blocks())

    def noise(self) -> float:
        return self.swapped.noise if self.swapped else 0.0

    def run(self, action: Callable[[], T], accuracy: float = 0.0, is_whole: bool = True) -> T:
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

    def _value_at(self, point: Primal, looseness: float = 0.0) -> float:
        self.context.count("state_solves", self.level)
        return agreed_value(self.comm, self.run(lambda: float(self.functional(self._values(point))), looseness))

    def _confirmed_value(self) -> float:
        """At the recorded control. A schedule has kept only the objective, so the stand-ins are held to that."""
        assert self.inner is not None
        ours, found, held = self.swapped, np.nan, float(self.inner.functional.block_variable.saved_output)
        noise = max(map(noise_of, self.blocks), default=0.0)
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

    def replay(self, point: Primal, looseness: float = 0.0) -> float:
        is_original = not (looseness or count(self.comm, point.array != self.original.array))
        is_unconfirmed = self.is_scheduled and self.swaps and not self.is_moved
        if is_unconfirmed and not is_original:
            with suppress(SolveError):
                self.replay(self.original)
        self._before_moving()
        self.loaded = None
        if self.swapped and not self.swapped.can_restore:
            self.differentiated = None
        if self.swapped and is_original:
            self.swapped.rewind()
        unchanged = self.callback_inputs.watch()
        value = self._confirmed_value() if is_unconfirmed and is_original else self._value_at(point, looseness)
        with set_working_tape(self.tape), stop_annotating(), self.refusing_together():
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

    def beside(self, point: Primal, action: Callable[[], T], follows_tape: bool) -> T:
        """Run other code of the user's, which may read the tape at this point, replay it or differentiate it."""
        if follows_tape and self.loaded is not point:
            self.replay(point)
        self._before_moving()
        self.differentiated, replays = None, self.tape and self.tape.recompute_count
        try:
            return self.run(action)
        finally:
            if self.loaded is not point or replays != (self.tape and self.tape.recompute_count):
                self.loaded = None

    def replay_showing(self, visit: Callable[[pyadjoint.Block], None]) -> None:
        """Each of the user's blocks, at the recorded control, while a schedule holds its inputs."""
        assert self.swapped is not None
        self._before_moving()
        self._set_controls(self.original)
        replay = partial(replay_visiting, self.inner, self.swapped, lambda each: visit(getattr(each, "stock", each)))
        self.run(replay, is_whole=False)

    def _set_controls(self, point: Primal) -> None:
        """For a replay that is part of another sweep."""
        assert self.inner is not None
        self.context.count("state_solves", self.level)
        self.loaded = None
        with set_working_tape(self.tape):
            for control, value in zip(self.inner.controls, self.controls.to_user(point), strict=True):
                control.update(value)

    def check_recording(self) -> None:
        if self.is_checked or not self.recording or not (self.recording.is_intact or self.is_scheduled):
            return
        with set_working_tape(self.tape), stop_annotating(), self.refusing_together(), suppress(SolveError):
            unchanged = self.callback_inputs.watch()
            self.is_checked = not self.is_moved and self.is_plain and self.recording.holds_block_by_block()
            unchanged()
        if self.is_checked and self.swapped:
            self.swapped.skip_unreached(self.recording.suspects)
            return
        with suppress(SolveError):
            self.replay(self.original)

    def close(self) -> None:
        if not self.is_moved or not self.is_recorded:
            return
        if self.swapped:
            self.swapped.forget()
        if self.swapped and self.as_found is not None and not self.has_new_data:
            self.swapped.restore(self.as_found)
        else:
            with suppress(SolveError):  # it could not be evaluated there before, either
                values = self._values(self.original)
                self.run(lambda: self.functional(values))
        self.loaded = self.differentiated = None


def fields_on(tape: pyadjoint.Tape | None) -> list[fd.Function]:
    outputs = [each.output for block in ([] if tape is None else tape.get_blocks()) for each in block.get_outputs()]
    inputs = [each.output for block in ([] if tape is None else tape.get_blocks()) for each in block.get_dependencies()]
    return list({id(each): each for each in outputs + inputs if isinstance(each, fd.Function)}.values())


def _odd_controls(handles: Sequence[pyadjoint.Control]) -> Iterator[str]:
    for control in (each.control for each in handles):
        if not isinstance(control, fd.Function | AdjFloat):
            yield f"control: a {type(control).__name__} cannot be optimised. Use a Function (in R for a number) or an AdjFloat."

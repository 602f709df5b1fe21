"""Holds a tape's replay to what the script computed while it was recorded."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import ExitStack
from functools import cached_property
from math import inf
from typing import TypeGuard
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
from firedrake.adjoint_utils import blocks as stock
from pyadjoint import Block, ReducedFunctional
from pyadjoint.block_variable import BlockVariable
from pyadjoint.placeholder import Placeholder
from scipy.optimize import least_squares

from pde_tr.backend.interface import constant_setter
from pde_tr.backend.internals.tapes import checkpoints_replaced, is_checkpointed
from pde_tr.errors import ProblemError, SolveError
from pde_tr.fem.recording import agreed, ancestors, descendants
from pde_tr.optimize.vectors import Array, count, total
from pde_tr.problem.expressions import boundary_value, constants_in, functions_in
from pde_tr.problem.types import Comm, Taped
from pde_tr.safeguards import MOST_ITERATIONS
from pde_tr.tapes.blocks import (
    are_close,
    changed_in_place,
    describe,
    entries,
    has_entries,
    live_constants,
    noise_of,
)

UNTAPED = (
    "Something that the script did was not taped, such as bc.apply, a write to .dat.data, an assignment with "
    "annotate=False, or a quadrature given to project. Use assign, interpolate, and solve with "
    "bcs= and dx(degree=...) instead."
)
APPLIED = (
    "was applied to it with bc.apply, which the tape does not record. Give it to solve or project as bcs= instead."
)
OUTDATED = (
    "reads data that were changed off the tape, and the tape may hold an older copy of them: pyadjoint keeps the one "
    "from their first use, even on an earlier tape. Change them with assign or interpolate while annotating, or call "
    "their create_block_variable() after each change."
)
SUMS_PER_CONSTANT = 10  # [tuned] so many more random sums than unknowns keep a fit about as well conditioned as it was
SCHEDULED_AGREEMENT = 1e-3  # [tuned] of the objective, which is all that a tape with checkpoints has kept

# The first replay overwrites the evidence, so a second call must remember the refusal.
_REFUSED: WeakKeyDictionary[BlockVariable, str] = WeakKeyDictionary()


class Recording:
    """Made before the first replay. If the user has replayed the tape already, nothing of the recording is left."""

    def __init__(self, functional: ReducedFunctional, comm: Comm, verified: Collection[int]) -> None:
        """`verified` has the ids of the blocks whose stand-ins have reproduced them."""
        self.functional, self.tape, self.comm = functional, functional.tape, comm
        self.result = functional.functional.block_variable
        if self.result in _REFUSED:
            raise ProblemError(_REFUSED[self.result])
        self.blocks = ancestors(self.tape, self.result)
        has_placeholders = any(
            isinstance(each, Placeholder) for block in self.blocks for each in block.get_dependencies()
        )
        # The tape may have been replayed for another functional, before this one was recorded.
        is_new = self.result.checkpoint is None and not is_checkpointed(self.tape)
        self.is_intact = (is_new or self.tape.recompute_count == 0) and not has_placeholders
        self.values: dict[BlockVariable, object] = {}
        if self.is_intact and not is_checkpointed(self.tape):
            outputs = (each for block in self.blocks for each in block.get_outputs())
            self.values = {each: each.saved_output for each in outputs if has_entries(each.output)}
            for each in changed_in_place(self.tape.get_blocks()):
                self.values.pop(each, None)
        assignments = (block for block in self.tape.get_blocks() if isinstance(block, stock.ConstantAssignBlock))
        self.assigned = {each.output for block in assignments for each in block.get_outputs()}
        self.applied = [] if is_checkpointed(self.tape) else list(self._applied_conditions())
        self.suspects = [block for block in self.blocks if id(block) not in verified and self._has_values(block)]
        for block in self.suspects:
            if isinstance(block, stock.GenericSolveBlock):  # these write into their checkpoints
                block.get_outputs()[0].checkpoint = copy_of(self.values[block.get_outputs()[0]])

    def refuse(self, message: str) -> ProblemError:
        _REFUSED[self.result] = message
        return ProblemError(message)

    def holds_block_by_block(self) -> bool:
        """Before any replay. If each block gives what it gave in the script, the check needs none."""
        if not self.values or not all(self._agrees(block, self._replayed(block)) for block in self.suspects):
            return False
        self._check_changed_inputs()
        self.values = {}
        return True

    def check(self) -> bool:
        """After a replay at the recorded control. Whether it differs because data were changed after the recording."""
        recorded, found = float(self.functional.functional), float(self.result.saved_output)
        if not self.values:
            differs = self.comm.bcast(abs(found - recorded) > SCHEDULED_AGREEMENT * max(abs(found), abs(recorded)))
            is_noisy = any(noise_of(block) > SCHEDULED_AGREEMENT for block in self.blocks)
            is_changed = any(self.assigned.intersection(live_constants(block)) for block in self.blocks)
            if differs and self.is_intact and not is_noisy and not is_changed:
                raise self.refuse(
                    f"the tape recorded the objective {recorded:.6g}, but its replay gives {found:.6g}. {UNTAPED}"
                )
            return differs and self.is_intact and not is_noisy
        try:
            suspects = self.suspects
            is_same = all(
                self._agrees(block, [each.saved_output for each in block.get_outputs()]) for block in suspects
            )
            with checkpoints_replaced(self.values), ExitStack() as loans:
                if not is_same and self._explain(suspects, loans):
                    return True
                self._check_changed_inputs()
                return False
        finally:
            self.values = {}

    def _has_values(self, block: Block) -> bool:
        return all(each in self.values for each in block.get_outputs())

    def _agrees(self, block: Block, outputs: list[object]) -> bool:
        pairs = zip(outputs, block.get_outputs(), strict=True)
        return all(
            are_close(self.comm, entries(found), entries(self.values[each]), noise_of(block)) for found, each in pairs
        )

    def _replayed(self, block: Block) -> list[object]:
        """Alone, on the inputs that it had in the script."""
        with checkpoints_replaced({each: copy_of(self.values[each]) for each in block.get_outputs()}):
            agreed(self.comm, block.recompute)
            return [each.saved_output for each in block.get_outputs()]

    def _explain(self, suspects: list[Block], loans: ExitStack) -> bool:
        """Data that were changed afterwards had one value throughout the recording. If there is one, it is found."""
        settled: set[object] = set()
        while wrong := next((block for block in suspects if not self._agrees(block, self._replayed(block))), None):
            constants = [each for each in live_constants(wrong) if each not in settled]
            if updated := [each for each in wrong.get_dependencies() if each not in settled and self._is_updated(each)]:
                if not all(map(self._is_newer_than_tape, filter(self._is_data, updated))):
                    raise self.refuse(f"{describe(self.tape, wrong)} {OUTDATED}")
                loans.enter_context(checkpoints_replaced({each: each.output for each in updated}))
            elif constants and not any(map(self._was_written_to, wrong.get_dependencies())):
                self._fit_some(wrong, constants, loans)
            else:
                raise self.refuse(
                    f"{describe(self.tape, wrong)} does not give in a replay what it gave in the script. {UNTAPED}"
                )
            settled.update(updated or constants)
        return bool(settled)

    def _is_updated(self, variable: BlockVariable) -> bool:
        """Whether an input of the tape differs from its `Function`, as after `Control(data).update(...)`."""
        field = variable.output
        is_input = variable not in self.values and has_entries(field) and field.block_variable is variable
        return is_input and count(self.comm, entries(field) != entries(variable.saved_output)) > 0

    @cached_property
    def _counts(self) -> list[int]:
        """Of the copies that the recording made of its results. UFL numbers all fields in the order of their making."""
        inputs = (each for block in self.blocks for each in block.get_dependencies() if each not in self.values)
        others = {id(each.saved_output) for each in inputs} | {id(each.output) for each in self.values}
        return [each.count() for each in self.values.values() if _is_field(each) and id(each) not in others]

    def _is_data(self, variable: BlockVariable) -> bool:
        """An older copy of a control is only another start."""
        return not any(variable is each.block_variable for each in self.functional.controls)

    def _is_newer_than_tape(self, variable: BlockVariable) -> bool:
        held = variable.saved_output
        return not _is_field(held) or held.count() > max(self._counts, default=inf)

    def _may_be_older_than_tape(self, variable: BlockVariable) -> bool:
        held = variable.saved_output
        return self._is_data(variable) and _is_field(held) and held.count() < min(self._counts, default=inf)

    def _check_changed_inputs(self) -> None:
        """A field that was written to off the tape is harmless only if that was after its last use. At a control such
        as zero, where neither value has an effect, the recording cannot show whether it was."""
        readers: dict[BlockVariable, list[Block]] = defaultdict(list)
        for block in filter(self._has_values, self.blocks):
            for each in block.get_dependencies():
                if not each.is_control and each.output is not getattr(block, "func", None):
                    readers[each].append(block)
        for each, blocks in readers.items():
            if (len(blocks) > 1 or self._may_be_older_than_tape(each)) and self._is_updated(each):
                with checkpoints_replaced({each: each.output}):
                    is_open = self._agrees(blocks[-1], self._replayed(blocks[-1]))
                if is_open:
                    raise self.refuse(f"{describe(self.tape, blocks[-1])} {OUTDATED}")

    def _was_written_to(self, variable: BlockVariable) -> bool:
        """Off the tape, since the block that made it. Any `Constant` could be fitted to a number that this has changed."""
        is_latest = isinstance(variable.output, fd.Function) and variable.output.block_variable is variable
        is_made = is_latest and variable in self.values
        return is_made and not are_close(self.comm, entries(variable.output), entries(self.values[variable]))

    def _fit_some(self, block: Block, constants: list[fd.Constant], loans: ExitStack) -> None:
        """Some value of any `Constant` fits a single number. It counts if it is as short as one that a person types."""
        is_number = all(isinstance(each.output, float) for each in block.get_outputs())
        if not is_number or not self.assigned.isdisjoint(constants):
            self._fit(block, constants, loans)
            return
        for constant in constants:
            with ExitStack() as loan:
                self._fit(block, [constant], loan)
                found = constant.values()
                typed = np.allclose(found, [float(f"{each:.4g}") for each in found], rtol=1e-7, atol=0.0)
                if typed and self._agrees(block, self._replayed(block)):
                    loans.enter_context(loan.pop_all())
                    return

    def _fit(self, block: Block, constants: list[fd.Constant], loans: ExitStack) -> None:
        stores = [constant_setter(each) for each in constants]
        present = np.concatenate(stores)
        units = np.where(present == 0, 1.0, np.abs(present))

        def write(values: Array) -> None:
            for store, part in zip(
                stores, np.split(values, np.cumsum([each.size for each in stores])[:-1]), strict=True
            ):
                store[:] = part

        def sketched(values: list[object]) -> Array:
            """A few random sums over all ranks. What fits the entries fits those, and almost surely nothing else does."""
            own, random = np.concatenate([entries(each) for each in values]), np.random.default_rng(self.comm.rank)
            weighted, sums = random.normal(size=own.size) * own, SUMS_PER_CONSTANT * present.size
            return total(self.comm, np.bincount(np.arange(own.size) % sums, weighted, sums).astype(float))

        def misfit(scaled: Array) -> Array:
            write(units * scaled)
            try:
                return (sketched(self._replayed(block)) - recorded) / (np.abs(recorded).max() or 1.0)
            except SolveError:
                return np.full(recorded.size, 1e100)

        recorded = sketched([self.values[each] for each in block.get_outputs()])
        loans.callback(write, present)
        with np.errstate(all="ignore"):  # a Constant may have no effect
            write(units * least_squares(misfit, present / units, gtol=None, max_nfev=MOST_ITERATIONS).x)

    def _applied_conditions(self) -> Iterator[tuple[Block, BlockVariable, fd.DirichletBC]]:
        """The fields that may hold a boundary value only because it was applied to them. Firedrake marks such `Function`s."""
        reached = descendants(self.tape, [each.block_variable for each in self.functional.controls])
        read = {
            id(each)
            for block in self.blocks
            for each in block.get_dependencies()
            if each.output is not getattr(block, "func", None)
        }
        for block in self.blocks:
            for each in block.get_outputs():
                if isinstance(each.output, fd.Function) and id(each) in reached and id(each) in read:
                    for bc in dict.fromkeys(getattr(each.output, "bcs", ())):
                        value = boundary_value(bc)
                        is_steady = not functions_in(value) and self.assigned.isdisjoint(constants_in(value))
                        if bc not in (getattr(block, "bcs", None) or ()) and (
                            self._holds(bc, each) if self.is_intact else is_steady
                        ):
                            yield block, each, bc

    def _holds(self, bc: fd.DirichletBC, variable: BlockVariable) -> bool:
        bc.apply(imposed := copy_of(variable.saved_output))
        return are_close(self.comm, entries(variable.saved_output), entries(imposed))

    def check_conditions(self) -> None:
        """After any replay: at the recorded control, such as zero, the conditions may have held anyway."""
        for block, variable, bc in self.applied:
            if not self._holds(bc, variable):
                raise self.refuse(f"after {describe(self.tape, block)}, a DirichletBC {APPLIED}")


def _is_field(value: object) -> TypeGuard[fd.Function]:
    return isinstance(value, fd.Function | fd.Cofunction)


def copy_of(value: Taped) -> Taped:
    return value.copy(deepcopy=True) if _is_field(value) else value

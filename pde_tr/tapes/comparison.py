"""Holds a tape, at a control other than the recorded one, to what its script computes there."""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

from pyadjoint import Block, ReducedFunctional, set_working_tape, stop_annotating
from pyadjoint.block_variable import BlockVariable
from pyadjoint.optimization.optimization_problem import OptimizationProblem
from pyadjoint.reduced_functional import AbstractReducedFunctional

from pde_tr.backend.internals.tapes import checkpoints_replaced, is_checkpointed
from pde_tr.errors import ProblemError, SolveError
from pde_tr.fem.recording import agreed, agreed_value, ancestors, variables_of
from pde_tr.optimize.differences import VALUE_NOISE
from pde_tr.optimize.vectors import Primal
from pde_tr.problem.statement import as_list
from pde_tr.problem.types import Comm
from pde_tr.tapes.blocks import AGREEMENT, are_close, changed_in_place, describe, entries, has_entries, noise_of
from pde_tr.tapes.recorded import SCHEDULED_AGREEMENT, copy_of
from pde_tr.tapes.repairs import prepare_tape
from pde_tr.tapes.replay import ReplayedTape
from pde_tr.tapes.script import Script
from pde_tr.tapes.terms import without_terms
from pde_tr.tapes.wrappers import unwrapped

CURE = (
    "A value leaves the tape, as through float(...), .dat.data or a Constant; something is changed off the tape; or the "
    'function draws random numbers. Keep to assemble, assign and interpolate, with numbers in FunctionSpace(mesh, "R", 0), '
    "and make fixed data without the control."
)


def compare_with_script(replayed: ReplayedTape, script: Script, point: Primal) -> None:
    tapes = tapes_in(script.stated)
    if replayed.inner is None or not tapes or not all(map(script.can_vary, tapes)):
        return
    if replayed.loaded is not point or replayed.looseness:
        replayed.replay(point)
    for each in tapes:
        if each.tape is not replayed.tape:
            values = each.controls.delist([control.tape_value() for control in replayed.inner.controls])
            with set_working_tape(each.tape):
                agreed(replayed.comm, partial(each, values))
    replayed.context.count("state_solves", replayed.level)
    with replayed.refusing_together(), ExitStack() as loans:
        stated = agreed(
            replayed.global_comm or replayed.comm, partial(loans.enter_context, script.run_again(replayed.inner))
        )
        for old, new in zip(tapes, tapes_in(stated), strict=True):
            compare(old, new, replayed.comm, replayed.has_new_data)


def tapes_in(stated: Any) -> list[ReducedFunctional]:
    """Of what a function of the mesh has returned: the objective's, and those of its constraints."""
    found = [stated := without_terms(stated)]
    if isinstance(stated, OptimizationProblem):
        constraints = getattr(stated.constraints, "constraints", stated.constraints)
        found = [stated.reduced_functional, *(getattr(each, "expression", None) for each in as_list(constraints))]
    inner = [unwrapped(each).inner for each in found if isinstance(each, AbstractReducedFunctional)]
    return [each for each in inner if each is not None]


def compare(old: ReducedFunctional, new: ReducedFunctional, comm: Comm, has_new_data: bool) -> None:
    """`old` has just been replayed at the control at which `new` was recorded."""
    with stop_annotating(), set_working_tape(new.tape):
        prepare_tape(new)
        values = [each.tape_value() for each in old.controls]
        if has_new_data:  # the function changes them after the recording, so only a replay knows them
            agreed(comm, lambda: new(new.controls.delist(values)))
        else:
            for control, value in zip(new.controls, values, strict=True):
                control.update(value)
    recorded, replayed, found = (
        agreed_value(comm, each)
        for each in (
            old.functional,
            old.functional.block_variable.saved_output,
            new.functional.block_variable.saved_output if has_new_data else new.functional,
        )
    )
    miss, fall, noise = abs(found - replayed), abs(replayed - recorded), VALUE_NOISE * abs(replayed)
    scale = min(abs(replayed), fall)  # so that neither an offset nor a steep start hides anything
    is_normalised = abs(found - recorded) <= VALUE_NOISE * abs(recorded)  # divided by its own first value, on purpose
    if is_normalised or miss <= AGREEMENT * scale + noise:
        return
    ours, theirs = (ancestors(each.tape, each.functional.block_variable) for each in (old, new))
    is_alike = list(map(_outline, ours)) == list(map(_outline, theirs))
    if is_alike and not is_checkpointed(old.tape) and (has_new_data or not new.tape.recompute_count):
        with stop_annotating(), set_working_tape(old.tape):
            culprit = _first_difference(ours, theirs, [each.block_variable for each in old.controls], comm)
        where = culprit and f"They part at {describe(old.tape, culprit)}. "
    else:
        allowed = SCHEDULED_AGREEMENT * max(scale, SCHEDULED_AGREEMENT * fall)
        allowed += noise + max(map(noise_of, ours), default=0.0) * abs(replayed)
        where = None if miss <= allowed else "" if is_alike else "The function takes other steps there. "
    if where is not None:
        raise ProblemError(
            f"the tape is not what the problem function computes. At a new control its replay gives {replayed:.6g}, but "
            f"the function, run again, gives {found:.6g}. {where}{CURE}"
        )


def _outline(block: Block) -> list[type]:
    return [type(block), *(type(each.output) for each in variables_of(block))]


def _first_difference(
    ours: Sequence[Block], theirs: Sequence[Block], controls: Sequence[BlockVariable], comm: Comm
) -> Block | None:
    """A number that is small by cancellation magnifies the solvers' errors. So a block is judged on the script's inputs."""
    pairs = [pair for blocks in zip(ours, theirs, strict=True) for pair in zip(*map(variables_of, blocks), strict=True)]
    script = {old: new.saved_output for old, new in pairs if has_entries(old.output) and old not in controls}
    for each in changed_in_place(ours):
        script.pop(each, None)
    made = {each for block in ours for each in block.get_outputs()}

    def agree(block: Block, variables: Sequence[BlockVariable]) -> bool:
        values = [(entries(each.saved_output), entries(script[each])) for each in variables if each in script]
        return all(are_close(comm, *each, noise_of(block)) for each in values)

    for block in ours:
        guess = getattr(block, "func", None) if not getattr(block, "linear", False) else None
        if not agree(
            block, [each for each in block.get_dependencies() if each not in made and each.output is not guess]
        ):
            return block
        if not agree(block, outputs := block.get_outputs()):
            blank = {each: copy_of(each.saved_output) for each in outputs if each in script}
            with checkpoints_replaced(script | blank):
                try:
                    agreed(comm, block.recompute)
                except SolveError:
                    return block
                if not agree(block, outputs):
                    return block
    return None

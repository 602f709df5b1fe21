"""What a tape and its blocks keep to themselves."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from pyadjoint import Block, ReducedFunctional, Tape, get_working_tape
from pyadjoint.block_variable import BlockVariable
from pyadjoint.reduced_functional import AbstractReducedFunctional


def has_checkpoint_schedule(tape: Tape) -> bool:
    return tape._checkpoint_manager is not None


def is_checkpointed(tape: Tape) -> bool:
    """By a schedule, or on disk."""
    return has_checkpoint_schedule(tape) or "firedrake" in tape._package_data


@contextmanager
def blocks_replaced(tape: Tape, blocks: list[Block]) -> Iterator[None]:
    originals, tape._blocks = tape._blocks, blocks
    try:
        yield
    finally:
        tape._blocks = originals


def keep_in_step(block: Block) -> None:
    """A taped solver that misses one replay would never again renew a Jacobian that it takes to be constant."""
    if solvers := getattr(block, "_ad_solvers", None):
        solvers["recompute_count"] = get_working_tape().recompute_count
        solvers["update_adjoint"] = True


@contextmanager
def checkpoints_replaced(values: Mapping[BlockVariable, object]) -> Iterator[None]:
    """Whatever is recomputed meanwhile leaves no trace in these variables."""
    originals = {variable: variable._checkpoint for variable in values}
    for variable, value in values.items():
        variable._checkpoint = value
    try:
        yield
    finally:
        for variable, original in originals.items():
            variable._checkpoint = original


def transformed_functional(functional: AbstractReducedFunctional) -> ReducedFunctional:
    return functional._J

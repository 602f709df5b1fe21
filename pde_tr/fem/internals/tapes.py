"""What a tape and its blocks keep to themselves."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyadjoint import get_working_tape


def has_checkpoint_schedule(tape: Any) -> bool:
    return tape._checkpoint_manager is not None


def is_checkpointed(tape: Any) -> bool:
    """By a schedule, or on disk."""
    return has_checkpoint_schedule(tape) or "firedrake" in tape._package_data


@contextmanager
def blocks_replaced(tape: Any, blocks: list[Any]) -> Iterator[None]:
    originals, tape._blocks = tape._blocks, blocks
    try:
        yield
    finally:
        tape._blocks = originals


def keep_in_step(block: Any) -> None:
    """A taped solver that misses one replay would never again renew a Jacobian that it takes to be constant."""
    if solvers := getattr(block, "_ad_solvers", None):
        solvers["recompute_count"] = get_working_tape().recompute_count
        solvers["update_adjoint"] = True

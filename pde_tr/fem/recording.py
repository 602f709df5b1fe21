"""Helpers for tapes that hold the user's own code."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from math import isfinite
from typing import Any, TypeVar

import firedrake as fd
from firedrake.petsc import PETSc

from pde_tr.errors import ProblemError, SolveError
from pde_tr.fem.internals.storage import Field

T = TypeVar("T")


class NoHessian(Exception):
    """Hessian actions are missing or cannot be trusted. The message says why."""


def agreed(comm: Any, action: Callable[[], T]) -> T:
    """Run the user's code. If it fails for numerical reasons on any rank, all raise `SolveError`."""
    failure = None
    try:
        result = action()
    except ProblemError:
        raise
    except (fd.ConvergenceError, PETSc.Error, SolveError, ArithmeticError, ValueError) as error:
        failure = " ".join(str(error).split()) or type(error).__name__
    if failure := next(filter(None, comm.allgather(failure)), None):
        raise SolveError(failure)
    return result


def agreed_value(comm: Any, value: float) -> float:
    """Rank 0's value, so that ranks that differ in the last bit take the same branches."""
    values = comm.allgather(float(value))
    if not all(map(isfinite, values)):
        raise SolveError("the objective is not finite")
    return float(values[0])


def reaches(tape: Any, source: Any, target: Any) -> bool:
    """Whether the block variable `target` depends on `source`."""
    return id(target) in descendants(tape, [source])


def descendants(tape: Any, sources: Sequence[Any]) -> set[int]:
    found = {id(source) for source in sources}
    for block in tape.get_blocks():
        if any(id(dependency) in found for dependency in block.get_dependencies()):
            found.update(map(id, block.get_outputs()))
    return found


def inputs_of(tape: Any) -> list[Any]:
    """The objects that a tape reads and did not make."""
    made = {id(output) for block in tape.get_blocks() for output in block.get_outputs()}
    found = {id(each): each.output for block in tape.get_blocks() for each in block.get_dependencies()}
    return [output for key, output in found.items() if key not in made]


@contextmanager
def fresh_block_variables(objects: Sequence[Any]) -> Iterator[None]:
    """Tape the user's objects as if they were new, and leave the user's own tapes linked to them as they were."""
    saved = [(each, each.block_variable) for each in objects]
    for each in objects:
        each.create_block_variable()
    try:
        yield
    finally:
        for each, block_variable in saved:
            each.block_variable = block_variable


@contextmanager
def on_loan(functions: Sequence[Any]) -> Iterator[list[Field]]:
    """The user's own `Function`s, which their code may refer to directly, to be written and taped and then put back."""
    fields = [Field(function) for function in functions]
    saved = [field.read() for field in fields]
    try:
        with fresh_block_variables(functions):
            yield fields
    finally:
        for field, values in zip(fields, saved, strict=True):
            field.write(values)

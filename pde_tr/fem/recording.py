"""Helpers for tapes that hold the user's own code."""

import gc
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from math import isfinite
from typing import TypeVar
from weakref import ref

import firedrake as fd
import ufl
from firedrake.petsc import PETSc
from pyadjoint import Block, Tape
from pyadjoint.block_variable import BlockVariable

from pde_tr.backend.interface import Field
from pde_tr.backend.internals.tapes import compiler_parameters_of, replay_by_plain_solve
from pde_tr.errors import ProblemError, SolveError
from pde_tr.fem.quadrature import quadrature_in, with_rule
from pde_tr.problem.labels import condition_mistakes, integral_mistakes
from pde_tr.problem.types import Comm, Mesh, Taped

T = TypeVar("T")


def agreed(comm: Comm, action: Callable[[], T]) -> T:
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


def agreed_value(comm: Comm, value: float) -> float:
    """Rank 0's value, so that ranks that differ in the last bit take the same branches."""
    values = comm.allgather(float(value))
    if not all(map(isfinite, values)):
        raise SolveError("the objective is not finite")
    return float(values[0])


def reaches(tape: Tape, source: BlockVariable, target: BlockVariable) -> bool:
    """Whether the block variable `target` depends on `source`."""
    return id(target) in descendants(tape, [source])


def descendants(tape: Tape, sources: Sequence[BlockVariable]) -> set[int]:
    found = {id(source) for source in sources}
    for block in tape.get_blocks():
        if any(id(dependency) in found for dependency in block.get_dependencies()):
            found.update(map(id, block.get_outputs()))
    return found


def ancestors(tape: Tape, target: BlockVariable) -> list[Block]:
    """The blocks that a variable depends on, in the order of the tape."""
    needed, found = {id(target)}, []
    for block in reversed(tape.get_blocks()):
        if any(id(output) in needed for output in block.get_outputs()):
            needed.update(map(id, block.get_dependencies()))
            found.append(block)
    return found[::-1]


def variables_of(block: Block) -> list[BlockVariable]:
    return [*block.get_dependencies(), *block.get_outputs()]


def inputs_of(tape: Tape) -> list[Taped]:
    """The objects that a tape reads and did not make."""
    made = {id(output) for block in tape.get_blocks() for output in block.get_outputs()}
    found = {id(each): each.output for block in tape.get_blocks() for each in block.get_dependencies()}
    return [output for key, output in found.items() if key not in made]


def forget_dropped_tapes(comm: Comm) -> None:
    """An object holds its block variable weakly. A rank that has collected an old tape would checkpoint it anew, alone."""
    if comm.size > 1:
        gc.collect()


def forget_tapes_on(mesh: Mesh) -> None:
    """Those that only cycles keep alive. The next recording would take their copies of the data for its own."""
    if any(mesh.comm.allgather(ref(mesh.block_variable)() is not None)):  # one that no tape holds dies at once
        gc.collect()


@contextmanager
def fresh_block_variables(objects: Sequence[Taped]) -> Iterator[None]:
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
def on_loan(functions: Sequence[fd.Function]) -> Iterator[list[Field]]:
    """The user's own `Function`s, which their code may refer to directly, to be written and taped and then put back."""
    fields = [Field(function) for function in functions]
    saved = [field.read() for field in fields]
    try:
        with fresh_block_variables(functions):
            yield fields
    finally:
        for field, values in zip(fields, saved, strict=True):
            field.write(values)


def forms_in(block: Block) -> list[ufl.Form]:
    """What a solve or an assembly integrates."""
    found = [getattr(block, name, None) for name in ("form", "lhs", "rhs")]
    parts = [part for each in found for part in (each.components() if isinstance(each, ufl.FormSum) else [each])]
    return [each for each in parts if isinstance(each, ufl.Form)]


def label_mistakes(blocks: Sequence[Block]) -> Iterator[tuple[Block, str]]:
    """The checks that a `Problem`'s forms and conditions get. The steps of a loop are checked once."""
    seen: set[Hashable] = set()
    for block in blocks:
        integrals = [each for form in forms_in(block) for each in form.integrals()]
        bcs = [each for each in getattr(block, "bcs", None) or () if isinstance(each, fd.DirichletBC)]
        regions = (
            *((each.ufl_domain(), each.integral_type(), each.subdomain_id()) for each in integrals),
            *((each.function_space().mesh(), repr(each.sub_domain)) for each in bcs),
        )
        if regions not in seen:
            seen.add(regions)
            for mistake in [*integral_mistakes(integrals), *(each for bc in bcs for each in condition_mistakes(bc))]:
                yield block, mistake


def write_quadrature(block: Block) -> bool:
    """Write the rule that the script gave to the form compiler into the block's forms, if any: the tape drops it."""
    given = getattr(block, "forward_kwargs", {}).get("form_compiler_parameters")
    if rule := quadrature_in(given or compiler_parameters_of(block)):
        for name in ("form", "lhs", "rhs"):
            if hasattr(block, name):
                setattr(block, name, with_rule(getattr(block, name), rule))
    return bool(rule)


def keep_quadrature(block: Block) -> None:
    """A solver object would go on with its own copy of the forms."""
    if write_quadrature(block):
        replay_by_plain_solve(block)

"""A solver object with `restrict=True` is taped as solving for a private `Function`, which is copied to the script's own
off the tape. So all that reads the solution is cut off from the controls. This joins them again."""

from collections import defaultdict
from collections.abc import Sequence
from functools import reduce

import firedrake as fd
import ufl
from pyadjoint import Block, ReducedFunctional, Tape
from pyadjoint.block_variable import BlockVariable

from pde_tr.backend.changes import version
from pde_tr.backend.internals.tapes import (
    indices_of,
    is_checkpointed,
    read_instead,
    replay_by_plain_solve,
    rewire,
    solver_of,
)
from pde_tr.errors import ProblemError
from pde_tr.fem.recording import descendants
from pde_tr.optimize.vectors import count
from pde_tr.problem.expressions import boundary_value, is_number_space, is_restricted, mesh_of
from pde_tr.problem.types import FunctionSpace
from pde_tr.tapes.blocks import describe, entries


def connect_restricted_solves(functional: ReducedFunctional) -> None:
    tape, blocks = functional.tape, list(functional.tape.get_blocks())
    solves: dict[fd.Function, list[int]] = defaultdict(list)
    for index, block in enumerate(blocks):
        if solver_of(block) is not None and is_restricted(block.function_space):
            solves[block.func].append(index)
    if not solves:
        return
    controls = [each.block_variable for each in functional.controls]
    targets: dict[int, fd.Function] = {}
    for private, places in solves.items():
        others = (block for index, block in enumerate(blocks) if index not in places)
        if any(each.output is private for block in others for each in block.get_dependencies()):
            continue  # the script itself has made this space, and the tape is right
        if is_checkpointed(tape):
            raise _refusal(tape, blocks[places[0]], "the tape has checkpoints")
        targets |= dict.fromkeys(places, _solution_of(tape, blocks, places, controls))
    latest: dict[int, BlockVariable] = {}
    checked: set[int] = set()
    for index, block in enumerate(blocks):
        for each in block.get_dependencies():
            if id(each.output) in latest:
                read_instead(block, each, latest[id(each.output)])
        for each in block.get_outputs():
            latest.pop(id(each.output), None)
        if index in targets:
            if id(block.func) not in checked:
                checked.add(id(block.func))
                _check_boundary_values(tape, blocks[: index + 1], controls)
            latest[id(targets[index])] = _solve_for(block, targets[index])


def _refusal(tape: Tape, block: Block, reason: str) -> ProblemError:
    return ProblemError(
        f"{describe(tape, block)} has restrict=True, with which the tape loses the solution, and {reason}. Leave out "
        "restrict=True, or call solve(..., restrict=True) in place of the solver object."
    )


def _are_equal(one: fd.Function, other: fd.Function) -> bool:
    copied = fd.Function(one.function_space()).assign(other)
    return not count(mesh_of(one).comm, entries(one) != entries(copied))


def _solution_of(
    tape: Tape, blocks: Sequence[Block], places: Sequence[int], controls: Sequence[BlockVariable]
) -> fd.Function:
    """The `Function` that holds a solver's result, bit for bit, though no block has written it there."""
    first, private = blocks[places[0]], blocks[places[0]].func
    written: dict[int, int] = {}
    made: dict[int, int] = {}
    found: dict[int, fd.Function] = {}
    for index, block in enumerate(blocks):
        made |= {id(each): index for each in block.get_outputs()}
        written |= {id(each.output): index for each in block.get_outputs()}
    known = {id(each) for each in first.lhs.coefficients()} | {id(each.output) for each in controls}
    for index, block in enumerate(blocks[places[0] + 1 :], places[0] + 1):
        solve = max(place for place in places if place < index)
        for each in block.get_dependencies():
            function, key = each.output, id(each.output)
            if key in known or key in found or made.get(id(each), -1) > solve or not _is_like(function, private):
                continue
            holds_last = written.get(key, -1) < places[-1] and _are_equal(function, private)
            if holds_last or _are_equal(each.saved_output, blocks[solve].get_outputs()[0].saved_output):
                found[key] = function
    if len(found) != 1:
        raise _refusal(tape, first, "the recorded values do not show which Function it is")
    return next(iter(found.values()))


def _is_like(function: object, private: fd.Function) -> bool:
    """In the whole space, and written to at some time."""
    return (
        isinstance(function, fd.Function)
        and function.ufl_element() == private.ufl_element()
        and mesh_of(function) is mesh_of(private)
        and not is_restricted(function.function_space())
        and any(mesh_of(function).comm.allgather(bool(version(function))))
    )


def _check_boundary_values(tape: Tape, blocks: Sequence[Block], controls: Sequence[BlockVariable]) -> None:
    """The problem has copied those that are `Function`s, off the tape. The last of the blocks is its first solve."""
    reached = descendants(tape, controls)
    outputs = [each for block in blocks[:-1] for each in block.get_outputs() if id(each) in reached]
    for bc in blocks[-1].bcs:
        if isinstance(value := boundary_value(bc), fd.Function):
            for each in [*controls, *outputs]:
                source = each.output
                if isinstance(source, fd.Function) and source.ufl_shape == value.ufl_shape:
                    is_alike = source.ufl_element() == value.ufl_element() and mesh_of(source) is mesh_of(value)
                    if (is_alike or is_number_space(source.function_space())) and _are_equal(
                        value, fd.Function(value.function_space()).interpolate(each.saved_output)
                    ):
                        raise _refusal(tape, blocks[-1], "a boundary value that may depend on a control")


def _solve_for(block: Block, solution: fd.Function) -> BlockVariable:
    """Make the block solve in the whole space. Returns its new output."""
    space, private = solution.function_space(), block.func
    guess, output = BlockVariable(solution), BlockVariable(solution)
    for each in (guess, output):
        each.checkpoint = fd.Function(space).assign(block.get_outputs()[0].saved_output)
    conditions = {id(bc): _condition_in(space, bc) for bc in block.bcs}
    dependencies = [guess]
    for each in block.get_dependencies():
        if id(each.output) in conditions:
            dependencies.append(BlockVariable(conditions[id(each.output)]))
            if isinstance(boundary_value(each.output), fd.Constant):  # its value at this step is on the tape
                dependencies[-1].checkpoint = each.checkpoint
        elif each.output is not private:
            dependencies.append(each)
    replay_by_plain_solve(block)
    block.lhs = _in_whole_space(block.lhs, private, solution)
    block.func, block.function_space, block.bcs = solution, space, list(conditions.values())
    rewire(block, dependencies, output)
    return output


def _in_whole_space(form: ufl.BaseForm, private: fd.Function, solution: fd.Function) -> ufl.BaseForm:
    if isinstance(form, ufl.Interpolate):  # Firedrake's way to restrict a sum with a Cofunction
        return ufl.replace(form.argument_slots()[0], {private: solution})
    return ufl.replace(form, {private: solution, form.arguments()[0]: fd.TestFunction(solution.function_space())})


def _condition_in(space: FunctionSpace, bc: fd.DirichletBC) -> fd.DirichletBC:
    part, value = reduce(lambda whole, index: whole.sub(index), indices_of(bc), space), boundary_value(bc)
    if isinstance(value, fd.Function):
        value = fd.Function(part).interpolate(value)
    return fd.DirichletBC(part, value, bc.sub_domain)

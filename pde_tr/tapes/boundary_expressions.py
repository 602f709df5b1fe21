"""A `DirichletBC` whose value is an expression of `Function`s, as in the stages of a Runge-Kutta method.

The tape records no such value, and would read those `Function`s as the script has left them. So the interpolation that
the condition has made at each solve is put on the tape.
"""

from copy import copy

import firedrake as fd
from firedrake.adjoint_utils import blocks as stock
from pyadjoint import Block, ReducedFunctional
from pyadjoint.block_variable import BlockVariable

from pde_tr.backend.internals.tapes import has_checkpoint_schedule, insert_blocks, replay_by_plain_solve, rewire
from pde_tr.fem.nodal import is_nodal
from pde_tr.fem.recording import variables_of
from pde_tr.problem.expressions import boundary_value, functions_in, is_restricted
from pde_tr.problem.solver_checks import CALLBACKS
from pde_tr.tapes.blocks import keywords_of
from pde_tr.tapes.inline_interpolations import interpolation_block


def record_boundary_expressions(functional: ReducedFunctional) -> None:
    tape, blocks = functional.tape, list(functional.tape.get_blocks())
    makers = {each: block for block in blocks for each in block.get_outputs()}
    readers = {each: block for block in blocks for each in block.get_dependencies()}
    controls = [each.block_variable for each in functional.controls]
    changing = {id(each.output) for each in (*makers, *controls)}
    # Before the tape has written to a Function, it is what the first block that reads it has found.
    latest = {id(each.output): each for each in (*reversed(readers), *controls) if each not in makers}
    recorded: dict[int, tuple[fd.DirichletBC, Block]] = {}
    inserted: dict[int, list[Block]] = {}
    for block in blocks:
        latest |= {id(each.output): each for each in variables_of(block)}
        if type(block) is not stock.DirichletBCBlock or block.get_dependencies():
            continue
        bc, solve = (use := block.get_outputs()[0]).output, readers.get(use)
        if (
            not solve
            or not _can_be_recorded(bc, solve)
            or changing.isdisjoint(map(id, functions_in(boundary_value(bc))))
        ):
            continue
        if id(bc) not in recorded:
            recorded[id(bc)] = _with_interpolant(bc)
        own, interpolation = recorded[id(bc)][0], copy(recorded[id(bc)][1])
        inputs = [latest.setdefault(id(each), BlockVariable(each)) for each in interpolation.form.coefficients()]
        rewire(interpolation, inputs, value := BlockVariable(boundary_value(own)))
        if has_checkpoint_schedule(tape):
            for each in (each for each in inputs if each in makers):
                for step in tape.timesteps[each.creation_timestep + 1 : use.creation_timestep + 1]:
                    step.checkpointable_state.add(each)
        else:  # a result that no block has read was not kept
            for each in [
                *(makers[each] for each in inputs if each in makers and each.checkpoint is None),
                interpolation,
            ]:
                each.recompute()
        rewire(block, [value], use)
        use.output, use.checkpoint, inserted[id(block)] = own, value, [interpolation]
        own.block, solve.bcs = block, [own if each is bc else each for each in solve.bcs]
        replay_by_plain_solve(solve)
    insert_blocks(tape, inserted)


def _can_be_recorded(bc: fd.DirichletBC, solve: Block) -> bool:
    if type(bc) is not fd.DirichletBC or not isinstance(solve, stock.GenericSolveBlock):
        return False
    space = bc.function_space()
    is_plain = is_nodal(space) and not is_restricted(space) and boundary_value(bc).ufl_shape == space.value_shape
    return is_plain and not keywords_of(solve).keys() & CALLBACKS


def _with_interpolant(bc: fd.DirichletBC) -> tuple[fd.DirichletBC, Block]:
    """The same condition with a `Function` for its value, and a block that would make that."""
    value, block = interpolation_block(boundary_value(bc), bc.function_space().collapse(), "boundary value")
    return fd.DirichletBC(bc.function_space(), value, bc.sub_domain), block

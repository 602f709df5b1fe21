"""An `interpolate(...)` within an assembled integral becomes a block of its own, so that the integral is a plain form."""

from copy import copy

import firedrake as fd
import ufl
from firedrake.adjoint_utils import blocks as stock
from pyadjoint import Block, Tape
from pyadjoint.block_variable import BlockVariable
from ufl.algorithms import extract_arguments, extract_type

from pde_tr.backend.internals.tapes import insert_blocks, is_checkpointed, rewire
from pde_tr.fem.context import private_tape
from pde_tr.fem.recording import fresh_block_variables
from pde_tr.problem.expressions import functions_in
from pde_tr.problem.types import Expr, FunctionSpace


def interpolation_block(
    expression: Expr, space: FunctionSpace, name: str, **options: object
) -> tuple[fd.Function, Block]:
    """A `Function` for its result, and a block that is on no tape yet."""
    with fresh_block_variables(functions_in(expression)), private_tape(annotate=False):
        return fd.Function(space, name=name), stock.AssembleBlock(fd.interpolate(expression, space, **options))


def record_inline_interpolations(tape: Tape) -> None:
    """Not on a tape with checkpoints, which has no values to interpolate, or on one that moves a mesh."""
    blocks = list(tape.get_blocks())
    outputs = (each.output for block in blocks for each in block.get_outputs())
    if is_checkpointed(tape) or any(isinstance(each, fd.MeshGeometry) for each in outputs):
        return
    made: dict[Expr, tuple[fd.Function, Block]] = {}
    inserted: dict[int, list[Block]] = {}
    for block in filter(_has_plain_interpolations, blocks):
        known, values = {id(each.output): each for each in block.get_dependencies()}, {}
        for operator in block.form.base_form_operators():
            if operator not in made:
                (dual, operand), missing = operator.argument_slots(), operator.options.allow_missing_dofs
                space = dual.function_space().dual()
                made[operator] = interpolation_block(operand, space, "interpolant", allow_missing_dofs=missing)
            values[operator], own = made[operator][0], copy(made[operator][1])
            known[id(values[operator])] = BlockVariable(values[operator])
            rewire(own, [known[id(each)] for each in own.form.coefficients()], known[id(values[operator])])
            own.recompute()
            inserted.setdefault(id(block), []).append(own)
        block.form = ufl.replace(block.form, values)
        meshes = [each for each in block.get_dependencies() if isinstance(each.output, fd.MeshGeometry)]
        rewire(block, [*meshes, *(known[id(each)] for each in block.form.coefficients())], *block.get_outputs())
    insert_blocks(tape, inserted)


def _has_plain_interpolations(block: Block) -> bool:
    if type(block) is not stock.AssembleBlock or type(block.form) is not ufl.Form or block.form.arguments():
        return False
    return bool(operators := block.form.base_form_operators()) and all(map(_is_plain, operators))


def _is_plain(operator: Expr) -> bool:
    if not isinstance(operator, fd.Interpolate):
        return False
    (dual, operand), options = operator.argument_slots(), operator.options
    is_whole = options.subset is None and options.access is None and options.default_missing_val is None
    is_nested = extract_arguments(operand) or extract_type(operand, ufl.classes.BaseFormOperator)
    return is_whole and isinstance(dual, ufl.Coargument) and not is_nested

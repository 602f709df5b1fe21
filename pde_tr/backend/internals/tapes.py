"""What a tape and its blocks keep to themselves."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy
from functools import cache
from typing import Any

import firedrake as fd
from firedrake.adjoint_utils import blocks as stock
from firedrake.adjoint_utils.checkpointing import CheckpointBase, DelegatedFunctionCheckpoint, maybe_disk_checkpoint
from firedrake.assemble import _FORM_CACHE_KEY
from pyadjoint import Block, ReducedFunctional, Tape, get_working_tape
from pyadjoint.block_variable import BlockVariable
from pyadjoint.checkpointing import Mode
from pyadjoint.reduced_functional import AbstractReducedFunctional
from pyadjoint.tape import TimeStepSequence
from sympy import Pow

from pde_tr.backend.interface import Field
from pde_tr.errors import ProblemError
from pde_tr.optimize.vectors import Array
from pde_tr.problem.solver_checks import CALLBACKS
from pde_tr.versions import FIREDRAKE


def solve_blocks() -> tuple[type[Block], ...]:
    """The classes of taped solves. On a Firedrake without them, a tape can be neither checked nor repaired."""
    try:
        return stock.SolveVarFormBlock, stock.NonlinearVariationalSolveBlock, stock.ProjectBlock
    except AttributeError as error:
        raise ProblemError(
            f"this Firedrake tapes its solves in a way that pde_tr cannot check ({error}). State the problem as a "
            f"tr.Problem, or install Firedrake {FIREDRAKE}."
        ) from error


def has_checkpoint_schedule(tape: Tape) -> bool:
    return tape._checkpoint_manager is not None


def is_checkpointed(tape: Tape) -> bool:
    """By a schedule, or on disk."""
    return has_checkpoint_schedule(tape) or "firedrake" in tape._package_data


@contextmanager
def blocks_replaced(tape: Tape, blocks: Sequence[Any]) -> Iterator[None]:
    """One for one. A schedule goes through the time steps, which hold its checkpoints, and so must stay the same objects."""
    originals, steps = tape._blocks, [list(step) for step in tape.timesteps]
    tape._blocks, remaining = TimeStepSequence(), iter(blocks)
    tape._blocks.extend(blocks)
    tape._blocks._steps = originals.steps
    for step in originals.steps:
        step[:] = [next(remaining) for _ in step]
    try:
        yield
    finally:
        tape._blocks = originals
        for step, own in zip(originals.steps, steps, strict=True):
            step[:] = own


def insert_blocks(tape: Tape, before: Mapping[int, Sequence[Block]]) -> None:
    """Each list goes before the block with that id."""
    for step in tape.timesteps if before else ():
        step[:] = [each for block in step for each in (*before.get(id(block), ()), block)]
    if before:
        list.__init__(tape._blocks, [block for step in tape.timesteps for block in step])


def finish_schedule(tape: Tape) -> None:
    """As the first replay would. The tape's inputs get back the values that the schedule has put away."""
    if (manager := tape._checkpoint_manager) is None:
        return
    if manager.mode is Mode.RECORD:
        manager.end_taping()
    for variable, checkpoint in tape.timesteps[0]._checkpoint.items():
        if variable._checkpoint is None and variable.creation_timestep < 0:
            variable._checkpoint = checkpoint


class ArrayCheckpoint(CheckpointBase):
    """This rank's entries of a field, which nobody may change. Making a `Function` costs more than a small solve."""

    def __init__(self, values: Array, like: fd.Function) -> None:
        self.values, self.like, self.function = values, like, None

    def restore(self) -> fd.Function:
        if self.function is None:
            self.function = function_with(self.values, self.like.function_space())
        return self.function


def function_with(values: Array, space: Any) -> fd.Function:
    (field := Field(fd.Function(space))).write(values)
    return field.function


def stored(values: Array, like: fd.Function) -> object:
    """As Firedrake would keep it: a `Function`, in memory or on disk."""
    return maybe_disk_checkpoint(function_with(values, like.function_space()))


def source_of(variable: BlockVariable) -> BlockVariable:
    """The variable that holds this one's values. A plain assignment keeps none."""
    while isinstance(variable._checkpoint, DelegatedFunctionCheckpoint):
        variable = variable._checkpoint.other
    return variable


def set_checkpoints(variables: Sequence[BlockVariable], checkpoints: Sequence[object]) -> None:
    for variable, checkpoint in zip(variables, checkpoints, strict=True):
        variable._checkpoint = checkpoint


def symbolic_of(block: Block) -> tuple[Any, tuple[Any, ...]]:
    """The SymPy expression of a block of arithmetic on numbers, and its symbols."""
    return _symbolic(block._operator)


@cache
def _symbolic(operator: Any) -> tuple[Any, tuple[Any, ...]]:
    # pyadjoint has a power of its own, which SymPy cannot simplify.
    return operator.expr.replace(lambda node: node.func.__name__ == "_pyadjoint_power", lambda node: Pow(*node.args)), (
        operator.symbols
    )


def plain_solve_like(block: Block, keywords: Mapping[str, object], **parts: object) -> Block:
    """That of `solve(...)`, with other forms, conditions and keywords, and none of the script's solver objects."""
    found = copy(block)
    found.__class__, found.adj_state = stock.SolveVarFormBlock, None
    of_solver = ("_ad_solvers", "_adj_cache", "_dFdm_cache", "problem_J", "solver_kwargs")
    for name in vars(block).keys() & of_solver:
        delattr(found, name)
    vars(found).update(dict.fromkeys(("adj_cb", "adj_bdy_cb", "adj2_cb", "adj2_bdy_cb")), **parts)
    found.forward_args, found.adj_args, found.assemble_kwargs = [], [], {}
    found.forward_kwargs = dict(keywords)
    found.adj_kwargs = {key: value for key, value in keywords.items() if key.endswith("nullspace")}
    return found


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


def compiler_parameters_of(block: Block) -> Mapping[str, object]:
    """Those with which the script last assembled the form of an assembly or a solver object. The form remembers them."""
    is_solver = type(block) is stock.NonlinearVariationalSolveBlock
    forms = [block.lhs, block.problem_J] if is_solver else [getattr(block, "form", None)]
    assemblers = [getattr(form, "_cache", {}).get(_FORM_CACHE_KEY) for form in forms]
    found = next(filter(None, assemblers), None)
    return dict([*found.values()][-1]._form_compiler_params) if found else {}


def zeroing_conditions_of(block: Block) -> list[fd.DirichletBC]:
    """The `bcs` with which the script has assembled a block's vector, if it has never assembled that form otherwise."""
    assemblers = [*getattr(block.form, "_cache", {}).get(_FORM_CACHE_KEY, {}).values()]
    if len(assemblers) != 1 or not getattr(assemblers[0], "_zero_bc_nodes", False):
        return []
    return [bc for bc in assemblers[0]._bcs if isinstance(bc, fd.DirichletBC)]


def solver_of(block: Block) -> fd.NonlinearVariationalSolver | None:
    """The copy of a solver object with which all its blocks are replayed."""
    return block._ad_solvers["forward_nlvs"] if type(block) is stock.NonlinearVariationalSolveBlock else None


def has_constant_jacobian(block: Block) -> bool:
    return (solver := solver_of(block)) is not None and solver._problem._constant_jacobian


def replay_by_plain_solve(block: Block) -> None:
    """A solver object's block becomes that of `solve(...)`, which reads the block's own forms and conditions."""
    if (solver := solver_of(block)) is None:
        return
    given = {key: value for key, value in block.forward_kwargs.items() if value is not None}
    if callbacks := [key for key in CALLBACKS if key in given]:
        raise ProblemError(
            f"a solver on the tape has a {callbacks[0]}, and its problem has restrict=True or a quadrature in "
            "form_compiler_parameters, which the tape drops. Leave out restrict=True, and use dx(degree=...)."
        )
    if isinstance(solver, fd.LinearVariationalSolver):
        given["solver_parameters"] = {**solver.DEFAULT_SNES_PARAMETERS, **(given.get("solver_parameters") or {})}
    block.__class__, block.forward_kwargs = stock.SolveVarFormBlock, given


def read_instead(block: Block, old: BlockVariable, new: BlockVariable) -> None:
    block._dependencies = [new if each is old else each for each in block._dependencies]
    for output in block.get_outputs():  # a plain assignment keeps no values, and looks at its source
        if isinstance(output.checkpoint, DelegatedFunctionCheckpoint) and output.checkpoint.other is old:
            output.checkpoint.other = new


def rewire(block: Block, dependencies: list[BlockVariable], output: BlockVariable) -> None:
    block._dependencies, block._outputs = dependencies, [output]


def indices_of(bc: fd.DirichletBC) -> tuple[int, ...]:
    """From the whole space to the part on which a condition holds."""
    return bc._indices

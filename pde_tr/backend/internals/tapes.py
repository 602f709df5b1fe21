"""What a tape and its blocks keep to themselves."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import firedrake as fd
from firedrake.adjoint_utils import blocks as stock
from firedrake.adjoint_utils.checkpointing import DelegatedFunctionCheckpoint
from firedrake.assemble import _FORM_CACHE_KEY
from pyadjoint import Block, ReducedFunctional, Tape, get_working_tape
from pyadjoint.block_variable import BlockVariable
from pyadjoint.reduced_functional import AbstractReducedFunctional

from pde_tr.errors import ProblemError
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

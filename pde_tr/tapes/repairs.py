"""Puts back into a tape what the script gave to its solvers and Firedrake did not record, and checks its forms."""

from firedrake.adjoint_utils import blocks as stock
from pyadjoint import Block, ReducedFunctional, stop_annotating

from pde_tr.backend.internals.tapes import replay_by_plain_solve, solve_blocks
from pde_tr.errors import ProblemError, raise_mistakes
from pde_tr.fem.recording import ancestors, label_mistakes, write_quadrature
from pde_tr.problem.solver_checks import CHANGING_THE_MESH, NULLSPACES
from pde_tr.tapes.blocks import describe, keywords_of, parameters_of
from pde_tr.tapes.boundary_expressions import record_boundary_expressions
from pde_tr.tapes.copied_numbers import copied_numbers
from pde_tr.tapes.inline_interpolations import record_inline_interpolations
from pde_tr.tapes.projections import write_projection_rules
from pde_tr.tapes.restricted import connect_restricted_solves
from pde_tr.tapes.zeroed_rows import keep_zeroed_rows

# All that a solve with an assembled matrix takes. Firedrake hands it the forward solve's keywords, and fails on others.
ADJOINT_KEYWORDS = (*NULLSPACES, "solver_parameters", "options_prefix", "appctx", "pre_apply_bcs")


def prepare_tape(functional: ReducedFunctional) -> None:
    """The repairs stay, since a replay overwrites the evidence for them. A second call finds nothing to do."""
    solve_blocks()  # refuses a Firedrake that has others
    tape = functional.tape
    with stop_annotating():
        for block in tape.get_blocks():
            if "marking_callback" in keywords_of(block) or any(map(parameters_of(block).get, CHANGING_THE_MESH)):
                raise ProblemError(
                    f"{describe(tape, block)} refines its mesh, which the tape does not record. Solve on a fixed mesh."
                )
            keep_zeroed_rows(block)
        with_rules = [block for block in tape.get_blocks() if write_quadrature(block)]
        connect_restricted_solves(functional)  # it knows them by their solver objects
        for block in with_rules:
            replay_by_plain_solve(block)
        write_projection_rules(functional)
        record_boundary_expressions(functional)
        record_inline_interpolations(tape)
        for block in tape.get_blocks():
            _fit_adjoint_keywords(block)
        needed = ancestors(tape, functional.functional.block_variable)
        mistakes = [f"{describe(tape, block)}: {mistake}" for block, mistake in label_mistakes(needed)]
        raise_mistakes(mistakes or [*copied_numbers(functional, needed)], "this ReducedFunctional")


def _fit_adjoint_keywords(block: Block) -> None:
    if isinstance(block, stock.GenericSolveBlock):
        block.adj_kwargs = {key: value for key, value in block.adj_kwargs.items() if key in ADJOINT_KEYWORDS}

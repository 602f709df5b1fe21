"""Chooses a stand-in for each block of a tape that has one, and keeps it only if it reproduces what was recorded."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cached_property
from typing import Any

import firedrake as fd
import pyadjoint
from firedrake.adjoint_utils import blocks as stock
from firedrake.mesh import MeshGeometry
from firedrake.petsc import PETSc
from pyadjoint import Block
from pyadjoint.adjfloat import AdjFloatExprBlock
from pyadjoint.block_variable import BlockVariable
from pyadjoint.placeholder import Placeholder

from pde_tr.backend.internals.tapes import (
    blocks_replaced,
    has_checkpoint_schedule,
    has_constant_jacobian,
    is_checkpointed,
    set_checkpoints,
    solve_blocks,
    solver_of,
)
from pde_tr.errors import ProblemError, SolveError
from pde_tr.fem.context import Context
from pde_tr.fem.recording import descendants, variables_of
from pde_tr.optimize.vectors import Array, length
from pde_tr.problem.expressions import functions_in
from pde_tr.problem.types import Comm
from pde_tr.tapes.assignments import Combination, Merge, Subfunction
from pde_tr.tapes.blocks import (
    are_close,
    changed_in_place,
    condition_values,
    entries,
    is_interpolation,
    may_stop_short,
    noise_of,
    parameters_of,
)
from pde_tr.tapes.outlines import Outline, Outlines
from pde_tr.tapes.schedule import Schedule
from pde_tr.tapes.slots import Slots
from pde_tr.tapes.solve import Condition, Solve
from pde_tr.tapes.stand_ins import (
    Assembly,
    FormBlock,
    InterpolationBlock,
    Passive,
    StandIn,
    TransposedInterpolation,
    Unreached,
)
from pde_tr.tapes.templates import EquationTemplate, IntegralTemplate

MOST_TEMPLATES = 64  # each holds a matrix and its factors
DIFFERENTIABLE = (fd.Function, fd.DirichletBC)
ASSIGNMENTS = {
    stock.FunctionAssignBlock: Combination,
    stock.SubfunctionBlock: Subfunction,
    stock.FunctionMergeBlock: Merge,
}
# These make new objects in a replay, and read nothing but the tape.
PURE = (AdjFloatExprBlock, stock.AssembleBlock, stock.ConstantAssignBlock, stock.DirichletBCBlock, *ASSIGNMENTS)
FAILURES = (ProblemError, SolveError, NotImplementedError, PETSc.Error)  # the third is UFL's, for what it cannot derive
Snapshot = list[object]


class SwappedTape:
    def __init__(
        self,
        tape: pyadjoint.Tape,
        controls: Sequence[BlockVariable],
        context: Context,
        swaps: bool = True,
        is_recorded: bool = True,
    ) -> None:
        """Unless it `is_recorded`, or under a checkpoint schedule, the tape has no values to hold the stand-ins to."""
        self.tape, self.context, self.blocks = tape, context, list(tape.get_blocks())
        self.controls, self.reached = set(map(id, controls)), descendants(tape, controls)
        self.is_scheduled = has_checkpoint_schedule(tape)
        self.has_values = is_recorded and not self.is_scheduled
        self.slots = Slots(self.reached, keeps=not is_checkpointed(tape))
        self.templates: list[Any] = []
        self.verified: set[int] = set()
        """The ids of the blocks whose stand-ins give what was recorded."""
        self.first_operators: dict[fd.NonlinearVariationalSolver, list[BlockVariable]] = {}
        self.applied: dict[Hashable, Array] = {}
        self.boundary_values, self.overwritten = condition_values(self.blocks), set(changed_in_place(self.blocks))
        outputs = [each for block in self.blocks for each in block.get_outputs()]
        self.variables = [*controls, *(each for each in outputs if id(each) in self.reached)]
        inputs = (each for block in self.blocks for each in block.get_dependencies())
        self.has_placeholders = any(isinstance(each, Placeholder) for each in inputs)
        self.is_changed = swaps and not any(isinstance(each.output, MeshGeometry) for each in outputs)
        if self.is_changed:
            self._swap()
        kept = [each for each in self.blocks if not isinstance(each, StandIn)]
        self.noise = max((noise_of(each) for each in kept if not may_stop_short(parameters_of(each))), default=0.0)
        self.can_restore = self.slots.keeps and not self.has_placeholders and all(type(each) in PURE for each in kept)
        """Whether its values can be put aside and back, since no replay writes into them."""
        self.slots.shared = self.controls | {id(each) for block in kept for each in variables_of(block)}
        if is_recorded and self.slots.keeps:
            self.slots.visible = {id(each) for each in outputs if _is_latest(each)}

    def in_place(self) -> AbstractContextManager[None]:
        """For the length of one sweep. The tape is the user's again afterwards."""
        if self.is_scheduled:
            return self.schedule.in_place()
        return blocks_replaced(self.tape, self.blocks) if self.is_changed else nullcontext()

    @cached_property
    def schedule(self) -> Schedule:
        return Schedule(self.tape, self.blocks)

    def snapshot(self) -> Snapshot | None:
        return [each.checkpoint for each in self.variables] if self.can_restore else None

    def restore(self, snapshot: Snapshot) -> None:
        set_checkpoints(self.variables, snapshot)

    def skip_unreached(self, blocks: Sequence[Block]) -> None:
        """These have been shown to be up to date."""
        known = set(map(id, blocks))
        for block in self.blocks:
            if isinstance(block, Unreached) and id(block.stock) in known:
                block.is_replayed = True

    def forget(self) -> None:
        """The user's own blocks cannot read our arrays."""
        for block in self.blocks:
            block.reset_variables(("adjoint", "tlm", "hessian"))
        self.rewind()

    def rewind(self) -> None:
        """The next replay is at the recorded control."""
        for block in self.blocks:
            if isinstance(block, Solve):
                block.guess = block.recorded

    def _swap(self) -> None:
        outlines, alike = Outlines(self.context), defaultdict[Hashable, list[tuple[int, Outline]]](list)
        for index, block in enumerate(self.blocks):
            reached = [each.output for each in block.get_dependencies() if id(each) in self.reached]
            if len(block.get_outputs()) != 1 or id(block.get_outputs()[0]) in self.controls:
                continue
            if not reached and not self.is_scheduled:  # a schedule forgets what a replay has given
                kinds = (*solve_blocks(), *((stock.AssembleBlock,) if self.has_placeholders else PURE))
                self.blocks[index] = Unreached(block, self.slots) if type(block) in kinds else block
            elif len(reached) == 1 and type(reached[0]) is fd.Cofunction:
                self.blocks[index] = self._transposed_interpolation(block) or block
            elif not all(type(each) in DIFFERENTIABLE for each in reached):
                continue
            elif type(block) in ASSIGNMENTS and not self.has_placeholders:
                with suppress(NotImplementedError):
                    self.blocks[index] = found = ASSIGNMENTS[type(block)](block, self.slots)
                    self.verified.update([id(block)] * (self.has_values and found.agrees()))
            elif (outline := outlines.of(block)) and self._sources(block, outline) is not None:
                alike[outline.key].append((index, outline))
        if alike and (self.has_values or self.is_scheduled):
            self.context.announce(f"Compiling the {len(alike)} distinct forms of the tape's {len(self.blocks)} blocks.")
        for uses in sorted(alike.values(), key=len, reverse=True)[:MOST_TEMPLATES]:
            with suppress(*FAILURES):
                self._share_template(uses)
        # Stand-ins for solves go past the conditions, to their values.
        read = {
            id(each) for block in self.blocks if not isinstance(block, StandIn) for each in block.get_dependencies()
        }
        for index, block in enumerate(self.blocks):
            if type(block) is stock.DirichletBCBlock and id(block.get_outputs()[0]) not in read:
                self.blocks[index] = Passive(block, self.slots)

    def _has_result(self, block: Block) -> bool:
        return self.has_values and block.get_outputs()[0] not in self.overwritten

    def _sources(self, block: Block, outline: Outline) -> list[Any] | None:
        """For each input of its template."""
        known = {id(each.output): each for each in block.get_dependencies() if type(each.output) is fd.Function}
        sources = [each if isinstance(each, fd.Constant) else known.get(id(each)) for each in outline.inputs]
        return None if any(each is None for each in sources) else sources

    def _share_template(self, uses: Sequence[tuple[int, Outline]]) -> None:
        sources = [self._sources(self.blocks[index], outline) or [] for index, outline in uses]
        varies = [any(id(each) in self.reached for each in column) for column in zip(*sources, strict=True)]
        if len(uses) == 1 and id(self.blocks[uses[0][0]].get_outputs()[0]) not in self.reached:
            return
        template: Any = uses[0][1].template(varies, len(uses))
        self.templates.append(template)
        for (index, _), own in zip(uses, sources, strict=True):
            block, kind = self.blocks[index], Assembly if isinstance(template, IntegralTemplate) else InterpolationBlock
            with suppress(*FAILURES):
                is_solve = isinstance(template, EquationTemplate)
                found: FormBlock | None = (
                    self._solve(block, template, own) if is_solve else kind(block, self.slots, template, own)
                )
                if found and (not self._has_result(block) or found.agrees()):
                    self.blocks[index] = found
                    self.verified.add(id(block))

    def _transposed_interpolation(self, block: Block) -> TransposedInterpolation | None:
        if type(block) is not stock.AssembleBlock or not is_interpolation(block):
            return None
        dual, expression = block.form.argument_slots()
        is_plain = type(dual) is fd.Cofunction and not functions_in(expression) and len(block.form.arguments()) == 1
        return TransposedInterpolation(block, self.slots) if is_plain else None

    def _solve(self, block: Block, template: EquationTemplate, sources: Sequence[object]) -> Solve | None:
        taped = {id(each.output): each for each in block.get_dependencies()}  # one that is listed twice is taped once
        conditions = [Condition(bc, self.boundary_values.get(taped[id(bc)])) for bc in block.bcs]
        if any(id(each.value) in self.reached and not each.is_read for each in conditions):
            return None
        has_changed = self._has_new_operator(block, template.comm) if has_constant_jacobian(block) else None
        if has_changed is not None or may_stop_short(parameters_of(block)):
            # Only its result shows whether such a solver has found the root. And every solver agrees on one of zero.
            is_shown = self._has_result(block) and length(template.comm, self.slots.value(block.get_outputs()[0])) > 0
            if has_changed is False or not is_shown:
                return None
        return Solve(block, self.slots, template, sources, conditions, self.applied)

    def _has_new_operator(self, block: Block, comm: Comm) -> bool | None:
        """Of a solver that is told to keep its matrix: `None` if it reads the same variables as at its first solve.

        Otherwise only a change of their values shows whether the script has renewed the matrix, which is not taped.
        """
        inputs = [each for each in block.get_dependencies() if each.output in block.problem_J.coefficients()]
        first = self.first_operators.setdefault(solver_of(block), inputs)
        pairs = [(old, new) for old, new in zip(first, inputs, strict=True) if old is not new]
        values = [(entries(old.saved_output), entries(new.saved_output)) for old, new in pairs]
        return not all(are_close(comm, *each) for each in values) if values else None


def _is_latest(variable: BlockVariable) -> bool:
    return isinstance(variable.output, fd.Function) and variable.output.block_variable is variable

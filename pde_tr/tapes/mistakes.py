"""What shows in a tape's structure, without running it, that a replay would not do what the script did."""

from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence

import firedrake as fd
import numpy as np
from firedrake.adjoint_utils import blocks as stock
from pyadjoint import AdjFloat, Block, ReducedFunctional, Tape
from pyadjoint.block_variable import BlockVariable

from pde_tr.backend.changes import version
from pde_tr.errors import ProblemError
from pde_tr.fem.recording import ancestors, descendants, forms_in, reaches
from pde_tr.problem.expressions import constants_in, functions_in, label
from pde_tr.problem.solver_checks import CALLBACKS
from pde_tr.problem.types import Comm
from pde_tr.tapes.blocks import boundary_expressions, boundary_values, describe, keywords_of, live_constants

USE_A_FUNCTION = 'Use a Function in FunctionSpace(mesh, "R", 0) in its place, whose assign is taped.'
INTERPOLATE = "Interpolate the expression into a Function first, whenever it changes, and give that to DirichletBC."
PLAIN_SOLVE = "Call solve(...) in place of the solver object, whose replay keeps the last boundary values."
Versions = list[tuple[int, BlockVariable]]


def control_mistakes(functional: ReducedFunctional) -> Iterator[str]:
    if not isinstance(functional.functional, AdjFloat):
        yield f"the functional is a {type(functional.functional).__name__}. Minimise a number, such as assemble(form)."
        return
    for handle in functional.controls:
        if not reaches(functional.tape, handle.block_variable, functional.functional.block_variable):
            yield (
                f"{label(handle.control)}: it does not reach the objective on the tape. Call continue_annotation() before "
                "the simulation, and make the Control from the Function that the simulation reads, before it is overwritten."
            )


def unrecorded_inputs(functional: ReducedFunctional, replaced: Collection[int] = ()) -> Iterator[str]:
    """What blocks read as it is now, though the script changed it. `replaced` has the ids of solves with stand-ins."""
    tape, needed = functional.tape, ancestors(functional.tape, functional.functional.block_variable)
    places = {id(block): index for index, block in enumerate(tape.get_blocks())}
    reached = descendants(tape, [each.block_variable for each in functional.controls])
    versions: dict[int, Versions] = defaultdict(list)
    for each in functional.controls:
        versions[id(each.control)].append((-1, each.block_variable))
    for index, block in enumerate(tape.get_blocks()[: places[id(needed[-1])] if needed else 0]):
        for output in block.get_outputs():
            versions[id(output.output)].append((index, output))
    seen = set()
    for block in needed:
        for data, what, cure in _read_live(block, id(block) in replaced):
            own, place = versions.get(id(data), []), places[id(block)]
            if id(data) in seen or not own:
                continue
            before, after = [each for each in own if each[0] < place], [each for each in own if each[0] > place]
            is_controlled = bool(before) and id(before[-1][1]) in reached
            if is_controlled or _changes(tape.get_blocks(), before[-1:], after):
                seen.add(id(data))
                fault = "depends on a control" if is_controlled else "is changed later in the script"
                yield f"{describe(tape, block)} reads {what} that {fault}, which the tape does not record. {cure}"


def _read_live(block: Block, is_replaced: bool) -> Iterator[tuple[object, str, str]]:
    for constant in live_constants(block):
        yield constant, "a Constant", USE_A_FUNCTION
    for function in (each for value in boundary_expressions(block) for each in functions_in(value)):
        yield function, "a DirichletBC whose value is an expression", INTERPOLATE
    if isinstance(block, stock.NonlinearVariationalSolveBlock) and not is_replaced:
        yield from ((value, "a boundary value", PLAIN_SOLVE) for value in boundary_values(block))


def _changes(blocks: list[Block], before: Versions, after: Versions) -> bool:
    """A value that is assigned over and over was most likely there before the first time, too."""
    values = [_assigned(blocks[index]) if index >= 0 else None for index, _ in before + after]
    return bool(after) and (len(values) == 1 or None in values or len(set(values)) > 1)


def _assigned(block: Block) -> tuple[float, ...] | None:
    if not isinstance(block, stock.ConstantAssignBlock):
        return None
    value = block.value if block.assigned_list else block.get_dependencies()[0].saved_output
    return tuple(np.ravel(value.values() if isinstance(value, fd.Constant) else value).tolist())


class CallbackInputs:
    """What the equations of solvers with callbacks read. A replay solves with copies, which a callback cannot reach."""

    def __init__(self, tape: Tape, blocks: Sequence[Block], comm: Comm) -> None:
        self.tape, self.comm = tape, comm
        self.inputs = {
            id(each): (block, each)
            for block in blocks
            if keywords_of(block).keys() & CALLBACKS
            for form in forms_in(block)
            for each in (*functions_in(form), *constants_in(form))
        }

    def _versions(self) -> list[Hashable]:
        return [version(each) for _, each in self.inputs.values()]

    def watch(self) -> Callable[[], None]:
        """Before a replay. What it returns refuses the tape if any of them has been written to since."""
        before = self._versions()

        def check() -> None:
            for (block, _), old, new in zip(self.inputs.values(), before, self._versions(), strict=True):
                if any(self.comm.allgather(old != new)):
                    raise ProblemError(
                        f"a callback of {describe(self.tape, block)} changes data of the equation, which the tape does "
                        "not record. Write that into the residual, or update the data between solves with interpolate."
                    )

        return check

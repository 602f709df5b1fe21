"""Finds the block whose derivative is wrong.

Along a short step, a block's adjoint must price the changes of its inputs as high as those of its outputs.
"""

from collections.abc import Mapping, Sequence, Set

import firedrake as fd
from pyadjoint import Block, stop_annotating
from pyadjoint.block_variable import BlockVariable

from pde_tr.backend.internals.tapes import blocks_replaced, is_checkpointed
from pde_tr.fem.recording import ancestors, variables_of
from pde_tr.optimize.vectors import Array, Primal, count, total
from pde_tr.problem.expressions import is_number_space
from pde_tr.problem.types import Comm
from pde_tr.tapes.blocks import describe, entries, has_entries, is_interpolation
from pde_tr.tapes.replay import ReplayedTape

REWRITE = (
    "Write that step in another way, such as with solve(...) and assemble(...) of plain forms, correct its adjoint, or "
    "state the problem as a tr.Problem."
)
ON_A_MOVED_MESH = (
    "The tape does not differentiate it by the mesh's position. Write its expression into the forms, project it, or "
    "interpolate before the mesh is moved."
)


def blame(replayed: ReplayedTape, point: Primal, step: Primal, defect: float) -> str:
    """What makes the derivative along the step wrong by this much, and the cure."""
    elsewhere = "Look at the functional's callbacks and its own derivative method, and run taylor_test."
    if replayed.swapped is None or is_checkpointed(replayed.tape):
        return elsewhere
    blocks = replayed.swapped.blocks
    with stop_annotating():
        replayed.replay(point + step)
        after = values_on(blocks)
        replayed.replay(point)
        changes = {each: after[each] - before for each, before in values_on(blocks).items() if each in after}
    if replayed.orientations and (index := _unlinked_interpolation(replayed, changes)) is not None:
        return f"The fault is in {describe(replayed.tape, replayed.blocks[index])}. {ON_A_MOVED_MESH}"
    audited = [Audited(block, changes, replayed.comm, replayed.swapped.controls) for block in blocks]

    def differentiate() -> None:
        with blocks_replaced(replayed.tape, audited):
            replayed.functional.derivative()

    replayed.run(differentiate)
    place, found = worst(audited)
    if found < abs(defect) / 4:
        return f"Every block of the tape is right. {elsewhere}"
    block = replayed.blocks[place]
    cure = ON_A_MOVED_MESH if replayed.orientations and is_interpolation(block) else REWRITE
    return f"The fault is in {describe(replayed.tape, block)}. {cure}"


def _unlinked_interpolation(replayed: ReplayedTape, changes: Mapping[BlockVariable, Array]) -> int | None:
    """One whose result has moved, though by the tape it does not depend on the controls."""
    assert replayed.inner is not None and replayed.swapped is not None
    needed = set(map(id, ancestors(replayed.tape, replayed.inner.functional.block_variable)))
    for index, block in enumerate(replayed.blocks):
        if id(block) in needed and is_interpolation(block):
            result = block.get_outputs()[0]
            if id(result) not in replayed.swapped.reached and count(replayed.comm, changes[result] != 0):
                return index
    return None


def values_on(blocks: Sequence[Block]) -> dict[BlockVariable, Array]:
    found = {
        each: each.checkpoint if isinstance(each.output, fd.MeshGeometry | fd.DirichletBC) else each.saved_output
        for block in blocks
        for each in variables_of(block)
    }
    return {each: entries(value) for each, value in found.items() if has_entries(value)}


class Audited:
    """A block that keeps the account of its adjoint sweep."""

    def __init__(self, block: Block, changes: Mapping[BlockVariable, Array], comm: Comm, controls: Set[int]) -> None:
        """`controls` has the ids of their block variables."""
        self.block, self.changes, self.comm, self.defect = block, changes, comm, 0.0
        self.makes_control = not controls.isdisjoint(map(id, block.get_outputs()))

    def __getattr__(self, name: str) -> object:
        return getattr(self.block, name)

    def _price(self, variables: Sequence[BlockVariable]) -> float:
        price = 0.0
        for each in dict.fromkeys(variables):
            if each in self.changes and has_entries(each.adj_value):
                is_shared = not isinstance(each.output, fd.Function | fd.Cofunction | fd.MeshGeometry) or _is_number(
                    each
                )
                price += float(entries(each.adj_value) @ self.changes[each]) / (self.comm.size if is_shared else 1)
        return float(total(self.comm, price))

    def evaluate_adj(self, markings: bool = False) -> None:
        inputs = self.block.get_dependencies()
        expected = self._price(self.block.get_outputs()) + self._price(inputs)
        self.block.evaluate_adj(markings=markings)
        self.defect = 0.0 if self.makes_control else expected - self._price(inputs)


def _is_number(variable: BlockVariable) -> bool:
    return not isinstance(variable.output, fd.MeshGeometry) and is_number_space(variable.output.function_space())


def worst(audited: Sequence[Audited]) -> tuple[int, float]:
    """The place of the block with the largest defect. A boundary condition's own block counts with its solve."""
    defects, carried = [], 0.0
    for each in audited:
        is_condition = any(isinstance(output.output, fd.DirichletBC) for output in each.block.get_outputs())
        defects.append(0.0 if is_condition else abs(each.defect + carried))
        carried = each.defect + carried if is_condition else 0.0
    return defects.index(max(defects)), max(defects)

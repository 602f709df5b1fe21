"""Finds the block whose derivative is wrong.

Along a short step, a block's adjoint must price the changes of its inputs as high as those of its outputs.
"""

from collections.abc import Mapping, Sequence, Set

import firedrake as fd
from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable

from pde_tr.optimize.vectors import Array, total
from pde_tr.problem.expressions import is_number_space
from pde_tr.problem.types import Comm
from pde_tr.tapes.blocks import entries, has_entries


def values_on(blocks: Sequence[Block]) -> dict[BlockVariable, Array]:
    found = {
        each: each.checkpoint if isinstance(each.output, fd.MeshGeometry | fd.DirichletBC) else each.saved_output
        for block in blocks
        for each in [*block.get_dependencies(), *block.get_outputs()]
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

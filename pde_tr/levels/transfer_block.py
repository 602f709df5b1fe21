"""Lets a block that is not made of forms run on the user's mesh, within a tape on a coarser one."""

from collections.abc import Collection
from typing import Any

import firedrake as fd
from firedrake.adjoint_utils import blocks as stock
from pyadjoint import AdjFloat, Block
from pyadjoint.block_variable import BlockVariable

from pde_tr.backend.interface import Field
from pde_tr.backend.internals.tapes import function_with, rewire
from pde_tr.fem.transfer import EXTRAPOLATION, Prolongations
from pde_tr.problem.expressions import is_number_space, mesh_of
from pde_tr.problem.types import Mesh, Taped
from pde_tr.tapes.assignments import is_plain_function
from pde_tr.tapes.recorded import copy_of


def runs_between_transfers(block: Block, reached: Collection[int], mesh: Mesh) -> bool:
    """Whether it has one result, and that and all that the controls change are numbers or single fields on the mesh."""

    def is_simple(value: Any) -> bool:
        if not is_plain_function(value):
            return isinstance(value, AdjFloat)
        return mesh_of(value) is mesh and len(space := value.function_space()) == 1 and not is_number_space(space)

    varying = [*(each for each in block.get_dependencies() if id(each) in reached), *block.get_outputs()]
    is_one = len(block.get_outputs()) == 1 and not isinstance(block, stock.GenericSolveBlock)
    return is_one and all(is_simple(each.output) for each in varying)


def variable_like(variable: BlockVariable) -> BlockVariable:
    """Of the same object, with a value of its own: a block may write into that."""
    found, is_field = BlockVariable(variable.output), isinstance(variable.output, fd.Function | fd.Cofunction)
    found.checkpoint = copy_of(variable.saved_output) if is_field else variable.checkpoint
    return found


class TransferBlock(Block):
    """An interpolation between two levels, in either direction."""

    def __init__(self, source: BlockVariable, target: BlockVariable, prolongations: Prolongations) -> None:
        super().__init__()
        self.source, self.target = source.output.function_space(), target.output.function_space()
        self.matrix = prolongations.between_meshes(self.source, self.target, EXTRAPOLATION)
        rewire(self, [source], target)

    def _forwards(self, field: Taped | None) -> Taped | None:
        return None if field is None else function_with(self.matrix.multiply(Field(field).read()), self.target)

    def _backwards(self, dual: Taped | None) -> Taped | None:
        if dual is None:
            return None
        return function_with(self.matrix.multiply(Field(dual).read(), transpose=True), self.source.dual())

    def recompute_component(self, inputs: list[Taped], *_: Any) -> Taped:
        return self._forwards(inputs[0])

    def evaluate_tlm_component(self, inputs: list[Taped], tlm_inputs: list[Taped], *_: Any) -> Taped | None:
        return self._forwards(tlm_inputs[0])

    def evaluate_adj_component(self, inputs: list[Taped], adj_inputs: list[Taped], *_: Any) -> Taped | None:
        return self._backwards(adj_inputs[0])

    def evaluate_hessian_component(self, inputs: list[Taped], hessian_inputs: list[Taped], *_: Any) -> Taped | None:
        return self._backwards(hessian_inputs[0])

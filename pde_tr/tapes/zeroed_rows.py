"""`assemble(form, bcs=...)` zeroes the rows of the conditions' nodes. The tape records the form alone."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
from firedrake.adjoint_utils.blocks import AssembleBlock
from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable

from pde_tr.backend.internals.tapes import zeroing_conditions_of


class ZeroedAssembly(AssembleBlock):
    zeroed: Sequence[fd.DirichletBC]

    def _cleared(self, vector: Any) -> Any:
        if isinstance(vector, fd.Cofunction | fd.Function):
            vector = vector.copy(deepcopy=True)
            for bc in self.zeroed:
                bc.zero(vector)
        return vector

    def recompute_component(self, *arguments: Any, **keywords: Any) -> Any:
        return self._cleared(super().recompute_component(*arguments, **keywords))

    def evaluate_tlm_component(self, *arguments: Any, **keywords: Any) -> Any:
        return self._cleared(super().evaluate_tlm_component(*arguments, **keywords))

    def evaluate_adj_component(self, inputs: Sequence[BlockVariable], adjoints: Sequence[Any], *rest: Any) -> Any:
        return super().evaluate_adj_component(inputs, [*map(self._cleared, adjoints)], *rest)

    def evaluate_hessian_component(
        self, inputs: Sequence[BlockVariable], seconds: Sequence[Any], adjoints: Sequence[Any], *rest: Any
    ) -> Any:
        cleared = ([*map(self._cleared, each)] for each in (seconds, adjoints))
        return super().evaluate_hessian_component(inputs, *cleared, *rest)


def keep_zeroed_rows(block: Block) -> None:
    if type(block) is AssembleBlock and (bcs := zeroing_conditions_of(block)):
        block.__class__, block.zeroed = ZeroedAssembly, bcs

"""The stand-ins. Each shares its original's block variables, so stock blocks before and after it see no difference."""

from collections.abc import Iterator, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
import ufl
from pyadjoint import AdjFloat, Block
from pyadjoint.block_variable import BlockVariable

from pde_tr.backend.interface import Field, interpolator
from pde_tr.backend.internals.tapes import keep_in_step
from pde_tr.fem.forms import Variable
from pde_tr.fem.nodal import add
from pde_tr.models.tapes.blocks import are_close
from pde_tr.models.tapes.slots import Slots
from pde_tr.models.tapes.templates import IntegralTemplate
from pde_tr.trust_region.vectors import Array


class StandIn:
    def __init__(self, stock: pyadjoint.Block, slots: Slots) -> None:
        self.stock, self.slots = stock, slots

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stock, name)


class Unreached(StandIn):
    """No control reaches it, so one replay brings it up to date."""

    is_replayed = False

    def recompute(self, markings: bool = False) -> None:
        if not self.is_replayed:
            self.stock.recompute()
        self.is_replayed = True
        keep_in_step(self.stock)

    def evaluate_adj(self, markings: bool = False) -> None:
        """It has no part in any derivative."""

    evaluate_tlm = evaluate_hessian = evaluate_adj


class Linear(StandIn):
    """Its second-order adjoint is its adjoint."""

    def _transpose(self, slot: str) -> None:
        raise NotImplementedError

    def evaluate_adj(self, markings: bool = False) -> None:
        self._transpose("adj_value")

    def evaluate_hessian(self, markings: bool = False) -> None:
        self._transpose("hessian_value")


class Combination(Linear):
    """An assignment of a weighted sum of `Function`s."""

    def __init__(self, stock: pyadjoint.Block, slots: Slots, weights: Sequence[tuple[BlockVariable, float]]) -> None:
        super().__init__(stock, slots)
        self.weights, (self.output,) = weights, stock.get_outputs()

    def _transpose(self, slot: str) -> None:
        if (values := self.slots.read(self.output, slot)) is not None:
            for variable, weight in self.weights:
                self.slots.add(variable, slot, weight * values)

    def evaluate_tlm(self, markings: bool = False) -> None:
        changes = [_scaled(weight, self.slots.read(each, "tlm_value")) for each, weight in self.weights]
        self.slots.add(self.output, "tlm_value", add(*changes))


class TransposedInterpolation(Linear):
    """Of a `Cofunction`, as for point sources. The stock block takes its derivative for zero."""

    def __init__(self, stock: Block, slots: Slots) -> None:
        super().__init__(stock, slots)
        (dual, expression), (self.output,) = stock.form.argument_slots(), stock.get_outputs()
        self.source = next(each for each in stock.get_dependencies() if each.output is dual)
        self.dual, self.primal = (
            Field(fd.Cofunction(dual.function_space())),
            Field(fd.Function(self.output.output.function_space().dual())),
        )
        self.forwards = interpolator(expression, self.dual.function)
        self.backwards = interpolator(
            ufl.replace(expression, {stock.form.arguments()[0]: self.primal.function}), dual.function_space().dual()
        )

    def _transpose(self, slot: str) -> None:
        if (values := self.slots.read(self.output, slot)) is not None:
            self.primal.write(values)
            self.slots.add(self.source, slot, self.backwards())

    def evaluate_tlm(self, markings: bool = False) -> None:
        if (values := self.slots.read(self.source, "tlm_value")) is not None:
            self.dual.write(values)
            self.slots.add(self.output, "tlm_value", self.forwards())


class FormBlock(StandIn):
    def __init__(self, stock: pyadjoint.Block, slots: Slots, template: Any, sources: Sequence[BlockVariable]) -> None:
        """Each source is the block variable of one of the template's inputs, or else a `Constant`."""
        super().__init__(stock, slots)
        self.template, self.sources, (self.output,) = template, sources, stock.get_outputs()
        self.varying = [each for each, varies in zip(sources, template.varies, strict=True) if varies]

    def load(self) -> None:
        self.template.load([getattr(each, "saved_output", each) for each in self.sources])

    def aim(self) -> bool:
        changes = [self.slots.read(each, "tlm_value") for each in self.varying]
        self.template.aim(changes)
        return any(each is not None for each in changes)

    def pairs(self) -> Iterator[tuple[BlockVariable, Variable]]:
        return zip(self.varying, self.template.variables, strict=True)


class Assembly(FormBlock):
    template: IntegralTemplate

    def value(self) -> float:
        self.load()
        return self.template.term.value()

    def agrees(self) -> bool:
        return are_close(fd.COMM_SELF, np.array([self.value()]), np.array([self.output.saved_output]))

    def recompute(self, markings: bool = False) -> None:
        self.output.checkpoint = AdjFloat(self.value())

    def evaluate_adj(self, markings: bool = False) -> None:
        if (weight := self.output.adj_value) is not None:
            self.load()
            for source, variable in self.pairs():
                self.slots.add(source, "adj_value", _scaled(weight, self.template.term.gradient(variable)))

    def evaluate_tlm(self, markings: bool = False) -> None:
        self.load()
        if self.aim():
            self.output.add_tlm_output(AdjFloat(self.template.change.value()))

    def evaluate_hessian(self, markings: bool = False) -> None:
        if self.output.adj_value is not None:
            self.load()
            self.aim()
            term, change = self.template.term, self.output.hessian_value
            for source, variable in self.pairs():
                first = _scaled(change, term.gradient(variable)) if change else None
                self.slots.add(
                    source, "hessian_value", add(first, _scaled(self.output.adj_value, term.hessian(variable)))
                )


def _scaled(factor: float, values: Array | None) -> Array | None:
    return None if values is None else float(factor) * values

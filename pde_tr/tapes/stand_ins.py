"""The stand-ins. Each shares its original's block variables, so stock blocks before and after it see no difference."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from types import MappingProxyType
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
import ufl
from pyadjoint import AdjFloat, Block
from pyadjoint.block_variable import BlockVariable

from pde_tr.backend.interface import Field, constant_setter, interpolator
from pde_tr.backend.internals.tapes import keep_in_step
from pde_tr.fem.nodal import add, or_zeros
from pde_tr.optimize.vectors import Array, length, total
from pde_tr.precision import BACKWARD_ERROR
from pde_tr.tapes.blocks import are_close
from pde_tr.tapes.slots import Slots
from pde_tr.tapes.templates import IntegralTemplate, InterpolationTemplate


class StandIn:
    def __init__(self, stock: pyadjoint.Block, slots: Slots) -> None:
        self.stock, self.slots = stock, slots

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stock, name)

    # pyadjoint calls these for each block in each sweep, and `__getattr__` is slow.
    def get_dependencies(self) -> Any:
        return self.stock.get_dependencies()

    def get_outputs(self) -> Any:
        return self.stock.get_outputs()

    def agrees(self) -> bool:
        """Whether it gives what the tape holds, from the inputs that the tape holds."""
        return False


class Passive(StandIn):
    """It has no part in any derivative."""

    def evaluate_adj(self, markings: bool = False) -> None:
        return

    evaluate_tlm = evaluate_hessian = evaluate_adj


class Unreached(Passive):
    """No control reaches it, so one replay brings it up to date."""

    is_replayed = False

    def recompute(self, markings: bool = False) -> None:
        if not self.is_replayed:
            self.stock.recompute()
        self.is_replayed = True
        keep_in_step(self.stock)


class Linear(StandIn):
    """Its second-order adjoint is its adjoint."""

    def _transpose(self, slot: str) -> None:
        raise NotImplementedError

    def evaluate_adj(self, markings: bool = False) -> None:
        self._transpose("adj_value")

    def evaluate_hessian(self, markings: bool = False) -> None:
        self._transpose("hessian_value")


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
        if (values := self.slots.take(self.output, slot)) is not None:
            self.primal.write(values)
            self.slots.add(self.source, slot, self.backwards())

    def evaluate_tlm(self, markings: bool = False) -> None:
        if (values := self.slots.read(self.source, "tlm_value")) is not None:
            self.dual.write(values)
            self.slots.add(self.output, "tlm_value", self.forwards())


class FormBlock(StandIn):
    def __init__(self, stock: pyadjoint.Block, slots: Slots, template: Any, sources: Sequence[Any]) -> None:
        """Each source is the block variable of one of the template's inputs, or else a `Constant`."""
        super().__init__(stock, slots)
        self.template, self.sources, (self.output,) = template, sources, stock.get_outputs()
        self.varying = [each for each, varies in zip(sources, template.varies, strict=True) if varies]
        self.pairs = [
            pair for pair in zip(self.varying, template.variables, strict=True) if id(pair[0]) in slots.reached
        ]
        """The sources that a control reaches, each with the template's variable."""

    def _read(self, source: BlockVariable) -> Array:
        return self.slots.value(source)

    def load(self) -> None:
        read = self._read
        self.template.load(
            [constant_setter(each).copy() if isinstance(each, fd.Constant) else read(each) for each in self.sources]
        )

    def is_round_off(self, compute: Callable[[], Array], recorded: Array) -> bool:
        """A result that is zero by cancellation, such as the gradient of a constant, changes with its inputs' last bits."""
        self.load()
        found, comm, generator = compute(), self.template.comm, np.random.default_rng(0)
        pairs = zip(self.template.loaded, self.template.varies, strict=True)
        noise = partial(generator.normal, 1.0, BACKWARD_ERROR)
        self.template.load([each * noise(each.size) if varies else each for each, varies in pairs])
        return length(comm, found - recorded) <= length(comm, compute() - found)

    def aim(self) -> bool:
        changes = [self.slots.read(each, "tlm_value") for each in self.varying]
        self.template.aim(changes)
        return any(each is not None for each in changes)


class InterpolationBlock(FormBlock):
    template: InterpolationTemplate
    adjoint: Array | None = None

    def value(self) -> Array:
        self.load()
        return self.template.nodal.value()

    def agrees(self) -> bool:
        recorded, own = self.slots.value(self.output), self.template
        return are_close(own.comm, self.value(), recorded) or self.is_round_off(own.nodal.value, recorded)

    def recompute(self, markings: bool = False) -> None:
        self.slots.store(self.output, self.value())

    def _pull_back(self, weights: Array | None, slot: str) -> None:
        if weights is not None:
            self.load()
            for source, variable in self.pairs:
                self.slots.add(source, slot, self.template.nodal.adjoint(variable, weights))

    def evaluate_adj(self, markings: bool = False) -> None:
        self._pull_back(weights := self.slots.take(self.output, "adj_value"), "adj_value")
        if self.slots.is_gradient and self.slots.keeps and not self.template.is_affine:
            self.adjoint = weights

    def evaluate_tlm(self, markings: bool = False) -> None:
        if self.aim() and self.template.nodal.change is not None:
            self.load()
            self.slots.add(self.output, "tlm_value", self.template.nodal.tangent())

    def evaluate_hessian(self, markings: bool = False) -> None:
        self._pull_back(self.slots.take(self.output, "hessian_value"), "hessian_value")
        if self.adjoint is not None and self.aim():
            self.load()
            for source, variable in self.pairs:
                self.slots.add(source, "hessian_value", self.template.nodal.second_adjoint(variable, self.adjoint))


class Assembly(FormBlock):
    template: IntegralTemplate
    offsets: Mapping[BlockVariable, Array] = MappingProxyType({})
    """What it adds to some of its sources."""

    def _read(self, source: BlockVariable) -> Array:
        values = self.slots.value(source)
        return values + self.offsets[source] if source in self.offsets and self.slots.has_offsets else values

    def value(self) -> float:
        self.load()
        return self.template.term.value()

    def agrees(self) -> bool:
        recorded = np.array([self.output.saved_output])
        return are_close(fd.COMM_SELF, np.array([self.value()]), recorded) or self.is_round_off(
            lambda: np.array([self.template.term.value()]), recorded
        )

    def recompute(self, markings: bool = False) -> None:
        self.output.checkpoint = AdjFloat(self.value())

    def evaluate_adj(self, markings: bool = False) -> None:
        if (weight := self.output.adj_value) is not None:
            self.load()
            for source, variable in self.pairs:
                self.slots.add(source, "adj_value", scaled(weight, self.template.term.gradient(variable)))

    def evaluate_tlm(self, markings: bool = False) -> None:
        """By the gradient, whose kernels are compiled anyway."""
        changes: list[Any] = [(self.slots.read(source, "tlm_value"), variable) for source, variable in self.pairs]
        if changes := [each for each in changes if each[0] is not None]:
            self.load()
            gradient = self.template.term.gradient
            own = sum(or_zeros(gradient(variable), variable.value.size) @ change for change, variable in changes)
            self.output.add_tlm_output(AdjFloat(total(self.template.comm, own)))

    def evaluate_hessian(self, markings: bool = False) -> None:
        if self.output.adj_value is not None:
            self.load()
            self.aim()
            term, change = self.template.term, self.output.hessian_value
            for source, variable in self.pairs:
                first = scaled(change, term.gradient(variable)) if change else None
                self.slots.add(
                    source, "hessian_value", add(first, scaled(self.output.adj_value, term.hessian(variable)))
                )


def scaled(factor: float, values: Array | None) -> Array | None:
    return values if values is None or factor == 1 else float(factor) * values

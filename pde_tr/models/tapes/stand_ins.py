"""The stand-ins. Each shares its original's block variables, so stock blocks before and after it see no difference."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat

from pde_tr.errors import SolveError
from pde_tr.fem.internals.storage import Field
from pde_tr.fem.internals.tapes import keep_in_step
from pde_tr.fem.nodal import add, or_zeros
from pde_tr.models.tapes.slots import Slots
from pde_tr.models.tapes.templates import Equation, Integral
from pde_tr.solvers.linear import Accuracy
from pde_tr.trust_region.vectors import Array, length

AGREEMENT = 1e-5  # a user's solver leaves errors of about this size, or less


class StandIn:
    def __init__(self, stock: Any, slots: Slots) -> None:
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


class Combination(StandIn):
    """An assignment of a weighted sum of `Function`s."""

    def __init__(self, stock: Any, slots: Slots, weights: Sequence[tuple[Any, float]]) -> None:
        super().__init__(stock, slots)
        self.weights, (self.output,) = weights, stock.get_outputs()

    def _transpose(self, slot: str) -> None:
        if (values := self.slots.read(self.output, slot)) is not None:
            for variable, weight in self.weights:
                self.slots.add(variable, slot, weight * values)

    def evaluate_adj(self, markings: bool = False) -> None:
        self._transpose("adj_value")

    def evaluate_hessian(self, markings: bool = False) -> None:
        self._transpose("hessian_value")

    def evaluate_tlm(self, markings: bool = False) -> None:
        changes = [_scaled(weight, self.slots.read(each, "tlm_value")) for each, weight in self.weights]
        self.slots.add(self.output, "tlm_value", add(*changes))


class FormBlock(StandIn):
    def __init__(self, stock: Any, slots: Slots, template: Any, sources: Sequence[Any]) -> None:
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

    def pairs(self) -> Any:
        return zip(self.varying, self.template.variables, strict=True)


class Assembly(FormBlock):
    template: Integral

    def value(self) -> float:
        self.load()
        return self.template.term.value()

    def agrees(self) -> bool:
        return abs(self.value() - self.output.saved_output) <= AGREEMENT * abs(self.output.saved_output)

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


def _scaled(factor: Any, values: Array | None) -> Array | None:
    return None if values is None else float(factor) * values


class Solve(FormBlock):
    template: Equation

    def __init__(
        self, stock: Any, slots: Slots, template: Equation, sources: Sequence[Any], bcs: Sequence[Any]
    ) -> None:
        super().__init__(stock, slots, template, sources)
        values = fd.Function(stock.function_space)
        for bc in bcs:
            bc.saved_output.apply(values)
        self.boundary_values = Field(values).read()[template.boundary.fixed]
        self.state = self.guess = self.recorded = Field(self.output.saved_output).read()
        self.adjoint: Array | None = None
        self.start = next((each for each in stock.get_dependencies() if each.output is stock.func), None)

    def solution(self) -> Array:
        self.load()
        try:
            return self.template.solve(self.guess, self.boundary_values)
        except SolveError:
            if self.start is None:
                raise
            return self.template.solve(Field(self.start.saved_output).read(), self.boundary_values)

    def agrees(self) -> bool:
        comm = self.template.comm
        return length(comm, self.solution() - self.recorded) <= AGREEMENT * length(comm, self.recorded)

    def recompute(self, markings: bool = False) -> None:
        self.state = self.solution()
        self.output.checkpoint = solution = fd.Function(self.stock.function_space)
        Field(solution).write(self.state)
        keep_in_step(self.stock)

    @property
    def _second_order(self) -> Accuracy:
        return Accuracy(self.template.context.hessian_accuracy)

    def _linearised(self) -> Equation:
        self.load()
        self.template.linearise_at(self.state)
        return self.template

    def _pull_back(self, multiplier: Array, slot: str) -> None:
        self.template.multiplier.write(multiplier)
        for source, variable in self.pairs():
            self.slots.add(source, slot, self.template.weighted.gradient(variable))

    def evaluate_adj(self, markings: bool = False) -> None:
        self.guess = self.state  # only a point that is worth a gradient is one to start from
        if (source := self.slots.read(self.output, "adj_value")) is not None:
            own = self._linearised()
            self.adjoint = own.equation.jacobian.correct(self.adjoint, -source, own.context.accuracy, transpose=True)
            self._pull_back(self.adjoint, "adj_value")

    def evaluate_tlm(self, markings: bool = False) -> None:
        if self.aim():
            self.slots.add(self.output, "tlm_value", self._linearised().equation.solve_tangent(self._second_order))

    def evaluate_hessian(self, markings: bool = False) -> None:
        if self.output.adj_value is None or self.adjoint is None:
            return
        own, size = self._linearised(), self.state.size
        self.aim()
        own.state.change.write(or_zeros(self.slots.read(self.output, "tlm_value"), size))
        own.multiplier.write(self.adjoint)
        for source, variable in self.pairs():
            self.slots.add(source, "hessian_value", own.weighted.hessian(variable))
        load = or_zeros(add(self.slots.read(self.output, "hessian_value"), own.weighted.hessian(own.state)), size)
        self._pull_back(
            own.equation.jacobian.solve(np.negative(load), self._second_order, transpose=True), "hessian_value"
        )

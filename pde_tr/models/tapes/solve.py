"""The stand-in for a solve. It differentiates by boundary values itself: the stock blocks get that wrong where
conditions share nodes, and for a solver object."""

from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np
from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable

from pde_tr.backend.interface import Field
from pde_tr.backend.internals.tapes import keep_in_step
from pde_tr.errors import SolveError
from pde_tr.fem.nodal import add, or_zeros
from pde_tr.models.tapes.blocks import are_close, entries, has_entries, may_stop_short, noise_of, parameters_of
from pde_tr.models.tapes.slots import Slots
from pde_tr.models.tapes.stand_ins import FormBlock
from pde_tr.models.tapes.templates import EquationTemplate
from pde_tr.problem.expressions import is_number_space
from pde_tr.solvers.linear import Accuracy
from pde_tr.trust_region.vectors import Array, total


class Solve(FormBlock):
    template: EquationTemplate

    def __init__(
        self,
        stock: Block,
        slots: Slots,
        template: EquationTemplate,
        sources: Sequence[object],
        bcs: Sequence[tuple[BlockVariable, BlockVariable | None]],
    ) -> None:
        """`bcs` pairs each condition with its value, if a control reaches that."""
        super().__init__(stock, slots, template, sources)
        values = fd.Function(stock.function_space)
        for bc, _ in bcs:
            bc.saved_output.apply(values)
        self.given = Field(values).read()
        places = zip(bcs, template.boundary.places, strict=True)
        self.controlled = [(value, *place) for (_, value), place in places if value is not None]
        self.state = self.guess = self.recorded = Field(self.output.saved_output).read()
        self.adjoint: Array | None = None
        self.start = next((each for each in stock.get_dependencies() if each.output is stock.func), None)

    def _on_boundary(self, background: Array, read: Callable[[BlockVariable], object]) -> Array:
        values = background.copy()
        for variable, rows, nodes in self.controlled:
            if has_entries(value := read(variable)):
                own = entries(value)
                values[rows] = own[0] if is_number_space(variable.output.function_space()) else own[nodes]
        return values

    def solution(self, accuracy: float) -> Array:
        self.load()
        boundary = self._on_boundary(self.given, lambda each: each.saved_output)[self.template.boundary.fixed]
        try:
            return self.template.solve(self.guess, boundary, accuracy)
        except SolveError:
            if self.start is None:
                raise
            return self.template.solve(Field(self.start.saved_output).read(), boundary, accuracy)

    def agrees(self) -> bool:
        """As far as the user's tolerances allow. A solver that is inexact on purpose defines the problem, and stays."""
        noise = 0.0 if may_stop_short(parameters_of(self.stock)) else noise_of(self.stock)
        return are_close(self.template.comm, self.solution(self.template.context.accuracy), self.recorded, noise)

    def recompute(self, markings: bool = False) -> None:
        self.state = self.solution(self.slots.accuracy)
        self.output.checkpoint = solution = fd.Function(self.stock.function_space)
        Field(solution).write(self.state)
        keep_in_step(self.stock)

    def _linearised(self) -> EquationTemplate:
        self.load()
        self.template.linearise_at(self.state)
        return self.template

    def _pull_back(self, multiplier: Array, load: Array, slot: str) -> None:
        own = self.template
        own.multiplier.write(multiplier)
        for source, variable in self.pairs():
            self.slots.add(source, slot, own.weighted.gradient(variable))
        reaction = load + or_zeros(own.weighted.gradient(own.state), load.size) if self.controlled else load
        for value, rows, nodes in self.controlled:
            shares = np.zeros(Field(value.output).size)
            if is_number_space(value.output.function_space()):
                shares[:] = total(own.comm, reaction[rows].sum())
            else:
                shares[nodes] = reaction[rows]
            self.slots.add(value, slot, shares)

    def evaluate_adj(self, markings: bool = False) -> None:
        self.guess = self.state  # only a point that is worth a gradient is one to start from
        if (source := self.slots.read(self.output, "adj_value")) is not None:
            jacobian = self._linearised().equation.jacobian
            self.adjoint = jacobian.correct(self.adjoint, -source, self.slots.accuracy, transpose=True)
            self._pull_back(self.adjoint, source, "adj_value")

    def evaluate_tlm(self, markings: bool = False) -> None:
        if self.aim() or any(value.tlm_value is not None for value, _, _ in self.controlled):
            own, accuracy = self._linearised(), Accuracy(self.slots.accuracy)
            change = own.equation.solve_tangent(accuracy)
            if self.controlled:
                lifted = self._on_boundary(np.zeros(change.size), lambda each: each.tlm_value)
                change = change + lifted + own.equation.solve(-own.response(lifted), accuracy)
            self.slots.add(self.output, "tlm_value", change)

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
        second = own.equation.jacobian.solve(-load, Accuracy(self.slots.accuracy), transpose=True)
        self._pull_back(second, load, "hessian_value")

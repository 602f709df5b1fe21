"""The stand-in for a solve. It differentiates by boundary values itself: the stock blocks get that wrong where
conditions share nodes, and for a solver object."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable

from pde_tr.backend.interface import Field
from pde_tr.backend.internals.tapes import keep_in_step
from pde_tr.errors import SolveError
from pde_tr.fem.hierarchy import have_same_elements
from pde_tr.fem.nodal import add, is_nodal, or_zeros
from pde_tr.fem.transfer import Prolongations
from pde_tr.optimize.vectors import Array, total
from pde_tr.problem.expressions import is_number_space
from pde_tr.problem.types import FunctionSpace
from pde_tr.tapes.assignments import is_plain_function, is_same_space
from pde_tr.tapes.blocks import are_close, may_stop_short, noise_of, parameters_of
from pde_tr.tapes.slots import Slots
from pde_tr.tapes.stand_ins import FormBlock
from pde_tr.tapes.templates import EquationTemplate


@dataclass(frozen=True)
class Condition:
    bc: fd.DirichletBC
    value: BlockVariable | None
    """The tape has one only for a plain `Function` or `Constant`."""

    @property
    def is_number(self) -> bool:
        given = self.value and self.value.output
        return isinstance(given, fd.Function) and is_number_space(given.function_space()) and not given.ufl_shape

    @property
    def is_read(self) -> bool:
        """Whether the value's own entries are those on the boundary."""
        if self.value is None or not is_plain_function(self.value.output):
            return False
        space = self.bc.function_space()
        return is_nodal(space) if self.is_number else is_same_space(self.value.output.function_space(), space)


class Solve(FormBlock):
    template: EquationTemplate

    def __init__(
        self,
        stock: Block,
        slots: Slots,
        template: EquationTemplate,
        sources: Sequence[object],
        conditions: Sequence[Condition],
        applied: dict[Hashable, Array],
    ) -> None:
        """`applied` remembers, for all solves, the boundary values that are the same at every use."""
        super().__init__(stock, slots, template, sources)
        places = list(zip(conditions, template.boundary.places, strict=True))
        self.read: list[Any] = [(each.value, each.is_number, *place) for each, place in places if each.is_read]
        self.others, self.applied = [(each, rows) for each, (rows, _) in places if not each.is_read], applied
        self.controlled = [each for each in self.read if id(each[0]) in slots.reached]
        self.start = next((each for each in stock.get_dependencies() if each.output is stock.func), None)
        self.guess: tuple[Array, Array | None] | None = None
        """A solution at a nearby point, and what the script would have started from there."""
        self.recorded: tuple[Array, Array | None] | None = None
        self.adjoint: Array | None = None
        self.is_weighted = False

    def _applied(self, condition: Condition) -> Array:
        """In the condition's rows of a state."""
        bc, given = condition.bc, condition.value and condition.value.saved_output
        key = id(bc), given.values().tobytes() if isinstance(given, fd.Constant) else None
        if (found := self.applied.get(key)) is None:
            state = fd.Function(self.stock.function_space)
            (bc if given is None else bc.reconstruct(g=given)).apply(state)
            found = Field(state).read()
            if not isinstance(given, fd.Function):
                self.applied[key] = found
        return found

    def _on_boundary(self, conditions: Sequence[Any], read: Callable[[BlockVariable], Array | None]) -> Array:
        values = np.zeros(self.template.state.value.size)
        for variable, is_number, rows, nodes in conditions:
            if (own := read(variable)) is not None:
                values[rows] = total(self.template.comm, own.sum()) if is_number else own[nodes]
        return values

    def _boundary_values(self) -> Array:
        values = self._on_boundary(self.read, self.slots.value)
        for condition, rows in self.others:
            values[rows] = self._applied(condition)[rows]
        return values[self.template.boundary.fixed]

    def _start(self) -> Array | None:
        return None if self.start is None else self.slots.value(self.start)

    def load(self) -> None:
        """Where a sweep turns round, a block follows itself. That does not show that the steps share their operator."""
        own = self.template
        was_new = own.has_new_operator and own.latest_block == id(self)
        super().load()
        own.has_new_operator, own.latest_block = own.has_new_operator or was_new, id(self)

    def solution(self, accuracy: float) -> Array:
        self.load()
        boundary, start = self._boundary_values(), self._start()
        keeping = (id(self), self.slots.expects_actions) if self.slots.keeps else ()
        if self.guess is None:
            return self.template.solve(self.template.latest if start is None else start, boundary, accuracy, *keeping)
        guess, before = self.guess
        try:
            # In a time loop, a step's change is more like that at the nearby point than its state is.
            moved = guess if start is None or before is None else guess + (start - before)
            return self.template.solve(moved, boundary, accuracy, *keeping)
        except SolveError:
            if start is None:
                raise
            return self.template.solve(start, boundary, accuracy)

    def agrees(self) -> bool:
        """As far as the user's tolerances allow. A solver that is inexact on purpose defines the problem, and stays."""
        own, recorded = self.template, self.slots.value(self.output)
        noise = 0.0 if may_stop_short(parameters_of(self.stock)) else noise_of(self.stock)
        self.guess = self.recorded = (recorded, self._start()) if self.slots.keeps else None
        self.load()
        boundary = self._boundary_values()
        if are_close(own.comm, own.corrected(recorded, boundary), recorded, noise / 10):
            return True
        solve = partial(own.solve, recorded, boundary, own.context.accuracy)
        return are_close(own.comm, solve(), recorded, noise) or self.is_round_off(solve, recorded)

    def recompute(self, markings: bool = False) -> None:
        self.slots.store(self.output, self.solution(self.slots.accuracy))
        if self.template.has_exact_factors:
            self.template.factors.exact_for[id(self)] = self.output.checkpoint
        keep_in_step(self.stock)

    def linearised(self) -> EquationTemplate:
        self.load()
        self.template.show(self.slots.value(self.output), id(self), self.output.checkpoint)
        return self.template

    def _pull_back(self, multiplier: Array, load: Array, slot: str) -> None:
        own = self.template
        own.multiplier.write(multiplier)
        for source, variable in self.pairs:
            self.slots.add(source, slot, own.weighted.gradient(variable))
        reaction = load + own.multiply(multiplier, transpose=True) if self.controlled else load
        for value, is_number, rows, nodes in self.controlled:
            shares = np.zeros(self.slots.layout(value).size)
            if is_number:
                shares[:] = total(own.comm, reaction[rows].sum())
            else:
                shares[nodes] = reaction[rows]
            self.slots.add(value, slot, shares)

    def evaluate_adj(self, markings: bool = False) -> None:
        slots, source = self.slots, self.slots.take(self.output, "adj_value")
        remembers = slots.is_gradient and slots.keeps
        if remembers:  # only a point that is worth a gradient is one to start from
            self.guess, self.is_weighted = (slots.value(self.output), self._start()), source is not None
        if source is not None:
            is_due = not slots.is_gradient or slots.expects_actions or self.template.steps_differ
            guess, keep = self.adjoint if remembers else None, slots.keeps and is_due
            adjoint = self.linearised().solve_linearised(-source, slots.accuracy, True, guess, keep)
            self.adjoint = adjoint if remembers else self.adjoint
            self._pull_back(adjoint, source, "adj_value")

    def evaluate_tlm(self, markings: bool = False) -> None:
        if self.aim() or any(value.tlm_value is not None for value, *_ in self.controlled):
            own, lifted = self.linearised(), None
            load = own.equation.response_to_controls()
            if self.controlled:
                lifted = self._on_boundary(self.controlled, lambda each: self.slots.read(each, "tlm_value"))
                load = load + own.multiply(lifted)
            change = own.solve_linearised(-load, self.slots.accuracy, False, keep=self.slots.keeps)
            self.slots.add(self.output, "tlm_value", add(change, lifted))

    def evaluate_hessian(self, markings: bool = False) -> None:
        if not self.is_weighted or self.adjoint is None:
            return
        own, size = self.linearised(), self.adjoint.size
        self.aim()
        own.state.change.write(or_zeros(self.slots.read(self.output, "tlm_value"), size))
        own.multiplier.write(self.adjoint)
        for source, variable in self.pairs:
            self.slots.add(source, "hessian_value", own.weighted.hessian(variable))
        load = or_zeros(add(self.slots.take(self.output, "hessian_value"), own.weighted.hessian(own.state)), size)
        self._pull_back(own.solve_linearised(-load, self.slots.accuracy, True, keep=True), load, "hessian_value")


def _spaces(solves: Sequence[Solve]) -> list[FunctionSpace]:
    return [each.template.state.value.space for each in solves]


def are_alike(solves: Sequence[Solve], others: Sequence[Solve]) -> bool:
    return len(solves) == len(others) and all(map(have_same_elements, _spaces(solves), _spaces(others)))


def start_from(solves: Sequence[Solve], below: Sequence[Solve], prolongations: Prolongations) -> None:
    """Each solve gets its guesses from its counterpart on a coarser level, if the two tapes are alike."""
    if not are_alike(solves, below):
        return
    between = cache(prolongations.between)
    for fine, coarse, *pair in zip(solves, below, _spaces(below), _spaces(solves), strict=True):
        if coarse.guess is not None:
            prolong, (state, start) = between(*pair).prolong, coarse.guess
            fine.guess = prolong(state), None if start is None else prolong(start)
            fine.adjoint = None if coarse.adjoint is None else prolong(coarse.adjoint)

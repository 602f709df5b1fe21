"""Tangent and adjoint sweeps between a tape's controls and some terms of its objective. No callback of the user's sees them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, cast

from pyadjoint import ReducedFunctional
from pyadjoint.block_variable import BlockVariable

from pde_tr.fem.recording import variables_of
from pde_tr.optimize.vectors import Array
from pde_tr.problem.types import Taped
from pde_tr.tapes.objective import IntegralTerm, TapedTerm
from pde_tr.tapes.schedule import Visit
from pde_tr.tapes.solve import Solve
from pde_tr.tapes.stand_ins import StandIn
from pde_tr.tapes.swap import SwappedTape


def replay_visiting(functional: ReducedFunctional, swapped: SwappedTape, visit: Visit) -> None:
    """Under its schedule, at the control that the tape holds."""
    bare = ReducedFunctional(functional.functional, list(functional.controls), tape=functional.tape)
    swapped.schedule.sweep(lambda: bare([each.tape_value() for each in functional.controls]), after=visit)


class TermSweeps:
    def __init__(
        self, functional: ReducedFunctional, swapped: SwappedTape, terms: Sequence[TapedTerm], replays: bool
    ) -> None:
        """With `replays`, each sweep follows the tape's checkpoint schedule."""
        self.functional, self.swapped, self.replays = functional, swapped, replays
        self.terms: dict[int, list[TapedTerm]] = {}
        for term in terms:
            self.terms.setdefault(id(term.block), []).append(term)
        self.controls = [each.block_variable for each in functional.controls]
        needed, self.swept, self.blocks = set[int](swapped.controls), set[int](), list[Any]()
        self.last_read: dict[int, list[BlockVariable]] = {}
        for block in reversed(swapped.blocks):
            outputs = [id(each) for each in block.get_outputs() if id(each) not in swapped.controls]
            read = [each for term in self.terms.get(id(block), ()) for each in term.sources]
            if not needed.isdisjoint(outputs):
                self.swept.add(id(block))
                read = [each for each in block.get_dependencies() if id(each) in swapped.reached]
                read += [value for value, *_ in block.controlled] if isinstance(block, Solve) else []
            if read:
                self.blocks.append(block)
                self.last_read[id(block)] = [each for each in read if id(each) not in needed]
                needed.update(map(id, read))
        self.blocks.reverse()
        touched = (each for block in self.blocks for each in variables_of(block))
        self.variables = list(
            {id(each): each for each in (*self.controls, *touched) if id(each) in swapped.reached}.values()
        )
        self.stock = [each for each in self.blocks if not isinstance(each, StandIn)]
        self.shared = {id(each) for block in self.stock for each in variables_of(block)}
        """As in `Slots`. No user sees these sweeps, so the controls need no `Function`s of their own."""

    @contextmanager
    def _aside(self) -> Iterator[None]:
        """The last gradient's adjoints, which a Hessian action will read."""
        adjoints, states = [each.adj_value for each in self.variables], [each.adj_state for each in self.stock]
        for variable in self.variables:
            variable.adj_value, variable.tlm_value, variable.is_control_dependent = None, None, True
        for block in self.stock:
            block.adj_state = None
        slots, shared = self.swapped.slots, self.swapped.slots.shared
        slots.is_gradient, slots.shared = False, self.shared
        try:
            yield
        finally:
            slots.is_gradient, slots.shared = True, shared
            for variable, adjoint in zip(self.variables, adjoints, strict=True):
                variable.adj_value, variable.tlm_value, variable.is_control_dependent = adjoint, None, False
            for block, state in zip(self.stock, states, strict=True):
                block.adj_state = state

    def run(self, changes: Sequence[Taped | Array] | None, at_terms: Visit, goes_back: bool) -> list[Any]:
        """Forwards with the tangents of these `changes`, if any. What `at_terms` adds to the adjoints may then go back.

        Returns the controls' adjoints, with `None` for zero. Those of the controls that are not `shared` are arrays.
        """

        def forwards(block: Any) -> None:
            if changes and id(block) in self.swept:
                block.evaluate_tlm(markings=True)
            for term in self.terms.get(id(block), ()):
                at_terms(term)
            for variable in self.last_read.get(id(block), ()):
                variable.tlm_value = None

        def backwards(block: Any) -> None:
            if id(block) in self.swept:
                block.evaluate_adj(markings=True)

        with self._aside():
            for control, change in zip(self.controls, changes or (), strict=False):
                control.tlm_value = change
            if self.replays:
                self._by_schedule(forwards, backwards if goes_back else None)
            else:
                for block in self.blocks:
                    forwards(block)
                for block in reversed(self.blocks) if goes_back else ():
                    backwards(block)
            return [each.adj_value for each in self.controls]

    def hessian(self, changes: Sequence[Taped | Array]) -> list[Any]:
        """The exact action, after a gradient, if there is no `stock` block. pyadjoint's own sweep costs twice as much."""
        for variable in self.variables:
            variable.hessian_value = None
        with self._aside():
            for control, change in zip(self.controls, changes, strict=True):
                control.tlm_value = change
            for block in self.blocks:
                if id(block) in self.swept:
                    block.evaluate_tlm()
            for block in reversed(self.blocks):
                for term in self.terms.get(id(block), ()):
                    cast(IntegralTerm, term).add_hessian()
                if id(block) in self.swept:
                    block.evaluate_hessian()
            found = [each.hessian_value for each in self.controls]
            for control in self.controls:
                control.hessian_value = None
            return found

    def _by_schedule(self, forwards: Visit, backwards: Visit | None) -> None:
        functional, tape = self.functional, self.functional.tape
        replay_visiting(functional, self.swapped, forwards)
        if backwards:
            with tape.marked_functional_dependencies(functional.functional), functional.marked_controls():
                self.swapped.schedule.sweep(lambda: tape.evaluate_adj(markings=True), backwards=backwards)

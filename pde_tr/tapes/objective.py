"""A tape's objective as a sum of terms: which are squares, and which contain the controls alone."""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

from pyadjoint import Block, ReducedFunctional
from pyadjoint.adjfloat import AdjFloatExprBlock
from pyadjoint.block_variable import BlockVariable

from pde_tr.backend.internals.tapes import symbolic_of
from pde_tr.optimize.vectors import Array
from pde_tr.tapes.assignments import Assignment
from pde_tr.tapes.solve import Solve
from pde_tr.tapes.squares import IntegrandPart
from pde_tr.tapes.stand_ins import Assembly, InterpolationBlock, Passive, scaled
from pde_tr.tapes.swap import SwappedTape


@dataclass(frozen=True)
class IntegralTerm:
    block: Assembly
    weight: float
    summands: tuple[IntegrandPart, ...]

    @property
    def sources(self) -> list[BlockVariable]:
        read = frozenset().union(*(each.variables for each in self.summands))
        return [source for source, variable in self.block.pairs if variable in read]

    @property
    def is_at_points(self) -> bool:
        return bool(self.block.template.term.form.ufl_domain().topological_dimension == 0)

    def add_curvature(self) -> None:
        """To the adjoints of its sources, along their tangents."""
        block = self.block
        if block.aim():
            block.load()
            for source, variable in block.pairs:
                action = block.template.summands.gauss_newton(self.summands, variable)
                block.slots.add(source, "adj_value", scaled(self.weight, action))

    def add_hessian(self) -> None:
        """The same with the whole integral's second derivative, to the second-order adjoints."""
        block = self.block
        if block.aim():
            block.load()
            for source, variable in block.pairs:
                block.slots.add(source, "hessian_value", scaled(self.weight, block.template.term.hessian(variable)))


@dataclass(frozen=True)
class SquaredNumber:
    block: Block
    weight: float
    number: BlockVariable

    @property
    def sources(self) -> list[BlockVariable]:
        return [self.number]

    def add_curvature(self) -> None:
        self.number.add_adj_output(2 * self.weight * float(self.number.tlm_value or 0.0))


TapedTerm = IntegralTerm | SquaredNumber


class TapedObjective:
    def __init__(self, swapped: SwappedTape, terms: Sequence[TapedTerm]) -> None:
        self.swapped, self.terms = swapped, terms

    @classmethod
    def of(cls, functional: ReducedFunctional, swapped: SwappedTape) -> "TapedObjective | None":
        """`None` unless it is a sum, with fixed weights, of integrals and of squares of numbers."""
        weights, terms = defaultdict[BlockVariable, float](float), list[TapedTerm]()
        weights[functional.functional.block_variable] = float(functional.scale)
        for block in reversed(swapped.blocks):
            outputs = [each for each in block.get_outputs() if each in weights and id(each) not in swapped.controls]
            if not outputs:
                continue
            weight, inputs = weights.pop(outputs[0]), block.get_dependencies()
            if isinstance(block, Assembly):
                reached = {variable for _, variable in block.pairs}
                summands = tuple(each for each in block.template.summands.all if each.variables & reached)
                terms.append(IntegralTerm(block, weight, summands))
                continue
            if type(block) is not AdjFloatExprBlock:
                return None
            varying = tuple(index for index, each in enumerate(inputs) if id(each) in swapped.reached)
            values = [float(each.saved_output) for each in inputs]
            if _is_linear(*symbolic_of(block), varying):
                for index in varying:
                    weights[inputs[index]] += float(
                        block.evaluate_adj_component(values, [weight], inputs[index], index)
                    )
            elif len({inputs[index] for index in varying}) == 1 and _is_square(
                *symbolic_of(block), varying, tuple(values)
            ):
                terms.append(SquaredNumber(block, weight, inputs[varying[0]]))
            else:
                return None
        return cls(swapped, terms[::-1])

    @cached_property
    def of_controls(self) -> dict[int, frozenset[Hashable]]:
        """The fields, by id, that take no more than assignments, interpolations and projections of the controls.

        Each has the projections that lead to it. One that comes twice is a step of an explicit scheme.
        """
        swapped = self.swapped
        found: dict[int, frozenset[Hashable]] = dict.fromkeys(swapped.controls, frozenset())
        for block in swapped.blocks:
            inputs = [id(each) for each in block.get_dependencies() if id(each) in swapped.reached]
            if not inputs or not all(each in found for each in inputs):
                continue
            passed = frozenset().union(*(found[each] for each in inputs))
            if isinstance(block, Solve) and block.template not in passed and block.template.is_projection:
                found[id(block.output)] = passed | {block.template}
            elif isinstance(block, Assignment | InterpolationBlock | Passive):
                found[id(block.get_outputs()[0])] = passed
        return found

    def _is_own(self, term: IntegralTerm, summand: IntegrandPart) -> bool:
        sources = [source for source, variable in term.block.pairs if variable in summand.variables]
        return not term.is_at_points and all(id(each) in self.of_controls for each in sources)

    @cached_property
    def regularisers(self) -> list[IntegralTerm]:
        """The terms of the controls alone. One that each step of a loop adds anew is taken once."""
        found: dict[Hashable, IntegralTerm] = {}
        for term in self.terms:
            if isinstance(term, IntegralTerm) and (
                own := tuple(each for each in term.summands if self._is_own(term, each))
            ):
                key = own, tuple(IntegralTerm(term.block, 1.0, own).sources)
                earlier = found.get(key, IntegralTerm(term.block, 0.0, own))
                found[key] = IntegralTerm(earlier.block, earlier.weight + term.weight, own)
        return list(found.values())

    @cached_property
    def misfits(self) -> list[TapedTerm]:
        """All the other terms."""
        found: list[TapedTerm] = []
        for term in self.terms:
            if isinstance(term, SquaredNumber):
                found.append(term)
            elif rest := tuple(each for each in term.summands if not self._is_own(term, each)):
                found.append(IntegralTerm(term.block, term.weight, rest))
        return found

    def match(self, observed: Mapping[BlockVariable, Array]) -> bool:
        """Let the misfits see these values of their fields at the present point. Returns whether that changes any.

        A coarse level would otherwise fit the control to its own error, most of which is the same at every control.
        """
        slots, is_changed = self.swapped.slots, False
        for term in self.misfits if self.is_sum_of_squares else ():
            if isinstance(term, IntegralTerm):
                states = [each for each in term.sources if each in observed and id(each) not in self.of_controls]
                term.block.offsets = {each: observed[each] - slots.value(each) for each in states}
                is_changed |= any(each.any() for each in term.block.offsets.values())
        return is_changed

    @cached_property
    def is_sum_of_squares(self) -> bool:
        """Apart from its regularisers."""
        summands = (each for term in self.misfits if isinstance(term, IntegralTerm) for each in term.summands)
        is_positive = bool(self.misfits) and all(term.weight >= 0 for term in self.misfits)
        return is_positive and all(each.is_square for each in summands)


@cache
def _is_linear(expression: Any, symbols: tuple[Any, ...], varying: tuple[int, ...]) -> bool:
    own = {symbols[index] for index in varying}
    return all(own.isdisjoint(expression.diff(each).free_symbols) for each in own)


def _is_square(expression: Any, symbols: tuple[Any, ...], varying: tuple[int, ...], values: tuple[float, ...]) -> bool:
    """Of one number, which may be both operands."""
    base = symbols[varying[0]]
    fixed = [int(value) if value.is_integer() else value for value in values]
    return _equals_square(
        expression, base, tuple((each, base if i in varying else fixed[i]) for i, each in enumerate(symbols))
    )


@cache
def _equals_square(expression: Any, base: Any, substitutions: tuple[tuple[Any, Any], ...]) -> bool:
    return bool(expression.subs(substitutions) == base**2)

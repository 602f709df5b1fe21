"""The stand-ins for assignments, and for the blocks that split and join mixed `Function`s."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable
from ufl import classes

from pde_tr.backend.interface import is_component
from pde_tr.fem.nodal import add, is_nodal, or_zeros
from pde_tr.optimize.vectors import Array
from pde_tr.problem.expressions import is_number_space
from pde_tr.problem.types import Expr, FunctionSpace
from pde_tr.tapes.blocks import are_close
from pde_tr.tapes.slots import Slots
from pde_tr.tapes.stand_ins import Linear, scaled

Weights = dict[BlockVariable | None, np.float64]
"""Of the fields in an affine combination. That of `None` is its offset."""


class Assignment(Linear):
    def __init__(self, stock: Block, slots: Slots) -> None:
        super().__init__(stock, slots)
        (self.output,) = stock.get_outputs()
        if not all(is_plain_function(each.output) for each in [self.output, *self._fields()]):
            raise NotImplementedError
        self.layout = slots.layout(self.output)

    def _fields(self) -> list[BlockVariable]:
        return [each for each in self.get_dependencies() if isinstance(each.output, fd.Function | fd.Cofunction)]

    def _apply(self, read: Callable[[BlockVariable], Array | None]) -> Array | None:
        """Its linear part. `None` stands for zero."""
        raise NotImplementedError

    def value(self) -> Array:
        return or_zeros(self._apply(self.slots.value), self.layout.size)

    def agrees(self) -> bool:
        return are_close(self.layout.comm, self.value(), self.slots.value(self.output))

    def recompute(self, markings: bool = False) -> None:
        self.slots.store(self.output, self.value())

    def evaluate_tlm(self, markings: bool = False) -> None:
        self.slots.add(self.output, "tlm_value", self._apply(lambda each: self.slots.read(each, "tlm_value")))


class Combination(Assignment):
    """Of fields, whose weights are numbers that no control reaches. Any other raises `NotImplementedError`."""

    def __init__(self, stock: Block, slots: Slots) -> None:
        super().__init__(stock, slots)
        self.weights = self._weights()
        if self.weights.get(None) and not all(map(is_nodal, self.layout.space)):
            raise NotImplementedError

    @np.errstate(all="ignore")  # before a replay, a tape with checkpoints may not hold the numbers
    def _weights(self) -> Weights:
        sources = self.get_dependencies()
        if self.stock.expr is None:
            return self._terminal(sources[0])
        return _affine(self.stock.expr, {id(each.output): self._terminal(each) for each in sources})

    def _terminal(self, variable: BlockVariable) -> Weights:
        given = variable.output
        is_function = isinstance(given, fd.Function)
        if is_function and is_same_space(given.function_space(), self.layout.space):
            if id(variable) in self.slots.reached or given.ufl_shape or not is_number_space(self.layout.space):
                return {variable: np.float64(1)}
        elif id(variable) in self.slots.reached or getattr(given, "ufl_shape", None):
            raise NotImplementedError
        if not (is_number_space(given.function_space()) if is_function else isinstance(given, fd.Constant | float)):
            raise NotImplementedError
        return {None: self.slots.number(variable)}

    def _apply(self, read: Callable[[BlockVariable], Array | None]) -> Array | None:
        return add(*(scaled(weight, read(each)) for each, weight in self.weights.items() if each is not None))

    def value(self) -> Array:
        if len(self.get_dependencies()) > 1 or None in self.weights:
            self.weights = self._weights()
        return super().value() + self.weights[None] if None in self.weights else super().value()

    def _transpose(self, slot: str) -> None:
        if (values := self.slots.take(self.output, slot)) is not None:
            for variable, weight in self.weights.items():
                if variable is not None and id(variable) in self.slots.reached:
                    self.slots.add(variable, slot, scaled(weight, values))


def _affine(node: Expr, terminals: dict[int, Weights]) -> Weights:
    if id(node) in terminals:
        return terminals[id(node)]
    if isinstance(node, classes.RealValue | classes.Zero):
        return {None: np.float64(0 if isinstance(node, classes.Zero) else float(node))}
    if isinstance(node, classes.Indexed | classes.ComponentTensor):  # a number times a vector
        operand, indices = node.ufl_operands
        if len(indices) == 1 and isinstance(indices[0], classes.Index):
            return _affine(operand, terminals)
    if not isinstance(node, classes.Sum | classes.Product | classes.Division | classes.Power):
        raise NotImplementedError
    one, other = (_affine(each, terminals) for each in node.ufl_operands)
    if isinstance(node, classes.Sum):
        return {key: np.float64(one.get(key, 0) + other.get(key, 0)) for key in one | other}
    if isinstance(node, classes.Product) and list(one) == [None]:
        one, other = other, one
    if list(other) != [None] or (isinstance(node, classes.Power) and list(one) != [None]):
        raise NotImplementedError
    operation = (
        np.power
        if isinstance(node, classes.Power)
        else np.divide
        if isinstance(node, classes.Division)
        else np.multiply
    )
    return {key: operation(weight, other[None]) for key, weight in one.items()}


class Subfunction(Assignment):
    def __init__(self, stock: Block, slots: Slots) -> None:
        super().__init__(stock, slots)
        (self.whole,) = stock.get_dependencies()
        self.part, self.size = (layout := slots.layout(self.whole)).parts[stock.sub_idx], layout.size

    def _apply(self, read: Callable[[BlockVariable], Array | None]) -> Array | None:
        return None if (whole := read(self.whole)) is None else whole[self.part]

    def _transpose(self, slot: str) -> None:
        if (values := self.slots.take(self.output, slot)) is not None:
            whole = np.zeros(self.size)
            whole[self.part] = values
            self.slots.add(self.whole, slot, whole)


class Merge(Assignment):
    """One field of a mixed `Function` is replaced."""

    def __init__(self, stock: Block, slots: Slots) -> None:
        super().__init__(stock, slots)
        (self.field, self.whole), self.part = stock.get_dependencies(), self.layout.parts[stock.sub_idx]

    def _apply(self, read: Callable[[BlockVariable], Array | None]) -> Array | None:
        field, whole = read(self.field), read(self.whole)
        if field is None and whole is None:
            return None
        merged = or_zeros(whole, self.layout.size).copy()
        merged[self.part] = 0.0 if field is None else field
        return merged

    def _transpose(self, slot: str) -> None:
        if (values := self.slots.take(self.output, slot)) is not None:
            rest = values.copy()
            rest[self.part] = 0.0
            for variable, own in ((self.field, values[self.part]), (self.whole, rest)):
                self.slots.add(variable, slot, own if id(variable) in self.slots.reached else None)


def is_plain_function(value: object) -> bool:
    return type(value) is fd.Function and not is_component(value)


def is_same_space(one: FunctionSpace, other: FunctionSpace) -> bool:
    """A field of a mixed space is laid out as that space alone."""
    if one is other:
        return True
    outlines = [[(field.mesh(), field.ufl_element(), field.boundary_set) for field in each] for each in (one, other)]
    return outlines[0] == outlines[1]

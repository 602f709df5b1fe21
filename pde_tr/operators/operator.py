"""A map of the variables with its derivatives, and the chain rule through such maps."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, Protocol

from pde_tr.fem.forms import Variable
from pde_tr.fem.nodal import add
from pde_tr.optimize.vectors import Array

Partials = Callable[[Variable], Array | None]
"""A number's partial derivative by each variable. `None` stands for zero."""


class Operator(Protocol):
    """Everything is at the variables' present values, and along their present changes."""

    def value(self) -> Array: ...

    def tangent(self) -> Array: ...

    def adjoint(self, variable: Variable, weights: Array) -> Array | None:
        """The derivative by the variable of the weighted sum of the values."""

    def second_adjoint(self, variable: Variable, weights: Array) -> Array | None:
        """The change of `adjoint` at fixed weights."""


class Composition:
    """Operators whose values are further variables, its `outputs`. Each may read the outputs before its own."""

    def __init__(self, parts: Sequence[tuple[Variable, Operator]]) -> None:
        self.outputs, self.operators = [each for each, _ in parts], [each for _, each in parts]

    def append(self, output: Variable, operator: Operator) -> None:
        self.outputs.append(output)
        self.operators.append(operator)

    def __bool__(self) -> bool:
        return bool(self.outputs)

    def __iter__(self) -> Iterator[tuple[Variable, Operator]]:
        return zip(self.outputs, self.operators, strict=True)

    def write_values(self) -> None:
        for output, operator in self:
            output.value.write(operator.value())

    def write_tangents(self) -> None:
        for output, operator in self:
            output.change.write(operator.tangent())

    def adjoint(
        self, inputs: Sequence[Variable], weights: Partials, slopes: Partials | None = None
    ) -> list[Array | None]:
        """What the `weights` of the outputs add to the derivative by each input.

        With `slopes`, the weights are the changes of those, and the operators' own curvature counts.
        """
        sums = {each: weights(each) for each in self.outputs}
        first = {each: slopes(each) for each in self.outputs} if slopes else {}
        for index, (output, operator) in reversed(list(enumerate(self))):
            weight, slope = sums[output], first.get(output)
            for source in [*inputs, *self.outputs[:index]]:
                if weight is not None:
                    sums[source] = add(sums.get(source), operator.adjoint(source, weight))
                if slope is not None:
                    sums[source] = add(sums.get(source), operator.second_adjoint(source, slope))
                    if source in first:
                        first[source] = add(first[source], operator.adjoint(source, slope))
        return [sums.get(each) for each in inputs]


class Chained(Operator):
    """An operator with values in a `space`, which takes the outputs of a composition for more variables."""

    def __init__(self, outer: Any, inner: Composition) -> None:
        self.outer: Operator = outer
        self.inner, self.space = inner, outer.space

    def value(self) -> Array:
        self.inner.write_values()
        return self.outer.value()

    def tangent(self) -> Array:
        self.inner.write_values()
        self.inner.write_tangents()
        return self.outer.tangent()

    def adjoint(self, variable: Variable, weights: Array) -> Array | None:
        self.inner.write_values()
        slopes = partial(self.outer.adjoint, weights=weights)
        return add(slopes(variable), *self.inner.adjoint([variable], slopes))

    def second_adjoint(self, variable: Variable, weights: Array) -> Array | None:
        self.inner.write_values()
        self.inner.write_tangents()
        slopes, changes = (partial(each, weights=weights) for each in (self.outer.adjoint, self.outer.second_adjoint))
        return add(changes(variable), *self.inner.adjoint([variable], changes, slopes))

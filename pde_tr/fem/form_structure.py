"""Forms that differ only in their data, and the one form that stands for them all."""

from collections.abc import Callable, Hashable, Sequence
from functools import cache
from typing import Any

import firedrake as fd
import ufl
from ufl import classes
from ufl.corealg.multifunction import MultiFunction

from pde_tr.problem.types import Expr, Symbolic

Namer = Callable[[Expr], Hashable]


def structure_of(value: Symbolic, name: Namer) -> Hashable:
    """Equal for two forms or expressions that are the same but for the data that `name` does not tell apart."""
    indices: dict[int, int] = {}
    numbers: dict[Hashable, int] = {}
    seen: dict[int, int] = {}

    def number(node: Expr) -> int:
        if id(node) not in seen:
            seen[id(node)] = numbers.setdefault(key(node), len(numbers))
        return seen[id(node)]

    def key(node: Expr) -> Hashable:
        if isinstance(node, classes.MultiIndex):
            return tuple(
                str(each) if isinstance(each, classes.FixedIndex) else indices.setdefault(each.count(), len(indices))
                for each in node
            )
        if isinstance(node, classes.Power) and isinstance(node.ufl_operands[1], classes.ScalarValue):
            return "power", number(node.ufl_operands[0]), float(node.ufl_operands[1])  # it decides the quadrature
        if isinstance(node, classes.ScalarValue | fd.Constant | fd.Function):
            return "data", name(node)
        if isinstance(node, classes.Zero):
            return "zero", node.ufl_shape, node.ufl_index_dimensions
        return (type(node), *map(number, node.ufl_operands)) if node.ufl_operands else node

    if not isinstance(value, ufl.Form):
        return number(value), tuple(numbers)
    return tuple(
        (
            each.integral_type(),
            each.subdomain_id(),
            each.ufl_domain(),
            repr(each.metadata()),
            id(each.subdomain_data()),
            number(each.integrand()),
        )
        for each in value.integrals()
    ), tuple(numbers)


def identity_of(value: Symbolic) -> Hashable:
    """UFL's own equality tells apart two copies whose summation indices have other numbers."""
    return structure_of(value, lambda node: node)


def merged(values: Sequence[Symbolic], slot: Callable[[tuple[Expr, ...]], Expr]) -> Any:
    """Of forms or expressions with one structure. Where their data differ, it has what `slot` gives for those."""
    nodes: dict[int, Expr] = {}

    @cache
    def merge(ids: tuple[int, ...]) -> Expr:
        first = (group := tuple(nodes[each] for each in ids))[0]
        if isinstance(first, classes.ScalarValue | fd.Constant | fd.Function):
            return first if all(each is first or each == first for each in group) else slot(group)
        operands = [of(each) for each in zip(*(node.ufl_operands for node in group), strict=True)]
        return MultiFunction.reuse_if_untouched(None, first, *operands)

    def of(group: Sequence[Expr]) -> Expr:
        nodes.update((id(each), each) for each in group)
        return merge(tuple(map(id, group)))

    if not isinstance(values[0], ufl.Form):
        return of(values)
    groups = zip(*(form.integrals() for form in values), strict=True)
    return ufl.Form([group[0].reconstruct(of([each.integrand() for each in group])) for group in groups])

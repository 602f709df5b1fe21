"""Splits a form into the part that can be projected once, and the part that must be sampled."""

from collections.abc import Sequence
from enum import IntEnum

import firedrake as fd
import ufl
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering

from pde_tr.problem.types import Expr

LINEAR_IN_FIRST = (classes.Indexed, classes.ComponentTensor, classes.IndexSum, classes.Restricted, classes.Grad)


class Kind(IntEnum):
    fixed = 0
    timed = 1
    linear = 2
    other = 3

    def times(self, other: "Kind") -> "Kind":
        low, high = sorted((self, other))
        return Kind.other if low > Kind.fixed and high > Kind.timed else high


def split_form(
    form: ufl.Form, unknowns: Sequence[fd.Function], clocks: Sequence[fd.Constant]
) -> tuple[ufl.Form, ufl.Form]:
    """The terms that are linear in the unknowns with fixed coefficients, and the other terms that contain them."""
    splitter = _Splitter(unknowns, clocks)
    parts = [(integral, splitter(integral.integrand())) for integral in form.integrals()]
    linear, other = (
        ufl.Form([integral.reconstruct(found[kind]) for integral, found in parts if kind in found])
        for kind in (Kind.linear, Kind.other)
    )
    return linear, other


def is_affine(expression: Expr, unknowns: Sequence[fd.Function], clocks: Sequence[fd.Constant]) -> bool:
    """In the unknowns, with fixed coefficients."""
    lowered = apply_algebra_lowering(expression)
    return Kind.other not in _Splitter(unknowns, clocks)(lowered)


class _Splitter:
    def __init__(self, unknowns: Sequence[fd.Function], clocks: Sequence[fd.Constant]) -> None:
        terminals = {**dict.fromkeys(clocks, Kind.timed), **dict.fromkeys(unknowns, Kind.linear)}
        self.known: dict[Expr, dict[Kind, Expr]] = {terminal: {kind: terminal} for terminal, kind in terminals.items()}

    def __call__(self, node: Expr) -> dict[Kind, Expr]:
        if node not in self.known:
            parts = self._split(node)
            self.known[node] = parts if len(parts) > 1 else {next(iter(parts)): node}
        return self.known[node]

    def _split(self, node: Expr) -> dict[Kind, Expr]:
        operands = [self(each) for each in node.ufl_operands]
        kinds = {kind for parts in operands for kind in parts}
        if kinds <= {Kind.fixed, Kind.timed}:
            return {max(kinds, default=Kind.fixed): node}
        if isinstance(node, classes.Sum):
            return _summed([each for parts in operands for each in parts.items()])
        if isinstance(node, LINEAR_IN_FIRST):
            return {kind: type(node)(part, *node.ufl_operands[1:]) for kind, part in operands[0].items()}
        if isinstance(node, classes.ListTensor):
            pairs = list(zip(operands, node.ufl_operands, strict=True))
            return {
                kind: classes.ListTensor(*(parts.get(kind, 0 * whole) for parts, whole in pairs))
                for kind in sorted(kinds)
            }
        if isinstance(node, classes.Product) or (isinstance(node, classes.Division) and max(operands[1]) <= Kind.timed):
            first, second = (parts.items() for parts in operands)
            return _summed([(one.times(two), type(node)(a, b)) for one, a in first for two, b in second])
        return {Kind.other: node}


def _summed(terms: list[tuple[Kind, Expr]]) -> dict[Kind, Expr]:
    sums: dict[Kind, Expr] = {}
    for kind, term in terms:
        sums[kind] = sums[kind] + term if kind in sums else term
    return sums

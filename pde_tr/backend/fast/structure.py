"""A form or an expression taken apart into its structure, which holds no mesh and no data, and its leaves."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import classes

from pde_tr.problem.types import Expr, Symbolic

PLAIN = (bool, int, float, str, type(None), np.integer, np.floating)
LEAVES = (fd.Function, fd.Constant, classes.Argument, classes.Label)
KEPT_AS = "pde_tr structure"  # in the dictionary that a form has for such things


class HiddenState(Exception):
    """Something has more to it than its type and its operands, as an `Interpolate` or a `subdomain_data` has."""


@dataclass(frozen=True)
class Structure:
    """Two are equal only if the one form is the other with other leaves and other summation indices."""

    nodes: tuple[Any, ...]
    """Each after its operands. They refer to nodes, leaves and indices by place."""
    integrals: tuple[Any, ...] | None


@dataclass(frozen=True)
class Parts:
    structure: Structure
    leaves: Sequence[Any]
    """Meshes, `Function`s, `Constant`s, arguments and the labels of variables."""
    indices: Sequence[int]
    """The counts of the summation indices."""


def _types(value: object) -> object:
    """Python takes 1, 1.0 and `True` for one key."""
    if not isinstance(value, (*PLAIN, tuple)):
        raise HiddenState
    return tuple(map(_types, value)) if isinstance(value, tuple) else type(value)


@cache
def _slots_of(kind: Any) -> tuple[bool, tuple[str, ...]]:
    """Whether an operator stores its free indices, and what else it stores."""
    found = [vars(base).get("__slots__", ()) for base in kind.__mro__]
    names = {name for each in found for name in ([each] if isinstance(each, str) else each)}
    own = names - {"__weakref__", "_hash", "ufl_operands", "ufl_free_indices"}
    if kind.__dictoffset__ or not issubclass(kind, classes.Operator) or (own and kind not in classes.all_ufl_classes):
        raise HiddenState
    return "ufl_free_indices" in names, tuple(sorted(own))


class _Reader:
    def __init__(self) -> None:
        self.nodes: dict[object, int] = {}
        self.seen: dict[int, int] = {}
        self.leaves: dict[Hashable, tuple[int, Any]] = {}
        self.indices: dict[int, int] = {}

    def leaf(self, leaf: Any) -> int:
        return self.leaves.setdefault(identity(leaf), (len(self.leaves), leaf))[0]

    def mesh(self, mesh: Any) -> int:
        if not isinstance(mesh, fd.MeshGeometry):
            raise HiddenState
        return self.leaf(mesh)

    def index(self, count: int) -> int:
        return self.indices.setdefault(count, len(self.indices))

    def node(self, root: Expr) -> int:
        seen, nodes, stack = self.seen, self.nodes, [root]
        while stack:
            node = stack.pop()
            if id(node) in seen:
                continue
            if not isinstance(node, classes.Expr):
                raise HiddenState
            operands = tuple([seen.get(id(each)) for each in node.ufl_operands])
            if None in operands:
                stack += [node, *node.ufl_operands]
            elif node._ufl_is_terminal_:
                seen[id(node)] = nodes.setdefault(self._terminal(node), len(nodes))
            else:
                kind: Any = type(node)
                has_indices, names = _slots_of(kind)
                free = tuple(map(self.index, node.ufl_free_indices)) if has_indices else None
                entry = kind, operands, free, tuple([(name, getattr(node, name)) for name in names])
                seen[id(node)] = nodes.setdefault(entry, len(nodes))
        return seen[id(root)]

    def _terminal(self, node: Expr) -> object:
        kind = type(node)
        if isinstance(node, LEAVES):
            return None, self.leaf(node)
        if kind is classes.MultiIndex:
            return kind, tuple(~self.index(i.count()) if isinstance(i, classes.Index) else int(i) for i in node)
        if kind is classes.Zero:
            return kind, (node.ufl_shape, tuple(map(self.index, node.ufl_free_indices)), node.ufl_index_dimensions)
        if kind in (classes.IntValue, classes.FloatValue):
            return kind, node.value()
        if kind in (classes.Identity, classes.PermutationSymbol):
            return kind, node.ufl_shape[0]
        if isinstance(node, classes.GeometricQuantity) and kind in classes.all_ufl_classes:
            return kind, self.mesh(node._domain)
        raise HiddenState

    def integral(self, integral: ufl.Integral) -> object:
        if integral.subdomain_data() is not None or integral.extra_domain_integral_type_map():
            raise HiddenState
        measure = integral.integral_type(), integral.subdomain_id(), tuple(integral.metadata().items())
        return self.node(integral.integrand()), self.mesh(integral.ufl_domain()), measure, _types(measure)


def identity(leaf: Any) -> Hashable:
    """Equal arguments are one, whichever object stands for them."""
    return leaf if isinstance(leaf, classes.Argument | classes.Label) else id(leaf)


def is_put_together(form: Symbolic) -> bool:
    """Firedrake hands a form's dictionary on to its expanded copy, so the entry says whose it is."""
    return isinstance(form, ufl.Form) and form._cache.get(KEPT_AS, [None])[0] is form.integrals()


def taken_apart(value: Symbolic) -> Parts:
    reader, integrals = _Reader(), None
    if not isinstance(value, ufl.Form):
        reader.node(value)
    elif is_put_together(value):
        return value._cache[KEPT_AS][1]
    else:
        integrals = tuple(map(reader.integral, value.integrals()))
    leaves = [leaf for _, leaf in reader.leaves.values()]
    return Parts(Structure(tuple(reader.nodes), integrals), leaves, list(reader.indices))


def put_together(parts: Parts) -> Symbolic:
    """The leaves and the indices must be in the order of age that the original's had, since UFL sorts by that."""
    nodes: list[Expr] = []
    indices, node_at = parts.indices, nodes.__getitem__
    for entry in parts.structure.nodes:
        if len(entry) == 2:
            nodes.append(_terminal(entry[0], entry[1], parts))
            continue
        kind, operands, free, state = entry
        node = object.__new__(kind)  # its constructor would check, sort and simplify it again
        node._hash, node.ufl_operands = None, tuple(map(node_at, operands))
        if free is not None:
            node.ufl_free_indices = free and tuple([indices[each] for each in free])
        for name, value in state:
            setattr(node, name, value)
        nodes.append(node)
    return nodes[-1] if parts.structure.integrals is None else _form(nodes, parts)


def _terminal(kind: Any, value: Any, parts: Parts) -> Expr:
    if kind is None:
        return parts.leaves[value]
    if kind is classes.MultiIndex:
        return kind(tuple(classes.Index(parts.indices[~i]) if i < 0 else classes.FixedIndex(i) for i in value))
    if kind is classes.Zero:
        return kind(value[0], tuple(parts.indices[each] for each in value[1]), value[2])
    return kind(parts.leaves[value] if issubclass(kind, classes.GeometricQuantity) else value)


def _form(nodes: Sequence[Expr], parts: Parts) -> ufl.Form:
    form = ufl.Form([])  # given the integrals, it would hash and search all their nodes
    form._integrals = tuple(
        ufl.Integral(nodes[root], kind, parts.leaves[mesh], label, dict(metadata), None)
        for root, mesh, (kind, label, metadata), _ in parts.structure.integrals or ()
    )
    form._cache[KEPT_AS], form._base_form_operators = (form.integrals(), parts), ()
    arguments = sorted((each for each in parts.leaves if isinstance(each, classes.Argument)), key=fd.Argument.number)
    if len({each.number() for each in arguments}) == len(arguments):  # else UFL has its say when it is asked
        functions = [each for each in parts.leaves if isinstance(each, fd.Function)]
        geometry = [each for each in nodes if isinstance(each, classes.GeometricQuantity)]
        form._arguments, form._coefficients = tuple(arguments), tuple(sorted(functions, key=fd.Function.count))
        form._geometric_quantities = sorted(geometry, key=lambda each: (each.name, each._domain.ufl_id()))
    return form

"""What is derived from a form is derived once, and then serves every form of that structure, on any mesh.

A result depends only on the operands, never on whether it was found here. So ranks that have different entries still
get the same forms, and nothing here is collective.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import lru_cache, partial, wraps
from typing import Any, ParamSpec, TypeVar

import firedrake as fd
import ufl
from ufl import classes

from pde_tr.backend.fast.structure import PLAIN, HiddenState, Parts, Structure, identity, put_together, taken_apart

P = ParamSpec("P")
T = TypeVar("T")
KEPT = 1024  # derivations: an adaptive run in time has a few hundred, of some ten kilobytes each


def once_for_each_structure(derive: Callable[P, T]) -> Callable[P, T]:
    @wraps(derive)
    def recall(*operands: P.args, **named: P.kwargs) -> T:
        try:
            call = _Call((operands, named))
        except HiddenState:
            return derive(*operands, **named)
        entry = _entry(derive, call.key)
        if not entry:
            result = derive(*operands, **named)
            try:
                entry.append(call.recorded(result))
            except HiddenState:
                return result
        return entry[0](call)

    return recall


@lru_cache(KEPT)
def _entry(derive: Callable[..., Any], key: Hashable) -> list[Callable[["_Call"], Any]]:
    return []


class _Call:
    """The operands of a derivation, as a key and as the leaves and indices that the key leaves open."""

    def __init__(self, operands: object) -> None:
        self.places: dict[Hashable, int] = {}
        self.leaves: list[Any] = []
        self.indices: list[int] = []
        structures = self._key(operands)
        spaces = {id(space): space for space in map(_space_of, self.leaves) if space is not None}
        on = {key: [self._place(mesh) for mesh in space.ufl_domain().meshes] for key, space in spaces.items()}
        meshes = [each for each in self.leaves if isinstance(each, fd.MeshGeometry)]
        numbers = dict.fromkeys(meshes, 0)
        named = {key: (str(space._ufl_signature_data_(numbers)), *on[key]) for key, space in spaces.items()}
        leaves = [(type(each), named.get(id(_space_of(each))), _details(each, numbers)) for each in self.leaves]
        self.key: Any = structures, tuple(leaves), _ranks(self.indices), *self._orders(meshes)
        self.indices = sorted(set(self.indices))
        if self.indices and classes.Index().count() < self.indices[-1]:
            raise HiddenState  # one was given its count, so new ones would not come after it

    def _place(self, leaf: Any) -> int:
        place = self.places.setdefault(identity(leaf), len(self.leaves))
        if place == len(self.leaves):
            self.leaves.append(leaf)
        return place

    def _key(self, value: Any) -> object:
        if isinstance(value, ufl.Form | classes.Expr):
            parts = taken_apart(value)
            self.indices += parts.indices
            return parts.structure, tuple(map(self._place, parts.leaves))
        if isinstance(value, fd.MeshGeometry):
            return self._place(value)
        if isinstance(value, list | tuple | Mapping):
            return type(value), *map(self._key, value.items() if isinstance(value, Mapping) else value)
        if isinstance(value, PLAIN):
            return type(value), value
        raise HiddenState

    def _orders(self, meshes: list[Any]) -> Iterable[Hashable]:
        """UFL sorts operands, and a kernel its arguments, by the leaves' ages or by how they print."""
        kinds = fd.Function, classes.Label, fd.Constant
        functions, labels, constants = ([each for each in self.leaves if isinstance(each, kind)] for kind in kinds)
        for group in (functions, labels, constants):
            counts = [each.count() for each in group]
            if len(set(counts)) < len(counts):
                raise HiddenState  # UFL takes them for one, although each has its own values
            yield _ranks(counts)
        yield _ranks([each.ufl_id() for each in meshes])
        for group in (constants, meshes):
            yield _ranks(list(map(repr, group))) if len(group) > 1 else ()

    def recorded(self, result: Any) -> Callable[["_Call"], Any]:
        """What makes the same result from the leaves of another call."""
        if isinstance(result, PLAIN):
            return lambda _: result
        if type(result) in (list, tuple):
            kind, makers = type(result), [self.recorded(each) for each in result]
            return _sequence(kind, makers)
        if not isinstance(result, ufl.Form | classes.Expr):
            raise HiddenState
        parts, old = taken_apart(result), set(self.indices)
        new = sorted(set(parts.indices) - old)
        if any(identity(each) not in self.places for each in parts.leaves) or (old and new and new[0] < max(old)):
            raise HiddenState  # they come from elsewhere than the operands
        place_of = {count: place for place, count in enumerate([*self.indices, *new])}
        leaves, indices = [self.places[identity(each)] for each in parts.leaves], [place_of[i] for i in parts.indices]
        return partial(_made, parts.structure, leaves, indices, len(new))


def _sequence(kind: Any, makers: list[Callable[[_Call], Any]]) -> Callable[[_Call], Any]:
    return lambda call: kind(make(call) for make in makers)


def _made(structure: Structure, leaves: list[int], indices: list[int], new: int, call: _Call) -> Any:
    counts = [*call.indices, *(classes.Index().count() for _ in range(new))]
    return put_together(Parts(structure, [call.leaves[each] for each in leaves], [counts[each] for each in indices]))


def _space_of(leaf: Any) -> Any:
    return leaf.ufl_function_space() if isinstance(leaf, classes.FormArgument) else None


def _details(leaf: Any, numbers: Mapping[Any, int]) -> Hashable:
    if isinstance(leaf, fd.MeshGeometry):
        return str(leaf._ufl_signature_data_(numbers))
    if isinstance(leaf, classes.Argument):
        return leaf.number(), leaf.part()
    return leaf.ufl_shape if isinstance(leaf, fd.Constant) else None


def _ranks(values: list[Any]) -> tuple[int, ...]:
    rank = {value: place for place, value in enumerate(sorted(set(values)))}
    return tuple(map(rank.__getitem__, values))

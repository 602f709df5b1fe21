"""The unknowns of a `Shape`."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any
from weakref import WeakValueDictionary

import firedrake as fd
import ufl

from pde_tr.errors import ProblemError
from pde_tr.problem.types import Mesh

Marker = int | str


class Displacement(fd.Function):
    """Of a mesh's nodes. No form names it, and every form on that mesh depends on it."""

    fixed: tuple[Marker, ...] = ()
    sliding: tuple[int, ...] = ()


_MADE: WeakValueDictionary[tuple[Mesh, frozenset[Marker], frozenset[Marker]], Displacement] = WeakValueDictionary()


def checked(mesh: Any, fixed: Any, sliding: Any) -> Displacement:
    """From the arguments of `Shape`. Equal shapes are one control, so each of several experiments may state its own."""
    if not isinstance(mesh, fd.MeshGeometry):
        raise ProblemError(
            f"Shape: mesh is a {type(mesh).__name__}. Give the state's mesh: in a function of the mesh, its argument."
        )
    if (
        mesh.extruded
        or mesh.topological_dimension != mesh.geometric_dimension
        or mesh.coordinates.ufl_element().sobolev_space != ufl.H1
    ):
        raise ProblemError(
            "Shape: an extruded or periodic mesh, or a surface in space, cannot be moved. Use a plain mesh of the "
            "domain, or describe the shape by a density."
        )
    fixed, sliding = _markers("fixed", fixed), _markers("sliding", sliding)
    if "on_boundary" in sliding:
        raise ProblemError('Shape: sliding has "on_boundary", which is not flat. Give the marker of each flat part.')
    if both := [each for each in sliding if each in fixed or "on_boundary" in fixed]:
        raise ProblemError(f"Shape: the boundary {both[0]} is both fixed and sliding. Name it in only one of the two.")
    if (found := _MADE.get(key := (mesh, frozenset(fixed), frozenset(sliding)))) is None:
        found = _MADE[key] = Displacement(mesh.coordinates.function_space(), name="displacement")
        found.fixed, found.sliding = fixed, tuple(map(int, sliding))
    return found


def _markers(name: str, given: Any) -> tuple[Marker, ...]:
    listed = (
        [] if given is None else list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    )
    for each in listed:
        if isinstance(each, bool) or not (
            isinstance(each, Integral) or (isinstance(each, str) and each == "on_boundary")
        ):
            raise ProblemError(f'Shape: {name} has {each!r}. Give markers as for ds, such as (1, 2), or "on_boundary".')
    return tuple(dict.fromkeys(each if isinstance(each, str) else int(each) for each in listed))

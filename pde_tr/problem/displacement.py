"""The unknowns of a `Shape`."""

from collections.abc import Collection, Iterable
from numbers import Integral
from typing import Any
from weakref import WeakValueDictionary

import firedrake as fd
import ufl

from pde_tr.errors import ProblemError
from pde_tr.problem.types import FunctionSpace, Mesh

Marker = int | str
ENDS = "bottom", "top"
"""Of an extruded mesh. Its "on_boundary" is only its sides."""


class Displacement(fd.Function):
    """Of a mesh's nodes. No form names it, and every form on that mesh depends on it."""

    fixed: tuple[Marker, ...] = ()
    sliding: tuple[Marker, ...] = ()


_MADE: WeakValueDictionary[tuple[Mesh, frozenset[Marker], frozenset[Marker]], Displacement] = WeakValueDictionary()


def is_periodic(mesh: Mesh) -> bool:
    return bool(mesh.coordinates.ufl_element().sobolev_space != ufl.H1)


def displacement_space(mesh: Mesh) -> FunctionSpace:
    """The coordinates of a periodic mesh jump at its seam. A displacement does not, so the periods stay."""
    return fd.VectorFunctionSpace(mesh, "CG", 1) if is_periodic(mesh) else mesh.coordinates.function_space()


def checked(mesh: Any, fixed: Any, sliding: Any) -> Displacement:
    """From the arguments of `Shape`. Equal shapes are one control, so each of several experiments may state its own."""
    if not isinstance(mesh, fd.MeshGeometry):
        raise ProblemError(
            f"Shape: mesh is a {type(mesh).__name__}. Give the state's mesh: in a function of the mesh, its argument."
        )
    if mesh.topological_dimension != mesh.geometric_dimension:
        raise ProblemError(
            "Shape: a surface in space cannot be moved. Mesh it as a thin solid, or make its height a control."
        )
    if is_periodic(mesh) and (mesh.extruded or mesh.coordinates.ufl_element().degree() > 1):
        raise ProblemError(
            "Shape: a periodic mesh that is extruded or curved cannot be moved. Use straight cells, in no layers."
        )
    if mesh.ufl_cell().cellname == "tetrahedron" and mesh.coordinates.ufl_element().degree() > 3:
        raise ProblemError("Shape: tetrahedra of degree 4 or more cannot be moved. Use degree 2 or 3.")
    names = ("on_boundary", *ENDS * mesh.extruded)
    fixed, sliding = _markers("fixed", fixed, names), _markers("sliding", sliding, names)
    if "on_boundary" in sliding:
        raise ProblemError('Shape: sliding has "on_boundary", which is not flat. Give the marker of each flat part.')
    if both := [each for each in sliding if is_among(each, fixed)]:
        raise ProblemError(f"Shape: the boundary {both[0]} is both fixed and sliding. Name it in only one of the two.")
    if (found := _MADE.get(key := (mesh, frozenset(fixed), frozenset(sliding)))) is None:
        found = _MADE[key] = Displacement(displacement_space(mesh), name="displacement")
        found.fixed, found.sliding = fixed, sliding
    return found


def is_among(part: object, markers: Collection[Marker]) -> bool:
    """Of a part of the boundary."""
    return part in markers or ("on_boundary" in markers and part not in ENDS)


def _markers(name: str, given: Any, names: Collection[str]) -> tuple[Marker, ...]:
    listed = (
        [] if given is None else list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    )
    for each in listed:
        if isinstance(each, bool) or not (isinstance(each, Integral) or (isinstance(each, str) and each in names)):
            raise ProblemError(f'Shape: {name} has {each!r}. Give markers as for ds, such as (1, 2), or "on_boundary".')
    return tuple(dict.fromkeys(each if isinstance(each, str) else int(each) for each in listed))

"""Where a mesh stands in its hierarchy, and what that takes when Firedrake lets a mesh belong to only one."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
from firedrake.mg.utils import get_level, set_level

from pde_tr.backend.interface import local_nodes, owned_cells, owned_nodes
from pde_tr.optimize.vectors import Array, Indices
from pde_tr.problem.types import FunctionSpace, Mesh

_FIRST_NUMBERS: WeakKeyDictionary[Mesh, int] = WeakKeyDictionary()
EXTRUDED_BELOW: WeakKeyDictionary[Mesh, Mesh] = WeakKeyDictionary()
"""For each extruded mesh that we have refined, the one that it came from. They form no hierarchy of Firedrake's."""


class Refinements(fd.HierarchyBase):
    """A hierarchy that we have refined ourselves."""

    straight: dict[int, Array]
    """By level, the coordinates before new vertices were moved onto a curved boundary."""


def level_of(mesh: Mesh) -> int:
    hierarchy, level = get_level(mesh)
    return 0 if hierarchy is None or _is_a_copy(mesh) else int(level)


def _is_a_copy(mesh: Mesh) -> bool:
    """Firedrake gives a mesh with other coordinates the level of the one whose topology it shares."""
    hierarchy, level = get_level(mesh)
    return hierarchy[level] is not mesh and mesh.topology is not mesh


def numbered_level(mesh: Mesh) -> int:
    """The level as users see it. A mesh that was saved or rebalanced has lost those below it, but keeps its number."""
    return level_of(mesh) + _FIRST_NUMBERS.get(meshes_up_to(mesh)[0], 0)


@contextmanager
def numbered_from(first: int, meshes: Sequence[Mesh]) -> Iterator[None]:
    """For a while: the meshes may be the user's."""
    roots = {meshes_up_to(each)[0]: number - level_of(each) for number, each in enumerate(meshes, first)}
    before = {each: _FIRST_NUMBERS.get(each, 0) for each in roots}
    _FIRST_NUMBERS.update(roots)
    try:
        yield
    finally:
        _FIRST_NUMBERS.update(before)


def number_as(mesh: Mesh, level: int) -> None:
    _FIRST_NUMBERS[mesh] = level


def layers_of(mesh: Mesh) -> int:
    return int(mesh.layers) - 1 if mesh.extruded else 1


def own_cell_count(mesh: Mesh) -> int:
    return owned_cells(mesh) * layers_of(mesh)


def cell_count(mesh: Mesh) -> int:
    return int(mesh.comm.allreduce(own_cell_count(mesh)))


def meshes_up_to(mesh: Mesh) -> list[Mesh]:
    """The mesh's hierarchy, from the coarsest level to the mesh itself."""
    hierarchy, level = get_level(mesh)
    # Firedrake's prolongation matrix aborts the process on extruded meshes.
    if (
        hierarchy is None
        or not hierarchy.nested
        or hierarchy.refinements_per_level != 1
        or mesh.extruded
        or _is_a_copy(mesh)
    ):
        return [mesh]
    return list(hierarchy)[: int(level) + 1]


@contextmanager
def owners_restored(meshes: Sequence[Mesh]) -> Iterator[None]:
    """A mesh belongs only to the last hierarchy that was built on it."""
    owners = [get_level(mesh) for mesh in meshes]
    try:
        yield
    finally:
        for mesh, owner in zip(meshes, owners, strict=True):
            set_level(mesh, *owner)


@contextmanager
def levels_borrowed(mesh: Mesh) -> Iterator[None]:
    """For a while, the levels below a mesh belong to its hierarchy, whichever has taken them since."""
    below, hierarchy = meshes_up_to(mesh)[:-1], get_level(mesh)[0]
    with owners_restored(below):
        for level, each in enumerate(below):
            set_level(each, hierarchy, level)
        yield


@contextmanager
def ready_for_multigrid(space: FunctionSpace) -> Iterator[None]:
    """For Firedrake's own solvers. One on a finer mesh leaves its own level count on this space, and PETSc then crashes."""
    mesh = space[0].mesh()
    for each in (space, *space):
        each.dm.setRefineLevel(level_of(mesh))
    with levels_borrowed(mesh):
        yield


def have_same_elements(one: FunctionSpace, other: FunctionSpace) -> bool:
    return [field.ufl_element() for field in one] == [field.ufl_element() for field in other]


def are_nested(coarse: FunctionSpace, fine: FunctionSpace) -> bool:
    """Whether two spaces are the same element on levels of one hierarchy."""
    return have_same_elements(coarse, fine) and all(
        any(one.mesh() is mesh for mesh in meshes_up_to(other.mesh())) for one, other in zip(coarse, fine, strict=True)
    )


def vertex_points(space: FunctionSpace, with_halos: bool = False) -> Indices | None:
    """For each node of a piecewise linear space, its point in the mesh's DMPlex. `None` for other spaces."""
    element = space.ufl_element()
    if space.extruded or element.family() not in ("Lagrange", "Q") or element.degree() != 1:
        return None
    nodes = space.cell_node_list
    points = np.empty(local_nodes(space), dtype=nodes.dtype)
    points[nodes] = space.mesh().cell_closure[:, : nodes.shape[1]]
    return points if with_halos else points[: owned_nodes(space)]

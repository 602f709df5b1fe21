"""Refines a mesh as the next level of a hierarchy of our own, so that the user's hierarchy stays as it is."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from fractions import Fraction

import firedrake as fd
import numpy as np
from firedrake.mg.utils import get_level

from pde_tr.backend.interface import Field, owned_cells
from pde_tr.backend.internals.objects import base_of, redistributed
from pde_tr.errors import ProblemError
from pde_tr.fem.coarsening.renewal import renewal_of
from pde_tr.fem.hierarchy import (
    EXTRUDED_BELOW,
    Refinements,
    layers_of,
    level_of,
    meshes_up_to,
    number_as,
    numbered_level,
    owners_restored,
    vertex_points,
)
from pde_tr.fem.orientation import Orientation
from pde_tr.fem.transfer import Prolongations
from pde_tr.levels.marks import copy_marks, remember_marks
from pde_tr.optimize.vectors import Array, Indices
from pde_tr.precision import HALF_DIGITS
from pde_tr.problem.types import Mesh

# [tuned] Sharing a mesh out costs several solves, so a rank must be well over its share: by a factor, and by so many cells.
IMBALANCE, SPARE_CELLS = 1.25, 200
Projection = Callable[[Array], object]
Curves = Projection | Mapping[int, Projection] | None
"""Moves an array of points onto the true boundary: all of it, or by label."""


def check_refinable(mesh: Mesh, curves: Curves) -> None:
    if curves is not None and not (_is_straight(mesh) or _is_curved(mesh)):
        reason = "boundary= cannot move the nodes of an extruded or periodic mesh"
    elif mesh.extruded and (base_of(mesh) is None or _is_curved(base_of(mesh))):
        reason = (
            "an extruded mesh can be refined only if its cells are straight, and it was not made by Mesh(coordinates)"
        )
    elif not (_is_straight(mesh) or _is_refined_faithfully(mesh)):
        reason = "refinement would lose this mesh's coordinates, as it does if a periodic mesh was moved"
    else:
        return
    raise ProblemError(f'{reason}. Build a MeshHierarchy yourself, and use method="auto".')


def _is_straight(mesh: Mesh) -> bool:
    return vertex_points(mesh.coordinates.function_space()) is not None


def _is_curved(mesh: Mesh) -> bool:
    return not (mesh.extruded or _is_straight(mesh)) and mesh.ufl_coordinate_element().family() in ("Lagrange", "Q")


def _is_refined_faithfully(mesh: Mesh) -> bool:
    if mesh.extruded and not (_is_straight(base := base_of(mesh)) or _is_refined_faithfully(base)):
        return False
    if _is_curved(mesh):
        first, last = mesh.topology_dm.getDepthStratum(0)
        has_vertices = mesh.topology_dm.getCoordinatesLocal().size == (last - first) * mesh.geometric_dimension
        return all(mesh.comm.allgather(has_vertices))

    def moments(each: Mesh) -> list[float]:
        x = fd.SpatialCoordinate(each)
        return [fd.assemble(part * fd.dx(each)) for part in (1, *(entry**2 for entry in x))]

    return bool(np.allclose(moments(mesh), moments(refined(mesh)), rtol=HALF_DIGITS, atol=0))


def refines_locally(mesh: Mesh) -> bool:
    return bool(mesh.ufl_cell().is_simplex) and (_is_straight(mesh) or _is_curved(mesh))


def _two_levels(mesh: Mesh, rounds: Indices | None) -> fd.HierarchyBase:
    with _present_shape(mesh):
        if rounds is None:
            return fd.MeshHierarchy(mesh, 1)
        marker = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
        marker.dat.data_wo[:] = rounds
        levels = fd.MeshHierarchy(mesh, 0)
        levels.add_mesh(mesh.refine_marked_elements(marker))
        return levels


def _two_curved_levels(mesh: Mesh, rounds: Indices | None) -> tuple[fd.HierarchyBase, Mesh]:
    """Firedrake refines straight cells. The coordinates are a field on those, which is prolonged exactly."""
    corners = fd.assemble(fd.interpolate(mesh.coordinates, fd.VectorFunctionSpace(mesh, "CG", 1)))
    levels = _two_levels(fd.Mesh(corners), rounds)
    coarse, fine = (fd.Function(fd.FunctionSpace(each, mesh.ufl_coordinate_element())) for each in levels)
    Field(coarse).write(Field(mesh.coordinates).read())
    return levels, fd.Mesh(fd.prolong(coarse, fine))


def _refined_layers(mesh: Mesh) -> Mesh:
    """The base is refined and each layer halved. The coordinates are prolonged, since the user may have moved them."""
    base = base_of(mesh)
    kind = "radial" if mesh.geometric_dimension == base.geometric_dimension else "uniform"
    fine = fd.ExtrudedMesh(refined(base), 2 * layers_of(mesh), extrusion_type=kind, periodic=mesh.extruded_periodic)
    matrix = Prolongations().between_meshes(mesh.coordinates.function_space(), fine.coordinates.function_space())
    Field(fine.coordinates).write(matrix.multiply(Field(mesh.coordinates).read()))
    EXTRUDED_BELOW[fine] = mesh
    number_as(fine, numbered_level(mesh) + 1)
    remember_marks(mesh, None, fine)
    return fine


def refined(mesh: Mesh, rounds: Indices | None = None, curves: Curves = None) -> Mesh:
    """The next level. `rounds` says how often to refine each of this rank's cells; by default, all of them once."""
    if mesh.extruded:
        return _refined_layers(mesh)
    if get_level(mesh)[0] is None:
        fd.MeshHierarchy(mesh, 0)
    meshes, parent, level = meshes_up_to(mesh), get_level(mesh)[0], level_of(mesh)
    with owners_restored(meshes):
        last, finer = _two_curved_levels(mesh, rounds) if _is_curved(mesh) else (_two_levels(mesh, rounds), None)

        def joined(name: str, first: int) -> dict[Fraction, Indices]:
            earlier = {Fraction(i): getattr(parent, name).get(i) for i in range(level + first)}
            return earlier | {Fraction(level + first): getattr(last, name)[first]}

        hierarchy = Refinements(
            [*meshes, finer or last[1]],
            joined("coarse_to_fine_cells", 0),
            joined("fine_to_coarse_cells", 1),
            nested=True,
            fine_to_coarse_points=joined("fine_to_coarse_points", 1),
        )
    fine = hierarchy[-1]
    remember_marks(mesh, rounds, fine)
    if renewal_of(mesh):  # the name says from which shape a displacement counts
        fine.name = f"{mesh.name}_refined"
    fine.topology_dm.setRefineLevel(level + 1)
    hierarchy.straight = dict(getattr(parent, "straight", {}))
    if curves is not None:
        hierarchy.straight[level + 1] = Field(fine.coordinates).read()
        _bend(fine, curves)
    return fine


def excess_share(mesh: Mesh, spare_cells: int = SPARE_CELLS) -> float | None:
    """The most cells of a rank over the mean, if that is worth mending."""
    sizes = mesh.comm.allgather(owned_cells(mesh))
    return float(max(sizes) / np.mean(sizes)) if max(sizes) > IMBALANCE * np.mean(sizes) + spare_cells else None


def balanced(mesh: Mesh, spare_cells: int = SPARE_CELLS) -> Mesh:
    """The mesh; or, if refinement has left one rank with much more than its share, a copy that is shared out anew."""
    if not excess_share(mesh, spare_cells) or hasattr(mesh, "netgen_mesh") or not _is_straight(mesh):
        return mesh  # a copy would lose its curves or its periods
    with _present_shape(mesh):
        copy = redistributed(mesh)
    number_as(copy, numbered_level(mesh))
    copy_marks(mesh, copy)
    copy.name = mesh.name
    return copy


def parents_of(mesh: Mesh) -> Indices:
    """For each of this rank's cells, the cell of the level below that it came from."""
    if mesh.extruded:
        layers = layers_of(mesh)
        return np.ravel(layers // 2 * parents_of(base_of(mesh))[:, None] + np.arange(layers) // 2)
    return get_level(mesh)[0].fine_to_coarse_cells[level_of(mesh)][: owned_cells(mesh), 0]


@contextmanager
def _present_shape(mesh: Mesh) -> Iterator[None]:
    """Refinement reads the DMPlex's coordinates, which do not follow changes to `mesh.coordinates`."""
    if not _is_straight(mesh):
        yield
        return
    plex = mesh.topology_dm
    stored = plex.getCoordinatesLocal().array.reshape(-1, mesh.geometric_dimension)
    saved, points = stored.copy(), vertex_points(mesh.coordinates.function_space(), with_halos=True)
    stored[points - plex.getDepthStratum(0)[0]] = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, stored.shape[1])
    try:
        yield
    finally:
        stored[:] = saved


def _bend(mesh: Mesh, curves: Curves) -> None:
    space, coordinates = mesh.coordinates.function_space(), Field(mesh.coordinates)
    before, points = Orientation(mesh), coordinates.read().reshape(-1, mesh.geometric_dimension)
    for label, project in curves.items() if isinstance(curves, Mapping) else [("on_boundary", curves)]:
        nodes = fd.DirichletBC(space, 0, label).nodes
        nodes = nodes[nodes < len(points)]
        assert project is not None
        moved = np.asarray(project(points[nodes].copy()), dtype=float) if len(nodes) else points[nodes]
        if any(mesh.comm.allgather(moved.shape != points[nodes].shape or not np.isfinite(moved).all())):
            raise ProblemError(
                "boundary: the function is given an array with a row for each point. Return finite rows of the same shape."
            )
        points[nodes] = moved
    coordinates.write(points.reshape(-1))
    if before.is_lost():
        raise ProblemError(
            "boundary: moving the new vertices turns a cell inside out. Check that the function gives the nearest "
            "point of the boundary, name the curved parts by their labels, or start from a finer mesh."
        )

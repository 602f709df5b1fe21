"""Meshes that move: for a while, or as a copy. And what makes UFL's derivatives by the coordinates complete."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import reduce
from itertools import combinations
from math import factorial

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_type

from pde_tr.backend.interface import Field, owned_cells
from pde_tr.backend.internals.objects import writable_coordinates
from pde_tr.optimize.vectors import Array
from pde_tr.problem.displacement import displacement_space, is_periodic
from pde_tr.problem.expressions import is_number_space, mesh_of
from pde_tr.problem.types import Expr, Mesh

_AT_REST: dict[Mesh, Array] = {}
"""The user's coordinates, for each mesh that is moved just now."""


def _by_coordinate(mesh: Mesh, displacement: Array) -> Array:
    """On a periodic mesh, each cell has coordinates of its own."""
    if not is_periodic(mesh):
        return displacement
    (field := Field(fd.Function(displacement_space(mesh)))).write(displacement)
    cells, found = owned_cells(mesh), np.empty(mesh.coordinates.dat.data_ro.shape)
    by_cell = field.function.dat.data_ro_with_halos[field.space.cell_node_list[:cells]]
    found[mesh.coordinates.function_space().cell_node_list[:cells]] = by_cell
    return found.reshape(-1)


def moved(mesh: Mesh, displacement: Array) -> AbstractContextManager[None]:
    """From where the user has put it, however it is moved already."""
    return _shifted(mesh, _by_coordinate(mesh, displacement))


@contextmanager
def _shifted(mesh: Mesh, shift: Array | float) -> Iterator[None]:
    dat, is_outermost = writable_coordinates(mesh).dat, mesh not in _AT_REST
    before = dat.data_ro.copy()
    try:
        dat.data_wo.reshape(-1)[:] = _AT_REST.setdefault(mesh, before).reshape(-1) + shift
        yield
    finally:
        dat.data_wo[...] = before
        if is_outermost:
            _ = dat.data_ro_with_halos  # a mesh may share this memory with another, which believes its halos
            del _AT_REST[mesh]


@contextmanager
def at_rest(mesh: Mesh) -> Iterator[None]:
    if mesh in _AT_REST:
        with _shifted(mesh, 0.0):
            yield
    else:
        yield


@contextmanager
def moved_like(mesh: Mesh, other: Mesh | None) -> Iterator[None]:
    """To where the other is, if that is a moved copy of it."""
    if (
        other is not None
        and other is not mesh
        and other.coordinates.ufl_element() == mesh.coordinates.ufl_element()
        and other.topology is mesh.topology
    ):
        with _shifted(mesh, Field(other.coordinates).read() - Field(mesh.coordinates).read()):
            yield
    else:
        yield


def moved_copy(mesh: Mesh, displacement: Array) -> Mesh:
    """It shares the topology, and so the labels and the order of all unknowns."""
    coordinates = Field(fd.Function(mesh.coordinates.function_space()))
    with at_rest(mesh):
        coordinates.write(Field(mesh.coordinates).read() + _by_coordinate(mesh, displacement))
    return fd.Mesh(coordinates.function, name=f"{mesh.name}_moved", comm=mesh.comm, tolerance=mesh.tolerance)


def carried_along(function: fd.Function, mesh: Mesh) -> fd.Function:
    """The same unknowns on another mesh of the same topology."""
    if mesh_of(function) is mesh:
        return function
    copy = Field(fd.Function(function.function_space().reconstruct(mesh=mesh), name=function.name()))
    copy.write(Field(function).read())
    return copy.function


def in_coordinates(mesh: Mesh) -> dict[Expr, Expr]:
    """The same quantities in terms that UFL differentiates. It takes these for constants, and says nothing."""
    found, dimension = {mesh.coordinates: ufl.SpatialCoordinate(mesh)}, mesh.topological_dimension
    if not mesh.is_piecewise_linear_simplex_domain():
        return found
    jacobian = ufl.Jacobian(mesh)
    corners = [ufl.zero(dimension), *(jacobian[:, column] for column in range(dimension))]
    squares = [ufl.inner(one - other, one - other) for one, other in combinations(corners, 2)]
    longest, shortest = (ufl.sqrt(reduce(pick, squares)) for pick in (ufl.max_value, ufl.min_value))
    found |= {
        classes.CellVolume(mesh): abs(ufl.det(jacobian)) / factorial(dimension),
        classes.CellDiameter(mesh): longest,
        classes.MaxCellEdgeLength(mesh): longest,
        classes.MinCellEdgeLength(mesh): shortest,
    }
    # The centre of the circumscribed sphere is as far from each corner as from the first.
    centre = ufl.dot(ufl.as_vector(squares[:dimension]), ufl.inv(jacobian)) / 2
    found[classes.Circumradius(mesh)] = ufl.sqrt(ufl.inner(centre, centre))
    if dimension > 1:
        found[classes.FacetArea(mesh)] = abs(classes.FacetJacobianDeterminant(mesh)) / factorial(dimension - 1)
    return found


def with_sided_facets(form: ufl.Form) -> ufl.Form:
    """The area of an interior facet and the position on it need no side, but their derivatives by the shape do."""

    def sided(integral: ufl.Integral) -> ufl.Integral:
        integrand, area = integral.integrand(), classes.FacetArea(integral.ufl_domain())
        kept = {each: each for each in extract_type(integrand, classes.Restricted)}
        sides = {each: each("+") for each in (area, ufl.SpatialCoordinate(integral.ufl_domain()))}
        return integral.reconstruct(ufl.replace(integrand, kept | sides))

    return ufl.Form([sided(each) if "interior" in each.integral_type() else each for each in form.integrals()])


def following(expression: Expr, displacement: fd.Function, mapping: str = "identity") -> Expr:
    """For nodal values on the moved mesh: the same values, with the right derivatives by the displacement.

    `mapping` is that of the element into which the expression is interpolated.
    """
    mesh, expression = mesh_of(displacement), expand_derivatives(expression)
    # UFL takes a second Function on the same memory for fixed data, so this is zero and has derivatives.
    further = displacement - fd.Function(displacement.function_space(), val=displacement.dat)
    stretch = ufl.Identity(mesh.geometric_dimension) + ufl.grad(further)
    changes = {ufl.SpatialCoordinate(mesh): ufl.SpatialCoordinate(mesh) + further}
    for gradient in extract_type(expression, classes.Grad):
        if not is_number_space(gradient.ufl_operands[0].function_space()):
            changes[gradient] = ufl.dot(gradient, ufl.inv(stretch))
    value = ufl.replace(expression, changes)
    if mapping != "identity" and not isinstance(value, classes.Zero):
        back = {
            "contravariant Piola": ufl.det(stretch) * ufl.inv(stretch).T,
            "covariant Piola": stretch,
            "L2 Piola": ufl.det(stretch),
        }[mapping]
        value = ufl.dot(value, back) if back.ufl_shape else value * back
    return expand_derivatives(value)

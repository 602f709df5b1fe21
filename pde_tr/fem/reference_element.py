"""The nodes and the basis of an element whose unknowns are point values, on the reference cell."""

from itertools import product
from typing import Any

import numpy as np
from finat import EnrichedElement, TensorProductElement

from pde_tr.optimize.vectors import Array
from pde_tr.problem.types import FunctionSpace


def _factors(element: Any) -> list[Any]:
    """FIAT's elements, whose product it is. FIAT itself has no product of three."""
    element = getattr(element, "base_element", element)
    element = getattr(element, "product", element)
    if isinstance(element, TensorProductElement):
        return [factor for each in element.factors for factor in _factors(each)]
    return [None if isinstance(element, EnrichedElement) else element.fiat_equivalent]


def has_point_values(space: FunctionSpace) -> bool:
    """Whether each unknown is the value of one component at one point."""
    if space.finat_element.mapping != "affine" or space.value_size != space.block_size:
        return False
    if None in (factors := _factors(space.finat_element)):
        return False
    points = [node.get_point_dict() for each in factors for node in each.dual_basis()]
    return all(len(each) == 1 and np.isclose(next(iter(each.values()))[0][0], 1) for each in points)


def nodes_of(space: FunctionSpace) -> Array:
    by_factor = [
        [next(iter(node.get_point_dict())) for node in each.dual_basis()] for each in _factors(space.finat_element)
    ]
    return np.array([np.concatenate(each) for each in product(*by_factor)])


def _tabulated(element: Any, points: Array) -> Array:
    """By basis function and point. FIAT is slow on many points, so a linear basis is found from its vertices."""
    vertices = np.array(element.get_reference_element().get_vertices())
    if points.shape[1] == 1 and element.degree() == 1 and element.space_dimension() == 3:  # on an interval's halves
        knots = np.linspace(vertices.min(), vertices.max(), 3)
        if ((knots[0] <= points) & (points <= knots[-1])).all():
            (values,) = element.tabulate(0, knots[:, None]).values()
            return np.array([np.interp(points[:, 0], knots, each) for each in values])
    is_linear = element.degree() == 1 and element.space_dimension() == len(vertices) == points.shape[1] + 1
    (values,) = element.tabulate(0, vertices if is_linear else points).values()
    return np.asarray(values[:, :1] + (values[:, 1:] - values[:, :1]) @ points.T if is_linear else values)


def basis_at(space: FunctionSpace, points: Array) -> Array:
    """A row for each point."""
    table, first = np.ones((len(points), 1)), 0
    for each in _factors(space.finat_element):
        size = each.get_reference_element().get_spatial_dimension()
        values = _tabulated(each, points[:, first : first + size])
        table, first = (table[:, :, None] * values.T[:, None, :]).reshape(len(points), -1), first + size
    return table

"""Elements of a lower degree, as a level below a mesh that has no coarser one."""

from typing import Any

import firedrake as fd

from pde_tr.problem.shape_checks import shape_of
from pde_tr.problem.statement import as_list
from pde_tr.problem.types import Element, FunctionSpace

NODAL = ("Lagrange", "Q", "Discontinuous Lagrange", "DQ")


def _degrees(stated: Any) -> list[int]:
    """Of the states' fields. One that is not nodal counts as linear, and so cannot be lowered."""
    elements = [field.ufl_element() for each in as_list(stated) for field in each.state.function_space()]
    return [each.degree() if each.family() in NODAL else 1 for each in elements if each.family() != "Real"]


def highest_degree(stated: Any) -> int:
    return max(_degrees(stated))


def spare_degrees(stated: Any) -> int:
    """All fields lose as many, so that a stable pair stays one. Multipliers and a shape's motion keep their nodes."""
    if any(each.time or as_list(each.constraints) or shape_of(each) is not None for each in as_list(stated)):
        return 0
    return max(min(_degrees(stated), default=1) - 1, 0)


def lowered(space: FunctionSpace, by: int) -> Element:
    element = space.ufl_element()
    if len(space) > 1:
        return fd.MixedElement([lowered(each, by) for each in space])
    if not by or element.family() not in NODAL or element.degree() <= 1:
        return element
    return element.reconstruct(degree=max(element.degree() - by, 1))


def is_lowered(coarse: FunctionSpace, fine: FunctionSpace) -> bool:
    degrees = [each.ufl_element().degree() for each in fine if each.ufl_element().family() in NODAL]
    return any(coarse.ufl_element() == lowered(fine, by) for by in range(1, max(degrees, default=0)))

"""Data such as `sin(pi * x)` cost more than all the rest of a kernel, so they are kept at the quadrature points."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property

import firedrake as fd
import pyadjoint
import ufl
from finat.element_factory import create_element
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal
from ufl.domain import extract_unique_domain

from pde_tr.fem.hierarchy import cell_count
from pde_tr.problem.expressions import is_number_space
from pde_tr.problem.types import Expr, FunctionSpace, Mesh

WORTH_A_TABLE = 2e6  # [tuned] evaluations in one solve: fewer do not repay the further kernels
LARGEST_TABLE = 128  # [tuned] numbers for each unknown of the state, which is about the memory of its solver
LITERALS = (classes.ScalarValue, classes.Zero, classes.Identity, classes.MultiIndex)  # a `Constant` is none of these
LIBRARY_FUNCTIONS = (classes.MathFunction, classes.Atan2, classes.BesselFunction)


class Tables:
    def __init__(self, space: FunctionSpace) -> None:
        self.space, self.mesh = space, space[0].mesh()
        self.forms: list[ufl.Form] = []
        """Those that share the tables. They are all stated before the first is assembled."""
        self.passes = 1
        """How often each of them will be assembled, at the least."""

    def __call__(self, form: ufl.Form) -> ufl.Form:
        """One of the forms, or a derivative of it, reading its data from the tables."""
        if form is None or not self.columns or _splits_cells(form):
            return form
        return ufl.Form([self._reading(integral) for integral in form.integrals()])

    def _reading(self, integral: ufl.Integral) -> ufl.Integral:
        columns = None if (degree := self._degree(integral)) is None else self.columns.get(degree)
        return integral.reconstruct(ufl.replace(integral.integrand(), columns)) if columns else integral

    def _degree(self, integral: ufl.Integral) -> int | None:
        """That of an integral over our cells by the default rule, or `None`."""
        rule, is_ours = integral.metadata(), integral.ufl_domain() is self.mesh and not self.mesh.extruded
        is_plain = is_ours and integral.integral_type() == "cell" and "quadrature_rule" not in rule
        return rule["quadrature_degree"] if is_plain and isinstance(rule.get("quadrature_degree"), int) else None

    @cached_property
    def columns(self) -> dict[int, dict[Expr, Expr]]:
        """By quadrature degree: what stands in for each expression."""
        found: dict[int, dict[Expr, None]] = defaultdict(dict)
        evaluations, dimension = cell_count(self.mesh) * self.passes, self.mesh.topological_dimension
        for integral in (integral for form in self.forms for integral in form.integrals()):
            degree = self._degree(integral)  # a rule has at most one more point than that along each axis
            if degree is not None and evaluations * (degree + 1) ** dimension >= WORTH_A_TABLE:
                for expression in _dear_data(integral.integrand(), self.mesh):
                    found[degree][expression] = None
        columns, room = {}, LARGEST_TABLE * self.space.dim()
        for degree, expressions in sorted(found.items()):
            element = fd.FiniteElement("Quadrature", self.mesh.ufl_cell(), degree, quad_scheme="default")
            points = cell_count(self.mesh) * create_element(element).space_dimension()
            if points * self.passes >= WORTH_A_TABLE and points * len(expressions) <= room:
                room -= points * len(expressions)
                table = fd.Function(fd.VectorFunctionSpace(self.mesh, element, dim=len(expressions)))
                with pyadjoint.stop_annotating():
                    table.interpolate(ufl.as_vector(list(expressions)))
                columns[degree] = {each: table[index] for index, each in enumerate(expressions)}
        return columns


def _splits_cells(form: ufl.Form) -> bool:
    """A macro element brings a composite rule."""
    functions = [*form.arguments(), *form.coefficients(), *(mesh.coordinates for mesh in form.ufl_domains())]
    spaces = [space for each in functions for space in each.function_space() if not is_number_space(space)]
    return any(space.finat_element.complex.is_macrocell() for space in spaces)


def _dear_data(integrand: Expr, mesh: Mesh) -> Iterator[Expr]:
    """The largest scalar parts that depend on the position alone, and call a library function of it.

    A `Constant` may be the time, or change between two solves, so no part has one.
    """
    fixed, varying, dear = set[Expr](), set[Expr](), set[Expr]()
    for node in unique_post_traversal(integrand):
        operands = node.ufl_operands
        is_position = isinstance(node, ufl.SpatialCoordinate) and extract_unique_domain(node) is mesh
        is_root = isinstance(node, classes.Power) and not isinstance(operands[1], classes.IntValue)
        if is_position or isinstance(node, LITERALS) or (operands and fixed.issuperset(operands)):
            fixed.add(node)
        if is_position or not varying.isdisjoint(operands):
            varying.add(node)
            if is_root or isinstance(node, LIBRARY_FUNCTIONS) or not dear.isdisjoint(operands):
                dear.add(node)
    stack = [integrand]
    while stack:
        node = stack.pop()
        if node not in dear:
            continue
        dear.remove(node)
        if node in fixed and not isinstance(node, classes.Condition) and not (node.ufl_shape or node.ufl_free_indices):
            yield node
        else:
            stack.extend(node.ufl_operands)

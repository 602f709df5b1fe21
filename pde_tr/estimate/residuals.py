"""Residual indicators, derived from any form that is linear in a test function.

With the form written as f0·v + f1:∇v, a cell's residual is f0 - div f1. A facet's is the jump of the flux f1·n, plus
what the form's own facet integrals hold.
"""

from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_type
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_restrictions import apply_restrictions

from pde_tr.backend.interface import Field, vector_assembler
from pde_tr.fem.gram import cell_volumes
from pde_tr.optimize.vectors import Array, Indices
from pde_tr.precision import CELL_ROUND_OFF
from pde_tr.problem.expressions import is_number_space
from pde_tr.problem.types import Expr, Mesh


def has_second_derivatives(form: ufl.Form) -> bool:
    """Of its test function."""
    gradients = (each for i in form.integrals() for each in extract_type(_expanded(i.integrand()), ufl.classes.Grad))
    return any(
        isinstance(each.ufl_operands[0], ufl.classes.Grad) and extract_type(each, ufl.Argument) for each in gradients
    )


def is_derivable(form: ufl.Form) -> bool:
    kinds = {each.integral_type() for each in form.integrals()}
    return kinds <= {"cell", "exterior_facet", "interior_facet"} and not has_second_derivatives(form)


def residual_indicators(form: ufl.Form, fixed: Indices) -> Callable[[], Array]:
    """Assembles the squared indicators, with a row for each field of the test function and a column for each cell."""
    (test,) = form.arguments()
    space = test.function_space()
    mesh = space[0].mesh()
    width, free = Field(fd.Function(fd.FunctionSpace(mesh, "DG", 0))), Field(fd.Function(space))
    width.write(cell_volumes(mesh) ** (1 / mesh.topological_dimension))
    free.write(np.isin(np.arange(free.size), fixed, invert=True).astype(float))
    parts = _Parts(form, test, mesh, width.function)
    components, start, rows = list(np.ndindex(test.ufl_shape)), 0, []
    for field in space:
        own, start = components[start : start + field.value_size], start + field.value_size
        is_lagrange = field.ufl_element().mapping() == "identity"
        pieces = [
            parts.squared(at, free.function[at] if is_lagrange else None) for at in own if not is_number_space(field)
        ]
        rows.append([vector_assembler(sum(pieces[1:], pieces[0]))] if pieces else [])
    return lambda: np.array([row[0]() if row else np.zeros(width.size) for row in rows])


def _expanded(expression: Expr) -> Expr:
    return apply_derivatives(apply_algebra_lowering(expression))


class _Parts:
    def __init__(self, form: ufl.Form, test: fd.Argument, mesh: Mesh, width: fd.Function) -> None:
        self.test, self.mesh, self.width, self.normal = test, mesh, width, fd.FacetNormal(mesh)
        self.cells = fd.TestFunction(width.function_space())
        self.degree = 2 * max(int(np.max(field.ufl_element().degree())) for field in test.function_space()) + 1
        self.integrands: dict[str, list[Expr]] = {"cell": [], "exterior_facet": [], "interior_facet": []}
        for integral in form.integrals():
            kind, integrand = integral.integral_type(), _expanded(integral.integrand())
            integrand = apply_restrictions(integrand) if kind == "interior_facet" else integrand
            self.integrands[kind].append(self._indicator(kind, integral.subdomain_id()) * integrand)

    def _indicator(self, kind: str, labels: object) -> Expr:
        """One where an integral is taken, and zero elsewhere."""
        if labels in ("everywhere", "otherwise", ("everywhere",)):
            return 1
        if kind == "cell":
            space, measure = self.width.function_space(), fd.dx
        elif self.mesh.topological_dimension == 1:
            space, measure = fd.FunctionSpace(self.mesh, "CG", 1), fd.ds if kind == "exterior_facet" else fd.dS
        else:
            space, measure = fd.FunctionSpace(self.mesh, "HDiv Trace", 0), fd.ds if kind == "exterior_facet" else fd.dS
        test, marker = fd.TestFunction(space), Field(fd.Function(space))
        found = vector_assembler(
            (test("+") if kind == "interior_facet" else test) * measure(labels, domain=self.mesh)
        )()
        marker.write((found > 0).astype(float))
        return marker.function("+") if kind == "interior_facet" else marker.function

    def _factor(self, kind: str, at: tuple[int, ...], axis: int | None = None, side: str | None = None) -> Expr:
        """What multiplies one component of the test function, or one derivative of that, on one side of a facet."""
        mapping = {}
        for each in ("+", "-") if kind == "interior_facet" else (None,):
            for operand, index in ((self.test, at if axis is None else None), (ufl.grad(self.test), (*at, axis))):
                unit = np.zeros(operand.ufl_shape)
                if each == side and index is not None and None not in index:
                    unit[index] = 1.0
                mapping[operand(each) if each else operand] = (
                    ufl.as_tensor(unit.tolist()) if unit.shape else float(unit)
                )
        return sum((ufl.replace(integrand, mapping) for integrand in self.integrands[kind]), ufl.as_ufl(0))

    def squared(self, at: tuple[int, ...], free: Expr | None) -> ufl.Form:
        axes, width, cells = range(self.mesh.geometric_dimension), self.width, self.cells
        fluxes = [self._factor("cell", at, axis) for axis in axes]
        varying = [axis for axis in axes if ufl.domain.extract_domains(fluxes[axis])]
        inner = self._factor("cell", at) - sum(fluxes[axis].dx(axis) for axis in varying)
        x = fd.SpatialCoordinate(self.mesh)
        inside = {x: x - CELL_ROUND_OFF * width * self.normal}  # for a coefficient that jumps on a facet
        flux = sum(ufl.replace(fluxes[axis], inside) * self.normal[axis] for axis in axes)
        # Without derivatives of the test function or facet terms, as in div(u) * q, the error is the residual itself.
        is_algebraic = all(_is_zero(each) for each in (flux, self._factor("interior_facet", at, None, "+")))
        dx, ds, dS = (measure(self.mesh, degree=self.degree) for measure in (fd.dx, fd.ds, fd.dS))
        form = ((1 if is_algebraic else width**2) * inner**2 + 1e-300) * cells * dx
        natural = width * (flux + self._factor("exterior_facet", at)) ** 2
        natural += sum(self._factor("exterior_facet", at, axis) ** 2 for axis in axes) / width
        if not _is_zero(natural):
            form += (1 if free is None else free) * natural * cells * ds
        on = {
            side: (0 if _is_zero(flux) else ufl.as_ufl(flux)(side)) + self._factor("interior_facet", at, None, side)
            for side in "+-"
        }
        jump = ufl.avg(width) * (on["+"] + on["-"]) ** 2
        if self.integrands["interior_facet"]:  # a discontinuous test function sees each side alone
            jump = ufl.avg(width) * (on["+"] ** 2 + on["-"] ** 2) if self._is_broken(at) else jump
            jump += sum(self._factor("interior_facet", at, axis, "+") ** 2 for axis in axes) / ufl.avg(width)
        return form if _is_zero(jump) else form + jump * ufl.avg(cells) * dS

    def _is_broken(self, at: tuple[int, ...]) -> bool:
        space = self.test.function_space()
        field = (
            np.searchsorted(np.cumsum([each.value_size for each in space]), at[0], side="right")
            if len(space) > 1
            else 0
        )
        return bool(space[field].ufl_element().sobolev_space == ufl.L2)


def _is_zero(expression: Expr) -> bool:
    return isinstance(_expanded(ufl.as_ufl(expression)), ufl.classes.Zero)

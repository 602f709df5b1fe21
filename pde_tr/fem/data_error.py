"""How much the sum of a residual against a given field changes when its data are discretised more finely."""

from collections.abc import Callable, Collection, Sequence

import firedrake as fd
import numpy as np
import ufl

from pde_tr.backend.interface import Field
from pde_tr.fem.forms import prepare
from pde_tr.optimize.vectors import Array
from pde_tr.problem.expressions import functions_in, mesh_of
from pde_tr.problem.types import Expr, FunctionSpace

Condition = tuple[fd.DirichletBC, Expr]
"""With its value, in the same functions as the residual."""
HIGHER = 2  # degrees: the next may gain nothing, as from Simpson's rule to the 3/8 rule


class DataError:
    """From quadrature, from interpolated boundary values, and from continuous `Function`s that stand for smooth data."""

    def __init__(
        self, residual: ufl.Form, state: fd.Function, conditions: Sequence[Condition], exact: Collection[fd.Function]
    ) -> None:
        """`exact` are unknowns, which approximate no data."""
        self.weight = Field(fd.Function(state.function_space()))
        self.is_unsigned = fd.Constant(0.0)
        self.updates: list[Callable[[], object]] = []
        read = {each: None for part in [residual, *(value for _, value in conditions)] for each in functions_in(part)}
        finer = {each: self._recovered(each) for each in read if each not in {state, *exact} and _is_continuous(each)}
        lift = self._lift(state, [(bc, ufl.replace(value, finer)) for bc, value in conditions])
        given = prepare(ufl.action(residual, self.weight.function), {})
        integrals = [
            *map(_more_exact, ufl.replace(given, finer | {state: state + lift}).integrals()),
            *(-given).integrals(),
        ]
        self.forms = [
            ufl.Form([_by_cell(each) for each in integrals if each.ufl_domain() is mesh])
            for mesh in given.ufl_domains()
        ]

    def __call__(self, weight: Array, is_unsigned: bool = False) -> Array:
        """For each of this rank's cells, at the functions' present values.

        The leading error of a `Function` of even degree has no mean in a cell. Unsigned, it bounds the next.
        """
        self.is_unsigned.assign(float(is_unsigned))
        self.weight.write(weight)
        for update in self.updates:
            update()
        return np.concatenate([Field(fd.assemble(each)).read() for each in self.forms if not each.empty()])

    def _recovered(self, data: fd.Function) -> Expr:
        """One degree higher, by Taylor's expansion about all the nodes at once, with a continuous gradient."""
        mesh, element = mesh_of(data), _scalar_element(data.function_space())
        gradient = fd.Function(fd.TensorFunctionSpace(mesh, element, shape=ufl.grad(data).ufl_shape))
        moment = ufl.dot(gradient, ufl.SpatialCoordinate(mesh))
        nodal = fd.Function(fd.FunctionSpace(mesh, fd.BrokenElement(data.ufl_element())))  # x may be periodic
        self.updates += [lambda: gradient.project(ufl.grad(data)), lambda: nodal.interpolate(moment)]
        error = (moment - nodal) / (int(np.max(element.degree())) + 1)
        return data + error + self.is_unsigned * (abs(error) - error)

    def _lift(self, state: fd.Function, conditions: Sequence[Condition]) -> Expr:
        """What the boundary values lose between the state's nodes."""
        fields = ufl.split(state) if len(state.function_space()) > 1 else [state]
        lifts = [ufl.zero(*each.ufl_shape) for each in fields]
        for bc, value in conditions:
            part = bc.function_space()
            space = part if part.component is None else part.parent
            index = space.index or 0
            if not isinstance(lifts[index], fd.Function):
                lifts[index] = fd.Function(_richer(space))
            target, field = lifts[index].function_space(), fields[index]
            if part.component is not None:
                target, field = target.sub(part.component), field[np.unravel_index(part.component, field.ufl_shape)]
            lost = (value - field) if value.ufl_shape == field.ufl_shape else -field  # a plain 0 serves any shape
            rest = fd.DirichletBC(target, lost, bc.sub_domain)
            self.updates.append(lambda rest=rest, lift=lifts[index]: rest.apply(lift))  # type: ignore[misc]
        if len(lifts) == 1:
            return lifts[0]
        return ufl.as_vector([each[index] for each in lifts for index in np.ndindex(each.ufl_shape)])


def _scalar_element(space: FunctionSpace) -> ufl.AbstractFiniteElement:
    return (
        next(iter(space.ufl_element().sub_elements), space.ufl_element()) if space.value_shape else space.ufl_element()
    )


def _is_continuous(data: fd.Function) -> bool:
    space = data.function_space()
    return len(space) == 1 and space.ufl_element().family() in ("Lagrange", "Q")


def _richer(space: FunctionSpace) -> FunctionSpace:
    degree = int(np.max(space.ufl_element().degree())) + HIGHER
    if not space.value_shape:
        return fd.FunctionSpace(space.mesh(), "CG", degree)
    return fd.TensorFunctionSpace(space.mesh(), "CG", degree, shape=space.value_shape)


def _more_exact(integral: ufl.Integral) -> ufl.Integral:
    degree = integral.metadata().get("quadrature_degree")
    if degree is None:
        return integral
    return integral.reconstruct(metadata={"quadrature_degree": int(np.max(degree)) + 2 * HIGHER})


def _by_cell(integral: ufl.Integral) -> ufl.Integral:
    cell = fd.TestFunction(fd.FunctionSpace(integral.ufl_domain(), "DG", 0))
    share = ufl.avg(cell) if integral.integral_type().startswith("interior") else cell
    return integral.reconstruct(integrand=integral.integrand() * share)

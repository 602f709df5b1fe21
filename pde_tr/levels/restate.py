"""The same problem on another mesh: spaces rebuilt, data carried over, labels kept. The user's code is not run again."""

from collections.abc import Callable, Hashable
from dataclasses import fields, replace
from functools import partial, singledispatchmethod
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.measure import MeasureSum

from pde_tr.backend.interface import Field
from pde_tr.backend.internals.objects import basis_vectors, has_constants
from pde_tr.errors import ProblemError
from pde_tr.fem.cross_mesh import nearest_points
from pde_tr.fem.gram import measures
from pde_tr.fem.linear_fields import LinearFields
from pde_tr.fem.trajectory import Trajectory
from pde_tr.fem.transfer import Prolongations
from pde_tr.levels.degrees import lowered
from pde_tr.operators.boundary import unknowns_of
from pde_tr.problem.displacement import Displacement, checked
from pde_tr.problem.expressions import boundary_value, mesh_of
from pde_tr.problem.interpolation import interpolations_in, operand_of
from pde_tr.problem.parts import expressions_of, observation_points, own_meshes, related_meshes
from pde_tr.problem.solver_checks import NULLSPACES
from pde_tr.problem.statement import (
    L1,
    AtPoints,
    Constraint,
    Control,
    Fitted,
    Observation,
    Prior,
    Shape,
    Statement,
    Time,
    as_list,
    controls_of,
)
from pde_tr.problem.types import Expr, FunctionSpace, Mesh

Carry = Callable[[fd.Function], fd.Function]
OF_THE_EQUATION = (*NULLSPACES[:2], "form_compiler_parameters")


def obstacle_to_restating(stated: object, mesh: Mesh) -> str | None:
    for problem in as_list(stated):
        parts = expressions_of(problem)
        if any(callable(each) and not isinstance(each, ufl.Form | ufl.core.expr.Expr | ufl.BaseForm) for each in parts):
            return "a term of its objective is a function"
        integrals = [integral for each in parts if isinstance(each, ufl.Form) for integral in each.integrals()]
        domains = {each.ufl_domain() for each in integrals} - set(own_meshes(problem))
        if domains | set(related_meshes(problem)) != {mesh}:
            return "it is stated on several meshes"
        if any(each.subdomain_data() is not None for each in integrals):
            return "an integral is over a list of cells"
    return None


class Restatement:
    """Maps each object once, so that what experiments share stays shared."""

    def __init__(
        self, source: Mesh, target: Mesh, prolongations: Prolongations, is_finer: bool = False, lowering: int = 0
    ) -> None:
        self.lowering, self.meshes = lowering, {source: target}
        self.source, self.target, self.prolongations, self.is_finer = source, target, prolongations, is_finer
        self.functions: dict[tuple[fd.Function, Hashable], fd.Function] = {}
        self.unknowns: set[fd.Function] = set()
        self.spaces: dict[FunctionSpace, FunctionSpace] = {}

    def mesh(self, mesh: Mesh) -> Mesh:
        return self.meshes.get(mesh, mesh)

    def space(self, space: FunctionSpace) -> FunctionSpace:
        mesh = self.mesh(space[0].mesh())
        if space[0].mesh() not in self.meshes:
            return space
        if space.parent is not None:
            return self.space(space.parent).sub(space.index if space.component is None else space.component)
        if space not in self.spaces:
            self.spaces[space] = fd.FunctionSpace(mesh, lowered(space, self.lowering))
        return self.spaces[space]

    def function(self, function: fd.Function, role: Hashable = None, **how: Any) -> fd.Function:
        """Data that play another `role` are carried in another way, which `how` tells `Prolongations.fit`."""
        if function is self.source.coordinates:
            return self.target.coordinates
        if isinstance(function, Displacement):  # a Shape, in a Control that `bounds=` has made
            return checked(self.target, function.fixed, function.sliding)
        if (space := self.space(function.function_space())) is function.function_space():
            return function
        role, how = (None, {}) if function in self.unknowns or self.is_finer else (role, how)
        if (function, role) not in self.functions:
            found = self.functions[function, role] = fd.Function(
                space.collapse() if space.parent else space, name=function.name()
            )
            if self.is_finer:
                transfer = self.prolongations.between(function.function_space(), found.function_space())
                Field(found).write(transfer.prolong(Field(function).read()))
            else:
                self.prolongations.fit(function, found, **how)
        return self.functions[function, role]

    def expression(self, expression: Expr, carry: Carry | None = None) -> Expr:
        found: dict[Expr, Expr] = {}
        for each in traverse_unique_terminals(expression):
            if isinstance(each, fd.Function):
                found[each] = (carry or self.function)(each)
            elif isinstance(each, fd.Argument):
                found[each] = fd.Argument(self.space(each.function_space()), each.number(), each.part())
            elif isinstance(each, ufl.classes.GeometricQuantity):
                found[each] = type(each)(self.mesh(ufl.domain.extract_unique_domain(each)))
        for node in interpolations_in(expression):
            found[node] = fd.interpolate(ufl.replace(operand_of(node), found), self.space(node.function_space()))
        return ufl.replace(expression, found)

    @singledispatchmethod
    def __call__(self, value: Any, carry: Carry | None = None) -> Any:
        return value

    @__call__.register
    def _(self, value: ufl.core.expr.Expr, carry: Carry | None = None) -> Expr:
        return self.expression(value, carry)

    @__call__.register
    def _(self, values: list | tuple, carry: Carry | None = None) -> Any:
        return (list if isinstance(values, list) else tuple)(self(each, carry) for each in values)

    @__call__.register
    def _(self, form: ufl.Form, carry: Carry | None = None) -> ufl.Form:
        integrals = form.integrals()
        return ufl.Form(
            [
                each.reconstruct(integrand=self.expression(each.integrand()), domain=self.mesh(each.ufl_domain()))
                for each in integrals
            ]
        )

    @__call__.register
    def _(self, total: ufl.FormSum, carry: Carry | None = None) -> ufl.FormSum:
        return ufl.FormSum(*zip(self(total.components()), self(total.weights()), strict=True))

    @__call__.register
    def _(self, load: fd.Cofunction, carry: Carry | None = None) -> fd.Cofunction:
        if self.is_finer:
            raise ProblemError("a Cofunction has no meaning on a finer mesh")
        above = load.function_space().dual()
        found = fd.Cofunction(self.space(above).dual())
        Field(found).write(self.prolongations.between(self.space(above), above).restrict(Field(load).read()))
        return found

    @__call__.register
    def _(self, measure: ufl.Measure, carry: Carry | None = None) -> ufl.Measure:
        return measure.reconstruct(domain=self.target) if measure.ufl_domain() is self.source else measure

    @__call__.register
    def _(self, measure: MeasureSum, carry: Carry | None = None) -> MeasureSum:
        return MeasureSum(*self(measures(measure, self.source)))

    @__call__.register
    def _(self, bc: fd.DirichletBC, carry: Carry | None = None) -> fd.DirichletBC:
        value = self(boundary_value(bc), partial(self._on_boundary, bc.sub_domain))
        return fd.DirichletBC(self.space(bc.function_space()), value, bc.sub_domain)

    def _on_boundary(self, where: Any, data: fd.Function) -> fd.Function:
        """Its other values may well be zero."""
        space = data.function_space()
        if space.ufl_element().family() not in ("Lagrange", "Q") or space.parent or mesh_of(data) is not self.source:
            return self.function(data)
        rows = np.zeros((field := Field(data)).size, dtype=bool)
        rows[unknowns_of(fd.DirichletBC(space, 0, where), field)[0]] = True
        return self.function(data, repr(where), rows=rows)

    @__call__.register
    def _(self, basis: fd.VectorSpaceBasis, carry: Carry | None = None) -> fd.VectorSpaceBasis:
        vectors = [self._null_vector(each) for each in basis_vectors(basis)]
        found = fd.VectorSpaceBasis(vectors, constant=has_constants(basis), comm=self.target.comm)
        found.orthonormalize()
        return found

    def _null_vector(self, vector: fd.Function) -> fd.Function:
        """A rigid motion stays one, also where the new mesh reaches beyond the old."""
        found, ours = Field(self.function(vector, "null", is_limited=False)), LinearFields(vector.function_space())
        if found.function is not vector and (coefficients := ours.fitted(Field(vector).read())) is not None:
            found.write(LinearFields(found.space, ours.centre).values(coefficients))
        return found.function

    @__call__.register
    def _(self, history: Trajectory, carry: Carry | None = None) -> Trajectory:
        return Trajectory(history.times.tolist(), self(list(history), carry))

    @__call__.register
    def _(self, shape: Shape, carry: Carry | None = None) -> Shape:
        stated = vars(shape)["_displacement"]
        return Shape(self.target, fixed=stated.fixed, sliding=stated.sliding)

    @__call__.register
    def _(
        self,
        part: Control | Observation | Prior | Fitted | L1 | AtPoints | Constraint | Time,
        carry: Carry | None = None,
    ) -> Any:
        in_order = partial(self.function, role="bound", is_monotone=True)
        found = {
            each.name: self(getattr(part, each.name), in_order if each.name in ("lower", "upper") else None)
            for each in fields(part)
        }
        if callable(getattr(part, "norm", None)):
            found["norm"] = lambda one, other: self._norm(part, one, other)
        if isinstance(part, Observation | AtPoints) and part.points is not None and not self.target.extruded:
            found["points"] = nearest_points(self.target, observation_points(part, self.source))
        return replace(part, **found)

    def _norm(self, control: Any, one: Expr, other: Expr) -> ufl.Form:
        placeholders = [fd.Argument(control.function.function_space(), number) for number in (1, 0)]
        form = self(control.norm(*placeholders))
        return ufl.replace(form, dict(zip(form.arguments(), (other, one), strict=True)))

    @__call__.register
    def _(self, problem: Statement, carry: Carry | None = None) -> Statement:
        self.unknowns |= {problem.state, *(each.function for each in controls_of(problem))}
        found = {each.name: self(getattr(problem, each.name)) for each in fields(problem)}
        # The user's solver may be made for their mesh alone. On a coarser one the choice is ours.
        given = (problem.solver_options or {}).items()
        options = {
            key: self.option(each, found["state"]) for key, each in given if self.is_finer or key in OF_THE_EQUATION
        }
        found["solver_options"] = options or None
        found["outputs"] = {name: self(each) for name, each in (problem.outputs or {}).items()}
        found["solver_parameters"] = problem.solver_parameters if self.is_finer else None
        return replace(problem, **found)

    def option(self, value: Any, state: fd.Function) -> Any:
        if isinstance(value, dict):
            return {key: self(each) for key, each in value.items()}
        if not isinstance(value, fd.MixedVectorSpaceBasis):
            return self(value)
        space = state.function_space()
        bases = [
            self(each) if isinstance(each, fd.VectorSpaceBasis) else space.sub(index)
            for index, each in enumerate(value)
        ]
        return fd.MixedVectorSpaceBasis(space, bases)

"""Interpolants of the controls, such as those of a control on a mesh of its own. To the experiments they are more controls."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl

from pde_tr.controls.controls import Controls
from pde_tr.errors import ProblemError
from pde_tr.fem.form_structure import identity_of
from pde_tr.fem.forms import Variable
from pde_tr.fem.motion import following, in_coordinates
from pde_tr.operators.across_meshes import Across
from pde_tr.operators.interpolant import Nodal, single_valued
from pde_tr.operators.operator import Composition, Operator
from pde_tr.operators.shape_data import ShapeData, StillControl, StillData, stand_in_space, with_stand_ins
from pde_tr.optimize.vectors import Array, Dual, Primal
from pde_tr.problem.expressions import depends_on, mesh_of
from pde_tr.problem.interpolation import interpolations_in, is_across, lowered, operand_of, rewritten, varies_in_time
from pde_tr.problem.parts import expressions_of, is_function
from pde_tr.problem.problem import Problem, changed
from pde_tr.problem.shape_checks import mapping_of, shape_of
from pde_tr.problem.statement import as_list, controls_of, is_list
from pde_tr.terms.formulation import Formulation

Linked: TypeAlias = ufl.Interpolate | fd.Function
UNCOVERED = (
    "interpolate(...) reads a function at points outside its mesh. Make that mesh cover the whole domain, or pass "
    "allow_missing_dofs=True."
)


def without_interpolation(problems: Sequence[Problem]) -> tuple[list[Problem], dict[fd.Function, Linked]]:
    """Statements with a `Function` for each interpolation that is the same at all stages, and what the new controls are.

    Data that stay in space while a `Shape` moves the nodes are such interpolants too.
    """
    links: dict[fd.Function, Linked] = {}
    mesh = mesh_of(problems[0].state)
    for data in ShapeData.of(problems).still:
        links[fd.Function(stand_in_space(data, mesh), name=data.name())] = data
    if not links and not any(interpolations_in(each) for problem in problems for each in expressions_of(problem)):
        return list(problems), {}
    at_nodes = {data: function for function, data in links.items()}
    made: dict[Hashable, fd.Function] = {}
    controls = [control.function for control in controls_of(problems[0])]
    controls += [mesh.coordinates] * (shape_of(problems[0]) is not None)

    def stand_in(node: ufl.Interpolate) -> fd.Function | None:
        operand, space = operand_of(node), node.ufl_function_space()
        varies = any(depends_on(operand, each.state) or varies_in_time(each, node) for each in problems)
        if varies and not is_across(node):
            return None
        if (key := (identity_of(operand), space, repr(node.options))) not in made:
            try:
                made[key] = fd.assemble(node)
            except fd.DofNotDefinedError:
                raise ProblemError(UNCOVERED) from None
            if not varies and any(depends_on(operand, each) for each in (*controls, *links)):
                links[made[key]] = node
        return None if varies else made[key]

    def rewrite(value: Any) -> Any:
        if (
            at_nodes
            and isinstance(value, ufl.Form)
            and (apart := [i for i in value.integrals() if i.ufl_domain() is not mesh])
        ):
            return ufl.Form(apart) + rewrite(ufl.Form([i for i in value.integrals() if i.ufl_domain() is mesh]))
        return lowered(with_stand_ins(value, at_nodes), stand_in)

    bare = [changed(each, **rewritten(each, rewrite, partial(lowered, stand_in=stand_in))) for each in problems]
    return [_with_controls(each, list(links)) if links else each for each in bare], links


def _with_controls(problem: Problem, more: list[fd.Function]) -> Problem:
    """A term that is a function is still handed the user's controls alone."""
    own = slice(len(controls_of(problem))) if is_list(problem.control) else 0

    def adapted(term: Any) -> Any:
        if is_list(term):
            return list(map(adapted, term))
        return (lambda state, controls: term(state, controls[own])) if is_function(term) else term

    terms = {key: adapted(getattr(problem, key)) for key in ("objective", "final_objective")}
    return changed(problem, control=[*as_list(problem.control), *more], **terms)


class Links:
    """From the controls to those of the experiments: the same, followed by the interpolants."""

    def __init__(self, nodes: dict[fd.Function, Linked], forms: Formulation, controls: Controls) -> None:
        self.controls, self.variables = controls, list(forms.controls)
        parts = []
        for function, node in nodes.items():
            found = self._map(function, node, forms)
            self.variables.append(Variable(function))
            parts.append((self.variables[-1], found))
        self.maps = Composition(parts)
        self.still = Composition([(output, each) for output, each in parts if type(each) is StillData])
        """Those that hold data."""
        self.stand_ins = {nodes[each.original]: each.value.function for each in self.still.outputs}

    def _map(self, function: fd.Function, node: Linked, forms: Formulation) -> Operator:
        space = function.function_space()
        if forms.shape and isinstance(node, fd.Function):
            return StillData(node, function, forms.shape)
        source = next((each for each in self.variables if each.original is operand_of(node)), None)
        if forms.shape and source and mesh_of(source.original) is not mesh_of(function):
            return StillControl(source, function, forms.shape)
        if source and is_across(node):
            return Across(node, source)
        operand = ufl.replace(operand_of(node), {each.original: each.value.function for each in self.variables})
        if forms.shape:
            operand = following(
                ufl.replace(operand, in_coordinates(forms.mesh)), forms.shape.value.function, mapping_of(space)
            )
        return single_valued(Nodal(operand, space, list(self.variables)))

    def load(self, point: Primal, direction: Primal | None = None) -> None:
        """Let the variables see them. Controls that vary in time are in no interpolant, and are left out."""
        for is_change, vector in enumerate([point] if direction is None else [point, direction]):
            for variable, (block, part) in zip(self.variables, self.controls.split(vector), strict=False):
                if block.times is None:
                    (variable.change if is_change else variable.value).write(block.filled(part, not is_change))
        self.maps.write_values()
        if direction is not None:
            self.maps.write_tangents()

    def point(self, point: Primal) -> Primal:
        if not self.maps:
            return point
        self.load(point)
        return point.like(np.concatenate([point.array, *(each.value.read() for each in self.maps.outputs)]))

    def direction(self, point: Primal, direction: Primal) -> Primal:
        if not self.maps:
            return direction
        self.load(point, direction)
        return point.like(np.concatenate([direction.array, *(each.change.read() for each in self.maps.outputs)]))

    def adjoint(self, inner: Dual, first: Dual | None = None) -> Dual:
        """At what was last loaded. With `first`, a derivative, `inner` is its change, and the interpolants' curvature counts."""
        if not self.maps:
            return inner
        own, weights = self._split(inner)
        inputs, slopes = self.variables[: len(self.controls.blocks)], self._split(first)[1].get if first else None
        return own + self.controls.dual(self.maps.adjoint(inputs, weights.get, slopes))

    def _split(self, inner: Dual) -> tuple[Dual, dict[Variable, Array]]:
        sizes = [sum(block.size for block in self.controls.blocks), *(each.value.size for each in self.maps.outputs)]
        own, *parts = np.split(inner.array, np.cumsum(sizes)[:-1])
        return inner.like(own), dict(zip(self.maps.outputs, parts, strict=True))

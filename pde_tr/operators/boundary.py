"""Dirichlet conditions as a list of fixed unknowns and their values, which may depend on the controls."""

from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np
import ufl

from pde_tr.backend.interface import Field, owned_nodes
from pde_tr.fem.forms import Variable
from pde_tr.fem.nodal import add, nodal_reader
from pde_tr.operators.interpolant import Nodal
from pde_tr.optimize.vectors import Array, Indices
from pde_tr.problem.expressions import boundary_value, depends_on
from pde_tr.problem.types import Expr, FunctionSpace


class Boundary:
    def __init__(
        self,
        bcs: Sequence[fd.DirichletBC],
        state: Field,
        variables: Sequence[Variable],
        ours: Callable[[Expr], Expr],
        at_nodes: Callable[[Expr, FunctionSpace], Expr] | None = None,
    ) -> None:
        """`ours` rewrites an expression in our own functions; `at_nodes` does so on a mesh that may move."""
        self.size = state.size
        self.given: list[tuple[Indices, Indices, Callable[[], Array]]] = []
        self.expressions = []
        self.controlled: list[tuple[Indices, Indices, Nodal]] = []
        self.places: list[tuple[Indices, Indices]] = []
        """For each condition: the rows of the state at which it holds, and the matching entries in its own space."""
        taken = np.zeros(state.size, dtype=bool)
        for bc in reversed(bcs):  # where two conditions meet, the later one holds
            rows, entries = unknowns_of(bc, state)
            rows, entries = rows[~taken[rows]], entries[~taken[rows]]
            taken[rows] = True
            self.places.insert(0, (rows, entries))
            space = bc.function_space().collapse()
            value = at_nodes(boundary_value(bc), space) if at_nodes else ours(boundary_value(bc))
            if any(depends_on(value, variable.value.function) for variable in variables):
                self.controlled.append((rows, entries, Nodal(value, space, variables)))
            else:
                self.given.append((rows, entries, nodal_reader(_plain(value), space, "a boundary value")))
                self.expressions.append(value)
        self.fixed = np.flatnonzero(taken)

    def is_set_by(self, control: Variable) -> bool:
        return any(depends_on(nodal.expression, control.value.function) for _, _, nodal in self.controlled)

    def given_values(self) -> Array:
        """The values that no control changes, on `fixed`."""
        values = np.zeros(self.size)
        for rows, entries, read in self.given:
            values[rows] = read()[entries]
        return values[self.fixed]

    def impose(self, state: Array, given: Array) -> Array:
        state = state.copy()
        state[self.fixed] = given
        for rows, entries, nodal in self.controlled:
            state[rows] = nodal.value()[entries]
        return state

    def tangent(self) -> Array:
        """The change of the state on the boundary, along the controls' changes."""
        change = np.zeros(self.size)
        for rows, entries, nodal in self.controlled:
            change[rows] = nodal.tangent()[entries]
        return change

    def adjoint(self, control: Variable, reaction: Array) -> Array | None:
        return add(*(nodal.adjoint(control, weights) for nodal, weights in self._weights(reaction)))

    def second_adjoint(self, control: Variable, reaction: Array) -> Array | None:
        return add(*(nodal.second_adjoint(control, weights) for nodal, weights in self._weights(reaction)))

    def _weights(self, reaction: Array) -> list[tuple[Nodal, Array]]:
        pairs = []
        for rows, entries, nodal in self.controlled:
            weights = np.zeros(nodal.weights.size)
            weights[entries] = reaction[rows]
            pairs.append((nodal, weights))
        return pairs


def _plain(value: Expr) -> Expr:
    """Literals as numbers, which need no kernel."""
    if isinstance(value, ufl.classes.Zero):
        return 0.0
    return float(value) if isinstance(value, ufl.classes.ScalarValue) else value


def unknowns_of(bc: fd.DirichletBC, state: Field) -> tuple[Indices, Indices]:
    """This rank's rows of the state that a condition fixes, and the matching entries in the condition's own space."""
    space = bc.function_space()
    field = space if space.component is None else space.parent
    nodes = np.unique(bc.nodes)
    nodes = nodes[nodes < owned_nodes(field)]
    start = state.parts[field.index or 0].start
    if space.component is not None:
        return start + nodes * field.block_size + space.component, nodes
    entries = (nodes[:, None] * field.block_size + np.arange(field.block_size)).reshape(-1)
    return start + entries, entries

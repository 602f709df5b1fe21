"""Moves controls, states and adjoints between two levels of one problem."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from pde_tr.discrete.forms import prepare
from pde_tr.discrete.internals import Field, vector_assembler
from pde_tr.discrete.metric import MatrixMetric, form_matrix
from pde_tr.discrete.model import Guess, Solution
from pde_tr.discrete.taped import TapedModel
from pde_tr.discrete.transfer import Transfer, are_nested
from pde_tr.problem.expressions import is_number_space
from pde_tr.trust_region.space import EXACT
from pde_tr.trust_region.vectors import Array, Dual, Primal


def are_levels_of_one_problem(coarse: Any, fine: Any) -> bool:
    if type(coarse) is not type(fine) or len(coarse.controls.blocks) != len(fine.controls.blocks):
        return False
    pairs = zip(coarse.controls.blocks, fine.controls.blocks, strict=True)
    spaces = [(one.space, other.space) for one, other in pairs if not (one.is_number and other.is_number)]
    if not isinstance(fine, TapedModel):
        spaces.append((coarse.state.value.space, fine.state.value.space))
    return all(are_nested(*pair) for pair in spaces)


class LevelPair:
    def __init__(self, coarse: Any, fine: Any) -> None:
        self.coarse, self.fine, self.comm = coarse, fine, fine.controls.comm
        self.pairs = list(zip(coarse.controls.blocks, fine.controls.blocks, strict=True))
        between = fine.context.prolongations.between
        self.transfers = [None if high.is_number else between(low.space, high.space) for low, high in self.pairs]

    def _prolong(self, vector: Primal, background: bool) -> Primal:
        parts = []
        for (low, high), transfer, (_, part) in zip(
            self.pairs, self.transfers, self.coarse.controls.split(vector), strict=True
        ):
            parts.append(part if transfer is None else transfer.prolong(low.filled(part, background))[high.index])
        return Primal(np.concatenate(parts), self.comm)

    def prolong(self, direction: Primal) -> Primal:
        return self._prolong(direction, background=False)

    def restrict(self, derivative: Dual) -> Dual:
        """The transpose of `prolong`."""
        parts = []
        for (low, high), transfer, (_, part) in zip(
            self.pairs, self.transfers, self.fine.controls.split(derivative), strict=True
        ):
            parts.append(
                part if transfer is None else transfer.restrict(high.filled(part, background=False))[low.index]
            )
        return Dual(np.concatenate(parts), self.comm)

    def project(self, direction: Primal) -> Primal:
        """The L2 projection onto the coarse level."""
        return self.coarse.controls.l2.riesz(self.restrict(self.fine.controls.l2.gram(direction)), rtol=EXACT)

    def lift(self, derivative: Dual) -> Dual:
        """The transpose of `project`."""
        return self.fine.controls.l2.gram(self.prolong(self.coarse.controls.l2.riesz(derivative, rtol=EXACT)))

    def prolong_point(self, point: Primal) -> Primal:
        return self.fine.controls.snap(self._prolong(point, background=True))

    @cached_property
    def states(self) -> Transfer:
        return self.fine.context.prolongations.between(self.coarse.state.value.space, self.fine.state.value.space)

    def prolong_guess(self, guess: Guess) -> Guess:
        return Guess(*(None if part is None else self.states.prolong(part) for part in (guess.state, guess.adjoint)))

    def linearise(self, here: Any) -> Solution:
        """The coarse level at the projections of a fine solution. A tape can only be replayed at the control's."""
        point = self.coarse.controls.box.clip(self.project(here.point))
        if isinstance(self.coarse, TapedModel):
            return self.coarse.evaluate(point)
        on_boundary = self.coarse.boundary_values(point)
        state = self._projection(here.state, on_boundary)
        return self.coarse.linearise(point, state, self._projection(here.adjoint, 0 * on_boundary))

    @cached_property
    def _projection(self) -> "_StateProjection":
        return _StateProjection(self.coarse, self.fine, self.states)


class _StateProjection:
    """The L2 projection onto the coarse states with given boundary values, field by field."""

    def __init__(self, coarse: Any, fine: Any, transfer: Transfer) -> None:
        self.transfer, self.coarse_parts = transfer, coarse.state.value.parts
        self.operand = Field(fd.Function(fine.state.value.space))
        mass = fd.inner(self.operand.function, fine.state.test) * fd.dx(fine.mesh)
        self.weigh = vector_assembler(prepare(mass, {}))
        self.free = np.ones(coarse.state.value.size, dtype=bool)
        self.free[coarse.boundary.fixed] = False
        self.metrics = [
            None if is_number_space(space) else _mass(space.collapse()) for space in coarse.state.value.space
        ]

    def __call__(self, values: Array, on_boundary: Array) -> Array:
        self.operand.write(values)
        moments, result = self.transfer.restrict(self.weigh()), on_boundary.copy()
        for metric, part, fine_part in zip(self.metrics, self.coarse_parts, self.operand.parts, strict=True):
            if metric is None:
                result[part] = values[fine_part]
            else:
                result[part] += metric.solve_part(
                    moments[part] - metric.apply(on_boundary[part]), 1e-8, self.free[part]
                )
        return result


def _mass(space: Any) -> MatrixMetric:
    form = fd.inner(fd.TrialFunction(space), fd.TestFunction(space)) * fd.dx(space.mesh())
    return MatrixMetric(form_matrix(form), False, space.mesh().topological_dimension)

"""Moves controls, states and adjoints between two levels of one problem."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from pde_tr.fem.forms import prepare
from pde_tr.fem.hierarchy import are_nested, have_same_elements
from pde_tr.fem.internals.kernels import vector_assembler
from pde_tr.fem.internals.storage import Field
from pde_tr.fem.trajectory import interpolation_in_time
from pde_tr.fem.transfer import Prolongations, Transfer
from pde_tr.levels.multipliers import MultiplierTransfer
from pde_tr.models.model import Guess
from pde_tr.models.steady import SteadyModel
from pde_tr.models.tapes.model import TapedModel
from pde_tr.problem.expressions import is_number_space
from pde_tr.solvers.metric import mass_metric
from pde_tr.trust_region.space import EXACT
from pde_tr.trust_region.vectors import Array, Dual, Primal


def are_levels_of_one_problem(coarse: Any, fine: Any, nested: bool = True) -> bool:
    if type(coarse) is not type(fine) or len(coarse.controls.blocks) != len(fine.controls.blocks):
        return False
    pairs = zip(coarse.controls.blocks, fine.controls.blocks, strict=True)
    spaces = [(one.space, other.space) for one, other in pairs if not (one.is_number and other.is_number)]
    if not isinstance(fine, TapedModel):
        spaces.append((coarse.state.value.space, fine.state.value.space))
    return all((are_nested if nested else have_same_elements)(*pair) for pair in spaces) and len(coarse.limits) == len(
        fine.limits
    )


class _BlockTransfer:
    """One control's prolongation in space and in time, and its transpose."""

    def __init__(self, coarse: Any, fine: Any, prolongations: Prolongations) -> None:
        self.low, self.high = coarse.spatial, fine.spatial
        self.in_space = None if self.high.is_number else prolongations.between(self.low.space, self.high.space)
        self.in_time = None if fine.times is None else interpolation_in_time(coarse.times, fine.times)

    def prolong(self, values: Array, background: bool) -> Array:
        if self.in_time is not None:
            values = values.reshape(self.in_time.shape[1], self.low.size)
        if self.in_space is not None:
            values = self.in_space.prolong(self.low.filled(values, background))[..., self.high.index]
        return values if self.in_time is None else (self.in_time @ values).reshape(-1)

    def restrict(self, dual: Array) -> Array:
        if self.in_time is not None:
            dual = self.in_time.T @ dual.reshape(self.in_time.shape[0], self.high.size)
        if self.in_space is not None:
            dual = self.in_space.restrict(self.high.filled(dual, background=False))[..., self.low.index]
        return dual.reshape(-1)


class LevelPair:
    def __init__(self, coarse: Any, fine: Any) -> None:
        self.coarse, self.fine, self.comm = coarse, fine, fine.controls.comm
        pairs = zip(coarse.controls.blocks, fine.controls.blocks, strict=True)
        self.transfers = [_BlockTransfer(low, high, fine.context.prolongations) for low, high in pairs]

    def prolong(self, direction: Primal, background: bool = False) -> Primal:
        parts = zip(self.transfers, self.coarse.controls.split(direction), strict=True)
        return Primal(np.concatenate([transfer.prolong(part, background) for transfer, (_, part) in parts]), self.comm)

    def restrict(self, derivative: Dual) -> Dual:
        """The transpose of `prolong`."""
        parts = zip(self.transfers, self.fine.controls.split(derivative), strict=True)
        return Dual(np.concatenate([transfer.restrict(part) for transfer, (_, part) in parts]), self.comm)

    def project(self, direction: Primal, rtol: float = EXACT) -> Primal:
        """The L2 projection onto the coarse level."""
        return self.coarse.controls.l2.riesz(self.restrict(self.fine.controls.l2.gram(direction)), rtol=rtol)

    def lift(self, derivative: Dual, rtol: float = EXACT) -> Dual:
        """The transpose of `project`."""
        return self.fine.controls.l2.gram(self.prolong(self.coarse.controls.l2.riesz(derivative, rtol=rtol)))

    def prolong_point(self, point: Primal) -> Primal:
        return self.fine.controls.snap(self.prolong(point, background=True))

    @cached_property
    def states(self) -> Transfer:
        return self.fine.context.prolongations.between(self.coarse.state.value.space, self.fine.state.value.space)

    @cached_property
    def _multipliers(self) -> list[MultiplierTransfer]:
        pairs = zip(self.coarse.limits, self.fine.limits, strict=True)
        return [MultiplierTransfer(low, high, self.fine.context.prolongations) for low, high in pairs]

    def prolong_multipliers(self, below: Any, frozen: bool = False) -> None:
        """With `frozen`, the finer level's objective becomes the Lagrangian with the multipliers from below."""
        for transfer, values in zip(self._multipliers, below.constrained, strict=True):
            (transfer.freeze if frozen else transfer.spread)(transfer.coarse.estimates(values))

    def prolong_guess(self, guess: Guess) -> Guess:
        if not isinstance(self.fine, SteadyModel):
            return Guess()  # a time step's own extrapolation is as good
        return Guess(*(None if part is None else self.states.prolong(part) for part in (guess.state, guess.adjoint)))

    def linearise(self, here: Any) -> Any:
        """The coarse level at the projections of a fine solution.

        A tape can only be replayed at the control's projection. For a time integration that is cheaper, too.
        """
        point = self.coarse.controls.box.clip(self.project(here.point))
        for transfer, values in zip(self._multipliers, here.constrained, strict=True):
            transfer.gather(transfer.fine.estimates(values))
        if not isinstance(self.coarse, SteadyModel):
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
            None if is_number_space(space) else mass_metric(space.collapse()) for space in coarse.state.value.space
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

"""Multipliers on their way between levels, and to and from the user. Each is a measure, held as a density at nodes."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from scipy import sparse

from pde_tr.backend.interface import Field
from pde_tr.fem.gram import submatrix
from pde_tr.fem.nodal import carry_over
from pde_tr.fem.trajectory import from_rows, interpolation_in_time
from pde_tr.fem.transfer import Prolongations, Transfer
from pde_tr.optimize.vectors import Array, Mask, total
from pde_tr.problem.expressions import is_number_space, is_trajectory
from pde_tr.problem.time_grid import trapezoid_weights
from pde_tr.problem.types import Sparse, Taped
from pde_tr.safeguards import EXACT_SOLVE
from pde_tr.solvers.metric import MatrixMetric
from pde_tr.terms.constraints import Constrained, Limit, Penalty


class MultiplierTransfer:
    def __init__(self, coarse: Limit, fine: Limit, prolongations: Prolongations) -> None:
        self.coarse, self.fine, size = coarse, fine, [fine.weights.size]
        self.in_space = (
            Transfer([[]], size, size) if fine.is_number else prolongations.between(coarse.space, fine.space)
        )
        self.in_time = (
            np.ones((1, 1))
            if coarse.times is None or fine.times is None
            else interpolation_in_time(coarse.times, fine.times)
            if coarse.grid is None or fine.grid is None
            else _means_over_steps(coarse.grid, fine.grid)
        )

    def up(self, table: Array) -> Array:
        return np.asarray(self.in_time @ self.in_space.prolong(table))

    def down(self, densities: Array) -> Array:
        """The adjoint of `up`."""
        masses = self.in_space.restrict(np.asarray(self.in_time.T @ (_masses(self.fine) * densities)))
        return masses / np.where(self.coarse.weights > 0, _masses(self.coarse), np.inf)

    def spread(self, below: Constrained) -> Penalty:
        """As a first guess on the finer level."""
        return Penalty(below.penalty.weights, _admissible(self.fine, self.up(below.estimates)))

    def gather(self, above: Constrained, frozen: bool = False) -> Penalty:
        """With `frozen`, as a fixed term of the coarser level's Lagrangian."""
        weights = self.coarse.unpenalised.weights if frozen else above.penalty.weights
        return Penalty(weights, _admissible(self.coarse, self.down(above.estimates)))

    @cached_property
    def _shared(self) -> tuple[Mask, Array]:
        """The finer level's entries that copy a single node, and how many copies each node has."""
        probe = np.random.default_rng(self.coarse.comm.rank).uniform(1, 2, (1, self.coarse.weights.size))
        is_shared = np.abs(self.in_space.prolong(probe) ** 2 - self.in_space.prolong(probe**2)) < 1e-12
        is_shared &= self.fine.weights > 0
        return is_shared, np.maximum(self.in_space.restrict(is_shared.astype(float)), 1.0)

    def interpolant(self, table: Array) -> Array:
        """Of the finer level's values, from those at the coarser one's nodes in space."""
        is_shared, copies = self._shared
        return self.in_space.prolong(self.in_space.restrict(is_shared * table) / copies)

    def freeze(self, below: Constrained) -> Penalty:
        """The very same point masses on the finer level, as a fixed term of its Lagrangian.

        Where the constraint reads a control they stay a density, or the control would be free at the new nodes.
        """
        controls, (is_shared, copies) = self.fine.controls_read, self._shared
        if any(not is_number_space(each.function.function_space()) for each in controls):
            masses = np.outer(self.coarse.durations, self.fine.weights) * self.in_space.prolong(below.estimates)
        else:
            masses = is_shared * self.in_space.prolong(_masses(self.coarse) * below.estimates / copies)
        if any(each.in_time for each in controls):
            masses = self.fine.durations[:, None] * (self.in_time @ (masses / self.coarse.durations[:, None]))
        elif self.coarse.times is not None and self.fine.times is not None:  # a time that it lacks is shared out
            masses = interpolation_in_time(self.fine.times, self.coarse.times).T @ masses
        return Penalty(self.fine.unpenalised.weights, _densities(self.fine, masses))


def _means_over_steps(coarse: Array, fine: Array) -> Sparse:
    """The matrix from a value on each step of one grid to the mean on each step of another."""
    both = np.union1d(coarse, fine)
    rows, columns = (np.searchsorted(each[1:-1], both[:-1], side="right") for each in (fine, coarse))
    return sparse.csr_matrix((np.diff(both) / np.diff(fine)[rows], (rows, columns)), (len(fine) - 1, len(coarse) - 1))


def _masses(limit: Limit) -> Array:
    return np.outer(limit.durations, limit.weights)


def _densities(limit: Limit, masses: Array) -> Array:
    return _admissible(limit, masses / np.where(limit.weights > 0, _masses(limit), np.inf))


def _admissible(limit: Limit, densities: Array) -> Array:
    return np.where(np.isfinite(np.where(densities > 0, limit.upper, limit.lower)), densities, 0.0)


def _is_lumped(limit: Limit) -> bool:
    """Up to degree one, the weights are the integrals of the basis functions."""
    return limit.is_number or int(np.max(limit.space.ufl_element().degree())) <= 1


def to_user(limit: Limit, densities: Array, at_nodes: bool = True) -> Taped:
    """A number, a `Function` whose integral over the measure is the multiplier's mass, or a `Trajectory` of those.

    With `at_nodes`, a mass between two nodes in time is shared out to them.
    """
    if not _is_lumped(limit):
        inside, masses, densities = limit.weights > 0, limit.weights * densities, np.zeros_like(densities)
        metric = MatrixMetric(submatrix(limit.mass, inside), limit.space)
        densities[:, inside] = metric.solve(np.ascontiguousarray(masses[:, inside]), EXACT_SOLVE)
    if limit.times is not None and limit.grid is not None and not at_nodes:
        times = np.concatenate([limit.grid[:1], limit.times, limit.grid[-1:]])
        return from_rows(times, limit.space, "multiplier", np.pad(densities, ((1, 1), (0, 0)), "edge"))
    if (
        limit.times is not None
        and at_nodes
        and (limit.grid is not None or len(limit.times[limit.nodes]) < len(densities))
    ):
        times = limit.times[limit.nodes] if limit.grid is None else limit.grid
        masses = interpolation_in_time(times, limit.times).T @ (limit.durations[:, None] * densities)
        return from_rows(times, limit.space, "multiplier", masses / trapezoid_weights(times)[:, None])
    if limit.times is not None:
        return from_rows(limit.times, limit.space, "multiplier", densities)
    if limit.is_number:
        return float(total(limit.comm, densities[0].sum()))
    field = Field(fd.Function(limit.space, name="multiplier"))
    field.write(densities[0])
    return field.function


def from_user(limit: Limit, value: Any) -> Array:
    """The inverse of `to_user`, from any mesh and time grid. What does not fit the constraint counts as zero."""
    if is_trajectory(value) != (limit.times is not None):
        return np.zeros_like(limit.unpenalised.multipliers)
    frames = (
        [value.at(np.clip(t, value.times[0], value.times[-1])) for t in limit.times]
        if limit.times is not None
        else [value]
    )
    rows = np.zeros_like(limit.unpenalised.multipliers)
    for row, frame in zip(rows, frames, strict=True):
        if not limit.is_number and isinstance(frame, fd.Function) and frame.ufl_shape == limit.space.value_shape:
            row[:] = carry_over(frame, limit.space, row)
        elif limit.is_number and (not isinstance(frame, fd.Function) or frame.ufl_element().family() == "Real"):
            row[:] = float(frame)
    if _is_lumped(limit):
        return _admissible(limit, rows)
    return _densities(limit, limit.durations[:, None] * limit.mass.multiply(rows))

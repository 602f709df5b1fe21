"""Constraints on integrals of the geometry alone, such as a volume. They take no solve, so every iterate meets them exactly.

A step is tangent to those that bind, and Newton's method then puts it back on them. No penalty is needed.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
import ufl
from scipy.optimize import lsq_linear

from pde_tr.backend.interface import scalar_assembler
from pde_tr.controls.displacements import ShapeBlock
from pde_tr.fem.motion import at_rest, moved
from pde_tr.fem.nodal import or_zeros
from pde_tr.optimize.vectors import Array, Mask, largest, total
from pde_tr.precision import CELL_ROUND_OFF, NUMERICAL_ZERO
from pde_tr.problem.displacement import Displacement
from pde_tr.problem.expressions import depends_on
from pde_tr.shapes.metric import ShapeMetric
from pde_tr.terms.constrained_values import Integral
from pde_tr.terms.constraints import Limit

LAST_BITS = 2e-15  # of a coordinate
CONSISTENT = 1e-3  # [tuned] of a change: with that Gram matrix, round-off leaves less


def is_geometric(limit: Limit) -> bool:
    found = limit.observed
    others = [each.value.function for each in limit.forms.variables if not isinstance(each.original, Displacement)]
    return isinstance(found, Integral) and not any(
        depends_on(found.term.form, each) for each in [*others, *limit.forms.clocks]
    )


class Geometric:
    """All of them on one level."""

    def __init__(self, limits: Sequence[Limit], block: ShapeBlock) -> None:
        self.block, self.comm = block, block.comm
        integrals = [cast(Integral, each.observed) for each in limits]
        self.terms = [each.term for each in integrals]
        self.shapes = [next(v for v in each.variables if isinstance(v.original, Displacement)) for each in integrals]
        # In time, the tightest bounds hold.
        self.lower = np.array([total(self.comm, each.lower.sum(axis=1)).max() for each in limits])
        self.upper = np.array([total(self.comm, each.upper.sum(axis=1)).min() for each in limits])

    @cached_property
    def sizes(self) -> Array:
        """The integrals of the integrands' magnitudes, at the start."""
        integrals = [[each.reconstruct(abs(each.integrand())) for each in term.form.integrals()] for term in self.terms]
        with at_rest(self.block.mesh):
            return np.array([scalar_assembler(ufl.Form(each))() for each in integrals])

    def values(self, displacement: Array) -> Array:
        with moved(self.block.mesh, displacement):
            return np.array([term.value() for term in self.terms])

    def _free(self, derivative: Array | None) -> Array:
        return or_zeros(derivative, self.block.layout.size)[self.block.index]

    def normals(self, displacement: Array) -> Array:
        """The `slopes` along the motions that stay in the planes."""
        return self.block.planes.within(self.slopes(displacement))

    def slopes(self, displacement: Array) -> Array:
        """The derivatives, as rows."""
        with moved(self.block.mesh, displacement):
            rows = [self._free(term.gradient(shape)) for term, shape in zip(self.terms, self.shapes, strict=True)]
        return np.reshape(rows, (len(rows), self.block.size))

    def curvature(self, multipliers: Array, direction: Array) -> Array:
        """On the mesh as it is now."""
        result = np.zeros(self.block.size)
        for term, shape, multiplier in zip(self.terms, self.shapes, multipliers, strict=True):
            if multiplier:
                shape.change.write(direction)
                result += multiplier * self._free(term.hessian(shape))
        return result


class Tangency:
    """The constraints at one shape, linearised."""

    def __init__(self, geometric: Geometric, metric: ShapeMetric) -> None:
        self.geometric, self.metric, self.comm = geometric, metric, geometric.comm
        self.values = geometric.values(metric.displacement)

    @property
    def is_met(self) -> bool:
        excess = self.values - np.clip(self.values, self.geometric.lower, self.geometric.upper)
        return bool((np.abs(excess) <= self.tolerances).all())

    @cached_property
    def normals(self) -> Array:
        rows, geometric = self.geometric.normals(self.metric.displacement), self.geometric
        changes = geometric.block.extent * total(self.comm, np.abs(rows).sum(axis=1))  # if nodes cross the whole mesh
        is_constant = changes <= CELL_ROUND_OFF * geometric.sizes  # such as the volume, where only an interface moves
        return np.asarray(rows * ~is_constant[:, None])

    @cached_property
    def tolerances(self) -> Array:
        """The round-off of the sums, and of coordinates that may be far from the origin."""
        farthest = largest(self.comm, self.geometric.block.mesh.coordinates.dat.data_ro)
        of_nodes = LAST_BITS * farthest * total(self.comm, np.abs(self.normals).sum(axis=1))
        return np.asarray(NUMERICAL_ZERO * np.maximum(self.geometric.sizes, np.abs(self.values)) + of_nodes)

    @cached_property
    def gradients(self) -> Array:
        return np.reshape([self.metric.solve(row, 0.0) for row in self.normals], self.normals.shape)

    @cached_property
    def gram(self) -> Array:
        return np.asarray(total(self.comm, self.normals @ self.gradients.T))

    def shares(self, changes: Array, among: Mask, slopes: Array | None = None) -> Array:
        """Of the gradients, for the shortest motion that changes these constraints by so much."""
        scales = among / np.sqrt(np.where(self.gram.diagonal() > 0, self.gram.diagonal(), np.inf))
        matrix = (self.gram if slopes is None else slopes) * np.outer(scales, scales)
        return np.asarray(scales * (np.linalg.pinv(matrix, NUMERICAL_ZERO) @ (scales * changes)))

    def is_solved_by(self, shares: Array, changes: Array, among: Mask) -> bool:
        """Whether `shares` makes those changes. It cannot if they contradict each other."""
        is_movable, left = self.gram.diagonal() > 0, np.abs(self.gram @ shares - changes)
        scales = among / np.sqrt(np.where(is_movable, self.gram.diagonal(), np.inf))
        is_stuck = among & ~is_movable & (left > self.tolerances)
        return not is_stuck.any() and bool(
            (scales * (left - self.tolerances)).max() <= CONSISTENT * np.abs(scales * changes).max()
        )

    def multipliers(self, derivative: Array) -> Array:
        """Those of the right signs that leave least of the derivative."""
        geometric, result = self.geometric, np.zeros(len(self.values))
        is_equality = geometric.lower == geometric.upper
        at_lower = is_equality | (self.values <= geometric.lower + self.tolerances)
        at_upper = is_equality | (self.values >= geometric.upper - self.tolerances)
        if not (touched := (at_lower | at_upper) & (self.gram.diagonal() > 0)).any():
            return result
        scales = self.gram.diagonal()[touched] ** -0.5
        slopes = scales * total(self.comm, self.gradients[touched] @ derivative)
        squares, vectors = np.linalg.eigh(self.gram[np.ix_(touched, touched)] * np.outer(scales, scales))
        roots, vectors, size = (
            np.sqrt(squares[squares > NUMERICAL_ZERO]),
            vectors[:, squares > NUMERICAL_ZERO].T,
            np.abs(slopes).max() or 1.0,
        )
        signs = np.where(at_lower, -np.inf, 0.0)[touched], np.where(at_upper, np.inf, 0.0)[touched]
        found = lsq_linear(roots[:, None] * vectors, -(vectors @ slopes) / roots / size, signs, method="bvls")
        result[touched] = size * scales * found.x
        return result


@dataclass(frozen=True)
class TangentMetric:
    """The shape's metric, on the motions that keep the binding constraints."""

    tangency: Tangency
    binding: Mask
    is_confining = True

    @property
    def diagonal(self) -> Array:
        return self.tangency.metric.diagonal

    def apply(self, values: Array) -> Array:
        return self.tangency.metric.apply(values)

    def solve(self, values: Array, rtol: float, free: Mask | None = None) -> Array:
        at = self.tangency
        gradient = at.metric.solve(values, rtol)
        return np.asarray(gradient - at.shares(total(at.comm, at.normals @ gradient), self.binding) @ at.gradients)

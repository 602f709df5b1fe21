"""The method of multipliers for a quadratic model plus `Lengths`, within bounds and linear constraints.

For fixed multipliers each length is rounded off near its kink, and each bound and constraint is a spring. A semismooth Newton
method minimises that, and the forces that it finds are the next multipliers. As they converge the rounding vanishes.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf

import numpy as np
from scipy import sparse

from pde_tr.optimize.augmented_lagrangian import AugmentedLagrangian
from pde_tr.optimize.box import Box
from pde_tr.optimize.lengths import Lengths, ratio
from pde_tr.optimize.model import Quadratic
from pde_tr.optimize.polytope import Normals, Polytope, inverse_of
from pde_tr.optimize.steihaug import Residual, steihaug
from pde_tr.optimize.vectors import Array, Dual, Primal, largest, length, total
from pde_tr.precision import BACKWARD_ERROR, EPSILON
from pde_tr.safeguards import MOST_HALVINGS, WOLFE

STEPS_IN_ROUND = 30  # [tuned] for one set of multipliers: more show that the rounding has narrowed too fast
FORCING = 0.1  # [tuned] of a Newton step, which the kinks often cut short
# [tuned] a Newton step that gains less than this share of what the multipliers' update gains is the last
WORTHWHILE = 0.01


@dataclass(frozen=True)
class _Forces:
    trial: Array
    """The multipliers of the lengths, before their projection."""
    on_rows: Array
    on_bounds: Array
    on_planes: Array
    """Of the linear constraints. All ranks have all of them."""


class NoMinimum(Exception):
    """The model falls without end along a direction in which nothing holds it."""


class MethodOfMultipliers:
    def __init__(
        self,
        model: Quadratic,
        lengths: Lengths,
        vectors: Array,
        room: Polytope,
        multipliers: tuple[Array, Array],
        sizes: Array,
        curvature: float,
    ) -> None:
        """`vectors` are those of `lengths` at the step zero. `multipliers` are guesses, for those and for the constraints.

        `sizes` of the unknowns and the model's `curvature` are rough.
        """
        self.model, self.lengths, self.comm = model, lengths, model.space.comm
        self.sizes, self.curvature, self.reach = sizes, curvature, lengths.reach(sizes)
        # These follow the step by increments, so that they keep their digits as they tend to zero.
        self.step, self.slope, self.vectors, self.room = 0 * sizes, model.derivative.array, vectors, room.box
        self.planes, self.limits, self.prices = room, Box(room.lower, room.upper), multipliers[1]
        self.multipliers = self.dual = lengths.shortened(multipliers[0], lengths.weights)
        pull = -self.slope - lengths.rows.multiply(self.multipliers, transpose=True) - self.prices @ room.rows
        is_held = ((room.box.lower >= 0) & (pull < 0)) | ((room.box.upper <= 0) & (pull > 0))
        self.reactions = np.where(is_held, pull, 0.0)
        self.strongest = lengths.rows.magnitudes().multiply(lengths.weights[lengths.owners], transpose=True)
        self.forgiven = 0 * sizes
        """A residual that is small enough. It is taken off the model, whose exact minimum is then near."""
        self.unit_springs = curvature * model.space.diagonal + self.strongest / sizes
        self.compliance, self.terms = total(self.comm, room.rows**2 @ (1 / self.unit_springs)), room.terms(sizes)
        self.iterations = self.newton_steps = 0

    def norm(self, residual: Array) -> float:
        return length(self.comm, residual / np.sqrt(self.model.space.diagonal))

    def round(self, width: float, target: float) -> tuple[float, bool]:
        """Update the multipliers, with kinks rounded over this share of the sizes.

        Returns by what share of the sizes kinks and limits are missed, and whether the residual is within the target.
        """
        lengths = self.lengths
        self.stiffness = ratio(lengths.weights, width * self.reach)[lengths.owners]
        self.springs = self.unit_springs / width
        self.plane_springs = 1 / (width * np.where(self.compliance > 0, self.compliance, 1.0))
        allowed, is_last = (target - self.norm(self.forgiven)) / 2, False
        for taken in range(STEPS_IN_ROUND + 1):
            forces = self._forces(self.vectors, 0.0, 0.0)
            residual = self.slope - self.forgiven + lengths.rows.multiply(forces.on_rows, True) + forces.on_bounds
            residual = residual + forces.on_planes @ self.planes.rows
            moves = forces.on_rows - self.multipliers, forces.on_bounds - self.reactions, forces.on_planes - self.prices
            misses = ratio(moves[0], self.stiffness), moves[1] / self.springs, moves[2] / self.plane_springs
            is_met = self.norm(residual) <= allowed
            if (is_met and taken) or is_last or taken == STEPS_IN_ROUND:
                break
            gain = self._newton_step(forces, residual)
            update = total(self.comm, moves[0] @ misses[0] + moves[1] @ misses[1]) + moves[2] @ misses[2]
            is_last = gain <= WORTHWHILE * update
        self.multipliers, self.reactions, self.prices = forces.on_rows, forces.on_bounds, forces.on_planes
        self.forgiven, self.newton_steps = self.forgiven + residual * is_met, taken
        shares = ratio(lengths.of(misses[0]), self.reach), misses[1] / self.sizes, ratio(misses[2], self.terms)
        return largest(self.comm, np.concatenate(shares)), is_met

    def _forces(self, vectors: Array, move: Array | float, rise: Array | float) -> _Forces:
        """After a `move` of the unknowns, which makes the constraints' values `rise`."""
        trial = self.multipliers + self.stiffness * vectors
        on_bounds = AugmentedLagrangian(move, self.room.lower, self.room.upper, self.reactions, self.springs)
        on_planes = AugmentedLagrangian(rise, self.limits.lower, self.limits.upper, self.prices, self.plane_springs)
        return _Forces(
            trial, self.lengths.shortened(trial, self.lengths.weights), on_bounds.estimates, on_planes.estimates
        )

    def _blocks(self, forces: _Forces) -> sparse.csr_matrix:
        """The forces' derivative. As in primal-dual methods, the dual iterate stands for one of its two directions."""
        lengths, (rows, columns, starts) = self.lengths, self.lengths.pairs
        sizes, owners = lengths.of(forces.trial), lengths.owners
        normal = forces.trial * ratio(np.where(sizes > lengths.weights, 1.0, 0.0), sizes)[owners]
        dual = ratio(self.dual, lengths.weights[owners])
        scale = self.stiffness * ratio(lengths.weights, np.maximum(sizes, lengths.weights))[owners]
        entries = (rows == columns) - (dual[rows] * normal[columns] + normal[rows] * dual[columns]) / 2
        return sparse.csr_matrix((scale[rows] * entries, columns, starts), (owners.size, owners.size))

    def _newton_step(self, forces: _Forces, residual: Array) -> float:
        """Returns the fall that the first slope foretells for all of it."""
        model, rows, blocks = self.model, self.lengths.rows, self._blocks(forces)
        springs = np.where(forces.on_bounds != 0, self.springs, 0.0)
        # Damping, which vanishes with the residual, keeps a step within the unknowns' sizes where the model is flat.
        extent = self.norm(model.space.diagonal * np.maximum(self.sizes, np.abs(self.step)))
        springs = springs + self.norm(residual) / extent * model.space.diagonal
        springs = springs if model.space.confined is None else springs * ~model.space.confined
        # With this, round-off shows the factorisation no negative pivot.
        floor = BACKWARD_ERROR * rows.magnitudes().multiply(
            blocks.diagonal() * rows.magnitudes().multiply(np.ones(springs.size)), True
        )
        inverse = rows.inverse(blocks, self.curvature * model.space.diagonal + springs + floor)
        is_taut = (forces.on_planes != 0) | (self.planes.lower == self.planes.upper)
        normals, tension = self.planes.rows[is_taut], self.plane_springs[is_taut]
        inverse = self._with_planes(inverse, normals, tension) if is_taut.any() else inverse

        def stiff(direction: Array) -> Array:
            own = rows.multiply(blocks @ rows.multiply(direction), transpose=True) + springs * direction
            return own + tension * total(self.comm, normals @ direction) @ normals if is_taut.any() else own

        system = replace(
            model,
            derivative=Dual(residual, self.comm),
            hessian=lambda direction: model.hessian(direction) + Dual(stiff(direction.array), self.comm),
            precondition=lambda dual, free: model.space.preconditioned(dual, inverse(dual.array), self.curvature),
        )
        found = steihaug(system, inf, Residual(FORCING))
        self.iterations += found.iterations
        if found.on_boundary or EPSILON * largest(self.comm, found.vector.array / self.sizes) > 1:
            raise NoMinimum
        move = found.vector.array
        action, change = found.slope.array - residual - stiff(move), rows.multiply(move)
        descent, curvature, square = total(
            self.comm, np.array([-residual @ move, action @ move, move**2 @ model.space.diagonal])
        )
        rise = self.planes.values(move)
        share = self._search(forces, (change, move, rise), descent, curvature) if descent > 0 else 0.0
        self.dual = self.lengths.shortened(forces.on_rows + blocks @ change, self.lengths.weights)
        self.step, self.slope = self.step + share * move, self.slope + share * action
        self.vectors, self.room = self.vectors + share * change, self.room.seen_from(Primal(share * move, self.comm))
        self.limits = self.limits.seen_from(Primal(share * rise, self.comm))
        self.curvature = curvature / square if curvature > 0 else self.curvature
        return descent

    def _with_planes(
        self, inverse: Callable[[Array], Array], normals: Normals, tension: Array
    ) -> Callable[[Array], Array]:
        """By Woodbury's formula, since a constraint's spring would fill the sparse matrix."""
        solved = np.array([inverse(np.eye(1, tension.size, row)[0] @ normals) for row in range(tension.size)])
        small = inverse_of(total(self.comm, normals @ solved.T) + np.diag(1 / tension))

        def updated(rhs: Array) -> Array:
            # The springs' forces go first, and the rest corrects them: in one go, the result would be a small difference.
            forces = small(total(self.comm, solved @ rhs))
            rest = inverse(rhs - forces @ normals)
            return rest - small(total(self.comm, normals @ rest) - forces / tension) @ solved

        return updated

    def _search(self, forces: _Forces, changes: tuple[Array, Array, Array], descent: float, curvature: float) -> float:
        """For the minimum along the step, by bisection: the slope is continuous, but far from linear."""
        (change, move, rise), low, high, share = changes, 0.0, 1.0, 1.0
        for _ in range(MOST_HALVINGS):
            there = self._forces(self.vectors + share * change, share * move, share * rise)
            own = (there.on_rows - forces.on_rows) @ change + (there.on_bounds - forces.on_bounds) @ move
            slope = total(self.comm, own) + (there.on_planes - forces.on_planes) @ rise + share * curvature - descent
            if abs(slope) <= WOLFE * descent or (slope < 0 and share == 1):
                return share
            low, high = (share, high) if slope < 0 else (low, share)
            share = (low + high) / 2
        return high

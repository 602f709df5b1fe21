"""What it would cost to meet the pointwise constraints everywhere, and not at the nodes alone.

A multiplier's mass sits on nodes. The true one sits where the values peak, which adds the mass times the height of that
peak to the optimal value. How far the values bend towards their bound between the nodes is the most that height can be.
"""

import firedrake as fd
import numpy as np

from pde_tr.backend.interface import Field
from pde_tr.estimate.richer import Richer
from pde_tr.fem.cross_mesh import own_cell_nodes
from pde_tr.fem.hierarchy import own_cell_count
from pde_tr.levels.refinement import parents_of
from pde_tr.objective.model import Solution
from pde_tr.optimize.vectors import Array, count
from pde_tr.problem.types import FunctionSpace
from pde_tr.terms.constraints import Constrained


def cost_between_nodes(richer: Richer, here: Solution, there: Solution) -> Array:
    """By cell, at the most. `there` is the richer model's solution under the multipliers of `here`."""
    cells = np.zeros(own_cell_count(here.model.mesh))
    for transfer, below, above in zip(richer.pair.multipliers, here.constraints, there.constraints, strict=True):
        limit = above.limit
        if limit.is_number or limit.space.mesh() is not richer.pair.fine.mesh:
            continue
        for sign in (1, -1):
            masses = np.outer(limit.durations, limit.weights) * np.maximum(sign * above.estimates, 0.0)
            excess = _excess(above, sign)
            # A polynomial of higher degree may itself pass the bound between its nodes.
            overshoot = np.maximum(transfer.in_space.prolong(_excess(below, sign)), 0.0)
            heights = (limit.weights > 0) * np.maximum(excess - transfer.interpolant(excess) + overshoot, 0.0)
            for mass, height in zip(masses, heights, strict=True):
                if count(limit.comm, mass > 0):
                    cells += richer.by_cell(limit.space, mass) * _maxima(limit.space, height, len(cells))
    return cells


def _excess(met: Constrained, sign: int) -> Array:
    """Over the upper bound, or below the lower."""
    bound = met.limit.upper if sign > 0 else met.limit.lower
    return np.where(np.isfinite(bound), sign * (met.values - bound), 0.0)


def _maxima(space: FunctionSpace, values: Array, parents: int) -> Array:
    """In each cell of the mesh that this space's was refined from."""
    field, found = Field(fd.Function(space)), np.zeros(parents)
    field.write(values)
    at_nodes = field.function.dat.data_ro_with_halos[own_cell_nodes(space)]
    np.maximum.at(found, parents_of(space.mesh()), at_nodes.max(axis=tuple(range(1, at_nodes.ndim))))
    return found

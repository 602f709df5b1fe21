"""Constraints such as `x = 0` on a flat boundary that meets them. They say what `sliding` says, and are held as exactly."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_type

from pde_tr.controls.displacements import ShapeBlock
from pde_tr.fem.gram import measures
from pde_tr.fem.motion import moved
from pde_tr.fem.planes import normal_of
from pde_tr.optimize.vectors import Array, count, largest
from pde_tr.precision import FILE_PRECISION
from pde_tr.problem.displacement import Marker
from pde_tr.problem.expressions import depends_on, functions_in
from pde_tr.problem.parts import constrained
from pde_tr.problem.statement import as_list
from pde_tr.terms.constraints import Limit


@dataclass(frozen=True)
class FlatLimit:
    limit: Limit
    block: ShapeBlock
    normals: dict[Marker, Array]
    gradient: Array

    def multipliers(self, forces: Array) -> Array:
        """The densities that balance these forces on the free nodes."""
        block, limit, masses = self.block, self.limit, np.zeros(self.block.is_fixed.size)
        shares = sum(
            block.planes.share_of(label, forces) / (each @ self.gradient) for label, each in self.normals.items()
        )
        masses[~block.is_fixed] = -shares
        densities = masses / np.where(limit.weights > 0, limit.weights, np.inf) / limit.durations.sum()
        return np.tile(densities, (len(limit.durations), 1))


def as_flat(limit: Limit, block: ShapeBlock) -> FlatLimit | None:
    mesh, comm, is_read = block.mesh, block.comm, limit.weights > 0
    if limit.is_number or limit.stated.measure is None or limit.space != block.space.sub(0).collapse():
        return None
    parts = measures(limit.stated.measure, mesh)
    labels = [label for each in parts for label in as_list(each.subdomain_id())]
    if any(each.integral_type() != "exterior_facet" for each in parts) or "everywhere" in labels:
        return None
    if not _is_affine(limit) or count(comm, (limit.lower != limit.upper) & is_read):
        return None
    values = limit.observed.value().copy()
    slopes = []
    for direction in np.eye(mesh.geometric_dimension):
        with moved(mesh, np.tile(block.extent * direction, block.is_fixed.size)):
            changes = (limit.observed.value() - values)[is_read]
        slopes.append(np.concatenate(comm.allgather(changes[:1]))[0] / block.extent)
    allowed = FILE_PRECISION * np.linalg.norm(slopes) * largest(comm, mesh.coordinates.dat.data_ro)
    if not allowed or count(comm, (np.abs(values - limit.upper) > allowed) & is_read):
        return None
    normals = {label: each for label in labels if (each := normal_of(mesh, label)) is not None}
    return FlatLimit(limit, block, normals, np.array(slopes)) if len(normals) == len(labels) else None


def _is_affine(limit: Limit) -> bool:
    """In the position, with nothing else that changes."""
    position, problem = fd.SpatialCoordinate(limit.forms.mesh), limit.forms.problem
    expression = ufl.replace(constrained(limit.stated), {limit.forms.mesh.coordinates: position})
    if functions_in(expression) or extract_type(expression, ufl.classes.Condition):
        return False
    if extract_type(expression, ufl.classes.GeometricQuantity) != {position}:
        return False
    is_timed = problem.time is not None and depends_on(expression, problem.time.t)
    return not is_timed and not extract_type(expand_derivatives(ufl.grad(expression)), ufl.SpatialCoordinate)

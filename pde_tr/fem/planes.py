"""Flat parts of the boundary, and the directions in which their nodes would leave them."""

from collections.abc import Mapping

import firedrake as fd
import numpy as np
import ufl

from pde_tr.backend.interface import constant_setter, local_nodes, owned_nodes, scalar_assembler
from pde_tr.fem.facets import outer_facets
from pde_tr.fem.regions import has_label
from pde_tr.optimize.vectors import Array, Mask
from pde_tr.problem.displacement import Marker
from pde_tr.problem.types import FunctionSpace, Mesh

FLAT = (
    1e-8  # of the mean squared angle between normals: coordinates in single precision leave less, and a curve far more
)


def nodes_on(space: FunctionSpace, marker: int | str) -> Mask:
    """Of this rank's own."""
    is_on = np.zeros(local_nodes(space), dtype=bool)
    is_on[fd.DirichletBC(space, 0, marker).nodes] = True
    return is_on[: owned_nodes(space)]


def normal_of(mesh: Mesh, label: Marker) -> Array | None:
    """`None` unless all the facets with this label are parallel, and lie on the boundary."""
    if not isinstance(label, str) and has_label(mesh, mesh.interior_facets.facets, label):
        return None
    size, normal = mesh.geometric_dimension, fd.FacetNormal(mesh)
    weights = fd.Constant(np.zeros((size, size)))
    integrate, moments = scalar_assembler(ufl.dot(normal, weights * normal) * outer_facets(mesh, [label])), []
    for each in np.eye(size**2):
        constant_setter(weights)[:] = each
        moments.append(integrate())
    values, vectors = np.linalg.eigh(np.reshape(moments, (size, size)))
    return vectors[:, -1] if values[:-1].sum() < FLAT * values[-1] else None


class Planes:
    def __init__(self, space: FunctionSpace, normals: Mapping[Marker, Array], among: Mask) -> None:
        """`space` is that of the coordinates. Vectors have the components of the nodes `among` its own."""
        self.labels, self.size = list(normals), space.block_size
        members = np.reshape([nodes_on(space, label)[among] for label in normals], (len(normals), among.sum())).T
        self.nodes = np.flatnonzero(members.any(axis=1))
        self.normals = members[self.nodes, :, None] * np.reshape(list(normals.values()), (-1, self.size))
        """By node and plane."""
        self.duals = np.linalg.pinv(self.normals, FLAT**0.5)
        self.projectors = self.duals @ self.normals
        """By node, onto the directions that leave its planes."""

    def within(self, values: Array) -> Array:
        """Without the components that leave the planes."""
        if not self.labels:
            return values
        rows = values.reshape(*values.shape[:-1], values.shape[-1] // self.size, self.size).copy()
        rows[..., self.nodes, :] -= np.einsum("nij,...nj->...ni", self.projectors, rows[..., self.nodes, :])
        return rows.reshape(values.shape)

    def share_of(self, label: Marker, forces: Array) -> Array:
        """For each node, the multiple of this plane's normal in the force on it."""
        rows, found = forces.reshape(-1, self.size), np.zeros(forces.size // self.size)
        found[self.nodes] = (self.duals[:, :, self.labels.index(label)] * rows[self.nodes]).sum(axis=1)
        return found

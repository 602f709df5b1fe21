"""The order in which the points of a `VertexOnlyMesh` were given. Its own differs from one parent mesh to the next."""

import firedrake as fd
import numpy as np

from pde_tr.backend.interface import Field
from pde_tr.backend.internals.objects import parent_mesh_of
from pde_tr.optimize.vectors import Array, total
from pde_tr.problem.types import Mesh


class PointOrder:
    def __init__(self, points: Mesh) -> None:
        self.comm, is_ordered = points.comm, parent_mesh_of(points).topological_dimension == 0
        numbers = Field(fd.Function(fd.FunctionSpace(points if is_ordered else points.input_ordering, "DG", 0)))
        numbers.write(sum(self.comm.allgather(numbers.size)[: self.comm.rank]) + np.arange(float(numbers.size)))
        if not is_ordered:
            numbers = Field(fd.assemble(fd.interpolate(numbers.function, fd.FunctionSpace(points, "DG", 0))))
        present = np.sort(np.concatenate(self.comm.allgather(own := numbers.read().round())))
        self.places, self.count = np.searchsorted(present, own), present.size

    def listed(self, values: Array, width: int) -> Array:
        """From this rank's entries to a row for each point, on all ranks."""
        rows = np.zeros((self.count, width))
        rows[self.places] = values.reshape(len(self.places), width)
        return total(self.comm, rows)

    def ours(self, rows: Array) -> Array:
        return rows[self.places].reshape(-1)

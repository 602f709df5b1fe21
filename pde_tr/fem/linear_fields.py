"""Fields that are linear in the position, as rigid motions are. They have one meaning on any mesh, moved or new."""

import firedrake as fd
import numpy as np

from pde_tr.backend.interface import Field, interpolator
from pde_tr.fem.reference_element import has_point_values
from pde_tr.optimize.vectors import Array, largest, total
from pde_tr.precision import HALF_DIGITS
from pde_tr.problem.expressions import is_number_space
from pde_tr.problem.types import FunctionSpace


class LinearFields:
    """In one space. A field's coefficients are a row of values at the `centre`, and a row of slopes for each axis."""

    def __init__(self, space: FunctionSpace, centre: Array | None = None) -> None:
        self.layout, mesh = Field(fd.Function(space)), space[0].mesh()
        self.comm, self.size, nodes = mesh.comm, mesh.geometric_dimension, Field(mesh.coordinates).read()
        nodes = nodes.reshape(-1, self.size)
        self.centre = total(self.comm, nodes.sum(axis=0)) / total(self.comm, len(nodes)) if centre is None else centre
        self.spaces = [
            None
            if is_number_space(each) or not has_point_values(each)
            else fd.VectorFunctionSpace(mesh, (each.sub(0) if each.value_shape else each).ufl_element())
            for each in space
        ]
        """For each field, that of its nodes' positions."""
        self.readers = [
            None if each is None else interpolator(fd.SpatialCoordinate(mesh), each) for each in self.spaces
        ]

    def _bases(self) -> list[Array]:
        """On the mesh as it is now. A field without nodes can only be constant."""
        bases = []
        for read, part, field in zip(self.readers, self.layout.parts, self.layout.space, strict=True):
            bases.append(np.zeros(((part.stop - part.start) // field.block_size, 1 + self.size)))
            bases[-1][:, 0], bases[-1][:, 1:] = (
                1.0,
                0.0 if read is None else read().reshape(-1, self.size) - self.centre,
            )
        return bases

    def nearest(self, values: Array) -> list[Array]:
        """In least squares."""
        found = []
        for basis, part, field in zip(self._bases(), self.layout.parts, self.layout.space, strict=True):
            gram, rows = total(self.comm, basis.T @ basis), values[part].reshape(-1, field.block_size)
            scales = np.where(gram.diagonal() > 0, gram.diagonal(), np.inf)[:, None] ** -0.5
            found.append(
                scales * (np.linalg.pinv(scales * gram * scales.T) @ (scales * total(self.comm, basis.T @ rows)))
            )
        return found

    def fitted(self, values: Array) -> list[Array] | None:
        """`None` if they are not linear."""
        found = self.nearest(values)
        miss = largest(self.comm, self.values(found) - values)
        return found if miss <= HALF_DIGITS * largest(self.comm, values) else None

    def values(self, coefficients: list[Array]) -> Array:
        return np.concatenate([(basis @ own).ravel() for basis, own in zip(self._bases(), coefficients, strict=True)])

"""What a displacement does to the cells, each measured against itself on the user's mesh."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np

from pde_tr.backend.interface import Field, interpolator
from pde_tr.fem.motion import at_rest
from pde_tr.fem.nodal import node_namer
from pde_tr.optimize.vectors import Array, largest, total
from pde_tr.problem.displacement import displacement_space
from pde_tr.problem.types import Comm, Mesh

FLATTEST = 0.01  # [tuned] the least quality: a cell squeezed 200 to 1, whose matrix is 40,000 times worse conditioned
# [tuned] of a cell's width: the map that straightens a right angle shrinks its cells only like the mesh's width
SMALLEST = 1e-4


@dataclass(frozen=True)
class Deformation:
    gradients: Array
    """Of the map from the user's mesh: by cell, by point in it, and as a matrix."""
    volumes: Array
    qualities: Array
    """The mean ratio: 1 for a cell that is only turned and scaled, and 0 for one that is flat or inverted."""
    quality: float
    width: float
    """The least of each on the whole mesh."""
    evenness: float
    """That width over the mean cell's."""

    @property
    def margin(self) -> float:
        """By what factor the worst cell is better than the poorest that is allowed."""
        return min(self.quality / FLATTEST, self.width / SMALLEST)


class Cells:
    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.comm, self.dimension = mesh, mesh.comm, mesh.geometric_dimension
        self.field = Field(fd.Function(displacement_space(mesh)))
        # A quadrilateral or a curved cell may turn over at one corner alone.
        degree = (
            0 if mesh.is_piecewise_linear_simplex_domain() else int(np.max(self.field.space.ufl_element().degree()))
        )
        self.space = fd.FunctionSpace(mesh, "DG" if mesh.ufl_cell().is_simplex else "DQ", degree, variant="equispaced")
        nodes = fd.TensorFunctionSpace(mesh, self.space.ufl_element())
        self.points, self.read = nodes.cell_node_list.shape[1], interpolator(fd.grad(self.field.function), nodes)

    def _gradients(self, displacement: Array) -> Array:
        self.field.write(displacement)
        with at_rest(self.mesh):
            return self.read().reshape(-1, self.points, self.dimension, self.dimension)

    def deformation(self, displacement: Array) -> Deformation:
        gradients = np.eye(self.dimension) + self._gradients(displacement)
        with np.errstate(all="ignore"):
            volumes = np.nan_to_num(np.linalg.det(gradients)).clip(min=0.0)
            qualities = np.nan_to_num(
                self.dimension * volumes ** (2 / self.dimension) / (gradients**2).sum(axis=(2, 3))
            )
        width = _least(self.comm, volumes) ** (1 / self.dimension)
        mean = (total(self.comm, volumes.sum()) / total(self.comm, volumes.size)) ** (1 / self.dimension)
        return Deformation(gradients, volumes, qualities, _least(self.comm, qualities), width, width / (mean or 1.0))

    def worst_place(self, present: Deformation) -> str:
        """Where the cell with the least margin lies on the mesh as it is now."""
        margins = np.minimum(present.qualities / FLATTEST, present.volumes ** (1 / self.dimension) / SMALLEST).ravel()
        describe = node_namer(self.space)
        ours = (margins.min(), describe(int(margins.argmin()))) if margins.size else (np.inf, "")
        return str(min(self.comm.allgather(ours))[1])

    def strain(self, present: Deformation, step: Array) -> float:
        """The largest gradient of a step on the moved mesh. Below 1, it can invert no cell."""
        return largest(self.comm, (self.moved_gradients(present, step) ** 2).sum(axis=(2, 3))) ** 0.5

    def moved_gradients(self, present: Deformation, motion: Array) -> Array:
        return np.asarray(self._gradients(motion) @ np.linalg.inv(present.gradients))


def _least(comm: Comm, values: Array) -> float:
    return float(min(comm.allgather(values.min(initial=np.inf))))

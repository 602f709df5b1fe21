"""Whether a mesh that has been moved has cells that are turned inside out."""

import firedrake as fd
import numpy as np

from pde_tr.backend.interface import interpolator
from pde_tr.optimize.vectors import count
from pde_tr.problem.types import Mesh


class Orientation:
    """Of each cell, as it is when this is made. A quadrilateral or a curved cell may turn over at one corner alone."""

    def __init__(self, mesh: Mesh) -> None:
        self.comm, self.read = mesh.comm, None
        if 0 < mesh.topological_dimension == mesh.geometric_dimension:
            degree = int(np.max(mesh.coordinates.ufl_element().degree()))
            nodes = fd.FunctionSpace(mesh, "DG", degree, variant="equispaced")
            self.read = interpolator(fd.JacobianDeterminant(mesh), nodes)
            self.signs = np.sign(self.read())

    def is_lost(self, mirrored: bool = False) -> bool:
        if self.read is None:
            return False
        return count(self.comm, (self.read() * self.signs * (-1 if mirrored else 1) <= 0) & (self.signs != 0)) > 0

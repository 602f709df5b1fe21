"""Cells with two facets on one surface, as in the corners of a square. Where the surface becomes smooth they must flatten.

Once one is nearly flat, its tip is no longer pushed, and only follows its neighbours. The surface then has one node
less there, which changes the discretisation's error and nothing else.
"""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl

from pde_tr.backend.interface import Field, global_nodes, owned_cells, owned_nodes, vector_assembler
from pde_tr.optimize.vectors import Mask
from pde_tr.problem.displacement import Marker
from pde_tr.problem.types import Expr, FunctionSpace, Mesh
from pde_tr.shapes.cells import FLATTEST, Deformation

NEARLY_FLAT = 5 * FLATTEST  # [tuned] a right angle has then opened to 174 degrees, and one step cannot reach the limit


def is_interface(mesh: Mesh, materials: Sequence[Mask]) -> Expr:
    """1 on the facets between two of them, and 0 on the others."""
    colours = Field(fd.Function(fd.FunctionSpace(mesh, "DG", 0)))
    colours.write(np.sqrt(np.arange(len(materials)) + np.pi) @ np.array(materials))  # no two sums are equal
    return ufl.sign(abs(ufl.jump(colours.function)))


class CornerCells:
    def __init__(self, space: FunctionSpace, materials: Sequence[Mask], planes: tuple[Marker, ...]) -> None:
        """`space` is that of the coordinates. The corners that `planes` make stay corners."""
        mesh, self.space = space.mesh(), space
        self.cells = self.tips = np.empty(0, dtype=int)
        self.nodes, self.owned = global_nodes(space), owned_nodes(space)
        if mesh.topological_dimension == 1 or mesh.extruded or space.ufl_element().degree() != 1:
            return
        corners = fd.FunctionSpace(mesh, fd.BrokenElement(space.ufl_element().sub_elements[0]))
        test, area = fd.TestFunction(corners), fd.FacetArea(mesh)
        form = test / area * fd.ds(mesh)
        if planes:
            form -= test / area * fd.ds(planes, domain=mesh)
        if materials:
            form += is_interface(mesh, materials) * 2 * ufl.avg(test) / area * fd.dS(mesh)
        shares = vector_assembler(ufl.algorithms.preprocess_form(form, False))()[
            corners.cell_node_list[: owned_cells(mesh)]
        ]
        per_facet = mesh.ufl_cell().facet_types[0].num_vertices
        self.cells, places = np.nonzero(shares * per_facet > 1.5)
        self.tips = self.nodes[space.cell_node_list[self.cells, places]]

    def idle(self, deformation: Deformation) -> Mask:
        """Of this rank's nodes: the tips of those that are nearly flat."""
        is_flat = deformation.qualities[self.cells].min(axis=1) < NEARLY_FLAT
        return np.isin(self.nodes[: self.owned], np.concatenate(self.space.comm.allgather(self.tips[is_flat])))

"""A solid as STL, SVG, DXF or Gmsh's MSH. All coordinates are the mesh's own."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import ezdxf
import meshio
import numpy as np

from pde_tr.fem.coarsening.arrays import MeshArrays
from pde_tr.fem.coarsening.splitting import into_simplices
from pde_tr.fem.coarsening.surface import surface_of
from pde_tr.optimize.vectors import Array, Indices, Mask

# By dimension and vertices: meshio's name, the order of the vertices, and the order that mirrors the cell.
KINDS = {
    (1, 2): ("line", [0, 1], [1, 0]),
    (2, 3): ("triangle", [0, 1, 2], [1, 0, 2]),
    (2, 4): ("quad", [0, 2, 3, 1], [0, 1, 3, 2]),
    (3, 4): ("tetra", [0, 1, 2, 3], [1, 0, 2, 3]),
    (3, 8): ("hexahedron", [0, 4, 6, 2, 1, 5, 7, 3], [0, 2, 6, 4, 1, 3, 7, 5]),
}


@dataclass(frozen=True)
class Solid:
    mesh: MeshArrays
    cell_labels: list[tuple[int, ...]]
    facet_labels: list[tuple[int, ...]]
    """By the number of a region."""
    has_interfaces: bool
    """Whether the borders between its regions belong to the design."""

    def surface(self, label: int | None = None) -> Indices:
        mesh = self.mesh if self.mesh.is_simplicial else into_simplices(self.mesh)
        chosen: Mask = np.array([label is None or label in each for each in self.cell_labels])[mesh.cell_regions]
        return surface_of(mesh, chosen)

    def outlines(self) -> dict[str, list[Array]]:
        """Closed, with the material on the left: of the whole, and of each region if those count."""
        labels = (
            sorted(set().union(*self.cell_labels)) * self.has_interfaces * (np.ptp(self.mesh.cell_regions) > 0).item()
        )
        named = {"outline": None} | {f"region_{label}": label for label in labels}
        return {name: [self.mesh.points[each] for each in _loops(self.surface(label))] for name, label in named.items()}


def _loops(edges: Indices) -> list[list[int]]:
    onward, loops = defaultdict(list), []
    for tail, head in edges.tolist():
        onward[tail].append(head)
    for first in edges[:, 0].tolist():
        if onward[first]:
            loops.append([first])
            while (head := onward[loops[-1][-1]].pop()) != first:
                loops[-1].append(head)
    return loops


def _stl(solid: Solid, path: Path) -> None:
    used, triangles = np.unique(solid.surface(), return_inverse=True)
    points = solid.mesh.points[used]
    # The binary format has single precision, in which the points of a part far from the origin would merge.
    is_binary = len(np.unique(points.astype(np.float32), axis=0)) == len(np.unique(points, axis=0))
    meshio.stl.write(path, meshio.Mesh(points, [("triangle", triangles.reshape(-1, 3))]), binary=is_binary)


def _svg(solid: Solid, path: Path) -> None:
    (left, _), (_, top) = solid.mesh.points.min(axis=0).tolist(), solid.mesh.points.max(axis=0).tolist()
    width, height = np.ptp(solid.mesh.points, axis=0).tolist()
    lines = [f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="{left} {-top} {width} {height}">']
    for name, loops in solid.outlines().items():
        steps = " ".join("M " + " L ".join(f"{x},{y}" for x, y in loop.tolist()) + " Z" for loop in loops)
        style = (
            'fill-rule="evenodd"' if name == "outline" else f'fill="none" stroke="gray" stroke-width="{width / 500}"'
        )
        lines.append(f'<path id="{name}" transform="scale(1,-1)" {style} d="{steps}"/>')
    path.write_text("\n".join([*lines, "</svg>\n"]), encoding="utf-8")


def _dxf(solid: Solid, path: Path) -> None:
    drawing = ezdxf.new(units=ezdxf.units.InsertUnits.Unitless)
    for name, loops in solid.outlines().items():
        drawing.layers.add(name)
        for loop in loops:
            drawing.modelspace().add_lwpolyline(loop.tolist(), format="xy", close=True, dxfattribs={"layer": name})
    drawing.saveas(path)


def _msh(solid: Solid, path: Path) -> None:
    """A facet is listed once for each of its labels. A cell can be listed only once, and gets its least."""
    mesh, size = solid.mesh, solid.mesh.dimension
    name, order, mirrored = KINDS[size, mesh.cells.shape[1]]
    axes = list(range(1, size + 1)) if mesh.is_simplicial else [2**axis for axis in reversed(range(size))]
    is_positive = np.linalg.det(mesh.points[mesh.cells[:, axes]] - mesh.points[mesh.cells[:, :1]]) > 0
    blocks = [(name, np.where(is_positive[:, None], mesh.cells[:, order], mesh.cells[:, mirrored]))]
    tags = [np.array([min(each, default=0) for each in solid.cell_labels])[mesh.cell_regions]]
    name, order, _ = KINDS[size - 1, mesh.facets.shape[1]]
    for label in sorted(set().union(*solid.facet_labels)):
        if len(facets := mesh.facets[np.array([label in each for each in solid.facet_labels])[mesh.facet_regions]]):
            blocks.insert(-1, (name, facets[:, order]))
            tags.insert(-1, np.full(len(facets), label))
    data = {"gmsh:physical": tags, "gmsh:geometrical": [each + 1 for each in tags]}
    meshio.gmsh.write(path, meshio.Mesh(mesh.points, blocks, cell_data=data), fmt_version="2.2", binary=False)


WRITERS: dict[int, dict[str, Callable[[Solid, Path], None]]] = {
    2: {".svg": _svg, ".dxf": _dxf, ".msh": _msh},
    3: {".stl": _stl, ".msh": _msh},
}
"""By dimension and suffix."""

"""The surfaces that make a shape, and the directions in which each node changes them.

They are the boundary and the interfaces between materials. Where a boundary condition changes, that place counts too.
Any other motion of a node changes the discretisation's error, and nothing else.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl

from pde_tr.backend.interface import Field, interpolator, vector_assembler
from pde_tr.controls.displacements import ShapeBlock
from pde_tr.errors import ProblemError
from pde_tr.fem.facets import inner_facets, outer_facets
from pde_tr.fem.motion import at_rest, moved
from pde_tr.fem.nodal import node_namer
from pde_tr.fem.planes import FLAT
from pde_tr.fem.regions import has_label
from pde_tr.operators.shape_data import ShapeData
from pde_tr.optimize.vectors import Array, Indices, Mask, count, largest, total
from pde_tr.precision import CELL_ROUND_OFF
from pde_tr.problem.displacement import ENDS, Marker
from pde_tr.problem.expressions import boundary_value
from pde_tr.problem.labels import BY_CELL_LABEL
from pde_tr.problem.shape_checks import symbolic_parts
from pde_tr.problem.statement import Statement, as_list
from pde_tr.problem.types import Expr, Mesh
from pde_tr.shapes.cells import Deformation
from pde_tr.shapes.corner_cells import CornerCells, is_interface

APART = 0.01  # [tuned] of the eigenvalues of a node's directions: two that are less than 11 degrees apart count as one


class Surfaces:
    def __init__(self, block: ShapeBlock, problems: Sequence[Statement]) -> None:
        self.block, self.mesh, self.dimension = block, block.mesh, block.mesh.geometric_dimension
        space, degree = block.space, block.space.ufl_element().degree()
        if self.mesh.ufl_cell().cellname == "tetrahedron" and degree == 2:
            # On a triangle, the quadratic basis function of a vertex has no integral. Hat functions on the same nodes have.
            space = fd.VectorFunctionSpace(self.mesh, "CG", 1, variant="iso")
        self.test = fd.TestFunction(space)
        self.normal, self.scalars = fd.FacetNormal(self.mesh), fd.FunctionSpace(self.mesh, "DG", 0)
        self.indicator = Field(fd.Function(self.scalars))
        ds, self.is_free = outer_facets(self.mesh), ~block.is_fixed
        whole = self._shares(ds)
        flat = {label: self._shares(outer_facets(self.mesh, [label])) for label in block.normals}
        on_planes = sum(flat.values(), 0 * whole)
        bent = np.where(on_planes < (1 - CELL_ROUND_OFF) * whole, whole - on_planes, 0.0)
        self.normals = [(self._rows(self._pushed(self.normal) * ds), bent > 0)]
        """What assembles a direction for each node, and the nodes for which it counts."""
        facets = label_kinds(problems, "facet")
        parts: list[tuple[Marker, ...]] = [(each,) for each in ENDS if self.mesh.extruded]
        for labels in [*_among(self.mesh, facets, self.mesh.exterior_facets.facets), *parts]:
            self._add_edge(tuple(each for each in labels if each not in flat), bent)
            for normal in [block.normals[each] for each in labels if each in flat]:
                level = [label for label, each in block.normals.items() if abs(each @ normal) > 1 - FLAT]
                self._add_edge(
                    tuple(each for each in labels if each in level), np.sum([flat[each] for each in level], axis=0)
                )
        inner = _among(self.mesh, facets, self.mesh.interior_facets.facets)
        inner = [labels for labels in inner if self._moves(self._on_inner(labels))]
        self._add_interfaces(problems, inner)
        if count(self.mesh.comm, is_touching := block.is_held & np.any([each for _, each in self.normals], axis=0)):
            node = node_namer(block.space)(int(is_touching.argmax()) * self.dimension) if is_touching.any() else ""
            raise ProblemError(
                f"Shape: the surface{next(filter(None, self.mesh.comm.allgather(node)))} moves, but shares a cell with a "
                "point of an Observation or AtPoints, whose value has a kink wherever an edge passes it. Fix that part "
                "of the surface, refine the mesh there, or integrate over the surface instead."
            )
        if not any(self._moves(nodes) for _, nodes in self.normals):
            raise ProblemError(
                "Shape: the whole boundary is fixed or sliding, and the forms know no interface, so moving the mesh changes only "
                "the discretisation's error. Leave a boundary out of fixed, or integrate over labelled regions."
            )

    def _moves(self, nodes: Mask) -> bool:
        return count(self.mesh.comm, nodes & self.is_free) > 0

    def _rows(self, form: ufl.Form) -> Callable[[], Array]:
        assemble = vector_assembler(ufl.algorithms.preprocess_form(form, False))
        return lambda: assemble().reshape(-1, self.dimension)

    def _pushed(self, direction: Expr) -> Expr:
        return ufl.inner(direction, self.test)

    def _on_inner(self, labels: tuple[int, ...]) -> Mask:
        return self._shares(inner_facets(self.mesh, labels), is_inner=True) > 0

    def _shares(self, measure: ufl.Measure, is_inner: bool = False) -> Array:
        test = ufl.avg(self.test[0]) if is_inner else self.test[0]
        shares = np.abs(self._rows(test * measure)()[:, 0])
        return np.where(shares > CELL_ROUND_OFF * largest(self.mesh.comm, shares), shares, 0.0)

    def _add_edge(self, labels: tuple[Marker, ...], whole: Array) -> None:
        """Where a part of the boundary ends, it can grow along the rest: within its plane, if it slides in one."""
        if not labels:
            return
        shares = self._shares(part := outer_facets(self.mesh, labels))
        if self._moves(edge := (shares > 0) & (shares < (1 - CELL_ROUND_OFF) * whole)):
            growth = ufl.div(self.test) - ufl.dot(self.normal, ufl.grad(self.test) * self.normal)
            self.normals.append((self._rows(growth * part), edge))

    def _add_interfaces(self, problems: Sequence[Statement], inner: Sequence[tuple[int, ...]]) -> None:
        regions = label_kinds(problems, "cell")
        if inner:
            regions += [(each,) for each in _cell_labels(self.mesh)]
        test, dx = fd.TestFunction(self.scalars), fd.dx(self.mesh)
        materials = [vector_assembler(test * dx(labels))() > 0 for labels in regions]
        materials += ShapeData.of(problems).pieces()
        covered, self.corner_cells = (
            np.zeros_like(self.is_free),
            CornerCells(self.block.space, materials, tuple(self.block.normals)),
        )
        self.materials = materials
        if materials:
            inside, dS = self.indicator.function, inner_facets(self.mesh)
            outward = self._rows(ufl.inner(ufl.jump(inside, self.normal), ufl.avg(self.test)) * dS)
        for cells in materials:

            def normals(cells: Mask = cells) -> Array:
                self.indicator.write(cells.astype(float))
                return outward()

            sizes = np.linalg.norm(normals(), axis=1)
            self.normals.append((normals, nodes := sizes > CELL_ROUND_OFF * largest(self.mesh.comm, sizes)))
            covered |= nodes
        for labels in inner:
            if self._moves(self._on_inner(labels) & ~covered):
                raise ProblemError(
                    f"Shape: the facets with the label {labels[0]} lie inside the mesh, and bound no labelled region. "
                    "Label the cells on one side of them, or add the label to fixed."
                )

    @cached_property
    def has_holes(self) -> bool:
        """Whether the moving part of the boundary encloses more void than material."""
        assemble, members = self.normals[0]
        with at_rest(self.mesh):
            nodes = interpolator(fd.SpatialCoordinate(self.mesh), self.block.space)().reshape(-1, self.dimension)
            points, normals = (each[members & self.is_free] for each in (nodes, assemble()))
        centre = total(self.mesh.comm, points.sum(axis=0)) / max(total(self.mesh.comm, len(points)), 1)
        return bool(total(self.mesh.comm, ((points - centre) * normals).sum()) < 0)

    def mobilities(self) -> Array:
        """Of the free nodes of the boundary, as it is now: the motion for a unit force that gives their facets one speed."""
        (assemble, members), shares = self.normals[0], self._shares(outer_facets(self.mesh))
        return np.asarray(shares / np.where(members, (assemble() ** 2).sum(axis=1), np.inf))[self.is_free]

    def membranes(self, trial: Expr, test: Expr) -> ufl.Form:
        """The energy of stretching and bending the holes and the interfaces."""
        along = ufl.Identity(self.dimension) - ufl.outer(self.normal, self.normal)
        energy = ufl.inner(ufl.grad(trial) * along, ufl.grad(test) * along)
        form = fd.Constant(float(self.has_holes)) * energy * outer_facets(self.mesh)
        return (
            form + is_interface(self.mesh, self.materials) * energy("+") * inner_facets(self.mesh)
            if self.materials
            else form
        )

    def least_width(self, displacement: Array) -> float:
        """Of the moving part of any surface, as a share of what it was. In one dimension they have none."""
        if self.dimension == 1:
            return 0.0
        before, now = self.areas(), self.areas(displacement)
        return float((now[before > 0] / before[before > 0]).min() ** (1 / (self.dimension - 1)))

    def areas(self, displacement: Array | None = None) -> Array:
        """Of the moving part of each surface, as its nodes' normals see it."""
        with at_rest(self.mesh) if displacement is None else moved(self.mesh, displacement):
            own = [
                np.linalg.norm(assemble()[members & self.is_free], axis=1).sum() for assemble, members in self.normals
            ]
        return np.asarray(total(self.mesh.comm, np.array(own)))

    def projectors(self, deformation: Deformation) -> tuple[Array, Array]:
        """On the mesh as it is now: the nodes that change the shape, counted among the free ones; and for each, the
        projector onto the directions in which it does."""
        nodes = np.flatnonzero(np.any([each for _, each in self.normals], axis=0) & self.is_free)
        places, sums = (np.cumsum(self.is_free) - 1)[nodes], np.zeros((len(nodes), self.dimension, self.dimension))
        for assemble, members in self.normals:
            rows = (assemble() * members[:, None])[self.is_free]
            sizes = np.linalg.norm(rows[places], axis=1, keepdims=True)
            rows = self.block.planes.within(rows.ravel()).reshape(rows.shape)[places]
            lengths = np.linalg.norm(rows, axis=1, keepdims=True)
            rows /= np.where(lengths > FLAT**0.5 * sizes, lengths, np.inf)
            sums += rows[:, :, None] * rows[:, None, :]
        values, vectors = np.linalg.eigh(sums)
        counts = values > APART * values[:, -1:]
        counts[self.corner_cells.idle(deformation)[nodes] & (counts.sum(axis=1) == 1)] = False
        vectors = vectors * counts[:, None, :]
        return places, vectors @ vectors.transpose(0, 2, 1)


def _labels(ids: object) -> tuple[Hashable, ...]:
    return tuple(ids) if isinstance(ids, tuple | list) else (ids,)


def label_kinds(problems: Sequence[Statement], entity: str) -> list[tuple[int, ...]]:
    """The labels of cells or facets that the problems name, in groups that they treat alike."""
    uses: dict[Hashable, set[Hashable]] = defaultdict(set)
    for index, problem in enumerate(problems):
        for place, part in enumerate(symbolic_parts(problem)):
            for integral in part.integrals() if isinstance(part, ufl.Form) else ():
                is_ours = (integral.integral_type() in BY_CELL_LABEL) == (entity == "cell")
                for label in _labels(integral.subdomain_id()) if is_ours else ():
                    uses[label].add((index, place, integral.integrand()))
        for bc in as_list(problem.bcs) if entity == "facet" else ():
            space, value = bc.function_space(), boundary_value(bc)
            for label in bc.sub_domain:
                uses[label].add(
                    (index, space, space.component, tuple(value.values()) if isinstance(value, fd.Constant) else value)
                )
    groups: dict[Hashable, list[int]] = defaultdict(list)
    for label in sorted(int(each) for each in uses if isinstance(each, int | np.integer)):
        groups[frozenset(uses[label])].append(label)
    return [tuple(each) for each in groups.values()]


def _among(mesh: Mesh, kinds: Sequence[tuple[int, ...]], facets: Indices) -> list[tuple[int, ...]]:
    """Of each kind, the labels that some of these facets have."""
    return [found for labels in kinds if (found := tuple(each for each in labels if has_label(mesh, facets, each)))]


def _cell_labels(mesh: Mesh) -> list[int]:
    plex = mesh.topology_dm
    local = plex.getLabelIdIS("Cell Sets").indices.tolist() if plex.hasLabel("Cell Sets") else []
    return sorted(set().union(*mesh.comm.allgather(local)))

"""The surfaces that make a shape, and the directions in which each node changes them.

They are the boundary and the interfaces between materials. Where a boundary condition changes, that place counts too.
Any other motion of a node changes the discretisation's error, and nothing else.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_type

from pde_tr.backend.interface import Field, owned_cells, vector_assembler
from pde_tr.errors import ProblemError
from pde_tr.fem.motion import moved, moved_copy
from pde_tr.models.shape_block import ShapeBlock
from pde_tr.models.shapes.cells import Deformation
from pde_tr.models.shapes.corner_cells import CornerCells
from pde_tr.problem.expressions import boundary_value, mesh_of
from pde_tr.problem.shape_checks import data_fields, symbolic_parts
from pde_tr.problem.statement import Statement, as_list
from pde_tr.problem.types import Expr, Mesh
from pde_tr.trust_region.vectors import Array, Indices, Mask, count, largest, total

MOST_MATERIALS = 64  # each costs a pass over the facets at every step
ROUND_OFF = 1e-10  # of a node's share of its facets
OUTSIDE, INSIDE = 1e-3, 1e-8  # of a facet's width, and of a cell: far enough apart for the most stretched cells
APART = 0.01  # of the eigenvalues of a node's directions: two that are less than 11 degrees apart count as one


class Surfaces:
    def __init__(self, block: ShapeBlock, problems: Sequence[Statement]) -> None:
        self.block, self.mesh, self.dimension = block, block.mesh, block.mesh.geometric_dimension
        self.test = fd.TestFunction(block.space)
        self.normal, self.scalars = fd.FacetNormal(self.mesh), fd.FunctionSpace(self.mesh, "DG", 0)
        self.indicator = Field(fd.Function(self.scalars))
        ds, self.is_free = fd.ds(self.mesh), ~block.is_fixed
        whole = self._shares(ds)
        self.normals = [(self._rows(self._pushed(self.normal) * ds), whole > 0)]
        """What assembles a direction for each node, and the nodes for which it counts."""
        facets = _kinds(problems, "facet")
        for labels in _among(self.mesh, facets, self.mesh.exterior_facets.facets):
            self._add_edge(ds(labels), whole)
        inner = _among(self.mesh, facets, self.mesh.interior_facets.facets)
        inner = [labels for labels in inner if self._moves(self._shares(fd.dS(self.mesh)(labels)) > 0)]
        self._add_interfaces(problems, inner)
        if not any(self._moves(nodes) for _, nodes in self.normals):
            raise ProblemError(
                "Shape: the whole boundary is fixed, and the forms know no interface, so moving the mesh changes only "
                "the discretisation's error. Leave a boundary out of fixed, or integrate over labelled regions."
            )

    def _moves(self, nodes: Mask) -> bool:
        return count(self.mesh.comm, nodes & self.is_free) > 0

    def _rows(self, form: ufl.Form) -> Callable[[], Array]:
        assemble = vector_assembler(ufl.algorithms.preprocess_form(form, False))
        return lambda: assemble().reshape(-1, self.dimension)

    def _pushed(self, direction: Expr) -> Expr:
        return ufl.inner(direction, self.test)

    def _shares(self, measure: ufl.Measure) -> Array:
        test = self.test[0] if measure.integral_type() == "exterior_facet" else ufl.avg(self.test[0])
        shares = np.abs(self._rows(test * measure)()[:, 0])
        return np.where(shares > ROUND_OFF * largest(self.mesh.comm, shares), shares, 0.0)

    def _add_edge(self, part: ufl.Measure, whole: Array) -> None:
        """Where a part of the boundary ends, it can grow along the rest."""
        shares = self._shares(part)
        if self._moves(edge := (shares > 0) & (shares < (1 - ROUND_OFF) * whole)):
            growth = ufl.div(self.test) - ufl.dot(self.normal, ufl.grad(self.test) * self.normal)
            self.normals.append((self._rows(growth * part), edge))

    def _add_interfaces(self, problems: Sequence[Statement], inner: Sequence[tuple[int, ...]]) -> None:
        regions = _kinds(problems, "cell")
        if inner:
            regions += [(each,) for each in _cell_labels(self.mesh)]
        test, dx = fd.TestFunction(self.scalars), fd.dx(self.mesh)
        materials = [vector_assembler(test * dx(labels))() > 0 for labels in regions]
        materials += [each for problem in problems for each in self._materials(problem)]
        covered, self.corner_cells = np.zeros_like(self.is_free), CornerCells(self.block.space, materials)
        if materials:
            inside, dS = self.indicator.function, fd.dS(self.mesh)
            outward = self._rows(ufl.inner(ufl.jump(inside, self.normal), ufl.avg(self.test)) * dS)
        for cells in materials:

            def normals(cells: Mask = cells) -> Array:
                self.indicator.write(cells.astype(float))
                return outward()

            sizes = np.linalg.norm(normals(), axis=1)
            self.normals.append((normals, nodes := sizes > ROUND_OFF * largest(self.mesh.comm, sizes)))
            covered |= nodes
        for labels in inner:
            if self._moves((self._shares(fd.dS(self.mesh)(labels)) > 0) & ~covered):
                raise ProblemError(
                    f"Shape: the facets with the label {labels[0]} lie inside the mesh, and bound no labelled region. "
                    "Label the cells on one side of them, or add the label to fixed."
                )

    def _materials(self, problem: Statement) -> Iterator[Mask]:
        """Those of data that are constant in each cell. Other data must be uniform, or be read only where nothing moves."""
        fixed = set(self.block.control.function.fixed)
        parts = [
            each
            for part in symbolic_parts(problem)
            for each in (part.integrals() if isinstance(part, ufl.Form) else [part])
        ]
        held = [
            boundary_value(bc) for bc in as_list(problem.bcs) if set(bc.sub_domain) <= fixed or "on_boundary" in fixed
        ]
        read = [
            each.integrand() if isinstance(each, ufl.Integral) else each
            for each in parts
            if not (_is_held(each, fixed) if isinstance(each, ufl.Integral) else any(each is value for value in held))
        ]
        read += [each for part in parts for each in extract_type(part, ufl.classes.Derivative)]  # they reach inside
        for function in dict.fromkeys(each for part in read for each in data_fields(problem, part)):
            for field in function.subfunctions:
                yield from _pieces(field, function.name())

    def least_width(self, displacement: Array) -> float:
        """Of the moving part of any surface, as a share of what it was. In one dimension they have none."""
        if self.dimension == 1:
            return 0.0
        areas = []
        for each in (0 * displacement, displacement):
            with moved(self.mesh, each):
                own = [
                    np.linalg.norm(assemble()[members & self.is_free], axis=1).sum()
                    for assemble, members in self.normals
                ]
            areas.append(total(self.mesh.comm, np.array(own)))
        return float(
            min(now / before for before, now in zip(*areas, strict=True) if before) ** (1 / (self.dimension - 1))
        )

    def overlaps(self, displacement: Array) -> int:
        """How many nodes of the boundary have another part of the mesh just outside them."""
        if self.dimension == 1:
            return 0
        (assemble, members), mesh = self.normals[0], moved_copy(self.mesh, displacement)
        with moved(self.mesh, displacement):
            normals = assemble()[members]
        areas = np.linalg.norm(normals, axis=1, keepdims=True).clip(min=1e-300)
        points = mesh.coordinates.dat.data_ro[members] + OUTSIDE * areas ** (1 / (self.dimension - 1)) * normals / areas
        found = fd.VertexOnlyMesh(mesh, points, missing_points_behaviour="ignore", tolerance=INSIDE, redundant=False)
        return int(total(mesh.comm, owned_cells(found)))

    def projectors(self, deformation: Deformation) -> tuple[Array, Array]:
        """On the mesh as it is now: the nodes that change the shape, counted among the free ones; and for each, the
        projector onto the directions in which it does."""
        nodes = np.flatnonzero(np.any([each for _, each in self.normals], axis=0) & self.is_free)
        sums = np.zeros((len(nodes), self.dimension, self.dimension))
        for assemble, members in self.normals:
            rows = (assemble() * members[:, None])[nodes]
            rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
            sums += rows[:, :, None] * rows[:, None, :]
        values, vectors = np.linalg.eigh(sums)
        counts = values > APART * values[:, -1:]
        counts[self.corner_cells.idle(deformation)[nodes] & (counts.sum(axis=1) == 1)] = False
        vectors = vectors * counts[:, None, :]
        return (np.cumsum(self.is_free) - 1)[nodes], vectors @ vectors.transpose(0, 2, 1)


def _is_held(integral: ufl.Integral, fixed: set[Hashable]) -> bool:
    is_boundary = integral.integral_type() == "exterior_facet"
    return integral.integral_type() != "cell" and (
        set(_labels(integral.subdomain_id())) <= fixed or (is_boundary and "on_boundary" in fixed)
    )


def _pieces(field: fd.Function, name: str) -> list[Mask]:
    space, comm = field.function_space(), mesh_of(field).comm
    rows = Field(field).read().reshape(-1, space.block_size)
    spread = np.ptp(
        np.concatenate(
            comm.allgather(
                np.vstack([rows[:1], rows.min(axis=0, initial=np.inf), rows.max(axis=0, initial=-np.inf)])
                if len(rows)
                else rows
            )
        ),
        axis=0,
    )
    if spread.max() <= ROUND_OFF * largest(comm, rows):
        return []
    if space.cell_node_list.shape[1] == 1:
        found = np.unique(np.concatenate(comm.allgather(np.unique(rows, axis=0)[: MOST_MATERIALS + 1])), axis=0)
        if len(found) <= MOST_MATERIALS:
            return [(rows == each).all(axis=1) for each in found]
    raise ProblemError(
        f'Shape: the data "{name}" would move with the nodes, so the answer would depend on how the mesh moves inside. '
        f"Write them as an expression in SpatialCoordinate; or, for up to {MOST_MATERIALS} materials, as a Function in DG0."
    )


def _labels(ids: object) -> tuple[Hashable, ...]:
    return tuple(ids) if isinstance(ids, tuple | list) else (ids,)


def _kinds(problems: Sequence[Statement], entity: str) -> list[tuple[int, ...]]:
    """The labels of cells or facets that the problems name, in groups that they treat alike."""
    uses: dict[Hashable, set[Hashable]] = defaultdict(set)
    for index, problem in enumerate(problems):
        for place, part in enumerate(symbolic_parts(problem)):
            for integral in part.integrals() if isinstance(part, ufl.Form) else ():
                for label in _labels(integral.subdomain_id()) if integral.integral_type().endswith(entity) else ():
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
    plex = mesh.topology_dm

    def is_met(label: int) -> bool:
        marked = plex.getStratumIS("Face Sets", label).indices if plex.getStratumSize("Face Sets", label) else []
        return count(mesh.comm, np.isin(marked, facets)) > 0

    return [found for labels in kinds if (found := tuple(filter(is_met, labels)))]


def _cell_labels(mesh: Mesh) -> list[int]:
    plex = mesh.topology_dm
    local = plex.getLabelIdIS("Cell Sets").indices.tolist() if plex.hasLabel("Cell Sets") else []
    return sorted(set().union(*mesh.comm.allgather(local)))

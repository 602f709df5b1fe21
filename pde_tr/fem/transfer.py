"""Prolongation between the levels of a hierarchy, as sparse matrices that are built once for each run."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache, partial

import firedrake as fd
import numpy as np
from finat.element_factory import as_fiat_cell
from firedrake.mg.interface import assemble_prolongation_aij
from firedrake.mg.utils import get_level
from scipy import sparse

from pde_tr.backend.interface import Field, global_nodes, local_nodes, owned_cells, owned_nodes
from pde_tr.fem.corners import corners_of, vertex_weights
from pde_tr.fem.cross_mesh import MeshPair, basis_rows
from pde_tr.fem.fitting import Fit, ranges
from pde_tr.fem.hierarchy import (
    EXTRUDED_BELOW,
    level_of,
    levels_borrowed,
    meshes_up_to,
    vertex_points,
)
from pde_tr.fem.location import Locator
from pde_tr.fem.matrices import Matrix, from_rows
from pde_tr.fem.motion import at_rest
from pde_tr.fem.reference_element import basis_at, has_point_values, nodes_of
from pde_tr.optimize.vectors import Array, Indices, Mask, count
from pde_tr.problem.expressions import is_number_space
from pde_tr.problem.types import Element, FunctionSpace, Mesh, PetscMatrix, Sparse, Symbolic

# [tuned] of a cell: a curved boundary lies nearer, and what is farther is a part that the coarse mesh lacks
EXTRAPOLATION = 0.5


@contextmanager
def _nested_shape(mesh: Mesh) -> Iterator[None]:
    """Outside a coarse cell its basis functions would be extrapolated, and couple boundary and interior nodes."""
    straight = getattr(get_level(mesh)[0], "straight", {}).get(level_of(mesh))
    if straight is None:
        yield
        return
    coordinates = Field(mesh.coordinates)
    curved = coordinates.read()
    coordinates.write(straight)
    try:
        yield
    finally:
        coordinates.write(curved)


class Prolongations:
    """The matrices from each level to the next. State, control and multigrid share them where their elements agree."""

    def __init__(self) -> None:
        self.matrices: dict[tuple[Mesh, Element], Matrix] = {}
        self.raised: dict[tuple[Mesh, Element], tuple[Element, Matrix]] = {}
        """By mesh and element: the element of lower degree that it was raised from, and the matrix from that."""
        self.below: dict[Mesh, Mesh] = {}
        """The next coarser level of each mesh whose levels are not Firedrake's."""
        self.pairs: dict[tuple[Mesh, Mesh], MeshPair] = {}
        self.across: dict[tuple[FunctionSpace, FunctionSpace, float], Matrix] = {}
        self._fit_by = lru_cache(maxsize=2)(Fit)  # each is as large as its matrix; data and bounds may take turns

    def meshes_up_to(self, mesh: Mesh) -> list[Mesh]:
        """All the run's levels, from the coarsest to this mesh."""
        if mesh in EXTRUDED_BELOW:
            self.below.setdefault(mesh, EXTRUDED_BELOW[mesh])
        lower = [self.below[mesh]] if mesh in self.below else meshes_up_to(mesh)[-2:-1]
        return [*(each for below in lower for each in self.meshes_up_to(below)), mesh]

    def between_meshes(self, source: FunctionSpace, target: FunctionSpace, margin: float = 0.0) -> Matrix:
        """Of one field. A node outside the source's mesh takes the nearest value, or that within a margin of a cell."""
        source, target = (each.collapse() for each in (source, target))
        if (key := (source, target, margin)) not in self.across:
            if has_point_values(source) and has_point_values(target):
                if (meshes := (source.mesh(), target.mesh())) not in self.pairs:
                    self.pairs[meshes] = MeshPair(*meshes)
                self.across[key] = _distributed(self.pairs[meshes].rows(source, target, margin), source, target)
            else:
                low, high = map(_discontinuous, (source, target))
                steps = (
                    _interpolation(high, target),
                    self.between_meshes(low, high, margin),
                    _interpolation(source, low),
                )
                self.across[key] = Matrix(_without_zeros(steps[0].petsc.matMatMult(steps[1].petsc, steps[2].petsc)))
        return self.across[key]

    def fit(
        self,
        fine: fd.Function,
        coarse: fd.Function,
        is_limited: bool = True,
        is_monotone: bool = False,
        rows: Mask | None = None,
    ) -> fd.Function:
        """Makes `coarse` the best match of `fine` at its nodes, or at some `rows`.

        If limited, it stays within the range of those values. If monotone, it is their average.
        """
        source, target = Field(fine), Field(coarse)
        values, found = source.read(), target.read()
        for above, below, fine_part, coarse_part in zip(
            source.space, target.space, source.parts, target.parts, strict=True
        ):
            own, chosen = values[fine_part], None if rows is None else rows[fine_part]
            if is_number_space(above):
                found[coarse_part] = own
            elif count(source.comm, own != 0):
                limits = ranges(source.comm, own, above.block_size) if is_limited and has_point_values(above) else None
                if limits is not None and np.array_equal(*limits):
                    found[coarse_part] = np.resize(limits[0], found[coarse_part].size)
                    continue
                prolongation = self.between_meshes(below, above, 0.0 if is_monotone else EXTRAPOLATION)
                fit = self._fit_by(prolongation) if chosen is None else Fit(prolongation, chosen)
                average = fit.averaged(own, partial(self._interpolated, above, below, own))
                found[coarse_part] = average if is_monotone else fit.fitted(own, average, limits)
        target.write(found)
        return coarse

    def _interpolated(self, source: FunctionSpace, target: FunctionSpace, values: Array) -> Array:
        return self.between_meshes(source, target).multiply(values)

    def raise_degree(self, low: FunctionSpace, high: FunctionSpace) -> Matrix:
        key = high.mesh(), high.ufl_element()
        if key not in self.raised:
            self.raised[key] = low.ufl_element(), _embedding(low, high)
        return self.raised[key][1]

    def onto(self, mesh: Mesh, element: Element) -> Matrix:
        if (mesh, element) not in self.matrices:
            coarse, fine = (fd.FunctionSpace(each, element) for each in self.meshes_up_to(mesh)[-2:])
            if mesh in self.below:
                with at_rest(mesh), at_rest(coarse.mesh()):
                    return self.between_meshes(coarse, fine)
            with levels_borrowed(mesh), at_rest(mesh), at_rest(coarse.mesh()), _nested_shape(mesh):
                matrix = _vertex_prolongation(coarse, fine) or _from_parents(coarse, fine)
                if matrix is None:
                    matrix = Matrix(_without_zeros(assemble_prolongation_aij(coarse, fine).petscmat))
            self.matrices[mesh, element] = matrix
        return self.matrices[mesh, element]

    def halfway(self, mesh: Mesh, element: Element) -> list[Matrix]:
        """`onto` in two steps, the upper first: through the element on the coarse cells' halves, which needs no mesh."""
        coarse = self.below[mesh]
        halved = fd.FunctionSpace(coarse, element.reconstruct(variant="iso"))
        with at_rest(mesh), at_rest(coarse):
            upper = self.between_meshes(halved, fd.FunctionSpace(mesh, element))
        return [upper, self.raise_degree(fd.FunctionSpace(coarse, element), halved)]

    def between(self, coarse: FunctionSpace, fine: FunctionSpace) -> "Transfer":
        chains: list[list[Matrix]] = []
        for one, other in zip(coarse, fine, strict=True):
            if is_number_space(one):
                chains.append([])
            elif one.ufl_element() == other.ufl_element() and one.mesh() in (meshes := self.meshes_up_to(other.mesh())):
                chains.append([self.onto(mesh, one.ufl_element()) for mesh in meshes[meshes.index(one.mesh()) + 1 :]])
            elif (
                self.raised.get((other.mesh(), other.ufl_element()), [None])[0] == one.ufl_element()
                and one.mesh() is other.mesh()
            ):
                chains.append([self.raise_degree(one, other)])
            elif one.mesh() is other.mesh() or one.extruded != other.extruded:
                chains.append([_interpolation(one.collapse(), other.collapse())])
            else:
                chains.append([self.between_meshes(one, other)])
        return Transfer(chains, _sizes(coarse), _sizes(fine))


class Transfer:
    """Prolongation over several levels, field by field, and its transpose."""

    def __init__(self, chains: Sequence[Sequence[Matrix]], coarse: Sequence[int], fine: Sequence[int]) -> None:
        self.chains = chains
        self.coarse_ends, self.fine_ends = np.cumsum(coarse)[:-1], np.cumsum(fine)[:-1]

    def prolong(self, values: Array) -> Array:
        parts = []
        for chain, part in zip(self.chains, np.split(values, self.coarse_ends, axis=-1), strict=True):
            for matrix in chain:
                part = matrix.multiply(part)
            parts.append(part)
        return np.concatenate(parts, axis=-1)

    def restrict(self, dual: Array) -> Array:
        parts = []
        for chain, part in zip(self.chains, np.split(dual, self.fine_ends, axis=-1), strict=True):
            for matrix in reversed(chain):
                part = matrix.multiply(part, transpose=True)
            parts.append(part)
        return np.concatenate(parts, axis=-1)


def _sizes(space: FunctionSpace) -> list[int]:
    return [
        (int(each.comm.rank == 0) if is_number_space(each) else owned_nodes(each)) * each.block_size for each in space
    ]


def _without_zeros(matrix: PetscMatrix) -> PetscMatrix:
    """Firedrake stores a whole cell's worth of entries in each row, which would fill in the Galerkin products."""
    indptr, indices, values = matrix.getValuesCSR()
    keep = np.abs(values) > 1e-11
    indptr = np.concatenate([[0], np.cumsum(keep)])[indptr]
    return from_rows(indptr, indices[keep], values[keep], matrix.getLocalSize()[1], matrix.comm)


def _interpolation(source: FunctionSpace, target: Symbolic) -> Matrix:
    """Between any two spaces. Nodes outside the source's mesh get zero."""
    options = {} if source.mesh() is target.mesh() else {"allow_missing_dofs": True}
    return Matrix(fd.assemble(fd.interpolate(fd.TrialFunction(source), target, **options), mat_type="aij").petscmat)


def _discontinuous(space: FunctionSpace) -> FunctionSpace:
    """One of point values that holds the space."""
    degree = int(np.max(space.ufl_element().degree()))
    if not space.value_shape:
        return fd.FunctionSpace(space.mesh(), "DG", degree)
    return fd.TensorFunctionSpace(space.mesh(), "DG", degree, shape=space.value_shape)


def _embedding(low: FunctionSpace, high: FunctionSpace) -> Matrix:
    """Between two degrees of Lagrange elements on one mesh, every cell has the same small matrix."""
    table = basis_at(low, nodes_of(high))
    places = np.empty(local_nodes(high), dtype=np.int64)
    places[high.cell_node_list.reshape(-1)] = np.arange(high.cell_node_list.size)
    cells, local = np.divmod(places[: owned_nodes(high)], len(table))
    return _distributed(_rows(table[local], global_nodes(low)[low.cell_node_list[cells]], low), low, high)


def _vertex_prolongation(coarse: FunctionSpace, fine: FunctionSpace) -> Matrix | None:
    """For linear elements: each new vertex is the mean of those of the entity it came from. Firedrake would search."""
    mesh, comm = coarse.mesh(), fine.comm
    sources = get_level(mesh)[0].fine_to_coarse_points.get(level_of(fine.mesh()))
    points = vertex_points(fine)
    if any(comm.allgather(sources is None or points is None or (sources[points] < 0).any())):
        return None
    topology = as_fiat_cell(mesh.ufl_cell()).get_topology()
    entities = [list(vertices) for dimension in sorted(topology) for _, vertices in sorted(topology[dimension].items())]
    nodes = coarse.cell_node_list
    table = np.full((mesh.topology_dm.getChart()[1], nodes.shape[1]), -1, dtype=nodes.dtype)
    for column, vertices in enumerate(entities):
        table[mesh.cell_closure[:, column], : len(vertices)] = nodes[:, vertices]
    parents = table[sources[points]]
    counts = np.count_nonzero(parents >= 0, axis=1)
    weights, starts = np.repeat(1 / np.maximum(counts, 1), counts), np.concatenate([[0], counts.cumsum()])
    rows = sparse.csr_matrix((weights, parents[parents >= 0], starts), (len(parents), local_nodes(coarse)))
    # Several rounds of local refinement, or a curved boundary, put vertices elsewhere.
    if not _reproduces_coordinates(rows, coarse, fine):
        return None
    shape = len(parents), coarse.dim() // coarse.block_size
    return _distributed(sparse.csr_matrix((weights, global_nodes(coarse)[rows.indices], starts), shape), coarse, fine)


def _from_parents(coarse: FunctionSpace, fine: FunctionSpace) -> Matrix | None:
    """For point values on straight cells. Firedrake would generate a kernel for each hierarchy, so for each refinement."""
    mesh, nodes = fine.mesh(), fine.cell_node_list[: owned_cells(fine.mesh())]
    if not has_point_values(fine) or vertex_points(mesh.coordinates.function_space()) is None:
        return None
    parents, places = get_level(mesh)[0].fine_to_coarse_cells[level_of(mesh)], np.full(local_nodes(fine), -1)
    places[nodes.reshape(-1)] = np.arange(nodes.size)
    cells, local = np.divmod(places[: owned_nodes(fine)], nodes.shape[1])
    if any(mesh.comm.allgather(parents.shape[1] > 1 or (cells < 0).any() or (parents[cells] < 0).any())):
        return None
    below, above, numbers = corners_of(coarse.mesh()), corners_of(mesh)[cells], global_nodes(coarse)
    rows = sparse.csr_matrix((len(cells), coarse.dim() // coarse.block_size))
    if len(cells):
        points = np.einsum("nk,nkj->nj", vertex_weights(nodes_of(fine), above.shape[1])[local], above)
        table = basis_at(coarse, Locator(below, mesh.topological_dimension).reference(parents[cells, 0], points))
        rows = _rows(table, numbers[coarse.cell_node_list[parents[cells, 0]]], coarse)
    return _distributed(rows, coarse, fine)


def _rows(table: Array, columns: Indices, coarse: FunctionSpace) -> Sparse:
    return basis_rows(table, columns, (len(table), coarse.dim() // coarse.block_size))


def _distributed(rows: Sparse, coarse: FunctionSpace, fine: FunctionSpace) -> Matrix:
    """From this rank's rows for one component."""
    if fine.block_size > 1:
        rows = sparse.kron(rows, sparse.identity(fine.block_size, format="csr"), format="csr")
    rows.sort_indices()
    columns = owned_nodes(coarse) * coarse.block_size
    return Matrix(from_rows(rows.indptr, rows.indices, rows.data, columns, fine.comm))


def _reproduces_coordinates(rows: Sparse, coarse: FunctionSpace, fine: FunctionSpace) -> bool:
    below, above = (space.mesh().coordinates for space in (coarse, fine))
    if vertex_points(below.function_space()) is None:
        return False
    slope = np.array([1.0, 0.618, 0.414])[: coarse.mesh().geometric_dimension]
    heights = below.dat.data_ro_with_halos.reshape(-1, len(slope)) @ slope
    expected = above.dat.data_ro.reshape(-1, len(slope)) @ slope
    return all(fine.comm.allgather(np.allclose(rows @ heights, expected, 0, 1e-12 * np.abs(heights).max(initial=0))))

"""The diagonal of A⁻¹ M A⁻¹, exactly, for far less than a solve with each unknown.

It is the derivative of the diagonal of (A + εM)⁻¹ by ε. Nested dissection eliminates the unknowns part by part, first within
each rank and then between ranks, and the way back gives the inverse on each part (selected inversion). Both ways are
differentiated, since a difference would lose all digits in the small cells of a graded mesh.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pde_tr.fem.matrices import Matrix
from pde_tr.optimize.vectors import Array, Indices
from pde_tr.problem.types import Comm, Sparse

LARGEST_LEAF = 128  # [tuned] unknowns: halving a smaller part costs more in calls than it saves in arithmetic
Inversion = Callable[[Array], None]
"""Is given the inverse on a front's unknowns, and minus its derivative."""


@dataclass
class Front:
    """What a part adds to the matrix, on those of its unknowns that are not yet eliminated."""

    unknowns: Indices
    missing: Array
    """For each: its entries in later parts if it is this part's own, and otherwise minus those in this part."""
    matrices: Array
    """The matrix and its derivative."""


def variances(operator: Matrix, masses: Array) -> Array:
    """This rank's entries."""
    starts, columns, entries = operator.petsc.getValuesCSR()
    first, size, found = operator.petsc.getOwnershipRange()[0], masses.size, np.empty(masses.size)
    is_own = (columns >= first) & (columns < first + size)
    graph = sparse.csr_matrix((1.0 * is_own, np.where(is_own, columns - first, 0), starts.copy()), (size, size or 1))
    graph.eliminate_zeros()
    is_done = np.zeros(size, dtype=bool)

    def leaf(rows: Indices) -> tuple[Front, Inversion]:
        """An entry belongs to the later of its row's and its column's part."""
        counts = starts[rows + 1] - starts[rows]
        at = np.repeat(starts[rows] - counts.cumsum() + counts, counts) + np.arange(counts.sum())
        local = np.where(is_own[at], columns[at] - first, 0)
        is_earlier = np.where(is_own[at], is_done[local], columns[at] < first)
        is_done[rows] = True
        is_later = ~is_earlier & ~(is_own[at] & is_done[local])
        unknowns = np.union1d(first + rows, columns[at[is_earlier]])
        own = np.searchsorted(unknowns, first + rows)
        i, j = np.repeat(own, counts), np.searchsorted(unknowns, columns[at])
        matrices = np.zeros((2, len(unknowns), len(unknowns)))
        matrices[0, i[~is_later], j[~is_later]] = entries[at[~is_later]]
        matrices[0, j[is_earlier], i[is_earlier]] = entries[at[is_earlier]]
        matrices[1, own, own] = masses[rows]
        missing = np.bincount(i, is_later, len(unknowns)) - np.bincount(j[is_earlier], minlength=len(unknowns))

        def record(inverses: Array) -> None:
            found[rows] = inverses[1, own, own]

        return _joined((Front(unknowns, missing.astype(float), matrices), record))

    def part(rows: Indices, within: Sparse) -> tuple[Front, Inversion]:
        if len(rows) <= LARGEST_LEAF:
            return leaf(rows)
        halves = np.array_split(reverse_cuthill_mckee(within, symmetric_mode=True), 2)
        return _joined(*(part(rows[each], within[each][:, each]) for each in halves))

    _across_ranks(operator.comm, *part(np.arange(size), graph))
    return found


def _across_ranks(comm: Comm, front: Front, invert: Inversion, distance: int = 1) -> None:
    """Neighbours in a binary tree of the ranks join their fronts, until no unknown is left."""
    if distance >= comm.size:
        invert(front.matrices)
    elif comm.rank & distance:
        comm.send(front, comm.rank - distance)
        invert(comm.recv(source=comm.rank - distance))
    else:
        if (other := comm.rank + distance) < comm.size:
            front, invert = _joined((front, invert), (comm.recv(source=other), lambda each: comm.send(each, other)))
        _across_ranks(comm, front, invert, 2 * distance)


def _joined(*parts: tuple[Front, Inversion]) -> tuple[Front, Inversion]:
    """The sum of the fronts, without the unknowns that then have all their entries."""
    unknowns, places = np.unique(np.concatenate([front.unknowns for front, _ in parts]), return_inverse=True)
    missing = np.bincount(places, np.concatenate([front.missing for front, _ in parts]), len(unknowns))
    order, count = np.argsort(missing != 0, kind="stable"), np.count_nonzero(missing == 0)
    places = np.split(np.argsort(order)[places], np.cumsum([len(front.unknowns) for front, _ in parts[:-1]]))
    sums, below = np.zeros((2, len(order), len(order))), [each for _, each in parts]
    for at, (front, _) in zip(places, parts, strict=True):
        sums[:, at[:, None], at] += front.matrices
    (own, own_rate), (coupling, coupling_rate) = sums[:, :count, :count], sums[:, :count, count:]
    inverse = np.linalg.inv(own)
    passed = inverse @ coupling
    left = coupling_rate - own_rate @ passed
    passed_rate, inverse_rate = inverse @ left, inverse @ own_rate @ inverse
    rest = sums[:, count:, count:] - [coupling.T @ passed, coupling_rate.T @ passed + passed.T @ left]

    def invert(outer: Array) -> None:
        whole = np.empty((2, len(order), len(order)))
        across = np.array([-passed @ outer[0], passed_rate @ outer[0] - passed @ outer[1]])
        whole[:, :count, count:], whole[:, count:, :count], whole[:, count:, count:] = (
            across,
            across.swapaxes(1, 2),
            outer,
        )
        whole[0, :count, :count] = inverse - across[0] @ passed.T
        whole[1, :count, :count] = inverse_rate - across[1] @ passed.T + across[0] @ passed_rate.T
        for at, each in zip(places, below, strict=True):
            each(whole[:, at[:, None], at])

    return Front(unknowns[order[count:]], missing[order[count:]], rest), invert

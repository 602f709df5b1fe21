"""The Hessians that quadratic models are made of."""

from typing import Any

import numpy as np

from pde_tr.errors import ProblemError
from pde_tr.models.controls import Controls
from pde_tr.trust_region.model import Hessian
from pde_tr.trust_region.vectors import Dual, Primal, total

FEW_NUMBERS, MOST_ASSEMBLED = 10, 500


def should_assemble(controls: Controls, choice: str | None) -> bool:
    if choice is None:
        return len(controls.blocks) <= FEW_NUMBERS and controls.are_numbers
    size = total(controls.comm, sum(block.size for block in controls.blocks))
    if choice == "assembled" and size > MOST_ASSEMBLED:
        raise ProblemError(f'hessian="assembled" would need a solve for each of {size} unknowns. Use "matrix-free".')
    return choice == "assembled"


def assembled(here: Any) -> Hessian:
    """The whole matrix, built on first use (Algorithm 4.3 of the hierarchical paper)."""
    comm, size = here.point.comm, here.point.array.size
    sizes = comm.allgather(size)
    ours = slice(sum(sizes[: comm.rank]), sum(sizes[: comm.rank + 1]))
    basis = [Primal(row[ours].copy(), comm) for row in np.eye(sum(sizes))]
    matrices: list[Any] = []

    def hessian(direction: Primal) -> Dual:
        if not matrices:
            if hasattr(here, "hessian_matrix"):
                matrices.append(here.hessian_matrix(basis))
            else:
                matrices.append(np.array([[action(row) for row in basis] for action in map(here.hessian, basis)]))
        symmetric = (matrices[0] + matrices[0].T) / 2
        return Dual((symmetric @ np.concatenate(comm.allgather(direction.array)))[ours], comm)

    return hessian


def hessian_at(here: Any, assemble: bool) -> Hessian:
    return assembled(here) if assemble else here.hessian

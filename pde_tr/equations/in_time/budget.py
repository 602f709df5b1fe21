"""What a time integration may keep: states and factors if they fit, then states alone, then checkpoints."""

import os
from dataclasses import dataclass
from math import log2

from pde_tr.errors import ProblemError
from pde_tr.machine import memory_here
from pde_tr.problem.time_grid import memory_bytes
from pde_tr.problem.types import Comm, PetscMatrix

# Of every slot there are states and adjoints of the current and the trial point, and one tangent.
COPIES = 5
ARRAY_OVERHEAD, FACTOR_OVERHEAD = 200, 40_000  # bytes
FEWEST_CHECKPOINTS = 2
MOST_PARALLEL_FACTORS = 200  # each holds MPI communicators, of which there are only some thousands


class OverBudget(ProblemError):
    """Not even the fewest checkpoints fit."""


@dataclass(frozen=True)
class Budget:
    checkpoints: int | None
    """`None` if all states are kept."""
    spare: float
    """Bytes left for factors."""
    share: float
    """All the bytes of this level."""


def plan(memory: object, comm: Comm, size: int, slots: int, carried: int, depth: int) -> Budget:
    """`size` counts this rank's unknowns, `slots` those of all steps, and `depth` the levels above this one."""
    allowed = memory_bytes(memory) or min(comm.allgather(memory_here() / 4 / _ranks_here(comm)))
    share = allowed * 0.75 / 4**depth  # the shares of all levels sum to less than the whole
    vector = 8 * max(comm.allgather(size)) + ARRAY_OVERHEAD
    if COPIES * slots * vector <= share:
        return Budget(None, share - COPIES * slots * vector, share)
    checkpoint = 2 * carried * vector  # a Hessian action saves the tangent with the state
    if share < FEWEST_CHECKPOINTS * checkpoint and depth == 0:
        least = int(FEWEST_CHECKPOINTS * checkpoint / 0.75) + 1
        raise OverBudget(
            f"time: memory={memory!r} cannot hold {FEWEST_CHECKPOINTS} checkpoints. Allow at least {least} bytes."
        )
    return Budget(max(int(share // checkpoint), FEWEST_CHECKPOINTS), 0.0, share)


def factors_that_fit(spare: float, matrix: PetscMatrix, dimension: int) -> int:
    """From a generous estimate of nested dissection's fill, since not every solver reports its own."""
    comm, rows = matrix.comm.tompi4py(), matrix.getSize()[0]
    entries = comm.allreduce(matrix.getInfo(1)["nz_used"]) / comm.size
    fill = {1: 1.0, 2: 0.7 * log2(rows + 1), 3: 2 * rows ** (1 / 3)}[dimension]
    count = int(spare // (12 * entries * (1 + fill) + FACTOR_OVERHEAD))
    return (
        count
        if comm.size == 1
        else min(int(spare // (36 * entries * fill + 25 * FACTOR_OVERHEAD)), MOST_PARALLEL_FACTORS)
    )


def _ranks_here(comm: Comm) -> int:
    return int(comm.allgather(os.uname().nodename).count(os.uname().nodename))

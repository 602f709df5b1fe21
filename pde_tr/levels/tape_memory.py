"""What the coarse levels of a tape with checkpoints may hold: half as much again as Firedrake's own gradient does."""

import firedrake as fd
from firedrake.adjoint_utils import blocks as stock
from pyadjoint import ReducedFunctional

from pde_tr.fem.context import Context
from pde_tr.levels.restate_tape import varying_blocks
from pde_tr.problem.types import Comm
from pde_tr.tapes.blocks import is_interpolation
from pde_tr.tapes.factors import SpareMemory

FOOTPRINT = 2**28  # bytes: about what each rank needs for Firedrake, its compilers and a tape's blocks
# Of each solution: those at the present point and at a trial point, an adjoint and a tangent, and the sums made of them.
COPIES = 6


def share_that_fits(functional: ReducedFunctional, context: Context, comm: Comm) -> float:
    """Of the tape's unknowns, on the finest level below it. Half the room is for the values, and half for factors."""
    blocks = [
        each
        for each in varying_blocks(functional)
        if isinstance(each, stock.GenericSolveBlock) or is_interpolation(each)
    ]
    fields = [each.get_outputs()[0].output for each in blocks]
    sizes = [8 * each.function_space().dim() / comm.size for each in fields if isinstance(each, fd.Function)]
    room, spare = FOOTPRINT / 4, SpareMemory.of(context, comm)
    spare.size = min(spare.size, room)
    return min(room / (COPIES * sum(sizes) or room), 1.0)

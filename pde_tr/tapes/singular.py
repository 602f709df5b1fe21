"""Whether a tape's solves with a nullspace had a solution, at its last replay."""

from collections import defaultdict
from collections.abc import Hashable, Sequence

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint_utils import blocks as stock
from pyadjoint import Block

from pde_tr.backend.interface import Field
from pde_tr.backend.internals.objects import null_vectors
from pde_tr.fem.data_error import DataError
from pde_tr.operators.boundary import unknowns_of
from pde_tr.optimize.vectors import Array, Indices, length
from pde_tr.precision import BACKWARD_ERROR
from pde_tr.problem.expressions import boundary_value
from pde_tr.problem.solver_checks import NULLSPACES
from pde_tr.problem.types import Symbolic
from pde_tr.solvers.balance import Balance, Sums, share_unmet
from pde_tr.tapes.blocks import keywords_of


def is_singular(block: Block) -> bool:
    return isinstance(block, stock.GenericSolveBlock) and bool(keywords_of(block).keys() & NULLSPACES[:2])


def imbalance_of(blocks: Sequence[Block], reached: set[int]) -> float:
    """`reached` has the ids of the variables that depend on a control. The steps of a loop count together."""
    sums: dict[Hashable, list[Sums]] = defaultdict(list)
    for block in blocks:
        given = keywords_of(block)
        if found := _sums(block, given.get("transpose_nullspace") or given["nullspace"], reached):
            sums[id(block.func), len(found.net)].append(found)
    return max(map(share_unmet, sums.values()), default=0.0)


def _sums(block: Block, basis: fd.VectorSpaceBasis, reached: set[int]) -> Sums | None:
    state = Field(block.get_outputs()[0].saved_output.copy(deepcopy=True))
    inputs = [each for each in block.get_dependencies() if isinstance(each.output, fd.Function | fd.Cofunction)]
    values = {each.output: each.saved_output for each in inputs}
    if block.linear:
        residual = ufl.action(ufl.replace(block.lhs, values), state.function) - ufl.replace(block.rhs, values)
    else:
        residual = ufl.replace(block.lhs, values | {block.func: state.function})
    bcs = [bc for bc in block.bcs if isinstance(bc, fd.DirichletBC)]
    fixed = np.concatenate([np.empty(0, int), *(unknowns_of(bc, state)[0] for bc in bcs)])
    form = sum(each for each in getattr(residual, "components", lambda: [residual])() if isinstance(each, ufl.Form))
    nulls = [each for each in null_vectors(basis, state.space) if _is_left_null(form, state, fixed, each)]
    taped = {id(each.output): each for each in block.get_dependencies()}
    conditions = [(bc, boundary_value(taped[id(bc)].saved_output)) for bc in bcs if id(taped[id(bc)]) not in reached]
    exact = [each.saved_output for each in inputs if id(each) in reached]
    balance = Balance(
        lambda: Field(fd.assemble(residual)).read(),
        state,
        fixed,
        lambda: DataError(form, state.function, conditions, exact),
    )
    return balance(nulls) if nulls else None


def _is_left_null(form: Symbolic, state: Field, fixed: Indices, vector: Array) -> bool:
    """Scripts also name vectors that are null only on the right, or only nearly, as a rotation on a curved mesh is."""
    weight = Field(fd.Function(state.space))
    transposed = fd.derivative(ufl.action(form, weight.function), state.function)

    def size(values: Array) -> float:
        values[fixed] = 0.0
        weight.write(values)
        action = Field(fd.assemble(transposed)).read()
        action[fixed] = 0.0
        return length(state.comm, action)

    rough = vector * np.random.default_rng(state.comm.rank).random(vector.size)
    return size(vector.copy()) <= np.sqrt(BACKWARD_ERROR) * size(rough)

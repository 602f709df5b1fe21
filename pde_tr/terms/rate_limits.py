"""A pointwise limit on the rate of a field, as linear constraints: one for each step and each node in space.

A penalty would meet such a limit only after many short steps, since each runs into it at other nodes.
"""

import numpy as np
import ufl
from scipy import sparse
from ufl.algorithms import extract_type

from pde_tr.controls.block import Block
from pde_tr.controls.controls import Controls
from pde_tr.fem.forms import Variable
from pde_tr.operators.interpolant import Nodal
from pde_tr.problem.expressions import depends_on
from pde_tr.problem.types import FunctionSpace
from pde_tr.terms.constraints import Limit, Row

MOST_ROWS = 200_000  # every rank holds all their values, and factors a sparse matrix of that size


def pointwise_rows(limit: Limit, controls: Controls, is_known: bool) -> Row | None:
    """If it is affine in the controls at its own nodes. Once that `is_known` from another level, their number is free."""
    comm, nodal, is_used = limit.comm, limit.observed, limit.weights > 0
    if limit.times is None or not isinstance(nodal, Nodal) or (blocks := _read_by(nodal, controls)) is None:
        return None
    sizes = comm.allgather(int(np.count_nonzero(is_used)))
    if sum(sizes) * len(limit.times) > MOST_ROWS and not is_known:
        return None
    for variable in nodal.variables:
        variable.change.write(np.zeros(variable.change.size))
    saved = {variable: variable.value.read() for variable in blocks}
    for variable, block in blocks.items():
        variable.value.write(block.spatial.filled(np.zeros(block.spatial.size), variable in limit.forms.controls))
    nodes, own = np.flatnonzero(is_used) // limit.components, sum(sizes[: comm.rank]) + np.arange(sizes[comm.rank])
    starts = dict(zip(controls.blocks, [0, *controls.ends], strict=True))
    entries, offsets = [], []
    for step, time in enumerate(limit.times):
        limit.set_time(time)
        offsets.append(nodal.value()[is_used])
        for variable, block in blocks.items():
            spatial, width = block.spatial, block.space.block_size
            unknowns = np.where(spatial.unknown, np.cumsum(spatial.unknown) - 1, -1)
            for component in range(width):
                variable.change.write(1.0 * (np.arange(variable.change.size) % width == component))
                factors, columns = nodal.tangent()[is_used], unknowns[width * nodes + component]
                kept = (factors != 0) & (columns >= 0)
                for node, share in limit.shares(variable, step).items():
                    first = starts[block] + node * spatial.size * (block.times is not None)
                    entries.append((share * factors[kept], step * sum(sizes) + own[kept], first + columns[kept]))
            variable.change.write(np.zeros(variable.change.size))
    for variable, values in saved.items():
        variable.value.write(values)
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    shape = len(limit.times) * sum(sizes), sum(block.size for block in controls.blocks)
    return Row(sparse.csr_array((values, (rows, columns)), shape), np.hstack(comm.allgather(offsets)).reshape(-1))


def _read_by(nodal: Nodal, controls: Controls) -> dict[Variable, Block] | None:
    """The control of each of its variables, if all are controls with its nodes, and it is affine in them."""
    blocks = {id(block.control.function): block for block in controls.blocks}
    read = [each for each in nodal.variables if depends_on(nodal.expression, each.value.function)]
    bends = [nodal.change, *extract_type(nodal.expression, ufl.classes.Condition)]
    for each in read:
        is_local = id(each.original) in blocks and _nodes_of(each.value.space) == _nodes_of(nodal.space)
        if not is_local or any(depends_on(part, each.value.function) for part in bends):
            return None
    return {each: blocks[id(each.original)] for each in read}


def _nodes_of(space: FunctionSpace) -> object:
    element = space.ufl_element()
    return (
        len(space),
        space[0].mesh(),
        element.sub_elements[0] if space.value_shape and element.sub_elements else element,
    )

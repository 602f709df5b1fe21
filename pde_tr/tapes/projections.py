"""The quadrature that a script gave to `project`. The tape drops it, and at a constant control every rule gives the same.

The only trace is that the right side was compiled with it.
"""

from collections.abc import Hashable, Mapping
from weakref import WeakSet

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint_utils import blocks as stock
from pyadjoint import Block, ReducedFunctional

from pde_tr.backend.interface import Field
from pde_tr.backend.internals.compiled_forms import compiled_with
from pde_tr.backend.internals.tapes import function_with, is_checkpointed
from pde_tr.errors import ProblemError
from pde_tr.fem.quadrature import quadrature_in, with_rule
from pde_tr.fem.recording import ancestors, descendants
from pde_tr.optimize.vectors import Array, largest
from pde_tr.problem.expressions import mesh_of
from pde_tr.tapes.blocks import are_close, describe, entries

Rule = dict[str, object]
_SETTLED: WeakSet[Block] = WeakSet()  # a replay overwrites the evidence


def write_projection_rules(functional: ReducedFunctional) -> None:
    tape, known = functional.tape, dict[Hashable, list[Rule]]()
    reached = descendants(tape, [each.block_variable for each in functional.controls])
    for block in ancestors(tape, functional.functional.block_variable):
        if type(block) is not stock.ProjectBlock or block in _SETTLED or _is_a_copy(block):
            continue
        if (key := block.rhs.signature()) not in known:
            known[key] = _distinct_rules(block)
        rules = known[key]
        if len(rules) > 1 and not is_checkpointed(tape) and not tape.recompute_count:
            rules = [each for each in rules if _gives_recording(block, each)]
        if len(rules) > 1 and id(block.get_outputs()[0]) in reached:
            raise ProblemError(
                f"{describe(tape, block)} has the same form as another, which this process has assembled with another "
                "quadrature. The tape does not say which was used here. State the projection as "
                "solve(inner(u, v) * dx(degree=...) == inner(f, v) * dx(degree=...), ...)."
            )
        _SETTLED.add(block)
        if rules and rules[0]:
            block.lhs, block.rhs = (with_rule(each, rules[0]) for each in (block.lhs, block.rhs))


def _is_a_copy(block: Block) -> bool:
    """Firedrake then assembles nothing."""
    (test,), read = block.rhs.arguments(), block.rhs.coefficients()
    if block.bcs or len(read) != 1 or read[0].function_space() != block.function_space:
        return False
    return bool(block.rhs.equals(ufl.inner(read[0], test) * fd.dx(mesh_of(block.func))))


def _distinct_rules(block: Block) -> list[Rule]:
    """Those that the block may have had. Two that agree on random fields are one, and the default stands for both."""
    rules = list({repr(rule): rule for rule in sorted(map(quadrature_in, compiled_with(block.rhs)), key=len)}.values())
    if len(rules) < 2:
        return rules
    comm, inputs = mesh_of(block.func).comm, _inputs(block)
    random = np.random.default_rng(comm.rank)
    for given, saved in inputs.items():
        values = Field(saved).read()
        shaken = values + (largest(comm, values) or 1.0) * random.uniform(0, 0.1, values.size)
        inputs[given] = function_with(shaken, saved.function_space())
    results = [_projected(block, rule, inputs) for rule in rules]
    return [
        rule
        for index, rule in enumerate(rules)
        if not any(are_close(comm, results[index], earlier) for earlier in results[:index])
    ]


def _inputs(block: Block) -> dict[fd.Function, fd.Function]:
    read = {id(each) for each in block.rhs.coefficients()}
    return {each.output: each.saved_output for each in block.get_dependencies() if id(each.output) in read}


def _projected(block: Block, rule: Rule, inputs: Mapping[fd.Function, fd.Function]) -> Array:
    """Too low a rule makes the mass matrix singular. `project`'s own solver may get past that, and so does this one."""
    lhs, rhs = (with_rule(each, rule) for each in (block.lhs, ufl.replace(block.rhs, inputs)))
    found, parameters = fd.Function(block.function_space), {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-10}
    try:
        fd.solve(lhs == rhs, found, block.bcs, solver_parameters=parameters)
    except fd.ConvergenceError:
        return np.full_like(entries(found), np.nan)
    return entries(found)


def _gives_recording(block: Block, rule: Rule) -> bool:
    recorded = entries(block.get_outputs()[0].saved_output)
    return are_close(mesh_of(block.func).comm, _projected(block, rule, _inputs(block)), recorded)

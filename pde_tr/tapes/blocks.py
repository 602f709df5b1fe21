"""Questions about the blocks of a user's tape."""

from collections.abc import Iterable, Iterator, Mapping
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint_utils import blocks as stock
from pyadjoint import Block, Tape
from pyadjoint.block_variable import BlockVariable

from pde_tr.optimize.vectors import Array, length, total
from pde_tr.problem.expressions import boundary_value, constants_in
from pde_tr.problem.solver_checks import all_parameters
from pde_tr.problem.types import Comm, Expr

DIRECT = ("lu", "cholesky")
DEFAULT_KRYLOV_TOLERANCE = 1e-7  # Firedrake's
CONDITIONING = 100.0  # [tuned] the error that a solve may leave, over its relative residual
AGREEMENT = CONDITIONING * DEFAULT_KRYLOV_TOLERANCE  # of how much a field varies: what the default solvers leave
LOOSEST = 0.5  # of a solve that may stop anywhere: the sign is all that can be checked


def keywords_of(block: Block) -> dict[str, Any]:
    """What the script gave to a solve."""
    return {key: value for key, value in getattr(block, "forward_kwargs", {}).items() if value is not None}


def parameters_of(block: Block) -> dict[str, Any]:
    given = keywords_of(block)
    return all_parameters(given.get("solver_parameters"), given.get("options_prefix"))


def may_stop_short(parameters: Mapping[str, object]) -> bool:
    """Whether the solver is inexact on purpose, so that it defines the problem."""
    is_one_cycle = parameters.get("ksp_type") == "preonly" and parameters.get("pc_type", "lu") not in DIRECT
    return is_one_cycle or any(key.endswith("convergence_test") for key in parameters)


def noise_of(block: Block) -> float:
    """The relative error that a solve's own tolerances allow it."""
    parameters = parameters_of(block)
    tolerances = [float(value) for key, value in parameters.items() if key in ("snes_rtol", "snes_atol", "snes_stol")]
    if parameters.get("pc_type", "lu") not in DIRECT:
        tolerances += [
            float(parameters.get("ksp_rtol", DEFAULT_KRYLOV_TOLERANCE)),
            float(parameters.get("ksp_atol", 0)),
        ]
    return LOOSEST if may_stop_short(parameters) else min(CONDITIONING * max(tolerances, default=0.0), LOOSEST)


def has_entries(value: object) -> bool:
    return isinstance(value, fd.Function | fd.Cofunction | Real | np.ndarray)


def entries(value: object) -> Array:
    """This rank's share of a field. A number is on all ranks."""
    if isinstance(value, fd.Function | fd.Cofunction):
        return np.concatenate([dat.data_ro.reshape(-1) for dat in value.dat])
    return np.array(value, dtype=float).reshape(-1)


def are_close(comm: Comm, found: Array, recorded: Array, noise: float = 0.0) -> bool:
    """Beside how much the recorded values vary, so that an offset hides nothing."""
    size, number = length(comm, recorded), total(comm, recorded.size)
    varied = length(comm, recorded - total(comm, recorded.sum()) / max(number, 1))
    return length(comm, found - recorded) <= AGREEMENT * (varied + 0.01 * size) + noise * size


def live_constants(block: Block) -> list[fd.Constant]:
    """Those that a replay reads as they are now, since the tape does not hold what they were."""
    forms = [getattr(block, name, None) for name in ("form", "lhs", "rhs")]
    found = [each for form in [*forms, *boundary_expressions(block)] for each in _constants(form)]
    return list(dict.fromkeys(found))


def _constants(form: object) -> Iterator[fd.Constant]:
    if isinstance(form, ufl.FormSum):
        yield from (each for part in [*form.components(), *form.weights()] for each in _constants(part))
    elif isinstance(form, ufl.Interpolate):
        yield from (each for part in form.argument_slots() for each in _constants(part))
    else:
        yield from constants_in(form)


def boundary_values(block: Block) -> list[Expr]:
    return [boundary_value(bc) for bc in getattr(block, "bcs", None) or () if isinstance(bc, fd.DirichletBC)]


def boundary_expressions(block: Block) -> list[Expr]:
    """The tape records a boundary value only if that is a plain `Function` or `Constant`."""
    return [each for each in boundary_values(block) if not isinstance(each, fd.Function | fd.Constant)]


def condition_values(blocks: Iterable[Block]) -> dict[BlockVariable, BlockVariable]:
    """For each use of a `DirichletBC`, its value, if the tape has recorded that."""
    conditions = (each for each in blocks if type(each) is stock.DirichletBCBlock)
    return {block.get_outputs()[0]: value for block in conditions for value in block.get_dependencies()}


def changed_in_place(blocks: Iterable[Block]) -> Iterator[BlockVariable]:
    """`u += ...` and a write to one field of `u` are taped after they are done. So what the tape holds of the earlier `u`
    is the later one, unless another block has read it before."""
    read: set[BlockVariable] = set()
    for block in blocks:
        if isinstance(block, stock.FunctionAssignBlock | stock.FunctionMergeBlock):
            earlier = (each for each in block.get_dependencies() if each.output is block.get_outputs()[0].output)
            yield from (each for each in earlier if each not in read)
        read.update(block.get_dependencies())


def is_interpolation(block: Block) -> bool:
    return isinstance(getattr(block, "form", None), ufl.Interpolate)


def describe(tape: Tape, block: Block) -> str:
    outputs = [each.output for each in block.get_outputs()]
    names = [f'"{each.name()}"' for each in outputs if isinstance(each, fd.Function | fd.Cofunction)]
    kind = (
        "the interpolation"
        if is_interpolation(block)
        else "the solve"
        if isinstance(block, stock.GenericSolveBlock)
        else "the step"
    )
    writes = f", {kind} that writes {names[0]}" if names else ""
    place = next(index for index, each in enumerate(tape.get_blocks()) if each.get_outputs() is block.get_outputs())
    return f"block {place} of the tape ({type(block).__name__}{writes})"

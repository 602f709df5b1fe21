"""Where a run starts: at the controls' own values, or at an earlier result from any mesh."""

from typing import Any

import firedrake as fd

from pde_tr.errors import ProblemError, SolveError
from pde_tr.fem.nodal import carry_over
from pde_tr.models.model import Guess, Solution
from pde_tr.problem.expressions import is_trajectory
from pde_tr.problem.statement import as_list
from pde_tr.results.result import Result
from pde_tr.trust_region.vectors import Primal


def evaluate_start(model: Any, earlier: Result | None, with_derivative: bool = True) -> Solution:
    point, guess = model.controls.start, None
    if earlier is not None:
        point = model.controls.snap(point_from(model, earlier.control, "start"))
        guess = guess_from(model, earlier.state)
    try:
        here = model.evaluate(point, guess)
        _ = with_derivative and here.derivative
    except SolveError as error:
        raise SolveError(
            f"the problem cannot be solved at the starting control: {error}. Try another start, a better first guess "
            "in the state Function, or other solver_parameters."
        ) from None
    return here


def point_from(model: Any, values: Any, what: str) -> Primal:
    """Values for the controls, as numbers, expressions or `Function`s on any mesh."""
    controls = model.controls
    values = as_list(values) if controls.listed or isinstance(values, list) else [values]
    if len(values) != len(controls.blocks):
        raise ProblemError(
            f"{what} has {len(values)} controls, but the problem has {len(controls.blocks)}. Make them agree."
        )
    parts = []
    for value, (block, own) in zip(values, controls.split(controls.unclipped_start), strict=True):
        if is_trajectory(value) and block.times is None:
            raise ProblemError(
                f"{what} varies in time, but the {block.name} does not. Give one time of it, such as [0]."
            )
        if block.times is not None:
            parts.append(block.carried(value, what))
        elif isinstance(value, fd.Function) and not block.is_number and value.ufl_shape == block.space.value_shape:
            parts.append(carry_over(value, block.space, block.filled(own))[block.index])
        else:
            parts.append(block.given(value, what, 0.0))
    return controls.primal(parts)


def guess_from(model: Any, state: Any) -> Guess | None:
    if not isinstance(state, fd.Function) or not hasattr(model, "first_guess"):
        return None
    space = model.state.value.space
    if [each.value_shape for each in state.function_space()] != [each.value_shape for each in space]:
        return None
    return Guess(carry_over(state, space, model.first_guess))

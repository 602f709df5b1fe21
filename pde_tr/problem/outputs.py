"""The numbers that a user wants to know, and the mistakes in them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import cast

import numpy as np
import ufl
from ufl.algorithms import extract_arguments

from pde_tr.problem.expressions import is_number_space, mesh_of, time_derivatives
from pde_tr.problem.interpolation import lowered, placeholder
from pde_tr.problem.labels import integral_mistakes
from pde_tr.problem.parts import points_mistake
from pde_tr.problem.statement import AtPoints, Control, Statement, as_list, controls_of
from pde_tr.problem.time_grid import is_wave, order_in_time, slope_order
from pde_tr.problem.types import Expr


def number_among_controls(problem: Statement, output: object) -> tuple[int, int, float] | None:
    """The index of the control and of its entry, and a factor, if the output is a multiple of one number of a control."""
    function, entry, factor = output.function if isinstance(output, Control) else output, 0, 1.0
    if getattr(function, "ufl_shape", None) != ():
        return None
    while isinstance(function, ufl.classes.Product | ufl.classes.Division):
        first, second = function.ufl_operands
        if isinstance(function, ufl.classes.Product) and isinstance(first, ufl.classes.RealValue):  # UFL puts it first
            function, factor = second, factor * float(first)
        elif isinstance(function, ufl.classes.Division) and isinstance(second, ufl.classes.RealValue):
            function, factor = first, factor / float(second)
        else:
            return None
    if isinstance(function, ufl.classes.Indexed) and not function.ufl_free_indices:
        function, indices = function.ufl_operands
        entry = int(np.ravel_multi_index(tuple(map(int, indices)), function.ufl_shape))
    for index, control in enumerate(controls_of(problem)):
        if control.function is function and is_number_space(cast(Expr, function).function_space()):
            return index, entry, factor
    return None


def output_mistakes(problem: Statement) -> Iterator[str]:
    if not isinstance(problem.outputs, Mapping | None):
        yield f'outputs: it is a {type(problem.outputs).__name__}. Name each in a dict, such as {{"total": u * dx}}.'
        return
    for name, output in (problem.outputs or {}).items():
        if not isinstance(name, str) or not name:
            yield f"outputs: the name {name!r} is no text. Give each output a name in quotes."
        yield from (f"outputs[{name!r}]: {mistake}" for mistake in _mistakes(problem, output))


def _mistakes(problem: Statement, output: object) -> Iterator[str]:
    stated = output.expression if isinstance(output, AtPoints) else output
    if isinstance(output, AtPoints):
        yield from filter(None, [points_mistake(output, mesh_of(problem.state))])
        if not isinstance(stated, ufl.core.expr.Expr) or stated.ufl_shape:
            yield "the expression must be a scalar with no measure. Give each component an output of its own."
            return
    elif isinstance(output, ufl.Form):
        yield from integral_mistakes(output.integrals())
        if not all(isinstance(each, ufl.Interpolate) for each in output.base_form_operators()):
            yield "it contains an external operator. Compute this number from result.state."
    else:
        if number_among_controls(problem, output) is None:
            yield (
                f"it is a {type(output).__name__}. Give an integral such as u * dx, a value such as "
                "tr.AtPoints(u, [point]), or a multiple of a control that is one number."
            )
        return
    if extract_arguments(lowered(stated, placeholder)):
        yield "it contains a test or trial function. An output is a number: remove it."
    if time_derivatives(stated) and (
        not is_wave(problem) or order_in_time(stated, problem.state) > 1 or slope_order(problem, stated)
    ):
        yield "it contains a Dt that the scheme does not keep at the end. Add a field to the state that equals it."


def output_owners(stated: object) -> dict[str, int]:
    """By name, in the user's order: the first experiment that states the output."""
    owners: dict[str, int] = {}
    for index, problem in enumerate(as_list(stated)):
        for name in getattr(problem, "outputs", None) or ():
            owners.setdefault(name, index)
    return owners


def repeated_outputs(problems: Sequence[Statement]) -> Iterator[str]:
    """Experiments may repeat one that contains the controls alone."""
    for name, owner in output_owners(problems).items():
        first, *others = (each.outputs[name] for each in problems if each.outputs and name in each.outputs)
        if not all(_is_same(first, each) for each in others):
            yield (
                f"outputs[{name!r}] is another number in experiment {owner} than in a later one. Give each a name of "
                "its own."
            )


def _is_same(one: object, other: object) -> bool:
    if isinstance(one, AtPoints) and isinstance(other, AtPoints):
        return _is_same(one.expression, other.expression) and np.array_equal(one.points, other.points)
    return one is other or (type(one) is type(other) and bool(one == other))

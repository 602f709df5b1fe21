"""Beside a `Shape`, a bound that varies in space stays there while the nodes move. So a constraint holds the difference."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, TypeVar

import firedrake as fd
import ufl

from pde_tr.backend.numbers import components, shaped_as
from pde_tr.errors import ProblemError
from pde_tr.fem.nodal import by_field, is_nodal
from pde_tr.fem.trajectory import Trajectory
from pde_tr.operators.shape_data import ShapeData, stand_in_space
from pde_tr.operators.timed_data import TimedData
from pde_tr.problem.expressions import as_expression, depends_on, fields_of, functions_in, mesh_of
from pde_tr.problem.problem import Problem, changed
from pde_tr.problem.shape_checks import entries_of, has_moving_nodes, shape_of
from pde_tr.problem.statement import Constraint, Control, as_list, controls_of, is_list
from pde_tr.problem.types import Expr, Given

SIDES = "lower", "upper"
Varies = Callable[[Given], bool]
Bounded = TypeVar("Bounded", Control, Constraint)


def with_still_bounds(problems: Sequence[Problem]) -> Sequence[Problem]:
    """A problem's new constraints follow its own. Those of the controls go to the last problem."""
    if (shape := shape_of(problems[0])) is None:
        return problems
    moving = {*ShapeData.of(problems).still, mesh_of(shape).coordinates}

    @cache
    def timed(bound: Trajectory) -> TimedData:
        *_, space = (stand_in_space(each, mesh_of(shape)) for each in bound)  # any of them may be refused
        moving.add(data := TimedData(space))
        data.trajectory = bound
        return data

    def in_functions(part: Bounded) -> Bounded:
        bounds: dict[str, Any] = {side: getattr(part, side) for side in SIDES}
        return replace(part, **{side: timed(each) for side, each in bounds.items() if isinstance(each, Trajectory)})

    def varies(bound: Given) -> bool:
        fields = [field for each in entries_of(bound) for data in functions_in(each) for field in fields_of(data)]
        return not moving.isdisjoint(fields) or any(depends_on(each, shape) for each in entries_of(bound))

    controls, added, found = controls_of(problems[0]), list[Constraint](), list[Problem]()
    for index, control in enumerate(controls):
        is_moving = has_moving_nodes(problems[0], control)
        control = in_functions(control) if is_moving and control.in_time else control
        if is_moving and varies([control.lower, control.upper]):
            controls[index], more = _of_control(problems[0], control, varies)
            added += more
    for problem in problems:
        split = [
            [*_sides(in_functions(each), varies)] if has_moving_nodes(problem, each) else [each]
            for each in as_list(problem.constraints)
        ]
        constraints = [each[0] for each in split] + [other for each in split for other in each[1:]]
        constraints += added if len(found) == len(problems) - 1 else []
        found.append(
            changed(problem, control=controls if is_list(problem.control) else controls[0], constraints=constraints)
        )
    return found


def _of_control(problem: Problem, control: Control, varies: Varies) -> tuple[Control, list[Constraint]]:
    """The bounds that do not vary stay with it."""
    function, space, added = control.function, control.function.function_space(), list[Constraint]()
    if not all(map(is_nodal, space)):
        return control, added  # its block refuses any bound
    kept: dict[str, Any] = {side: by_field(getattr(control, side), space, side) for side in SIDES}
    for index, part in enumerate(ufl.split(function) if len(space) > 1 else [function]):
        for side in (each for each in SIDES if varies(kept[each][index])):
            (found,) = _sides(Constraint(part, measure=control.measure, **{side: kept[side][index]}), varies)
            is_timed = any(isinstance(each, TimedData) for each in functions_in(found.expression))
            if not (is_timed or (problem.time and depends_on(found.expression, problem.time.t))):
                # It then holds at the control's own nodes, whatever the degree of the bound.
                nodes = space[index].collapse() if len(space) > 1 else space
                found = replace(found, expression=part - fd.interpolate(_shift(part, kept[side][index], varies), nodes))
            kept[side][index] = None
            added.append(found)
    lower, upper = (kept[side] if len(space) > 1 else kept[side][0] for side in SIDES)
    return replace(control, lower=lower, upper=upper), added


def _sides(constraint: Constraint, varies: Varies) -> Iterator[Constraint]:
    """One for each bound, unless they are equal."""
    bounds = {side: bound for side in SIDES if (bound := getattr(constraint, side)) is not None}
    if not varies([*bounds.values()]):
        yield constraint
        return
    is_equality = repr(constraint.lower) == repr(constraint.upper)
    for sides in [SIDES] if is_equality else [(each,) for each in bounds]:
        bound, expression = bounds[sides[0]], as_expression(constraint.expression)
        rest: dict[str, Any] = dict.fromkeys(SIDES) | dict.fromkeys(sides, _rest(bound, varies))
        yield replace(constraint, expression=expression - _shift(expression, bound, varies), **rest)


def _shift(expression: Expr, bound: Given, varies: Varies) -> Expr:
    """The entries of the bound that vary, in the expression's shape."""
    parts = [part for each in entries_of(bound) for part in (components(each) if varies(each) else [ufl.zero()])]
    if len(parts) not in (1, size := len(components(expression))):
        raise ProblemError(f"a bound has {len(parts)} components, and what it bounds has {size}. Make them agree.")
    return shaped_as(parts * (size // len(parts)), expression.ufl_shape)


def _rest(bound: Any, varies: Varies) -> Given:
    return [*map(partial(_rest, varies=varies), bound)] if is_list(bound) else 0.0 if varies(bound) else bound

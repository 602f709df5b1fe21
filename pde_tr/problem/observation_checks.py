"""The mistakes in an `Observation`."""

from collections.abc import Iterator
from itertools import islice
from numbers import Real

import firedrake as fd
import numpy as np
import ufl

from pde_tr.problem.expressions import (
    as_expression,
    is_trajectory,
    mesh_of,
)
from pde_tr.problem.parts import observation_points
from pde_tr.problem.statement import Observation, Statement, is_list


def observation_mistakes(problem: Statement, term: Observation) -> Iterator[str]:
    try:
        shape = as_expression(term.expression).ufl_shape
    except (ValueError, TypeError, AttributeError):
        yield f"the observed expression is a {type(term.expression).__name__}. Give a UFL expression, with no measure."
        return
    if not isinstance(term.weight, Real | fd.Constant) or not 0 <= float(term.weight) < np.inf:
        yield f"weight={term.weight!r} is not a number of at least 0. Scale expression and data to weigh points apart."
    leading: tuple[int, ...] = ()
    if term.points is not None:
        try:
            leading = (len(observation_points(term, mesh_of(problem.state))),)
        except (ValueError, TypeError):
            dimension = mesh_of(problem.state).geometric_dimension
            yield f"points must be a list of one or more points, each with {dimension} finite coordinates."
            return
    if is_trajectory(term.data):
        yield from _data(term.data[0], leading, shape)
    elif term.times is not None and (
        is_list(term.data) or np.ndim(term.data if isinstance(term.data, np.ndarray) else 0)
    ):
        if len(term.data) != np.size(term.times):
            yield f"data has {len(term.data)} entries for {np.size(term.times)} times. Make time its first axis."
        else:
            yield from islice((mistake for each in term.data for mistake in _data(each, leading, shape)), 1)
    else:
        yield from _data(term.data, leading, shape)


def _data(data: object, leading: tuple[int, ...], shape: tuple[int, ...]) -> Iterator[str]:
    if isinstance(data, ufl.core.expr.Expr):
        if data.ufl_shape != shape:
            yield f"data has the shape {data.ufl_shape}, but the expression has {shape}. Make them agree."
        return
    try:
        array = np.asarray(data, dtype=float)
    except (ValueError, TypeError):
        yield f"data is a {type(data).__name__} that is no array of numbers. Give an array, an expression or a Function."
        return
    if array.shape not in (leading + shape, shape if not leading or not shape else None):
        advice = "Give one value for each point." if leading else "Add points=, or give an expression or a Function."
        yield f"data has the shape {array.shape}, but {leading + shape} is needed. {advice}"
    elif not np.isfinite(array).all():
        yield f"data{np.argwhere(~np.isfinite(array))[0].tolist()} is not finite. Leave that observation out."

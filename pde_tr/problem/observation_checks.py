"""The mistakes in an `Observation`."""

from collections.abc import Iterable, Iterator

import firedrake as fd
import numpy as np
import ufl

from pde_tr.errors import ProblemError, suggest
from pde_tr.problem.arrays import as_floats
from pde_tr.problem.expressions import as_expression, depends_on, is_trajectory, mesh_of
from pde_tr.problem.fitted import fitted_mistakes, uncounted_mistakes
from pde_tr.problem.losses import LOSSES
from pde_tr.problem.parts import observation_points, points_mistake, weights_of
from pde_tr.problem.statement import Observation, Statement, as_list, is_list, objective_terms
from pde_tr.problem.types import Given

ALL_MISSING = (
    "all the data are missing: NaN, and so not finite. Check how they were read, or leave this Observation out."
)


def observation_mistakes(problem: Statement, term: Observation) -> Iterator[str]:
    if mistakes := [*fitted_mistakes(term), *uncounted_mistakes(problem, term)]:
        yield from mistakes
        return
    if not isinstance(term.loss, str) or term.loss not in LOSSES:
        yield f"loss={term.loss!r} is unknown. {suggest(str(term.loss), LOSSES)}"
    try:
        shape = as_expression(term.expression).ufl_shape
    except (ValueError, TypeError, AttributeError):
        yield f"the observed expression is a {type(term.expression).__name__}. Give a UFL expression, with no measure."
        return
    leading: tuple[int, ...] = ()
    if term.points is not None:
        if mistake := points_mistake(term, mesh_of(problem.state)):
            yield mistake
            return
        leading = (len(observation_points(term, mesh_of(problem.state))),)
    if term.times is not None and not isinstance(term.times, np.ndarray):
        return  # the checks of the time say why they could not be read
    times: tuple[int, ...] = () if term.times is None else (term.times.size,)
    yield from _weight(term, times + leading + shape)
    if _is_listed(term) and (len(term.data),) != times:
        yield f"data has {len(term.data)} entries for {times[0]} times. Make time its first axis."
        return
    has_any = False
    for index, each in enumerate(_entries(term)):
        try:
            has_any |= _has_values(each, f"data[{index}]" if _is_listed(term) else "data", leading, shape)
        except ProblemError as error:
            yield str(error)
            return
    if not has_any:
        yield ALL_MISSING


def _is_listed(term: Observation) -> bool:
    return term.times is not None and (is_list(term.data) or isinstance(term.data, np.ndarray))


def _entries(term: Observation) -> Iterable[Given]:
    """The data at each time."""
    return term.data if _is_listed(term) or is_trajectory(term.data) else [term.data]


def _weight(term: Observation, shape: tuple[int, ...]) -> Iterator[str]:
    try:
        weights = weights_of(term)
    except ProblemError as error:
        yield str(error)
        return
    if (wrong := ~((weights >= 0) & (weights < np.inf))).any():
        place = np.argwhere(wrong)[0].tolist() if weights.ndim else ""
        yield f"weight{place}={weights[wrong][0]:g} is not a finite number of at least 0. Give one over the noise's variance."
    try:
        np.broadcast_to(weights, shape)
    except ValueError:
        yield f"weight has the shape {weights.shape}, which does not broadcast to the data's, {shape}. Make them agree."


def _has_values(data: Given, what: str, leading: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    """Whether any is not missing. Raises `ProblemError` if they cannot be data."""
    if not isinstance(data, ufl.core.expr.Expr):
        array = as_floats(data, what)
        if array.shape not in (leading + shape, shape if not leading or not shape else None):
            cure = "Give one value for each point." if leading else "Add points=, or give an expression or a Function."
            raise ProblemError(f"{what} has the shape {array.shape}, but {leading + shape} is needed. {cure}")
        if np.isinf(array).any():
            place = np.argwhere(np.isinf(array))[0].tolist() or ""
            raise ProblemError(f"{what}{place} is not finite. Mark a missing value with NaN.")
        return not np.isnan(array).all()
    if data.ufl_shape != shape:
        raise ProblemError(f"{what} has the shape {data.ufl_shape}, but the expression has {shape}. Make them agree.")
    if isinstance(data, fd.Constant):
        return _has_values(np.reshape(data.values(), shape).tolist(), what, (), shape)
    if not isinstance(data, fd.Function):
        return True
    values = np.concatenate([part.dat.data_ro.reshape(-1) for part in data.subfunctions])
    flags = mesh_of(data).comm.allgather((np.isinf(values).any(), not np.isnan(values).all()))
    if any(is_infinite for is_infinite, _ in flags):
        raise ProblemError(f"{what} is a Function that is not finite everywhere. Mark a missing value with NaN.")
    return any(has_any for _, has_any in flags)


def check_weighted(stated: object) -> None:
    """A weight of zero switches an `Observation` off. With all of them off, there is nothing to fit."""
    problems = [each for each in as_list(stated) if isinstance(each, Statement)]
    terms = [(term, each) for each in problems for term in objective_terms(each)]
    observed = [term for term, _ in terms if isinstance(term, Observation)]
    others = (
        depends_on(term, each.state) if isinstance(term, ufl.Form) else callable(term)
        for term, each in terms
        if not isinstance(term, Observation)
    )
    if observed and not any(map(_has_weight, observed)) and not any(others):
        raise ProblemError(
            "objective: every datum is missing or has the weight 0, so there is nothing to fit. Give weight= one over "
            "the noise's variance."
        )


def _has_weight(term: Observation) -> bool:
    weights = weights_of(term)
    if not isinstance(term.data, np.ndarray):
        return bool(weights.any())
    axes = (term.times is not None) + (term.points is not None) + len(as_expression(term.expression).ufl_shape)
    return bool((weights * ~np.isnan(term.data).reshape(term.data.shape + (1,) * (axes - term.data.ndim))).any())

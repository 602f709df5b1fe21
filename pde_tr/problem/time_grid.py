"""A problem's time grid, scheme and memory budget, as plain numbers. What is wrong with them raises `ProblemError`."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from math import gcd, sqrt
from typing import Any

import numpy as np

from pde_tr.errors import ProblemError, suggest
from pde_tr.optimize.vectors import Array
from pde_tr.problem.arrays import as_floats, float_type, rounding
from pde_tr.problem.expressions import depends_on, is_trajectory, time_derivatives
from pde_tr.problem.residual import form_of
from pde_tr.problem.statement import Observation, Statement, Time, as_list, controls_of

SAME_TIME = 1e-9  # as a share of the whole interval
UNITS = {"": 1, "b": 1, "kb": 1e3, "mb": 1e6, "gb": 1e9, "tb": 1e12, "kib": 2**10, "mib": 2**20, "gib": 2**30}


@dataclass(frozen=True)
class Tableau:
    A: Sequence[Sequence[float]] | Array
    b: Sequence[float] | Array
    c: Sequence[float] | Array
    points: Sequence[Sequence[float]] | None = None
    """For a Rosenbrock scheme, the part of `A` that enters the equation itself. The rest enters its linearisation."""

    @property
    def starts_explicitly(self) -> bool:
        return bool(self.A[0][0] == 0)

    @property
    def is_stiffly_accurate(self) -> bool:
        return bool(np.allclose(self.A[-1], self.b, rtol=0, atol=1e-13))

    @property
    def integrates_safely(self) -> bool:
        """A negative weight rewards a large misfit at its stage. With stages outside the step, where the control is
        extrapolated, an optimiser can collect that reward."""
        return bool(min(self.b) >= 0 or -SAME_TIME <= min(self.c) <= max(self.c) <= 1 + SAME_TIME)

    @property
    def sees_zigzags(self) -> bool:
        """Whether its quadrature keeps a convex term convex, and sees a control that falls from 1 to -1 over a step: in
        the control as well as the integral does, and in the state as well as the default scheme does. The midpoint rule
        sees neither, and the trapezoidal rule only the first."""
        weights, shares = np.asarray(self.b), np.asarray(self.c)
        mean = weights @ shares
        is_inside = weights.min() >= 0 and -SAME_TIME <= shares.min() <= shares.max() <= 1 + SAME_TIME
        # If the mean is 1/2, this is the variance of a uniform density.
        in_control = weights @ (shares - mean) ** 2 >= mean * (1 - mean) / 3 - SAME_TIME
        return bool(is_inside and in_control and self._response >= SCHEMES["sdirk2"]._response - SAME_TIME)

    @property
    def _response(self) -> float:
        """The mean square of that control's integral."""
        return float(self.b @ (self.A @ (1 - 2 * np.asarray(self.c))) ** 2)

    @property
    def forgets_stiff_modes(self) -> bool:
        """Whether its stability function vanishes at infinity. If so, it falls like 1 / z, and otherwise it stays."""
        z, count = -1e8, len(self.b)
        return bool(
            abs(1 + z * (self.b @ np.linalg.solve(np.eye(count) - z * np.array(self.A), np.ones(count)))) < 1e-4
        )

    @property
    def damps_stiff_modes(self) -> bool:
        return self.is_stiffly_accurate or bool(abs(1 - np.linalg.solve(np.transpose(self.A), self.b).sum()) < 1e-10)


_GAMMA = 1 - 1 / sqrt(2)
_ROS = 1 / 2 + sqrt(3) / 6
SCHEMES = {
    "sdirk2": Tableau([[_GAMMA, 0.0], [1 - _GAMMA, _GAMMA]], [1 - _GAMMA, _GAMMA], [_GAMMA, 1.0]),
    "implicit-euler": Tableau([[1.0]], [1.0], [1.0]),
    "crank-nicolson": Tableau([[0.0, 0.0], [0.5, 0.5]], [0.5, 0.5], [0.0, 1.0]),
    "ros3p": Tableau(
        [[_ROS, 0.0, 0.0], [0.0, _ROS, 0.0], [1 - _ROS, 1 / 2 - 2 * _ROS, _ROS]],
        [2 / 3, 0.0, 1 / 3],
        [0.0, 1.0, 1.0],
        points=[[0.0, 0.0, 0.0], [1.0, 0.0, 0.0], [1.0, 0.0, 0.0]],
    ),
}


EXPLICIT = ("explicit", "leapfrog", "central-difference", "central-differences")
# Average acceleration is the trapezoidal rule. "sdirk2" is what `Time` holds if no scheme is named.
AVERAGE_ACCELERATION = ("newmark", "crank-nicolson", "sdirk2")


def order_in_time(value: object, state: object) -> int:
    """The highest derivative of the state in a form or an expression."""
    operands = [node.ufl_operands[0] for node in time_derivatives(value) if depends_on(node, state)]
    return max((1 + order_in_time(each, state) for each in operands), default=0)


def slope_order(problem: Statement, value: object) -> int:
    """The highest derivative of a control in time in a form, an expression, a term or a constraint."""
    target, steered = getattr(value, "expression", value), [each for each in controls_of(problem) if each.in_time]
    return max((order_in_time(part, each.function) for each in steered for part in as_list(target)), default=0)


def integrates_rates(problem: Statement) -> bool:
    """Whether a form of the objective has `Dt` of the state."""
    return any(order_in_time(term, problem.state) for term in as_list(problem.objective))


def is_wave(problem: object) -> bool:
    """Whether it is a problem with a second derivative in time."""
    return isinstance(problem, Statement) and order_in_time(form_of(problem), problem.state) > 1


def _name(scheme: str) -> str:
    return re.sub(r"[_ ]", "-", scheme.lower()).replace("backward", "implicit")


def is_explicit(scheme: object) -> bool:
    """Of the two schemes for waves."""
    if not isinstance(scheme, str) or _name(scheme) not in EXPLICIT + AVERAGE_ACCELERATION:
        raise ProblemError(
            f"time: scheme={scheme if isinstance(scheme, str) else type(scheme).__name__!r} cannot step Dt(u, 2). Leave "
            'it out for Newmark\'s implicit scheme, use "explicit", or write a first-order system in a mixed state.'
        )
    return _name(scheme) in EXPLICIT


def tableau_of(scheme: Any) -> Tableau:
    if isinstance(scheme, str):
        name = _name(scheme)
        if name in (*EXPLICIT, "newmark"):
            raise ProblemError(f"time: scheme={scheme!r} needs Dt(u, 2) in the residual. Use the default scheme.")
        if name not in SCHEMES:
            raise ProblemError(f"time: scheme={scheme!r} is unknown. {suggest(name, SCHEMES)}")
        return SCHEMES[name]
    if not all(hasattr(scheme, part) for part in "Abc"):
        raise ProblemError(f"time: scheme is {scheme!r}. Give one of {', '.join(SCHEMES)}, or a tableau: Alexander().")
    matrix = np.array(scheme.A, dtype=float)
    matrix[np.abs(matrix) < 1e-14] = 0.0
    tableau = Tableau(matrix, np.array(scheme.b, dtype=float), np.array(scheme.c, dtype=float))
    is_implicit = (np.diag(matrix)[1:] > 0).all() and (
        matrix[0, 0] > 0 or (len(matrix) > 1 and tableau.is_stiffly_accurate)
    )
    if np.triu(matrix, 1).any() or not is_implicit:
        raise ProblemError(
            f"time: {type(scheme).__name__} is not diagonally implicit. Use a DIRK, such as Alexander()."
        )
    return tableau


def own_grid(time: Time) -> Array:
    """The nodes that `Time` asks for."""
    try:
        start, end = float(time.t), float(as_floats(time.end, "time: end"))
    except TypeError:
        raise ProblemError("time: end must be a number, and steps a count or a list of times. Correct them.") from None
    nodes = np.array(as_floats(time.steps, "time: steps"))
    if not nodes.ndim and np.isfinite(nodes) and not isinstance(time.steps, bool):
        if not float(nodes).is_integer() or nodes < 1:
            raise ProblemError(f"time: steps={time.steps} is no count. Give the number of steps, not their length.")
        if not start < end < np.inf:
            raise ProblemError(
                f"time: end={end:g} is not after the start, t={start:g}. Set t to the start, and end later."
            )
        return np.linspace(start, end, int(nodes) + 1)
    if (nodes := nodes.squeeze()).ndim != 1 or len(nodes) < 2 or not np.isfinite(nodes).all():
        raise ProblemError("time: steps must be a count, or a list of two or more finite times. Correct it.")
    _check_increasing(nodes, "time: steps")
    slack = max(SAME_TIME * (nodes[-1] - nodes[0]), drift(nodes, time.steps, time.end))
    if not abs(nodes[-1] - end) <= slack:
        raise ProblemError(
            f"time: the last of steps is {nodes[-1]:g}, but end={end:g}. List the times from start to end."
        )
    if abs(nodes[0] - start) > slack:
        raise ProblemError(
            f"time: the first of steps is {nodes[0]:g}, but t starts at {start:g}. List the start, or set t."
        )
    if float_type(time.steps) is not np.float64:
        # Steps that differ only by their rounding would each cost a factorisation.
        equal = np.linspace(start, end, len(nodes))
        return equal if np.abs(nodes - equal).max() <= slack else np.concatenate([[start], nodes[1:-1], [end]])
    return nodes


def interval_of(problem: Statement) -> list[float] | None:
    return problem.time and own_grid(problem.time)[[0, -1]].tolist()


def common_grid(grids: Sequence[Array]) -> Array:
    """With the nodes of all."""
    nodes = np.unique(np.concatenate(grids))
    return np.append(nodes[:-1][np.diff(nodes) > SAME_TIME * np.ptp(nodes)], nodes[-1])


def parts_of(common: Array, problems: Sequence[Statement]) -> list[Array | None]:
    """Of a grid that has every problem's start and end among its nodes: the part between those, if it is not steady."""
    places = [[np.abs(common - end).argmin() for end in interval_of(each) or ()] for each in problems]
    return [common[ends[0] : ends[1] + 1] if ends else None for ends in places]


def drift(nodes: Array, *given: object) -> float:
    """How far times can be from these nodes, if they were summed step by step in the precision of what is `given`.

    Each sum adds half a spacing of the floats (Higham 2002, section 4.2). Beyond a tenth of a step it is another time.
    """
    spacing = rounding(nodes, *given)
    return max(spacing, min(len(nodes) * spacing / 2, float(np.diff(nodes).min()) / 10))


def _check_increasing(times: Array, what: str) -> None:
    if (falls := np.flatnonzero(np.diff(times) <= 0)).size:
        index = falls[0] + 1
        raise ProblemError(
            f"{what}[{index}] = {times[index]:g} is not after {times[index - 1]:g}. Times must increase."
        )


def is_integrated(term: object) -> bool:
    """Whether a term of `objective` takes the stages' quadrature, and is not summed over nodes."""
    return not isinstance(term, Observation) or (term.times is None and not is_trajectory(term.data))


def observation_times(term: Observation, time: Time) -> Array:
    """Those that are nodes of the problem's own grid, as far as their precision tells, are those nodes exactly."""
    times, nodes = np.atleast_1d(as_floats(term.times, "times")), own_grid(time)
    if times.ndim != 1 or not times.size:
        raise ProblemError("times must be a list of one or more numbers. Correct it.")
    if np.isnan(times).any():
        raise ProblemError(f"times[{np.isnan(times).argmax()}] is missing. Give it, or remove it with its data.")
    given, same = (term.times, time.steps, time.end), SAME_TIME * (nodes[-1] - nodes[0])
    slack = max(same, drift(nodes, *given))
    if (outside := np.flatnonzero(~((nodes[0] - slack <= times) & (times <= nodes[-1] + slack)))).size:
        raise ProblemError(
            f"times[{outside[0]}] = {times[outside[0]]:g} is outside the time grid, from {nodes[0]:g} to {nodes[-1]:g}. "
            "Remove it, or extend the grid."
        )
    nearest = nodes[np.searchsorted((nodes[:-1] + nodes[1:]) / 2, times)]
    if (np.abs(times - nearest) <= slack).all():
        return nearest
    is_node = np.abs(times - nearest) <= max(same, rounding(nodes, *given))
    return np.clip(np.where(is_node, nearest, times), nodes[0], nodes[-1])


def covers(trajectory: Any, times: Array, *given: object) -> bool:
    """Whether the times are within a `Trajectory`'s, to its precision and to that of what they were `given` as."""
    own = trajectory.times
    slack = max(SAME_TIME * (own[-1] - own[0]), drift(own, trajectory._float_type(0), *given))
    return bool(own[0] - slack <= times.min() and times.max() <= own[-1] + slack)


def time_grid(problem: Statement, halvings: int = 0) -> Array:
    """The problem's nodes, thinned out this often, with every time of observation among them."""
    nodes = own_grid(problem.time)
    if is_wave(problem):  # unequal steps would cost factorisations, or stability
        grid = with_observations(problem, nodes, nodes)
        needed = np.searchsorted(grid, with_observations(problem, nodes[[0, -1]], grid))
        common = gcd(*needed.tolist())
        return grid[:: max(stride for stride in range(1, 2**halvings + 1) if common % stride == 0)]
    grid = np.union1d(nodes[:: 2**halvings], nodes[-1:])
    if as_list(problem.final_objective):
        # A final value depends most on the control just before it, so a coarse model needs short steps there too.
        grid = np.union1d(grid, nodes[[max(len(nodes) - 1 - 2**power, 0) for power in range(halvings + 1)]])
    return with_observations(problem, grid, nodes)


def with_observations(problem: Statement, grid: Array, nodes: Array) -> Array:
    """Some of the `nodes`, and every time of observation."""
    slack = SAME_TIME * (nodes[-1] - nodes[0])
    terms = [term for term in as_list(problem.objective) if isinstance(term, Observation) and term.times is not None]
    slack = max(slack, rounding(nodes, *(term.times for term in terms)))
    for time in (time for term in terms for time in observation_times(term, problem.time)):
        nearest = nodes[np.abs(nodes - time).argmin()]
        if np.abs(grid - time).min() > slack:
            grid = np.union1d(grid, [nearest if abs(nearest - time) <= slack else time])
    return grid


def trapezoid_weights(times: Array) -> Array:
    lengths = np.diff(times)
    return (np.append(lengths, 0) + np.append(0, lengths)) / 2


def memory_bytes(memory: object) -> float | None:
    if memory is None:
        return None
    found = re.fullmatch(r"\s*(\d+\.?\d*(?:e\+?\d+)?)\s*([a-z]*)\s*", str(memory).lower())
    if found is None or found[2] not in UNITS or not float(found[1]):
        raise ProblemError(f'time: memory={memory!r} is no size. Give bytes, or a size such as "2 GB".')
    return float(found[1]) * UNITS[found[2]]

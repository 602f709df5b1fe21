"""The mistakes that concern time."""

from collections.abc import Iterator

import firedrake as fd
import numpy as np
import ufl

from pde_tr.errors import ProblemError
from pde_tr.problem.expressions import depends_on, is_number_space, is_trajectory, label, time_derivatives
from pde_tr.problem.residual import form_of
from pde_tr.problem.statement import Observation, Statement, Time, as_list, controls_of, objective_terms
from pde_tr.problem.time_grid import (
    SAME_TIME,
    covers,
    is_explicit,
    is_integrated,
    is_wave,
    memory_bytes,
    observation_times,
    order_in_time,
    own_grid,
    slope_order,
    tableau_of,
    time_grid,
)
from pde_tr.problem.types import Expr

ADD_TIME = "Add time=tr.Time(t, end=..., steps=..., initial=...)"


def time_mistakes(problem: Statement) -> Iterator[str]:
    if problem.time is None:
        yield from _steady(problem)
    elif not isinstance(problem.time, Time):
        yield f"time: it is a {type(problem.time).__name__}. Give tr.Time(t, end=..., steps=..., initial=...)."
    elif not _is_number(problem.time.t):
        yield "time: t must be the Constant that stands for time in the forms. Create it with t = Constant(0)."
    else:
        yield from _forms(problem)
        yield from _initial(problem)
        try:
            (is_explicit if is_wave(problem) else tableau_of)(problem.time.scheme)
            memory_bytes(problem.time.memory)
            yield from _grid(problem)
            yield from _wave(problem) if is_wave(problem) else ()
        except ProblemError as error:
            yield str(error)


def _is_number(value: Expr) -> bool:
    is_real = isinstance(value, fd.Function) and is_number_space(value.function_space())
    return (is_real or isinstance(value, fd.Constant)) and not value.ufl_shape


def _steady(problem: Statement) -> Iterator[str]:
    for key in ("residual", "objective"):
        if any(time_derivatives(getattr(each, "expression", each)) for each in as_list(getattr(problem, key))):
            yield f"{key}: it contains Dt, but the problem has no time. {ADD_TIME}."
    if as_list(problem.final_objective):
        yield f"final_objective: the problem has no time. {ADD_TIME}, or move the term to objective."
    for control in controls_of(problem):
        if control.in_time:
            yield f"{label(control.function)}: it has in_time=True, but the problem has no time. {ADD_TIME}."
    for term in as_list(problem.objective):
        if isinstance(term, Observation) and (term.times is not None or is_trajectory(term.data)):
            yield f"objective: an Observation has times, but the problem has no time. {ADD_TIME}."


def _grid(problem: Statement) -> Iterator[str]:
    nodes = own_grid(problem.time)
    for term in as_list(problem.objective):
        if isinstance(term, Observation):
            times = nodes if term.times is None else observation_times(term, problem.time)
            if is_trajectory(term.data) and not covers(
                term.data, times, term.times, problem.time.steps, problem.time.end
            ):
                yield "objective: an Observation's Trajectory does not cover the times observed. Give times= within it."
    if any(isinstance(term, Observation) and term.times is not None for term in as_list(problem.final_objective)):
        yield "final_objective: an Observation with times belongs in objective. Move it there."


def _forms(problem: Statement) -> Iterator[str]:
    rates = time_derivatives(form_of(problem))
    if isinstance(form_of(problem), ufl.Form) and not any(depends_on(rate, problem.state) for rate in rates):
        yield "residual: the problem has time, but no Dt of the state. Add Dt(u) * v * dx, with Dt from irksome."
    terms = objective_terms(problem)
    if order_in_time(form_of(problem), problem.state) > 2:
        yield "residual: it has a third time derivative. Write it as a system of lower order in a mixed state."
    expressions = [getattr(term, "expression", term) for term in terms]
    if any(order_in_time(each, problem.state) > 1 for each in expressions):
        yield "objective: it has a second time derivative. Add a field to the state that equals it, and use that."
    if any(slope_order(problem, each) > 1 for each in [*terms, *as_list(problem.constraints)]):
        yield (
            "a control in time is linear on each step, so it has no second derivative in time. Make it a field of the "
            "state, and control its rate."
        )
    at_nodes = [each for each in terms if isinstance(each, Observation) and not is_integrated(each)]
    if any(slope_order(problem, each) for each in at_nodes):
        yield "objective: Dt of a control jumps at the nodes, so it cannot be observed there. Use a form instead."
    sampled = [*as_list(problem.final_objective), *(term.expression for term in terms if isinstance(term, Observation))]
    if any(order_in_time(each, problem.state) for each in sampled) and not is_wave(problem):
        yield "Dt cannot be observed, or stand in final_objective. Use it in a form of objective instead."
    if any(control.function is problem.time.t for control in controls_of(problem)):
        yield "time: t is also a control. To optimise a duration, rescale time and let the control multiply the rates."


def _wave(problem: Statement) -> Iterator[str]:
    given = [key for key, value in (problem.solver_options or {}).items() if value is not None]
    if {"nullspace", "transpose_nullspace"}.intersection(given):
        yield "solver_options: with Dt(u, 2), the mass leaves a step no nullspace. Remove it."
    if not is_explicit(problem.time.scheme):
        return
    if problem.solver_parameters or {"Jp", "appctx", "near_nullspace"}.intersection(given):
        yield (
            "time: the explicit scheme solves no equations, so it cannot use solver_parameters, Jp, appctx or "
            "near_nullspace. Remove them, or use the default scheme."
        )
    for nodes, cure in (
        (own_grid(problem.time), "Give their number"),
        (time_grid(problem), "An Observation's times lie between them: choose steps that meet those times"),
    ):
        if np.ptp(np.diff(nodes)) > 2 * SAME_TIME * (nodes[-1] - nodes[0]):
            yield f"time: the explicit scheme is only sure to be stable with equal steps. {cure}, or use the default."
            return


def _initial(problem: Statement) -> Iterator[str]:
    initial = problem.time.initial
    if initial is None:
        yield "time: initial is None. Give the state's value at the start."
    if any(depends_on(each, problem.state) and each is not problem.state for each in as_list(initial)):
        yield "time: initial is an expression of the state. Give its value in terms of x, data and the controls."
    rates = as_list(problem.time.initial_rate)
    if any(depends_on(each, problem.state) for each in rates):
        yield "time: initial_rate is an expression of the state. Give it in terms of x, data and the controls."
    if not is_wave(problem) and any(not isinstance(each, int | float) or each for each in rates):
        yield "time: initial_rate is given, but the residual has no Dt(u, 2), so it fixes that rate itself. Remove it."

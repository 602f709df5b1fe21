"""Shares out the terms of a time-dependent objective among the stages.

Forms are integrated by the scheme's own quadrature, which keeps its order. Data that exist only at nodes are integrated
by the trapezoidal rule, so that data from the same model give a misfit of exactly zero.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from pde_tr.backend.interface import Field
from pde_tr.equations.in_time.formulation import TimeFormulation
from pde_tr.equations.stages import Sample, Stage
from pde_tr.fem.nodal import nodal_reader
from pde_tr.fem.trajectory import from_rows, values_at
from pde_tr.operators.shape_data import StillReadings
from pde_tr.optimize.vectors import Array, count
from pde_tr.problem.expressions import as_expression, is_history, is_trajectory
from pde_tr.problem.parts import weights_of
from pde_tr.problem.statement import Observation, as_list, is_list, with_guess
from pde_tr.problem.time_grid import is_integrated, is_wave, observation_times, trapezoid_weights
from pde_tr.terms.point_term import PointTerm, check_read, point_term
from pde_tr.terms.term import Term


def schedule_terms(forms: TimeFormulation, stages: Sequence[Stage], times: Array) -> tuple[list[Term], int]:
    """Fills each stage's `terms`. Returns the distinct terms, and how many the user listed."""
    nodes = {stage.node: stage for stage in stages if stage.node is not None}
    running, final = as_list(forms.problem.objective), as_list(forms.problem.final_objective)
    for index, term in enumerate(running + final):
        is_running = index < len(running) and is_integrated(term)
        if index >= len(running):
            places = [(nodes[len(times) - 1], 1.0)]
        elif is_running:
            places = [(stage, stage.weight) for stage in stages if stage.weight]
        elif term.times is not None:
            observed = observation_times(term, forms.problem.time)
            places = [(nodes[int(np.abs(times - time).argmin())], 1.0) for time in observed]
        else:
            places = list(zip(nodes.values(), trapezoid_weights(times), strict=True))
        if isinstance(term, Observation):
            samples = _observations(forms, term, np.array([stage.time for stage, _ in places]))
        else:
            made = forms.term(term)
            # The estimators and reduced models of first-order problems expect a term at every stage.
            if is_running and is_wave(forms.problem) and made.form is not None and not forms.varies(made.form):
                places = [(stages[-1], times[-1] - times[0])]
            samples = [(made, None)] * len(places)
        for (stage, weight), (made, load) in zip(places, samples, strict=True):
            stage.terms.append(Sample(index, made, weight, load, is_running))
    distinct = {id(sample.term): sample.term for stage in stages for sample in stage.terms}
    return list(distinct.values()), len(running + final)


def _observations(forms: TimeFormulation, term: Observation, times: Array) -> Sequence[tuple[Term, Any]]:
    data, weights = term.data, weights_of(term)
    is_listed = term.times is not None and (is_list(data) or (isinstance(data, np.ndarray) and data.ndim > 0))
    axes = (term.points is not None) + len(as_expression(term.expression).ufl_shape)
    terms = [term] * len(times)
    if weights.ndim > axes:  # the first axis is time; as Constants, numbers share one kernel
        rows = np.broadcast_to(weights, (len(times), *weights.shape[1:]))
        terms = [replace(term, weight=with_guess(term.weight, row if row.ndim else fd.Constant(row))) for row in rows]
    if term.points is not None:
        return [(each, None) for each in _at_points(forms, terms, times, is_listed)]
    if not is_listed and not is_trajectory(data):
        made = {each: forms.observation(each, data) for each in dict.fromkeys(terms)}
        return [(made[each], None) for each in terms]
    if forms.shape and is_history(data) and not any(data[0] is each.original for each in forms.controls):
        source = Field(fd.Function(data[0].function_space(), name=data[0].name()))
        values = [Field(each).read() for each in data] if is_listed else [values_at(data, each) for each in times]
        readings = StillReadings(source.function, count(source.comm, np.isnan(values)) > 0, forms.shape)
        made = {each: forms.still_misfit(each, readings) for each in dict.fromkeys(terms)}
        return [(made[each], partial(source.write, row)) for each, row in zip(terms, values, strict=True)]
    if forms.shape or (
        is_listed
        and not all(isinstance(each, fd.Function) and each.ufl_element() == data[0].ufl_element() for each in data)
    ):
        return [(forms.observation(each, _as_data(row)), None) for each, row in zip(terms, data, strict=True)]
    target = Field(fd.Function(data[0].function_space().reconstruct(mesh=forms.mesh)))
    reader = partial(nodal_reader, space=target.space, what="data")
    table = [reader(each)() for each in data] if is_listed else forms.over_time(data, times, reader)
    if terms[0] is not term or count(target.comm, np.isnan(table)):
        fields = from_rows(times, target.space, "data", list(table))
        return [(forms.observation(each, field), None) for each, field in zip(terms, fields, strict=True)]
    shared = forms.observation(term, target.function)
    forms.data.pop(target.function)  # it is ours, so its changes are not the user's
    return [(shared, partial(target.write, row)) for row in table]


def _as_data(row: Any) -> Any:
    if isinstance(row, ufl.core.expr.Expr):
        return row
    return np.asarray(row) if np.isnan(row).any() else fd.Constant(row)


def _at_points(forms: TimeFormulation, terms: list[Observation], times: Array, is_listed: bool) -> list[PointTerm]:
    term, data = terms[0], terms[0].data
    points, observed = forms.observed(term)
    if is_listed:
        rows = []
        for forms.clock[0], each in zip(times, data, strict=True):
            rows.append(forms.at_points(term, each, points))
    elif is_trajectory(data) or isinstance(data, ufl.core.expr.Expr):
        rows = list(forms.over_time(data, times, lambda value: forms.point_reader(term, value, points)))
    else:
        rows = [forms.at_points(term, data, points)] * len(times)
    if forms.strict:
        check_read(points, np.array(rows))
    weights = [forms.at_points(term, weights_of(each), points) for each in terms]
    return [point_term(points, observed, *pair, term) for pair in zip(rows, weights, strict=True)]

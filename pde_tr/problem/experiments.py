"""A list of problems that share their controls."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields

import firedrake as fd
import numpy as np

from pde_tr.errors import ProblemError, raise_mistakes
from pde_tr.problem.checks import unused_controls
from pde_tr.problem.expressions import label, mesh_of
from pde_tr.problem.outputs import repeated_outputs
from pde_tr.problem.problem import Problem
from pde_tr.problem.statement import Control, Prior, Statement, as_list, controls_of, is_list, objective_terms
from pde_tr.problem.time_grid import time_grid


@dataclass(frozen=True)
class Experiments:
    problems: Sequence[Problem]
    listed: bool
    """Whether the user gave a list, and so gets a list of states."""


def experiments_of(stated: object) -> Experiments | None:
    """Checked together. `None` if this is neither a `Problem` nor a list."""
    if not isinstance(stated, Problem) and not is_list(stated):
        return None
    problems = as_list(stated)
    if not problems:
        raise ProblemError("the list of experiments is empty. Give one tr.Problem for each.")
    for index, each in enumerate(problems):
        if not isinstance(each, Problem):
            raise ProblemError(f"experiment {index} is a {type(each).__name__}. Give one tr.Problem for each.")
    for index, each in enumerate(problems[1:], start=1):
        raise_mistakes([f"experiment {index}: {mistake}" for mistake in _differences(problems[0], each)])
    raise_mistakes([*unused_controls(problems), *_repeated_priors(problems), *repeated_outputs(problems)])
    return Experiments(problems, is_list(stated))


def _repeated_priors(problems: Sequence[Statement]) -> Iterator[str]:
    """What was known before the data is not known better for there being several experiments."""
    terms = [objective_terms(each) for each in problems]
    for control in controls_of(problems[0]):
        places = [
            index
            for index, own in enumerate(terms)
            if any(isinstance(each, Prior) and each.function is control.function for each in own)
        ]
        if len(places) > 1:
            yield (
                f"{label(control.function)} has a Prior in the experiments {places}, so it would count {len(places)} "
                "times. Keep it in one of them."
            )


def _differences(first: Statement, other: Statement) -> Iterator[str]:
    ours, theirs = controls_of(first), controls_of(other)
    if [id(each.function) for each in ours] != [id(each.function) for each in theirs]:
        yield (
            "its controls are not those of experiment 0. Create each control's Function once, outside the function "
            "that builds an experiment, and list the same ones in the same order in all."
        )
        return
    for one, another in zip(ours, theirs, strict=True):
        keys = [
            each.name for each in fields(Control) if not _same(getattr(one, each.name), getattr(another, each.name))
        ]
        if keys:
            yield f"{label(one.function)} has another {keys[0]} than in experiment 0. Give all the same tr.Control."
    if mesh_of(first.state).comm.size != mesh_of(other.state).comm.size:
        yield "its mesh has other ranks than that of experiment 0. Build all on the same communicator."
    if any(each.in_time for each in ours) and not np.array_equal(time_grid(first), time_grid(other)):
        yield "a control varies in time, but the time grid is not that of experiment 0. Give all the same times."


def _same(one: object, other: object) -> bool:
    if one is other:
        return True
    if is_list(one) and is_list(other):
        return len(one) == len(other) and all(map(_same, one, other))
    if isinstance(one, fd.Constant) and isinstance(other, fd.Constant):
        return np.array_equal(one.values(), other.values())
    if hasattr(one, "__code__"):  # a norm that is written inside the function that builds an experiment
        return one.__code__ is getattr(other, "__code__", None)
    return (
        bool(one == other)
        if isinstance(one, float | int) and isinstance(other, float | int)
        else repr(one) == repr(other)
    )

"""The mistakes in a `Prior`."""

from collections.abc import Iterator
from numbers import Real

import firedrake as fd
import numpy as np

from pde_tr.problem.expressions import depends_on, is_number_space, is_trajectory
from pde_tr.problem.fitted import fitted_mistakes, with_factors
from pde_tr.problem.parts import named_controls
from pde_tr.problem.statement import Control, Prior, Statement, as_list, controls_of


def _in_time(problem: Statement, control: Control, term: Prior) -> Iterator[str]:
    given, clock = [*as_list(term.mean), *as_list(term.sigma)], getattr(problem.time, "t", None)
    if not control.in_time and any(is_trajectory(each) or depends_on(each, clock) for each in given):
        yield "the Prior's mean or sigma varies in time, but its control does not. Add in_time=True, or give one time."
    if term.duration is None:
        return
    if not isinstance(term.duration, Real | fd.Constant) or not 0 < float(term.duration) < np.inf:
        yield f"duration={term.duration!r} is no positive number. Give the correlation time, or leave it out."
    elif not control.in_time:
        yield "the Prior has a duration, but its control is constant in time. Add in_time=True, or leave out duration."
    elif term.length is not None and is_number_space(term.function.function_space()):
        yield "for a number in time, length and duration are the same. Keep one of them."


def prior_mistakes(problem: Statement, term: Prior) -> Iterator[str]:
    if mistakes := list(fitted_mistakes(term)):
        yield from mistakes
        return
    term = with_factors(term, {})
    control = next((each for each in controls_of(problem) if each.function is term.function), None)
    if control is None:
        yield "the Prior's function is no control of this problem. Give the control's own Function."
        return
    yield from _in_time(problem, control, term)
    unknowns = [problem.state, *named_controls(problem)]
    if any(depends_on(value, unknown) for value in (term.mean, term.sigma) for unknown in unknowns):
        yield "the Prior's mean or sigma depends on the state or a control. Give data, such as m.copy(deepcopy=True)."
    if term.sigma is None or (isinstance(term.sigma, Real) and not 0 < float(term.sigma) < np.inf):
        yield f"sigma={term.sigma!r} is no positive number. Give the control's standard deviation."
    if term.length is None:
        return
    space = term.function.function_space()
    if not isinstance(term.length, Real | fd.Constant) or not 0 < float(term.length) < np.inf:
        yield f"length={term.length!r} is no positive number. Give the correlation length, or leave it out."
    elif is_number_space(space):
        if not control.in_time:
            yield "a number that is constant in time has no correlation length. Leave out length."
    elif len(space) > 1 or space.ufl_element().family() not in ("Lagrange", "Q", "TensorProductElement"):
        yield (
            'a Prior with a length needs one continuous Lagrange field. Make the control "CG", and read it through '
            "interpolate(control, V) where the forms need another element."
        )

"""The loop, the stopping test and the sources of steps, on NumPy arrays."""

import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from dense_models import Rosenbrock

from pde_tr.optimize.bounded import solve_subproblem
from pde_tr.optimize.differences import probe_step, wrong_slope
from pde_tr.optimize.goal import Criticality
from pde_tr.optimize.loop import Loop
from pde_tr.optimize.model import Quadratic
from pde_tr.optimize.plan import Guard, Plan, Reviser, Source
from pde_tr.optimize.quasi_newton import LimitedMemory
from pde_tr.optimize.radius import classical_verdict, forcing
from pde_tr.optimize.status import Ending, Status

START = np.array([-1.2, 1.0])


class Newton(Source):
    def attempt(self, state, try_step):
        model = Quadratic(
            state.space, state.here.derivative, state.here.hessian, lambda r, free: state.space.riesz(r, free)
        )
        step = solve_subproblem(model, state.here.point, state.radius, forcing(state))
        return classical_verdict(try_step(state, step), state.radius)


def minimise(start, *sources, max_iterations=500, record=lambda state: True, **parts):
    goal = Criticality(1e-8, 0.0)
    plan = Plan(lambda: goal.open(start), sources or [Newton()], goal, **parts)
    return Loop(plan, max_iterations, record).run(plan.begin())


@pytest.mark.parametrize("source", [Newton, LimitedMemory])
@pytest.mark.parametrize(("upper", "optimum"), [(np.inf, [1, 1]), (0.5, [0.5, 0.25])])
@pytest.mark.parametrize(
    "change", [{}, {"worth": 1e-9}, {"worth": 1e9}, {"offset": 1e8}, {"units": 1e9}, {"units": np.array([1e-6, 1e6])}]
)
def test_the_verdict_and_the_minimiser_do_not_depend_on_units(source, upper, optimum, change):
    start = Rosenbrock(np.minimum(START, upper) * change.get("units", 1.0), upper=upper, **change)
    state, ending = minimise(start, source())
    assert ending.status is Status.converged
    assert state.here.plain == pytest.approx(optimum, abs=1e-4)


def test_a_steep_start_does_not_loosen_the_tolerance():
    state, ending = minimise(Rosenbrock(np.array([3.0, 1e7])), max_iterations=5000)
    assert ending.status is Status.converged
    assert state.here.plain == pytest.approx([1, 1], abs=1e-3)


def test_values_never_rise_and_a_failure_rejects_its_step():
    states = []
    _, ending = minimise(Rosenbrock(np.array([0.0, 0.004]), fence=1.5), record=lambda state: not states.append(state))
    failed = [state.last for state in states if state.last and state.last.failure]
    assert ending.status is Status.converged
    assert failed
    assert not any(each.accepted for each in failed)
    assert (np.diff([state.here.value for state in states]) <= 0).all()


def test_the_run_ends_when_told_to():
    state, ending = minimise(Rosenbrock(START), max_iterations=3)
    assert (state.iteration, ending.status) == (3, Status.max_iterations)
    state, ending = minimise(Rosenbrock(START), record=lambda state: state.iteration < 2)
    assert (state.iteration, ending.status) == (2, Status.interrupted)


def test_an_unwilling_source_leaves_the_step_to_the_next():
    class Unwilling(Source):
        def attempt(self, state, try_step):
            return None

    assert minimise(Rosenbrock(START), Unwilling(), Newton())[1].status is Status.converged
    assert minimise(Rosenbrock(START), Unwilling())[1].status is Status.stalled


def test_a_guard_may_overrule_every_step():
    class Veto(Guard):
        def attempt(self, sources, state, try_step):
            return replace(sources(state, try_step), onward=None)

    state, ending = minimise(Rosenbrock(START), guards=[Veto()])
    assert ending.status is Status.stalled
    assert state.here.plain == pytest.approx(START)


def test_a_reviser_may_change_the_problem_and_object_to_its_optimum():
    class Tighten(Reviser):
        def revise(self, state):
            return state.revised(Rosenbrock(np.zeros(2), upper=0.5)) if state.is_done and not state.revision else None

        def objection(self, state):
            return Ending(Status.infeasible)

    state, ending = minimise(Rosenbrock(START), revisers=[Tighten()])
    assert state.here.plain == pytest.approx([0.5, 0.25], abs=1e-6)
    assert ending.status is Status.infeasible


@pytest.mark.parametrize("point", [START, np.ones(2), np.zeros(2)])
@pytest.mark.parametrize("skew", [0.0, 1.0])
def test_differences_of_values_tell_a_wrong_derivative(point, skew):
    here = Rosenbrock(point, skew=skew)
    there = here.nearby(here.point + probe_step(here.space, here.point, 0.0))
    assert bool(wrong_slope(here, there, 0.0)) == bool(skew)


def test_the_loop_loads_without_firedrake():
    modules = sorted(set(re.findall(r"from (pde_tr\S+) import", Path(__file__).read_text())))
    script = f"import sys, {', '.join(modules)}; print({{'firedrake', 'mpi4py', 'petsc4py'}} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"

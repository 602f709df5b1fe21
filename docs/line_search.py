"""Newton's method with a backtracking line search."""

from dataclasses import replace
from math import inf

from pde_tr.curvature.exact import quadratic
from pde_tr.methods.setting import Setting
from pde_tr.objective.model import Solution
from pde_tr.optimize.bounded import solve_subproblem
from pde_tr.optimize.plan import Plan, Source, Try
from pde_tr.optimize.radius import forcing
from pde_tr.optimize.state import State, Verdict
from pde_tr.problem.options import Options

ARMIJO, HALVINGS = 1e-4, 30


class LineSearch(Source[Solution]):
    def attempt(self, state: State[Solution], try_step: Try[Solution]) -> Verdict[Solution]:
        here = state.here
        step = solve_subproblem(quadratic(state, here.hessian), here.point, inf, forcing(state))
        for _ in range(HALVINGS):
            trial = try_step(state, step)
            if trial.actual >= -ARMIJO * here.derivative(step.vector):
                return Verdict(trial, trial.there, inf)
            step = replace(step, vector=0.5 * step.vector, predicted=step.predicted / 2)
        return Verdict(trial, None, inf, is_spent=True)


def line_search(options: Options, setting: Setting) -> Plan[Solution]:
    goal = setting.goal()
    return Plan(setting.on_finest(goal), [LineSearch()], goal)

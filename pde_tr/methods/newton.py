"""Steihaug's trust region on the finest mesh."""

from pde_tr.curvature.exact import Exact
from pde_tr.methods.setting import Setting
from pde_tr.objective.model import Solution, should_assemble
from pde_tr.optimize.plan import Plan
from pde_tr.optimize.quasi_newton import LimitedMemory
from pde_tr.problem.options import Newton


def newton(options: Newton, setting: Setting) -> Plan[Solution]:
    if options.hessian == "limited-memory":
        goal = setting.goal()
        return Plan(setting.on_finest(goal, options.radius), [LimitedMemory()], goal)
    exact = Exact(should_assemble(setting.levels.finest.controls, options.hessian))
    goal = setting.goal(exact.hessian)
    return Plan(setting.on_finest(goal, options.radius), [exact, LimitedMemory()], goal)

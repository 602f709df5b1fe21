"""The fastest route that we know to the finest level's optimum.

Go up through the levels. On each, take every step from the model of the Hessian that is predicted to finish the level for
the least counted work (`optimize/choice.py`). Mirror descent for a design and Huber's loss for a start come before that.
"""

from dataclasses import replace

from pde_tr.curvature.convex_start import ConvexStart
from pde_tr.curvature.exact import Exact
from pde_tr.curvature.gauss_newton import GaussNewton
from pde_tr.curvature.sources import best_of
from pde_tr.levels.data_kernel import is_solved_directly
from pde_tr.methods.multilevel import multilevel_plan
from pde_tr.methods.setting import Setting
from pde_tr.objective.designs import may_be_design
from pde_tr.objective.model import Solution, should_assemble
from pde_tr.optimize.choice import Candidate
from pde_tr.optimize.plan import Plan
from pde_tr.problem.options import Auto
from pde_tr.strategies.inexact_solves import InexactSolves
from pde_tr.strategies.mirror_descent import MirrorDescent
from pde_tr.strategies.schedule import design_schedule


def auto(options: Auto, setting: Setting) -> Plan[Solution]:
    finest = setting.levels.finest
    # Errors add up over time steps, a penalty magnifies them, and an assembled Hessian's step may well be the last.
    is_penalised = any(each.row is None for each in finest.limits)
    may_loosen = not (finest.steps or is_penalised or should_assemble(finest.controls, None))
    is_design = may_be_design(finest)
    visited = design_schedule(setting.levels) if is_design else None
    visited = [len(setting.levels) - 1] if visited is None and is_solved_directly(finest) else visited

    def fits() -> list[Candidate[Solution]]:
        return [] if is_design or finest.controls.are_numbers else [GaussNewton()]

    plan = multilevel_plan(
        setting, None, inexact=InexactSolves() if may_loosen else None, visited=visited, fits=fits()
    ).plan
    if setting.start.earlier is None and finest.experiments:  # a start that is given has chosen its valley
        first = ConvexStart(lambda: best_of(*fits(), Exact(should_assemble(finest.controls, None))))
        plan = replace(plan, sources=[first, *plan.sources])
    return replace(plan, sources=[MirrorDescent(finest), *plan.sources]) if is_design else plan

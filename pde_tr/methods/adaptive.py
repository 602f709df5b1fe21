"""The adaptive multilevel trust region of Ulbrich and Ziems (Algorithm 3.3).

The levels of a hierarchy that the user gives are passed as by `auto`. From the last of them on, `Refine` estimates the
errors (S1, S2) and refines (S3, S4). A step (S6) has the Cauchy decrease, and may be rejected for a refinement (S8, S9).
"""

from dataclasses import replace

from pde_tr.curvature.gauss_newton import GaussNewton
from pde_tr.errors import ProblemError
from pde_tr.estimate.estimator import check_estimable
from pde_tr.methods.multilevel import multilevel_plan
from pde_tr.methods.setting import Setting
from pde_tr.objective.continuous_adjoint import check_integrable
from pde_tr.objective.model import Solution
from pde_tr.optimize.plan import Plan
from pde_tr.problem.options import ROM, Adaptive
from pde_tr.problem.statement import Observation, Statement, as_list
from pde_tr.problem.time_grid import is_wave
from pde_tr.strategies.adaptivity.conditions import Conditions, FieldConditions, GoalConditions
from pde_tr.strategies.adaptivity.refine import Refine
from pde_tr.strategies.cauchy import CauchyDecrease


def adaptive(options: Adaptive, setting: Setting, rom: ROM | None = None) -> Plan[Solution]:
    conditions, levels, first = conditions_for(options, setting), setting.levels, setting.levels.finest
    # The paper's conditions hold from the first iterate on, so they take no coarser time grids.
    visited = [len(levels) - 1] if len(levels.meshes) == 1 and not options.error else None
    is_exact = options.hessian == "exact"
    fits = [GaussNewton()] if options.error and not (rom or is_exact or first.controls.are_numbers) else []
    base = multilevel_plan(setting, rom, (rom or options).radius, visited=visited, is_exact=is_exact, fits=fits)
    refine = Refine(levels, options, conditions, base.hessians)
    cauchy = [] if first.controls.l1 else [CauchyDecrease()]  # a projected gradient takes no heed of kinks
    return replace(base.plan, revisers=[*base.plan.revisers, refine], guards=[*cauchy, refine])


def conditions_for(options: Adaptive, setting: Setting) -> Conditions:
    """Refuses what cannot be adapted."""
    levels, stopping = setting.levels, setting.stopping
    first = check_estimable(levels, options.boundary)
    if first.dofs > options.max_dofs or (first.steps or 0) > options.max_steps:
        raise ProblemError(
            f"the first grids have {first.dofs} unknowns and {first.steps or 0} steps, which is above max_dofs or "
            "max_steps already. Start from coarser ones, or raise the limit."
        )
    if options.adjoint == "continuous":
        first.each(lambda: check_integrable(first))
    if first.controls.l1 and not (options.error or options.relative):
        raise ProblemError(
            "the paper's condition on the control knows bounds and no L1 term. Leave out relative=False."
        )
    if not options.error and any(map(_has_impulses, as_list(first.statement))):
        raise ProblemError(
            "a wave that is observed at points and at single times has an adjoint with singular fronts, whose error does "
            "not fall to the paper's tolerances. Ask for an error in the objective: Adaptive(error=...)."
        )
    return GoalConditions(options) if options.error else FieldConditions(options, first, stopping.gtol or stopping.rtol)


def _has_impulses(problem: Statement) -> bool:
    """Whether its adjoint is a wave from sources at points in space and time."""
    at_times = [term for term in as_list(problem.objective) if getattr(term, "times", None) is not None]
    terms = [*at_times, *as_list(problem.final_objective)]
    return is_wave(problem) and any(isinstance(term, Observation) and term.points is not None for term in terms)

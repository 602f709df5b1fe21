"""What `auto`, `rom` and `adaptive` share: nested iteration, and the choice among models of the Hessian."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from pde_tr.curvature.coarse_hessian import CoarseHessian
from pde_tr.curvature.coarse_secants import CoarseSecants
from pde_tr.curvature.exact import Exact
from pde_tr.curvature.gauss_newton_actions import GaussNewtonActions
from pde_tr.curvature.reduced import Reduced, may_be_reduced
from pde_tr.curvature.sources import best_of
from pde_tr.curvature.wave_secants import WaveSecants, suits_secants
from pde_tr.methods.setting import Setting
from pde_tr.objective.model import Solution, should_assemble
from pde_tr.optimize.choice import Candidate
from pde_tr.optimize.model import Hessian
from pde_tr.optimize.plan import Exactly, Plan
from pde_tr.optimize.state import State
from pde_tr.problem.options import ROM
from pde_tr.strategies.inexact_solves import InexactSolves
from pde_tr.strategies.nested_iteration import NestedIteration
from pde_tr.strategies.schedule import schedule


@dataclass(frozen=True)
class MultilevelPlan:
    plan: Plan[Solution]
    hessians: list[Callable[[State[Solution]], Hessian | None]]
    """Those of its sources, in their order."""


def multilevel_plan(
    setting: Setting,
    rom: ROM | None,
    radius: float | None = None,
    inexact: InexactSolves | None = None,
    visited: list[int] | None = None,
    is_exact: bool = False,
    fits: Sequence[Candidate[Solution]] = (),
) -> MultilevelPlan:
    """Without `rom`, a reduced model is tried in time where it may pay. `visited` are the levels to visit.

    `fits` are the models of a fit to data.
    """
    levels, finest, earlier = setting.levels, setting.levels.finest, setting.start.earlier
    assemble = should_assemble(finest.controls, None)
    exact, coarse = Exact(assemble), (CoarseHessian if finest.has_hessian else CoarseSecants)(assemble)
    cheap: list[Reduced | CoarseHessian] = [] if is_exact else [coarse]
    if rom:
        levels.with_forms(
            'a reduced model is projected from forms, which a tape hides. Use a tr.Problem, or method="auto".'
        )
    if rom or (not is_exact and may_be_reduced(finest)):
        cheap[:0] = [Reduced(finest, rom, coarse.is_trusted)]
    actions = GaussNewtonActions(exact) if fits and not finest.experiments else None
    goal = setting.goal(None if rom else (actions or exact).hessian)
    opened = partial(setting.start.state, goal=goal, radius=radius)
    nested = NestedIteration(levels, visited or schedule(levels), opened, setting.stopping.max_iterations, inexact)
    begin = partial(nested.begin, earlier.size if earlier else (0, 0))
    secants = [WaveSecants(setting.stopping.max_iterations)] if not rom and suits_secants(finest) else []
    models = [*secants, *fits, *cheap, *filter(None, [actions]), exact]
    plan = Plan(begin, best_of(*models), goal, [nested], accuracy=inexact or Exactly())
    return MultilevelPlan(plan, [*(each.hessian for each in cheap), lambda state: exact.hessian(state.here.full)])

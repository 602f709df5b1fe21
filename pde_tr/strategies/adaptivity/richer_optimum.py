"""The optimum on the richer grids of an error estimate. Its steps are no part of the run's history."""

from dataclasses import replace

from pde_tr.curvature.coarse_hessian import CoarseHessian
from pde_tr.curvature.exact import Exact
from pde_tr.curvature.gauss_newton import GaussNewton
from pde_tr.curvature.sources import best_of
from pde_tr.errors import SolveError
from pde_tr.levels.level_pair import LevelPair
from pde_tr.levels.levels import Levels
from pde_tr.objective.model import Solution, should_assemble
from pde_tr.optimize.goal import Criticality
from pde_tr.optimize.loop import Loop
from pde_tr.optimize.plan import Plan
from pde_tr.optimize.state import State
from pde_tr.optimize.status import Status
from pde_tr.safeguards import MOST_ITERATIONS
from pde_tr.strategies.shapes.exact_geometry import mesh_guards
from pde_tr.strategies.shapes.remeshing import Remeshing
from pde_tr.strategies.shapes.stiff_surfaces import StiffSurfaces

NEAR_OPTIMUM = 1e-3  # [tuned] of the criticality at a start: the estimators assume a point that has come so near


def richer_optimum(levels: Levels, state: State[Solution], start: Solution) -> Solution:
    """Under the penalties of the run's `state`."""
    pair, assemble = LevelPair(state.here.full.model, start.model), should_assemble(start.model.controls, None)
    first = state.moved_up(start, pair.prolong_point(state.origin))
    tolerance = min(first.tolerance, NEAR_OPTIMUM * start.criticality)
    criterion = replace(first.criterion, rtol=0.0, gtol=tolerance, is_doubted=False)
    first = replace(first, criterion=criterion, iteration=0, below=state.here.full)
    goal = Criticality[Solution](0.0, tolerance)
    if start.model.moves_mesh:
        parts = mesh_guards(start.model, Remeshing(levels, None), has_tolerance=False, is_alone=True)
        plan = Plan(lambda: first, [StiffSurfaces(assemble=False)], goal, parts, parts)
    else:
        fits = [] if start.model.controls.are_numbers else [GaussNewton()]
        plan = Plan(lambda: first, best_of(*fits, CoarseHessian(assemble), Exact(assemble)), goal)
    last, stop = Loop(plan, MOST_ITERATIONS).iterate(first)
    if (
        stop
        and stop.status is not Status.stalled
        and last.criticality > max(state.tolerance, NEAR_OPTIMUM * start.criticality)
    ):
        raise SolveError("the optimum is not found")
    return last.here

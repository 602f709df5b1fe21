"""Newton's method with multipliers, for the cheap inner problems of other methods."""

from pde_tr.curvature.exact import Exact
from pde_tr.objective.model import Solution
from pde_tr.optimize.goal import Criticality
from pde_tr.optimize.loop import Loop
from pde_tr.optimize.plan import Plan
from pde_tr.optimize.probes import own_hessian
from pde_tr.optimize.state import State
from pde_tr.optimize.vectors import Primal
from pde_tr.safeguards import MOST_ITERATIONS
from pde_tr.strategies.constraints.corrections import Corrections
from pde_tr.strategies.constraints.multipliers import Multipliers


def constrained_minimum(start: Solution, origin: Primal, rtol: float, gtol: float) -> tuple[Solution, Multipliers]:
    """And the part that has measured the constraints' tolerances, from how far the control is from `origin`."""
    goal, multipliers = Criticality[Solution](rtol, gtol), Multipliers(start.model.limits, own_hessian)
    first = State(start, goal.open(start).criterion, origin)
    plan = Plan(lambda: first, [Exact(assemble=False)], goal, [multipliers], [Corrections()])
    return Loop(plan, MOST_ITERATIONS).iterate(first)[0].here, multipliers

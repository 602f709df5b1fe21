"""A run with `Fitted` values: one plan after another, until the evidence confirms the factors."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

from pde_tr.errors import ProblemError, SolveError
from pde_tr.levels.levels import Levels
from pde_tr.methods.setting import Setting
from pde_tr.objective.model import Solution
from pde_tr.optimize.plan import Plan
from pde_tr.optimize.state import State
from pde_tr.optimize.status import Ending, Status
from pde_tr.problem.fitted import fitted_units, terms_in
from pde_tr.strategies.refit import REFIT, Refit
from pde_tr.uncertainty.laplace import check_priors

Ended = tuple[Plan[Solution], State[Solution], Ending]


def use_fitted(levels: Levels, values: Mapping[str, float]) -> list[str]:
    """Those of an earlier result. Returns the names that it lacks."""
    units = fitted_units(terms_in(levels.finest_stated))
    levels.set_factors({name: values[name] / unit for name, unit in units.items() if name in values})
    return [name for name in units if name not in values]


def refit_for(levels: Levels) -> Refit | None:
    stated = levels.finest_stated
    if not (units := fitted_units(terms_in(stated))):
        return None
    try:
        check_priors(stated)
    except ProblemError as error:
        raise ProblemError(f"Fitted takes the evidence from the posterior, and {error}") from None
    return Refit(levels, units)


def watched(plan: Plan[Solution], refit: Refit | None) -> Plan[Solution]:
    """It must see a level's optimum before the run moves up."""
    if refit is None:
        return plan
    successor = plan.successor and (plan.successor[0], watched(plan.successor[1], refit))
    return replace(plan, revisers=[refit, *plan.revisers], successor=successor)


def until_confirmed(
    refit: Refit,
    setting: Setting,
    ended: Ended,
    plan_for: Callable[[Setting], Plan[Solution]],
    follow: Callable[[Plan[Solution]], Ended],
    announce: Callable[[str], None],
) -> Ended:
    while True:
        plan, state, ending = ended
        if ending is not REFIT:
            if not ending.status.is_success and ending.status not in (Status.stalled, Status.refinement_limit):
                return ended
            try:
                if refit.confirms(state):
                    return ended
            except SolveError as error:
                return plan, state, Ending(Status.stalled, f"The evidence cannot be computed here: {error}.")
            if refit.is_exhausted:
                return plan, state, REFIT
        plan = watched(plan_for(replace(setting, start=refit.go_on(setting.start, state))), refit)
        announce(f"The evidence asks for {', '.join(f'{name} = {value:.4g}' for name, value in refit.values.items())}.")
        ended = follow(replace(plan, begin=partial(_counted_on, plan.begin, state.iteration)))


def _counted_on(begin: Callable[[], State[Solution]], iteration: int) -> State[Solution]:
    return replace(begin(), iteration=iteration)

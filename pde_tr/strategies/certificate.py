"""The last checks before a run may end as converged: that the derivative is the objective's, and the state exists."""

from pde_tr.errors import ProblemError, SolveError
from pde_tr.objective.model import Guess, Model, Solution
from pde_tr.optimize.differences import probe_step, wrong_slope
from pde_tr.optimize.plan import Reviser
from pde_tr.optimize.state import State
from pde_tr.optimize.status import Ending, Status
from pde_tr.optimize.vectors import Primal
from pde_tr.terms.constraints import FIELD_TOLERANCE


def probe_near(model: Model, point: Primal, guess: Guess | None) -> Solution | None:
    try:
        there = model.evaluate(point + probe_step(model.controls.space, point, model.noise()), guess)
        _ = there.derivative
    except SolveError:
        return None
    return there


def check_derivative(here: Solution, there: Solution, when: str) -> None:
    if wrong := wrong_slope(here.smooth(), there.smooth(), here.model.noise()):
        step, change, claimed = wrong
        raise ProblemError(
            f"the derivative is wrong. {when}, a short step changes the objective by {change:.4g}, but by the "
            f"derivative it should be {claimed:.4g}. {here.model.blame(here, step, change - claimed)}"
        )


class Certificate(Reviser[Solution]):
    def objection(self, state: State[Solution]) -> Ending | None:
        here = state.here.full
        if not here.model.is_derived and (there := probe_near(here.model, here.point, here.guess)):
            check_derivative(here.unpenalised(), there, "Where the run has ended")
        share = here.imbalance()  # a constraint that balances the data leaves its tolerance, if a penalty holds it
        return _without_solution(share) if share > (FIELD_TOLERANCE if here.is_penalised else 0.0) else None


def _without_solution(share: float) -> Ending:
    return Ending(
        Status.infeasible,
        f"At this control the state equation has no solution: {100 * share:.2g}% of its data lie in the nullspace. "
        "Balance the data, as by subtracting their mean, or add a Constraint that does, such as no net flow.",
    )

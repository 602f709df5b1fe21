"""Under Cauchy's loss, a start that does not fit takes good data for outliers, and may never come back to them.

So the first step goes all the way to about the optimum under Huber's loss, which is convex in the residuals.
The objective itself then judges that step.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from pde_tr.errors import SolveError
from pde_tr.levels.levels import forms_of
from pde_tr.objective.model import Model, Solution
from pde_tr.optimize.goal import Criticality
from pde_tr.optimize.loop import Loop
from pde_tr.optimize.model import Step
from pde_tr.optimize.plan import Plan, Source, Try
from pde_tr.optimize.radius import GOOD
from pde_tr.optimize.state import State, Verdict
from pde_tr.problem.losses import ROBUST
from pde_tr.terms.point_term import RobustPointTerm

# [tuned] reweighted squares gain a fixed share at each step, and Cauchy's loss moves the optimum anyway
MOST_STEPS = 20
LIKELY = 1.0  # a gain in the log-likelihood that the noise itself gives


class ConvexStart(Source[Solution]):
    name = "huber"

    def __init__(self, sources: Callable[[], Sequence[Source[Solution]]]) -> None:
        """`sources` makes those of the steps under Huber's loss, which must learn nothing for the others."""
        self.sources = sources

    def attempt(self, state: State[Solution], try_step: Try[Solution]) -> Verdict[Solution] | None:
        here, model = state.here, state.here.model
        if state.iteration or not any(model.joined(lambda: [bool(_redescending(each)) for each in model.experiments])):
            return None
        goal = Criticality[Solution](state.criterion.rtol, state.criterion.gtol)
        try:
            with _under_huber(model):
                first = goal.open(here.nearby(here.point))
                first = replace(first, criterion=replace(first.criterion, is_doubted=False))
                end = Loop(Plan(lambda: first, self.sources(), goal), MOST_STEPS, _still_gains).iterate(first)[0]
        except SolveError:
            return None
        if not (gain := first.here.value - end.here.value) > 0:
            return None
        trial = try_step(state, Step(end.here.point - here.point, here.derivative, gain, 0))
        return Verdict(trial, trial.there if trial.actual > 0 else None, state.radius)


def _still_gains(state: State[Solution]) -> bool:
    """A step that its model has not foretold says nothing of what is left."""
    last = state.last
    return not (last and (last.ratio or 0.0) > GOOD and (last.reduction or 0.0) < LIKELY)


def _redescending(model: Model) -> list[RobustPointTerm]:
    terms = (term for each in forms_of(model) for term in each.terms)
    return [term for term in terms if isinstance(term, RobustPointTerm) and term.loss is ROBUST["cauchy"]]


@contextmanager
def _under_huber(model: Model) -> Iterator[None]:
    for term in (terms := _redescending(model)):
        term.loss = ROBUST["huber"]
    try:
        yield
    finally:
        for term in terms:
            term.loss = ROBUST["cauchy"]

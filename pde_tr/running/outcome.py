"""From a run's last state to its `Result`, and from a `Result` to the start of another run."""

from collections.abc import Iterator
from math import isnan
from time import perf_counter

from pde_tr.fits.readings import Readings
from pde_tr.levels.multipliers import to_user
from pde_tr.objective.linear_limits import with_multipliers
from pde_tr.objective.model import Solution
from pde_tr.optimize.plan import Plan
from pde_tr.optimize.state import State
from pde_tr.optimize.status import Ending
from pde_tr.results.folder import filled
from pde_tr.results.history import History
from pde_tr.results.result import Result
from pde_tr.results.types import Json
from pde_tr.shapes.model import ShapeSolution
from pde_tr.strategies.adaptivity.refine import Refine
from pde_tr.strategies.start import Earlier

TOTALS = ("state_solves", "adjoint_solves", "hessian_actions", "linear_solves")


def result_of(plan: Plan[Solution], state: State[Solution], ending: Ending, history: History, record: Json) -> Result:
    here, model = state.here, state.here.model
    controls = model.controls.to_user(model.controls.tidy(here.point))
    # The last part that has an estimate knows the last grids.
    estimate = next((each for part in reversed(plan.parts) if (each := part.error_estimate(state)) is not None), None)
    return Result(
        control=controls if model.controls.listed else controls[0],
        state=here.user_state(),
        objective=here.objective,
        terms=list(here.terms),
        outputs=here.outputs(),
        criticality=None if isnan(state.criticality) else state.criticality,
        tolerance=state.tolerance,
        violation=here.violation,
        multipliers=[to_user(each.limit, each.estimates) for each in with_multipliers(here)],
        error_estimate=estimate,
        status=ending.status,
        message=" ".join(filter(None, _sentences(plan, state, ending, estimate))),
        iterations=state.iteration,
        history=filled(history.rows),
        counts=dict.fromkeys(TOTALS, 0) | dict(sorted(model.context.counts.items())),
        seconds=history.comm.bcast(perf_counter() - history.began),
        mesh=here.mesh if isinstance(here, ShapeSolution) else model.mesh,
        dofs=model.dofs,
        _readings=Readings.of(here).table(),
        _record={
            **record,
            "notes": model.context.notes,
            "reference": state.criterion.reference,
            "penalties": [float(each.weights.max()) for each in here.penalties],
            "ranks": history.comm.size,
        },
    )


def _sentences(plan: Plan[Solution], state: State[Solution], ending: Ending, estimate: float | None) -> Iterator[str]:
    status, relation = ending.status, "is within" if state.criticality <= state.tolerance else "is above"
    finding = f"the criticality {state.criticality:.2e} {relation} the tolerance {state.tolerance:.2e}"
    yield (
        f"{status.replace('_', ' ').capitalize()} after {state.iteration} iteration{'s' * (state.iteration != 1)}: "
        f"{'the fine model has no adjoint, so its criticality is unknown' if isnan(state.criticality) else finding}."
    )
    yield from (remark for part in plan.parts for remark in part.remarks(state))
    if estimate is not None:
        is_of_outputs = any(isinstance(part, Refine) and part.has_outputs for part in plan.parts)
        subject = "outputs' largest" if is_of_outputs else "objective's"
        yield f"The {subject} estimated error is {estimate:.1e}."
    if state.last and state.last.failure and not status.is_success:
        yield f"At the last trial point, {state.last.failure}."
    yield ending.reason or status.advice


def earlier_of(result: Result) -> Earlier:
    return Earlier(
        control=result.control,
        state=result.state,
        multipliers=result.multipliers,
        weights=result._record.get("penalties") or [0.0] * len(result.multipliers),
        objective=result.objective,
        criticality=result.criticality,
        tolerance=result.tolerance,
        reference=result._record.get("reference"),
        converged=result.converged,
        size=(result.dofs, result.history[-1].get("steps") or 0),
    )

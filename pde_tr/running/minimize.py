"""`minimize`: checks its input, runs the one loop with the chosen method, and makes the result."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from math import isnan
from os import PathLike
from pathlib import Path
from time import perf_counter
from typing import Any

from firedrake.petsc import PETSc

from pde_tr.errors import ProblemError
from pde_tr.fem.context import Context, private_tape
from pde_tr.levels.levels import Levels
from pde_tr.levels.multipliers import to_user
from pde_tr.methods.adaptive import AdaptiveMethod
from pde_tr.methods.auto import AutoMethod
from pde_tr.methods.constrained import Constrained, violation_at
from pde_tr.methods.hierarchical import HierarchicalMethod
from pde_tr.methods.newton import NewtonMethod
from pde_tr.methods.projected import ProjectedMethod
from pde_tr.methods.space_mapping import SpaceMappingMethod
from pde_tr.models.steady import SteadySolution
from pde_tr.models.tapes.model import TapedModel
from pde_tr.models.tapes.stock import StockModel
from pde_tr.problem.choice import method_options
from pde_tr.problem.options import ROM, Options, Stopping
from pde_tr.results.folder import check_writable, filled
from pde_tr.results.history import History
from pde_tr.results.result import Result, load
from pde_tr.running.resume import identity_of
from pde_tr.running.saver import Saver
from pde_tr.running.stopwatch import Timed
from pde_tr.trust_region.loop import State, trust_region
from pde_tr.trust_region.status import Status

NOTICEABLE_SHARE = 0.01  # interpolated boundary values are seldom balanced exactly


def reduced_order(levels: Levels, options: ROM, stopping: Stopping, earlier: Result | None) -> AutoMethod:
    if isinstance(levels.finest, TapedModel):
        raise ProblemError(
            'a reduced model is projected from forms, which a tape hides. Use a tr.Problem, or method="auto".'
        )
    return (AdaptiveMethod if options.adaptive else AutoMethod)(levels, options, stopping, earlier)


METHODS: dict[str, Any] = {
    "auto": AutoMethod,
    "newton": NewtonMethod,
    "hierarchical": HierarchicalMethod,
    "projected": ProjectedMethod,
    "adaptive": AdaptiveMethod,
    "rom": reduced_order,
    "space-mapping": SpaceMappingMethod,
}


def minimize(
    problem: Any,
    mesh: Any = None,
    *,
    method: str | Options = "auto",
    bounds: Any = None,
    start: Result | str | PathLike[str] | None = None,
    rtol: float = 1e-6,
    gtol: float = 0.0,
    max_iterations: int = 200,
    callback: Callable[[dict[str, Any]], Any] | None = None,
    output: str | PathLike[str] | None = None,
    verbose: bool = True,
) -> Result:
    """Find the optimal control on the finest mesh given.

    Args:
        problem: A `Problem`, a pyadjoint `ReducedFunctional`, or a function of the mesh that returns one of those.
        mesh: A mesh or a `MeshHierarchy`, for a function of the mesh.
        method: A method's name, or its options, such as `Hierarchical(level=2)`.
        bounds: `(lower, upper)`, or a list of such pairs for a list of controls.
        start: An earlier result or its folder, from any mesh.
        rtol, gtol: The criticality to reach: relative to that at the start, and absolute.
        max_iterations: The most steps to try, on all levels together.
        callback: Gets each row of the history, and stops the run by raising `StopIteration`.
        output: A folder for the result. The run saves there as it goes, and the same call resumes it.
        verbose: Whether rank 0 prints a row for each iteration.
    """
    stopping = Stopping(rtol=rtol, gtol=gtol, max_iterations=max_iterations)
    return run(problem, mesh, method_options(method), stopping, bounds, start, callback, output, verbose)


def run(
    problem: Any,
    mesh: Any,
    options: Options,
    stopping: Stopping,
    bounds: Any = None,
    start: Any = None,
    callback: Callable[[dict[str, Any]], Any] | None = None,
    output: Any = None,
    verbose: bool = True,
    origin: dict[str, Any] | None = None,
) -> Result:
    """`origin` says which script the problem came from, for the result's settings."""
    began = perf_counter()
    if callback is not None and not callable(callback):
        raise ProblemError(f"callback is a {type(callback).__name__}. Give a function of one row of the history.")
    # The errors of the solves must stay well below what the criticality is to resolve.
    context = Context(
        accuracy=min(max(1e-5 * stopping.rtol, 1e-14), 1e-9), sweep_accuracy=min(1e-5 * stopping.rtol, 1e-7)
    )
    levels = Levels(problem, mesh, bounds, context)
    with private_tape(annotate=False):
        try:
            if getattr(options, "tape", None) == "stock":
                levels.models[len(levels) - 1] = StockModel.of(levels.finest)
            comm = levels.finest.controls.comm
            chosen = options.model_dump(mode="json", exclude_defaults=True) | stopping.model_dump()
            if origin and bounds is not None:  # from the command line, so a literal
                chosen["bounds"] = bounds
            settings = {"method": options.name, "options": chosen, **(origin or {})}
            history = History(comm, callback, verbose, began)
            context.announce = history.announce
            saver = None
            if output is not None:
                check_writable(output, comm)
                saver = Saver(Path(output), {"settings": settings, **identity_of(levels.finest)}, history, context)
            with saver.guarding() if saver else nullcontext():
                method = METHODS[options.name](levels, options, stopping, _earlier(start, comm))
                method = Constrained(method) if levels.finest.limits else method
                is_own_start = bool(saver) and isinstance(start, str | PathLike) and Path(start).samefile(output)
                method, state, status = _iterate(method, history, saver, is_own_start)
                result = _result(state, status, method, history, settings)
                history.announce(result.message)
                if output is not None:
                    result.save(output)
        finally:
            levels.close()
    if result.mesh is not None:
        PETSc.garbage_cleanup(comm)
    return result


def _iterate(method: Any, history: History, saver: Saver | None, is_own_start: bool) -> tuple[Any, State, Status]:
    """The loop, with each method in turn, from the start or from a save."""
    resumed = saver.resume(method, is_own_start) if saver else None
    turn: Any = resumed or (method, Timed(method, history.time_spent).begin())
    is_recorded = resumed is not None
    while turn:
        method, state = turn
        run = _Turn(method, history, saver)
        timed: Any = Timed(method, history.time_spent)
        state, status = trust_region(state, timed, method.stopping.max_iterations, run.record, is_recorded, run.at_last)
        turn, is_recorded = status is not Status.interrupted and method.successor(state), True
    return method, state, status


@dataclass
class _Turn:
    method: Any
    history: History
    saver: Saver | None
    is_concluding: bool = False

    def record(self, state: State) -> bool:
        go_on = self.history.record(state, self.method.row(state))
        return go_on and (self.is_concluding or not self.saver or self.saver.after_row(self.method, state))

    def at_last(self, state: State, status: Status) -> None:
        self.is_concluding = True
        if self.saver:
            self.saver.save(self.method, state, status)


def _earlier(start: Any, comm: Any) -> Result | None:
    if isinstance(start, str | PathLike):
        return load(start, comm=comm)
    if start is not None and not isinstance(start, Result):
        raise ProblemError(
            f"start is a {type(start).__name__}, not an earlier result or its folder. To start from a field, put it "
            "into the control's Function, or use tr.Control(q, start=...)."
        )
    return start


def _result(state: State, status: Status, method: Any, history: History, settings: dict[str, Any]) -> Result:
    here: Any = state.here
    model, context = here.model, method.context
    controls = model.controls.to_user(model.controls.tidy(here.point))
    relation = "is within" if state.criticality <= state.tolerance else "is above"
    finding = f"the criticality {state.criticality:.2e} {relation} the tolerance {state.tolerance:.2e}"
    summary = (
        f"{status.replace('_', ' ').capitalize()} after {state.iteration} iteration{'s' * (state.iteration != 1)}: "
        f"{'the fine model has no adjoint, so its criticality is unknown' if isnan(state.criticality) else finding}."
    )
    constraints = list(zip(model.limits, here.constrained, strict=True))
    if violated := [
        each.worst_place(values) for each, values in constraints if each.violation(values) > each.penalty.tolerance
    ]:
        summary += f" At this control, {', and '.join(violated)}."
    if isinstance(here, SteadySolution) and (share := here.incompatibility()) > NOTICEABLE_SHARE:
        summary += (
            f" At this control the state equation has no solution: {share:.0%} of its data lie in the nullspace, and "
            "are left out. If that is not meant, add a Constraint that balances them, such as no net flow."
        )
    estimate = method.error_estimate(state)
    if estimate is not None:
        summary += f" The objective's estimated error is {estimate:.1e}."
    if state.failure and not status.is_success:
        summary += f" At the last trial point, {state.failure}."
    totals = dict.fromkeys(("state_solves", "adjoint_solves", "hessian_actions", "linear_solves"), 0)
    return Result(
        control=controls if model.controls.listed else controls[0],
        state=here.user_state(),
        objective=here.objective,
        terms=list(here.terms),
        criticality=None if isnan(state.criticality) else state.criticality,
        tolerance=state.tolerance,
        violation=violation_at(here),
        multipliers=[to_user(limit, limit.estimates(values)) for limit, values in constraints],
        error_estimate=estimate,
        status=status,
        message=" ".join([summary, status.advice]).strip(),
        iterations=state.iteration,
        history=filled(history.rows),
        counts={**totals, **dict(sorted(context.counts.items()))},
        seconds=history.comm.bcast(perf_counter() - history.began),
        mesh=model.mesh,
        dofs=model.dofs,
        _record={
            "settings": settings,
            "notes": context.notes,
            "reference": method.reference,
            "penalties": [limit.penalty.weight for limit in model.limits],
            "time_spent": history.comm.bcast(history.time_spent),
            "ranks": model.controls.comm.size,
        },
    )

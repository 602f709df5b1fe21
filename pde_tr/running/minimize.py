"""`minimize`: checks its input, runs the one loop with the chosen method, and makes the result."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from time import perf_counter
from typing import Any

import firedrake as fd
from firedrake.petsc import PETSc

from pde_tr.backend import selection
from pde_tr.errors import ProblemError
from pde_tr.fem.context import Context, private_tape
from pde_tr.fem.recording import forget_tapes_on
from pde_tr.levels.garbage import freeing_tapes
from pde_tr.levels.levels import Levels
from pde_tr.levels.meshes import advice_on_partition
from pde_tr.levels.new_mesh import go_to_mesh_of
from pde_tr.methods.plans import add_coarse_levels, plan_for
from pde_tr.methods.setting import Setting
from pde_tr.objective.members import Members
from pde_tr.objective.model import Solution
from pde_tr.optimize.loop import Loop
from pde_tr.optimize.plan import Plan
from pde_tr.optimize.state import State
from pde_tr.optimize.status import Ending, Status
from pde_tr.optimize.stopwatch import Stopwatch
from pde_tr.problem.choice import method_options
from pde_tr.problem.observation_checks import check_weighted
from pde_tr.problem.options import Options, Stopping
from pde_tr.problem.types import Mesh
from pde_tr.results.folder import check_writable
from pde_tr.results.history import History
from pde_tr.results.result import Result, load
from pde_tr.results.types import Json, Row
from pde_tr.running.coarse_meshes import folders_with_meshes, keep_meshes
from pde_tr.running.fitting import refit_for, until_confirmed, use_fitted, watched
from pde_tr.running.outcome import earlier_of, result_of
from pde_tr.running.resume import identity_of
from pde_tr.running.saver import Saver
from pde_tr.strategies.refit import REFIT
from pde_tr.strategies.start import Earlier, Start, earlier_from_fields
from pde_tr.tapes.statement import Tape
from pde_tr.tapes.stock import StockModel
from pde_tr.tapes.terms import with_terms


def minimize(
    problem: object,
    mesh: Mesh | Sequence[Mesh] | fd.HierarchyBase | None = None,
    *,
    method: str | Options = "auto",
    bounds: object = None,
    constraints: object = None,
    terms: object = None,
    start: Result | str | PathLike[str] | fd.Function | Sequence[fd.Function] | None = None,
    rtol: float | None = None,
    gtol: float | None = None,
    max_iterations: int = 200,
    callback: Callable[[Row], object] | None = None,
    output: str | PathLike[str] | None = None,
    verbose: bool = True,
    ensemble: fd.Ensemble | None = None,
) -> Result:
    """Find the optimal control on the finest mesh given.

    Args:
        problem: A `Problem`, a list of `Problem`s that share their control, a pyadjoint `ReducedFunctional` or
            `MinimizationProblem`, or a function of the mesh that returns one of those.
        mesh: The mesh, which only a function needs. Coarser ones are made from it. It may also be a `MeshHierarchy`, or
            a list of meshes from coarse to fine, which need not be nested. `[mesh]` asks for that mesh alone.
        method: A method's name, or its options, such as `Hierarchical(level=2)`.
        bounds: `(lower, upper)`, or a list of such pairs for a list of controls.
        constraints: For a tape: `Constraint`s on a form or an expression of the controls, or on a `ReducedFunctional`
            of the same controls; or pyadjoint's `EqualityConstraint`s and `InequalityConstraint`s.
        terms: For a tape: `Prior`s, `L1` terms and forms of the controls, which are added to its objective. A function of
            the mesh returns them with its tape instead: `return Jhat, terms`.
        start: An earlier result or its folder, or a `Function` for each control, from any mesh.
        rtol, gtol: The criticality to reach: relative to that at the start, and absolute. Without either, a run aims
            for `rtol=1e-6`, but a slow one ends when what is left to gain is a tenth of the discretisation's error.
        max_iterations: The most steps to try, on all levels together.
        callback: Gets each row of the history, and stops the run by raising `StopIteration`.
        output: A folder for the result. The run saves there as it goes, and the same call resumes it.
        verbose: Whether rank 0 prints a row for each iteration.
        ensemble: A Firedrake `Ensemble`, whose members share out a list of problems. The mesh is on `ensemble.comm`.
    """
    options, problem = method_options(method), with_terms(problem, terms)
    tolerances = {key: value for key, value in (("rtol", rtol), ("gtol", gtol)) if value is not None}
    stopping = Stopping(**tolerances, max_iterations=max_iterations)
    given = bounds, start, callback, output, verbose, ensemble, None, constraints
    result = freeing_tapes(problem, partial(run, problem, mesh, options, stopping, *given))
    if result.mesh is not None and callable(problem) and not isinstance(problem, Tape):
        forget_tapes_on(result.mesh)
    return result


def run(
    problem: object,
    mesh: Mesh | fd.HierarchyBase | None,
    options: Options,
    stopping: Stopping,
    bounds: object = None,
    start: object = None,
    callback: Callable[[Row], object] | None = None,
    output: Any = None,
    verbose: bool = True,
    ensemble: fd.Ensemble | None = None,
    origin: Json | None = None,
    constraints: object = None,
) -> Result:
    """`origin` says which script the problem came from, for the result's settings."""
    began = perf_counter()
    if callback is not None and not callable(callback):
        raise ProblemError(f"callback is a {type(callback).__name__}. Give a function of one row of the history.")
    context = Context().for_tolerance(stopping.rtol)
    context.coarsener.store.folders = folders_with_meshes(output, start)
    members = Members.of(ensemble)
    levels = Levels(problem, mesh, bounds, context, members, constraints, holds_linear_limits=True)
    with private_tape(annotate=False):
        try:
            levels.finest.check_outputs()
            if getattr(options, "tape", None) == "stock":
                levels.models[len(levels) - 1] = StockModel.of(levels.finest)
            comm = levels.finest.controls.comm
            check_weighted(levels.finest_stated)
            refit = refit_for(levels)
            chosen = options.model_dump(mode="json", exclude_defaults=True) | stopping.model_dump()
            if origin and bounds is not None:  # from the command line, so a literal
                chosen["bounds"] = bounds
            settings = {"method": options.name, "options": chosen, **(origin or {})}
            history = History(members.everyone or comm, callback, verbose, began)
            context.listeners.append(history.announce)
            if advice := advice_on_partition(levels.finest.mesh):
                context.announce(advice)
            if fallback := selection.chosen().note:
                context.note(fallback)
            saver, stopwatch = None, Stopwatch()
            if output is not None:
                check_writable(output, history.comm)
                saver = Saver(
                    Path(output), {"settings": settings, **identity_of(levels.finest)}, history, stopwatch, levels
                )
            with saver.guarding() if saver else nullcontext():
                earlier = _earlier(start, levels)
                is_own_start = bool(saver and isinstance(start, str | PathLike) and saver.folder.samefile(start))
                contents = saver.read(is_own_start) if saver else None
                add_coarse_levels(options, levels, contents.added_levels if contents else None)
                keep_meshes(context.coarsener.store, output)
                setting = Setting(levels, stopping, Start(earlier))
                plan = watched(plan_for(options, setting), refit)
                resumed = saver.resume(contents, setting, plan) if saver and contents else None
                del contents  # it holds the saved fields
                follow = partial(_follow, setting, history=history, stopwatch=stopwatch, saver=saver)
                ended = follow(plan, resumed)
                if refit:
                    again = partial(follow, resumed=None)
                    ended = until_confirmed(refit, setting, ended, partial(plan_for, options), again, history.announce)
                plan, state, ending = ended
                result = result_of(
                    plan,
                    state,
                    ending,
                    history,
                    {"settings": settings, "time_spent": history.comm.bcast(stopwatch.spent)},
                )
                keep_meshes(context.coarsener.store, output)  # a prior's are made later than the levels
                result.fitted, result._members = refit.values if refit else {}, members.comm
                history.announce(result.message)
                if output is not None:
                    result.save(output)
        finally:
            levels.close()
    if result.mesh is not None:
        PETSc.garbage_cleanup(comm)
    return result


def _follow(
    setting: Setting,
    plan: Plan[Solution],
    resumed: tuple[Plan[Solution], int, State[Solution]] | None,
    history: History,
    stopwatch: Stopwatch,
    saver: Saver | None,
) -> tuple[Plan[Solution], State[Solution], Ending]:
    """The plan and its successors, from the start or from a save."""
    with stopwatch("set-up and start"):
        plan, phase, state = resumed or (plan, 0, plan.begin())

    def record(state: State[Solution], may_save: bool = False) -> bool:
        go_on = history.record(state, {key: value for part in plan.parts for key, value in part.columns(state).items()})
        return go_on and (not may_save or not saver or saver.after_row(plan, phase, state))

    is_recorded = resumed is not None
    while True:
        loop = Loop(plan, setting.stopping.max_iterations, partial(record, may_save=True), stopwatch)
        state, stop = loop.iterate(state, is_recorded)
        if stop is REFIT:
            return plan, state, REFIT
        is_interrupted = stop is not None and stop.status is Status.interrupted
        if saver:
            saver.save(plan, phase, state, has_ended=not is_interrupted)
        state, ending = replace(loop, record=record).finish(state, stop)
        if plan.successor is None or is_interrupted:
            return plan, state, ending
        state, plan, phase, is_recorded = plan.successor[0](state), plan.successor[1], phase + 1, True


def _earlier(start: object, levels: Levels) -> Earlier | None:
    finest = levels.finest
    if isinstance(start, str | PathLike):
        start = load(start, comm=finest.controls.comm)
    go_to_mesh_of(levels, start.control if isinstance(start, Result) else start, is_start=True)
    if isinstance(start, Result):
        use_fitted(levels, start.fitted)
        return earlier_of(start)
    return None if start is None else earlier_from_fields(start, levels.finest)

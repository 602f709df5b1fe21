"""A run as a save, and a save as a run again. A save is the declared records of the loop and of the plan's parts."""

from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from math import inf, isclose
from pathlib import Path

import numpy as np
from pydantic import TypeAdapter

from pde_tr.errors import SolveError
from pde_tr.levels.level_pair import LevelPair
from pde_tr.levels.levels import Levels, Place
from pde_tr.levels.marks import Marks, have_same_cells, marks_between
from pde_tr.levels.multipliers import from_user, to_user
from pde_tr.levels.new_mesh import restated_on
from pde_tr.methods.setting import Setting
from pde_tr.objective.model import Model, Solution
from pde_tr.optimize.plan import Plan, numbered
from pde_tr.optimize.state import Criterion, Outcome, State
from pde_tr.optimize.vectors import Array, total
from pde_tr.precision import NUMERICAL_ZERO
from pde_tr.problem.expressions import mesh_of
from pde_tr.problem.types import Mesh
from pde_tr.results.folder import ANOTHER_PROBLEM, AnotherRun
from pde_tr.results.saves import Save
from pde_tr.results.types import Json
from pde_tr.safeguards import SOLVE_NOISE, STATE_ERROR
from pde_tr.strategies.adaptivity.refine import Refine
from pde_tr.strategies.shapes.mesh_quality import NEW_MESH
from pde_tr.strategies.start import point_from
from pde_tr.terms.constraints import Penalty

RULES = 2


@dataclass
class Progress:
    """The loop's own record."""

    phase: int
    """How often a plan has handed over to its successor."""
    place: Place
    rung_below: int | None
    yardstick: Criterion
    """Under its stored name."""
    radius: float
    iteration: int
    idle: int
    best_criticality: float
    last: Outcome | None
    is_spent: bool
    penalty_weights: list[list[float]]
    values: list[float]
    """The objective and its terms, by which a changed problem shows."""
    value_error: float
    control_norm: float
    marks: list[Marks] = field(default_factory=list)
    """The refinements that lead from the given mesh to the run's."""
    place_below: Place | None = None
    given_mesh: list[float] = field(default_factory=list)
    """Its moments, if the run has left it. The saved mesh may then stand in for it, and would hide a change."""
    limit_bounds: list[list[float]] = field(default_factory=list)
    """Integrals of the constraints' bounds. The objective does not show the change of one that was slack."""
    rules: int = 1
    """The version of the rules by which time steps and priors are discretised."""


def identity_of(model: Model) -> Json:
    """What shows, before any solve, that the finest level is another problem's. Sums keep six digits, on any ranks."""
    controls, box = model.controls, model.controls.box

    def summary(bound: Array) -> str:
        finite = bound[np.isfinite(bound)]
        size, mass, sign = total(controls.comm, np.array([finite.size, np.abs(finite).sum(), np.sign(finite).sum()]))
        return f"{np.copysign(mass, sign) / size:.6g} on average, at {size:.0f} unknowns" if size else "open"

    return {
        "dofs": model.dofs,
        "steps": model.steps,
        "the number of control unknowns": [int(total(controls.comm, block.size)) for block in controls.blocks],
        "the lower bound": summary(box.lower),
        "the upper bound": summary(box.upper),
        "the constraints' penalty and tolerance": [
            [each.stated.penalty, each.stated.tolerance] for each in model.limits
        ],
    }


def save_of(levels: Levels, plan: Plan[Solution], phase: int, state: State[Solution]) -> Save:
    here = state.here.full
    model, penalties = here.model, here.penalties
    fields = {f"control_{index}": each for index, each in enumerate(model.controls.to_user(here.point))}
    if not model.steps and (found := here.user_state()) is not None:
        fields["state"] = found  # it picks the branch, where the equation has several
    for index, (limit, penalty) in enumerate(zip(model.limits, penalties, strict=True)):
        fields[f"multiplier_{index}"] = to_user(limit, penalty.multipliers, at_nodes=False)
    for part in plan.parts:
        fields |= part.fields(state)
    progress = Progress(
        phase,
        levels.place_of(model),
        levels.index_of(state.below.model) if state.below else None,
        state.criterion,
        state.radius,
        state.iteration,
        state.idle,
        state.best_criticality,
        state.last,
        state.is_spent,
        [each.weights.tolist() for each in penalties],
        _values(here),
        here.looseness,
        here.space.norm(here.point),
        marks_between(levels.finest.mesh, model.mesh) if levels.index_of(model) is None else [],
        levels.place_of(state.below.model) if state.below else None,
        _moments(levels.users_own[0]) if levels.index_of(model) is None or NEW_MESH in fields else [],
        _limit_bounds(model),
        RULES,
    )
    parts = {part.memory.key: asdict(part.memory) for part in plan.parts if part.memory}
    return Save({"loop": asdict(progress), "parts": parts}, fields, model.mesh)


def _moments(mesh: Mesh) -> list[float]:
    """The nodes' lowest coordinates, and the sums of their distances from those and of the squares."""
    nodes = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
    lowest = np.min(mesh.comm.allgather(nodes.min(axis=0, initial=np.inf)), axis=0)
    sums = [[column.sum(), (column**2).sum()] for column in (nodes - lowest).T]
    return [*lowest.tolist(), *np.ravel(total(mesh.comm, np.array(sums))).tolist()]


def _limit_bounds(model: Model) -> list[list[float]]:
    """For each constraint, the positive and the negative part of each bound: such sums do not cancel."""
    return [
        [
            float(limit.integrals(np.where(np.isfinite(bound), np.maximum(sign * bound, 0), 0)).sum())
            for bound in (limit.lower, limit.upper)
            for sign in (1, -1)
        ]
        for limit in model.limits
    ]


def _values(here: Solution) -> list[float]:
    return [float(each) for each in (here.value, *here.terms)]


def resumed(
    setting: Setting, plan: Plan[Solution], save: Save, folder: Path
) -> tuple[Plan[Solution], int, State[Solution]]:
    """The plan that was at work, its phase, and its state."""
    progress, levels = TypeAdapter(Progress).validate_python(save.record["loop"]), setting.levels
    if progress.given_mesh and not np.allclose(_moments(levels.users_own[0]), progress.given_mesh, NUMERICAL_ZERO, 0):
        raise _another_problem(folder, "the mesh has changed")
    if NEW_MESH in save.fields:
        mesh = mesh_of(save.fields[NEW_MESH])
        levels.move_to(mesh, partial(restated_on, levels), save.record["added_levels"])
    for _ in range(progress.phase):
        plan = plan.successor[1] if plan.successor else plan
    model, coarse = _models(levels, plan, progress, save.mesh)
    if _is_outdated(model, progress):  # what the run has found of the objective's last digits no longer holds
        progress = replace(progress, idle=0, best_criticality=inf, is_spent=False)
    here, below = _solution(model, progress, save, folder), None
    if coarse is not None:
        with suppress(SolveError):
            below = LevelPair(coarse, model).linearise(here)
    kept = {
        name: getattr(progress, name)
        for name in ("radius", "iteration", "idle", "best_criticality", "last", "is_spent")
    }
    criterion = replace(progress.yardstick, rtol=setting.stopping.rtol, gtol=setting.stopping.gtol, sufficient=0.0)
    if len(criterion.weights) == len(here.space.blocks) != len(here.space.groups):  # they were for whole controls
        criterion = replace(criterion, weights=tuple(criterion.weights[group.block] for group in here.space.groups))
    state = State(here, criterion, setting.start.point(model), below=below, **kept)
    for part in plan.parts:
        if part.memory and part.memory.key in save.record["parts"]:
            part.memory = TypeAdapter(type(part.memory)).validate_python(save.record["parts"][part.memory.key])
        state = part.resume(state, save.fields)
    return plan, progress.phase, state


def _models(levels: Levels, plan: Plan[Solution], progress: Progress, saved: Mesh) -> tuple[Model, Model | None]:
    """The one that the run was on, and the one that lent it a Hessian."""
    place, lower = progress.place, progress.place_below
    if place.rung is not None:
        return levels[place.rung], None if progress.rung_below is None else levels[progress.rung_below]
    refine = next((part for part in plan.revisers if isinstance(part, Refine)), None)
    # A save of the first release has no marks. Its mesh serves as it is, as does one that they do not lead to.
    if refine and len(progress.marks) == place.level - levels.finest.level:
        meshes = dict(enumerate(refine.meshes_of(progress.marks), start=levels.finest.level))
        if have_same_cells(meshes[place.level], saved):
            coarse = None if lower is None else levels.model_at(lower, meshes.get(lower.level))
            return levels.model_at(place, meshes[place.level]), coarse
    return levels.model_at(place, saved), None


def _is_outdated(model: Model, progress: Progress) -> bool:
    return progress.rules < RULES and model.level in model.context.revised_levels


def _solution(model: Model, progress: Progress, save: Save, folder: Path) -> Solution:
    point = model.controls.snap(point_from(model, numbered(save.fields, "control"), "the saved control"))
    saved = zip(model.limits, progress.penalty_weights, numbered(save.fields, "multiplier"), strict=True)
    penalties = [
        Penalty(np.resize(weights, limit.components), from_user(limit, each)) for limit, weights, each in saved
    ]
    model.check_recording()
    here = model.evaluate(point, model.guess_from(save.fields.get("state")), penalties)
    # Where fields do not carry over exactly, as on a cell's own edges, a change of the values shows nothing.
    if isclose(here.space.norm(point), progress.control_norm, rel_tol=1e-11) and not _is_outdated(model, progress):
        scale = max(progress.yardstick.value_scale, abs(here.value))
        slack = scale * (STATE_ERROR + 100 * progress.value_error)
        values = _values(here)
        if any(limit.is_exact and each.weights.any() for limit, each in zip(model.limits, penalties, strict=True)):
            values[0] = progress.values[0]  # it was saved with a penalty that this constraint no longer needs
        _check_values(progress.values, values, slack, folder)
        for limit, old, new in zip(model.limits, progress.limit_bounds, _limit_bounds(model), strict=False):
            if not np.allclose(old, new, rtol=0, atol=SOLVE_NOISE * max(old)):
                raise _another_problem(folder, f"the bounds of {limit.name} have changed")
    return here


def _check_values(old: list[float], new: list[float], slack: float, folder: Path) -> None:
    names = ["the objective", *(f"its term {index}" for index in range(len(new)))]
    for name, before, now in zip(names, old, new, strict=False):
        if abs(before - now) > SOLVE_NOISE * abs(before) + slack or len(old) != len(new):
            raise _another_problem(folder, f"at the saved control, {name} was {before:.9g} and is {now:.9g}")


def _another_problem(folder: Path, cause: str) -> AnotherRun:
    return AnotherRun(
        f"{folder} {ANOTHER_PROBLEM}: {cause}. Choose another folder, and go on from this one with start=; or delete it."
    )

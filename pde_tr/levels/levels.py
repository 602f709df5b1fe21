"""What `minimize` was given, as a model on each level of a hierarchy. A level is built when it is first used."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import log2
from typing import Any, TypeAlias

import numpy as np
from pyadjoint import annotate_tape

from pde_tr.errors import ProblemError
from pde_tr.fem.context import Context
from pde_tr.fem.hierarchy import cell_count, number_as
from pde_tr.levels.garbage import make_room, retire
from pde_tr.levels.meshes import check_untangled, meshes_for
from pde_tr.models.in_time.transient import TransientModel, TransientSolution
from pde_tr.models.linear_limits import LinearLimits
from pde_tr.models.model import Model
from pde_tr.models.nonsmooth import with_l1
from pde_tr.models.shapes.model import with_shape
from pde_tr.models.steady import SteadyModel, SteadySolution
from pde_tr.models.summed import SummedModel
from pde_tr.models.tapes.constrained import ConstrainedTape
from pde_tr.models.tapes.model import TapedModel
from pde_tr.models.tapes.script import Script
from pde_tr.models.tapes.statement import Tape, unpacked
from pde_tr.models.team import Team
from pde_tr.problem.arrays import as_given
from pde_tr.problem.experiments import Experiments, experiments_of
from pde_tr.problem.expressions import mesh_of
from pde_tr.problem.interpolation import interpolations_in
from pde_tr.problem.parts import expressions_of
from pde_tr.problem.problem import Problem
from pde_tr.problem.statement import Prior, Statement, as_list, controls_of, is_list
from pde_tr.problem.time_grid import own_grid, time_grid
from pde_tr.problem.types import Given, Mesh
from pde_tr.trust_region.vectors import Array

FEWEST_STEPS = 8  # fewer resolve nothing, and save nothing beside a level's set-up
OVERHEAD = 1000  # a solve on a tiny mesh costs as much as this many unknowns
FormModel = SteadyModel | TransientModel
FormSolution = SteadySolution | TransientSolution
Stated: TypeAlias = Problem | Sequence[Problem] | Tape


def model_of(problem: Statement, context: Context, depth: int = 0, times: Array | None = None) -> FormModel:
    """`depth` counts the levels above this one. `times` replaces the problem's own time grid."""
    if problem.time is None:
        return SteadyModel(problem, context, strict=depth == 0)
    return TransientModel(problem, context, depth, times)


def smooth_model(
    stated: Experiments, context: Context, depth: int = 0, grids: Sequence[Array | None] = (), team: Team | None = None
) -> FormModel | SummedModel:
    """A plain problem needs no sum round it."""
    first = stated.problems[0]
    grids = grids or [time_grid(each) if each.time else None for each in stated.problems]
    has_prior = any(isinstance(term, Prior) for term in [*as_list(first.objective), *as_list(first.final_objective)])
    if stated.listed or has_prior or any(map(interpolations_in, expressions_of(first))):
        return SummedModel(stated, context, depth, grids, team or Team())
    return model_of(first, context, depth, grids[0])


def cost_of(unknowns: float, steps: float | None) -> float:
    """Of one solve, in unknowns."""
    return (unknowns + OVERHEAD) * (steps or 1)


@dataclass
class Place:
    """Which model a run is on: a rung of the given levels, or else grids that it has made."""

    rung: int | None
    level: int = 0
    times: list[float] | None = None
    is_mesh_adapted: bool = False


class Levels:
    def __init__(
        self,
        problem: Any,
        mesh: Mesh,
        bounds: object,
        context: Context,
        team: Team | None = None,
        constraints: object = None,
        holds_linear_limits: bool = False,
    ) -> None:
        make_room()
        self.constraints, self.linear_limits = constraints, LinearLimits() if holds_linear_limits else None
        self.team = team or Team()
        self.problem, self.bounds, self.context = problem, bounds, context
        self.annotate = annotate_tape()
        self.is_function = not isinstance(problem, Problem | Tape) and not is_list(problem)
        if self.is_function and not callable(problem):
            raise ProblemError(
                f"problem is a {type(problem).__name__}. Give a tr.Problem or a list of them, a ReducedFunctional, or a "
                "function of the mesh that returns one of those."
            )
        if self.is_function and mesh is None:
            raise ProblemError(
                "the problem is a function of the mesh, but there is no mesh. Pass a mesh or a MeshHierarchy."
            )
        self.meshes = [None] if mesh is None else meshes_for(mesh)
        if not self.is_function:
            self.meshes = self.meshes[-1:]
        self.models: dict[int, Model] = {}
        self.statements: dict[int, Stated] = {}
        self.scripts: dict[int, Script] = {}
        """By the id of the tape that each has returned."""

    @cached_property
    def rungs(self) -> list[tuple[int, int]]:
        """Each level's mesh, and the halvings of its time grid. Below the coarsest mesh, time may coarsen further."""
        top = len(self.meshes) - 1
        steps = [len(own_grid(each.time)) - 1 for each in self._problems(top) if each.time]
        most = max(int(log2(min(steps) / FEWEST_STEPS)), 0) if steps else 0
        return [(max(top - depth, 0), min(depth, most)) for depth in reversed(range(max(top, most) + 1))]

    def __len__(self) -> int:
        return len(self.rungs)

    def __getitem__(self, level: int) -> Model:
        level %= len(self)
        if level not in self.models:
            mesh, halvings = self.rungs[level]
            # The grids are nested, even if the problem function makes its steps depend on the mesh.
            grids = [time_grid(each, halvings) if each.time else None for each in self._problems(len(self.meshes) - 1)]
            self.models[level] = self.held(self.build(self.stated(mesh), len(self) - 1 - level, grids))
        return self.models[level]

    def held(self, model: Model) -> Model:
        """Ready to be optimised on: its linear constraints are part of its controls' space."""
        if self.linear_limits:
            self.linear_limits.hold(model)
        return model

    def _problems(self, index: int) -> list[Problem]:
        return [each for each in as_list(self.stated(index)) if isinstance(each, Problem)]

    def unknowns(self, level: int) -> float:
        """About how many a level has, without building it."""
        cells = [
            1 if mesh is None else cell_count(mesh) for mesh in (self.meshes[self.rungs[level][0]], self.meshes[-1])
        ]
        return self.finest.dofs * cells[0] / cells[1]

    def cost(self, level: int) -> float:
        """Of one solve, in unknowns for each of the finest level's steps."""
        return cost_of(self.unknowns(level), 0.5 ** self.rungs[level][1])

    def rung_of(self, model: Model) -> int | None:
        return next((level for level, each in self.models.items() if each is model), None)

    def stated(self, index: int) -> Stated:
        if index not in self.statements:
            self.statements[index] = self.statement(self.meshes[index])
        return self.statements[index]

    @property
    def finest(self) -> Model:
        return self[-1]

    def statement(self, mesh: Mesh) -> Stated:
        stated = self._call(mesh) if self.is_function else self.problem
        experiments = experiments_of(stated)
        if experiments is None and not isinstance(stated, Tape):
            raise ProblemError(
                f"the problem function returned {'nothing' if stated is None else f'a {type(stated).__name__}'}. "
                "End it with `return tr.Problem(...)`, or return a list of those or a ReducedFunctional."
            )
        for own in {mesh_of(each.state): None for each in experiments.problems} if experiments else ():
            if mesh is not None and own is not mesh and not self.is_function:
                raise ProblemError(
                    "the Problem is not on the mesh that is given with it. Pass a function of the mesh instead."
                )
            if mesh is not None and own.topology is not mesh.topology and not _derives_from(own, mesh):
                raise ProblemError(
                    "the problem function ignores the mesh that it is given. Build its spaces on that argument."
                )
            check_untangled(own)
            self.team.check(own)
        if self.team.comm.size > (len(experiments.problems) if experiments else 1):
            raise ProblemError(
                f"the ensemble has {self.team.comm.size} members, which is more than there are experiments to share out. "
                "Return a list of Problems, or give each member more ranks."
            )
        return stated

    def _call(self, mesh: Mesh) -> Stated:
        try:
            script = Script(self.problem, mesh, self.annotate)
            if not isinstance(script.stated, Tape):
                return script.stated
            if self.annotate or script.tape.get_blocks():
                self.scripts[id(script.stated)] = script
                return script.stated
        except (TypeError, ProblemError) as error:
            if str(error).startswith("'module' object is not callable"):
                raise ProblemError(
                    "the problem function calls a module. If that is tr(...), `import pde_tr as tr` has hidden UFL's "
                    "trace. Import ufl, and write ufl.tr(...)."
                ) from error
            if self.annotate or "OverloadedType" not in str(error):
                raise
        # The function means to tape, but leaves it to its caller to switch annotation on.
        self.annotate = True
        return self._call(mesh)

    def build(
        self, stated: Any, depth: int, times: Array | list[Array | None] | None, context: Context | None = None
    ) -> Model:
        """`times` replaces the time grid; or, as a list, that of each experiment."""
        if isinstance(stated, Tape):
            functional, bounds, constraints = unpacked(stated, self.bounds, self.constraints)
            pairs = _pairs(bounds, len(functional.controls), functional.controls.listed)
            kind = partial(ConstrainedTape, constraints=constraints) if constraints else TapedModel
            taped = kind(functional, pairs, context=self.context)
            taped.script = self.scripts.get(id(stated))
            if taped.mesh is not None and not taped.orientations:
                check_untangled(taped.mesh)
            return taped
        if as_list(self.constraints):
            raise ProblemError(
                "constraints= is for a tape. Give them to the problem: tr.Problem(..., constraints=...)."
            )
        problems = [self._bounded(each) for each in as_list(stated)]
        grids = times if isinstance(times, list) else [] if times is None else [times]
        if grids and len(grids) != len(problems):
            raise ProblemError(
                "the problem function returns more experiments on one mesh than on another. Make them agree."
            )
        experiments = Experiments(problems, is_list(stated))
        model = smooth_model(experiments, context or self.context, depth, grids, self.team)
        return with_l1(with_shape(model, problems), problems)

    def _bounded(self, stated: Problem) -> Problem:
        if self.bounds is None:
            return stated
        controls = controls_of(stated)
        if any(each.lower is not None or each.upper is not None for each in controls):
            raise ProblemError("bounds are given twice, in tr.Control and as bounds=. Keep one of the two.")
        pairs = _pairs(self.bounds, len(controls), is_list(stated.control))
        controls = [replace(each, lower=lo, upper=up) for each, (lo, up) in zip(controls, pairs, strict=True)]
        return replace(stated, control=controls if is_list(stated.control) else controls[0])

    def with_forms(self, refusal: str) -> FormModel:
        """The finest level, for a method that derives something from its forms."""
        if isinstance(self.finest, SummedModel):
            raise ProblemError(
                "this method derives a cheaper model or an estimate from the forms of one plain Problem, so it takes no "
                'list of them, no Prior and no interpolate(...). Use method="auto", "newton" or "hierarchical".'
            )
        if not isinstance(self.finest, FormModel):
            raise ProblemError(refusal)
        return self.finest

    def place_of(self, model: Model) -> "Place":
        times = None if model.times is None else model.times.tolist()
        return Place(self.rung_of(model), model.level, times, model.mesh is not self.meshes[-1])

    def model_at(self, place: "Place", mesh: Mesh) -> Model:
        """`mesh` is the saved one."""
        if place.rung is not None:
            return self[place.rung]
        number_as(mesh, place.level)
        stated = self.statement(mesh) if place.is_mesh_adapted else self.stated(len(self.meshes) - 1)
        return self.held(self.build(stated, 0, None if place.times is None else np.array(place.times)))

    def close(self) -> None:
        for model in [] if self.is_function else self.models.values():
            model.close()
        retire(sum(model.dofs * (1 + (model.steps or 0) // 10) for model in self.models.values()))
        self.models.clear()


def _derives_from(mesh: Mesh, parent: Mesh) -> bool:
    return getattr(mesh, "submesh_parent", None) is parent or (mesh.extruded and not parent.extruded)


def _pairs(bounds: Any, count: int, listed: bool) -> Sequence[tuple[Given, Given]]:
    if bounds is None:
        return [(None, None)] * count
    bounds = as_given(bounds, "bounds", masked=None)

    def is_pair(value: object) -> bool:
        return is_list(value) and len(value) == 2

    if listed and is_list(bounds) and len(bounds) == count and all(each is None or is_pair(each) for each in bounds):
        return [(None, None) if each is None else tuple(each) for each in bounds]
    if count == 1 and is_pair(bounds):
        return [tuple(bounds)]
    wanted = f"a list of {count} pairs (lower, upper), one for each control" if listed else "a pair (lower, upper)"
    raise ProblemError(f"bounds must be {wanted}, with None for a side that is open.")

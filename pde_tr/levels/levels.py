"""What `minimize` was given, as a model on each level of a hierarchy. A level is built when it is first used."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain, pairwise, repeat
from math import log2
from typing import Any, cast

import numpy as np
from pyadjoint import ReducedFunctional

from pde_tr.backend.internals.tapes import has_checkpoint_schedule
from pde_tr.errors import ProblemError, first_line
from pde_tr.fem.context import Context
from pde_tr.fem.hierarchy import cell_count, meshes_up_to, number_as, numbered_from, numbered_level
from pde_tr.levels.degrees import highest_degree, spare_degrees
from pde_tr.levels.garbage import make_room, retire
from pde_tr.levels.meshes import check_untangled, meshes_for
from pde_tr.levels.restate import Restatement, obstacle_to_restating
from pde_tr.levels.restate_tape import TapeRestatement, foreign_block, obstacle_in_tape
from pde_tr.levels.statements import Stated, Statements, bound_pairs
from pde_tr.levels.tape_memory import share_that_fits
from pde_tr.objective.in_time.transient import TransientExperiment, TransientSolution
from pde_tr.objective.linear_limits import LinearLimits
from pde_tr.objective.members import Members
from pde_tr.objective.model import Model
from pde_tr.objective.objective import Objective
from pde_tr.objective.steady import SteadyExperiment, SteadySolution
from pde_tr.optimize.vectors import Array
from pde_tr.problem.experiments import Experiments
from pde_tr.problem.fitted import Factors
from pde_tr.problem.problem import Problem
from pde_tr.problem.shape_checks import shape_of
from pde_tr.problem.statement import as_list, is_list
from pde_tr.problem.time_grid import common_grid, own_grid, parts_of, time_grid
from pde_tr.problem.types import Given, Mesh
from pde_tr.shapes.model import ShapeModel
from pde_tr.tapes.constrained import ConstrainedTape
from pde_tr.tapes.model import TapedModel
from pde_tr.tapes.statement import Tape, unpacked
from pde_tr.tapes.summed import SummedTape
from pde_tr.tapes.terms import terms_of, with_terms

FEWEST_STEPS = 8  # [tuned] fewer resolve nothing, and save nothing beside a level's set-up
OVERHEAD = 1000  # [tuned] a solve on a tiny mesh costs as much as this many unknowns, so fewer save little
CHEAPER = 4.0  # [tuned] for a level to stand in for a finer one: it takes a few solves for each that it saves there
FEWEST_TO_COARSEN = 2 * OVERHEAD  # unknowns: with fewer, a coarser level's solves are no cheaper
FormExperiment = SteadyExperiment | TransientExperiment
FormSolution = SteadySolution | TransientSolution


def objective_of(
    stated: Problem | Sequence[Problem],
    context: Context,
    depth: int = 0,
    grids: Sequence[Array | None] = (),
    members: Members | None = None,
) -> Objective:
    """`depth` counts the levels above this one. `grids` replace the experiments' own time grids."""
    problems = as_list(stated)
    grids = grids or [time_grid(each) if each.time else None for each in problems]
    kind = Objective if shape_of(problems[0]) is None else ShapeModel
    return kind(Experiments(problems, is_list(stated)), context, depth, grids, members or Members())


def forms_of(model: Model) -> Sequence[FormExperiment]:
    return cast(Sequence[FormExperiment], model.experiments)


def tape_of(model: Model) -> TapedModel:
    return model.taped if isinstance(model, SummedTape) else cast(TapedModel, model)


def cost_of(unknowns: float, steps: float | None) -> float:
    """Of one solve, in unknowns."""
    return (unknowns + OVERHEAD) * (steps or 1)


@dataclass
class Place:
    """Which model a run is on: one of the given levels, by its index, or else grids that it has made."""

    rung: int | None  # saves store the index under this name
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
        members: Members | None = None,
        constraints: object = None,
        holds_linear_limits: bool = False,
    ) -> None:
        make_room()
        self.constraints, self.linear_limits = constraints, LinearLimits() if holds_linear_limits else None
        self.members = members or Members()
        self.context, self.statements = context, Statements(problem, bounds, self.members)
        if self.statements.is_function and mesh is None:
            raise ProblemError(
                "the problem is a function of the mesh, but there is no mesh. Pass a mesh or a MeshHierarchy."
            )
        self.given, self.is_listed = [None] if mesh is None else meshes_for(mesh), is_list(mesh)
        self.meshes = self.given if self.statements.is_function else self.given[-1:]
        self.shares_times = False
        self.restated = 0
        """How many of the coarsest meshes get their problem from the one above."""
        self.failure: ProblemError | None = None
        """Why a tape could not be restated. It is not tried again, since its values have changed."""
        self.lowering = 0
        """By how much the coarsest level's elements are of a lower degree."""
        self.restate: Callable[[Mesh], Stated] | None = None
        """Once a shape has a new mesh, the user's function no longer knows where its materials and data are."""
        self.models: dict[int, Model] = {}
        self.problems: dict[int, Stated] = {}
        """By mesh, counted down from the finest."""
        self.factors: Factors = {}
        """Of the `Fitted` values."""
        self.ratios: Sequence[float] = ()
        """By which the levels that we make grow coarser, once those have been asked for."""
        self.numbering = ExitStack()
        if any(numbered_level(one) >= numbered_level(other) for one, other in pairwise(self.given)):
            self.numbering.enter_context(numbered_from(0, self.given))
        self._link()

    def _link(self) -> None:
        for one, other in pairwise(self.meshes):
            if one not in meshes_up_to(other):
                self.context.prolongations.below[other] = one

    def descend(self, ratios: Sequence[float], count: int | None = None) -> None:
        """Add the levels below the user's statements: on their other meshes, and then on ours.

        The cells of ours grow in width by these `ratios`, of which the last repeats. A run that resumes keeps its
        `count` of added levels.
        """
        finest, stated, self.ratios = self.finest, self.finest_stated, ratios
        if finest.mesh is None or not finest.has_levels or count == 0 or (self.is_listed and len(self.given) == 1):
            return
        meshes = self.meshes if len(self.meshes) > 1 else [finest.mesh]  # a function may extrude what it is given
        added = self.given[: -len(meshes)] if self.is_listed or len(self.given) > 1 else meshes_up_to(finest.mesh)[:-1]
        lowest, per_cell = [*added, *meshes][0], finest.dofs / cell_count(finest.mesh)
        self.context.coarsener.least_share = OVERHEAD / per_cell
        is_large = per_cell * cell_count(lowest) >= FEWEST_TO_COARSEN
        if obstacle := self._obstacle(stated, finest.mesh) if is_large or added else None:
            self.context.note(f"The problem is stated on no coarser mesh, since {obstacle}.")
            return
        if isinstance(stated, Tape) and (is_large or added) and (own := foreign_block(tape_of(finest).inner)):
            self.context.note(f"On coarser levels, {own} runs on your mesh, since it is not made of forms.")
        made, growth = [lowest], chain(ratios, repeat(ratios[-1]))
        if isinstance(stated, Tape) and not finest.has_hessian:  # the coarse tapes keep all their values
            most = cell_count(finest.mesh) * share_that_fits(tape_of(finest).functional, self.context, finest.mesh.comm)
            added = [each for each in added if cell_count(each) <= most]
            lowest = [*added, *meshes][0]
            least = (cell_count(meshes[0]) / most) ** (1 / finest.mesh.topological_dimension)
            made, growth = [lowest], growth if added else chain([max(next(growth), least)], growth)
        while (
            is_large
            and per_cell * cell_count(made[0]) >= (FEWEST_TO_COARSEN if isinstance(stated, Tape) else OVERHEAD)
            and (mesh := self.context.coarsener.coarser(made[0], next(growth)))
        ):
            made.insert(0, mesh)
        self.numbering.enter_context(numbered_from(numbered_level(lowest) + 1 - len(made), made[:-1]))
        if is_large and len(made) == 1:
            self.lowering = 0 if isinstance(stated, Tape) else spare_degrees(stated)
            instead = "Elements of a lower degree serve instead." if self.lowering else "The run has no level below it."
            self.context.note(f"No coarser mesh can be made that keeps the boundaries and the labels. {instead}")
        added = [*made[:-1], *[lowest] * bool(self.lowering), *added]
        if count:  # on more ranks the coarsest may be too small to share out, and the next stands in for it
            added = ([[*added, *meshes][0]] * count + added)[-count:]
        if added:
            self.meshes, self.restated = [*added, *meshes], len(added)
            del self.grids_by_level
            self.models = {len(self) - 1: finest}
            self._link()
            if isinstance(stated, Tape):  # before a replay changes its values
                if len(meshes) == 1:
                    finest.check_recording()
                try:
                    self.stated(0)
                except Exception as error:  # a function of the mesh may fail on a coarse one
                    self.context.note(f"A coarse level is left out: {first_line(error)}")
                    self.failure = ProblemError(str(error))

    @cached_property
    def users_own(self) -> tuple[Mesh, Stated]:
        """The finest mesh that they gave, and the problem on it."""
        return self.finest.mesh, self.finest_stated

    def move_to(self, mesh: Mesh, restate: Callable[[Mesh], Stated], count: int | None = None) -> None:
        """A shape's new mesh takes the finest one's place, and coarser ones are made from it as `descend` did."""
        stated, self.restate = restate(mesh), restate
        number_as(mesh, numbered_level(self.users_own[0]))
        self.is_listed = self.is_listed and len(self.given) == 1
        self.given, self.meshes, self.problems, self.models = [mesh], [mesh], {0: stated}, {}
        self.restated = self.lowering = 0
        vars(self).pop("grids_by_level", None)
        if self.ratios:
            self.descend(self.ratios, count)

    def _parts_of(self, stated: Tape) -> tuple[ReducedFunctional, Sequence[tuple[Given, Given]], Any]:
        """Its functional, each control's bounds, and the constraints."""
        functional, bounds, constraints = unpacked(stated, self.statements.bounds, self.constraints)
        return functional, bound_pairs(bounds, len(functional.controls), functional.controls.listed), constraints

    def _obstacle(self, stated: Stated, mesh: Mesh) -> str | None:
        if not isinstance(stated, Tape):
            return obstacle_to_restating(stated, mesh)
        functional, _, constraints = self._parts_of(stated)
        return obstacle_in_tape(functional, constraints, mesh)

    def _restated(self, index: int) -> Stated:
        if self.failure:
            raise self.failure
        above, meshes = self.stated(index + 1), (self.meshes[index + 1], self.meshes[index])
        if not isinstance(above, Tape):
            lowering = 0 if index else self.lowering
            return cast(Stated, Restatement(*meshes, self.context.prolongations, lowering=lowering)(above))
        functional, pairs, constraints = self._parts_of(above)
        restatement = TapeRestatement(*meshes, self.context.prolongations)
        replay = tape_of(self[index + 1]).replay_showing if has_checkpoint_schedule(functional.tape) else None
        found = restatement.tape(functional, list(pairs), constraints, replay)
        return cast(Stated, with_terms(found, restatement.terms(terms_of(above))))

    def is_regular(self, model: Model) -> bool:
        """Whether its mesh differs from the next by the cells' width alone, so that its error follows a law."""
        if (self.lowering and self.index_of(model) == 0) or (not model.experiments and tape_of(model).is_matched):
            return False
        return model.mesh not in self.context.prolongations.below.values() or model.mesh in self.context.coarsener.grids

    @cached_property
    def grids_by_level(self) -> list[tuple[int, int]]:
        """Each level's mesh, and the halvings of its time grid. Below the coarsest mesh, time may coarsen further."""
        top = len(self.meshes) - 1
        steps = [len(own_grid(each.time)) - 1 for each in self._problems(top) if each.time]
        most = max(int(log2(min(steps) / FEWEST_STEPS)), 0) if steps else 0
        return [(max(top - depth, 0), min(depth, most)) for depth in reversed(range(max(top, most) + 1))]

    def __len__(self) -> int:
        return len(self.grids_by_level)

    def __getitem__(self, level: int) -> Model:
        level %= len(self)
        if level not in self.models:
            stated = self.stated(self.grids_by_level[level][0])
            self.models[level] = self.held(self.build(stated, len(self) - 1 - level, self.grids(level)))
        return self.models[level]

    def grids(self, level: int) -> list[Array | None]:
        """By experiment. They are nested, even if the problem function makes its steps depend on the mesh."""
        problems = self._problems(len(self.meshes) - 1)
        own = [time_grid(each, self.grids_by_level[level][1]) if each.time else None for each in problems]
        return parts_of(common_grid([each for each in own if each is not None]), problems) if self.shares_times else own

    def share_times(self) -> None:
        """From now on, the experiments have one time grid, each from its own start to its own end."""
        if not all(np.array_equal(*pair) for pair in pairwise(each for each in self.grids(-1) if each is not None)):
            self.shares_times, self.models = True, {}

    def set_factors(self, factors: Factors) -> None:
        self.factors = factors
        for model in self.models.values():
            model.set_factors(factors)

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
            1 if mesh is None else cell_count(mesh)
            for mesh in (self.meshes[self.grids_by_level[level][0]], self.meshes[-1])
        ]
        share = 1.0
        if self.lowering and level == 0:
            degree = highest_degree(self.finest_stated)
            share = (1 - self.lowering / degree) ** self.finest.mesh.topological_dimension
        return share * self.finest.dofs * cells[0] / cells[1]

    def cost(self, level: int) -> float:
        """Of one solve, in unknowns for each of the finest level's steps."""
        return cost_of(self.unknowns(level), 0.5 ** self.grids_by_level[level][1])

    def index_of(self, model: Model) -> int | None:
        return next((level for level, each in self.models.items() if each is model), None)

    def stated(self, index: int) -> Stated:
        if (depth := len(self.meshes) - 1 - index) not in self.problems:
            self.problems[depth] = (
                self._restated(index) if index < self.restated else self.statements.on(self.meshes[index])
            )
        return self.problems[depth]

    @property
    def finest_stated(self) -> Stated:
        return self.stated(len(self.meshes) - 1)

    def statement(self, mesh: Mesh) -> Stated:
        """On a mesh that is none of the levels."""
        if self.restate:
            return self.restate(mesh)
        if self.statements.is_function:
            return self.statements.on(mesh)
        own = self.finest.mesh
        restate = Restatement(own, mesh, self.context.prolongations, is_finer=cell_count(mesh) >= cell_count(own))
        return cast(Stated, restate(self.finest_stated))

    @property
    def finest(self) -> Model:
        return self[-1]

    def build(
        self, stated: Any, depth: int, times: Array | list[Array | None] | None, context: Context | None = None
    ) -> Model:
        """`times` replaces the time grid; or, as a list, that of each experiment."""
        model = self._at_guesses(stated, depth, times, context)
        if self.factors:
            model.set_factors(self.factors)
        return model

    def _at_guesses(
        self, stated: Any, depth: int, times: Array | list[Array | None] | None, context: Context | None
    ) -> Model:
        if isinstance(stated, Tape):
            taped, terms, context = partial(self._taped, stated), terms_of(stated), context or self.context
            return SummedTape(taped, terms, context) if terms else taped(context)
        if as_list(self.constraints):
            raise ProblemError(
                "constraints= is for a tape. Give them to the problem: tr.Problem(..., constraints=...)."
            )
        problems = as_list(stated)
        grids = times if isinstance(times, list) else [] if times is None else parts_of(times, problems)
        if grids and len(grids) != len(problems):
            raise ProblemError(
                "the problem function returns more experiments on one mesh than on another. Make them agree."
            )
        return objective_of(stated, context or self.context, depth, grids, self.members)

    def _taped(self, stated: Tape, context: Context) -> TapedModel:
        functional, pairs, constraints = self._parts_of(stated)
        kind = partial(ConstrainedTape, constraints=constraints) if constraints else TapedModel
        taped = kind(functional, pairs, context=context)
        taped.script = self.statements.scripts.get(id(stated))
        if taped.mesh is not None and not taped.orientations:
            check_untangled(taped.mesh)
        return taped

    def with_forms(self, refusal: str) -> Objective:
        """The finest level, for a method that derives something from its experiments' forms."""
        if not self.finest.experiments:
            raise ProblemError(refusal)
        return cast(Objective, self.finest)

    def place_of(self, model: Model) -> "Place":
        times = None if model.times is None else model.times.tolist()
        return Place(self.index_of(model), model.level, times, model.mesh is not self.finest.mesh)

    def model_at(self, place: "Place", mesh: Mesh) -> Model:
        """`mesh` is the saved one."""
        if place.rung is not None:
            return self[place.rung]
        number_as(mesh, place.level)
        stated = self.statement(mesh) if place.is_mesh_adapted else self.finest_stated
        return self.held(self.build(stated, 0, None if place.times is None else np.array(place.times)))

    def close(self) -> None:
        if not self.statements.is_function and (finest := self.models.get(max(self.models, default=0))):
            finest.close()
        self.numbering.close()
        retire(sum(model.dofs * (1 + (model.steps or 0) // 10) for model in self.models.values()))
        self.models.clear()

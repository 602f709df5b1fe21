"""Goes on from a shape on a new mesh.

It is always the finest mesh that is replaced, since only that has the user's fixed boundaries. The coarser levels are then
made from the new one, and the run goes on at the level on which it was.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from math import log
from typing import cast

import numpy as np

from pde_tr.backend.interface import owned_cells
from pde_tr.errors import ProblemError, SolveError, first_line
from pde_tr.fem.hierarchy import cell_count
from pde_tr.fem.motion import moved
from pde_tr.fem.transfer import Prolongations
from pde_tr.levels.level_pair import LevelPair
from pde_tr.levels.levels import Levels
from pde_tr.levels.multipliers import to_user
from pde_tr.levels.new_mesh import can_be_renewed, renewed, restated_on
from pde_tr.levels.restate import Restatement
from pde_tr.objective.model import Model, Solution
from pde_tr.optimize.state import State
from pde_tr.optimize.vectors import Array, total
from pde_tr.problem.types import Mesh
from pde_tr.shapes.contact import overlaps
from pde_tr.shapes.model import ShapeModel, ShapeSolution
from pde_tr.strategies.nested_iteration import NestedIteration
from pde_tr.strategies.schedule import schedule
from pde_tr.strategies.start import Earlier, Start, origin_of

# [tuned] of the cells for each facet of the user's boundary: a disc that has become an ellipse of 20 to 1
THINNEST = 1 / 3
SAME_AREA = 0.1  # [tuned] a circle has eight edges then


@dataclass
class Remeshing:
    levels: Levels
    nested: NestedIteration | None

    def __call__(self, state: State[Solution]) -> tuple[State[Solution], float] | None:
        """And by what factor a surface has shrunk on the old mesh. `None` leaves all as it was."""
        here, levels = cast(ShapeSolution, state.here), self.levels
        finest = cast(ShapeModel, levels.finest)
        is_adapted = levels.index_of(here.model) is None  # a new mesh would lose the refinement
        if is_adapted or not can_be_renewed(levels) or (displacement := self._on_finest(here)) is None:
            return None
        if (mesh := renewed(levels, finest.mesh, displacement)) is None or not self._is_sound(mesh):
            return None
        shrinkage, before = finest.body.surfaces.least_width(displacement), dict(vars(levels))
        try:
            levels.move_to(mesh, partial(restated_on, levels))
            _ = cast(ShapeModel, levels.finest).body
            there, ahead = self._carried(here)
        except (ProblemError, SolveError) as error:
            vars(levels).pop("grids_by_level", None)
            vars(levels).update(before)
            finest.context.note(f"A new mesh is left out, since {error}")
            return None
        if self.nested:
            self.nested.restart(ahead, state.iteration)
        found_state = state.moved_up(there, 1.0 * origin_of(there.model))
        return replace(found_state, below=None, is_coarse=bool(ahead)), shrinkage

    def _on_finest(self, here: ShapeSolution) -> Array | None:
        """Fine cells across the kinks of a coarse displacement may turn over, and then a part of it serves."""
        finest = cast(ShapeModel, self.levels.finest)
        if here.model is finest:
            return here.metric.displacement
        whole = finest.displacement(LevelPair(here.model, finest).prolong(here.point))
        return next(
            (each for share in (1.0, 0.75, 0.5) if finest.cells.deformation(each := share * whole).margin > 1), None
        )

    def _is_sound(self, mesh: Mesh) -> bool:
        """As many cells resolve a shape less and less as it grows thinner, and in the end any shape seems optimal."""
        own = self.levels.users_own[0]
        return _thickness(mesh) >= THINNEST * _thickness(own) and (not overlaps(mesh) or overlaps(own) > 0)

    def _carried(self, here: ShapeSolution) -> tuple[Solution, list[int]]:
        """On the new level that is most like the old one, with the levels that lie ahead."""
        levels = self.levels
        *visited, top = shape_schedule(levels) if self.nested else [len(levels) - 1]
        nearest = min([*visited, top], key=lambda level: abs(log(levels.unknowns(level) / here.model.dofs)))
        if nearest != top and self.nested and self.nested.memory.ahead:
            with suppress(SolveError):
                return _solution(here, levels[nearest]), [each for each in (*visited, top) if each > nearest]
        return _solution(here, levels.finest), []


def shape_schedule(levels: Levels) -> list[int]:
    """Without the levels that are too coarse for the moving surfaces. Their optimum is no start for another."""
    *visited, top = schedule(levels)
    wanted = cast(ShapeModel, levels.finest).body.surfaces.areas()

    def is_resolved(level: int) -> bool:
        try:
            areas = cast(ShapeModel, levels[level]).body.surfaces.areas()
        except Exception as error:  # the problem function is the user's, and may have been meant for one mesh
            levels.context.note(f"A coarse level is left out: {first_line(error)}")
            return False
        return bool(areas.size == wanted.size and abs(areas.sum() - wanted.sum()) <= SAME_AREA * wanted.sum())

    return [*filter(is_resolved, visited), top]


def _thickness(mesh: Mesh) -> float:
    on_boundary = np.isin(mesh.cell_closure[: owned_cells(mesh)], mesh.exterior_facets.facets)
    return float(cell_count(mesh) / total(mesh.comm, on_boundary.sum()))


def _solution(here: ShapeSolution, model: Model) -> Solution:
    """At the same shape, with the other controls, the state and the multipliers where they are in space."""
    old, controls = here.model, here.model.controls.to_user(here.point)
    controls[old.place] = controls[old.place].zero()
    multipliers = [to_user(each.limit, each.estimates, at_nodes=False) for each in here.constraints]
    with moved(old.mesh, here.metric.displacement):
        carry = Restatement(old.mesh, model.mesh, Prolongations(), is_finer=True)
        controls, state, multipliers = carry([controls, None if old.steps else here.inner.user_state(), multipliers])
    weights = [float(each.weights.max()) for each in here.penalties]
    return Start(Earlier(controls if old.controls.listed else controls[0], state, multipliers, weights)).solution(model)

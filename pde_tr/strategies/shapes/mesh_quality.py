"""Keeps a moving mesh fit to compute on: it shortens steps that would wreck cells, rejects those that only change the
mesh, has it meshed anew, and says when no step is left."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import inf
from typing import ClassVar, cast

import firedrake as fd

from pde_tr.fem.coarsening.renewal import renewal_of
from pde_tr.objective.model import Solution
from pde_tr.optimize.model import Step
from pde_tr.optimize.plan import Attempt, Guard, Reviser, Try
from pde_tr.optimize.state import MOST_IDLE, Columns, State, Trial, Verdict
from pde_tr.optimize.status import Ending, Status
from pde_tr.optimize.vectors import Primal
from pde_tr.safeguards import ROUGH_SOLVE
from pde_tr.shapes.cells import SMALLEST
from pde_tr.shapes.model import FLATTENED, TOUCHING, ShapeSolution
from pde_tr.strategies.shapes.remeshing import Remeshing

MOST_STRAIN = 0.7  # [tuned] of one step in any cell: below 1, none can invert
NEAR_LIMIT = 2.0  # [tuned] a margin that one such step uses up
POOR = 0.2  # [tuned] of a cell's quality, a squeeze of 10 to 1: cashocs meshes anew at 0.1 to 0.25
UNEVEN = 0.05  # [tuned] of the mean cell's change in width: nodes that crowd together so are missed elsewhere
MOST_CONTACTS = 3  # [tuned] each new mesh takes a cell or two off a crack. One that is longer belongs to the shape.
# [tuned] of the spurious slope, whose rough part is of one order lower than the error of the shape's
BELOW_ERROR = 0.01
# [tuned] Of the most that a step's change of the mesh alone could gain. Its cells' parts cancel, and leave about a tenth.
SPURIOUS = 0.2
SLIGHT = 0.02  # [tuned] of strain: such a step leaves the mesh as good as it was
SHRUNK = 0.25  # [tuned] of a width: above that, a slope would have to go with its tenth power to lose six digits
SETTLED = 0.1  # [tuned] of strain in the next step. Under the kth power of the size, that step has 1 / (k - 1).
MESH_ONLY = "the step would gain no more than a change of the mesh alone can"
IN_CONTACT = (
    "The boundary has met itself, and holes can neither close nor merge. Start from a mesh in which they have, or "
    "restrain the shape."
)
NEW_MESH = "new_mesh"
"""In a save: a field on the finest mesh, if that is not the user's."""


@dataclass
class MeshHistory:
    key: ClassVar[str] = "sound_mesh"  # as saves have it
    remeshings: int = 0
    shrinkage: float = 1.0
    """Of the surfaces, on all earlier meshes."""
    contacts: int = 0
    """How often no step has been left, because the boundary touches itself."""
    has_touched: bool = False
    """Whether a step on this mesh has been rejected for that."""
    least_fitness: float = 1.0
    """The multiple of `POOR` and `UNEVEN` below which to mesh anew. It halves when that fails."""
    spurious_strain: float = 0.0
    """The sum over the steps that gained no more than the mesh's error."""
    is_settling: bool = False
    """Whether such a step has been rejected, and none has gained more since."""


class MeshQuality(Guard[Solution], Reviser[Solution]):
    memory: MeshHistory

    def __init__(self, remeshing: Remeshing, has_tolerance: bool) -> None:
        self.remeshing, self.has_tolerance, self.memory = remeshing, has_tolerance, MeshHistory()

    def attempt(
        self, sources: Attempt[Solution], state: State[Solution], try_step: Try[Solution]
    ) -> Verdict[Solution] | None:
        strain, is_spurious, memory = 0.0, False, self.memory

        def gently(state: State[Solution], step: Step) -> Trial[Solution]:
            nonlocal strain, is_spurious
            here = cast(ShapeSolution, state.here)
            strain = here.strain(step.vector)
            step = shortened(state, step, MOST_STRAIN / strain) if strain > MOST_STRAIN else step
            if strain > SLIGHT or memory.is_settling:
                is_spurious = step.predicted <= _spurious_gain(state, step.vector)
            # A minimum of the model, or a tolerance of the user's own, is worth the strain of one step in all.
            is_worth_it = self._is_strict(state) or not (step.on_boundary or state.is_coarse)
            if is_spurious and strain > max(is_worth_it * (MOST_STRAIN - memory.spurious_strain), SLIGHT):
                return Trial(step, state.space.norm(step.vector), None, -inf, MESH_ONLY)
            return try_step(state, step)

        if (verdict := sources(state, gently)) is None:
            return None
        trial = verdict.trial
        memory.is_settling = trial.failure == MESH_ONLY or (memory.is_settling and is_spurious)
        memory.has_touched |= trial.failure == TOUCHING
        if trial.failure == MESH_ONLY:
            return replace(verdict, radius=trial.length * SLIGHT / 2 / min(strain, MOST_STRAIN))
        if trial.failure == TOUCHING and strain < SLIGHT:
            return replace(verdict, is_spent=True)
        if memory.is_settling:  # what a step leaves of the criticality goes with its square
            return replace(verdict, radius=min(verdict.radius, trial.length / 2))
        if is_spurious and verdict.onward:
            memory.spurious_strain += strain
        return replace(verdict, radius=min(verdict.radius, 2 * trial.length)) if strain > MOST_STRAIN else verdict

    def _is_strict(self, state: State[Solution]) -> bool:
        return self.has_tolerance and not state.is_coarse

    def _mesh_error(self, state: State[Solution]) -> float:
        """The criticality that is the mesh's own, once the model's best step has been found to change nothing else."""
        if not self.memory.is_settling or not state.criticality:
            return 0.0
        return 2 * _spurious_gain(state, state.here.gradient) / state.criticality  # a Newton step gains half its slope

    def assess(self, state: State[Solution]) -> State[Solution]:
        """Beyond its own error, a coarse level would only learn to cheat."""
        self.memory.is_settling &= state.last is not None
        enough = BELOW_ERROR * cast(ShapeSolution, state.here).spurious_slope if state.is_coarse else 0.0
        enough = enough if self._is_strict(state) else max(enough, self._mesh_error(state))
        return replace(state, criterion=replace(state.criterion, discretisation=enough))

    def revise(self, state: State[Solution]) -> State[Solution] | Ending | None:
        here, failure = cast(ShapeSolution, state.here), state.last and state.last.failure
        is_blocked = (state.idle >= MOST_IDLE or failure == FLATTENED) and here.deformation.margin <= NEAR_LIMIT
        is_touching = failure == TOUCHING and state.is_spent
        self.memory.contacts += is_touching
        if found := self._on_new_mesh(state, is_blocked or (is_touching and self.memory.contacts <= MOST_CONTACTS)):
            return found
        if state.is_done:
            return None
        if self._is_strict(state) and state.is_feasible and state.criticality <= self._mesh_error(state):
            reason = "The shape is as good as this mesh can tell. Refine the mesh, or leave out rtol and gtol."
            return Ending(Status.stalled, reason)
        if (is_blocked or is_touching) and not state.is_coarse:
            return Ending(Status.poor_mesh, IN_CONTACT if self.memory.has_touched else _advice(here))
        if not is_blocked:
            return None
        # A finer level would inherit the poor cells, and may have no need of them.
        here.model.context.note(
            "A coarse level's mesh has become too poor, so the next begins from the shape last meshed."
        )
        return replace(state.revised(here.model.evaluate(state.origin)), is_spent=True)

    def _on_new_mesh(self, state: State[Solution], is_blocked: bool) -> State[Solution] | None:
        here, memory = cast(ShapeSolution, state.here), self.memory
        fitness = min(here.deformation.quality / POOR, here.deformation.evenness / UNEVEN)
        # New quadrilaterals and hexahedra are pieces of simplices, and worse than old ones that are merely poor.
        is_poor = fitness < memory.least_fitness and here.model.mesh.ufl_cell().is_simplex
        if not (is_poor or is_blocked) or memory.shrinkage < SMALLEST:
            return None
        if (found := self.remeshing(state)) is None:
            memory.least_fitness = fitness / 2
            return None
        self.memory = MeshHistory(memory.remeshings + 1, memory.shrinkage * min(found[1], 1.0), memory.contacts)
        return found[0]

    def objection(self, state: State[Solution]) -> Ending | None:
        here, earlier = cast(ShapeSolution, state.here), self.memory.shrinkage
        # A region that shrinks to a point loses its slope on the way, but the next step would shrink it as much again.
        has_shrunk = (
            earlier * here.deformation.width < SHRUNK
            and earlier * here.model.body.surfaces.least_width(here.metric.displacement) < SHRUNK
        )
        if not has_shrunk or state.criticality <= state.criterion.round_off:
            return None
        curvature = here.hessian(here.gradient, ROUGH_SOLVE)(here.gradient)
        is_settled = here.strain(here.gradient) * state.criticality**2 <= SETTLED * abs(curvature)
        return None if is_settled else Ending(Status.poor_mesh, f"The shape is collapsing. {_advice(here)}")

    def remarks(self, state: State[Solution]) -> list[str]:
        here, times = cast(ShapeSolution, state.here), self.memory.remeshings
        found = []
        if state.shortfall <= 1 and 0 < state.tolerance == state.criterion.discretisation:
            found.append(
                "That is the default tolerance: further steps would change the mesh's error, and not the shape."
            )
        elif state.shortfall > 1 and state.criticality <= BELOW_ERROR * here.spurious_slope:
            found.append(
                f"That is far below the mesh's own error in the slope, {here.spurious_slope:.1e}, so further steps gain "
                "nothing real: refine the mesh, or raise rtol."
            )
        if times:
            found.append(f"The shape was meshed anew {'once' if times == 1 else f'{times} times'}.")
        return found + [
            f'The shape reaches beyond the mesh of the data "{name}", which are continued by their nearest values. '
            "Give them on a larger mesh."
            for name in here.data_left_behind()
        ]

    def columns(self, state: State[Solution]) -> Columns:
        return {"mesh_quality": cast(ShapeSolution, state.here).deformation.quality}

    def fields(self, state: State[Solution]) -> Mapping[str, object]:
        mesh = self.remeshing.levels.finest.mesh
        return {NEW_MESH: fd.Function(mesh.coordinates.function_space())} if renewal_of(mesh) else {}


def _advice(here: ShapeSolution) -> str:
    return f"The worst cell lies{here.worst_place()}. {Status.poor_mesh.advice}"


def _spurious_gain(state: State[Solution], step: Primal) -> float:
    """A coarse level leaves all that is in doubt to the next."""
    return (1.0 if state.is_coarse else SPURIOUS) * cast(ShapeSolution, state.here).spurious_change(step)


def shortened(state: State[Solution], step: Step, share: float) -> Step:
    slope, point = state.here.derivative, state.here.point
    change = step.slope - slope
    predicted = -share * slope(step.vector) - share**2 / 2 * change(step.vector)
    predicted -= state.space.nonsmooth_change(point, point + share * step.vector)
    return Step(share * step.vector, slope + share * change, predicted, step.iterations, on_boundary=True)

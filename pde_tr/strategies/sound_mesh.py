"""Keeps a moving mesh fit to compute on: it shortens steps that would wreck cells, and says when no step is left."""

from dataclasses import replace
from typing import cast

from pde_tr.models.model import Solution
from pde_tr.models.shapes.model import FLATTENED, ShapeSolution
from pde_tr.trust_region.model import Step
from pde_tr.trust_region.plan import Attempt, Guard, Reviser, Try
from pde_tr.trust_region.probes import ROUGH_ACTION
from pde_tr.trust_region.state import MOST_IDLE, Columns, State, Trial, Verdict
from pde_tr.trust_region.status import Ending, Status

MOST_STRAIN = 0.7  # of one step in any cell: below 1, none can invert
NEAR_LIMIT = 2.0  # a margin that one such step uses up
BELOW_ERROR = 0.01  # of the spurious slope, whose rough part is of one order lower than the error of the shape's
SHRUNK = 0.25  # of a width: above that, a slope would have to go with its tenth power to lose six digits
SETTLED = 0.1  # of strain in the next step. Under the kth power of the size, that step has 1 / (k - 1).


class SoundMesh(Guard[Solution], Reviser[Solution]):
    def attempt(
        self, sources: Attempt[Solution], state: State[Solution], try_step: Try[Solution]
    ) -> Verdict[Solution] | None:
        was_shortened = False

        def gently(state: State[Solution], step: Step) -> Trial[Solution]:
            nonlocal was_shortened
            strain = cast(ShapeSolution, state.here).strain(step.vector)
            was_shortened = strain > MOST_STRAIN
            return try_step(state, shortened(state, step, MOST_STRAIN / strain) if was_shortened else step)

        verdict = sources(state, gently)
        if verdict is None or not was_shortened:
            return verdict
        return replace(verdict, radius=min(verdict.radius, 2 * verdict.trial.length))

    def assess(self, state: State[Solution]) -> State[Solution]:
        """Beyond its own error, a coarse level would only learn to cheat."""
        enough = BELOW_ERROR * cast(ShapeSolution, state.here).spurious_slope if state.is_coarse else 0.0
        return replace(state, criterion=replace(state.criterion, discretisation=enough))

    def revise(self, state: State[Solution]) -> State[Solution] | Ending | None:
        here = cast(ShapeSolution, state.here)
        is_blocked = state.idle >= MOST_IDLE or (state.last is not None and state.last.failure == FLATTENED)
        if state.is_done or not is_blocked or here.deformation.margin > NEAR_LIMIT:
            return None
        if not state.is_coarse:
            return Ending(Status.poor_mesh)
        # A finer level would inherit the poor cells, and may have no need of them.
        here.model.context.note("A coarse level's mesh has become too poor, so the next begins again from the start.")
        return replace(state.revised(here.model.evaluate(state.origin)), is_spent=True)

    def objection(self, state: State[Solution]) -> Ending | None:
        here = cast(ShapeSolution, state.here)
        surfaces, displacement = here.model.body.surfaces, here.metric.displacement
        # The two sides of a slit touch from the start.
        if (overlaps := surfaces.overlaps(displacement)) and overlaps > surfaces.overlaps(0 * displacement):
            return Ending(Status.poor_mesh, f"The boundary has passed through itself. {Status.poor_mesh.advice}")
        # A region that shrinks to a point loses its slope on the way, but the next step would shrink it as much again.
        has_shrunk = here.deformation.width < SHRUNK and surfaces.least_width(displacement) < SHRUNK
        if not has_shrunk or state.criticality <= state.criterion.round_off:
            return None
        curvature = here.hessian(here.gradient, ROUGH_ACTION)(here.gradient)
        is_settled = here.strain(here.gradient) * state.criticality**2 <= SETTLED * abs(curvature)
        return None if is_settled else Ending(Status.poor_mesh, f"The shape is collapsing. {Status.poor_mesh.advice}")

    def remarks(self, state: State[Solution]) -> list[str]:
        if state.shortfall <= 1 or state.criticality > BELOW_ERROR * (
            error := cast(ShapeSolution, state.here).spurious_slope
        ):
            return []
        return [
            f"That is far below the mesh's own error in the slope, {error:.1e}, so further steps gain nothing real: "
            "refine the mesh, or raise rtol."
        ]

    def columns(self, state: State[Solution]) -> Columns:
        return {"mesh_quality": cast(ShapeSolution, state.here).deformation.quality}


def shortened(state: State[Solution], step: Step, share: float) -> Step:
    slope = state.here.derivative
    change = step.slope - slope
    predicted = -share * slope(step.vector) - share**2 / 2 * change(step.vector)
    return Step(share * step.vector, slope + share * change, predicted, step.iterations, on_boundary=True)

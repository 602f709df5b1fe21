"""Far from the optimum, states and adjoints are solved only as accurately as the next step needs.

A point that may be the last is solved in full, and so is every point after two steps have failed.
"""

from math import inf

from pde_tr.objective.model import Model, Solution
from pde_tr.optimize.model import Step
from pde_tr.optimize.plan import Inexactness
from pde_tr.optimize.radius import LOOSEST_FORCING
from pde_tr.optimize.state import State

WORTH_LOOSENING = 20_000  # [tuned] unknowns: smaller systems are factored, or cheap anyway
# [tuned] a solve's error, for each relative criticality: as forecast, and as it turns out
PLANNED, ALLOWED = 1e-4, 1e-2
LOOSEST = 1e-6  # [tuned] the objective's value must still resolve a step's decrease
FAR = 10.0  # [tuned] in tolerances: a forecast of the criticality that will hardly be the last
BEST_CONTRACTION = 1e-3  # [tuned] of one step: if that would come near the tolerance, the step may be the last


class InexactSolves(Inexactness[Solution]):
    def on(self, model: Model, state: State[Solution], forecast: float) -> float:
        """For a point whose criticality will be about this."""
        if model.dofs < WORTH_LOOSENING or forecast <= FAR * state.tolerance or state.idle >= 2:
            return 0.0
        error = min(PLANNED * forecast / state.criterion.reference, LOOSEST)
        return error if error > model.context.accuracy else 0.0

    def looseness(self, state: State[Solution], step: Step) -> float:
        if BEST_CONTRACTION * state.criticality <= FAR * state.tolerance:
            return 0.0
        model, resolving = state.here.model, 1e-3 * step.predicted / (abs(state.here.value) or inf)
        error = min(self.on(model, state, LOOSEST_FORCING * state.criticality), resolving)
        return error if error > model.context.accuracy else 0.0

    def is_too_loose(self, state: State[Solution]) -> bool:
        if not (error := state.here.looseness):
            return False
        is_near = state.criticality <= state.tolerance
        return is_near or state.idle >= 2 or error > ALLOWED * state.criticality / state.criterion.reference

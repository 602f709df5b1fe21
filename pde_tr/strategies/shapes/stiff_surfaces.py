"""Newton steps for a shape, and another kind for holes and inclusions that are far from their place.

The mesh does not hold a hole together. So the rear of one that travels lags behind, and closes to a crack. Where a
step has to be cut short, it competes with the steepest descent in a metric whose surfaces are stiff. That is taken
if it gains more, or if it too has further to go than one step may. Where a notch has closed all the same, the
next step descends in the boundary's own metric, which draws its tip back.
"""

from math import inf
from typing import cast

from pde_tr.curvature.exact import Exact
from pde_tr.objective.model import Solution
from pde_tr.optimize.model import Step
from pde_tr.optimize.state import State
from pde_tr.optimize.vectors import Primal
from pde_tr.shapes.model import TOUCHING, ShapeSolution
from pde_tr.strategies.shapes.mesh_quality import MOST_STRAIN, shortened


class StiffSurfaces(Exact):
    def completed(self, state: State[Solution], step: Step) -> Step | None:
        here = cast(ShapeSolution, state.here)
        strain, model = here.strain(step.vector), here.model
        is_cut = step.on_boundary or strain > MOST_STRAIN
        has_touched = state.last is not None and state.last.failure == TOUCHING
        if (direction := here.boundary_descent() if has_touched else here.stiff_descent() if is_cut else None) is None:
            return step
        own = shortened(state, step, MOST_STRAIN / strain) if strain > MOST_STRAIN else step
        # The other controls keep their part of the step.
        rest, hessian = own.vector - model.embedded(model.part(own.vector), Primal), self.hessian(here)
        slope = here.derivative + hessian(rest) if len(model.controls.blocks) > 1 else here.derivative
        if not (descent := -slope(direction)) > 0:
            return step
        curvature, base = (action := hessian(direction))(direction), -(here.derivative + slope)(rest) / 2
        base -= state.space.nonsmooth_change(here.point, here.point + rest)
        best, longest = descent / curvature if curvature > 0 else inf, MOST_STRAIN / here.strain(direction)
        length = min(best, longest, (1 + has_touched) * state.radius / state.space.norm(direction))
        gain = length * descent - length**2 / 2 * curvature
        is_far = length == longest and gain > here.spurious_change(length * direction)
        if base + gain <= (0.0 if is_far or has_touched else own.predicted):
            return step
        return Step(rest + length * direction, slope + length * action, base + gain, 1, on_boundary=True)

"""A constraint's first penalty, and how much its values vary: measured, so that no unit or offset enters."""

from contextlib import suppress
from dataclasses import dataclass
from typing import cast

import numpy as np

from pde_tr.errors import SolveError
from pde_tr.objective.model import Solution
from pde_tr.optimize.probes import Probe
from pde_tr.optimize.state import State

STIFFNESS = 10.0  # [tuned] the penalty's curvature over the objective's: each round then gains about a digit
LEAST_SPAN = 1e-3  # [tuned] of the control's norm, for a run that starts near its optimum


@dataclass(frozen=True)
class Calibration:
    weight: float
    sensitivity: float
    """The change of the worst value for each unit of length in the trust region's norm."""
    variation: float


def control_span(state: State[Solution]) -> float:
    """How much the control varies: its way from the start, unless that was far off, which leaves out any offset."""
    size = state.space.norm(state.here.point)
    return max(min(size, state.space.norm(state.here.point - state.origin)), LEAST_SPAN * size)


def calibration(state: State[Solution], place: int, component: int, probe: Probe) -> Calibration:
    """Along the steepest way to meet one constraint, which must be missed here."""
    here, space, met = state.here, state.space, state.here.constraints[place]
    limit, defect = met.limit, float(met.defects[component])
    pattern = met.misses * (np.arange(limit.weights.size) % limit.components == component) / defect
    extent, bare = float(limit.integrals(pattern**2)[component]), here.unpenalised()
    normal = cast(Solution, here.smooth()).constraint_derivative(place, pattern)
    direction = space.riesz(normal)
    slope = space.dual_norm(normal, direction)
    if not slope:  # no control changes it from here
        return Calibration(
            STIFFNESS * (abs(bare.value) or 1.0) / (defect**2 * extent), 0.0, float(met.sizes[component]) or defect
        )
    distance, curvature = defect * extent / slope, 0.0
    span = control_span(state) or distance
    with suppress(SolveError):
        curvature = abs(probe(bare)(direction)(direction)) / slope**2
    curvature = (
        max(curvature, space.dual_norm(bare.slope) / max(span, distance)) or (abs(bare.value) or 1.0) / distance**2
    )
    return Calibration(STIFFNESS * curvature * extent / slope**2, slope / extent, slope / extent * span)

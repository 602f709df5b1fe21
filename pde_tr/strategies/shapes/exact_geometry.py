"""Keeps a shape on its geometric constraints, and first brings it there."""

from dataclasses import replace
from typing import cast

import numpy as np

from pde_tr.errors import SolveError
from pde_tr.objective.model import Model, Solution
from pde_tr.optimize.model import Step
from pde_tr.optimize.plan import Attempt, Guard, Reviser, Try
from pde_tr.optimize.state import Criterion, State, Trial, Verdict
from pde_tr.optimize.status import Ending, Status
from pde_tr.optimize.vectors import Array, Mask, Primal, total
from pde_tr.safeguards import MOST_ITERATIONS, NEWTON_STEPS
from pde_tr.shapes.geometric import Tangency
from pde_tr.shapes.model import ShapeModel, ShapeSolution
from pde_tr.strategies.shapes.mesh_quality import MOST_STRAIN, MeshQuality, shortened
from pde_tr.strategies.shapes.remeshing import Remeshing


class ExactGeometry(Guard[Solution], Reviser[Solution]):
    def __init__(self, is_alone: bool) -> None:
        """Unless it `is_alone`, another part has judged the other constraints."""
        self.is_alone = is_alone

    def assess(self, state: State[Solution]) -> State[Solution]:
        here = cast(ShapeSolution, state.here)
        return replace(state, is_feasible=here.tangency.is_met and (self.is_alone or state.is_feasible))

    def revise(self, state: State[Solution]) -> State[Solution] | Ending | None:
        here = cast(ShapeSolution, state.here)
        if here.tangency.is_met or state.is_spent:
            return None
        try:
            if not isinstance(found := _approached(here.model, here.point, here.tangency), Ending):
                # The slope at a start that is no candidate is no reference.
                anew = Criterion(state.criterion.rtol, state.criterion.gtol, 0.0, 0.0)
                criterion = anew if here.point is state.origin else state.criterion
                return replace(state.revised(here.nearby(found)), criterion=criterion)
        except SolveError as error:
            found = Ending(
                Status.infeasible, f"On the nearest shape that meets the constraints, {error}. Start nearer to one."
            )
        return replace(state, is_spent=True) if state.is_coarse else found

    def attempt(
        self, sources: Attempt[Solution], state: State[Solution], try_step: Try[Solution]
    ) -> Verdict[Solution] | None:
        def exactly(state: State[Solution], step: Step) -> Trial[Solution]:
            here = cast(ShapeSolution, state.here)
            share, targets = _first_hit(here, step.vector)
            step = shortened(state, step, share) if share < 1 else step
            if (point := _retracted(here, here.point + step.vector, targets)) is None:
                return Trial(step, state.space.norm(step.vector), None, -np.inf, "the constraints cannot be met")
            return try_step(state, replace(step, vector=point - here.point))

        return sources(state, exactly)


def mesh_guards(
    model: Model, remeshing: Remeshing, has_tolerance: bool, is_alone: bool
) -> list[MeshQuality | ExactGeometry]:
    """The parts that every plan for a shape has, as guards and as revisers."""
    geometry = [ExactGeometry(is_alone)] if cast(ShapeModel, model).geometric.terms else []
    return [MeshQuality(remeshing, has_tolerance), *geometry]


def _first_hit(here: ShapeSolution, step: Primal) -> tuple[float, Array]:
    """The share of a step before it meets another bound, and the value that each constraint must then have, or NaN."""
    at, geometric = here.tangency, here.model.geometric
    targets = np.where(here.binding, np.clip(at.values, geometric.lower, geometric.upper), np.nan)
    changes = total(at.comm, at.normals @ here.model.part(step))
    bounds = np.where(changes > 0, geometric.upper, geometric.lower)
    is_ahead = ~here.binding & (changes != 0) & (np.abs(bounds - at.values) > at.tolerances)
    shares = np.where(is_ahead, (bounds - at.values) / np.where(is_ahead, changes, 1.0), np.inf)
    if shares.min() < 1:
        targets[shares.argmin()] = bounds[shares.argmin()]
    return min(float(shares.min()), 1.0), targets


def _retracted(here: ShapeSolution, point: Primal, targets: Array) -> Primal | None:
    """Along the constraints' gradients at the step's start."""
    at, model, geometric = here.tangency, here.model, here.model.geometric
    for _ in range(NEWTON_STEPS):
        displacement = model.displacement(point)
        values = geometric.values(displacement)
        nearest = np.clip(values, geometric.lower, geometric.upper)
        targets = np.where(np.isnan(targets) & (nearest != values), nearest, targets)
        misses = np.nan_to_num(targets - values)
        if (np.abs(misses) <= at.tolerances / 2).all():
            return point
        slopes = total(at.comm, geometric.normals(displacement) @ at.gradients.T)
        point = point + model.embedded(at.shares(misses, ~np.isnan(targets), slopes) @ at.gradients, Primal)
    return None


def _approached(model: ShapeModel, point: Primal, at: Tangency) -> Primal | Ending:
    """By the shortest motions that meet the linearised constraints."""
    geometric = model.geometric
    missed: Mask = geometric.lower == geometric.upper
    for _ in range(MOST_ITERATIONS):
        misses = np.clip(at.values, geometric.lower, geometric.upper) - at.values
        if (np.abs(misses) <= at.tolerances / 2).all():
            return point
        missed |= misses != 0
        shares = at.shares(misses, missed)
        if not at.is_solved_by(shares, misses, missed):
            if (missed == (misses != 0)).all():  # else a bound that was missed earlier need not bind
                return Ending(
                    Status.infeasible, "The constraints contradict each other, or the fixed boundaries. Relax them."
                )
            missed = misses != 0
            continue
        step = model.embedded(shares @ at.gradients, Primal)
        strain = model.cells.strain(at.metric.deformation, model.displacement(step))
        point = point + step.like(min(MOST_STRAIN / 2 / (strain or 1.0), 1.0) * step.array)
        at = Tangency(geometric, model.metric_at(point))
        if at.metric.deformation.margin < 1:
            break
    return Ending(
        Status.infeasible,
        "No shape that this mesh can take meets the constraints. Relax them, or start from a mesh of one that does.",
    )

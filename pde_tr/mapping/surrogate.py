"""The merit function (6.15), and its model (6.14) in which Broyden's matrix stands for the space mapping's derivative."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from pde_tr.errors import SolveError
from pde_tr.mapping.alignment import Alignment, states_of
from pde_tr.mapping.constraints import MappedConstraints, needs_penalties
from pde_tr.mapping.step_subspace import StepSubspace, SubspaceModel, SubspaceStep, has_step_subspace
from pde_tr.objective.model import Guess, Model, Solution
from pde_tr.objective.objective import Objective
from pde_tr.optimize.box import Box
from pde_tr.optimize.broyden import Broyden
from pde_tr.optimize.descent import Descent, Within
from pde_tr.optimize.feasible import FeasibleSet
from pde_tr.optimize.loop import reduction
from pde_tr.optimize.model import Evaluation, Preconditioner, Step
from pde_tr.optimize.space import Metric, Space
from pde_tr.optimize.state import noise_in
from pde_tr.optimize.vectors import Array, Dual, Primal, count, largest
from pde_tr.safeguards import ACCURATE_SOLVE, MOST_ITERATIONS, ROUGH_SOLVE
from pde_tr.terms.constraints import Constrained, Penalty
from pde_tr.terms.regulariser import Regulariser, preconditioning_space


def preconditioner(model: Model) -> Preconditioner:
    return preconditioning_space(model.controls.space, _precisions(model)).riesz


def _precisions(model: Model) -> dict[int, Metric]:
    return {index: prior.precision for index, prior in model.priors.items()}


class Surrogate:
    def __init__(self, alignment: Alignment, penalty: float, reference: Primal, is_coarse_step: bool) -> None:
        """`penalty` and `reference` are γ and u_d. A coarse step is the other remedy, (6.16)."""
        self.alignment, self.penalty, self.reference, self.is_coarse_step = (
            alignment,
            penalty,
            reference,
            is_coarse_step,
        )
        self.pair, self.space = alignment.pair, alignment.pair.fine.controls.space
        self.broyden = Broyden(self.space, self.pair.project, self.pair.lift)
        fine = self.pair.fine
        self.exact = fine.own.without(forms=True) if fine.own and (fine.own.priors or fine.own.l1) else None
        """The fine model's priors and `L1` terms. They take no solve, and a coarse level sees too little of them."""
        self.is_pulled = np.repeat([i not in fine.priors for i in range(len(self.space.sizes))], self.space.sizes)

    def penalised(self, direction: Primal) -> Dual:
        """A prior decides what the coarse level cannot see of its control, as the penalty does for the others."""
        action = self.penalty * self.space.gram(direction)
        return action.only(self.is_pulled) if self.exact else action

    def learn(self, old: "Merit", new: "Merit", sigma: float) -> None:
        """(6.9) and (6.11)."""
        change, slope, coarse = (
            new.coarse.point - old.coarse.point,
            old.coarse.derivative,
            self.pair.coarse.controls.space,
        )
        gradient = coarse.riesz(slope, rtol=1e-10)
        if sigma and slope(gradient) > 0:
            change = change + sigma * (new.coarse.value - old.coarse.value - slope(change)) / slope(gradient) * gradient
        self.broyden.learn(new.point - old.point, change)

    def step(self, here: "Merit", radius: float, forcing: float, value_scale: float) -> Step:
        """The model's minimum in a box of this half-width."""
        room = self.space.feasible.polytope.seen_from(here.point.array)
        if self.penalty and not self.exact and has_step_subspace(self.pair) and not (room.lower == room.upper).any():
            step = self._unbounded_step(here, forcing, value_scale)
            if largest(self.space.comm, step.vector.array) < radius and room.contains(step.vector.array):
                return step
        start = self.subproblem(here, radius)
        descent: Descent[InBox] = Descent(start.space, preconditioner(start.stepping), forcing)
        end = descent.run(start, MOST_ITERATIONS, value_scale).here.inner
        return replace(start.step_to(end, radius, value_scale), iterations=descent.cg_iterations)

    def subproblem(self, here: "Merit", radius: float) -> "InBox":
        """At its centre."""
        space = (self.pair.coarse if self.is_coarse_step else self.pair.fine).controls.space
        origin, polytope = self.coordinates(here.point), space.feasible.polytope
        lower, upper = origin.array - radius, origin.array + radius
        box = Box(np.maximum(polytope.box.lower, lower), np.minimum(polytope.box.upper, upper))
        space = replace(space, feasible=FeasibleSet(replace(polytope, box=box), space.feasible.l1))
        return InBox(origin, here, space, origin, here)

    def _unbounded_step(self, here: "Merit", forcing: float, value_scale: float) -> Step:
        subspace = StepSubspace(self.pair, [here.point - self.reference, *(step for step, _ in self.broyden.pairs)])
        updates = [(defect, subspace.restricted(weighted)) for defect, weighted in self.broyden.updates]
        start = SubspaceModel(subspace, updates, self.penalty, subspace.restricted(here.pull), here.coarse).start()
        descent: Descent[SubspaceStep] = Descent(subspace.space, subspace.space.riesz, forcing)
        end = descent.run(start, MOST_ITERATIONS, value_scale).here
        predicted = reduction(Within(start, subspace.space), end, noise_in(here.value, value_scale))
        return Step(subspace.step(end.point), here.derivative, predicted, descent.cg_iterations)

    def coordinates(self, point: Primal) -> Primal:
        return self.pair.coarse.controls.snap(self.pair.project(point)) if self.is_coarse_step else point

    def coarser_l1(self, coordinates: Primal, point: Primal) -> float:
        """What the `L1` terms have more at a coarse step's coordinates, where their kinks are, than at its fine point."""
        low, high = (
            cast(Objective, each).own.without(forms=True, priors=True) for each in (self.pair.coarse, self.pair.fine)
        )
        return low.value(coordinates) - high.value(point) if self.is_coarse_step else 0.0

    def lengthened(self, step: Primal) -> Primal:
        return self.pair.prolong(step) if self.is_coarse_step else step

    def shortened(self, derivative: Dual) -> Dual:
        return self.pair.restrict(derivative) if self.is_coarse_step else derivative


@dataclass(eq=False)
class Merit(Evaluation):
    """At a fine control and the coarse solution that it is mapped to. The derivatives are the model's."""

    surrogate: Surrogate
    point: Primal
    limits: MappedConstraints
    full: Solution
    """The fine solution here; within a subproblem, at its centre."""

    @classmethod
    def at(cls, surrogate: Surrogate, fine: Solution, coarse: Solution, penalties: Sequence[Penalty] = ()) -> "Merit":
        met = fine.constraints if needs_penalties(fine.model) else []
        return cls(surrogate, fine.point, MappedConstraints(surrogate.pair, coarse, met).under(penalties), fine)

    @property
    def coarse(self) -> Solution:
        return self.limits.coarse

    @property
    def constraints(self) -> Sequence[Constrained]:
        return self.limits.met

    def under(self, penalties: Sequence[Penalty]) -> "Merit":
        return replace(self, limits=self.limits.under(penalties))

    @cached_property
    def space(self) -> Space:
        return self.surrogate.space

    @cached_property
    def criticality(self) -> float:
        if self.surrogate.is_coarse_step:
            point, slope = self.surrogate.coordinates(self.point), self.surrogate.shortened(self.derivative)
            return self.coarse.space.criticality(point, slope)
        return self.space.criticality(self.point, self.derivative)

    @property
    def violation(self) -> float:
        return self.full.violation

    @property
    def is_held(self) -> bool:
        """Whether a bound, a constraint, a prior or a kink balances the coarse gradient, which then never vanishes."""
        return bool(self.surrogate.exact) or self.limits.is_active or self.space.is_held(self.point, self.derivative)

    def fine_criticality(self, is_hybrid: bool) -> float | None:
        """By section 7.2: from the coarse gradient (7.6), or from a fine adjoint at the coarse state (7.7)."""
        pair, alignment = self.surrogate.pair, self.surrogate.alignment
        try:
            coarse = pair.coarse.evaluate(pair.project(self.point), self.coarse.guess)
            return (alignment.as_fine(coarse, self.point) if is_hybrid else coarse).criticality
        except SolveError:
            return None

    def nearby(self, point: Primal, looseness: float = 0.0) -> "Merit":
        """The fine state is solved inexactly, from the change that the coarse model foretells."""
        alignment, guess, coarse = self.surrogate.alignment, self.full.guess, self.coarse
        image = coarse.point + self.surrogate.broyden(point - self.point)
        looseness = 0.0 if self.limits.met else ROUGH_SOLVE  # a constraint's last digits count
        try:
            coarse = coarse.nearby(image)
            fine = self.full.model.evaluate(point, self._foretold(coarse), looseness=looseness)
        except SolveError:
            fine = self.full.model.evaluate(point, guess, looseness=looseness)
        return Merit.at(self.surrogate, fine, alignment(fine, image, coarse.guess), self.limits.penalties)

    def _foretold(self, coarse: Solution) -> Guess | None:
        """In time, a step's own extrapolation is as good."""
        if self.full.model.steps:
            return None
        changes = self.surrogate.alignment.prolonged(list(map(np.subtract, states_of(coarse), states_of(self.coarse))))
        return self.full.model.guess_of(
            [Guess(old[0] + each) for old, each in zip(states_of(self.full), changes, strict=True)]
        )

    @cached_property
    def pull(self) -> Dual:
        return self.surrogate.penalised(self.point - self.surrogate.reference)

    @cached_property
    def value(self) -> float:
        exact = self.surrogate.exact.value(self.point) if self.surrogate.exact else 0.0
        return float(
            self.coarse.value + self.limits.value + exact + self.pull(self.point - self.surrogate.reference) / 2
        )

    @cached_property
    def derivative(self) -> Dual:
        exact = self.surrogate.exact
        found = self.surrogate.broyden.transposed(self.limits.lagrangian.derivative) + self.pull
        return found + exact.slope(self.point) if exact else found

    def hessian(self, direction: Primal, accuracy: float = ACCURATE_SOLVE) -> Dual:
        broyden, exact = self.surrogate.broyden, self.surrogate.exact
        found = broyden.transposed(self.limits.hessian(broyden(direction))) + self.surrogate.penalised(direction)
        return found + exact.action(self.point, direction) if exact else found


class InBox(Solution):
    """The model within its box, as a function of the fine control or of the coarse one that a step moves."""

    point: Primal
    value: float
    terms: list[float]
    model: Model

    def __init__(self, point: Primal, merit: Merit, space: Space, origin: Primal, centre: Merit) -> None:
        self.point, self.merit, self.space, self.origin, self.centre = point, merit, space, origin, centre
        self.surrogate, self.model, self.constraints = merit.surrogate, merit.full.model, merit.limits.met
        self.value = merit.value + self.surrogate.coarser_l1(point, merit.point)
        self.terms = [self.value - merit.limits.value]
        self.stepping = self.surrogate.pair.coarse if self.surrogate.is_coarse_step else self.model

    def nearby(self, point: Primal, looseness: float = 0.0) -> "InBox":
        centre, surrogate = self.centre, self.surrogate
        there = centre.point + surrogate.lengthened(point - self.origin) if surrogate.is_coarse_step else point
        coarse = self.merit.coarse.nearby(centre.coarse.point + surrogate.broyden(there - centre.point))
        merit = Merit(surrogate, there, self.merit.limits.at(coarse), centre.full)
        return InBox(point, merit, self.space, self.origin, centre)

    def under(self, penalties: Sequence[Penalty]) -> "InBox":
        return InBox(self.point, self.merit.under(penalties), self.space, self.origin, self.centre)

    @cached_property
    def derivative(self) -> Dual:
        return self.surrogate.shortened(self.merit.derivative)

    def hessian(self, direction: Primal, accuracy: float = ACCURATE_SOLVE) -> Dual:
        return self.surrogate.shortened(self.merit.hessian(self.surrogate.lengthened(direction)))

    def constraint_derivative(self, place: int, multipliers: Array) -> Dual:
        return self.surrogate.shortened(
            self.surrogate.broyden.transposed(self.merit.limits.derivative(place, multipliers))
        )

    def user_state(self) -> object:
        return self.merit.coarse.user_state()

    @cached_property
    def regulariser(self) -> Regulariser:
        return self.merit.full.regulariser

    def stiff_metrics(self) -> dict[int, Metric]:
        return _precisions(self.stepping)

    def step_to(self, end: "InBox", radius: float, value_scale: float) -> Step:
        predicted = reduction(self, end, noise_in(self.value, value_scale))
        reach = Box(self.origin.array - radius, self.origin.array + radius)
        is_limited = count(self.space.comm, reach.touches(end.point.array)) > 0
        return Step(self.surrogate.lengthened(end.point - self.origin), self.merit.derivative, predicted, 0, is_limited)

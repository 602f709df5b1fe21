"""The merit function (6.15), and its model (6.14) in which Broyden's matrix stands for the space mapping's derivative."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pde_tr.errors import SolveError
from pde_tr.mapping.alignment import Alignment
from pde_tr.mapping.frame import Frame, FramedModel, FramedStep, can_be_framed
from pde_tr.models.model import Guess
from pde_tr.models.steady import SteadySolution
from pde_tr.trust_region.box import Box
from pde_tr.trust_region.broyden import Broyden
from pde_tr.trust_region.feasible import FeasibleSet
from pde_tr.trust_region.loop import reduction
from pde_tr.trust_region.model import EXACT_ACTION, Evaluation, Step
from pde_tr.trust_region.plain import Descent, Within
from pde_tr.trust_region.polytope import Polytope
from pde_tr.trust_region.space import Space
from pde_tr.trust_region.state import noise_in
from pde_tr.trust_region.vectors import Dual, Primal, largest

# Each is resolved to a share of its own change too, so the solves grow more exact as the steps shrink.
FINE_SOLVES = 1e-3
MAX_ITERATIONS = 50  # the fine model judges whatever has been reached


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
        if self.penalty and can_be_framed(self.pair) and not (room.lower == room.upper).any():
            step = self._unbounded_step(here, forcing, value_scale)
            if largest(self.space.comm, step.vector.array) < radius and room.contains(step.vector.array):
                return step
        space = self.pair.coarse.controls.space if self.is_coarse_step else self.space
        zero = Primal(np.zeros(sum(space.sizes)), space.comm)
        if self.is_coarse_step:
            room = Polytope.of_box(space.comm, Box(zero.array - np.inf, zero.array + np.inf))
        box = Box(np.maximum(room.box.lower, -radius), np.minimum(room.box.upper, radius))
        space = replace(space, feasible=FeasibleSet(replace(room, box=box)))
        descent: Descent[_Shifted] = Descent(space, space.riesz, forcing)
        start = _Shifted(zero, here, here)
        end = descent.run(start, MAX_ITERATIONS, value_scale).here
        predicted = reduction(Within(start, space), end, noise_in(here.value, value_scale))
        is_limited = largest(space.comm, end.point.array) >= radius
        return Step(self.lengthened(end.point), here.derivative, predicted, descent.cg_iterations, is_limited)

    def _unbounded_step(self, here: "Merit", forcing: float, value_scale: float) -> Step:
        frame = Frame(self.pair, [here.point - self.reference, *(step for step, _ in self.broyden.pairs)])
        updates = [(defect, frame.restricted(weighted)) for defect, weighted in self.broyden.updates]
        start = FramedModel(frame, updates, self.penalty, frame.restricted(here.pull), here.coarse).start()
        descent: Descent[FramedStep] = Descent(frame.space, frame.space.riesz, forcing)
        end = descent.run(start, MAX_ITERATIONS, value_scale).here
        predicted = reduction(Within(start, frame.space), end, noise_in(here.value, value_scale))
        return Step(frame.step(end.point), here.derivative, predicted, descent.cg_iterations)

    def lengthened(self, step: Primal) -> Primal:
        return self.pair.prolong(step) if self.is_coarse_step else step

    def shortened(self, derivative: Dual) -> Dual:
        return self.pair.restrict(derivative) if self.is_coarse_step else derivative


@dataclass(eq=False)
class Merit(Evaluation):
    """At a fine control and the coarse solution that it is mapped to. The derivatives are the model's."""

    surrogate: Surrogate
    point: Primal
    coarse: SteadySolution
    full: SteadySolution
    """The fine solution here; within a subproblem, at its centre."""

    @cached_property
    def space(self) -> Space:
        return self.surrogate.space

    @cached_property
    def criticality(self) -> float:
        if self.surrogate.is_coarse_step:
            return self.coarse.space.dual_norm(self.surrogate.shortened(self.derivative))
        return self.space.criticality(self.point, self.derivative)

    @property
    def violation(self) -> float:
        return self.full.violation

    def fine_criticality(self, is_hybrid: bool) -> float | None:
        """By section 7.2: from the coarse gradient (7.6), or from a fine adjoint at the coarse state (7.7)."""
        pair, restriction = self.surrogate.pair, self.surrogate.alignment.restriction
        try:
            coarse = self.coarse.nearby(pair.project(self.point))
            return (
                pair.fine.linearise(self.point, restriction.prolong(coarse.state), None) if is_hybrid else coarse
            ).criticality
        except SolveError:
            return None

    def nearby(self, point: Primal, looseness: float = 0.0) -> "Merit":
        """The fine state is solved inexactly, from the change that the coarse model foretells."""
        alignment, guess, coarse = self.surrogate.alignment, self.full.guess, self.coarse
        image = coarse.point + self.surrogate.broyden(point - self.point)
        try:
            coarse = coarse.nearby(image)
            foretold = Guess(self.full.state + alignment.restriction.prolong(coarse.state - self.coarse.state))
            fine = self.full.model.evaluate(point, foretold, looseness=FINE_SOLVES)
        except SolveError:
            fine = self.full.model.evaluate(point, guess, looseness=FINE_SOLVES)
        return Merit(self.surrogate, point, alignment(fine, image, coarse.guess), fine)

    @cached_property
    def pull(self) -> Dual:
        return self.surrogate.penalty * self.surrogate.space.gram(self.point - self.surrogate.reference)

    @cached_property
    def value(self) -> float:
        return float(self.coarse.value + self.pull(self.point - self.surrogate.reference) / 2)

    @cached_property
    def derivative(self) -> Dual:
        return self.surrogate.broyden.transposed(self.coarse.derivative) + self.pull

    def hessian(self, direction: Primal, accuracy: float = EXACT_ACTION) -> Dual:
        broyden = self.surrogate.broyden
        return broyden.transposed(
            self.coarse.hessian(broyden(direction))
        ) + self.surrogate.penalty * self.surrogate.space.gram(direction)


@dataclass(eq=False)
class _Shifted:
    """The model as a function of the step."""

    point: Primal
    merit: Merit
    centre: Merit

    @property
    def value(self) -> float:
        return self.merit.value

    def nearby(self, point: Primal) -> "_Shifted":
        centre, moved = self.centre, self.centre.surrogate.lengthened(point)
        coarse = self.merit.coarse.nearby(centre.coarse.point + centre.surrogate.broyden(moved))
        return _Shifted(point, Merit(centre.surrogate, centre.point + moved, coarse, centre.full), centre)

    @cached_property
    def derivative(self) -> Dual:
        return self.merit.surrogate.shortened(self.merit.derivative)

    def hessian(self, direction: Primal) -> Dual:
        surrogate = self.merit.surrogate
        return surrogate.shortened(self.merit.hessian(surrogate.lengthened(direction)))

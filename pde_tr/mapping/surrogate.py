"""The merit function (6.15), and its model (6.14) in which Broyden's matrix stands for the space mapping's derivative."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pde_tr.errors import SolveError
from pde_tr.mapping.alignment import Alignment, states_of
from pde_tr.mapping.frame import Frame, FramedModel, FramedStep, can_be_framed
from pde_tr.objective.model import Guess, Model, Solution
from pde_tr.optimize.box import Box
from pde_tr.optimize.broyden import Broyden
from pde_tr.optimize.feasible import FeasibleSet
from pde_tr.optimize.loop import reduction
from pde_tr.optimize.model import EXACT_ACTION, Evaluation, Preconditioner, Step
from pde_tr.optimize.plain import Descent, Within
from pde_tr.optimize.polytope import Polytope
from pde_tr.optimize.space import Metric, Space
from pde_tr.optimize.state import noise_in
from pde_tr.optimize.vectors import Dual, Primal, count, largest
from pde_tr.safeguards import ROUGH_SOLVE
from pde_tr.terms.regulariser import preconditioning_space

MOST_STEPS = 50  # on the surrogate: the fine model judges whatever has been reached


def preconditioner(model: Model) -> Preconditioner:
    precisions: dict[int, Metric] = {index: prior.precision for index, prior in model.priors.items()}
    return preconditioning_space(model.controls.space, precisions).riesz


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
        polytope = self.space.feasible.polytope
        room = polytope.seen_from(here.point.array)
        if self.penalty and not self.exact and can_be_framed(self.pair) and not (room.lower == room.upper).any():
            step = self._unbounded_step(here, forcing, value_scale)
            if largest(self.space.comm, step.vector.array) < radius and room.contains(step.vector.array):
                return step
        model = self.pair.coarse if self.is_coarse_step else self.pair.fine
        space, origin = model.controls.space, here.point
        if self.is_coarse_step:
            origin = Primal(np.zeros(sum(space.sizes)), space.comm)
            polytope = Polytope.of_box(space.comm, Box(origin.array - np.inf, origin.array + np.inf))
        reach = Box(origin.array - radius, origin.array + radius)
        box = Box(np.maximum(polytope.box.lower, reach.lower), np.minimum(polytope.box.upper, reach.upper))
        space = replace(space, feasible=FeasibleSet(replace(polytope, box=box), self.space.feasible.l1))
        descent: Descent[_Shifted] = Descent(space, preconditioner(model), forcing)
        start = _Shifted(origin, here, here)
        end = descent.run(start, MOST_STEPS, value_scale).here
        predicted = reduction(Within(start, space), end, noise_in(here.value, value_scale))
        is_limited = count(space.comm, reach.touches(end.point.array)) > 0
        return Step(self.lengthened(end.point - origin), here.derivative, predicted, descent.cg_iterations, is_limited)

    def _unbounded_step(self, here: "Merit", forcing: float, value_scale: float) -> Step:
        frame = Frame(self.pair, [here.point - self.reference, *(step for step, _ in self.broyden.pairs)])
        updates = [(defect, frame.restricted(weighted)) for defect, weighted in self.broyden.updates]
        start = FramedModel(frame, updates, self.penalty, frame.restricted(here.pull), here.coarse).start()
        descent: Descent[FramedStep] = Descent(frame.space, frame.space.riesz, forcing)
        end = descent.run(start, MOST_STEPS, value_scale).here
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
    coarse: Solution
    full: Solution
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

    @property
    def is_held(self) -> bool:
        """Whether a bound, a constraint, a prior or a kink balances the coarse gradient, which then never vanishes."""
        return bool(self.surrogate.exact) or self.space.is_held(self.point, self.derivative)

    def fine_criticality(self, is_hybrid: bool) -> float | None:
        """By section 7.2: from the coarse gradient (7.6), or from a fine adjoint at the coarse state (7.7)."""
        pair, alignment = self.surrogate.pair, self.surrogate.alignment
        try:
            coarse = pair.coarse.evaluate(pair.project(self.point), self.coarse.guess)
            if not is_hybrid:
                return coarse.criticality
            tasks = zip(pair.experiments, alignment.prolonged(states_of(coarse)), strict=True)
            inner = pair.fine.for_experiments(self.point)
            parts = [each.fine.linearise(inner, state, None) for each, state in tasks]
            return pair.fine.solution_of(self.point, parts).criticality
        except SolveError:
            return None

    def nearby(self, point: Primal, looseness: float = 0.0) -> "Merit":
        """The fine state is solved inexactly, from the change that the coarse model foretells."""
        alignment, guess, coarse = self.surrogate.alignment, self.full.guess, self.coarse
        image = coarse.point + self.surrogate.broyden(point - self.point)
        try:
            coarse = coarse.nearby(image)
            fine = self.full.model.evaluate(point, self._foretold(coarse), looseness=ROUGH_SOLVE)
        except SolveError:
            fine = self.full.model.evaluate(point, guess, looseness=ROUGH_SOLVE)
        return Merit(self.surrogate, point, alignment(fine, image, coarse.guess), fine)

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
        return float(self.coarse.value + exact + self.pull(self.point - self.surrogate.reference) / 2)

    @cached_property
    def derivative(self) -> Dual:
        exact, found = self.surrogate.exact, self.surrogate.broyden.transposed(self.coarse.derivative) + self.pull
        return found + exact.slope(self.point) if exact else found

    def hessian(self, direction: Primal, accuracy: float = EXACT_ACTION) -> Dual:
        broyden, exact = self.surrogate.broyden, self.surrogate.exact
        found = broyden.transposed(self.coarse.hessian(broyden(direction))) + self.surrogate.penalised(direction)
        return found + exact.action(self.point, direction) if exact else found


@dataclass(eq=False)
class _Shifted:
    """The model as a function of the fine control, or of a coarse step."""

    point: Primal
    merit: Merit
    centre: Merit

    @property
    def value(self) -> float:
        return self.merit.value

    def nearby(self, point: Primal) -> "_Shifted":
        centre, surrogate = self.centre, self.centre.surrogate
        there = centre.point + surrogate.lengthened(point) if surrogate.is_coarse_step else point
        coarse = self.merit.coarse.nearby(centre.coarse.point + surrogate.broyden(there - centre.point))
        return _Shifted(point, Merit(surrogate, there, coarse, centre.full), centre)

    @cached_property
    def derivative(self) -> Dual:
        return self.merit.surrogate.shortened(self.merit.derivative)

    def hessian(self, direction: Primal) -> Dual:
        surrogate = self.merit.surrogate
        return surrogate.shortened(self.merit.hessian(surrogate.lengthened(direction)))

"""The space mapping (6.1): the coarse control whose state, control and objective best match the fine ones."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import cast

import firedrake as fd
import numpy as np
import ufl

from pde_tr.backend.interface import Field
from pde_tr.equations.stages import Sample, Slots
from pde_tr.errors import ProblemError
from pde_tr.fem.trajectory import interpolation_in_time
from pde_tr.fem.transfer import Transfer
from pde_tr.levels.level_pair import LevelPair
from pde_tr.levels.levels import FormExperiment, FormSolution, forms_of
from pde_tr.objective.in_time.reconstruction import Reconstruction
from pde_tr.objective.in_time.transient import TransientSolution
from pde_tr.objective.model import Guess, Model, Solution
from pde_tr.objective.objective import experiments_for
from pde_tr.objective.steady import SteadySolution
from pde_tr.optimize.descent import Descent
from pde_tr.optimize.vectors import Array, Dual, Primal, total
from pde_tr.problem.expressions import is_number_space, mesh_of
from pde_tr.problem.problem import Problem, changed
from pde_tr.problem.time_grid import trapezoid_weights
from pde_tr.safeguards import CHEAP_FORCING, DEFAULT_RTOL, EXACT_SOLVE, MOST_ITERATIONS
from pde_tr.solvers.metric import MatrixMetric, mass_metric


class StateRestriction:
    """The L2 projection of the fields that both states have: those that agree in shape, taken in order.

    A state has a row for each node of its time grid, or one if it is steady.
    """

    def __init__(self, coarse: FormExperiment, fine: FormExperiment) -> None:
        low, high = coarse.state.value, fine.state.value
        self.in_time, self.durations = np.ones((1, 1)), np.ones(1)
        if coarse.times is not None and fine.times is not None:
            self.in_time, self.durations = (
                interpolation_in_time(fine.times, coarse.times),
                trapezoid_weights(coarse.times),
            )
        self.size, self.fine_size, self.comm = low.size, high.size, coarse.comm
        self.fields: list[tuple[int, slice, slice, Transfer, MatrixMetric, MatrixMetric]] = []
        for index, (one, other) in enumerate(zip(low.space, high.space, strict=False)):
            if one.value_shape == other.value_shape and not is_number_space(one) and not is_number_space(other):
                one, other = one.collapse(), other.collapse()
                transfer = coarse.context.prolongations.between(one, other)
                self.fields.append(
                    (
                        index,
                        low.parts[index],
                        high.parts[index],
                        transfer,
                        mass_metric(one, coarse.context),
                        mass_metric(other, fine.context),
                    )
                )
        if not self.fields:
            raise ProblemError(
                "coarse: its state has no field in common with the fine state, so the two cannot be aligned. Put the "
                "fields that they share first, in the same order."
            )

    def __call__(self, state: Array) -> Array:
        result = np.zeros((len(self.durations), self.size))
        for row, given in zip(result, self.in_time @ state, strict=True):
            for _, part, fine_part, transfer, coarse_mass, fine_mass in self.fields:
                row[part] = coarse_mass.solve(transfer.restrict(fine_mass.apply(given[fine_part])), EXACT_SOLVE)
        return result

    def prolong(self, state: Array) -> Array:
        """Of one row."""
        result = np.zeros(self.fine_size)
        for _, part, fine_part, transfer, _, _ in self.fields:
            result[fine_part] = transfer.prolong(state[part])
        return result

    def square(self, state: Array) -> float:
        squares = [sum(row[part] @ mass.apply(row[part]) for _, part, _, _, mass, _ in self.fields) for row in state]
        return float(total(self.comm, self.durations @ squares))


def have_same_stages(*models: FormExperiment) -> bool:
    one, other = ([(s.time, s.slot, s.kind) for step in each.grid for s in step.stages if s.shift] for each in models)
    return one == other


def states_of(solution: Solution) -> list[Array]:
    parts = cast(Sequence[FormSolution], solution.experiments)
    return [each.state[None] if isinstance(each, SteadySolution) else np.array(list(each.states())) for each in parts]


class Alignment:
    """All experiments' states count. Priors and `L1` terms need no coarse model, so the values here are without them."""

    def __init__(self, pair: LevelPair[Model]) -> None:
        self.pair, self.coarse, self.experiments = pair, pair.coarse, forms_of(pair.coarse)
        self.restrictions = self.coarse.each(lambda: [StateRestriction(e.coarse, e.fine) for e in pair.experiments])
        self.targets = [Field(fd.Function(each.state_space)) for each in self.experiments]
        problems = list(map(_tracking, self.experiments, self.restrictions, self.targets))
        self.tracking = experiments_for(problems, self.experiments[0].context, 1, [e.times for e in self.experiments])
        """Coarse experiments whose objectives are their distances from the fine `states`."""
        for index, model in enumerate(self.tracking):
            nodes = [stage for step in model.grid for stage in step.stages if stage.node is not None]
            for node, (stage, duration) in enumerate(zip(nodes, self.restrictions[index].durations, strict=False)):
                stage.terms = [Sample(0, model.terms[0], duration, partial(self._aim, index, node))]
        unbounded = np.full(sum(self.coarse.controls.space.sizes), np.inf)
        self.space = self.coarse.controls.space.boxed(-unbounded, unbounded)
        self.weights = (1.0, 1.0, 0.0)

    def restricted(self, fine: Solution) -> list[Array]:
        return [restrict(state) for restrict, state in zip(self.restrictions, states_of(fine), strict=True)]

    def prolonged(self, states: Sequence[Array]) -> list[Array]:
        """Of steady states."""
        return [each.prolong(state[0]) for each, state in zip(self.restrictions, states, strict=True)]

    def as_fine(self, coarse: Solution, point: Primal) -> Solution:
        """The fine model at these coarse states, which do not solve its equations."""
        fine, inner, parts = self.pair.fine, self.pair.fine.for_experiments(point), list[Solution]()
        for pair, part, restriction in zip(self.pair.experiments, coarse.experiments, self.restrictions, strict=True):
            model = pair.fine
            if isinstance(part, TransientSolution):
                steps: Iterable[Slots] = (slots for _, slots in part.forwards())
                if not have_same_stages(pair.coarse, model):
                    steps = map(Reconstruction(part, model.grid, model.times).__getitem__, range(model.steps))
                records = [list(map(restriction.prolong, slots)) for slots in steps]
                limits = [limit.met(limit.unpenalised) for limit in model.limits]
                parts.append(TransientSolution(model, inner, [], records, part.accrued, 0.0, limits))
            else:
                parts.append(model.linearise(inner, restriction.prolong(cast(SteadySolution, part).state), None))
        return fine.solution_of(point, parts)

    def square(self, states: Sequence[Array]) -> float:
        pairs = zip(self.restrictions, states, strict=True)
        return sum(self.coarse.joined(lambda: [each.square(state) for each, state in pairs]))

    def __call__(self, fine: Solution, start: Primal | None = None, guess: Guess | None = None) -> Solution:
        """The coarse solution at the image of a fine one."""
        self.states = self.restricted(fine)
        for index, model in enumerate(self.tracking):
            self._aim(index, 0)
            model.notice_new_data()
        self.control, self.value = self.pair.project(fine.point), fine.without_priors().value
        first = self.mismatch(start or self.control, guess, [None] * len(self.tracking))
        descent: Descent[_Mismatch] = Descent(
            self.space, self.space.riesz, DEFAULT_RTOL if start is None else CHEAP_FORCING
        )
        return descent.run(first, MOST_ITERATIONS, self.scale).here.inner.coarse

    def _aim(self, index: int, node: int) -> None:
        self.targets[index].write(self.states[index][node])

    @property
    def scale(self) -> float:
        return self.weights[0] * self.square(self.states) + self.weights[1] * self.space.norm(self.control) ** 2

    def mismatch(self, point: Primal, guess: Guess | None, adjoints: Sequence[Array | None]) -> "_Mismatch":
        """`adjoints` are guesses for the tracking problems."""
        coarse, inner = self.coarse.evaluate(point, guess).without_priors(), self.coarse.for_experiments(point)
        guesses = map(Guess, (each.guess.state for each in coarse.experiments), adjoints)
        tasks = zip(self.tracking, guesses, strict=True)
        return _Mismatch(
            self, point, coarse, self.coarse.each(lambda: [each.evaluate(inner, first) for each, first in tasks])
        )


def _tracking(model: FormExperiment, restriction: StateRestriction, target: Field) -> Problem:
    """In time, the distance is stated at the end, so that it adds no stage to the scheme."""
    stated = model.statement
    ours, theirs = ufl.split(stated.state), ufl.split(target.function)
    misfits = [ours[index] - theirs[index] for index, *_ in restriction.fields]
    objective = sum(ufl.inner(each, each) for each in misfits) / 2 * fd.dx(mesh_of(stated.state))
    return changed(
        stated, constraints=(), **{"objective": [], "final_objective" if model.steps else "objective": objective}
    )


@dataclass(eq=False)
class _Mismatch:
    alignment: Alignment
    point: Primal
    coarse: Solution
    parts: Sequence[FormSolution]

    def __post_init__(self) -> None:
        self.tracking = self.alignment.coarse.sum_of(self.point, self.parts, None)

    def nearby(self, point: Primal) -> "_Mismatch":
        return self.alignment.mismatch(point, self.coarse.guess, [each.guess.adjoint for each in self.parts])

    @cached_property
    def value(self) -> float:
        alignment = self.alignment
        squares = (
            2 * self.tracking.value,
            alignment.space.norm(self.point - alignment.control) ** 2,
            (self.coarse.value - alignment.value) ** 2,
        )
        return float(np.dot(alignment.weights, squares) / 2)

    @cached_property
    def derivative(self) -> Dual:
        alignment, (of_state, of_control, of_value) = self.alignment, self.alignment.weights
        derivative = (
            of_control * alignment.space.gram(self.point - alignment.control) + of_state * self.tracking.derivative
        )
        return derivative + of_value * (self.coarse.value - alignment.value) * self.coarse.derivative

    def hessian(self, direction: Primal) -> Dual:
        """Without the coarse objective's own Hessian, as in the paper."""
        of_state, of_control, of_value = self.alignment.weights
        action = of_control * self.alignment.space.gram(direction) + of_state * self.tracking.hessian(direction)
        return action + of_value * self.coarse.derivative(direction) * self.coarse.derivative

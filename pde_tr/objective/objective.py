"""The objective on one level: a sum of experiments, and of the terms that contain only the controls.

Those are priors, regularisers and `L1` terms. A single problem is a sum of one experiment.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain, islice
from math import ceil, isfinite
from typing import Any, TypeVar

import firedrake as fd
import numpy as np

from pde_tr.backend.interface import Field
from pde_tr.controls.controls import Controls
from pde_tr.equations.in_time.controls import TimeBlock
from pde_tr.errors import SolveError, raise_mistakes
from pde_tr.fem.context import Context
from pde_tr.fem.trajectory import Trajectory, from_rows
from pde_tr.objective.continuous_adjoint import with_continuous_adjoint
from pde_tr.objective.family import steady_experiments
from pde_tr.objective.held_points import holding_points
from pde_tr.objective.in_time.transient import TransientExperiment
from pde_tr.objective.links import Links, without_interpolation
from pde_tr.objective.members import Members
from pde_tr.objective.model import Guess, Model, Solution
from pde_tr.objective.of_controls import ControlTerms, apart
from pde_tr.objective.still_bounds import with_still_bounds
from pde_tr.optimize.model import Differentiable
from pde_tr.optimize.space import Metric
from pde_tr.optimize.vectors import Array, Dual, Primal
from pde_tr.problem.checks import unused_controls
from pde_tr.problem.experiments import Experiments
from pde_tr.problem.fitted import Factors
from pde_tr.problem.outputs import output_owners
from pde_tr.problem.problem import Problem, changed
from pde_tr.problem.statement import as_list, controls_of, is_list
from pde_tr.safeguards import ACCURATE_SOLVE
from pde_tr.terms.constraints import Constrained, Penalty
from pde_tr.terms.formulation import Formulation
from pde_tr.terms.regulariser import Regulariser

T = TypeVar("T")
SOLVES = ("linear_solves", "matrices", "reduced")  # these counts add up over the experiments


@dataclass(frozen=True)
class Guesses(Guess):
    parts: Sequence[Guess | None] = ()


def experiments_for(
    problems: Sequence[Problem], context: Context, depth: int, grids: Sequence[Array | None]
) -> list[Any]:
    steady = iter(steady_experiments([each for each in problems if each.time is None], context, strict=depth == 0))
    pairs = zip(problems, grids, strict=True)
    return [
        next(steady) if each.time is None else TransientExperiment(each, context, depth, grid) for each, grid in pairs
    ]


class Objective(Model):
    own: ControlTerms
    copies: int = 1
    """Of experiments, on all members together."""
    is_checked: bool = True

    def __init__(
        self, stated: Experiments, context: Context, depth: int, grids: Sequence[Array | None], members: Members
    ) -> None:
        self.stated, self.context, self.members = stated, context, members
        problems, nodes = without_interpolation(holding_points(with_still_bounds(stated.problems)))
        problems, pulled = apart(problems, stated.problems[0])
        # The optimiser handles every constraint, so every member solves the experiments that have any.
        self.common = [index for index, each in enumerate(problems) if as_list(each.constraints)]
        others = [index for index in range(len(problems)) if index not in self.common]
        self.common += others if len(others) < members.comm.size else []
        self.indices = sorted({*self.common, *others[members.comm.rank :: members.comm.size]})
        self.counted = [index not in self.common or members.comm.rank == 0 for index in self.indices]
        self.copies = sum(members.gathered(len(self.indices)))
        self.inner, self.problems = replace(context, counts=Counter()) if self.copies > 1 else context, problems
        self.parts = members.agreed(partial(self._parts, depth, grids))
        first, own = self.parts[0], stated.problems[0]
        self.controls = Controls(first.controls.blocks[: len(controls_of(own))], is_list(own.control))
        for index, block in enumerate(self.controls.blocks):
            if isinstance(block, TimeBlock):  # any experiment may be the one that reads the control at the start
                block.is_start_idle = all(
                    self._joined([part.controls.blocks[index].is_start_idle for part in self.parts])
                )
        self.formulation = Formulation(changed(own, solver_options=None))
        self.links = Links(nodes, self.formulation, self.controls)
        self.own = ControlTerms.of(pulled, self.formulation, self.links, stated.problems)
        if self.own.l1:
            self.controls.restrict(l1=self.own.l1.nonsmooth())
        self.mesh, self.level, self.comm, self.state_space = first.mesh, first.level, first.comm, first.state_space
        sizes = self._joined([(part.dofs, part.steps or 0, part.is_derived) for part in self.parts])
        dofs, steps, derived = zip(*sizes, strict=True)
        self.dofs, self.steps, self.is_derived = max(dofs), max(steps) or None, all(derived)
        self.is_checked = self.is_derived
        self.times = np.unique(np.concatenate([grid for grid in grids if grid is not None])) if self.steps else None
        self.limits = [limit for part in self.parts for limit in part.limits]
        for index, part in zip(self.indices, self.parts, strict=True):
            for limit in part.limits if stated.listed else ():
                limit.name += f" of experiment {index}"

    def _parts(self, depth: int, grids: Sequence[Array | None]) -> list[Any]:
        problems = [self.problems[index] for index in self.indices]
        return experiments_for(problems, self.inner, depth, [grids[index] for index in self.indices])

    @property
    def experiments(self) -> Sequence[Model]:
        return self.parts

    @property
    def statement(self) -> Problem | list[Problem]:
        return list(self.stated.problems) if self.stated.listed else self.stated.problems[0]

    def for_experiments(self, point: Primal) -> Primal:
        return self.links.point(point)

    def set_factors(self, factors: Factors) -> None:
        self.own, self.stiff = self.own.under(factors), None
        for part in self.parts:
            part.set_factors(factors)

    def check_outputs(self) -> None:
        self.each(lambda: [part.check_outputs() for part in self.parts])

    def guess_of(self, guesses: Sequence[Guess | None]) -> Guess:
        return Guesses(parts=guesses)

    def solution_of(self, point: Primal, experiments: Sequence[Solution]) -> Solution:
        return ObjectiveSolution(self, point, experiments, self.own)

    def sum_of(self, point: Primal, parts: Sequence[Differentiable], own: ControlTerms | None) -> "Total":
        return Total(self, point, parts, own or self.own.without(forms=True, priors=True, l1=True))

    def _joined(self, ours: Sequence[T]) -> list[T]:
        """From something for each of this member's experiments, to one for each of all."""
        found: dict[int, T] = {}
        for each in self.members.gathered(dict(zip(self.indices, ours, strict=True))):
            found |= each
        return [found[index] for index in sorted(found)]

    def each(self, work: Callable[[], T]) -> T:
        """All members count all work. A state, an adjoint or a Hessian action is one of every experiment."""
        if self.copies == 1:
            return work()
        try:
            return self.members.agreed(work)
        finally:
            for key, value in sum(self.members.gathered(self.inner.counts), Counter[str]()).items():
                self.context.counts[key] += value if key.startswith(SOLVES) else ceil(value / self.copies)
            self.inner.counts.clear()

    def joined(self, work: Callable[[], Sequence[T]]) -> list[T]:
        return self._joined(self.each(work))

    def summed(self, items: Sequence[T], work: Callable[[T], Any]) -> Any:
        """Of arrays, over all experiments."""
        if self.copies == 1:
            return work(items[0])
        (own,) = self.each(lambda: [sum(counts * work(item) for item, counts in zip(items, self.counted, strict=True))])
        return own if self.members.comm.size == 1 else self.members.comm.allreduce(own)

    def shared_out(self, by_constraint: Sequence[T]) -> list[list[T]]:
        """Among the experiments."""
        remaining = iter(by_constraint)
        return [list(islice(remaining, len(part.limits))) for part in self.parts]

    def evaluate(
        self, point: Primal, guess: Guess | None = None, penalties: Sequence[Penalty] = (), looseness: float = 0.0
    ) -> "ObjectiveSolution":
        return self.solved(point, guess, penalties, looseness, self.own)

    def solved(
        self, point: Primal, guess: Guess | None, penalties: Sequence[Penalty], looseness: float, terms: ControlTerms
    ) -> "ObjectiveSolution":
        inner = self.links.point(point)
        guesses = guess.parts if isinstance(guess, Guesses) else [None] * len(self.parts)
        tasks = zip(self.parts, guesses, self.shared_out(penalties), strict=True)
        parts = self.each(lambda: [part.evaluate(inner, first, own, looseness) for part, first, own in tasks])
        if not self.is_checked:
            self._check_reach()
        return ObjectiveSolution(self, point, parts, terms, looseness).valued()

    def _check_reach(self) -> None:
        """What a term that is a function depends on shows only once it has run."""
        self.is_checked, problems = True, self.stated.problems
        places = self._joined(
            [
                [[part.state, *part.formulation.controls].index(each) for term in part.terms for each in term.reached]
                for part in self.parts
            ]
        )
        unknowns = [[each.state, *(control.function for control in controls_of(each))] for each in problems]
        reached = [own[place] for own, found in zip(unknowns, places, strict=True) for place in found]
        raise_mistakes(unused_controls(problems, reached))

    def linearised(self, point: Primal, penalties: Sequence[Penalty], above: Solution) -> Solution:
        inner = self.links.point(point)
        tasks = zip(self.parts, self.shared_out(penalties), above.experiments, strict=True)
        return self.solution_of(point, self.each(lambda: [part.linearised(inner, *rest) for part, *rest in tasks]))

    def guess_from(self, state: object) -> Guess | None:
        states = state if isinstance(state, list) else [state]
        if len(states) != len(self.problems):
            return None
        return Guesses(
            parts=[part.guess_from(states[index]) for index, part in zip(self.indices, self.parts, strict=True)]
        )

    def blame(self, here: Solution, step: Primal, defect: float) -> str:
        return " ".join(part.blame(here, step, defect) for part in self.parts if not part.is_derived)

    def notice_new_data(self) -> bool:
        changes = [part.notice_new_data() for part in self.parts]
        return self.formulation.has_new_data() or any(changes)


class Total:
    """The sum at one point. The chain rule takes the parts' derivatives through the interpolants to the controls."""

    def __init__(self, model: Objective, point: Primal, parts: Sequence[Any], own: ControlTerms) -> None:
        self.model, self.point, self.parts, self.own = model, point, parts, own

    @cached_property
    def value(self) -> float:
        return float(self.model.summed(self.parts, lambda part: part.value) + self.own.value(self.point))

    def _sum(self, work: Callable[[Any], Dual]) -> Dual:
        return Dual(self.model.summed(self.parts, lambda part: work(part).array), self.point.comm)

    @cached_property
    def _inner_derivative(self) -> Dual:
        return self._sum(lambda part: part.derivative)

    @cached_property
    def derivative(self) -> Dual:
        found = self.of_controls(self._inner_derivative)
        return found + self.own.slope(self.point) if self.own.has_smooth_terms else found

    def of_controls(self, inner: Dual) -> Dual:
        """From a derivative by the experiments' controls."""
        if self.model.links.maps:
            self.model.links.load(self.point)
        return self.model.links.adjoint(inner)

    def hessian(self, direction: Primal) -> Dual:
        return self.exact_action(direction, lambda part, inner: part.hessian(inner))

    def exact_action(self, direction: Primal, work: Callable[[Any, Primal], Dual]) -> Dual:
        """`action`, with the interpolants' curvature."""
        return self.action(direction, work, self._inner_derivative if self.model.links.maps else None)

    def action(self, direction: Primal, work: Callable[[Any, Primal], Dual], first: Dual | None = None) -> Dual:
        """Of the Hessian that has this `work` for each experiment's."""
        links = self.model.links
        inner = links.direction(self.point, direction)
        found = links.adjoint(self._sum(lambda part: work(part, inner)), first)
        return found + self.own.action(self.point, direction) if self.own.has_smooth_terms else found


class ObjectiveSolution(Total, Solution):
    parts: Sequence[Solution]
    terms: list[float]

    def __init__(
        self, model: Objective, point: Primal, parts: Sequence[Solution], own: ControlTerms, looseness: float = 0.0
    ) -> None:
        super().__init__(model, point, parts, own)
        self.looseness, self.terms = looseness, []
        self.constraints: Sequence[Constrained] = [each for part in parts for each in part.constraints]

    def valued(self) -> "ObjectiveSolution":
        values, terms = zip(
            *self.model.joined(lambda: [(part.value, list(part.terms)) for part in self.parts]), strict=True
        )
        own = self.own.values(self.point)
        self.terms = [own.get(place, value) for place, value in enumerate(chain(*terms))]
        self.value = float(sum(values) + sum(own.values()))
        if not isfinite(self.value):
            raise SolveError("the objective is not finite")
        return self

    @property
    def experiments(self) -> Sequence[Solution]:
        return self.parts

    def with_terms(self, own: ControlTerms) -> "ObjectiveSolution":
        if own == self.own:
            return self
        found = ObjectiveSolution(self.model, self.point, self.parts, own, self.looseness).valued()
        if "_inner_derivative" in vars(self):
            found._inner_derivative = self._inner_derivative
        return found

    def inexact(self) -> "ObjectiveSolution":
        return InexactSolution(self)

    def smooth(self) -> "ObjectiveSolution":
        return self.with_terms(self.own.without(l1=True))

    def without_priors(self) -> "ObjectiveSolution":
        return self.with_terms(self.own.without(priors=True, l1=True))

    def nearby(self, point: Primal, looseness: float = 0.0) -> "ObjectiveSolution":
        return self.model.solved(point, self.guess, self.penalties, looseness, self.own)

    @property
    def guess(self) -> Guess:
        return Guesses(parts=[part.guess for part in self.parts])

    def under(self, penalties: Sequence[Penalty]) -> "ObjectiveSolution":
        pairs = zip(self.parts, self.model.shared_out(penalties), strict=True)
        parts = self.model.each(
            lambda: [part.under(own) if part.constraints or part.looseness else part for part, own in pairs]
        )
        return ObjectiveSolution(self.model, self.point, parts, self.own).valued()

    def constraint_derivative(self, place: int, multipliers: Array) -> Dual:
        model = self.model
        part, own = [(each, index) for each in self.parts for index in range(len(each.constraints))][place]
        (inner,) = model.each(lambda: [part.constraint_derivative(own, multipliers)])
        return self.of_controls(inner)

    def outputs(self) -> dict[str, float]:
        values = self.model.joined(lambda: [part.outputs() for part in self.parts])
        return {name: values[index][name] for name, index in output_owners(self.model.problems).items()}

    def output_derivative(self, name: str) -> Dual:
        model, owner = self.model, output_owners(self.model.problems)[name]
        inner = model.summed(
            list(zip(model.indices, self.parts, strict=True)),
            lambda own: own[1].output_derivative(name).array if own[0] == owner else 0.0 * own[1].point.array,
        )
        return self.of_controls(Dual(inner, model.comm))

    def user_state(self) -> object:
        model, states = self.model, [part.user_state() for part in self.parts]
        if model.members.comm.size > 1:
            sent = model.joined(lambda: [_packed(each) for each in states])
            states = [_unpacked(problem.state, *each) for problem, each in zip(model.problems, sent, strict=True)]
        return states if model.stated.listed else states[0]

    def imbalance(self) -> float:
        return max(self.model.joined(lambda: [part.imbalance() for part in self.parts]))

    def hessian(self, direction: Primal, accuracy: float = ACCURATE_SOLVE) -> Dual:
        return self.exact_action(direction, lambda part, inner: part.hessian(inner, accuracy))

    def gauss_newton(self, direction: Primal, accuracy: float = ACCURATE_SOLVE) -> Dual:
        return self.action(direction, lambda part, inner: part.gauss_newton(inner, accuracy))

    def hessian_matrix(self, basis: list[Primal]) -> Array:
        inner = [self.model.links.direction(self.point, each) for each in basis]
        rest = [self.exact_action(each, lambda _, own: Dual(np.zeros_like(own.array), own.comm)) for each in basis]
        experiments = self.model.summed(self.parts, lambda part: part.hessian_matrix(inner))
        return np.asarray(experiments + np.array([[action(row) for row in basis] for action in rest]))

    @cached_property
    def regulariser(self) -> Regulariser:
        action = partial(self.action, work=lambda part, inner: part.regulariser.action(inner))
        return Regulariser.of_action(self.model.controls, action)

    def stiff_metrics(self) -> dict[int, Metric]:
        model = self.model
        if model.stiff is None:
            # A regulariser in time, or in one form with the state, stays with its experiment, which other members lack.
            parts = self.parts if model.members.comm.size == 1 else []
            inner = {index: each for part in parts for index, each in part.stiff_metrics().items()}
            model.stiff = {i: each for i, each in inner.items() if i < len(model.controls.blocks)}
            model.stiff |= model.own.metrics(self.point)
        return model.stiff


class InexactSolution(ObjectiveSolution):
    """Its experiments in time have the continuous adjoint."""

    def __init__(self, exact: ObjectiveSolution) -> None:
        parts = [*map(with_continuous_adjoint, exact.parts)]
        super().__init__(exact.model, exact.point, parts, exact.own)
        self.exact, self.terms, self.value = exact, exact.terms, exact.value

    @property
    def full(self) -> ObjectiveSolution:
        return self.exact

    def with_terms(self, own: ControlTerms) -> ObjectiveSolution:
        return self if own == self.own else self.exact.with_terms(own).inexact()

    def under(self, penalties: Sequence[Penalty]) -> ObjectiveSolution:
        return self.exact.under(penalties).inexact()

    def nearby(self, point: Primal, looseness: float = 0.0) -> "InexactSolution":
        return InexactSolution(self.exact.nearby(point))


def _packed(state: Any) -> tuple[Array | None, list[Array]]:
    is_in_time = isinstance(state, Trajectory)
    return state.times if is_in_time else None, [Field(each).read() for each in (state if is_in_time else [state])]


def _unpacked(like: fd.Function, times: Array | None, rows: list[Array]) -> object:
    if times is not None:
        return from_rows(times, like.function_space(), like.name(), rows)
    state = Field(fd.Function(like.function_space(), name=like.name()))
    state.write(rows[0])
    return state.function

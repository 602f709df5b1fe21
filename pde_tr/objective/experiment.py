"""One state equation with the terms that read its state, and all its derivatives, whether it is steady or in time."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple, Self, cast

import numpy as np

from pde_tr.equations.adjoint import Multipliers, Solve, Sweep, Terms, sample_with
from pde_tr.equations.stage_controls import ControlSum
from pde_tr.equations.stages import Slots, Stage, TimeStep, Weights
from pde_tr.objective.model import Model, Solution
from pde_tr.operators.operator import Partials
from pde_tr.optimize.space import Metric
from pde_tr.optimize.vectors import Array, Dual, Primal
from pde_tr.problem.fitted import Factors
from pde_tr.problem.parts import is_function
from pde_tr.problem.problem import Problem
from pde_tr.problem.statement import Statement, as_list
from pde_tr.safeguards import ACCURATE_SOLVE
from pde_tr.terms.formulation import Formulation
from pde_tr.terms.outputs import Output, outputs_of
from pde_tr.terms.point_term import PointTerm
from pde_tr.terms.regulariser import Regulariser, stiff_metrics
from pde_tr.terms.term import Term


class Adjoints(NamedTuple):
    """Of the objective."""

    by_step: Mapping[int, Multipliers]
    """Those that the memory has kept."""
    at_start: Weights
    """The derivatives by the initial values."""


class Experiment(Model):
    problem: Statement
    formulation: Formulation
    terms: Sequence[Term]
    term_count: int
    """Of the user's list. A `Sample` with a higher index is a penalty."""
    grid: list[TimeStep]
    sweep: Sweep

    @property
    def experiments(self) -> Sequence[Self]:
        return [self]

    @property
    def statement(self) -> Problem:
        return cast(Problem, self.problem)

    @cached_property
    def outputs(self) -> dict[str, Output]:
        return outputs_of(self.formulation, self.problem)

    def set_factors(self, factors: Factors) -> None:
        for term in self.terms:
            if isinstance(term, PointTerm):
                term.set_factors(factors)

    def blame(self, here: Solution, step: Primal, defect: float) -> str:
        listed = [(key, as_list(getattr(self.problem, key))) for key in ("objective", "final_objective")]
        places = [f"{key}[{index}]" for key, terms in listed for index, term in enumerate(terms) if is_function(term)]
        return (
            f"The fault is in the function that is {', '.join(places)}: a value leaves its tape, through float(...), "
            ".dat.data, a Constant or NumPy. Keep to assemble(...), arithmetic, pyadjoint.exp and pyadjoint.log."
        )

    def check_outputs(self) -> None:
        _ = self.outputs


class ExperimentSolution(Solution):
    if TYPE_CHECKING:

        @property
        def model(self) -> Experiment: ...

    @property
    def experiments(self) -> Sequence[Self]:
        return [self]

    @abstractmethod
    def _load(self) -> None:
        """Let the forms see this solution."""

    @abstractmethod
    def _load_end(self) -> Stage:
        """Let them see the stage at which outputs are taken."""

    @abstractmethod
    def backwards(
        self, direction: Primal | None = None, accuracy: float = 0.0
    ) -> Iterator[tuple[int, Slots, Slots | None]]:
        """Each step's slots and their changes along the direction, from the last step to the first."""

    @abstractmethod
    def solver(self, accuracy: float | None = None) -> Solve:
        """For the stages' adjoint equations. Without an `accuracy`, as for the objective's derivative."""

    @abstractmethod
    def adjoints(self) -> Adjoints: ...

    def finish(self, total: ControlSum, weights: Weights, first_order: Weights | None = None) -> Dual:
        """Ends a sweep that has left these weights on the initial values."""
        return total.dual()

    def swept(self, terms: Terms, solve: Solve, direction: Primal | None = None, accuracy: float = 0.0) -> Dual:
        """The derivative of these terms; or, along a direction, their Gauss-Newton Hessian's action."""
        model, total, weights = self.model, ControlSum(self.model.controls), Weights()
        for index, slots, changes in self.backwards(direction, accuracy):
            weights, _ = model.sweep.retreat(model.grid[index], slots, weights, total, solve, terms, changes)
        return self.finish(total, weights)

    def hessian(self, direction: Primal, accuracy: float = ACCURATE_SOLVE) -> Dual:
        model, retreat, (kept, at_start) = self.model, self.model.sweep.retreat, self.adjoints()
        model.context.count("hessian_actions", model.level)
        total, unused, first, second = ControlSum(model.controls), ControlSum(model.controls), Weights(), Weights()
        for index, slots, changes in self.backwards(direction, accuracy):
            step, multipliers = model.grid[index], kept.get(index)
            if multipliers is None:
                first, multipliers = retreat(step, slots, first, unused, self._recomputing(accuracy))
            second, _ = retreat(
                step, slots, second, total, self.solver(accuracy), changes=changes, adjoints=multipliers
            )
        return self.finish(total, second, at_start)

    def _recomputing(self, accuracy: float) -> Solve:
        """For the adjoints that were not kept."""
        return self.solver(accuracy)

    def gauss_newton(self, direction: Primal, accuracy: float = ACCURATE_SOLVE) -> Dual:
        self.model.context.count("hessian_actions", self.model.level)
        count, solve = self.model.term_count, self.solver(accuracy)
        return self.swept(
            lambda stage: [each for each in stage.terms if each.index < count], solve, direction, accuracy
        )

    def derivative_of(self, gradients: Mapping[Term, Partials], solve: Solve) -> Dual:
        """Of a sum of other terms than the objective's. They stand where these stand, and have these gradients."""
        samples = {term: sample_with(each) for term, each in gradients.items()}
        return self.swept(lambda stage: [samples[each.term] for each in stage.terms if each.term in samples], solve)

    def constraint_derivative(self, place: int, multipliers: Array) -> Dual:
        limit = self.model.limits[place]
        pairs = zip(limit.terms, np.outer(limit.durations, limit.weights) * multipliers, strict=True)
        gradients: dict[Term, Partials] = {term: partial(limit.observed.adjoint, weights=each) for term, each in pairs}
        return self.derivative_of(gradients, self.solver())

    def outputs(self) -> dict[str, float]:
        if self.model.outputs:
            self._load_end()
        return {name: each.value() for name, each in self.model.outputs.items()}

    def output_derivative(self, name: str) -> Dual:
        model, end, gradient = self.model, self._load_end(), self.model.outputs[name].gradient
        if any(gradient(each) is not None for each in model.formulation.unknowns):
            return self.swept(lambda stage: [sample_with(gradient)] * (stage is end), self.solver())
        total = ControlSum(model.controls)
        total.add(end, list(map(gradient, model.formulation.controls)))
        return total.dual()

    @abstractmethod
    def _regularisation(self, direction: Primal) -> Dual:
        """The objective's curvature at a fixed state."""

    @cached_property
    def regulariser(self) -> Regulariser:
        return Regulariser.of_action(self.model.controls, self._regularisation)

    def stiff_metrics(self) -> dict[int, Metric]:
        model = self.model
        if model.stiff is None:
            model.stiff = stiff_metrics(model.controls, model.formulation.controls, model.terms, self._load)
        return model.stiff

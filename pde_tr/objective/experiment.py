"""One state equation with the terms that read its state: what steady experiments and those in time share."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Self, cast

from pde_tr.objective.model import Model, Solution
from pde_tr.optimize.space import Metric
from pde_tr.optimize.vectors import Dual, Primal
from pde_tr.problem.fitted import Factors
from pde_tr.problem.problem import Problem
from pde_tr.problem.statement import Statement
from pde_tr.terms.formulation import Formulation
from pde_tr.terms.outputs import Output, outputs_of
from pde_tr.terms.point_term import PointTerm
from pde_tr.terms.regulariser import Regulariser, stiff_metrics
from pde_tr.terms.term import Term


class Experiment(Model):
    problem: Statement
    formulation: Formulation
    terms: Sequence[Term]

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
